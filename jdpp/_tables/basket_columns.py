"""Which columns of a table name the baskets and which hold the ids, where the caller has not said."""

import itertools
import re
from collections import Counter

from jdpp._tables import basket_headers as headers
from jdpp._tables import text
from jdpp._tables.basket_cells import WHOLE, canonical, filled, plain
from jdpp._tables.text import Row

# With fewer rows, a pattern in a column is no sign of anything; numbers fall into patterns more easily than names.
_FEW, _MANY = 4, 10


def ask(titles: list[str], problem: str) -> ValueError:
    shown = f", by name from {titles[:12]} or by position" if titles else ", by position from 0"
    return ValueError(
        f"{problem}, so the table is ambiguous. Pass basket= for the columns that identify a basket and item= for "
        f"the column of ids{shown}; or row_names=False if each row is a basket."
    )


def label_columns(titles: list[str], rows: list[Row], row_names: bool | None) -> list[int]:
    """The leading columns that hold no ids: row names, which may be followed by the basket's own id."""
    if not (_has_row_names(titles, rows) if row_names is None else row_names):
        return []
    count = 1
    while count < len(titles) - 1 and headers.BASKET_TITLE.fullmatch(titles[count].lower()):
        count += 1
    return list(range(count))


def _has_row_names(titles: list[str], rows: list[Row]) -> bool:
    if len(titles) > 1 and (text.names_rows(titles[0]) or headers.BASKET_TITLE.fullmatch(titles[0].lower())):
        return True
    first = [row.cells[0] for row in rows]
    if any(row.labelled for row in rows) and all(row.labelled or len(filled(row)) == 1 for row in rows):
        return True
    if titles and (headers.NUMBERED_TITLE.fullmatch(titles[0]) or _titled_items(titles, range(1, len(titles)))):
        return False
    if len(rows) >= _FEW and text.counts_rows(first) and any(len(filled(row)) > 1 for row in rows):
        raise ValueError(
            f"The first column counts {', '.join(first[:3])}, ..., so it is ambiguous: row names or ids. Pass "
            "row_names=True or row_names=False."
        )
    pairs = len(rows) >= _MANY and all(len(filled(row)) == 2 for row in rows) and len(set(first)) < len(first)
    if pairs and text.counts_rows([cell for cell, _ in itertools.groupby(first)]):
        raise ValueError(
            "Every row has two cells and the first counts up, so a row is ambiguous: a basket's number and one of its "
            "ids, or a basket of two. Pass row_names=True or row_names=False."
        )
    return False


def _titled_items(titles: list[str], among: range | list[int]) -> list[int]:
    kinds = headers.ITEM_TITLE, headers.SLOT_TITLE
    return [at for at in among if at < len(titles) and any(kind.fullmatch(titles[at].lower()) for kind in kinds)]


def item_columns(titles: list[str], rows: list[Row], rest: list[int]) -> list[int]:
    """Those of `rest` whose titles say that they hold the ids; none if the titles do not say."""
    lowered = [title.lower() for title in titles]
    titled = _titled_items(titles, rest)
    # "id" and "basket" can title the ids or the baskets, so they yield to plainer words.
    items = [at for at in titled if lowered[at] not in ("id", "basket")] or titled
    if lowered[:1] == ["id"] and len(titles) > 1:
        lists = any(len(row.cells) > len(titles) or re.search(r"[ ,;|\[{(]", row.cell(1)) for row in rows)
        beside = all(headers.AMOUNT_TITLE.fullmatch(name) or headers.DATE_TITLE.fullmatch(name) for name in lowered[2:])
        if headers.BASKET_TITLE.fullmatch(lowered[1]) and beside and not lists:
            return [0]
    if len({re.sub(r"[ ._]?\d+$", "", lowered[at]) for at in items}) > 1:
        raise ask(titles, f"Any of the columns {[titles[at] for at in items]} could hold the ids")
    if len(items) > 1:
        ids = {cell for row in rows for at, cell in enumerate(row.cells) if at in items and cell not in text.MISSING}
        for at in rest[: len(titles)]:
            shared = {row.cell(at) for row in rows} & ids if at < len(titles) and at not in items else set()
            if not all(map(WHOLE.fullmatch, shared)) and titles[at]:
                raise ask(titles, f"The column {titles[at]!r} is not titled as one of ids, but holds some of them")
    return items


def basket_column(titles: list[str], rows: list[Row], labels: list[int], items: list[int]) -> list[int]:
    """The column that groups the rows, if there is one. Of several, one must subdivide all the others."""
    others = {at: title.lower() for at, title in enumerate(titles) if at not in items and title}
    # Further to the right, "t" is more likely a time.
    named = [
        at for at, name in others.items() if headers.BASKET_TITLE.fullmatch(name) and (name != "t" or at in labels)
    ]
    named += [at for at in labels if at not in named + items and count_groups(rows, at) < len(rows)]
    unknown = [at for at, name in others.items() if at not in labels and not headers.AMOUNT_TITLE.fullmatch(name)]
    if not named and len(unknown) == len(items) == 1 and headers.CUSTOMER_TITLE.fullmatch(others[unknown[0]]):
        return unknown
    if len(named) < 2:
        return named
    # A user makes several baskets, so any other name for them comes first.
    proper = [at for at in named if not others.get(at, "").startswith("user")] or named
    # Beside a leading name for the baskets, a column without repeats only numbers the lines.
    if any(at in labels and headers.BASKET_TITLE.fullmatch(others.get(at, "")) for at in proper):
        lines = [at for at in proper if at not in labels and count_groups(rows, at) == len(rows)]
        named, proper = ([at for at in columns if at not in lines] for columns in (named, proper))
    finest = max(proper, key=lambda at: count_groups(rows, at))
    count = count_groups(rows, finest)
    has_coarser = any(count_groups(rows, at) < count for at in proper)
    if (count == len(rows) and finest not in labels and has_coarser) or count_groups(rows, *named) > count:
        raise ask(titles, f"The columns {[titles[at] for at in sorted(named)]} group the rows in different ways")
    return [finest]


def labels_of(rows: list[Row], *columns: int) -> list[tuple[str, ...]]:
    return [tuple(canonical(plain(row.cell(at))) for at in columns) for row in rows]


def count_groups(rows: list[Row], *columns: int) -> int:
    return len(set(labels_of(rows, *columns)))


def check_untitled(titles: list[str], rows: list[Row], items: list[int]) -> None:
    """Before whole rows are read as ids, ask about a column whose title says that it holds something else."""
    kinds = headers.AMOUNT_TITLE, headers.DATE_TITLE, headers.CUSTOMER_TITLE
    for at in items[: len(titles)]:
        if at < len(titles) and any(kind.fullmatch(titles[at].lower()) for kind in kinds):
            raise ask(titles, f"The column {titles[at]!r}, with {rows[0].cell(at)!r}, does not seem to hold ids")


def doubt_of_long_table(rows: list[Row], *, titled: bool) -> list[str]:
    """A doubt if these baskets look like a long table: all of one size, with a column of labels that repeat."""
    if len(rows) < _FEW or len({len(row.cells) for row in rows}) > 1 or len(rows[0].cells) < 2:
        return []
    columns = list(zip(*(row.cells for row in rows), strict=True))
    values = [set(column) for column in columns]
    owners = Counter(name for names in values for name in names)
    named = not all(map(WHOLE.fullmatch, owners))
    unseen_top = all(column.count(column[0]) == owners[column[0]] == 1 for column in columns)
    for at, (column, names) in enumerate(zip(columns, values, strict=True)):
        in_runs = sum(1 for _ in itertools.groupby(column)) == len(names)
        apart = all(owners[name] == 1 for name in names)
        telling = (in_runs or 2 * len(names) <= len(rows)) if len(rows) >= _MANY else named and (in_runs or unseen_top)
        if 1 < len(names) < len(rows) and ((titled and in_runs) or (apart and telling)):
            return [
                f"Each row was read as a basket, but the values of column {at} repeat like labels. If they name the "
                "baskets, pass basket= and item=; if not, row_names=False."
            ]
    return []
