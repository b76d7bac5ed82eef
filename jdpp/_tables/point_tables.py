"""From the lines of a file of points to a table: its delimiter, its header and rows of one width."""

import re
from collections import Counter
from typing import NamedTuple

from jdpp._tables import numbers, text
from jdpp._tables.text import MISSING, Line, Row

LONGITUDE, LATITUDE = {"lon", "long", "lng", "longitude"}, {"lat", "latitude"}
EAST, NORTH = {"x", "east", "easting"}, {"y", "north", "northing"}


class Table(NamedTuple):
    titles: list[str] | None
    rows: list[Row]
    width: int

    def column(self, position: int) -> list[str]:
        return [row.cells[position] for row in self.rows]

    def position(self, column: str | int) -> int:
        return text.position(column, self.titles or [], self.width)

    def is_numeric(self, position: int) -> bool:
        """By majority, so that one typing error is reported, and does not turn a coordinate into a mark."""
        cells = [cell for cell in self.column(position) if cell not in MISSING]
        return 2 * sum(map(numbers.is_number, cells)) >= len(cells)

    def is_unused(self, position: int) -> bool:
        return not (self.titles and self.titles[position]) and not any(self.column(position))

    def holds_row_names(self, position: int) -> bool:
        if self.titles is not None and text.names_rows(self.titles[position]):
            return True
        return position == 0 and bool(self.rows) and all(row.labelled for row in self.rows)


def words_of(title: str) -> set[str]:
    """The words of `decimalLongitude`, `lon_dd` or `x (m)`, in lower case."""
    return set(re.findall(r"[^\W_]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", title).lower()))


def holds_several_numbers(cell: str) -> bool:
    return len(cell.split()) > 1 and all(map(numbers.is_number, cell.split())) and not numbers.is_number(cell)


def find_delimiter(lines: list[Line], decimal: str | None) -> str:
    delimiter = text.find_delimiter(lines, decimal_commas=decimal != ".")
    filled = [line for line in lines if line.text.strip()]
    if delimiter == "\t" and _mixes_tabs_and_spaces([line.text.strip() for line in filled]):
        return " "
    titled = bool(filled) and not numbers.is_number(filled[0].text.strip())
    body = filled[titled:]
    if delimiter != "," or decimal == "." or not body or (titled and "," in filled[0].text):
        return delimiter
    if not all(re.fullmatch(r"[+-]?\d+(,\d+)?([eE][+-]?\d+)?", line.text.strip()) for line in body):
        return delimiter
    if decimal is None:
        example = next(line for line in body if "," in line.text)
        raise ValueError(
            f"Line {example.number}: {example.text.strip()!r} is ambiguous, one number with a decimal comma or two "
            "numbers. Pass decimal=',' or delimiter=','."
        )
    return ";"


def _mixes_tabs_and_spaces(lines: list[str]) -> bool:
    """Whether the words make a table and the tabs alone do not, as in columns that were aligned by eye."""
    body = [line for line in lines if any(map(numbers.is_number, line.split()))]
    if len({len(line.split()) for line in body}) != 1:
        return False
    above = lines[: lines.index(body[0])]
    header = [line for line in above[-1:] if len(line.split()) == len(body[0].split())]
    if len({line.count("\t") for line in header + body}) > 1:
        # Unless the rest is a caption above cells with spaces in them.
        return all(
            len(cell.split()) < 2 or numbers.is_number(cell.split()[0]) for line in body for cell in line.split("\t")
        )
    return all(any(holds_several_numbers(cell) and "." in cell for cell in line.split("\t")) for line in body)


def table_of(rows: list[Row], header: bool | None, names: set[str], doubts: list[str]) -> Table:
    """Set captions, the header and units apart from the data. `names` are titles that the caller has asked for."""
    if not rows:
        raise ValueError("The file is empty. A pattern without points needs a header, which gives its dimension.")
    start = next((index for index, row in enumerate(rows) if _is_data(row)), len(rows))
    if header is False:
        start = 0
    elif start < len(rows) and _is_header_with_numbers(rows, start, header, names):
        start += 1
    above, rows = rows[:start], rows[start:]
    known = _headers_by_name(above, names, len(rows[0].cells) if rows else 0)
    if not rows and len(above) > 1 and not known:
        raise ValueError("No column holds numbers. Check the file, or pass delimiter=.")
    width = Counter(len(row.cells) for row in rows).most_common(1)[0][0] if rows else len((known or above)[-1].cells)
    for row in rows:
        if len(row.cells) < width or any(row.cells[width:]):
            raise ValueError(f"Line {row.line} has {len(row.cells)} cells, where most have {width}: {row.cells}.")
    top, gaps = _header(above, known, Table(None, rows, width), doubts)
    return Table(None if top is None else _titles(top, rows, width), gaps + rows, width)


def _header(above: list[Row], known: list[Row], data: Table, doubts: list[str]) -> tuple[Row | None, list[Row]]:
    """The header among the rows above the first number, and those of them that are points with missing values."""
    if not above:
        return None, []
    numeric = [at for at in range(data.width) if not data.is_unused(at) and data.is_numeric(at)]
    worded = [at for at in range(data.width) if not data.is_numeric(at)]

    def is_gap(row: Row) -> bool:
        return len(row.cells) >= data.width and bool(numeric) and all(row.cells[at] in MISSING for at in numeric)

    # Captions come above the header, and units below it.
    top = max(known or [row for row in above if not is_gap(row)], default=None)
    below = [row for row in above if top is None or row.line > top.line]
    # Without a header, only a spelled-out NA tells a point from a padded caption.
    gaps = [row for row in below if is_gap(row) and (top or any(row.cells[at] for at in numeric))]
    full = [row for row in above if len(row.cells) >= data.width and all(row.cells[at] for at in numeric)]
    for row in (row for row in (below if known or top is None else full[1:]) if row not in gaps):
        labelled = bool(worded) and all(row.cell(at) for at in worded)
        if labelled or (top and not any(re.search(r"[^\W\d]|[°%]", row.cell(at)) for at in numeric)):
            doubts.append(
                f"Line {row.line}, {row.cells[:6]}, holds no numbers and was not read as a point. Mend it if it is "
                "one, or remove it."
            )
    return top, gaps


def _headers_by_name(above: list[Row], names: set[str], width: int) -> list[Row]:
    """Units such as `degrees east` and captions can pass for titles, so plain names go first, then the top full row."""
    loose = [row for row in above if _names_axes(row, names)]
    asked = [row for row in loose if names and names <= set(row.cells)]
    plain = [row for row in loose if {"x", "y"} <= {cell.lower() for cell in row.cells}]
    return (
        asked
        or plain
        or [row for row in loose if sum(map(bool, row.cells)) >= width - 1 and len(row.cells) >= width][:1]
    )


def _names_axes(row: Row, names: set[str]) -> bool:
    east, north = (
        {at for at, cell in enumerate(row.cells) if words_of(cell) & words}
        for words in (EAST | LONGITUDE, NORTH | LATITUDE)
    )
    return bool(east - north and north - east) or bool(names and names <= set(row.cells))


def _is_header_with_numbers(rows: list[Row], start: int, header: bool | None, names: set[str]) -> bool:
    """Whether the first row with a number in it is the header, as `x,y,2019` is."""
    top, below = rows[start], rows[start + 1 : start + 2]
    if any(_names_axes(row, names) for row in rows[:start]):
        return False
    if (names and names <= set(top.cells)) or (not start and (header or _is_numbered_header(rows))):
        return True
    words = [at for at, cell in enumerate(top.cells) if cell not in MISSING and not numbers.is_number(cell)]
    only_captions_above = all(sum(map(bool, row.cells)) == 1 < len(top.cells) for row in rows[:start])
    return any(numbers.is_number(row.cell(at)) for row in below for at in words) and (
        _names_axes(top, names) or bool(header and only_captions_above)
    )


def _is_data(row: Row) -> bool:
    return any(map(numbers.is_number, row.cells)) or all(cell in MISSING for cell in row.cells)


def _is_numbered_header(rows: list[Row]) -> bool:
    """pandas calls unnamed columns 0, 1, 2, ..."""
    first = rows[0].cells
    if len(first) > 1 and not first[0] and text.counts_rows(first[1:]) and all(row.cells[0] for row in rows[1:]):
        return True
    only_fractions = len(rows) > 1 and all("." in cell or "," in cell for row in rows[1:] for cell in row.cells)
    if first[0] == "0" and text.counts_rows(first) and only_fractions:
        raise text.ambiguous_header(rows[0], "point", "the column names that pandas writes")
    return False


def _titles(top: Row, rows: list[Row], width: int) -> list[str] | None:
    """The names of the columns, or None if the line above the data is only a caption."""
    titles, first = top.cells, [row.cells[0] for row in rows]
    if len(titles) == width - 1:
        # R's write.table gives the row names no title.
        if all(row.labelled for row in rows) or text.counts_rows(first) or not any(map(numbers.is_number, first)):
            return ["", *titles]
        if not any(row.cells[-1] for row in rows):
            return [*titles, ""]
    named = sum(map(bool, titles))
    if named == 1 and titles[0] and any(cell for row in rows for cell in row.cells[1:]):
        return None
    if len(titles) < width or any(titles[width:]):
        raise ValueError(
            f"Line {top.line} has {len(titles)} names, {titles}, for {width} columns. Mend or remove it, or pass "
            "delimiter=."
        )
    return titles[:width]
