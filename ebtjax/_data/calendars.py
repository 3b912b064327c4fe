"""Times that were dates are comparable only if they count from one origin, in one unit."""

from collections.abc import Mapping
from datetime import datetime, time, timedelta
from typing import Any, NamedTuple

from .._errors import InputError, advice
from .._model.forcing import Table
from .._model.model import Model, forcings_of

TIME_UNITS = {
    "second": timedelta(seconds=1),
    "minute": timedelta(minutes=1),
    "hour": timedelta(hours=1),
    "day": timedelta(days=1),
    "week": timedelta(weeks=1),
    "year": timedelta(days=365.25),
}
_SHORT_UNITS = {"s": "second", "min": "minute", "h": "hour", "d": "day", "wk": "week"}
_SHORT_UNITS |= dict.fromkeys(("y", "yr", "a"), "year")


class Calendar(NamedTuple):
    """How a table's dates became times."""

    origin: datetime
    unit: str
    is_stated: bool  # whether the user chose the origin, or it is merely the earliest date

    @property
    def origin_text(self) -> str:
        is_day = self.origin.time() == time() and self.origin.tzinfo is None
        return (self.origin.date() if is_day else self.origin).isoformat()

    def time_of(self, moment: datetime) -> float:
        """A moment without a time zone is taken to be in that of the other."""
        origin = self.origin
        if None in (moment.tzinfo, origin.tzinfo):
            moment, origin = moment.replace(tzinfo=None), origin.replace(tzinfo=None)
        return (moment - origin) / TIME_UNITS[self.unit]

    def as_attrs(self) -> dict[str, Any]:
        """For `DataFrame.attrs`, in types that survive a saved DataFrame."""
        origin = self.origin.isoformat()
        return {"origin": origin, "time_unit": self.unit, "origin_is_stated": self.is_stated}


def calendar_of(table: Any) -> Calendar | None:
    """That of a table from `read_table`; None if its times were never dates."""
    attrs = getattr(table, "attrs", None)
    if not isinstance(attrs, Mapping) or "origin_is_stated" not in attrs:
        return None
    origin = datetime.fromisoformat(attrs["origin"])
    return Calendar(origin, attrs["time_unit"], attrs["origin_is_stated"])


def dated(forcing: Table, calendar: Calendar | None) -> Table:
    """Mark a table that has just been made."""
    object.__setattr__(forcing, "calendar", calendar)
    return forcing


def forcing_calendars(model: Model) -> dict[str, Calendar | None]:
    """Of each parameter that follows a table."""
    return {name: f.calendar for name, f in forcings_of(model).items() if isinstance(f, Table)}


def unit_of(model: Model) -> str | None:
    """The model's unit of time, if it is one in which dates can be counted."""
    unit = model.time_unit.lower()
    unit = _SHORT_UNITS.get(unit, unit.removesuffix("s"))
    return unit if unit in TIME_UNITS else None


def check_calendars(model: Model, data: Any = None) -> None:
    """Refuse forcing tables, and data, whose times do not mean the same dates."""
    calendars = {f"the forcing of {name}": own for name, own in forcing_calendars(model).items()}
    if data is not None:
        own = calendars["the data"] = calendar_of(data)
        # Days are what `read_table` gives unasked. Any other unit was the user's choice.
        if own and own.unit == "day" and unit_of(model) not in (None, "day"):
            raise InputError(
                f"The dates of the data were read as days, but {type(model).__name__} counts time "
                + advice(f"in {unit_of(model)}s. Read them with `time_unit={unit_of(model)!r}`.")
            )
    with_dates = {name: own for name, own in calendars.items() if own}
    if not with_dates:
        return
    # The best origin to recommend is one that the user has already chosen.
    first, common = max(with_dates.items(), key=lambda pair: pair[1].is_stated)
    remedy = advice(f"`origin={common.origin_text!r}`")
    for name, own in calendars.items():
        if own is None:
            if not common.is_stated:
                raise InputError(
                    f"The times of {first} are dates and those of {name} are plain numbers, so "
                    "they cannot be aligned. Say which date is time 0, by reading the dates with "
                    + remedy
                    + " or whichever it is."
                )
        elif own.unit != common.unit:
            raise InputError(
                f"The dates of {first} were read as {common.unit}s, and those of {name} as "
                + advice(f"{own.unit}s. Read both with the same `time_unit=`.")
            )
        elif common.time_of(own.origin) != 0:
            raise InputError(
                f"Time 0 is {common.origin_text} in {first}, but {own.origin_text} in {name}. "
                + ("Read both files with " + remedy + ".")
            )
