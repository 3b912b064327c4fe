"""Write tables at full precision, with text that a spreadsheet will not run."""

import re
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._errors import InputError, import_extra
from .._files.atomic import atomic_path
from .._files.decode import FilePath

if TYPE_CHECKING:
    import pandas as pd

_SEPARATORS = {".csv": ",", ".tsv": "\t", ".tab": "\t", ".txt": "\t"}
_BLOCK_CELLS = 200_000
SHEET_ROWS, _SHEET_COLUMNS, _SHEET_TEXT = 1_048_576, 16_384, 32_767
# Leading apostrophes count, so that reading can take away exactly the one that writing added.
_FORMULA = re.compile(r"'*(?:\s*[-=+@＝＋－＠]|[\t\r\n])")
_NEEDS_QUOTES = re.compile(r'[,;|"\t\r\n]|^[#\d\s]|^NA$')


def write_table(
    table: "pd.DataFrame | Iterable[pd.DataFrame]", path: FilePath, *, overwrite: bool = False
) -> None:
    """Write a frame, or frames with the same columns one after another, as CSV, TSV or xlsx.

    The suffix of `path` chooses the format. The file appears only when it is complete. An index is
    written if it has a name. In CSV and TSV, text that a spreadsheet would run as a formula gets a
    leading apostrophe, which `read_table` takes off again.
    """
    suffix = Path(path).suffix.lower()
    if suffix not in (*_SEPARATORS, ".xlsx"):
        raise InputError(f"Cannot tell the format of {path}. End it in .csv, .tsv or .xlsx.")
    with atomic_path(path, overwrite=overwrite) as draft:
        blocks = _blocks(table)
        first = next(blocks, None)
        if first is None or first.columns.empty:
            raise InputError(f"There is nothing to write to {path}: the table has no columns.")
        header, blocks = [str(name) for name in first.columns], chain([first], blocks)
        if suffix == ".xlsx":
            _write_workbook(header, blocks, draft)
        else:
            _write_delimited(header, blocks, draft, _SEPARATORS[suffix])


def unescape(text: str) -> str:
    """Take off the apostrophe that keeps text from being run as a formula."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def _blocks(table: Any) -> Iterator["pd.DataFrame"]:
    """Cut frames into blocks whose text fits in memory."""
    import pandas as pd

    columns = None
    single = isinstance(table, pd.DataFrame | dict) or not isinstance(table, Iterable)
    for frame in [table] if single else table:
        if not isinstance(frame, pd.DataFrame):
            raise InputError(f"Expected a pandas DataFrame, but got a {type(frame).__name__}.")
        if levels := [name for name in frame.index.names if name and name not in frame.columns]:
            frame = frame.reset_index(levels)
        columns = columns or list(frame.columns)
        if list(frame.columns) != columns:
            raise InputError(
                f"All frames need the same columns, but {list(frame.columns)} follows {columns}."
            )
        step = _BLOCK_CELLS // max(len(columns), 1) + 1
        for start in range(0, max(len(frame), 1), step):
            yield frame.iloc[start : start + step]


def _values(column: "pd.Series") -> list[object]:
    """Python values, with None for those that are missing."""
    missing = column.isna().tolist()
    return [None if gone else value for value, gone in zip(column.tolist(), missing, strict=True)]


def _write_delimited(
    header: list[str], blocks: Iterable["pd.DataFrame"], path: Path, separator: str
) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        file.write(separator.join(map(_field, header)) + "\n")
        for block in blocks:
            columns = [_fields(column) for _, column in block.items()]
            lines = map(separator.join, zip(*columns, strict=True))
            file.writelines((line or '""') + "\n" for line in lines)


def _fields(column: "pd.Series") -> list[str]:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiu":
        return [repr(value) if value == value else "NaN" for value in column.tolist()]
    return list(map(_field, _values(column)))


def _field(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, int | float | np.number):
        return str(value)
    text = str(value)
    text = "'" + text if _FORMULA.match(text) else text
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def _write_workbook(header: list[str], blocks: Iterable["pd.DataFrame"], path: Path) -> None:
    book = import_extra("openpyxl", "excel").Workbook(write_only=True)
    new_cell = import_extra("openpyxl.cell", "excel").WriteOnlyCell
    sheet = book.create_sheet("table")

    def cell(value: object) -> object:
        if value is None or isinstance(value, bool):
            return value
        text = str(value)
        if len(text) > _SHEET_TEXT or re.search(r"[\x00-\x08\x0b\x0c\x0e-\x1f]", text):
            raise InputError(f"A workbook cannot hold the text {text[:60]!r}. Write a .csv.")
        # Left to itself, openpyxl rounds to 16 digits and takes "=1" for a formula.
        made = new_cell(sheet, text)
        number = isinstance(value, int | float | np.number) and "inf" not in text
        made.data_type = "n" if number else "s"
        return made

    rows = 1
    try:
        sheet.append(list(map(cell, header)))
        for block in blocks:
            rows += len(block)
            if rows > SHEET_ROWS or len(header) > _SHEET_COLUMNS:
                raise InputError(
                    f"A sheet holds {SHEET_ROWS:,} rows of {_SHEET_COLUMNS:,} columns, and this "
                    f"table has at least {rows:,} of {len(header):,}. Write a .csv."
                )
            for row in zip(*(_values(column) for _, column in block.items()), strict=True):
                sheet.append(list(map(cell, row)))
    finally:
        book.save(path)  # also after an error: only saving removes openpyxl's temporary file
