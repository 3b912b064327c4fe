"""Profile likelihoods: one parameter is held at each of several values, and the rest are refitted.

The interval holds the values at which √(2 (maximum - profile)) is below the normal quantile (Venzon
& Moolgavkar 1988, Applied Statistics 37: 87). Its ends are bracketed, and then interpolated.
"""

import functools
import math
import warnings
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..._errors import InputError
from ..estimation.descent import LONGEST_STEP, Limits, LocalSearch
from ..estimation.laplace import Laplace
from ..estimation.marginal import maximise
from ..estimation.search import AGREEMENT, optimise
from ..threads import in_threads, serial_algebra
from .uncertainty import quantile

_BATCH = 4  # values on each side at a time
_BATCHES = 4
_FARTHEST = 9.0  # in coordinates: a factor of about 8000


@dataclass(frozen=True, repr=False)
class Profile:
    """The highest log-likelihood at each value of one parameter.

    Attributes:
        log_likelihood: with any priors and penalties. NaN where the run failed or the refit did
            not converge.
        interval: the values that a likelihood-ratio test does not reject at `level`. An end is
            that of the parameter's range if the profile stays high all the way towards it, and
            NaN if it is not known.
    """

    name: str
    unit: str
    values: np.ndarray
    log_likelihood: np.ndarray
    estimate: float
    maximum: float
    level: float
    interval: tuple[float, float]

    @property
    def threshold(self) -> float:
        """The log-likelihood at the ends of the interval."""
        return self.maximum - quantile(self.level, math.inf) ** 2 / 2

    def __repr__(self) -> str:
        (low, high), failed = self.interval, int(np.isnan(self.log_likelihood).sum())
        return (
            f"Profile of {self.name} at {len(self.values)} values"
            + (f" ({failed} without an answer)" if failed else "")
            + f": {self.estimate:.5g}, {100 * self.level:g}% interval {low:.5g} to {high:.5g} "
            + self.unit
        ).rstrip()


class Profiler:
    """Without random effects, a smooth curve is refitted with all scales held."""

    def __init__(self, best: LocalSearch, column: int, level: float, limits: Limits) -> None:
        objective, self.free = best.objective, best.objective.free
        self.column, self.level, self.limits = column, level, limits
        self.movable = self.free.is_estimated & (np.arange(len(self.free)) != column)
        if objective.density.penalties and not objective.experiment.random:
            self.movable &= self.free.is_in_run
            best = LocalSearch(objective, best.at, self.movable)
            best.status = "converged"
        self.best = best
        self.cut, self.found = quantile(level, math.inf), [best]
        self.ends = {-1: self.free.lowest[column], 1: self.free.highest[column]}
        self.is_open = {-1: False, 1: False}

    def explore(self, error: float) -> None:
        """Go outwards on both sides until the profile has fallen far enough, then look closer."""
        value = self.best.at.values[self.column]
        step = min(error * self.cut / 3, self.free.sizes(self.best.at.values)[self.column] / 4)
        for side in (-1, 1):
            distances = step * np.arange(1, _BATCH + 1)
            for _ in range(_BATCHES):
                if (values := self._towards(side, value, distances)).size:
                    self.visit(values)
                if self._bracket(side) or self._side(side)[-1].status != "converged":
                    break
                distances = distances[-1] * 2.0 ** np.arange(1, _BATCH + 1)
            else:
                self.is_open[side] = True
            for _ in range(2):
                pair = self._bracket(side)
                if pair and self._root(pair[1]) - self._root(pair[0]) > self.cut / 2:
                    inner, outer = map(self._value, pair)
                    self.visit(np.linspace(inner, outer, _BATCH + 2)[1:-1])

    @serial_algebra()
    def visit(self, values: ArrayLike) -> None:
        """Refit at each value, from the nearest refit so far."""
        values = np.ravel(np.asarray(values, float))
        if not values.size or not np.all((values > self.ends[-1]) & (values < self.ends[1])):
            raise InputError(
                f"The values of a profile must lie between {self.ends[-1]:g} and {self.ends[1]:g}."
            )
        good = [search for search in self.found if search.status == "converged"]
        searches = in_threads(functools.partial(self._refit, good), values)
        self.found = sorted(self.found + searches, key=self._value)

    def result(self) -> Profile:
        target, top = self.free.targets[self.column], self.best.height
        better = max(self.found, key=lambda search: search.height)
        if better.height > top + AGREEMENT:
            warnings.warn(
                f"The profile of {target.name} found a better fit, by "
                f"{better.height - top:.3g} in log-likelihood. Fit again from "
                f"{self.free.in_words(better.at.values)}.",
                stacklevel=3,
            )
        heights = [c.height if c.status == "converged" else np.nan for c in self.found]
        return Profile(
            name=target.name, unit=target.quantity.declaration.unit, level=self.level, maximum=top,
            values=np.array([*map(self._value, self.found)]), log_likelihood=np.array(heights),
            estimate=self._value(self.best), interval=(self._end(-1), self._end(1)),
        )  # fmt: skip

    def _refit(self, good: list[LocalSearch], value: float) -> LocalSearch:
        objective, k = self.best.objective, self.column
        point = min(good, key=lambda search: abs(self._value(search) - value)).at.point.copy()
        held = self.free.points(np.full(len(point), value))[k]
        if (covariance := self.best.covariance) is not None:
            shift = covariance[k] / covariance[k, k] * (held - point[k])
            point += shift / max(1.0, np.abs(shift).max() / LONGEST_STEP)
        point[k] = held
        if objective.experiment.random:
            laplace = Laplace(objective, self.movable, self.limits)
            return maximise(laplace, point, with_covariance=False)
        search = LocalSearch(objective, objective.evaluate(point), self.movable)
        optimise([search], self.limits)
        return search

    def _towards(self, side: int, value: float, distances: np.ndarray) -> np.ndarray:
        """Values at about these distances, which close in on the end of the range."""
        room = abs(self.ends[side] - value)
        if math.isinf(room):
            return value + side * distances
        shares = -np.expm1(-np.minimum(distances / room, _FARTHEST))
        values = np.setdiff1d(value + side * room * shares, [*map(self._value, self.found)])
        return values[side * (self.ends[side] - values) > 0]

    def _side(self, side: int) -> list[LocalSearch]:
        """The refits from the estimate outwards."""
        beyond = [c for c in self.found if side * (self._value(c) - self._value(self.best)) > 0]
        return [self.best, *beyond[::side]]

    def _bracket(self, side: int) -> tuple[LocalSearch, LocalSearch] | None:
        """The outermost refit that is not rejected, and the next that is."""
        refits = self._side(side)
        last = max(k for k, search in enumerate(refits) if self._root(search) <= self.cut)
        beyond = [search for search in refits[last + 1 :] if search.status == "converged"]
        return (refits[last], beyond[0]) if beyond else None

    def _end(self, side: int) -> float:
        if pair := self._bracket(side):
            # The root of twice the drop is nearly linear in the value.
            return float(np.interp(self.cut, [*map(self._root, pair)], [*map(self._value, pair)]))
        return float(self.ends[side]) if self.is_open[side] else math.nan

    def _root(self, search: LocalSearch) -> float:
        return math.sqrt(2 * max(self.best.height - search.height, 0.0))

    def _value(self, search: LocalSearch) -> float:
        return float(search.at.values[self.column])
