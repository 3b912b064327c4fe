"""Things that happen at an instant: spawning, harvest, stocking, migration."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from .._errors import ModelError
from .forcing import multiples
from .numbers import is_traced

_ROUNDING = 1e-6  # of the interval: a time this near to `first` or `last` is that time


@dataclass(frozen=True)
class Schedule:
    """When a pulse occurs."""

    interval: float | None
    offset: float
    at: tuple[float, ...]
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
    `every=1, first=3`. No pulse occurs after `last`.

    Each effect is a function, or the value that the function would return. All of them see the
    state just before the pulse, except that `arrival` sees the i-states after `change`. Pulses that
    coincide act in the order in which they are listed.

    Attributes:
        offspring: of `(i, env)`; newborns per individual, in any form that `fecundity` may return.
        survival: of `(i, env)`; the fraction that lives on.
        change: of `(i, env)`; new values for some i-states of the survivors.
        move: of `(i, env)`; the fraction of survivors that leaves for the population `to`.
        arrival: of `(i, env)`; the i-states of those who move, where they differ in `to`.
        stock: of `env`; cohorts to add, as `{"number": ..., "length": ...}`.
        environment: of `env`; new values for some variables of the environment.
    """

    every: float | None = None
    offset: float = 0.0
    at: Sequence[float] | np.ndarray | float | None = None
    first: float | None = None
    last: float | None = None
    offspring: Any = None
    survival: Any = None
    change: Any = None
    move: Any = None
    to: str | None = None
    arrival: Any = None
    stock: Any = None
    environment: Any = None

    def __post_init__(self) -> None:
        if is_traced((self.every, self.offset, self.at, self.first, self.last)):
            raise ModelError(
                "A pulse's times lay out the steps, so they cannot depend on a parameter. Use "
                "plain numbers, or declare the field with ebt.option instead of ebt.parameter."
            )
        if (self.every is None) == (self.at is None):
            raise ModelError("A Pulse needs either every=interval or at=[times].")
        if self.every is not None and not 0 < self.every < math.inf:
            raise ModelError(f"A Pulse needs a positive interval, not every={self.every}.")
        if self.at is not None and self.offset:
            raise ModelError("A Pulse's offset goes with every=. Add it to the times in at=.")
        self._check_first_and_last()
        listed = self.schedule.at
        if len(set(listed)) < len(listed) or not np.isfinite([*listed, self.offset]).all():
            raise ModelError("A Pulse's times must be finite, and none may be listed twice.")
        if (self.move is None) != (self.to is None) or (self.to is None and self.arrival):
            raise ModelError('To move individuals, a Pulse needs move=fraction and to="name".')

    def _check_first_and_last(self) -> None:
        given = [time for time in (self.first, self.last) if time is not None]
        if given and self.every is None:
            raise ModelError("A Pulse's first and last go with every=. With at=, list the times.")
        if not all(isinstance(time, Real) and math.isfinite(time) for time in given):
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

    @property
    def schedule(self) -> Schedule:
        listed = () if self.at is None else tuple(np.sort(np.ravel(self.at)).astype(float))
        last = math.inf if self.last is None else float(self.last)
        if self.first is None:
            return Schedule(self.every, self.offset, listed, last=last)
        return Schedule(self.every, float(self.first), listed, first=float(self.first), last=last)
