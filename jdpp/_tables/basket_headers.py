"""The header of a table of baskets, and the titles by which its columns are known."""

import re
from collections import Counter

from jdpp._tables import text
from jdpp._tables.basket_cells import BRACKETED, FLAGS, WHOLE, canonical
from jdpp._tables.text import Row

BASKET = re.compile(r"(basket|order|transaction|invoice|cart|registry|session|user)[ ._]?(id|no|number)?|tid", re.I)
CUSTOMER = re.compile(r"customer[ ._]?(id|no|number)?", re.I)
ITEM = re.compile(r"(item|product|article|sku)s?[ ._]?(ids?|names?|\d+)?", re.I)
AMOUNT = re.compile(r"quantity|qty|count|amount|(unit[ ._]?)?price|rating", re.I)


def split_header(rows: list[Row], header: bool | None, columns: list[str | int]) -> tuple[list[str], list[Row]]:
    """The titles, if any, and the rows below them. `columns` are those that the caller has asked for."""
    if header is False or not rows:
        return [], rows
    if names := {column for column in columns if isinstance(column, str)}:
        # If no row has them all, the nearest one is shown in the error about the missing name.
        start = max(range(len(rows)), key=lambda at: len(names.intersection(rows[at].cells)))
    else:
        # Captions have one cell each.
        start = next((at for at, row in enumerate(rows) if len(row.filled) > 1 or _is_numeric(row)), 0)
        if not (start and _is_header(rows[start:]) and not any(rows[0].cells[0] in row.cells for row in rows[1:])):
            start = 0
            if not (header or _is_header(rows)):
                _require_data(rows, columns)
                return [], rows
    # Joined files repeat their header.
    titles = rows[start].cells
    rows = [row for row in rows[start + 1 :] if row.cells != titles or _is_numeric(row)]
    # R's write.table gives the row names no title. But under `order,items` the extra cell is one more id.
    if rows and all(len(row.cells) == len(titles) + 1 for row in rows) and any(row.cells[-1] for row in rows):
        is_counted = text.counts_rows([row.cells[0] for row in rows])
        if all(row.is_named for row in rows) or (is_counted and not (len(titles) > 1 and is_list(titles[-1]))):
            return ["", *titles], rows
    return titles, rows


def is_list(title: str) -> bool:
    return bool(ITEM.fullmatch(title)) and title.lower().endswith("s")


def _is_numeric(row: Row) -> bool:
    """Whether the row holds only flags and whole numbers, be they in a list inside one cell."""
    cells = (re.findall(r"[^][{}(), ]+", cell) if BRACKETED.fullmatch(cell) else [cell] for cell in row.filled)
    return all(WHOLE.fullmatch(canonical(word)) or word.lower() in FLAGS for words in cells for word in words)


def _is_header(rows: list[Row]) -> bool:
    top, names = rows[0], rows[0].filled
    body = [row for row in rows[1:] if row.cells != top.cells]
    later = {cell for row in body for cell in row.filled}
    # R and pandas give the row names a blank title, and pandas numbers the other columns from 0.
    if len(top.cells) > 1 and not top.cells[0] and body and all(row.cells[0] for row in body):
        return (names[:1] == ["0"] and text.counts_rows(names)) or not later.intersection(names)
    # Below the titles 0, 1, 2, pandas writes the ids of a column with gaps as 3.0.
    if top.cells[:2] == ["0", "1"] and text.counts_rows(top.cells) and any(cell.endswith(".0") for cell in later):
        return True
    if not names or later.intersection(names) or any(map(WHOLE.fullmatch, names)):
        return False
    if body and all(map(_is_numeric, body)) and not _is_numeric(top):
        return True
    stems = {name.rstrip("0123456789") for name in names if name[-1].isdigit()}
    if stems & {cell.rstrip("0123456789") for cell in later if cell[-1].isdigit()}:
        return False
    is_flagged = (
        bool(body) and sum(all(row.cell(at).lower() in FLAGS for row in body) for at in range(len(top.cells))) > 1
    )
    known = [name for name in names if any(kind.fullmatch(name) for kind in (BASKET, CUSTOMER, ITEM))]
    return bool(known) or (len(names) > 1 and text.are_numbered(names)) or (is_flagged and not _is_numeric(top))


def _require_data(rows: list[Row], columns: list[str | int]) -> None:
    """The first row is no header by its titles. Ask if it does not look like the others either."""
    top, body = rows[0], rows[1:]
    is_full = bool(body) and all(len(row.cells) == len(top.cells) for row in body)
    is_pandas = top.cells[0] == "0" and text.counts_rows(top.cells)
    is_pandas &= len(top.cells) > 1 or all(BRACKETED.fullmatch(row.cells[0]) for row in body)
    later = Counter(cell for row in body for cell in row.filled)
    is_strange = not _is_numeric(top) and not later.keys() & set(top.filled)
    # Among ids that keep coming back, a first row of ids that never do is suspect.
    do_return = len(body) >= 10 and 10 * list(later.values()).count(1) < later.total()
    is_caption = len(top.filled) == 1 < len(top.cells) and all(row.cells[-1] for row in body)
    are_flags = all(cell.lower() in FLAGS for cell in [*later, *top.filled])
    is_odd = (is_pandas and not are_flags) or (is_strange and (do_return or columns))
    if (is_full and is_odd) or (body and is_strange and is_caption):
        raise text.ambiguous_header(top, "basket")
