"""Finite differences against autodiff, along one direction.

Small steps alone prove little: between its jumps a staircase has just the slope that autodiff
reports. So the change over a wide step is also held against the integral of the derivative over
that step, by Simpson's rule. Curvature cancels in that comparison, and jumps do not:

    near   (f(b) - f(a)) / (b - a)  against  f'(0),  central or else one-sided
    wide   (f(b) - f(a)) / (b - a)  against  ∫ f' / (b - a),  on 5 or else 33 points
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._model.numbers import by_precision
from .quantities import VariedQuantity
from .runs import Arrays, DualRun

_WIDE = 0.02  # half the wide step, relative to the value
_MOST_CHANGE = 0.2  # the relative change of the outputs to which that step is cut
_NO_EFFECT = 0.02  # a relative sensitivity; errors are never measured against a smaller one
_TRIMMED = 0.1  # the share of times left out, since an output jumps as a crossing passes its time


class Discrepancy(NamedTuple):
    """Root-mean-square relative sensitivities by both methods, and their relative difference."""

    autodiff: float
    differences: float
    error: float


UNKNOWN = Discrepancy(math.nan, math.nan, math.inf)


def direction_of(quantity: VariedQuantity) -> np.ndarray:
    """A move by about the quantity's own size. Elements move unequally, lest errors cancel."""
    sizes = np.abs(quantity.whole) if quantity.values.any() else 1.0
    uneven = np.random.default_rng(0).uniform(0.5, 1.0, quantity.whole.shape)
    return quantity.mask * sizes * (uneven if quantity.values.size > 1 else 1.0)


class FiniteDifferences:
    """`at` gives the run at a distance along the quantity's direction."""

    def __init__(
        self, at: Callable[[float], DualRun], quantity: VariedQuantity, tolerance: float
    ) -> None:
        self.at = functools.cache(at)
        self.tolerance, self.centre = tolerance, self.at(0.0)
        self.sizes = {name: _rms(x) for name, x in self.centre.outputs.items()}
        direction, limits = direction_of(quantity), quantity.declaration
        whole, direction = quantity.whole[direction > 0], direction[direction > 0]
        self.lowest = float(np.max((limits.minimum - whole) / direction))
        self.highest = float(np.min((limits.maximum - whole) / direction))
        self.sensitivity = _rms(self._table(self.centre.slopes))
        self.reach = _WIDE / max(1.0, self.sensitivity * _WIDE / _MOST_CHANGE)

    def near(self) -> Discrepancy:
        """The best of several small steps: any one may straddle a merger or a corner."""
        best, slopes = UNKNOWN, self._table(self.centre.slopes)
        # Shares of the wide step: one well clear of rounding, one that seldom meets a corner, and
        # one that averages over small bumps.
        for fraction in (by_precision(1e-3, 0.1), by_precision(1e-5, 0.02), 0.05):
            step = fraction * self.reach
            for ends in ((-step, step), (0.0, step), (-step, 0.0)):
                if self._can_run(*ends):
                    best = min(best, _compare(slopes, self._quotient(*ends)), key=_error)
                if best.error <= self.tolerance / 10:
                    return best
        return best

    def wide(self, *, forgive_one_jump: bool) -> Discrepancy:
        """Over a wide step, with more runs, and then a shorter step, where the curve needs them."""
        found = UNKNOWN
        for reach in self.reach / 8.0 ** np.arange(4):
            low, high = max(-reach, self.lowest), min(reach, self.highest)
            points = np.linspace(low, high, 33).tolist()
            if not self._can_run(*points[::8]):
                continue
            found = self._over(points[::8])
            if found.error <= self.tolerance / 4:
                return found
            if not self._can_run(*points):
                continue
            found = self._over(points)
            if found.error > self.tolerance and forgive_one_jump:  # one side is then free of it
                found = min(found, self._over(points[:15]), self._over(points[18:]), key=_error)
            doubt = _compare(self._mean_slope(points[::2]), self._mean_slope(points)).error
            if found.error <= self.tolerance or doubt < found.error / 2:
                return found
        return found

    def sits_on_a_jump(self) -> bool:
        """Whether the change in the outputs stays as the step shrinks tenfold."""
        step = self.reach * by_precision(1e-5, 0.01)
        ends = [(max(-h, self.lowest), min(h, self.highest)) for h in (step, 10 * step)]
        if not self._can_run(*ends[0], *ends[1]):
            return False
        small, large = (_rms(self._quotient(*pair)) for pair in ends)
        return small > 5 * large > 0

    def _can_run(self, *points: float) -> bool:
        return all(self.lowest <= x <= self.highest and self.at(x).ok for x in points)

    def _over(self, points: list[float]) -> Discrepancy:
        return _compare(self._mean_slope(points), self._quotient(points[0], points[-1]))

    def _quotient(self, low: float, high: float) -> np.ndarray:
        first, last = (self._table(self.at(x).outputs) for x in (low, high))
        return (last - first) / (high - low)

    def _mean_slope(self, points: list[float]) -> np.ndarray:
        from scipy.integrate import simpson

        slopes = np.stack([self._table(self.at(x).slopes) for x in points])
        return np.asarray(simpson(slopes, axis=0)) / (len(points) - 1)

    def _table(self, outputs: Arrays) -> np.ndarray:
        """(time, output), with each output in units of its own magnitude."""
        columns = [x.reshape(len(x), -1) / (self.sizes[n] or 1.0) for n, x in outputs.items()]
        return np.concatenate(columns, axis=1, dtype=float)


def _compare(autodiff: np.ndarray, differences: np.ndarray) -> Discrepancy:
    gaps = np.abs(autodiff - differences)
    if not np.isfinite(gaps).all():
        return UNKNOWN
    kept = np.argsort(gaps, axis=0)[: len(gaps) - int(_TRIMMED * len(gaps))]
    own, other, gap = (_rms(np.take_along_axis(x, kept, 0)) for x in (autodiff, differences, gaps))
    return Discrepancy(own, other, gap / max(other, _NO_EFFECT))


def _error(comparison: Discrepancy) -> float:
    return comparison.error


def _rms(values: np.ndarray) -> float:
    largest = float(np.max(np.abs(values)))
    return largest * float(np.sqrt(np.mean((values / largest) ** 2))) if largest > 0 else largest
