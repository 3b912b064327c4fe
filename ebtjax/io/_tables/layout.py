"""Where a table lies in a grid: its header among titles and comments, and the columns below."""

import re
from itertools import pairwise
from statistics import multimode

from ..._data.classes import size_class
from ..._errors import InputError, advice
from .._files.decode import error_at
from .dates import is_date
from .grid import SAMPLE_ROWS, Grid, Names, Row
from .numbers import MISSING, is_integer, is_number

_INDEX_HEADERS = ("", "Unnamed: 0", "...1")  # R and pandas; pandas and readr, saved again


def is_value(cell: str) -> bool:
    """Whether a cell is a number, a date or a word for a missing value."""
    return bool(cell) and (cell in MISSING or is_number(cell) or is_date(cell))


def has_values(row: Row) -> bool:
    return any(map(is_value, row.cells))


def find_header(grid: Grid, names: Names, header_line: int | None) -> int:
    """The position of the header among the rows."""
    if not grid.rows:
        raise InputError(f"{grid.source} is empty. It needs a header and at least one row.")
    if header_line is not None:
        for position, row in enumerate(grid.rows):
            if row.line == header_line:
                return position
        cause = advice("this line is empty. Correct `header_line`.")
        raise error_at(grid.source, header_line, cause)
    rows = with_limits_as_words(grid.rows[:SAMPLE_ROWS])
    position = _header_by_names(rows, names)
    if position is None:
        position = _header_by_shape(rows, grid.source)
    _refuse_data_above(rows[:position], rows[position], names, grid.source)
    return position


def with_limits_as_words(rows: list[Row]) -> list[Row]:
    """So that a header such as `date,10,20,30` is not taken for a row of data.

    It has rising limits of classes, and a word above a value, which no row of data has.
    """
    for position, (row, below) in enumerate(pairwise(rows)):
        if row.commented and not has_values(below):
            continue
        pairs = list(zip(row.cells, below.cells, strict=False))
        lows = [own.low for own in map(size_class, row.cells) if own]
        is_rising = len(lows) > 1 and all(a < b for a, b in pairwise(lows))
        under_words = [b for a, b in pairs if a and not is_value(a) and not size_class(a)]
        if is_rising and any(map(is_value, under_words)):
            cells = ["class" if size_class(cell) else cell for cell in row.cells]
            return [*rows[:position], Row(row.line, cells, row.quoted), *rows[position + 1 :]]
        if row.filled == below.filled and has_values(below) and not has_values(row):
            break  # an ordinary header
    return rows


def _refuse_data_above(above: list[Row], header: Row, names: Names, source: str) -> None:
    """What stands above the header is skipped, so it must not be a table itself."""
    named_width = None
    for row in (row for row in above if not row.commented):
        values = sum(map(is_value, row.cells))
        if values >= max(header.filled, 2) or (values and row.filled == named_width):
            raise error_at(
                source,
                row.line,
                f"this looks like data, but the header seems to be line {header.line}. "
                + advice("Keep one table in the file, or pass `header_line`."),
            )
        named_width = row.filled if names.count(row) and not values else None


def _header_by_names(rows: list[Row], names: Names) -> int | None:
    def rank(position: int) -> tuple[bool, int, bool, bool]:
        row = rows[position]
        data_follow = any(map(has_values, rows[position + 1 : position + 2]))
        return not row.commented, names.count(row), not has_values(row), data_follow

    def may_be_header(position: int) -> bool:
        """A label in the body may equal a name, and a comment may list the names."""
        row = rows[position]
        if row.commented:
            below = next((other for other in rows[position:] if not other.commented), None)
            return below is None or has_values(below)
        return names.count(row) > 1 or not has_values(row) or position == 0

    named = [i for i, row in enumerate(rows) if names.count(row) and may_be_header(i)]
    return max(named, key=rank, default=None)


def _header_by_shape(rows: list[Row], source: str) -> int:
    """The row of words, as wide as the data, that stands above them."""
    plain = [row for row in rows if not row.commented] or rows
    data = [row for row in plain if has_values(row)] or plain
    width = max(multimode(row.filled for row in data))
    candidates = _rows_like_headers(plain, width)
    if len(candidates) > 1:
        choices = " or ".join(f"`header_line={row.line}`" for row in candidates[:2])
        cause = advice(f"this line or a later one may be the header. Pass {choices}.")
        raise error_at(source, candidates[0].line, cause)
    if candidates:
        return rows.index(candidates[0])
    above = rows.index(data[0]) - 1  # NumPy writes the header as a comment
    if above >= 0 and not has_values(rows[above]) and rows[above].filled >= width - 1:
        return above
    cause = "found no header. Add a line of column names, or pass `header_line` or separator."
    raise error_at(source, data[0].line, advice(cause))


def _rows_like_headers(plain: list[Row], width: int) -> list[Row]:
    least = max(width - 1, min(width, 2))  # row names have no header
    candidates: list[Row] = []
    for row in plain:
        if has_values(row):
            if candidates:
                break
        elif row.filled >= least:
            if candidates and row.line > candidates[-1].line + 1 and len(candidates) == 1:
                candidates.clear()  # a title, set off by an empty line
            candidates.append(row)
    else:
        del candidates[1:]  # the table is all text
    for above, row, below in zip(plain, plain[1:], plain[2:], strict=False):
        set_off = row.line > above.line + 1 and has_values(above) and has_values(below)
        is_wordy = row.filled >= max(width, 2) and not has_values(row)
        if set_off and is_wordy and row not in candidates:
            candidates.append(row)  # a header below a block of facts, or another table
    return candidates


def header_cells(grid: Grid, header: Row) -> list[str]:
    """The header without the # that makes it a comment."""
    first, *rest = header.cells
    if not header.commented or (first == "#" and grid.separator != " "):
        return [first, *rest]
    return rest if first == "#" else [first.lstrip("# "), *rest]


def drop_comments(
    grid: Grid, header: list[str], body: list[Row], names: Names, comments: bool | None
) -> list[Row]:
    """Drop the rows that start with #, unless that is the start of a label."""
    marked = [row for row in body if row.commented]
    if not marked or comments is False:
        return body
    kept = [row for row in body if not row.commented]
    row_like = [row for row in marked if len(row.cells) == len(header) and has_values(row)]
    numeric = bool(kept) and all(is_value(row.cells[0]) for row in kept[:SAMPLE_ROWS])
    if comments or not row_like or (numeric and names.match(header[0])):
        return kept
    if not kept or (not numeric and all(row.cells[0][1:].isdigit() for row in row_like)):
        return sorted(kept + row_like, key=lambda row: row.line)  # labels such as #1
    raise error_at(
        grid.source,
        row_like[0].line,
        f"{row_like[0].cells[0]!r} may start a comment or be a label. "
        + advice("Pass `comments=True` to skip the lines that start with #, ")
        + advice("or `comments=False` to read them."),
    )


def to_columns(
    grid: Grid, header: list[str], body: list[Row], row_names: bool | None
) -> list[tuple[str, list[str]]]:
    """Pair each header with its cells, leaving out row numbers and empty margins."""
    if row_names is not False and _lacks_corner(grid, header, body, asked=bool(row_names)):
        header = ["", *header]
    _square(grid, header, body)
    columns = [(name, [row.cells[i] for row in body]) for i, name in enumerate(header)]
    columns = [(name, cells) for name, cells in columns if name or any(cells)]
    name, cells = columns[0]
    if row_names or (row_names is None and name in _INDEX_HEADERS):
        numbered = all(is_integer(cell) and str(int(cell)) == cell for cell in cells)
        columns[:1] = [] if numbered else [("row_name", cells)]
    return [(name or f"column_{i}", cells) for i, (name, cells) in enumerate(columns, 1)]


def _lacks_corner(grid: Grid, header: list[str], body: list[Row], *, asked: bool) -> bool:
    """Whether rows start with a name that has no header cell, as from R's write.table."""
    if any(len(row.cells) != len(header) + 1 for row in body):
        return False
    if not any(row.cells[-1] for row in body):
        return False  # the rows merely end in a separator
    labels = [row.cells[0] for row in body]
    if asked or all(row.quoted and is_integer(row.cells[0]) and row.cells[-1] for row in body):
        return asked or len(set(labels)) == len(labels)
    if grid.separator == "," and all(map(_may_hold_split_number, body)):
        return False
    if grid.separator == " " and not all(row.quoted for row in body):
        return False  # the space may be part of a label or a date
    counted = labels == [str(i) for i in range(1, len(body) + 1)]
    return counted or (len(set(labels)) == len(labels) and not any(map(is_value, labels)))


def _may_hold_split_number(row: Row) -> bool:
    return any(
        is_integer(left) and re.fullmatch(r"\d+|\d{3}\.\d+", right)
        for left, right in pairwise(row.cells)
    )


def _square(grid: Grid, header: list[str], body: list[Row]) -> None:
    """Give each row the header's width, or refuse it: its cells may have shifted."""
    width = len(header)
    named = max((i for i, name in enumerate(header, 1) if name), default=0)
    for row in body:
        if len(row.cells) == width:
            continue
        if len(row.cells) < named:
            remedy = "Write NA for a missing value, and start a note with #."
        elif any(row.cells[width:]):
            remedy = (
                "Name every column, and put quotes around a cell that holds the separator, such "
                "as a decimal comma. If each row starts with a name, pass `row_names=True`."
            )
        else:
            row.cells = (row.cells + [""] * width)[:width]
            continue
        cause = f"the header has {named} columns, but this row has {len(row.cells)}. {remedy}"
        raise error_at(grid.source, row.line, advice(cause))
