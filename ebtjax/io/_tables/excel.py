"""The cells of one sheet of an xlsx workbook."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from itertools import islice
from typing import Any

from ..._errors import EbtError, InputError, advice, import_extra, unknown_name
from .._files.decode import FilePath, check_memory
from .grid import SAMPLE_ROWS, Grid, Names, Row, Stored, Uncalculated

_MEMORY_PER_XML_BYTE = 5


def read_sheet(
    data: bytes, path: FilePath, names: Names, sheet: str | None, memory_limit: float
) -> Grid:
    """Read the named sheet, or the only one that holds a table."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            size = sum(part.file_size for part in archive.infolist())
            check_memory(path, size, size * _MEMORY_PER_XML_BYTE, memory_limit)
            # Programs that cannot calculate store 0 for each formula, and set this flag.
            stale = re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml"))
        with warnings.catch_warnings():  # they concern styles and extensions
            warnings.filterwarnings("ignore", module="openpyxl")
            return _read(data, path, names, sheet, stale=bool(stale))
    except (EbtError, MemoryError):
        raise
    except Exception as error:  # a damaged workbook fails in the zip, XML or openpyxl layer
        raise InputError(
            f"{path} is not a readable xlsx workbook ({error}). Save it again as .xlsx or CSV."
        ) from error


def _read(data: bytes, path: FilePath, names: Names, sheet: str | None, *, stale: bool) -> Grid:
    load = import_extra("openpyxl", "excel").load_workbook
    with (
        closing(load(io.BytesIO(data), read_only=True, data_only=True)) as values,
        closing(load(io.BytesIO(data), read_only=True)) as formulas,
    ):

        def rows(title: str) -> Iterator[Row]:
            return _rows(values[title], formulas[title], stale)

        titles = [page.title for page in values.worksheets]
        if sheet is None:
            visible = [title for title in titles if values[title].sheet_state == "visible"]
            samples = {title: list(islice(rows(title), SAMPLE_ROWS)) for title in visible}
            sheet = _only_table(samples, path, names) or titles[0]
        title = Names(titles).match(str(sheet))
        if title is None:
            raise InputError(f"{path}: {unknown_name('sheet', sheet, titles)}")
        table = list(rows(title))
    width = max((len(row.cells) for row in table), default=0)
    for row in table:
        row.cells += [""] * (width - len(row.cells))
    return Grid(f"{path}, sheet {title!r}", table, is_sheet=True)


def _only_table(samples: dict[str, list[Row]], path: FilePath, names: Names) -> str | None:
    filled = [title for title, rows in samples.items() if rows]
    titles = [title for title in filled if any(map(names.count, samples[title]))] or filled
    if len(titles) > 1:
        choices = advice(" or ".join(f"`sheet={title!r}`" for title in titles) + ".")
        raise InputError(f"{path} has several sheets that may hold the table. Pass " + choices)
    return titles[0] if titles else None


def _rows(values: Any, formulas: Any, stale: bool) -> Iterator[Row]:
    for page in (values, formulas):
        page.reset_dimensions()  # some programs state too small a range, which would cut the table
    for line, pair in enumerate(zip(values.rows, formulas.rows, strict=True), 1):
        cells = [_cell(value, formula, stale) for value, formula in zip(*pair, strict=True)]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield Row(line, cells)


def _cell(cell: Any, formula: Any, stale: bool) -> str:
    value = cell.value
    if formula.data_type == "f":
        absent = value is None and cell.data_type != "str"  # "str" marks a result of ""
        if absent or (stale and value == 0):
            return Uncalculated(getattr(formula.value, "text", None) or formula.value)
    if value is None:
        return ""
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int) and re.fullmatch("00+", cell.number_format):
        return Stored(f"{value:0{len(cell.number_format)}}")  # shown as 007
    if isinstance(value, int | float):
        return Stored(value)
    return str(value).strip().removesuffix(" 00:00:00")
