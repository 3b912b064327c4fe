"""The one reader of parameter tables, observations, forcing and starting cohorts."""

import warnings
from collections.abc import Iterable
from datetime import date
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._data.calendars import TIME_UNITS, Calendar
from ..._data.classes import class_headers
from ..._data.long import long_columns
from ..._data.observed import HISTOGRAM, is_column_of
from ..._errors import InputError, advice, check_known, message_of
from .._files.decode import MEMORY_LIMIT, FilePath, decode, error_at, read_bytes, report_guess
from .dates import DATE_ORDERS, day_number_error, holds_dates, to_times
from .delimited import split_lines
from .excel import read_sheet
from .grid import Column, Grid, Names, Uncalculated
from .layout import drop_comments, find_header, header_cells, to_columns
from .numbers import Convention, holds_numbers, is_integer, shown_marks, to_numbers
from .write import unescape

if TYPE_CHECKING:
    import pandas as pd


def read_table(
    path: FilePath,
    *,
    names: Iterable[str] | None = None,
    text: Iterable[str] = (),
    required: Iterable[str] = (),
    allow_missing: bool | Iterable[str] = True,
    time_column: str | None = None,
    origin: str | date | None = None,
    time_unit: str = "day",
    date_order: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    header_line: int | None = None,
    row_names: bool | None = None,
    comments: bool | None = None,
    memory_limit: float = MEMORY_LIMIT,
) -> "pd.DataFrame":
    """Read a CSV, TSV or xlsx table as people save it.

    The layout is found from the content. Where a file can be read in two ways, an `InputError`
    names the line and the option that settles it.

    Args:
        names: Columns that hold numbers, if present. Headers match them whatever their case and
            spacing. Other columns are kept, as numbers if that loses nothing, else as text.
        text: Columns that match in the same way, and stay text.
        required: Columns that must be present; numeric, unless they are in `text`.
        allow_missing: Whether known columns may have missing values, or which of them may.
        time_column: The header of the column to return as "time".
        origin: The date of time zero, if times are dates. By default the earliest date; the one
            used is in `attrs["origin"]`.
        time_unit: What dates are converted to: second, minute, hour, day, week or year.
        date_order: "dmy", "mdy" or "ymd".
        separator: The character between cells; " " stands for any run of spaces.
        decimal: "." or ",". The other one may then group thousands.
        encoding: The encoding of a file that has no byte-order mark.
        sheet: The name of a workbook's sheet.
        header_line: The line of the header, counted from 1.
        row_names: Whether each row starts with a name or number that is not data.
        comments: Whether lines below the header that start with # are skipped.
        memory_limit: The most memory, in bytes, that reading may be expected to need.
    """
    import pandas as pd

    time_unit = str(time_unit).removesuffix("s")
    _check_options(time_unit, date_order, separator, decimal)
    text, required = _as_list(text), _as_list(required)
    known = [*_as_list(names), *required, *text, *(["time"] if time_column else [])]
    sought = Names([time_column or "date", *known] if "time" in known else known)

    data, guessed = read_bytes(path, memory_limit), False
    if data.startswith(b"PK\x03\x04"):
        grid = read_sheet(data, path, sought, sheet, memory_limit)
    else:
        lines, guessed = decode(data, path, encoding)
        grid = split_lines(lines, str(path), sought, separator, decimal)
        del lines
    del data
    line, found = _find_columns(grid, sought, header_line, row_names, comments)
    columns = _name_columns(found, known, time_column, line)
    implied = []
    if "time" in known:
        _check_date_column(columns, known, is_needed="time" in required)
        implied = _implied_numbers(columns, known, text)
    for name in required:
        if name not in columns:
            raise error_at(grid.source, line, _absent(name, columns))

    attrs: dict[str, Any] = {"source": grid.source, "lines": _pack_lines(found[0].lines)}
    values: dict[str, Any] = {}
    if "time" in columns and "time" not in text and holds_dates(columns["time"]):
        values["time"], start = to_times(columns["time"], date_order, origin, time_unit)
        attrs |= Calendar(start, time_unit, is_stated=origin is not None).as_attrs()
    rest = [column for name, column in columns.items() if name not in values and name not in text]
    values |= _numeric_columns(rest, {*known, *implied} - set(text), decimal, grid.separator)
    if origin is not None and "origin" not in attrs and "time" in values:
        remedy = advice(" If these are times, leave out `origin=`.")
        if error := day_number_error(columns["time"], remedy):
            raise error
    labels = [column for name, column in columns.items() if name not in values]
    if guessed:
        headers = [(line, name) for name in columns if name not in known]
        cells = [pair for each in labels for pair in zip(each.lines, each.cells, strict=True)]
        report_guess(grid.source, headers + cells)
    values |= {column.name: _to_labels(column, grid) for column in labels}

    frame = pd.DataFrame({name: values[name] for name in columns})
    frame.attrs.update(attrs.items())
    if allow_missing is not True:
        _refuse_missing(frame, set(known) - set(_as_list(allow_missing or ())))
    return frame


def locate_row(table: "pd.DataFrame", row: int) -> str:
    """Say where a row of `read_table`'s result stands in its file, as in "counts.csv, line 7".

    `row` is the row's index label, which sorting and filtering keep.
    """
    if "lines" not in table.attrs:
        return f"row {row}"
    steps = (map(int, step.split("+")) for step in table.attrs["lines"].split())
    shift = [shift for first, shift in steps if first <= row][-1]
    return f"{table.attrs['source']}, line {row + shift}"


def _pack_lines(lines: list[int]) -> str:
    """Where the shift from row to line changes; a string, as pandas copies attrs at every step."""
    shifts = np.array(lines) - np.arange(len(lines))
    return " ".join(f"{row}+{shifts[row]}" for row in np.flatnonzero(np.diff(shifts, prepend=0)))


def _as_list(names: Iterable[str] | None) -> list[str]:
    return [names] if isinstance(names, str) else [] if names is None else list(names)


def _check_options(unit: str, order: str | None, separator: str | None, mark: str | None) -> None:
    check_known(advice("`time_unit`"), [unit], TIME_UNITS)
    check_known(advice("`date_order`"), [] if order is None else [order], DATE_ORDERS)
    if mark not in (None, ".", ","):
        raise InputError(f"decimal must be '.' or ',', not {mark!r}.")
    if separator is not None and (len(separator) != 1 or separator in '"\r\n'):
        raise InputError(f"separator must be one character, such as ';', not {separator!r}.")


def _find_columns(
    grid: Grid, names: Names, header_line: int | None, row_names: bool | None, comments: bool | None
) -> tuple[int, list[Column]]:
    """The line of the header, and the columns below it."""
    position = find_header(grid, names, header_line)
    line = grid.rows[position].line
    header = header_cells(grid, grid.rows[position])
    body = drop_comments(grid, header, grid.rows[position + 1 :], names, comments)
    lines = [row.line for row in body]
    pairs = to_columns(grid, header, body, row_names) if body else []
    if not pairs:
        raise error_at(grid.source, line, "there are no data below the header. Add a row.")
    columns = [Column(grid.source, _to_text(name, grid), cells, lines) for name, cells in pairs]
    for column in columns:
        if Uncalculated in map(type, column.cells):
            raise column.error(
                next(cell for cell in column.cells if type(cell) is Uncalculated),
                "is a formula with no stored value. Open the workbook in a spreadsheet program, "
                "recalculate it and save it.",
            )
    return line, columns


def _name_columns(
    columns: list[Column], known: list[str], time_column: str | None, line: int
) -> dict[str, Column]:
    """Give known columns their known spelling."""
    source, names = columns[0].source, Names(known)
    headers = [column.name for column in columns]
    matched = [names.match(header) or header for header in headers]
    if time_column is None and "time" in known and "time" not in matched and "date" not in known:
        dated = (each.name for each in columns if each.name.lower() == "date" and holds_dates(each))
        time_column = next(dated, None)
    if time_column:
        chosen = list(map(Names([time_column]).match, headers))
        if not any(chosen):
            raise error_at(source, line, _absent(time_column, headers))
        matched = ["time" if hit else name for hit, name in zip(chosen, matched, strict=True)]
    named: dict[str, Column] = {}
    for name, column in zip(matched, columns, strict=True):
        if name not in known and (rivals := names.rivals(name)):
            cause = f"{name!r} may mean {' or '.join(map(repr, rivals))}. Spell it exactly."
            raise error_at(source, line, cause)
        if name in named:
            first = headers[matched.index(name)]
            cause = f"columns {first!r} and {column.name!r} both give {name!r}. Rename one."
            raise error_at(source, line, cause)
        named[name] = Column(source, name, column.cells, column.lines)
    return named


def _check_date_column(columns: dict[str, Column], known: list[str], *, is_needed: bool) -> None:
    """Say why a column called date does not serve as the time, if serial numbers are the cause."""
    unused = [] if "time" in columns else [name for name in columns if name not in known]
    for name in (name for name in unused if name.lower() == "date"):
        remedy = advice(f" There is no column 'time'; if this is it, pass `time_column={name!r}`.")
        if error := day_number_error(columns[name], remedy):
            if is_needed:
                raise error
            warnings.warn(message_of(error), stacklevel=3)


def _implied_numbers(columns: dict[str, Column], known: list[str], text: list[str]) -> list[str]:
    """Columns that hold a known name's values under another header: classes, or a long table's."""
    names = [name for name in known if name not in ("time", "exposure", *text)]
    besides = [name for name in known if name not in names]
    cells = {name: np.array(column.cells, object) for name, column in columns.items()}
    try:
        found = long_columns(cells, lambda header: is_column_of(header, names), besides)
    except InputError:
        return []  # whoever needs the values says so, and may know more of the other columns
    if found:
        return [found.value]
    i_states = [name.removesuffix(HISTOGRAM) for name in names if name.endswith(HISTOGRAM)]
    free = [name for name in columns if name not in known]
    return [own.header for own in class_headers(free, i_states)] if i_states else []


def _absent(name: str, headers: Iterable[str]) -> str:
    remedy = ", or pass `time_column`" if name == "time" else ""
    listed = ", ".join(map(repr, headers))
    return f"there is no column {name!r} among {listed}. " + advice(
        f"Add it or rename one{remedy}."
    )


def _numeric_columns(
    columns: list[Column], known: set[str], decimal: str | None, separator: str | None
) -> dict[str, np.ndarray]:
    """Convert the known columns, and those others that hold nothing but numbers."""
    needed = [column for column in columns if column.name in known]
    others = [
        column
        for column in columns
        if column.name not in known and holds_numbers(column, may_be_labels=bool(known))
    ]
    shown = {mark for column in needed for mark in shown_marks(column)}
    if not shown:  # among commas, a label such as "1,2" says nothing about the numbers
        shown = {mark for column in others for mark in shown_marks(column)} - {separator}
    convention = Convention(decimal, frozenset(shown), separator)
    values = {column.name: to_numbers(column, convention) for column in needed}
    for column in others:
        try:
            numbers = to_numbers(column, convention)
        except InputError:
            if not known:
                raise
            continue  # the caller has no use for it, and as text it loses nothing
        whole = all(map(is_integer, column.cells))
        values[column.name] = numbers.astype(np.int64) if whole else numbers
    return values


def _to_labels(column: Column, grid: Grid) -> list[str | None]:
    missing = ("", "NA") if grid.bare_na else ("",)
    return [None if cell in missing else _to_text(cell, grid) for cell in column.cells]


def _to_text(cell: str, grid: Grid) -> str:
    return str(cell) if grid.is_sheet else unescape(cell)


def _refuse_missing(frame: "pd.DataFrame", names: set[str]) -> None:
    checked = [name for name in frame.columns if name in names]
    rows, columns = np.nonzero(frame[checked].isna().to_numpy())
    if len(rows):
        raise InputError(
            f"{locate_row(frame, rows[0])}: column {checked[columns[0]]!r} has no value. "
            "Fill it in, or remove the row."
        )
