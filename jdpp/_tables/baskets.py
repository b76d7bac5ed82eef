"""Reading subsets from a text table or a data frame."""

import operator
import re
import unicodedata
import warnings
from collections.abc import Iterable
from typing import Any, Literal, NamedTuple

from jdpp._base.arguments import as_count
from jdpp._base.errors import LimitError
from jdpp._subset import Subset
from jdpp._tables import text
from jdpp._tables.basket_cells import WHOLE, canonical
from jdpp._tables.basket_headers import split_header
from jdpp._tables.basket_layouts import Options, baskets_of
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
    path: Any,
    *,
    layout: Literal["rows", "long", "wide"] | None = None,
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
    skip: int = 0,
) -> Baskets:
    """The baskets of a table, with the map between its ids and items.

    Where a table can mean two things, a `ValueError` names the option that settles it.

    Args:
        path: a text file, or a data frame of pandas or polars.
        layout: "rows" if each row lists the ids of one basket, and "long" if it has one id of one basket. "wide" if
            each item has a column, which holds true and false, yes and no, or quantities.
        basket: the column that identifies a basket, by name or by position from 0; or several, such as
            `["customer", "date"]`. Rows that agree in them make one basket, wherever they stand.
        item: the column of ids, by name or position; or several, if a row holds several ids.
        ids: the ground set, in the order of its items: `range(1, 101)`, or the `ids` of another file. The default is
            every id that occurs, sorted, so numbering from 0 and from 1 give the same subsets.
        drop_above: leave out the baskets with more distinct ids than this. All baskets are padded to the longest, so
            this bounds the memory.
        blank_lines: "empty" reads a blank line as an empty basket. "skip" passes over it. One between baskets needs
            this option.
        header: whether the first row holds the names of columns.
        row_names: whether the first column names the baskets. False also makes each row a basket.
        delimiter: one character; " " stands for any white space.
        separator: the character between ids that share a cell, as in `"tea,jam"`; "" keeps every cell whole.
        encoding: that of the file, if it is not UTF-8.
        skip: the number of lines to pass over first.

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
    if layout not in (None, "rows", "long", "wide") or (layout == "rows" and basket is not None):
        raise ValueError(f"layout must be 'long' or 'wide', or else 'rows' without basket=, not {layout!r}.")
    options = Options(
        layout, header, row_names, text.as_columns(basket, "basket"), text.as_columns(item, "item"), separator
    )
    limit, blanks = None if drop_above is None else as_count(drop_above, "drop_above"), []
    with text.reading("baskets", path):
        if text.is_path(path):
            lines, _, declared = text.read_lines(path, encoding or "utf-8", skip)
            delimiter = delimiter or declared or text.find_delimiter(text.unquoted(lines))
            every = [text.split(line, delimiter) for line in lines if not text.is_blank(line, delimiter)]
            titles, rows = split_header(every, header, options.basket + options.item)
            top = max(row.line for row in every[: every.index(rows[0])]) if titles and rows else 0
            blanks = [Row(x.number, []) for x in lines if text.is_blank(x, delimiter) and x.number > top]
            if layout is None:
                text.require_no_summary(rows, "pass layout= if it is a basket")
        else:
            titles, rows = text.read_frame(path, skip)
        if not rows:
            raise ValueError("The table holds no baskets.")
        baskets, columns = baskets_of(titles, rows, options)
        inner = [row.line for row in blanks if rows[0].line < row.line < rows[-1].line]
        if blank_lines is None and inner and len(baskets) == len(rows) and basket is None:
            raise ValueError(
                f"Line {inner[0]} is blank, which is ambiguous. Pass blank_lines='empty' if such a line is an empty "
                "basket, or blank_lines='skip' if it is not."
            )
        baskets = _bounded(sorted(baskets + blanks) if blank_lines == "empty" else baskets, limit)
        is_trusted = bool(layout or columns or options.item)
        found = _found_ids(baskets, columns, is_trusted) if ids is None else _as_ids(ids)
        items = {canonical(str(name)): item for item, name in enumerate(found)}
        for row in baskets:
            if unknown := [cell for cell in row.cells if cell not in items]:
                raise ValueError(f"Line {row.line}: {unknown[0]!r} is not among the {len(found)} given ids. Add it.")
    return Baskets(
        Subset.from_lists([sorted({items[cell] for cell in row.cells}) for row in baskets], len(found)), found
    )


def _bounded(baskets: list[Row], limit: int | None) -> list[Row]:
    """The baskets within the limit. Without one, says so before a long basket multiplies the memory of the rest."""
    sizes = [len(set(row.cells)) for row in baskets]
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
        warnings.warn(message, stacklevel=3)
    return baskets


def _as_ids(ids: Iterable[int | str]) -> tuple[int | str, ...]:
    given = tuple(str(name) if isinstance(name, str) else operator.index(name) for name in ids)
    if len({canonical(str(name)) for name in given}) < len(given) or not given:
        raise ValueError("ids must list each item once, and at least one.")
    return given


def _found_ids(baskets: list[Row], columns: list[str], is_trusted: bool) -> tuple[int | str, ...]:
    """Integers if all ids are, and else strings. Odd ones are refused unless the cells are known to be ids."""
    lines = {name: row.line for row in reversed(baskets) for name in row.cells}
    names = columns or sorted(lines, key=lines.__getitem__)
    if not names:
        raise ValueError("Every basket is empty, so the items are unknown. Pass ids=.")
    if not (words := [name for name in names if not WHOLE.fullmatch(name)]):
        return tuple(map(int, names) if columns else sorted(map(int, names)))
    if not columns and all(map(_FRACTION.fullmatch, words)):
        raise ValueError(
            f"Line {lines[words[0]]}: {words[0]!r} is neither a whole number from 0 nor a name. Remove padding and "
            "thousands separators, or pass delimiter= or ids=. For coordinates use jdpp.read_points."
        )
    remedy, folded = "Pass ids= or layout= if that is meant.", dict[str, str]()
    if not is_trusted and len(words) < len(names) and not all(map(str.isdecimal, words)):
        raise ValueError(
            f"The ids mix numbers with names such as {words[0]!r} on line {lines[words[0]]}, which is ambiguous. "
            f"{remedy} Otherwise pass header=True, skip=, or basket= and item=."
        )
    for name in () if is_trusted else words:
        if (twin := folded.setdefault(unicodedata.normalize("NFKC", name).casefold().rstrip("."), name)) != name:
            raise ValueError(
                f"{twin!r} on line {lines[twin]} and {name!r} on line {lines[name]} would be two items, which is "
                f"ambiguous. {remedy} Otherwise spell them alike."
            )
    return tuple(columns or sorted(names))
