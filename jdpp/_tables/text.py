"""From the bytes of a text table to its cells: encodings, line ends, delimiters and quotes."""

import codecs
import contextlib
import csv
import operator
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, TypeAlias

from jdpp._base.arguments import PathLike
from jdpp._base.errors import LimitError

Columns: TypeAlias = str | int | Sequence[str | int]

# How R, pandas, NumPy and spreadsheets spell a missing value.
MISSING = frozenset({"", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", "None"})

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]
_NOT_TEXT = {
    b"PK\x03\x04": "a spreadsheet or zip archive. Export it as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook. Export it as CSV",
    b"\x1f\x8b": "compressed, or an R data file. Unpack it, or export it with write.csv",
    b"\x93NUMPY": "a NumPy array. Read it with numpy.load",
    b"\x89jdpp": "a saved object. Read it with jdpp.load",
}
_QUOTED = r'"(?:[^"]|"")*"'
_UNDECODED = re.compile("[\udc80-\udcff]")
_DECIMAL_COMMA = re.compile(r"[+-]?\d+,\d+([eE][+-]?\d+)?")


class Line(NamedTuple):
    """A line of the file, counted from 1."""

    number: int
    text: str


class Row(NamedTuple):
    """The trimmed cells of a line, and whether the first was the only one in quotes among the numbers."""

    line: int
    cells: list[str]
    labelled: bool

    @property
    def is_blank(self) -> bool:
        return not any(self.cells)

    def cell(self, position: int) -> str:
        """Blank beyond the end of a short row."""
        return self.cells[position] if position < len(self.cells) else ""


@contextlib.contextmanager
def reading(what: str, path: PathLike) -> Iterator[list[str]]:
    """Names the file in errors, and yields a list of doubts that become warnings if there is no error."""
    doubts: list[str] = []
    try:
        yield doubts
    except ValueError as error:
        kind = LimitError if isinstance(error, LimitError) else ValueError
        raise kind(f"Cannot read {what} from {path}. {error}") from None
    for doubt in doubts:
        warnings.warn(f"{path}: {doubt}", stacklevel=4)


def read_lines(path: PathLike, encoding: str | None) -> tuple[list[Line], str | None]:
    """The lines without comments, and the delimiter that a spreadsheet's `sep=` line declares."""
    text = _decode(Path(path).read_bytes(), encoding)
    # Joined files have a mark in the middle, and DOS ended a file with Ctrl-Z.
    texts = re.split("\r*\n|\r", text.replace("\ufeff", "").removesuffix("\x1a"))
    lines = [Line(number, text) for number, text in enumerate(texts[:-1] if not texts[-1] else texts, 1)]
    lines = [line for line in lines if not re.match(r" *#+( |$)|```", line.text)]
    declared = re.fullmatch(r'"?sep=(.)"?', lines[0].text) if lines else None
    return (lines[1:], declared[1]) if declared else (lines, None)


def _decode(data: bytes, encoding: str | None) -> str:
    for start, remedy in _NOT_TEXT.items():
        if data.startswith(start):
            raise ValueError(f"The file is {remedy}.")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), encoding)
    if encoding is None and 10 * data.count(0) > len(data):
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        # Bytes of an unknown code page matter only if they end up in the result: see `require_decoded`.
        text = data.decode("utf-8", "surrogateescape") if encoding is None else data.decode(encoding)
    except UnicodeDecodeError as error:
        raise ValueError(
            f"The file is not {encoding} text ({error.reason} at byte {error.start}). Pass encoding=."
        ) from None
    if re.search("[\0-\x08]", text):
        raise ValueError("The file holds control characters, so it is not a text table. Export it as CSV.")
    return text


def require_decoded(cell: str, line: int) -> str:
    """`cell`, unless it has bytes whose meaning depends on a code page."""
    if _UNDECODED.search(cell):
        raise ValueError(
            f"Line {line}: {cell.encode('utf-8', 'surrogateescape')!r} is not UTF-8, and the file does not say what it "
            "is. Pass its code page, such as encoding='cp1252'."
        )
    return cell


def find_delimiter(lines: Sequence[Line], *, decimal_commas: bool) -> str:
    """Tab, semicolon, bar, comma, or " " for any white space."""
    bare = [text for line in lines if (text := re.sub(_QUOTED, "q", line.text).strip())]
    # A title or a header may hold any punctuation, so the rows below have the say.
    body = bare[min(2, len(bare) // 2) :]
    counts = {mark: sum(mark in text for text in body) for mark in "\t;|,"}
    if not any(counts.values()):
        spaced = any(len(text.split()) > 1 for text in body)
        return " " if spaced else next((mark for mark in "\t;|," if any(mark in text for text in bare)), " ")
    if counts["\t"] and all(re.search(r"[,;]\s*\t|\t\s*[,;]", text) for text in body if "\t" in text):
        counts["\t"] = 0
    best = max(counts, key=lambda mark: counts[mark])
    if not decimal_commas and best not in bare[0] and len({text.count(",") for text in bare}) == 1 and "," in bare[0]:
        # As in `order,items` above `1,tea;jam`, the other mark lies inside the cells.
        return ","
    if best == "," and decimal_commas:
        words = [text.split() for text in body]
        commas_in_numbers = all(_DECIMAL_COMMA.fullmatch(word) for row in words for word in row if "," in word)
        if commas_in_numbers and all(len(row) > 1 for row in words):
            return " "
    return best


def split(line: Line, delimiter: str) -> Row:
    """The cells of a line. Quotes protect delimiters, and a doubled quote stands for one."""
    if not isinstance(delimiter, str) or len(delimiter) != 1:
        raise ValueError(f"delimiter must be one character, or ' ' for any white space, not {delimiter!r}.")
    if '"' not in line.text:
        return Row(line.number, [cell.strip() for cell in line.text.split(delimiter.strip(" ") or None)], False)
    mark = re.escape(delimiter)
    tight = " ".join(line.text.split()) if delimiter == " " else re.sub(rf'" +(?={mark}|$)', '"', line.text)
    try:
        cells = next(csv.reader([tight], delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error:
        raise ValueError(f"Line {line.number} has a quote that is not closed. A cell cannot span lines.") from None
    labelled = re.match(r' *" *\d+ *"', tight) and re.search(rf"{mark}\s*[+-]?\.?\d", re.sub(_QUOTED, "q", tight))
    return Row(line.number, [cell.strip() for cell in cells], bool(labelled))


def ambiguous_header(top: Row, kind: str, alternative: str = "the names of the columns") -> ValueError:
    return ValueError(
        f"Line {top.line}, {top.cells[:6]}, is ambiguous: a {kind}, or {alternative}. Pass header=True or header=False."
    )


def counts_rows(cells: Sequence[str]) -> bool:
    """Whether a column is 0, 1, 2, ... or 1, 2, 3, ..., as the row names of pandas and R are."""
    return any(all(cell == str(index) for index, cell in enumerate(cells, first)) for first in (0, 1))


def names_rows(title: str) -> bool:
    """Whether a column's title says that it holds row names."""
    return bool(re.fullmatch(r"|#|id|index|no\.?|row[ ._]?(names?|id)?|unnamed: 0|\.\.\.1", title.lower()))


def names_summary(cell: str) -> bool:
    """Whether a cell reads like the label of a spreadsheet's row of totals."""
    return bool(re.fullmatch(r"((grand |sub-? ?)?total[se]?|sum|summe|gesamt|mean|average):?", cell.lower()))


def as_columns(columns: Columns | None, name: str) -> list[str | int] | None:
    """One name or position, or several, as a list."""
    if columns is None:
        return None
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
        known = f"the columns {list(titles)}" if titles else f"{width} columns without names"
        raise ValueError(f"There is no column {column!r} among {known}.")
    return column % width
