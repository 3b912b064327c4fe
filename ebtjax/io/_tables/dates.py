"""Dates as times: the distance from an origin, in a unit."""

import re
from datetime import date, datetime, time, timedelta

import numpy as np

from ..._data.calendars import TIME_UNITS
from ..._errors import InputError, advice
from .grid import Column
from .numbers import MISSING

DATE_ORDERS = ("dmy", "mdy", "ymd")

_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {  # spelled out, because the calendar module follows the locale
    spelling: number
    for number, name in enumerate(_MONTH_NAMES.split(), 1)
    for spelling in (name, name[:3], name[:4])
}
_DATE = re.compile(
    r"(\d{1,4}|[a-z]{3,9})[-/., ]+(\d{1,2}|[a-z]{3,9})[-/., ]+(\d{4}|\d{1,2})"
    r"(?:[t, ]+(\d{1,2})(:\d\d(?::\d\d(?:[.,]\d+)?)?) ?([ap]m)? ?"
    r"(z|utc|gmt|[-+]\d\d:?(?:\d\d)?)?)?",
    re.ASCII | re.IGNORECASE,
)
# A spreadsheet keeps a date as the days since this one, and shows them if the format is lost.
_SHEET_ORIGIN = date(1899, 12, 30)
_SHEET_DAYS = range(15_000, 60_000)  # 1941 to 2064
_COMPACT = re.compile(r"((?:1[89]|2[01])\d\d)(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])")


def is_date(cell: str) -> bool:
    """Whether a cell has the shape of a date."""
    match = _DATE.fullmatch(cell)
    return match is not None and all(
        part.isdigit() or part.lower() in _MONTHS for part in match.groups()[:2]
    )


def holds_dates(column: Column) -> bool:
    """Whether a column of times is written as dates."""
    cells = [cell for cell in column.cells if cell not in MISSING]
    if not cells:
        return False
    return is_date(cells[0]) or all(map(_COMPACT.fullmatch, cells))


def to_times(
    column: Column, order: str | None, origin: str | date | None, unit: str
) -> tuple[np.ndarray, datetime]:
    """Return the time since `origin` (by default the earliest date), and that origin."""
    moments = _read_column(column, order)
    first = next(iter(moments.values()))
    for cell, moment in moments.items():
        if (moment.tzinfo is None) != (first.tzinfo is None):
            raise column.error(cell, "mixes dates with and without a time zone. Use one form.")
    start = _read_origin(origin, min(moments.values()))
    times = {cell: (moment - start) / TIME_UNITS[unit] for cell, moment in moments.items()}
    return np.array([times.get(cell, np.nan) for cell in column.cells]), start


def day_number_error(column: Column, remedy: str = "") -> InputError | None:
    """About the first cell, if it may be a date that has lost its format in a spreadsheet."""
    cell = next((cell for cell in column.cells if cell not in MISSING), "")
    cause = _as_day_number(cell)
    return column.error(cell, cause + remedy) if cause else None


def _as_day_number(cell: str) -> str:
    match = re.fullmatch(r"(\d{5})(?:[.,]\d+)?", cell)
    if match is None or int(match[1]) not in _SHEET_DAYS:
        return ""
    day = _SHEET_ORIGIN + timedelta(int(match[1]))
    return (
        f"may be a spreadsheet's serial number for a date, {day}. "
        "Format the column as dates, and save the file again."
    )


def _read_column(column: Column, order: str | None) -> dict[str, datetime]:
    """Read all cells in each order of day, month and year; those that work must agree."""
    cells = list(dict.fromkeys(cell for cell in column.cells if cell not in MISSING))
    if order is None and _COMPACT.fullmatch(cells[0]):
        cause = advice("may be a date or a number. Pass `date_order='ymd'`, or add .0 to a number.")
        raise column.error(cells[0], cause)
    readings = {each: _read_leading(cells, each) for each in ([order] if order else DATE_ORDERS)}
    complete = {each: found for each, found in readings.items() if len(found) == len(cells)}
    if not complete:
        cell = cells[max(map(len, readings.values()))]
        how = f"with `date_order={order!r}`" if order else "in the form of those above it"
        cause = advice(f"is not a date {how}. Write it as year-month-day: 2024-01-31.")
        raise column.error(cell, _as_day_number(cell) or cause)
    moments, *others = complete.values()
    for cell in cells:
        if any(other[cell] != moments[cell] for other in others):
            choices = (f"`date_order={o!r}` for {m[cell]:%d %B %Y}" for o, m in complete.items())
            raise column.error(cell, advice(f"is an ambiguous date. Pass {' or '.join(choices)}."))
    years = [moment.year for moment in moments.values()]
    if max(years) - min(years) > 50 and not re.search(r"\d{4}", cells[0]):
        raise column.error(cells[0], "leaves the century in doubt. Write years with four digits.")
    return moments


def _read_leading(cells: list[str], order: str) -> dict[str, datetime]:
    """Read cells up to the first that is no date in this order."""
    moments = {}
    for cell in cells:
        try:
            moments[cell] = _read_date(cell, order)
        except ValueError:
            break
    return moments


def _read_date(cell: str, order: str) -> datetime:
    match = _DATE.fullmatch(cell) or _COMPACT.fullmatch(cell)
    if match is None:
        raise ValueError(cell)
    fields, clock = match.groups()[:3], match.groups()[3:]
    parts = dict(
        zip("ymd" if len(fields[0]) == 4 and fields[0].isdigit() else order, fields, strict=True)
    )
    year = int(parts["y"])
    if len(parts["y"]) == 2:
        year += 1900 if year >= 69 else 2000  # as POSIX has it
    elif len(parts["y"]) != 4:
        raise ValueError(cell)
    day = date(year, _MONTHS.get(parts["m"].lower()) or int(parts["m"]), int(parts["d"]))
    return datetime.combine(day, _read_clock(*clock) if any(clock) else time())


def _read_clock(hours: str, rest: str, half: str | None, zone: str | None) -> time:
    hour = int(hours) % 12 + 12 * (half.lower() == "pm") if half else int(hours)
    offset = "Z" if zone and zone.isalpha() else zone or ""
    return time.fromisoformat(f"{hour:02}{rest}{offset}")


def _read_origin(origin: str | date | None, earliest: datetime) -> datetime:
    if origin is None:
        return earliest
    given = advice(f"`origin={origin!r}`")
    try:
        start = datetime.fromisoformat(str(origin))
    except ValueError:
        raise InputError(given + " is not a date like '2024-01-31'.") from None
    if start.tzinfo and not earliest.tzinfo:
        raise InputError(given + " has a time zone and the dates have none. Drop it.")
    return start if start.tzinfo else start.replace(tzinfo=earliest.tzinfo)
