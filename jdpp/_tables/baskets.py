"""Reading subsets from a text table."""

import operator
import re
import unicodedata
from collections.abc import Iterable
from typing import Literal, NamedTuple

from jdpp._base.arguments import PathLike, as_count
from jdpp._base.errors import LimitError
from jdpp._subset import Subset
from jdpp._tables import text
from jdpp._tables.basket_cells import WHOLE, canonical
from jdpp._tables.basket_layouts import Layout, baskets_of
from jdpp._tables.text import Columns, Row

_FRACTION = re.compile(r"[+-]?\d*[.,]\d+([eE][+-]?\d+)?|-\d+")
# Padding is out of proportion beyond this many slots for each id. The counts of slots are 2 MiB and 4 GiB.
_SLOTS_AN_ID, _SLOTS_TO_WARN, _SLOTS_TO_REFUSE = 20, 2**19, 2**30


class Baskets(NamedTuple):
    """What `read_baskets` returns. It unpacks as `subsets, ids`.

    Attributes:
        subsets: one subset for each basket, in the file's order.
        ids: `ids[i]` is what the file calls item i, an integer or a string.
        items: the map from ids to items.
    """

    subsets: Subset
    ids: tuple[int | str, ...]

    @property
    def items(self) -> dict[int | str, int]:
        """The map from ids to items."""
        return {name: item for item, name in enumerate(self.ids)}

    def __repr__(self) -> str:
        shown = ", ".join([*map(repr, self.ids[:4]), *["..."] * (len(self.ids) > 4)])
        return f"Baskets(subsets={self.subsets!r}, ids=({shown}))"


def read_baskets(
    path: PathLike,
    *,
    basket: Columns | None = None,
    item: Columns | None = None,
    ids: Iterable[int | str] | None = None,
    drop_above: int | None = None,
    blank_lines: Literal["skip", "empty"] | None = None,
    header: bool | None = None,
    row_names: bool | None = None,
    delimiter: str | None = None,
    separator: str | None = None,
    encoding: str | None = None,
) -> Baskets:
    """The baskets of a text table, with the map between the file's ids and items.

    A row lists the ids of one basket, as numbers or names; or the table is long, with a row for each id of each
    basket; or it holds 0 and 1, with a column for each item. Each option is worked out from the file, and where the
    file could mean two things, a `ValueError` or a warning names the option that settles it.

    Args:
        path: the file.
        basket: the column that identifies a basket, by name or by position from 0; or several, such as
            `["customer", "date"]`. Rows that agree in them make one basket, wherever they stand.
        item: the column of ids, by name or position; or several, if a row holds several ids.
        ids: the ground set, in the order of its items: `range(1, 101)`, or the `ids` of another file. The default is
            every id that occurs, sorted, so numbering from 0 and from 1 give the same subsets.
        drop_above: leave out the baskets with more distinct ids than this. All baskets are padded to the longest, so
            this bounds the memory.
        blank_lines: "empty" reads a blank line as an empty basket. The default skips it, and warns if it lies between
            baskets.
        header: whether the first row holds the names of columns.
        row_names: whether the first column names the baskets. False also makes each row a basket.
        delimiter: one character; " " stands for any white space.
        separator: the character between ids that share a cell, as in `"tea,jam"`; "" keeps every cell whole.
        encoding: needed only for names in a legacy code page.

    Returns:
        `Baskets(subsets, ids)`.

    Raises:
        ValueError: if the file is malformed or ambiguous. The message names the line or the option.
        OSError: if it cannot be read.

    Cost:
        Memory for the text, and for every basket padded to the longest.

    >>> import pathlib, tempfile, jdpp
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "baskets.csv")
    ...     _ = path.write_text("tea,whole milk\\nbread,tea\\n")
    ...     subsets, ids = jdpp.read_baskets(path)
    >>> subsets.to_list(), ids
    ([[1, 2], [0, 1]], ('bread', 'tea', 'whole milk'))
    """
    if blank_lines not in (None, "skip", "empty"):
        raise ValueError(f"blank_lines must be 'skip' or 'empty', not {blank_lines!r}.")
    if separator is not None and (not isinstance(separator, str) or len(separator) > 1):
        raise ValueError(f"separator must be one character, or '' to keep cells whole, not {separator!r}.")
    layout = Layout(header, row_names, text.as_columns(basket, "basket"), text.as_columns(item, "item"), separator)
    limit = None if drop_above is None else as_count(drop_above, "drop_above")
    with text.reading("baskets", path) as doubts:
        lines, declared = text.read_lines(path, encoding)
        delimiter = delimiter or declared or text.find_delimiter(lines, decimal_commas=False)
        rows = [text.split(line, delimiter) for line in lines]
        baskets, columns = baskets_of([row for row in rows if not row.is_blank], layout, doubts)
        blanks = [row._replace(cells=[]) for row in rows if row.is_blank and baskets and row.line > baskets[0].line]
        if blank_lines == "empty":
            top = min((row.line for row in rows if not row.is_blank), default=0)
            below_header = top if not baskets or baskets[0].line > top else 0
            blanks = [row._replace(cells=[]) for row in rows if row.is_blank and row.line > below_header]
            baskets = sorted(baskets + blanks)
        elif blank_lines is None and basket is None and blanks and blanks[0].line < baskets[-1].line:
            doubts.append(
                f"Line {blanks[0].line} is blank and was skipped. Pass blank_lines='empty' if such a line is an "
                "empty basket, or 'skip' if it is not."
            )
        if not baskets:
            raise ValueError("The file holds no baskets.")
        baskets = _bounded(baskets, limit, doubts)
        lists, found = _index(baskets, columns, None if ids is None else _as_ids(ids), layout, doubts)
    return Baskets(Subset.from_lists(lists, len(found)), found)


def _bounded(baskets: list[Row], limit: int | None, doubts: list[str]) -> list[Row]:
    """The baskets within the limit. Without one, says so before a long basket multiplies the memory of the rest."""
    sizes = [len(set(map(canonical, row.cells))) for row in baskets]
    if limit is not None:
        if min(sizes) > limit:
            raise ValueError(f"The smallest basket has {min(sizes)} ids, more than drop_above={limit}. Raise it.")
        return [row for row, size in zip(baskets, sizes, strict=True) if size <= limit]
    longest, fair = max(sizes), _SLOTS_AN_ID * sum(sizes) // len(sizes)
    slots = longest * len(sizes)
    if longest > fair and slots > _SLOTS_TO_WARN:
        message = (
            f"The basket on line {baskets[sizes.index(longest)].line} has {longest} ids, and padding all {len(sizes)} "
            f"baskets to that length takes {4 * slots / 2**20:.0f} MiB for {sum(sizes)} ids. Pass drop_above={fair} to "
            f"leave out the {sum(size > fair for size in sizes)} longest, or drop_above={longest} to keep all."
        )
        if slots > _SLOTS_TO_REFUSE:
            raise LimitError(message)
        doubts.append(message)
    return baskets


def _as_ids(ids: Iterable[int | str]) -> tuple[int | str, ...]:
    given = tuple(str(name) if isinstance(name, str) else operator.index(name) for name in ids)
    if len({canonical(str(name)) for name in given}) < len(given) or not given:
        raise ValueError("ids must list each item once, and at least one.")
    return given


def _index(
    baskets: list[Row], columns: list[str], ids: tuple[int | str, ...] | None, layout: Layout, doubts: list[str]
) -> tuple[list[list[int]], tuple[int | str, ...]]:
    """The items of each basket, and the id of each item."""
    first_line = dict.fromkeys(columns, baskets[0].line - 1)
    for row in baskets:
        for cell in row.cells:
            first_line.setdefault(cell, row.line)
    spelling = {cell: canonical(text.require_decoded(cell, line)) for cell, line in first_line.items()}
    if ids is None:
        lines = {spelling[cell]: line for cell, line in first_line.items()}
        ids = _found_ids(lines, doubts, in_order=bool(columns), may_mix=bool(columns or layout.item))
    items = {canonical(str(name)): item for item, name in enumerate(ids)}
    lists = []
    for row in baskets:
        unknown = [cell for cell in row.cells if spelling[cell] not in items]
        if unknown:
            raise ValueError(f"Line {row.line}: {unknown[0]!r} is not among the {len(ids)} given ids. Add it to ids.")
        lists.append(sorted({items[spelling[cell]] for cell in row.cells}))
    repeats = [row.line for row, distinct in zip(baskets, lists, strict=True) if len(distinct) < len(row.cells)]
    if repeats and layout.basket is None:
        doubts.append(
            f"An id repeats in {len(repeats)} basket(s), first on line {repeats[0]}, and was counted once. If a "
            "column names the baskets, pass it as basket=."
        )
    return lists, ids


def _found_ids(lines: dict[str, int], doubts: list[str], *, in_order: bool, may_mix: bool) -> tuple[int | str, ...]:
    """The ground set from each id and its first line: integers if all ids are, else strings."""
    if not lines:
        raise ValueError("Every basket is empty, so the items are unknown. Pass ids=.")
    words = [name for name in lines if not WHOLE.fullmatch(name)]
    if not words:
        return tuple(map(int, lines) if in_order else sorted(map(int, lines)))
    if all(_FRACTION.fullmatch(word) for word in words):
        raise ValueError(
            f"Line {lines[words[0]]}: {words[0]!r} is neither a whole number from 0 nor a name. Remove padding and "
            "thousands separators, or pass delimiter= or ids=. For coordinates use jdpp.read_points."
        )
    if len(words) < len(lines) and not may_mix and not all(word.isdecimal() for word in words):
        doubts.append(
            f"The ids mix numbers with names such as {words[0]!r} on line {lines[words[0]]}, so all were read as "
            "names. Pass header=True, or basket= and item=, if those are not ids, or ids= if they are."
        )
    folded: dict[str, str] = {}
    for name in words:
        twin = folded.setdefault(unicodedata.normalize("NFKC", name).casefold().rstrip("."), name)
        if twin != name:
            doubts.append(
                f"{twin!r} on line {lines[twin]} and {name!r} on line {lines[name]} were read as two items. Spell "
                "them alike if they are one, or pass ids= if they are not."
            )
            break
    return tuple(lines if in_order else sorted(lines))
