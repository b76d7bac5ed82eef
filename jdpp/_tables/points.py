"""Reading a point pattern from a text table or a data frame."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np

from jdpp._tables import numbers, point_tables, text
from jdpp._tables.text import Line


def read_points(
    path: Any,
    *,
    marks: bool | str | int = False,
    columns: Sequence[str | int] | None = None,
    header: bool | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    skip: int = 0,
) -> Any:
    """The points of a table, one a row, as a float64 NumPy array (count, dim).

    It reads the text files that R, pandas, NumPy and spreadsheets write. The coordinates are the columns named x, y
    and z, or longitude and latitude. A table that holds only numbers needs no such names if it has no header, or two
    columns. Where a table can mean two things, a `ValueError` names the option that settles it.

    Args:
        path: a text file, or a data frame of pandas or polars.
        marks: return (points, marks) instead. True takes the column that is left; or give its name or position.
        columns: the coordinates, by name or by position from 0. A column of row names counts as a position.
        header: whether the first row holds names.
        delimiter: one character; " " stands for any white space.
        decimal: "." or ",".
        encoding: that of the file, if it is not UTF-8.
        skip: the number of lines to pass over first.

    Returns:
        The points, or (points, marks).

    Raises:
        ValueError: if the file is malformed or ambiguous. The message names the line or the option.
        OSError: if it cannot be read.

    >>> import pathlib, tempfile, jdpp
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "nests.csv")
    ...     _ = path.write_text('"";"x";"y";"species"\\n"1";0,5;2;"Messor"\\n')
    ...     points, species = jdpp.read_points(path, marks=True)
    >>> points.tolist(), species.tolist()
    ([[0.5, 2.0]], ['Messor'])
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}.")
    wanted = text.as_columns(columns, "columns")
    with text.reading("points", path):
        if text.is_path(path):
            lines, comments, declared = text.read_lines(path, encoding or "utf-8", skip)
            delimiter = delimiter or declared or point_tables.find_delimiter(lines, decimal)
            rows = [text.split(line, delimiter) for line in lines if not text.is_blank(line, delimiter)]
            notes = [text.split(Line(x.number, x.text.lstrip(" #")), delimiter) for x in comments if '"' not in x.text]
            table = point_tables.table_of(rows, notes, header, {name for name in wanted if isinstance(name, str)})
            text.require_no_summary(table.rows, "pass a data frame if it is a point")
        else:
            table, delimiter = point_tables.titled(*text.read_frame(path, skip)), ","
        width = len(table.titles)
        marks = marks if isinstance(marks, bool) else text.position(marks, table.titles, width)
        axes = [text.position(name, table.titles, width) for name in wanted]
        axes = axes or point_tables.coordinate_columns(table, marks)
        cells = [(row.line, row.cells[axis]) for row in table.rows for axis in axes]
        decimal = decimal or numbers.find_decimal(cells, delimiter)
        points = np.array([_coordinate(*cell, decimal, cells[0][0], any(table.titles)) for cell in cells]).reshape(
            -1, len(axes)
        )
        if marks is False:
            return points
        return points, _marks(table.column(point_tables.mark_column(table, axes) if marks is True else marks), decimal)


def _coordinate(line: int, cell: str, decimal: str, first_line: int, has_header: bool) -> float:
    value = numbers.parse(cell, decimal)
    if value is None or not np.isfinite(value):
        problem = f"{cell[:40]!r} is not a finite number with the decimal mark {decimal!r}"
        option = f"skip={line} and columns= by position" if has_header else f"header=True or skip={line}"
        option = option if line == first_line and cell else "other columns="
        raise ValueError(f"Line {line}: {problem if cell else 'a value is missing'}. Mend that line, or pass {option}.")
    # Float64 holds Unix times down to microseconds exactly, but not nanoseconds.
    if len(cell) > 15 and cell.removeprefix("-").isdecimal() and int(cell) != value:
        raise ValueError(f"Line {line}: float64 would round {cell} to {value:.0f}. Subtract an origin first.")
    return value


def _marks(cells: list[str], decimal: str) -> np.ndarray:
    """Integers, or floats with NaN for a missing value, if all marks are numbers; otherwise strings."""
    if all(re.fullmatch(r"-?(0|[1-9]\d{0,17})", cell) for cell in cells):
        return np.array([int(cell) for cell in cells], np.int64)
    values = [numbers.parse(cell, decimal) if cell else np.nan for cell in cells]
    # An accent has two encodings, which would make two marks of one.
    return np.array([unicodedata.normalize("NFC", cell) for cell in cells] if None in values else values)
