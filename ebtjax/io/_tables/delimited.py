"""Split lines of text into cells, finding the separator."""

import csv
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from statistics import multimode

from ..._errors import InputError, advice
from .._files.decode import error_at
from .grid import SAMPLE_ROWS, Grid, Names, Row
from .layout import has_values, is_value
from .numbers import is_number

_SEPARATORS = ("\t", ";", "|", ",")  # among equals, the one least likely to be part of a cell
_NO_SEPARATOR = "\x1f"
_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t ]*', re.IGNORECASE)


def split_lines(
    lines: list[str], source: str, names: Names, separator: str | None, decimal: str | None
) -> Grid:
    """Split a text file into rows of cells."""
    if declared := _DECLARATION.fullmatch(lines[0]):  # Excel's own way to name the separator
        separator, lines[0] = separator or declared[1], ""
    separator = separator or _find_separator(lines, source, names)
    rows = list(_rows(lines, source, separator))
    if separator is None and decimal is None:
        _refuse_numbered_rows(rows, source)
    bare_na = any(row.quoted for row in rows[:2]) and not any('"NA"' in line for line in lines)
    return Grid(source, rows, separator, bare_na)


def _rows(lines: list[str], source: str, separator: str | None) -> Iterator[Row]:
    separator = separator or _NO_SEPARATOR
    numbered = enumerate(lines, 1)
    for number, line in numbered:
        start = line.lstrip(" ")
        if '"' not in line or (start.startswith("#") and line.count('"') % 2):
            cells = line.split(None if separator == " " else separator)
        else:
            cells = _split_quoted(line, numbered, separator, source, number)
        cells = [cell.strip() for cell in cells]
        # In a table of one column, "" is a missing value and not an empty row.
        if any(cells) or (line == '""' and separator == _NO_SEPARATOR):
            yield Row(number, cells, start.startswith('"'))


def _split_quoted(
    line: str, following: Iterator[tuple[int, str]], separator: str, source: str, number: int
) -> list[str]:
    """Split a row with quotes, taking further lines while a quote is open."""
    taken = []

    def feed() -> Iterator[str]:
        yield (line.strip() if separator == " " else line) + "\n"
        for _, more in following:
            taken.append(more)
            yield more + "\n"
        raise csv.Error

    try:
        cells = next(csv.reader(feed(), delimiter=separator, skipinitialspace=True))
        if taken:  # two stray quotes must not swallow the rows between them
            next(
                csv.reader([line, *taken], delimiter=separator, skipinitialspace=True, strict=True)
            )
            if any(cell.startswith("\n") and separator in cell for cell in cells):
                raise csv.Error  # ditto marks
    except csv.Error:
        raise error_at(source, number, 'a quote (") is not closed. Close or remove it.') from None
    return cells


def _find_separator(lines: list[str], source: str, names: Names) -> str | None:
    samples = {each: _sample(lines, source, each) for each in (*_SEPARATORS, " ")}
    scores = {each: _score(samples[each], names) for each in _SEPARATORS}
    usable = {each: score for each, score in scores.items() if score}
    if usable:
        return max(usable, key=usable.__getitem__)
    if _score(samples[" "], names):  # last, because names and labels hold spaces too
        return " "
    # The header is one cell. So is each row, unless it starts with a row name or is ragged.
    whole = _sample(lines, source, None)
    if whole and (whole[-1].quoted or not is_value(whole[-1].cells[0])):
        for separator, rows in samples.items():
            if rows and len(rows[-1].cells) > 1 and (separator != " " or rows[-1].quoted):
                return separator
    return None


def _sample(lines: list[str], source: str, separator: str | None) -> list[Row]:
    rows = []
    with suppress(InputError):  # if this is the separator, the full reading reports the quote
        rows.extend(islice(_rows(lines, source, separator), SAMPLE_ROWS))
    return rows


def _score(rows: list[Row], names: Names) -> tuple[int, float] | None:
    """Rank a separator by the names and the values it brings out; None if it splits no table."""
    plain = [row for row in rows if not row.commented] or rows
    if not plain:
        return None
    # A comment can be the header only if data follow it directly.
    rows = [
        row
        for row, below in zip(rows, [*rows[1:], None], strict=True)
        if not row.commented or below is None or has_values(below)
    ]
    matches = max(map(names.count, rows))
    if matches:
        headers = [row for row in rows if names.count(row) == matches]
    else:
        headers = [row for row in rows if not has_values(row)] or rows[:1]
    if all(len(row.cells) == 1 for row in headers):
        return None
    data = [row for row in plain if has_values(row)] or plain
    if matches < 2 and max(multimode(len(row.cells) for row in data)) == 1:
        return None
    cells = [cell for row in plain for cell in row.cells if cell]
    return matches, sum(map(is_value, cells)) / max(len(cells), 1)


def _refuse_numbered_rows(rows: list[Row], source: str) -> None:
    """Below a single name, 1,5 and 2,5 may be decimals or R's numbered rows."""
    data = [row for row in rows if is_number(row.cells[0])]
    if data and all(row.cells[0].startswith(f"{i},") for i, row in enumerate(data, 1)):
        raise error_at(
            source,
            data[0].line,
            f"{data[0].cells[0]!r} may be one number, or a row name and a number. Pass "
            + advice("`decimal=','` for the first, or `separator=','` and `row_names=True` ")
            + "for the second.",
        )
