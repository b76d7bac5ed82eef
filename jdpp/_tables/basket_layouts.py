"""From the rows of a table to baskets, in each layout: lists, a long table, and a column for each item."""

import itertools
import re
from collections import Counter
from typing import NamedTuple

from jdpp._tables import basket_cells, basket_columns, text
from jdpp._tables.basket_cells import ABSENT, PRESENT, filled, plain
from jdpp._tables.basket_columns import ask, count_groups, labels_of
from jdpp._tables.basket_headers import are_titles, split_header
from jdpp._tables.text import MISSING, Row


class Layout(NamedTuple):
    """The options of `read_baskets` that describe the table. None leaves one to the file."""

    header: bool | None
    row_names: bool | None
    basket: list[str | int] | None
    item: list[str | int] | None
    separator: str | None


def baskets_of(rows: list[Row], layout: Layout, doubts: list[str]) -> tuple[list[Row], list[str]]:
    """A row of ids for each basket, and the ids of the columns if the table has one for each item."""
    titles, rows = split_header(rows, layout.header, [*(layout.basket or []), *(layout.item or [])])
    width = max([len(titles), *(len(row.cells) for row in rows)])
    keys, items = ([text.position(c, titles, width) for c in given or []] for given in (layout.basket, layout.item))
    if both := set(keys) & set(items):
        raise ValueError(f"Column {min(both)} is given as both basket= and item=. Pass different columns.")
    if not rows:
        return [], []
    if keys or 0 in items:
        labels = [0] if layout.row_names or (titles and text.names_rows(titles[0])) else []
    else:
        labels = basket_columns.label_columns(titles, rows, layout.row_names)
    rest = sorted(items) or [at for at in range(width) if at not in labels + keys]
    _check_summary(rows, doubts)

    if len(items) != 1 and (flagged := _flagged([titles[at] for at in rest if at < len(titles)], _only(rows, rest))):
        return _grouped(rows, keys, flagged[0]) if keys else flagged[0], flagged[1]

    by_titles = layout.row_names is not False
    if by_titles:
        items = items or [at for at in basket_columns.item_columns(titles, rows, rest) if at not in keys]
        keys = keys or basket_columns.basket_column(titles, rows, labels, items)
    untitled = not items
    if untitled:
        items = [at for at in rest if at not in keys]
    elif titles and len(layout.item or []) < 2 and not any(titles[items[-1] + 1 :]):
        # A list runs on beyond the last title.
        items = items + [at for at in range(items[-1] + 1, width) if at not in keys]
    _check_shifted(titles, rows, labels + keys + items)
    cells = _only(rows, items)
    baskets = basket_cells.ids_of(cells, layout.separator)
    is_long = layout.basket or (keys and count_groups(rows, *keys) < len(rows))
    grouped = _grouped(rows, keys, baskets) if is_long else baskets

    if len(grouped) < len(rows) and len(layout.item or []) < 2:
        _check_one_id_a_row(titles, cells, baskets, layout.separator)
    if by_titles and untitled:
        basket_columns.check_untitled(titles, rows, items)
    if by_titles and not keys:
        unused = [at for at in range(width) if at not in labels and at not in items[:1] and at < len(rows[0].cells)]
        if not untitled and len(items) == 1 and unused and all(len(row.cells) <= 1 for row in baskets):
            if layout.separator is None:
                basket_cells.check_joined(baskets, [])
            raise ask(titles, "Each row holds one id, and no title says which column names the baskets")
        if not (untitled or baskets[0].cells or labels) and re.search(r"[^\d.,]", "".join(filled(rows[0]))):
            doubts.append(
                f"Line {rows[0].line} has no ids and was read as an empty basket. Remove it if it holds units."
            )
        if untitled and not (titles and are_titles(titles, Counter())):
            doubts += basket_columns.doubt_of_long_table(baskets, titled=bool(titles))
    if layout.separator is None:
        basket_cells.check_joined(grouped, doubts)
    return grouped, []


def _only(rows: list[Row], columns: list[int]) -> list[Row]:
    # By cell and not by column, so that one long row does not pad the others.
    chosen = set(columns)
    return [row._replace(cells=[cell for at, cell in enumerate(row.cells) if at in chosen]) for row in rows]


def _grouped(rows: list[Row], keys: list[int], parts: list[Row]) -> list[Row]:
    """One basket for each label, in the order of first appearance. `parts` holds the ids of each row."""
    labels = labels_of(rows, *keys)
    first, *later = (label[0] for label in labels)
    if first not in MISSING and not any(map(str.isdecimal, first)) and later and all(map(str.isdecimal, later)):
        raise ValueError(
            f"Line {rows[0].line} has {first!r} where every other line has a basket's number, so it looks like "
            "a second header or a row of units. Remove it, or number that basket."
        )
    baskets: dict[tuple[str, ...], Row] = {}
    for label, part in zip(labels, parts, strict=True):
        if MISSING.intersection(basket_cells.require_no_error(cell, part.line) for cell in label):
            raise ValueError(f"Line {part.line} does not say which basket it belongs to. Mend or remove it.")
        baskets.setdefault(label, part._replace(cells=[])).cells.extend(part.cells)
    return list(baskets.values())


def _check_one_id_a_row(titles: list[str], cells: list[Row], baskets: list[Row], separator: str | None) -> None:
    for row, basket in zip(cells, baskets, strict=True):
        if len(filled(row)) > 1:
            raise ask(titles, f"A basket spans several rows, and line {row.line} offers {filled(row)[:6]} as its id")
        if len(basket.cells) > 1 and separator is None:
            raise basket_cells.one_or_several(row.line, filled(row)[0])


def _check_shifted(titles: list[str], rows: list[Row], used: list[int]) -> None:
    """A delimiter without quotes in a column that is not read would move those to its right."""
    if not titles or len(set(used)) > max(used, default=-1):
        return
    for row in rows:
        if any(row.cells[len(titles) :]):
            raise ValueError(
                f"Line {row.line} has {len(row.cells)} cells for {len(titles)} titles, so its columns are unclear. "
                "Put quotes round a cell that holds the delimiter, or give every column a title."
            )


def _check_summary(rows: list[Row], doubts: list[str]) -> None:
    label = rows[-1].cells[0]
    if len(rows) > 1 and text.names_summary(label) and not any(label in row.cells for row in rows[:-1]):
        doubts.append(f"Line {rows[-1].line} starts with {label!r} and was read as data. Remove it if it is a summary.")


def _flagged(titles: list[str], rows: list[Row]) -> tuple[list[Row], list[str]] | None:
    """The baskets and the ids of a table with a column for each item, or None if it is no such table."""
    flags = _flags(titles, rows)
    if flags is None:
        return None
    width = len(flags[0])
    columns = titles[:width] if titles else [str(column) for column in range(width)]
    if len(set(columns)) < width:
        raise ValueError(f"The header must name each of the {width} items once, not as {columns}.")
    chosen = [list(itertools.compress(columns, row)) for row in flags]
    return [row._replace(cells=cells) for row, cells in zip(rows, chosen, strict=True)], columns


def _flags(titles: list[str], rows: list[Row]) -> list[list[bool]] | None:
    """The cells as flags, if that is what they are: as lists of ids they would repeat ids, or be true and false."""
    if not rows or len({len(row.cells) for row in rows}) > 1:
        return None
    every_row = [titles, *(row.cells for row in rows)]
    width = max((at + 1 for cells in every_row for at, cell in enumerate(cells) if cell), default=0)
    table = [[plain(cell).lower() for cell in row.cells[:width]] for row in rows]
    values = Counter(cell for cells in table for cell in cells)
    # A spreadsheet may leave absent items blank, but then it has no zeros.
    allowed = PRESENT | (ABSENT if values.keys() & ABSENT else {""})
    repeats = sum(any(cells.count(flag) > 1 for flag in PRESENT | ABSENT) for cells in table)
    if values.keys() <= allowed:
        named = bool(titles) and width > 1 and not are_titles(titles[:width], Counter())
        if repeats or values.keys() & {"true", "false"} or (named and values.keys() & ABSENT):
            return [[cell in PRESENT for cell in cells] for cells in table]
    elif 2 * repeats > len(rows) and 2 * sum(values[flag] for flag in PRESENT | ABSENT) > values.total():
        line, cell = next(
            (row.line, row.cells[at])
            for row, cells in zip(rows, table, strict=True)
            for at, cell in enumerate(cells)
            if cell not in allowed
        )
        raise ValueError(
            f"The table holds 0 and 1 for each item, but line {line} has {cell!r}. Mend or remove it, or pass basket= "
            "and item= to say which columns are which."
        )
    return None
