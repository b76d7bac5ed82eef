"""Numbers as locales spell them."""

import re
from collections.abc import Sequence

_SPACERS = " '’\u00a0\u202f\u2009"


def _pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{grouping}{_SPACERS}]\d{{3}})+)"
    return re.compile(rf"[+\-−]?({whole}([{decimal}]\d*)?|[{decimal}]\d+)([eE][+\-−]?\d+)?", re.ASCII)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_TO_PYTHON = {
    ".": str.maketrans("−", "-", "," + _SPACERS),
    ",": str.maketrans("−,", "-.", "." + _SPACERS),
}


def is_number(cell: str) -> bool:
    """Whether the cell is a number with either decimal mark."""
    return any(pattern.fullmatch(cell) for pattern in _PATTERNS.values())


def parse(cell: str, decimal: str) -> float | None:
    """The cell's value, or None if it is not a number with this decimal mark."""
    return float(cell.translate(_TO_PYTHON[decimal])) if _PATTERNS[decimal].fullmatch(cell) else None


def find_decimal(cells: Sequence[tuple[int, str]], delimiter: str) -> str:
    """The one decimal mark that fits all of the (line, cell) pairs."""
    marked = [(line, cell) for line, cell in cells if ("." in cell or "," in cell) and is_number(cell)]
    against = {
        mark: next(((line, cell) for line, cell in marked if not pattern.fullmatch(cell)), None)
        for mark, pattern in _PATTERNS.items()
    }
    if against["."] and against[","]:
        raise ValueError(
            "Line {} has {!r}, with a decimal comma, and line {} has {!r}, with a decimal point. Use one of them "
            "throughout.".format(*against["."], *against[","])
        )
    if against["."] or against[","]:
        return "," if against["."] else "."
    # Only cells such as 1,234 are left. Semicolons go with decimal commas, and other delimiters with points.
    usual, other = ",." if delimiter == ";" else ".,"
    for line, cell in marked:
        if other in cell:
            raise ValueError(
                f"Line {line}: {cell!r} is ambiguous, because {other!r} may mark decimals or thousands. Pass "
                "decimal='.' or decimal=','."
            )
    return usual
