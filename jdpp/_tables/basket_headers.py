"""Finding the header of a table of baskets, and the words by which its columns are known."""

import re
from collections import Counter

from jdpp._tables import text
from jdpp._tables.basket_cells import ABSENT, PRESENT, WHOLE, filled, plain
from jdpp._tables.text import Row

BASKET_TITLE = re.compile(r"(basket|order|transaction|invoice|cart|registry|session|user|t)[ ._]?(id|no|number)?")
CUSTOMER_TITLE = re.compile(r"customer[ ._]?(id|no|number)?")
ITEM_TITLE = re.compile(r"(item|product|article|sku|basket|id)s?[ ._]?(ids?|names?)?")
SLOT_TITLE = re.compile(r"(item|product|article|sku)[ ._]?\d+")
AMOUNT_TITLE = re.compile(r"quantity|qty|count|amount|(unit[ ._]?)?price|rating")
DATE_TITLE = re.compile(r"date|time|date[ ._]?time|timestamp")
NUMBERED_TITLE = re.compile(r"(\D+?)(\d+)")
_KNOWN_TITLES = BASKET_TITLE, CUSTOMER_TITLE, ITEM_TITLE, AMOUNT_TITLE, DATE_TITLE


def split_header(rows: list[Row], header: bool | None, columns: list[str | int]) -> tuple[list[str], list[Row]]:
    """The titles, if any, and the rows below them. `columns` are those that the caller has asked for."""
    names = {column for column in columns if isinstance(column, str)}
    if names and header is not False:
        # If no row has them all, the nearest one is shown in the error about the missing name.
        start = max(range(len(rows)), key=lambda at: len(names.intersection(rows[at].cells)), default=0)
        rows, header = rows[start:], True
    elif header is not False:
        rows = _without_captions(rows)
    if rows and header is None:
        header = _titles_columns(rows, columns) if columns else _has_header(rows)
    if not rows or not header:
        return [], rows
    titles, rows = rows[0].cells, rows[1:]
    if names or are_titles(titles, Counter()):
        # Joined files repeat their header.
        rows = [row for row in rows if row.cells != titles]
    if _lacks_first_title(titles, rows):
        return ["", *titles], rows
    # One cell cannot title several columns, so it is a caption or a comment.
    return [] if len(titles) == 1 < len(columns) and not names else titles, rows


def _lacks_first_title(titles: list[str], rows: list[Row]) -> bool:
    """R's write.table gives the row names no title. But under `order,items` the extra cell is one more id."""
    if not rows or not all(len(row.cells) == len(titles) + 1 and row.cells[0].isdecimal() for row in rows):
        return False
    if all(row.labelled for row in rows) or not re.fullmatch("(item|product|article|sku)s|basket", titles[-1].lower()):
        return True
    return text.counts_rows([row.cells[0] for row in rows]) and (
        len(titles) == 1 or any(re.search(r"[,;|\[{]|\d \d", row.cells[-1]) for row in rows)
    )


def _titles_columns(rows: list[Row], columns: list[str | int]) -> bool:
    """Whether the first row is a header, where the columns at these positions are known to hold baskets and ids."""
    width = max(len(row.cells) for row in rows)
    chosen = [[plain(row.cell(text.position(column, [], width))) for row in rows] for column in columns]
    if any(top.isalpha() and below and all(map(WHOLE.fullmatch, below)) for top, *below in chosen) or _has_header(rows):
        return True
    if len(rows) == 1 or any(top in below or WHOLE.fullmatch(top) for top, *below in chosen):
        return False
    raise text.ambiguous_header(rows[0], "basket")


def _is_numeric(row: Row) -> bool:
    """Whether the row holds only flags and whole numbers, be they in a list inside one cell."""
    cells = filled(row)
    if len(cells) == 1 and re.fullmatch(r"[\[{(].*[\]})]|\d+([ ,;]+\d+)+", cells[0]):
        cells = re.findall(r"""[^][{}() ,;'"]+""", cells[0])
    return all(WHOLE.fullmatch(plain(cell)) or cell.lower() in PRESENT | ABSENT for cell in cells)


def _without_captions(rows: list[Row]) -> list[Row]:
    """Drop what stands above a header that is known by its words, or by the numbers below it."""
    for index, row in enumerate(rows[:4]):
        later = Counter(cell for below in rows[index + 1 :] for cell in below.cells) if len(filled(row)) > 1 else None
        if later is not None and are_titles(filled(row), later) and not later.keys() & set(filled(row)):
            # A title that spans several columns leaves gaps beside it.
            spanning = [len(filled(above)) == 1 or "" in above.cells[:-1] for above in rows[:index]]
            strange = all(len(filled(above)) == 1 or not later.keys() & set(filled(above)) for above in rows[:index])
            return rows[index:] if all(spanning) and strange else rows
    words = next((index for index, row in enumerate(rows) if _is_numeric(row)), len(rows))
    return rows[words - 1 :] if 1 < words <= len(rows) // 2 and all(map(_is_numeric, rows[words:])) else rows


def _has_header(rows: list[Row]) -> bool:
    top, body = rows[0], rows[1:]
    names = filled(top)
    if not body or not names:
        return len(names) > 1 and are_titles(names, Counter())
    if not top.cells[0] and all(row.cells[0] for row in body):
        return True
    if len(_known_titles(names)) > 1:
        body = [row for row in body if row.cells != top.cells]
    later = Counter(cell for row in body for cell in filled(row))
    full = all(len(row.cells) == len(top.cells) for row in body)
    if _is_numeric(top):
        if full and len(names) > 1 and top.cells == [str(column) for column in range(len(top.cells))]:
            if any(not cell.isdecimal() for cell in later):
                return True
            raise text.ambiguous_header(top, "basket", "the column names that pandas writes")
        return False
    if any(name in later for name in names):
        return False
    if not any(WHOLE.fullmatch(name) for name in names) and all(map(_is_numeric, body)):
        return True
    if are_titles(names, later) or (full and _titled_flag_columns(top, body) > 1):
        return True
    if all(SLOT_TITLE.fullmatch(name.lower()) for name in names) and not any(re.search(r"\d", cell) for cell in later):
        raise text.ambiguous_header(top, "basket")
    if len(names) == 1 < len(top.cells) and all(row.cells[-1] for row in body):
        raise text.ambiguous_header(top, "basket", "a caption, as it alone is padded with empty cells")
    # Among ids that keep coming back, a full first row of ids that never do is suspect.
    if full and len(names) == len(top.cells) and len(body) >= 10 and 10 * list(later.values()).count(1) < later.total():
        raise text.ambiguous_header(top, "basket")
    return False


def _titled_flag_columns(top: Row, body: list[Row]) -> int:
    flags, columns = PRESENT | ABSENT, zip(top.cells, *(row.cells for row in body), strict=True)
    return sum(not WHOLE.fullmatch(title) and {cell.lower() for cell in cells} <= flags for title, *cells in columns)


def _known_titles(names: list[str]) -> list[str]:
    return [name for name in map(str.lower, names) if any(kind.fullmatch(name) for kind in _KNOWN_TITLES)]


def are_titles(names: list[str], later: Counter[str]) -> bool:
    """Whether the names read like `order, product` or `V1, V2, V3`."""
    lowered = [name.lower() for name in names]
    known = _known_titles(names)
    if len(known) > 1 or (len(names) > 1 and any(re.match("item|product|sku", name) for name in known)):
        return True
    slots = [re.sub(r"\D", "", name) for name in lowered if SLOT_TITLE.fullmatch(name)]
    has_slots = len(slots) > 1 and text.counts_rows(sorted(slots, key=int))
    if has_slots and not any(SLOT_TITLE.fullmatch(cell.lower()) for cell in later):
        return True
    labels = [name for name in lowered[:2] if text.names_rows(name) or BASKET_TITLE.fullmatch(name)]
    rest = names[len(labels) :]
    if len(rest) == 1 and ITEM_TITLE.fullmatch(rest[0].lower()):
        return True
    if labels and (not rest or any(map(ITEM_TITLE.fullmatch, lowered))):
        return True
    numbered = [match for name in rest if (match := NUMBERED_TITLE.fullmatch(name))]
    if not rest or len(numbered) < len(rest) or len({match[1] for match in numbered}) > 1:
        return False
    stem = numbered[0][1]
    shared = any(match[1] == stem for cell in later if (match := NUMBERED_TITLE.fullmatch(cell)))
    return text.counts_rows([match[2] for match in numbered]) and not shared
