"""The cells of a table before they are understood, and the names that a caller looks for."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

from ..._errors import InputError
from .._files.decode import error_at

SAMPLE_ROWS = 1000  # the header is looked for among these


class Stored(str):
    """A number that a workbook stores as such, so that no convention applies to it."""


class Uncalculated(str):
    """A formula whose value the workbook does not hold."""


@dataclass(slots=True)
class Row:
    """The stripped cells of a row that is not empty."""

    line: int
    cells: list[str]
    quoted: bool = False  # whether the first cell stood in quotes

    @property
    def commented(self) -> bool:
        first = self.cells[0]
        return first.startswith("#") and not self.quoted and not _SHEET_ERROR.fullmatch(first)

    @property
    def filled(self) -> int:
        return len(self.cells) - self.cells.count("")


_SHEET_ERROR = re.compile(r"#(N/A|NV|[A-ZÄÖÜ/0]+[!?]|#{3,})")


@dataclass(frozen=True)
class Grid:
    """The rows of a file or a sheet."""

    source: str
    rows: list[Row]
    separator: str | None = None  # None for a sheet, and for a file of one column
    bare_na: bool = False  # text is quoted as by R, so an unquoted NA is a missing value
    is_sheet: bool = False


@dataclass(frozen=True)
class Column:
    """The cells below one header, with the line of each."""

    source: str
    name: str
    cells: list[str]
    lines: list[int]

    def error(self, cell: str, cause: str) -> InputError:
        """An error about the first occurrence of `cell`."""
        line = self.lines[self.cells.index(cell)]
        shown = cell if len(cell) <= 60 else cell[:60] + "…"
        return error_at(self.source, line, f"{shown!r} in column {self.name!r} " + cause)


class Names:
    """Matches headers to known names, whatever their case and spacing."""

    def __init__(self, names: Iterable[str]) -> None:
        self._exact = {_tidy(name): name for name in names}
        counts = Counter(name.casefold() for name in self._exact)
        self._folded = {
            tidy.casefold(): name
            for tidy, name in self._exact.items()
            if counts[tidy.casefold()] == 1
        }

    def match(self, header: str) -> str | None:
        tidy = _tidy(header)
        return self._exact.get(tidy) or self._folded.get(tidy.casefold())

    def rivals(self, header: str) -> list[str]:
        """The known names that `header` equals but for case."""
        folded = _tidy(header).casefold()
        return [name for tidy, name in self._exact.items() if tidy.casefold() == folded]

    def count(self, row: Row) -> int:
        """How many known names a row holds, were it the header."""
        first, *rest = row.cells
        return len({_tidy(cell) for cell in (first.lstrip("#"), *rest) if self.rivals(cell)})


def _tidy(name: str) -> str:
    # NFKC makes the micro sign a mu, and a non-breaking space a space.
    return " ".join(unicodedata.normalize("NFKC", name).split())
