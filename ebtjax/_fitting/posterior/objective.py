"""A fit as the optimisers see it: a cost, with its gradient and its information, at a point.

The cost is minus the log-density. With J the Jacobian of the means and w their Fisher weights, the
information is (wJ)ᵀ(wJ), plus the like for each penalty, plus the curvature of the priors. This is
the Gauss-Newton approximation of the Hessian. All derivatives are by the coordinates.
"""

import itertools
import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from ..._errors import InputError, advice
from ..._model.numbers import float_type
from ..gradients.runs import Arrays
from ..likelihood.distributions import HALF_LOG_TWO_PI, ErrorFamily, Values
from ..likelihood.experiment import Series
from ..likelihood.measurements import Measured
from ..threads import in_threads
from .density import Density

_LARGEST = 1e100  # sums of squares of such numbers are still finite
# Directions share the work of the run, but slow down once their cohorts leave the CPU's cache.
_VALUES_IN_CHUNK, _NARROWEST, _WIDEST = 8192, 12, 64


class Prediction(NamedTuple):
    """The model at one point. `failure` says what went wrong, if anything did.

    Attributes:
        derivative: the Jacobian of the means, as (observation, column); or from reverse mode the
            function that multiplies it by weights on the observations; or None.
    """

    point: np.ndarray
    values: np.ndarray
    slopes: np.ndarray  # of each value by its coordinate
    means: np.ndarray  # one for each observation
    derivative: np.ndarray | Callable[[np.ndarray], np.ndarray] | None
    failure: str = ""

    @property
    def jacobian(self) -> np.ndarray:
        assert isinstance(self.derivative, np.ndarray)
        return self.derivative


class _Chunk(NamedTuple):
    """Directions that forward mode follows in one run."""

    series: Series
    columns: np.ndarray
    directions: Arrays


class Objective:
    """Where a method takes `used`, that chooses among the observations."""

    def __init__(self, density: Density) -> None:
        self.density, self.experiment, self.free = density, density.experiment, density.free
        self.observations, self._runs = self.experiment.observations, []
        self._chunks = [own for series in self.experiment.series for own in self._split(series)]

    @property
    def runs(self) -> int:
        return len(self._runs)

    @property
    def direction_count(self) -> int:
        """The most unknowns that one run has."""
        columns = [
            [c.columns for c in self._chunks if c.series is s] for s in self.experiment.series
        ]
        return max(sum(map(len, own)) for own in columns)

    def check_size(self) -> None:
        """Refuse a fit of nothing, and fewer data than unknowns that only data can settle."""
        if not np.any(self.free.is_estimated & self.free.is_in_run):
            raise InputError(advice("Name at least one parameter in `free=`, such as mu."))
        is_open = self.free.is_estimated & ~self.density.is_integrated
        for prior in self.density.priors:
            is_open[prior.columns] = False
        if (count := len(self.observations.value)) < is_open.sum():
            raise InputError(
                f"There are {count} usable values, too few to estimate {is_open.sum()} parameters "
                "and scales. Free fewer, give them priors or smoothness, or add data."
            )

    def evaluate(
        self, point: np.ndarray, columns: Iterable[int] | None = None, duration: float = math.inf
    ) -> Prediction:
        """With the Jacobian, by forward mode. If `columns` are named, others may be 0.

        Only the means within `duration` of the start are of use.
        """
        values, chunks = self.free.values(point), self._chunks
        if columns is not None:
            firsts = [next(own) for _, own in itertools.groupby(chunks, lambda c: c.series.label)]
            chunks = firsts + [c for c in chunks if np.isin(c.columns, list(columns)).any()]
            chunks = list({id(chunk): chunk for chunk in chunks}.values())

        def run(chunk: _Chunk) -> Measured:
            own = self.density.run_values(chunk.series, values)
            if not chunk.directions:
                return chunk.series.run.plain(own)
            return chunk.series.run.forward(own, chunk.directions, duration)

        runs = in_threads(run, chunks)
        at = self._predicted(point, values, [chunk.series for chunk in chunks], runs)
        jacobian = np.zeros((len(at.means), len(values)))
        for (series, own, _), (vector, slopes, _) in zip(chunks, runs, strict=True):
            if own.size and not at.failure:
                jacobian[series.positions, own] = series.expectation.slopes(
                    vector, slopes[: own.size]
                )
        if not at.failure and not np.all(np.abs(jacobian) < _LARGEST):
            at = at._replace(failure="A derivative is not finite; ebt.check_gradients says why.")
        return at._replace(derivative=jacobian * at.slopes)

    def evaluate_in_reverse(self, point: np.ndarray) -> Prediction:
        """Its cost does not grow with the number of unknowns, but it has only a gradient."""
        values, every = self.free.values(point), self.experiment.series
        moved = {chunk.series.label: list(chunk.directions) for chunk in self._chunks}

        def run(series: Series) -> Measured:
            own, keys = self.density.run_values(series, values), moved[series.label]
            return series.run.reverse(own, keys) if keys else series.run.plain(own)

        def pull_back(scores: np.ndarray) -> np.ndarray:
            def by_whole(pair: tuple[Series, Measured]) -> Arrays:
                series, (vector, backwards, _) = pair
                weights = series.expectation.weights(vector, scores[series.positions])
                return backwards(weights) if backwards else {}

            found = np.zeros(len(values) + 1)  # the last takes the elements that have no column
            pulled = in_threads(by_whole, zip(every, runs, strict=True))
            for series, wholes in zip(every, pulled, strict=True):
                for key, slopes in wholes.items():
                    np.add.at(found, self.free.columns(series)[key].ravel(), slopes.ravel())
            return found[:-1] * self.free.slopes(point)

        runs = in_threads(run, every)
        return self._predicted(point, values, every, runs)._replace(derivative=pull_back)

    def with_point(self, at: Prediction, point: np.ndarray) -> Prediction:
        """The same run, at a point that differs only in what no run reads."""
        return at._replace(
            point=point, values=self.free.values(point), slopes=self.free.slopes(point)
        )

    def cost(self, at: Prediction, used: np.ndarray | None = None) -> float:
        if at.failure:
            return math.inf
        density = self.density
        with np.errstate(all="ignore"):
            height = density.log_likelihood(at.values, at.means, used)
            height += density.log_penalty(at.values) + density.log_prior(at.values)
        return -float(height) if np.isfinite(height) else math.inf

    def gradient(self, at: Prediction, used: np.ndarray | None = None) -> np.ndarray:
        """By what a run reads."""
        scores = self.by_output(at, lambda family, means, scale: family.score(means, scale))
        scores = scores if used is None else scores * used
        found = -(at.derivative(scores) if callable(at.derivative) else scores @ at.jacobian)
        by_values = np.zeros(len(found))
        for penalty in self.density.penalties:
            by_values[penalty.columns] += penalty.gradient(at.values)
        for prior in self.density.priors:
            by_values[prior.columns] -= prior.derivatives(at.values[prior.columns])[1]
        return found + by_values * at.slopes

    def information(self, at: Prediction, used: np.ndarray | None = None) -> np.ndarray:
        """About what a run reads."""
        rows = self.weighted_jacobian(at)
        rows = rows if used is None else rows[used]
        return rows.T @ rows + self.prior_information(at)

    def prior_information(self, at: Prediction) -> np.ndarray:
        """The part of the information that comes from priors and penalties."""
        found, slopes = np.diag(self._prior_curvature(at)), at.slopes
        for penalty in self.density.penalties:
            own = penalty.columns
            found[np.ix_(own, own)] += penalty.information(at.values, slopes[own])
        return found

    def log_volume(self, at: Prediction, log_determinant: float) -> float:
        """What Laplace's method adds to the log-density: log det(2π / information) / 2.

        The determinant is that of the information about the integrated coordinates. The volume is
        in the variables in which their penalties are normal.
        """
        own, rates = self.density.is_integrated, at.slopes.copy()
        for penalty in self.density.penalties:
            rates[penalty.columns] *= penalty.link_slopes(at.values)
        return float(np.sum(np.log(rates[own]) + HALF_LOG_TWO_PI) - log_determinant / 2)

    def weighted_jacobian(self, at: Prediction) -> np.ndarray:
        return self.weights(at)[:, None] * at.jacobian

    def _prior_curvature(self, at: Prediction) -> np.ndarray:
        """None is counted in a tail that curves the other way."""
        found = np.zeros(len(at.point))
        for prior in self.density.priors:
            found[prior.columns] = -prior.derivatives(at.values[prior.columns])[2]
        return np.maximum(found, 0.0) * at.slopes**2

    def weights(self, at: Prediction) -> np.ndarray:
        return self.by_output(at, lambda family, means, scale: family.weights(means, scale))

    def residuals(self, at: Prediction) -> np.ndarray:
        return self.by_output(at, lambda family, means, scale: family.residuals(means, scale))

    def by_output(
        self, at: Prediction, function: Callable[[ErrorFamily, np.ndarray, float], Values]
    ) -> np.ndarray:
        """A value for each observation, from `function(family, means, scale)`."""
        result = np.empty(len(at.means))
        for name, own in self.experiment.positions.items():
            scale = self.density.scale(name, at.values)
            result[own] = function(self.experiment.families[name], at.means[own], scale)
        return result

    def _predicted(
        self, point: np.ndarray, values: np.ndarray, every: list[Series], runs: list[Measured]
    ) -> Prediction:
        self._runs.append(None)  # unlike a sum, this is safe in threads
        means, failure = np.empty(len(self.observations.value)), ""
        for series, run in {s.label: (s, run) for s, run in zip(every, runs, strict=True)}.values():
            with np.errstate(all="ignore"):
                means[series.positions] = series.expectation.means(run.vector)
            where = f"Series {series.label}. " if series.label else ""
            failure = failure or (run.failure and where + run.failure)
        if not failure and not np.all(np.abs(means) < _LARGEST):
            failure = "An output is not finite, or too large to compute with."
        return Prediction(point, values, self.free.slopes(point), means, None, failure)

    def _split(self, series: Series) -> list[_Chunk]:
        """Chunks of one width, so that they share a compiled program."""
        is_moved = np.append(self.free.is_estimated & self.free.is_in_run, False)
        places = {key: x for key, x in self.free.columns(series).items() if is_moved[x].any()}
        columns = np.unique([k for x in places.values() for k in x[is_moved[x]]]).astype(int)
        if not columns.size:
            return [_Chunk(series, columns, {})]
        widest = _VALUES_IN_CHUNK // max(series.plan.program.cohort_values, 1)
        count = math.ceil(len(columns) / np.clip(widest, _NARROWEST, _WIDEST))
        width, chunks = math.ceil(len(columns) / count), []
        for own in np.array_split(columns, count):
            padded = np.resize(own, width)
            directions = {
                k: np.equal.outer(padded, x).astype(float_type()) for k, x in places.items()
            }
            chunks.append(_Chunk(series, own, directions))
        return chunks
