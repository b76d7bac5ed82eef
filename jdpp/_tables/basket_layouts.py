"""From the rows of a table to baskets, in each layout: a row each, a long table, and a column for each item."""

import itertools
import re
from collections import Counter
from typing import NamedTuple

from jdpp._tables import basket_cells, numbers, text
from jdpp._tables.basket_cells import FLAGS, canonical, checked
from jdpp._tables.basket_headers import AMOUNT, BASKET, CUSTOMER, ITEM, is_list
from jdpp._tables.text import Row

_WORDS = dict.fromkeys(["y", "t", "x"], True) | dict.fromkeys(["n", "f", ""], False)
# With fewer rows, a pattern in a column is no sign of anything. Numbers fall into patterns more easily than names.
_FEW, _MANY = 4, 10


class Options(NamedTuple):
    """Those of `read_baskets` that describe the table."""

    layout: str | None
    header: bool | None
    row_names: bool | None
    basket: list[str | int]
    item: list[str | int]
    separator: str | None

    @property
    def is_by_rows(self) -> bool:
        return self.layout == "rows" or (self.layout is None and self.row_names is False and not self.basket)


def baskets_of(titles: list[str], rows: list[Row], options: Options) -> tuple[list[Row], list[str]]:
    """A row of ids for each basket, and the ids of the columns if the table has one for each item."""
    width = max([len(titles), *(len(row.cells) for row in rows)])
    keys, items = ([text.position(x, titles, width) for x in given] for given in (options.basket, options.item))
    if both := set(keys) & set(items):
        raise ValueError(f"Column {min(both)} is given as both basket= and item=. Pass different columns.")
    titles = titles + [""] * (width - len(titles)) if titles else []
    labels = [] if 0 in items else _label_columns(titles, rows, options)
    used = {at for row in rows for at, cell in enumerate(row.cells) if cell} | {at for at, x in enumerate(titles) if x}
    rest = sorted(items) or [at for at in range(max(used, default=-1) + 1) if at not in labels + keys]
    names = [titles[at] for at in rest] if titles else []
    is_open = options.layout is None
    if options.layout == "wide" or (is_open and len(items) != 1 and _are_flags(names, _only(rows, rest))):
        if not titles and options.header is None and {x.lower() for x in _only(rows, rest)[0].filled} - FLAGS.keys():
            raise text.ambiguous_header(rows[0], "basket")
        baskets, ids = _wide(names or [str(at) for at in range(len(rest))], _only(rows, rest, fill=True))
        return _grouped(rows, keys, baskets) if keys else baskets, ids

    items = items or _item_columns(titles, rows, rest)
    if not keys and not options.is_by_rows:
        keys = _basket_column(titles, rows, labels, items)
    is_listed = bool(items) or len(rest) == 1 or text.are_numbered(list(filter(None, names)))
    items = items or [at for at in rest if at not in keys]
    if titles and len(options.item) < 2 and items and not any(titles[items[-1] + 1 :]) and is_list(titles[items[-1]]):
        items += range(items[-1] + 1, width)
    _require_titled(titles, rows, labels + keys + items)
    baskets = basket_cells.ids_of(_only(rows, items), options.separator)
    is_long = bool(keys) and (bool(options.basket) or _count(rows, *keys) < len(rows))
    grouped = _grouped(rows, keys, baskets) if is_long else baskets
    if options.separator is None:
        basket_cells.require_single_ids(grouped)

    has_others = any(title and at not in labels + keys + items for at, title in enumerate(titles))
    if options.layout == "long" and not keys:
        raise _ambiguous(titles, "No title says which column names the baskets")
    if is_long and not options.item:
        may_be_rows = len(grouped) == len(rows) and (is_listed or not any(names))
        if len(items) > 1 and max(len(row.cells) for row in baskets) > 1 and not may_be_rows:
            raise _ambiguous(titles, "Several columns could hold the ids")
        if any(kind.fullmatch(titles[at]) for at in items if titles for kind in (BASKET, AMOUNT)):
            raise _ambiguous(titles, "The title of the column that is left does not say that it holds ids")
    if is_open and not options.is_by_rows:
        if not keys and has_others and all(len(row.cells) <= 1 for row in baskets):
            raise _ambiguous(titles, "Each row holds one id, and no title says which column names the baskets")
        if not is_listed and not is_long and any(names) and not options.header:
            raise _ambiguous(titles, "The titles do not say what the columns hold")
        if not is_long and not options.item:
            _require_lists(titles, baskets, is_titled=any(names) and not is_listed)
    return grouped, []


def _ambiguous(titles: list[str], problem: str, likely: str = "") -> ValueError:
    shown = f"by name from {titles[:12]}" if titles else "by position from 0"
    return ValueError(
        f"{problem}, so the table is ambiguous. {likely}Pass layout='rows' if each row lists a basket, or "
        f"layout='wide' if each item has a column. For a long table pass basket= and item=, {shown}."
    )


def _label_columns(titles: list[str], rows: list[Row], options: Options) -> list[int]:
    """The leading columns that hold no ids: row names, which may be followed by the basket's own id."""
    has_names, first = options.row_names, [row.cells[0] for row in rows]
    if has_names is None:
        has_names = len(titles) > 1 and bool(text.ROW_NAMES.fullmatch(titles[0]) or BASKET.fullmatch(titles[0]))
        has_names |= any(row.is_named for row in rows) and all(row.is_named or len(row.filled) == 1 for row in rows)
        is_settled = has_names or options.basket or options.item or any(map(ITEM.fullmatch, titles))
        is_counted = len(rows) >= _FEW and text.counts_rows(first) and any(len(row.filled) > 1 for row in rows)
        if is_counted and not is_settled and not text.are_numbered(titles):
            raise ValueError(
                f"The first column counts {', '.join(first[:3])}, ..., so it is ambiguous: row names or ids. Pass "
                "row_names=True or row_names=False."
            )
    return list(range(1 + len(list(itertools.takewhile(BASKET.fullmatch, titles[1:-1]))))) if has_names else []


def _item_columns(titles: list[str], rows: list[Row], rest: list[int]) -> list[int]:
    """Those of `rest` whose titles say that they hold the ids."""
    items = [at for at in rest if titles and ITEM.fullmatch(titles[at])]
    if len({re.sub(r"[ ._]?\d+$", "", titles[at].lower()) for at in items}) > 1:
        raise _ambiguous(titles, f"Any of {[titles[at] for at in items]} could hold the ids", "Choose with item=. ")
    ids = {cell for row in _only(rows, items) for cell in row.filled if not numbers.is_number(cell)}
    for at in rest if len(items) > 1 else ():
        if at not in items and titles[at] and any(row.cell(at) in ids for row in rows):
            raise _ambiguous(titles, f"The column {titles[at]!r} holds some of the ids", "List all with item=. ")
    return items


def _basket_column(titles: list[str], rows: list[Row], labels: list[int], items: list[int]) -> list[int]:
    """The column that groups the rows, if there is one. Of several, one must subdivide all the others."""
    others = [at for at, title in enumerate(titles) if title and at not in items]
    named = [at for at in others if BASKET.fullmatch(titles[at]) and (items or at in labels)]
    named += [at for at in labels if at not in named and _count(rows, at) < len(rows)]
    unknown = [at for at in others if at not in labels and not AMOUNT.fullmatch(titles[at])]
    if not named and len(unknown) == len(items) == 1 and CUSTOMER.fullmatch(titles[unknown[0]]):
        return unknown
    if len(named) < 2:
        return named
    counts = {at: _count(rows, at) for at in named}
    finest = max(named, key=counts.__getitem__)
    # Beside one that repeats, a column without repeats may only number the lines.
    is_line = counts[finest] == len(rows) > min(counts.values()) and all(len(x.filled) < 2 for x in _only(rows, items))
    if is_line or _count(rows, *named) > counts[finest]:
        raise _ambiguous(titles, f"The columns {[titles[at] for at in sorted(named)]} group the rows differently")
    return [finest]


def _count(rows: list[Row], *columns: int) -> int:
    return len({tuple(canonical(row.cell(at)) for at in columns) for row in rows})


def _only(rows: list[Row], columns: list[int], fill: bool = False) -> list[Row]:
    """Without `fill`, one long row does not pad the others."""
    chosen = set(columns)
    if fill:
        return [Row(row.line, list(map(row.cell, columns))) for row in rows]
    return [Row(row.line, [cell for at, cell in enumerate(row.cells) if at in chosen]) for row in rows]


def _grouped(rows: list[Row], keys: list[int], parts: list[Row]) -> list[Row]:
    """One basket for each label, in the order of first appearance. `parts` holds the ids of each row."""
    labels = [tuple(checked(row.cell(at), row.line) for at in keys) for row in rows]
    first, *later = (label[0] for label in labels)
    if first and not any(map(str.isdecimal, first)) and later and all(map(str.isdecimal, later)):
        raise ValueError(
            f"Line {rows[0].line} has {first!r} where every other line has a basket's number. If it holds titles or "
            f"units, pass skip={rows[0].line}, and the columns by position."
        )
    baskets: dict[tuple[str, ...], Row] = {}
    for label, part in zip(labels, parts, strict=True):
        if not all(label):
            raise ValueError(f"Line {part.line} does not say which basket it belongs to. Mend or remove it.")
        baskets.setdefault(label, Row(part.line, [])).cells.extend(part.cells)
    return list(baskets.values())


def _require_titled(titles: list[str], rows: list[Row], used: list[int]) -> None:
    """A delimiter without quotes in a column that is not read would move those to its right."""
    count = max((at + 1 for at, title in enumerate(titles) if title), default=0)
    for row in rows if count else ():
        if any(cell and at not in used for at, cell in enumerate(row.cells[count:], count)):
            raise ValueError(
                f"Line {row.line} has {len(row.cells)} cells for {count} titles, so its columns are unclear. Put "
                "quotes round a cell that holds the delimiter, title every column, or pass over the titles with skip=."
            )


def _require_lists(titles: list[str], baskets: list[Row], is_titled: bool) -> None:
    """Ask before rows are read as baskets, if they look like a wide or a long table."""
    repeats = [row for row in baskets if len(set(row.cells)) < len(row.cells)]
    if len(repeats) > (0 if is_titled else max(len(baskets) // 2, 1)):
        raise _ambiguous(titles, f"Values repeat within rows, as in {repeats[0].cells[:6]} on line {repeats[0].line}")
    if len(baskets) < _FEW or len({len(row.cells) for row in baskets}) > 1 or len(baskets[0].cells) < 2:
        return
    columns = list(zip(*(row.cells for row in baskets), strict=True))
    owners = Counter(name for column in columns for name in set(column))
    for at, column in enumerate(columns):
        names, runs = set(column), [name for name, _ in itertools.groupby(column)]
        is_apart = all(owners[name] == 1 for name in names)
        is_telling = len(baskets) >= _MANY or not all(map(str.isdecimal, owners))
        is_grouped = len(runs) == len(names) and (is_titled or is_apart or (len(names) > 2 and text.counts_rows(runs)))
        if (
            1 < len(names) < len(baskets)
            and is_telling
            and (is_grouped or (is_apart and 2 * len(names) <= len(column)))
        ):
            raise _ambiguous(titles, f"The values of column {at} repeat like the labels of baskets")


def _are_flags(titles: list[str], rows: list[Row]) -> bool:
    """Whether the cells are 0 and 1, or true and false. As lists of ids they would repeat."""
    values = {canonical(cell).lower() for row in rows for cell in row.cells}
    # A spreadsheet may leave absent items blank, but then it has no zeros.
    allowed = FLAGS.keys() if values & {"0", "false", "no"} else {*FLAGS, ""}
    if not values <= allowed or len({len(row.cells) for row in rows}) > 1:
        return False
    is_named = len(titles) > 1 and not text.are_numbered(titles) and not any(map(ITEM.fullmatch, titles))
    return is_named or bool(values & {"true", "false"}) or any(len(set(x.filled)) < len(x.filled) for x in rows)


def _wide(ids: list[str], rows: list[Row]) -> tuple[list[Row], list[str]]:
    """An item is present where its column has a true value or a positive quantity."""
    ids = list(map(canonical, ids))
    if len(set(ids) - {""}) < len(ids):
        raise ValueError(f"The header must name each of the {len(ids)} items once, not as {ids[:12]}.")

    def is_present(cell: str, line: int) -> bool:
        quantity = next((x for mark in ".," if (x := numbers.parse(cell, mark)) is not None), -1)
        if (found := (FLAGS | _WORDS).get(cell.lower(), None if quantity < 0 else quantity > 0)) is None:
            raise ValueError(
                f"Line {line} has {cell!r}, where a wide table has true, false or a quantity. Mend it, or pass the "
                "columns of the items as item=."
            )
        return found

    meanings = {cell: row.line for row in reversed(rows) for cell in row.cells}
    present = {cell for cell, line in meanings.items() if is_present(cell, line)}
    return [Row(row.line, [x for x, cell in zip(ids, row.cells, strict=True) if cell in present]) for row in rows], ids
