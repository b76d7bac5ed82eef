"""The header of a table of points, and the columns that hold its coordinates and marks."""

import re
from collections import Counter
from typing import NamedTuple

from jdpp._tables import text
from jdpp._tables.numbers import is_number
from jdpp._tables.text import Line, Row

_LONGITUDE, _LATITUDE = {"lon", "long", "lng", "longitude"}, {"lat", "latitude"}
_EAST, _NORTH = {"x", "east", "easting", *_LONGITUDE}, {"y", "north", "northing", *_LATITUDE}
_UP = {"z", "up", "alt", "altitude", "elev", "elevation", "depth", "height"}
_MARKS = re.compile(r"marks?(\..*)?|labels?|type|class|species|group|category|weights?", re.IGNORECASE)
_DECIMAL_COMMA = re.compile(r"[+-]?\d+,\d+([eE][+-]?\d+)?")


class Table(NamedTuple):
    """Rows of one width. A table without a header has blank titles, and `names` are the columns of row names."""

    titles: list[str]
    rows: list[Row]
    names: set[int]

    def column(self, position: int) -> list[str]:
        return [row.cells[position] for row in self.rows]

    def is_numeric(self, position: int) -> bool:
        """By majority, so that one typing error is reported, and does not turn a coordinate into a mark."""
        cells = list(filter(None, self.column(position)))
        return 2 * sum(map(is_number, cells)) >= len(cells)

    def others(self, *taken: int | None) -> list[int]:
        """The columns that hold something, apart from these and the row names."""
        used = (at for at, title in enumerate(self.titles) if title or any(self.column(at)))
        return [at for at in used if at not in taken and at not in self.names]

    def shown(self, positions: list[int]) -> list[str | int]:
        return [self.titles[at] or at for at in positions]


def find_delimiter(lines: list[Line], decimal: str | None) -> str:
    texts = text.unquoted(lines)
    delimiter = text.find_delimiter(texts, [mark for mark in "\t;|," if texts and mark in texts[-1]])
    if delimiter == "\t" and len({len(line.split()) for line in texts}) == 1:
        # Columns that were aligned by eye: the words make a table, and the tabs alone do not.
        are_joined = any(
            not is_number(cell) and all(map(is_number, cell.split() or "-")) for cell in texts[-1].split("\t")
        )
        return " " if are_joined or len({line.count("\t") for line in texts}) > 1 else delimiter
    with_commas = [word for line in texts for word in line.split() if "," in word]
    if delimiter != "," or decimal == "." or not all(map(_DECIMAL_COMMA.fullmatch, with_commas)):
        return delimiter
    if decimal is None and len(texts[-1].split()) == 1:
        raise ValueError(
            f"{texts[-1]!r} is ambiguous, one number with a decimal comma or two numbers. Pass decimal=',' or "
            "delimiter=','."
        )
    return " "


def table_of(rows: list[Row], comments: list[Row], header: bool | None, wanted: set[str]) -> Table:
    """`wanted` are the titles that the caller has asked for."""
    if not rows:
        raise ValueError("The file is empty. A pattern without points needs a header, which gives its dimension.")
    width = Counter(len(row.cells) for row in reversed(rows)).most_common(1)[0][0]
    while header is not False and len(rows) > 1 and _is_caption(rows[0]) and len(rows[-1].filled) > 1:
        rows = rows[1:]
    if header is None:
        header = _is_header(rows, wanted)
    top, rows = (rows[0], rows[1:]) if header else (_in_comment(comments, rows[0]), rows)
    width = width if rows or top is None else len(top.cells)
    for row in rows:
        if len(row.cells) < width or any(row.cells[width:]):
            raise ValueError(
                f"Line {row.line} has {len(row.cells)} cells, where most have {width}: {row.cells[:8]}. Mend it, pass "
                f"over it with skip={row.line} if the table begins below, or pass delimiter=."
            )
    first, titles = [row.cells[0] for row in rows], [""] * width if top is None else top.cells
    is_named = bool(rows) and all(row.is_named for row in rows)
    if len(titles) == width - 1 and not any(row.cells[-1] for row in rows):
        titles = [*titles, ""]
    # R's write.table gives the row names no title.
    elif len(titles) == width - 1 and (is_named or text.counts_rows(first) or not any(map(is_number, first))):
        titles = ["", *titles]
    if top is not None and (len(titles) < width or any(titles[width:])):
        raise ValueError(
            f"Line {top.line} has {len(titles)} names, {titles[:8]}, for {width} columns. Pass delimiter=, or "
            f"skip={top.line} if it is no header."
        )
    titles = [titles[0].removeprefix("#") or titles[0], *titles[1:width]]
    return titled(titles, rows, is_named)


def titled(titles: list[str], rows: list[Row], is_named: bool = False) -> Table:
    names = {
        at for at, title in enumerate(titles) if any(titles) and text.ROW_NAMES.fullmatch(title) and (title or not at)
    }
    return Table(titles, rows, names | {0} if is_named else names)


def _is_caption(row: Row) -> bool:
    return len(row.filled) == 1 and bool(row.cells[0]) and not is_number(row.cells[0])


def _is_header(rows: list[Row], wanted: set[str]) -> bool:
    top, cells = rows[0], rows[0].cells
    if top.filled and not any(map(is_number, cells)):
        return True
    if (wanted or {"x", "y"}) <= set(cells) and not any(
        cell in row.cells for row in rows[1:] for cell in wanted or "xy"
    ):
        return True
    # pandas calls unnamed columns 0, 1, 2, ..., and gives its index no title.
    if not cells[0] and cells[1:2] == ["0"] and text.counts_rows(cells[1:]) and all(row.cells[0] for row in rows[1:]):
        return True
    has_fractions = len(rows) > 1 and all(re.search("[.,]", cell) for row in rows[1:] for cell in row.cells)
    if cells[0] == "0" and text.counts_rows(cells) and has_fractions:
        raise text.ambiguous_header(top, "point")
    return False


def _in_comment(comments: list[Row], first: Row) -> Row | None:
    """The header that `numpy.savetxt` writes: a comment right above the data, with a name for each column."""
    for row in comments:
        if row.line == first.line - 1 and len(row.cells) == len(first.cells) and not any(map(is_number, row.cells)):
            return row
    return None


def _words(title: str) -> set[str]:
    """Those of `decimalLongitude`, `lon_dd` or `x (m)`, in lower case."""
    return set(re.findall(r"[^\W_]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", title).lower()))


def coordinate_columns(table: Table, marks: int | bool) -> list[int]:
    """Those that the titles name, or all columns if they are numbers and nothing stands beside them."""
    titles, free = table.titles, table.others(None if isinstance(marks, bool) else marks)
    # R calls a column of row names X when it has read and written it again, so lower case goes first.
    for letters in ("xyz", "XYZ"):
        named = [at for letter in letters for at in free if titles[at] == letter]
        if len(named) >= 2 and len(set(table.shown(named))) == len(named):
            return named
    free = [at for at in free if not _MARKS.fullmatch(titles[at])]
    numeric = [at for at in free if table.is_numeric(at)]
    if not numeric:
        raise ValueError("No column holds numbers. Pass delimiter=, or skip= for lines above the table.")

    def having(words: set[str]) -> list[int]:
        return [at for at in numeric if _words(titles[at]) & words]

    east, north, up = having(_LONGITUDE), having(_LATITUDE), having(_UP)
    if len(east) == len(north) == 1 and east != north:
        axes = east + north + (up if len(up) == 1 == len(numeric) - 2 else [])
        if sorted(axes) == numeric != axes:
            raise _ambiguous(table, "The order of the coordinates is", axes, numeric)
        return axes
    likely = having(_EAST)[:1] + having(_NORTH)[:1]
    if len(numeric) > 1 < len(table.rows) and text.counts_rows(table.column(numeric[0])) and not likely:
        raise _ambiguous(table, f"Column {numeric[0]} counts the rows, so it is", numeric[1:], numeric)
    is_plain = not any(titles[at] for at in numeric) or text.are_numbered([titles[at] for at in numeric])
    is_pair = len(numeric) == 2 and likely in ([], numeric)
    has_codes = any(re.fullmatch(r"0\d+", cell) for at in numeric for cell in table.column(at))
    if has_codes or len(free) - len(numeric) > (marks is True) or not (is_plain or is_pair or len(numeric) == 1):
        fractional = [at for at in numeric if not all(map(str.isdecimal, table.column(at)))]
        guess = list(dict.fromkeys(likely)) or (fractional if len(fractional) > 1 else numeric)[:2]
        raise _ambiguous(table, "No title names the coordinates, so they are", guess, numeric)
    return numeric


def _ambiguous(table: Table, subject: str, likely: list[int], every: list[int]) -> ValueError:
    other = f", or columns={table.shown(every)} for all numbers in the table's order" if every != likely else ""
    return ValueError(f"{subject} ambiguous. Pass columns={table.shown(likely)}{other}.")


def mark_column(table: Table, axes: list[int]) -> int:
    spare = table.others(*axes)
    named = [at for at in spare if _MARKS.fullmatch(table.titles[at])]
    if len(named or spare) != 1:
        problem = f"Any of {table.shown(spare)} could hold the marks" if spare else "No column is left for the marks"
        raise ValueError(f"{problem}. Pass a column's name or position as marks=.")
    return (named or spare)[0]
