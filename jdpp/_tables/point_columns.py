"""Which columns of a table hold the coordinates and the marks, where the caller has not said."""

import re

from jdpp._tables import text
from jdpp._tables.point_tables import EAST, LATITUDE, LONGITUDE, NORTH, Table, holds_several_numbers, words_of

_MARK_TITLE = re.compile(r"marks?(\..*)?|labels?|type|class|species|group|category|weights?")
_UP = {"z", "up", "alt", "altitude", "elev", "elevation", "depth", "height"}
_CODE = {"id", "code", "zip", "zipcode", "postcode"}


def coordinate_columns(table: Table, marks: int | None, doubts: list[str]) -> list[int]:
    titles = table.titles or [""] * table.width
    free = [
        at for at in range(table.width) if at != marks and not table.is_unused(at) and not table.holds_row_names(at)
    ]
    # R calls a column of row names X when it has read and written it again, so lower case goes first.
    for letters in ("xyz", "XYZ"):
        named = [at for letter in letters for at in free if titles[at] == letter]
        if len(named) >= 2:
            return named
    axes = [at for at in free if table.is_numeric(at) and not _MARK_TITLE.fullmatch(titles[at].lower())]
    if geographic := _geographic(titles, free, axes, doubts):
        return geographic
    for at in free:
        if at not in axes and table.rows and all(map(holds_several_numbers, table.column(at))):
            raise ValueError(
                f"Line {table.rows[0].line}: {table.rows[0].cells[at]!r} is ambiguous, a label or several coordinates. "
                "Pass delimiter=' ' if white space separates all columns, or else columns=."
            )
    if not axes or (not table.rows and len(axes) > 3):
        raise ValueError("No column holds numbers. Check the file, or pass delimiter=.")
    if len(axes) > 1 and len(table.rows) > 1 and titles[axes[0]] != "x" and text.counts_rows(table.column(axes[0])):
        raise ValueError(
            f"Column {axes[0]} counts {', '.join(table.column(axes[0])[:3])}, ..., so it is ambiguous: row names or a "
            f"coordinate. Pass columns={axes[1:]} or columns={axes}."
        )
    likely = [at for at in axes if not _holds_codes(table, at, axes)]
    east, north, up = ([at for at in likely if words_of(titles[at]) & words] for words in (EAST, NORTH, _UP))
    if len(east) == len(north) == 1 and east != north:
        likely = east + north + up[:1]
    if likely and len(likely) < len(axes):
        doubtful, likely_names, all_names = (
            [titles[at] or at for at in chosen] for chosen in ([at for at in axes if at not in likely], likely, axes)
        )
        raise ValueError(
            f"The columns {doubtful} are ambiguous: coordinates, or other numbers. Pass columns={likely_names} or "
            f"columns={all_names}."
        )
    if table.titles is None and 3 < len(axes) < len(free):
        doubts.append(f"All {len(axes)} untitled numbers beside a label were read as coordinates. Pass columns=.")
    return axes


def _geographic(titles: list[str], free: list[int], numeric: list[int], doubts: list[str]) -> list[int]:
    """Longitude and latitude, and a height if it is the only other number. If they are all, the file's order stays."""
    east, north = (
        [at for at in free if titles[at].lower() in words] or [at for at in numeric if words_of(titles[at]) & words]
        for words in (LONGITUDE, LATITUDE)
    )
    if not east or not north or east == north:
        return []
    if len(east + north) > 2:
        raise ValueError(
            f"The columns {[titles[at] for at in sorted(east + north)]} are ambiguous: more than one longitude or "
            f"latitude. Pass a pair, such as columns={[titles[east[0]], titles[north[0]]]}."
        )
    others = [at for at in numeric if at not in east + north]
    axes = east + north + (others if len(others) == 1 and words_of(titles[others[0]]) & _UP else [])
    if sorted(axes) != numeric:
        return axes
    if axes != numeric:
        doubts.append(
            f"The coordinates are {[titles[at] for at in numeric]}, in the file's order. For longitude as x, pass "
            f"columns={[titles[at] for at in axes]}."
        )
    return numeric


def _holds_codes(table: Table, position: int, axes: list[int]) -> bool:
    """Whether a column of whole numbers is titled as a code, or has leading zeros beside fractions."""
    cells = table.column(position)
    if not all(cell.isdecimal() or cell in text.MISSING for cell in cells):
        return False
    if table.titles and words_of(table.titles[position]) & _CODE:
        return True
    padded = any(re.match(r"0\d", cell) for cell in cells)
    return padded and any("." in cell or "," in cell for at in axes for cell in table.column(at))


def mark_column(table: Table, axes: list[int]) -> int:
    spare = [at for at in range(table.width) if at not in axes and not table.is_unused(at)]
    spare = [at for at in spare if not table.holds_row_names(at)]
    named = [at for at in spare if table.titles and _MARK_TITLE.fullmatch(table.titles[at].lower())]
    if len(named or spare) != 1:
        found = [table.titles[at] if table.titles else at for at in spare]
        problem = f"Any of the columns {found} could hold the marks" if spare else "No column is left for the marks"
        raise ValueError(f"{problem}. Pass a column's name or position as marks=.")
    return (named or spare)[0]
