"""Things that happen at an instant: spawning, harvest, stocking, migration."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal

import numpy as np

from .._errors import ModelError
from .forcing import multiples
from .numbers import is_traced
from .stages import Threshold

_ROUNDING = 1e-6  # of the interval: a time this near to `first` or `last` is that time
# What decides when a pulse occurs.
Timing = Literal["fixed", "parameter", "environment", "individual"]


@dataclass(frozen=True)
class Schedule:
    """When a pulse occurs, in plain numbers. It is empty if they are not known before a run."""

    interval: float | None = None
    offset: float = 0.0
    at: tuple[float, ...] = ()
    first: float = -math.inf
    last: float = math.inf

    @property
    def every(self) -> float | None:
        """The interval of a pulse that repeats for ever, as the analyses need it to."""
        return self.interval if (self.first, self.last) == (-math.inf, math.inf) else None

    @property
    def shortest_gap(self) -> float:
        return self.interval or float(np.diff(self.at).min(initial=math.inf))

    def times(self, first: float, last: float) -> np.ndarray:
        """All its times from `first` to `last`, and perhaps some beyond them."""
        if self.interval is None:
            return np.asarray(self.at, float)
        first, last = max(first, self.first), min(last, self.last)
        times = multiples(self.interval, self.offset, first, max(first, last))
        slack = _ROUNDING * self.interval
        return times[(times >= self.first - slack) & (times <= self.last + slack)]


@dataclass(frozen=True, kw_only=True, eq=False)
class Pulse:
    """An event at the times `offset + n * every`, or at the times listed in `at`.

    Here n is any whole number, so `every=1, offset=3` also occurs at 1 and 2. To begin at 3, write
    `every=1, first=3`. No pulse occurs after `last`. Any of these times may be a parameter.

    With `when` and a level, `above` or `below`, it is set off instead. A function of `env`, or the
    name of one of its values, sets it off each time that it reaches the level. A function of
    `(i, env)`, or the name of an i-state, does so for each individual by itself; `change` must then
    take it back from the level, unless it dies or moves away.

    Each effect is a function, or the value that the function would return. All of them see the
    state just before the pulse, except that `arrival` sees the i-states after `change`. Pulses that
    coincide act in the order in which they are listed.

    Attributes:
        offspring: of `(i, env)`; newborns per individual, in any form that `fecundity` may return.
        survival: of `(i, env)`; the fraction that lives on.
        change: of `(i, env)`; new values for some i-states of the survivors.
        divide: of `(i, env)`; how many individuals each survivor becomes.
        move: of `(i, env)`; the fraction of survivors that leaves for the population `to`. Without
            `to` they stay in their own, apart from the others.
        arrival: of `(i, env)`; the i-states of those who move, where they differ in `to`.
        stock: of `env`; cohorts to add, as `{"number": ..., "length": ...}`.
        environment: of `env`; new values for some variables of the environment.
    """

    every: Any = None
    offset: Any = 0.0
    at: Any = None
    first: Any = None
    last: Any = None
    when: Any = None
    above: Any = None
    below: Any = None
    offspring: Any = None
    survival: Any = None
    change: Any = None
    divide: Any = None
    move: Any = None
    to: str | None = None
    arrival: Any = None
    stock: Any = None
    environment: Any = None

    def __post_init__(self) -> None:
        if [self.every is None, self.at is None, self.when is None].count(False) != 1:
            raise ModelError(
                "A Pulse needs either every=interval or at=[times], or when= and a level to set it "
                "off."
            )
        if (self.when is not None) != (self.above is not None) + (self.below is not None):
            raise ModelError(
                'A Pulse that is set off needs what is measured and one level: when="stock", '
                "above=self.quota."
            )
        if self.every is None and (is_traced(self.offset) or self.offset):
            raise ModelError("A Pulse's offset goes with every=. Add it to the times in at=.")
        if self.every is None and not (self.first is None and self.last is None):
            raise ModelError("A Pulse's first and last go with every=. With at=, list the times.")
        if (self.move is None) != (self.to is None and not self.arrival):
            raise ModelError(
                'To move individuals, a Pulse needs move=fraction and to="name", or arrival= to '
                "change those who move within their own population."
            )
        if not is_traced(self.times):
            self._check_times()
        elif self.first is not None and (is_traced(self.offset) or self.offset):
            raise ModelError("A Pulse's first is the time of its first pulse. Leave offset out.")

    def _check_times(self) -> None:
        if self.every is not None and not 0 < self.every < math.inf:
            raise ModelError(f"A Pulse needs a positive interval, not every={self.every}.")
        given = [time for time in (self.first, self.last) if time is not None]
        if not all(isinstance(np.asarray(t)[()], Real) and math.isfinite(t) for t in given):
            raise ModelError("A Pulse's first and last must be finite numbers, or be left out.")
        if given != sorted(given):
            raise ModelError(
                f"A Pulse's last={self.last} is before its first={self.first}. Swap them."
            )
        if self.first is not None and self.every is not None and self.offset:
            gap = math.remainder(self.first - self.offset, self.every)
            if abs(gap) > _ROUNDING * self.every:
                raise ModelError(
                    f"A Pulse with every={self.every} and offset={self.offset} does not occur at "
                    f"first={self.first}. Leave offset out, and give the time of the first pulse."
                )
        listed = self.schedule.at
        if len(set(listed)) < len(listed) or not np.isfinite([*listed, self.offset]).all():
            raise ModelError("A Pulse's times must be finite, and none may be listed twice.")

    @property
    def times(self) -> dict[str, Any]:
        """Those of `every`, `offset`, `at`, `first` and `last` that apply."""
        if self.every is None:
            return {} if self.at is None else {"at": self.at}
        given = {"first": self.first, "last": self.last}
        offset = self.offset if self.first is None else self.first
        bounds = {name: time for name, time in given.items() if time is not None}
        return {"every": self.every, "offset": offset, **bounds}

    @property
    def trigger(self) -> Threshold:
        return Threshold("a pulse", self.when, self.above, self.below)

    @property
    def schedule(self) -> Schedule:
        return Schedule() if is_traced(self.times) else schedule_from(self.times)


def schedule_from(times: Mapping[str, Any]) -> Schedule:
    """From `Pulse.times`."""
    if "every" not in times:
        return Schedule(at=tuple(np.sort(np.ravel(times.get("at", ()))).astype(float)))
    bounds = {name: float(times[name]) for name in ("first", "last") if name in times}
    return Schedule(float(times["every"]), float(times["offset"]), (), **bounds)
