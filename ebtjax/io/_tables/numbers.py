"""Numbers as people write them: decimal commas, thousands separators and missing values."""

import re
from dataclasses import dataclass

import numpy as np

from ..._errors import advice
from .grid import Column, Stored

MISSING = frozenset(
    {"", "NA", "na", "N/A", "n/a", "#N/A", "#NV", "<NA>", "NaN", "nan", "NAN", "NULL", "null"}
)
_SPACES = " '’\u00a0\u202f\u2009"  # these group thousands under either decimal mark
_OTHER = {".": ",", ",": "."}


def _grammar(mark: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}([{_OTHER[mark]}{_SPACES}])\d{{3}}(?:\1\d{{3}})*"
    fraction = rf"[{mark}]\d+" if mark == "," else r"\.\d*"
    digits = rf"(?:\d+|{grouped})(?:{fraction})?|[{mark}]\d+"
    return re.compile(rf"[-+−]?(?:(?:{digits})(?:[eE][-+−]?\d+)?|(?i:inf|infinity))", re.ASCII)


_NUMBER = {mark: _grammar(mark) for mark in ".,"}
_TO_PYTHON = {
    mark: str.maketrans({mark: ".", "−": "-"} | dict.fromkeys(_OTHER[mark] + _SPACES))
    for mark in ".,"
}
_AMBIGUOUS = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")
_CODE = re.compile(r"0\d+|\+\d+|\d{16,}")  # as a number, it would lose part of itself
_WELL = re.compile(r"\d+[eE]\d+")
_INTEGER = re.compile(r"-?\d{1,15}", re.ASCII)


def is_number(cell: str) -> bool:
    """Whether a cell is a number under either decimal mark."""
    return bool(_NUMBER["."].fullmatch(cell) or _NUMBER[","].fullmatch(cell))


def is_integer(cell: str) -> bool:
    return bool(_INTEGER.fullmatch(cell))


def holds_numbers(column: Column, *, may_be_labels: bool) -> bool:
    """Whether a column of which nothing is known can become numbers without loss."""
    cells = {cell for cell in column.cells if cell not in MISSING}
    if not all(map(is_number, cells)) or any(map(_CODE.fullmatch, cells)):
        return False
    if not may_be_labels:
        return True
    # Plot 1.10 is not plot 1.1, and well 1E5 is not 100000.
    values = {
        cell.rstrip("0").rstrip(".,") if "." in cell or "," in cell else cell for cell in cells
    }
    return len(values) == len(cells) and not any(map(_WELL.fullmatch, cells))


def _typed(column: Column) -> list[str]:
    """The cells to which a convention applies."""
    return [cell for cell in column.cells if cell not in MISSING and type(cell) is not Stored]


def shown_marks(column: Column) -> dict[str, str]:
    """The decimal marks that a column proves, each with a cell that can be read no other way."""
    proofs, cells = {}, _typed(column)
    for mark, other in _OTHER.items():
        for cell in (cell for cell in cells if mark in cell or cell.count(other) > 1):
            if _NUMBER[mark].fullmatch(cell) and not _NUMBER[other].fullmatch(cell):
                proofs[mark] = cell
                break
    return proofs


@dataclass(frozen=True)
class Convention:
    """What is known of a file's decimal mark."""

    given: str | None
    shown: frozenset[str]  # the marks proved by the file's numeric columns
    separator: str | None

    def mark_for(self, column: Column) -> str:
        if self.given:
            return self.given
        proofs = shown_marks(column)
        if len(proofs) > 1:
            first, second = sorted(proofs.values(), key=column.cells.index)
            raise column.error(second, f"has another decimal mark than {first!r}. Use one mark.")
        marks = set(proofs) or self.shown
        doubtful: dict[str, str] = {}
        for cell in filter(_AMBIGUOUS.fullmatch, _typed(column)):
            doubtful.setdefault(cell[-4], cell)
        for sign, cell in doubtful.items():
            if not self._settles(sign, marks, column):
                raise column.error(
                    cell,
                    f"may mean {cell.replace(',', '.')} or {cell.replace(sign, '')}. Pass "
                    + advice("`decimal='.'` or `decimal=','` to say which is the decimal mark."),
                )
        return next(iter(marks)) if len(marks) == 1 else "."

    def _settles(self, sign: str, marks: set[str] | frozenset[str], column: Column) -> bool:
        """Whether there is no doubt what `sign` does in a cell like 1.234."""
        if marks == {sign}:
            return True
        if not marks:  # where points group thousands, semicolons or tabs separate cells
            return sign == "." and self.separator not in (";", "\t")
        if len(marks) > 1:
            return False
        # One cell typed with the wrong mark would grow a thousandfold, so ask for more proof.
        return (sign == "," == self.separator) or any(
            sign in cell and not _AMBIGUOUS.fullmatch(cell) for cell in _typed(column)
        )


def to_numbers(column: Column, convention: Convention) -> np.ndarray:
    """Read a column as float64, with NaN for missing values."""
    mark = convention.mark_for(column)
    matches, to_python = _NUMBER[mark].fullmatch, _TO_PYTHON[mark]

    def parse(cell: str) -> float:
        if cell in MISSING:
            return np.nan
        if type(cell) is Stored:
            return float(cell)
        if not matches(cell):
            raise column.error(cell, _why_not(cell, mark))
        return float(cell.translate(to_python))

    values = _plain_numbers(column.cells, mark)
    if values is None:
        values = np.fromiter(map(parse, column.cells), float, len(column.cells))
    for row in np.flatnonzero(np.isinf(values)):
        if "inf" not in column.cells[row].lower():
            raise column.error(column.cells[row], "is too large for a float64. Change its unit.")
    return values


def _plain_numbers(cells: list[str], mark: str) -> np.ndarray | None:
    """The quick way, for a column without missing values or grouped thousands."""
    if "".join(cells).encode(errors="replace").translate(None, f"0123456789eE+-{mark}".encode()):
        return None
    try:
        return np.array([float(cell.replace(",", ".")) for cell in cells])
    except ValueError:
        return None


def _why_not(cell: str, mark: str) -> str:
    if is_number(cell):
        return advice(
            f"is not a number with `decimal={mark!r}`. Correct it, or pass the other mark."
        )
    if re.match(r"\d{4}-\d\d-\d\d|\d+[-. ]+[A-Za-z]{3}$", cell):
        return "is a date, not a number. A spreadsheet may have converted it; type it again."
    return "is not a number. Correct it, write NA if it is missing, or start a note with #."
