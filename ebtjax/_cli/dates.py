"""Flags that take a time or a date, and when each series of observations starts."""

import warnings
from datetime import datetime
from typing import Any

import numpy as np

from .._data.calendars import calendar_of
from .._errors import InputError, check_known
from .._fitting.likelihood.observations import label_of
from .loading import assignments, names, number
from .options import Many

_OWN_FIRST = "first"


def time_in(table: Any, text: str, flag: str) -> float:
    """A number, or a date if the table's times were dates."""
    try:
        return float(text)
    except ValueError:
        pass
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise InputError(f"{flag} needs a time or a date like 2024-01-31, not {text!r}.") from None
    if (calendar := calendar_of(table)) is None:
        raise InputError(f"{flag} {text} is a date, but the table's times are numbers. Give one.")
    return calendar.time_of(moment)


def start_times(
    table: Any, series: str | None, given: Many, default: float
) -> float | dict[str, float] | None:
    """`start_time` for `fit`, from the values of --from. `default` is the start file's time."""
    items, series = names(given), series or "series"
    if not items and default:
        return default
    if len(items) == 1 and "=" not in items[0] and items[0] != _OWN_FIRST:
        return number(str(time_in(table, items[0], "--from")), "--from")
    firsts = _first_times(table, series)
    if items and items != [_OWN_FIRST]:
        stated = assignments(items, "--from", "north=0,south=14")
        check_known("series", stated, firsts, "--from")
        return firsts | {label: time_in(table, text, "--from") for label, text in stated.items()}
    if len(set(firsts.values())) < 2:
        return None
    if not items:
        warnings.warn(
            "The series begin at different times, and each run starts at its own first one. "
            f"Confirm that with --from {_OWN_FIRST}, or give one time or date for all.",
            stacklevel=2,
        )
    return firsts


def _first_times(table: Any, series: str) -> dict[str, float]:
    if series not in table:
        return {}
    rows = table[np.isfinite(table["time"]) & table[series].notna()]
    return rows["time"].groupby(rows[series].map(label_of)).min().to_dict()
