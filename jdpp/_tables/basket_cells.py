"""From the cells of a table of baskets to ids: their spellings, and lists inside one cell."""

import re
import unicodedata
from collections import Counter

from jdpp._tables import text
from jdpp._tables.text import MISSING, Line, Row

# A leading zero makes a code, not a number.
WHOLE = re.compile(r"(0|[1-9]\d*)([.,]0{1,2})?", re.ASCII)
PRESENT, ABSENT = {"1", "1.0", "1,0", "true"}, {"0", "0.0", "0,0", "false"}

# One pair that encloses the whole cell, unlike those of `(20) Nails (steel)`.
_BRACKETED = re.compile("|".join(rf"\{a}(?:[^\{a}\{b}]|\{a}[^\{a}\{b}]*\{b})*\{b}" for a, b in ("[]", "{}", "()")))
_FORMULA_ERROR = re.compile(r"#(DIV/0!|REF!|VALUE!|NUM!|NULL!|NAME\?|SPILL!|CALC!)")


def canonical(cell: str) -> str:
    """One spelling for each id: pandas writes 3 as 3.0 beside a missing value, and accents have two encodings."""
    whole = WHOLE.fullmatch(cell)
    return whole[1] if whole else unicodedata.normalize("NFC", cell)


def plain(cell: str) -> str:
    """A whole number in plain digits. R writes 100000 as 1e+05, and `numpy.savetxt` gives all numbers an exponent."""
    if cell.isascii() and cell.isdecimal():
        return cell
    if re.fullmatch(r"\d(\.\d+)?[eE]\+(0\d|1[0-4])", cell) and float(cell).is_integer():
        return str(int(float(cell)))
    digits = re.sub("[\u00a0\u202f\u2009]", "", cell)
    return unicodedata.normalize("NFKC", digits) if digits.isdecimal() else cell


def filled(row: Row) -> list[str]:
    return [cell for cell in row.cells if cell not in MISSING]


def require_no_error(cell: str, line: int) -> str:
    if _FORMULA_ERROR.fullmatch(cell):
        raise ValueError(f"Line {line}: {cell!r} is a spreadsheet's error, not a name. Mend or remove it.")
    return cell


def ids_of(rows: list[Row], separator: str | None) -> list[Row]:
    """Without a separator, a lone cell may hold a whole list: 1 2 3, [1, 2, 3] or {tea,milk}."""
    all_lists = all(_BRACKETED.fullmatch(cell) for row in rows for cell in filled(row))
    return [row._replace(cells=_ids_in(row, separator, all_lists)) for row in rows]


def _ids_in(row: Row, separator: str | None, all_lists: bool) -> list[str]:
    def listed(cell: str, mark: str) -> list[str]:
        # Among plain names, `(unknown)` is one more.
        if _BRACKETED.fullmatch(cell) and (all_lists or mark in cell or not re.search(r"[^\W\d]", cell)):
            return [name.strip("'") for name in text.split(Line(row.line, cell[1:-1]), mark).cells if name]
        return text.split(Line(row.line, cell), mark).cells if separator else [cell]

    cells = filled(row)
    if separator:
        cells = [name for cell in cells for name in listed(cell, separator) if name not in MISSING]
    elif separator is None and len(cells) == 1:
        if _BRACKETED.fullmatch(cells[0]):
            cells = listed(cells[0], ",")
        elif re.fullmatch(r"\d+([ ,;]+\d+)+", cells[0]) and not WHOLE.fullmatch(cells[0]):
            if re.fullmatch(r"[1-9]\d{0,2}([ ,]\d{3})+", cells[0]):
                raise one_or_several(row.line, cells[0])
            cells = re.findall(r"\d+", cells[0])
    return [plain(require_no_error(cell, row.line)) for cell in cells]


def check_joined(baskets: list[Row], doubts: list[str]) -> None:
    """Ask about ids that look like several ids joined."""
    lines = {name: row.line for row in reversed(baskets) for name in reversed(row.cells)}
    alone = all(len(row.cells) <= 1 for row in baskets)
    for mark in ",;|\t " if alone else ",;|\t":
        pieces = {name: {piece.strip() for piece in name.split(mark)} for name in lines if mark in name}
        uses = Counter(piece for parts in pieces.values() for piece in parts)
        for name in sorted(pieces, key=lines.__getitem__):
            known = [piece in lines for piece in pieces[name]]
            shared = any(known) or any(uses[piece] > 1 for piece in pieces[name])
            if alone and (all(known) if mark == " " else shared):
                raise one_or_several(lines[name], name)
            if all(known) or (alone and (shared or mark != " ")):
                doubts.append(f"{one_or_several(lines[name], name)} It was read as one.")
                return


def one_or_several(line: int, cell: str) -> ValueError:
    mark = max(",;|\t", key=cell.count) if re.search("[,;|\t]", cell) else " "
    return ValueError(
        f"Line {line}: {cell!r} is ambiguous, one id or several. Pass separator={mark!r} to split such cells, or "
        "separator='' to keep them whole."
    )
