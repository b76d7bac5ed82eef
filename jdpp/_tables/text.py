"""From a text file or a data frame to rows of cells, and from the names of columns to their positions."""

import contextlib
import operator
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from jdpp._base.arguments import PathLike, as_count
from jdpp._base.errors import LimitError
from jdpp._base.labels import is_missing

Columns: TypeAlias = str | int | Sequence[str | int]

# How R, pandas, NumPy and spreadsheets spell a missing value. In quotes it is a word like any other.
MISSING = frozenset({"NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", "None"})
QUOTED = r'"[^"]*(?:""[^"]*)*"'
ROW_NAMES = re.compile(r"|#|id|index|no\.?|row[ ._]?(names?|id)?|unnamed: 0|\.\.\.1", re.IGNORECASE)
SUMMARY = re.compile(r"((grand |sub-? ?)?total[se]?|sum|summe|gesamt|mean|average):?", re.IGNORECASE)
_COMMENT = re.compile(r" *#+( |$)|```")


class Line(NamedTuple):
    """A line of the file, counted from 1."""

    number: int
    text: str


class Row(NamedTuple):
    """The cells of a line, with "" for a missing value. `is_named` if a number in quotes leads bare ones, as in R."""

    line: int
    cells: list[str]
    is_named: bool = False

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]

    def cell(self, position: int) -> str:
        """Blank beyond the end of a short row."""
        return self.cells[position] if position < len(self.cells) else ""


class Listed(str):
    """A cell of a data frame that holds several values."""

    values: list[str]


def is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


@contextlib.contextmanager
def reading(what: str, source: Any) -> Iterator[None]:
    """Names the file in errors."""
    try:
        yield
    except ValueError as error:
        kind = LimitError if isinstance(error, LimitError) else ValueError
        where = source if is_path(source) else "the data frame, whose rows count as lines from 1"
        raise kind(f"Cannot read {what} from {where}. {error}") from None


def read_frame(frame: Any, skip: int) -> tuple[list[str], list[Row]]:
    """The titles and rows of a DataFrame or Series of pandas or polars."""

    def as_cell(value: Any) -> str:
        if isinstance(value, list | tuple | set | frozenset | np.ndarray):
            (cell := Listed("[...]")).values = [as_cell(part) for part in value]
            return cell
        return "" if is_missing(value) else str(value)

    frame = frame.to_frame() if hasattr(frame, "to_frame") else frame
    if not hasattr(frame, "columns"):
        raise TypeError(f"Expected a path or a data frame, not {type(frame).__name__}.")
    if len(set(titles := [str(title) for title in frame.columns])) < len(titles):
        raise ValueError(f"Each column needs a title of its own, and they have {titles}.")
    columns = (map(as_cell, frame[title].to_list()) for title in frame.columns)
    return titles, [Row(line, list(cells)) for line, cells in enumerate(zip(*columns, strict=True), 1)][skip:]


def read_lines(path: PathLike, encoding: str, skip: int) -> tuple[list[Line], list[Line], str | None]:
    """The lines of the table, the comments, and the delimiter that a spreadsheet's `sep=` line declares."""
    remedy = "Pass its encoding, such as encoding='cp1252' or 'utf-16'. Read a workbook or an archive with pandas."
    try:
        text = Path(path).read_text(encoding)
    except UnicodeError as error:
        raise ValueError(f"The file is not {encoding} text: {error}. {remedy}") from None
    if re.search("[\0-\x08]", text):
        raise ValueError(f"As {encoding} text, the file holds control characters. {remedy}")
    # Each of several joined files may begin with a byte order mark.
    texts = text.replace("\ufeff", "").removesuffix("\x1a").removesuffix("\n").split("\n")
    every = [Line(*pair) for pair in enumerate(texts, 1)][as_count(skip, "skip") :]
    lines, comments = ([x for x in every if bool(_COMMENT.match(x.text)) == wanted] for wanted in (False, True))
    declared = re.fullmatch(r'"?sep=(.)"?', lines[0].text) if lines else None
    return lines[bool(declared) :], comments, declared and declared[1]


def unquoted(lines: Sequence[Line]) -> list[str]:
    return [text for line in lines if (text := re.sub(QUOTED, "q", line.text).strip(" "))]


def find_delimiter(texts: Sequence[str], marks: Iterable[str] = "\t;|,") -> str:
    """The mark that most lines have, or " " for any white space."""
    counts = {mark: sum(mark in text for text in texts) for mark in marks}
    # A tab next to another mark only aligns the columns.
    if counts.get("\t") and all(re.search(r"[,;] *\t|\t *[,;]", text) for text in texts if "\t" in text):
        del counts["\t"]
    return max(counts, key=counts.__getitem__) if any(counts.values()) else " "


def split(line: Line, delimiter: str) -> Row:
    """The cells of a line. Python's `csv` would not tell which are in quotes."""
    if not isinstance(delimiter, str) or len(delimiter) != 1:
        raise ValueError(f"delimiter must be one character, or ' ' for any white space, not {delimiter!r}.")
    if '"' not in line.text:
        raw = [cell.strip() for cell in line.text.split(delimiter.strip(" ") or None)]
        return Row(line.number, ["" if cell in MISSING else cell for cell in raw])
    mark = re.escape(delimiter)
    pattern = rf"{QUOTED}(?!\S)|\S+" if delimiter == " " else rf"{mark}( *{QUOTED} *(?={mark}|$)|[^{mark}]*)"
    raw = [cell.strip() for cell in re.findall(pattern, delimiter + line.text)]
    if any(cell.startswith('"') and not re.fullmatch(QUOTED, cell) for cell in raw):
        raise ValueError(
            f"Line {line.number} has a quote that does not end with its cell. Pass delimiter=, or read cells that "
            "span lines with pandas and pass the data frame."
        )
    cells = [x[1:-1].replace('""', '"').strip() if x.startswith('"') else "" if x in MISSING else x for x in raw]
    is_named = re.fullmatch(r'" *\d+ *"', raw[0]) and any(re.match(r"[+-]?\.?\d", cell) for cell in raw)
    return Row(line.number, cells, bool(is_named))


def is_blank(line: Line, delimiter: str) -> bool:
    return not line.text.replace(delimiter, "").replace('""', "").strip()


def ambiguous_header(top: Row, kind: str) -> ValueError:
    return ValueError(
        f"Line {top.line}, {top.cells[:6]}, is ambiguous: a {kind}, or the names of the columns. Pass header=True or "
        f"header=False, or skip={top.line} if it is neither."
    )


def counts_rows(cells: Sequence[str]) -> bool:
    """Whether these are 0, 1, 2, ... or 1, 2, 3, ..., as the row names of pandas and R are."""
    return any(all(cell == str(index) for index, cell in enumerate(cells, first)) for first in (0, 1))


def are_numbered(titles: Sequence[str]) -> bool:
    """Whether titles only count the columns, as 0, 1, 2 or V1, V2, V3 do."""
    stems = {title.rstrip("0123456789") for title in titles}
    return len(stems) == 1 and counts_rows([title.removeprefix(min(stems)) for title in titles])


def require_no_summary(rows: Sequence[Row], remedy: str) -> None:
    for cell in filter(SUMMARY.fullmatch, rows[-1].cells if len(rows) > 1 else ()):
        if not any(cell in row.cells for row in rows[:-1]):
            raise ValueError(f"Line {rows[-1].line} has {cell!r}, so it may sum up the others. Remove it, or {remedy}.")


def as_columns(columns: Columns | None, name: str) -> list[str | int]:
    """One name or position, or several, as a list."""
    if columns is None:
        return []
    listed = list(columns) if isinstance(columns, Iterable) and not isinstance(columns, str) else [columns]
    if not listed or not all(isinstance(c, str) or (hasattr(c, "__index__") and type(c) is not bool) for c in listed):
        raise TypeError(f"{name} must be a column's name or position, or a list of them, not {columns!r}.")
    return [str(column) if isinstance(column, str) else operator.index(column) for column in listed]


def position(column: str | int, titles: Sequence[str], width: int) -> int:
    """Where the column of this name or position is."""
    if titles.count(column) > 1:
        found = [at for at, title in enumerate(titles) if title == column]
        raise ValueError(f"The columns {found} are all called {column!r}. Give a position in place of the name.")
    if column in titles:
        return titles.index(column)
    if isinstance(column, str) or not -width <= column < width:
        known = f"the columns {list(titles)}" if any(titles) else f"{width} columns without names"
        raise ValueError(f"There is no column {column!r} among {known}.")
    return column % width
