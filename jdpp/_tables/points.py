"""Reading a point pattern from a text table."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np

from jdpp._base.arguments import PathLike
from jdpp._tables import numbers, point_columns, point_tables, text
from jdpp._tables.point_tables import Table
from jdpp._tables.text import MISSING

# Among fewer points, such as the corners of a square, one may well be the sum of the others.
_FEWEST_SUMMED = 5


def read_points(
    path: PathLike,
    *,
    marks: bool | str | int = False,
    columns: Sequence[str | int] | None = None,
    header: bool | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Any:
    """The points of a text table, one a row, as a float64 NumPy array (count, dim).

    It reads what R, pandas, NumPy and spreadsheets write. The coordinates are the columns named x, y and z; or
    longitude and latitude; or else all columns of numbers that are not row names or marks. Each
    option is worked out from the file, and where the file could mean two things, a `ValueError` or a warning names
    the line and the option that settles it.

    Args:
        path: the file.
        marks: return (points, marks) instead. True takes the column that is left; or give its name or position.
        columns: the coordinates, by name or by position from 0. A column of row names counts as a position.
        header: whether the first row holds names.
        delimiter: one character; " " stands for any white space.
        decimal: "." or ",".
        encoding: needed only for marks in a legacy code page.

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
    wanted = text.as_columns(columns, "columns") or []
    with text.reading("points", path) as doubts:
        lines, declared = text.read_lines(path, encoding)
        delimiter = delimiter or declared or point_tables.find_delimiter(lines, decimal)
        rows = [row for line in lines if not (row := text.split(line, delimiter)).is_blank]
        table = point_tables.table_of(rows, header, {name for name in wanted if isinstance(name, str)}, doubts)
        chosen = None if isinstance(marks, bool) else table.position(marks)
        axes = list(map(table.position, wanted)) or point_columns.coordinate_columns(table, chosen, doubts)
        cells = [(row.line, row.cells[axis]) for row in table.rows for axis in axes]
        decimal = decimal or numbers.find_decimal(cells, delimiter)
        # A header that has numbers among its titles passes for the first point.
        suspect = table.rows[0].line if table.titles is None and header is None else None
        values = [_coordinate(line, cell, decimal, may_be_title=line == suspect) for line, cell in cells]
        table, points = _without_total(table, np.array(values).reshape(len(table.rows), len(axes)), doubts)
        doubts += _doubt_of_rounding(cells)
        if marks is False:
            return points
        return points, _marks(table, point_columns.mark_column(table, axes) if chosen is None else chosen, decimal)


def _without_total(table: Table, points: np.ndarray, doubts: list[str]) -> tuple[Table, np.ndarray]:
    """Drop a last row that is both labelled and computed as a total, and warn of a row that is only one of these."""
    labelled = [row for row in table.rows if any(map(text.names_summary, row.cells))]
    if len(points) > 1 and labelled == table.rows[-1:]:
        if any(np.allclose(points[-1], summary(points[:-1], 0), rtol=1e-3, atol=0) for summary in (np.sum, np.mean)):
            doubts.append(f"Line {labelled[0].line} sums up the rows above it and was skipped.")
            return table._replace(rows=table.rows[:-1]), points[:-1]
    elif len(points) > _FEWEST_SUMMED and points[-1].all() and np.allclose(points[-1], points[:-1].sum(0), 1e-9, 0):
        labelled = table.rows[-1:]
    if labelled:
        doubts.append(
            f"Line {labelled[0].line}, {labelled[0].cells[:6]}, looks like a summary of other rows, but was read as a "
            "point. Remove it if it is none."
        )
    return table, points


def _doubt_of_rounding(cells: list[tuple[int, str]]) -> list[str]:
    """Float64 holds Unix times down to microseconds exactly, but not nanoseconds."""
    for line, cell in cells:
        if len(cell) > 15 and cell.removeprefix("-").isdecimal() and int(cell) != float(cell):
            return [f"Line {line}: float64 rounds {cell} to {float(cell):.0f}. Subtract an origin if that matters."]
    return []


def _coordinate(line: int, cell: str, decimal: str, *, may_be_title: bool) -> float:
    value = numbers.parse(cell, decimal)
    if value is None or not np.isfinite(value):
        problem = "a missing value" if cell in MISSING else f"not a finite number with the decimal mark {decimal!r}"
        option = "header=True if it names the columns" if may_be_title and cell not in MISSING else "columns="
        raise ValueError(f"Line {line}: {cell!r} is {problem}. Mend or remove that line, or pass {option}.")
    return value


def _marks(table: Table, position: int, decimal: str) -> np.ndarray:
    """Integers, or floats with NaN for a missing value, if all marks are numbers; otherwise strings."""
    cells = table.column(position)
    if all(re.fullmatch(r"-?(0|[1-9]\d{0,17})", cell) for cell in cells):
        return np.array([int(cell) for cell in cells], np.int64)
    values = [np.nan if cell in MISSING else numbers.parse(cell, decimal) for cell in cells]
    if None not in values:
        return np.array(values, float)
    names = [text.require_decoded(row.cells[position], row.line) for row in table.rows]
    # An accent has two encodings, which would make two marks of one.
    return np.array([unicodedata.normalize("NFC", name) for name in names])
