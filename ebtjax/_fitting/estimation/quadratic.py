"""The cost near a point, as c + gᵀδ + δᵀHδ / 2 with the information H, and the steps it offers."""

import functools
from collections.abc import Sequence

import numpy as np

from ..posterior.cholesky import Cholesky
from ..posterior.objective import Objective, Prediction

_FAR = 1.0  # a gain that is surely no convergence, so that it need not be known exactly
_LEAST_KEPT = 0.2  # of a curvature, in one secant update
_DAMPINGS = 1.5 ** -np.arange(120.0)  # shares of one that is surely enough


class Quadratic:
    """In the coordinates of some `columns`, and of the observations that are `used`."""

    def __init__(
        self,
        objective: Objective,
        at: Prediction,
        columns: np.ndarray,
        used: np.ndarray | None = None,
    ) -> None:
        self.objective, self.at, self.columns = objective, at, columns
        self.cost, self.gradient = objective.cost(at, used), objective.gradient(at, used)[columns]
        self.whole_information = objective.information(at, used)
        self.information = self.whole_information[np.ix_(columns, columns)]

    @property
    def gain(self) -> float:
        """The gain in log-density that is still on offer. Far from 0 it is a lower bound."""
        return self._bounded[0]

    @property
    def value_step(self) -> np.ndarray:
        """The change of all the values that brings that gain."""
        step = np.zeros(len(self.at.point))
        step[self.columns] = self._bounded[1]
        return step * self.at.slopes

    def gain_of(self, step: np.ndarray) -> float:
        return -float(step @ (self.gradient + self.information @ step / 2))

    def corrected(self, secants: Sequence[tuple[np.ndarray, np.ndarray]]) -> "Quadratic":
        """With the curvature that these steps, and their changes of the gradient, have shown."""
        if not secants:
            return self
        other = object.__new__(Quadratic)
        other.objective, other.at, other.columns = self.objective, self.at, self.columns
        other.cost, other.gradient, other.information = self.cost, self.gradient, self.information
        for step, change in secants:
            other.information = secant_update(other.information, step, change)
        return other

    def damped(self, radius: float) -> tuple[np.ndarray, float]:
        """δ = -(H + λI)⁻¹g, and the least λ with which no coordinate moves beyond the radius."""
        if np.abs(self._newton).max() <= radius:
            return self._newton, 0.0
        strengths, axes = self._axes
        dampings = np.linalg.norm(self.gradient) / radius * _DAMPINGS
        steps = -(self.gradient @ axes / (np.maximum(strengths, 0) + dampings[:, None])) @ axes.T
        last = max(int(np.sum(np.cumprod(np.abs(steps).max(axis=1) <= radius))) - 1, 0)
        return steps[last], float(dampings[last])

    @functools.cached_property
    def _factor(self) -> Cholesky:
        return Cholesky(self.information)

    @functools.cached_property
    def _newton(self) -> np.ndarray:
        return -self._factor.solve(self.gradient)

    @functools.cached_property
    def _axes(self) -> tuple[np.ndarray, np.ndarray]:
        return np.linalg.eigh(self.information)

    @functools.cached_property
    def _bounded(self) -> tuple[float, np.ndarray]:
        """The Gauss-Newton step under bounds (BVLS, Stark & Parker 1995), linear in the values.

        It stays within the range and within each value's own size. So the gain vanishes at an
        optimum on a bound or on a ridge too, but not where only the coordinates are flat.
        """
        from scipy.optimize import lsq_linear

        free, values, own = self.objective.free, self.at.values, self.columns
        sizes = free.sizes(values)
        low, high = (np.clip((x - values) / sizes, -1, 1)[own] for x in (free.lowest, free.highest))
        units = (sizes / self.at.slopes)[own]
        if np.all((low * units <= self._newton) & (self._newton <= high * units)):
            return self.gain_of(self._newton), self._newton
        step = np.clip(self.damped(0.5)[0], low * units, high * units)
        if self.gain_of(step) < _FAR:
            matrix, target = self._factor.root * units, -self._factor.whitened(self.gradient)
            step = lsq_linear(matrix, target, bounds=(low, high), method="bvls").x * units
        return self.gain_of(step), step


def secant_update(hessian: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """BFGS for this change of the gradient, with Powell's damping to keep the matrix positive
    (Nocedal & Wright 2006, Numerical Optimization, procedure 18.2)."""
    expected = hessian @ step
    if not (curvature := expected @ step) > 0:
        return hessian
    if change @ step < _LEAST_KEPT * curvature:
        share = (1 - _LEAST_KEPT) * curvature / (curvature - change @ step)
        change = share * change + (1 - share) * expected
    lost, found = np.outer(expected, expected), np.outer(change, change)
    return hessian - lost / curvature + found / (change @ step)
