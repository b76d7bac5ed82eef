"""From the cells of a table of baskets to ids: their spellings, and lists inside one cell."""

import re
import unicodedata

from jdpp._tables import text
from jdpp._tables.text import Line, Listed, Row

# A leading zero makes a code, not a number. pandas writes 3 as 3.0 beside a missing value.
WHOLE = re.compile(r"(0|[1-9]\d*)([.,]0{1,2})?", re.ASCII)
FLAGS = dict.fromkeys(["1", "1.0", "1,0", "true", "yes"], True) | dict.fromkeys(
    ["0", "0.0", "0,0", "false", "no"], False
)
# One pair that encloses the whole cell, unlike those of `(20) Nails (steel)`.
BRACKETED = re.compile("|".join(rf"\{a}(?:[^\{a}\{b}]|\{a}[^\{a}\{b}]*\{b})*\{b}" for a, b in ("[]", "{}", "()")))

_FORMULA_ERROR = re.compile(r"#(DIV/0!|REF!|VALUE!|NUM!|NULL!|NAME\?|SPILL!|CALC!)")


def canonical(cell: str) -> str:
    """One spelling for each id. R writes 100000 as 1e+05, and accents and digits have several encodings."""
    if cell.isascii() and cell.isdecimal():
        return cell
    if re.fullmatch(r"\d(\.\d+)?[eE]\+(0\d|1[0-4])", cell) and float(cell).is_integer():
        return str(int(float(cell)))
    if (digits := re.sub("[\u00a0\u202f\u2009]", "", cell)).isdecimal():
        return unicodedata.normalize("NFKC", digits)
    return whole[1] if (whole := WHOLE.fullmatch(cell)) else unicodedata.normalize("NFC", cell)


def checked(cell: str, line: int) -> str:
    if _FORMULA_ERROR.fullmatch(cell):
        raise ValueError(f"Line {line}: {cell!r} is a spreadsheet's error, not a name. Mend or remove it.")
    return canonical(cell)


def ids_of(rows: list[Row], separator: str | None) -> list[Row]:
    """Cells are lists if there is a separator, or if every one is in brackets, as [1, 2] and {tea,jam} are."""
    are_lists = separator != "" and all(BRACKETED.fullmatch(cell) for row in rows for cell in row.filled)

    def within(cell: str, line: int) -> list[str]:
        if isinstance(cell, Listed):
            return cell.values
        if are_lists:
            return [name.strip("'") for name in text.split(Line(line, cell[1:-1]), separator or ",").cells]
        return text.split(Line(line, cell), separator).cells if separator else [cell]

    return [
        Row(row.line, [checked(name, row.line) for cell in row.filled for name in within(cell, row.line) if name])
        for row in rows
    ]


def require_single_ids(baskets: list[Row]) -> None:
    """Ask about an id that looks like several: its parts are ids or numbers too, or no basket has two ids."""
    lines = {name: row.line for row in reversed(baskets) for name in row.cells}
    are_alone = all(len(row.cells) <= 1 for row in baskets)
    for name in sorted(lines, key=lines.__getitem__):
        for mark in (mark for mark in ",;|\t " if mark in name):
            parts = [part.strip() for part in name.split(mark)]
            are_ids = all(part in lines for part in parts) and (are_alone or mark != " ")
            if are_ids or all(map(str.isdecimal, parts)) or (are_alone and mark != " "):
                raise ValueError(
                    f"Line {lines[name]}: {name!r} is ambiguous, one id or several. Pass separator={mark!r} to split "
                    "such cells, or separator='' to keep them whole."
                )
