"""New hyperparameters, which are the unknowns that no run reads. So nothing here makes a run.

Without penalties, each scale of an error is the most likely one for the present residuals. With
them that would take a spread to 0. The hyperparameters s then maximise Laplace's approximation for
the linearised model, as in penalised quasi-likelihood (Breslow & Clayton 1993, JASA 88: 9):

    -cost(s) + g(s)ᵀ H(s)⁻¹ g(s) / 2 + log det(2π / H_uu(s)) / 2

Here g and H are the gradient and the information by all that moves, and u is what is integrated.
"""

import functools
import math
from typing import Any

import numpy as np

from ..posterior.cholesky import Cholesky
from ..posterior.objective import Objective, Prediction

REACH = 2.0  # of the coordinates in one round, since the model is only linearised
_NEGLIGIBLE = 1e-4  # a spread that is this share of its first guess is as good as none
_WEAK_PULL = 0.1  # information that keeps a linear step along a flat direction within reason
_WIDEST = 100.0  # a scale, in units of the root mean square of the residuals


def with_error_scales(objective: Objective, at: Prediction, movable: np.ndarray) -> Prediction:
    """With the most likely value of each error's scale that is `movable`."""
    if at.failure:
        return at
    values, own = at.values.copy(), np.zeros(len(movable), bool)
    for name, column in objective.density.scale_columns.items():
        if movable[column]:
            values[column], own[column] = _error_scale(objective, at, name), True
    return objective.with_point(at, np.where(own, objective.free.points(values), at.point))


def best_hyperparameters(
    objective: Objective, at: Prediction, movable: np.ndarray, reach: np.ndarray
) -> np.ndarray:
    """The point of `at`, with new coordinates for the `movable` ones, each within its reach."""
    from scipy.optimize import minimize

    free, linearised = objective.free, LinearisedCost(objective, at, movable)
    own = np.flatnonzero(movable & ~free.is_in_run)

    def moved(x: np.ndarray) -> Prediction:
        point = at.point.copy()
        point[own] = x
        return objective.with_point(at, point)

    def cost(x: np.ndarray) -> float:
        return linearised(moved(x))

    best, guess, floors = at.point[own], free.points(free.guess)[own], lowest_points(objective)[own]
    for k in np.flatnonzero(free.is_scale[own] & (best < guess - REACH) & (reach[own] == REACH)):
        # Near 0 a spread has no slope in its logarithm that could lead it back.
        trials = [np.where(own == own[k], x, best) for x in np.arange(best[k], guess[k], REACH)]
        best = min(trials, key=cost)
    lows = np.maximum(best - reach[own], np.minimum(floors, best))
    ends = np.transpose([lows, best + reach[own]])
    options = {"eps": 1e-6, "ftol": 1e-11, "gtol": 1e-3, "maxiter": 15}
    found = minimize(cost, best, method="L-BFGS-B", bounds=ends, options=options)
    return moved(found.x if np.isfinite(found.fun) else best).point


class LinearisedCost:
    """Minus the function in this module's heading, at points that share the run of `at`."""

    def __init__(self, objective: Objective, at: Prediction, movable: np.ndarray) -> None:
        self._objective, self._at, inner = objective, at, objective.density.is_integrated
        rest = np.flatnonzero(movable & objective.free.is_in_run & ~inner)
        # With u first, one Cholesky factor gives the determinant of H_uu as well.
        self._order, self._count = np.append(np.flatnonzero(inner), rest), int(inner.sum())
        self._pull = np.diag(_WEAK_PULL * ~inner[self._order])
        self._gram = functools.lru_cache(maxsize=16)(self._new_gram)

    def __call__(self, at: Prediction) -> float:
        objective, order = self._objective, self._order
        information = objective.prior_information(at)[order][:, order] + self._pull
        for name, family in objective.experiment.families.items():
            scale = float(objective.density.scale(name, at.values))
            is_plain = family.is_gaussian
            information += self._gram(name, 1.0) / scale**2 if is_plain else self._gram(name, scale)
        factor = Cholesky(information)
        slopes = factor.whitened(objective.gradient(at)[order])
        volume = objective.log_volume(at, factor.log_determinant(self._count))
        return objective.cost(at) - float(slopes @ slopes) / 2 - volume

    def _new_gram(self, name: str, scale: float) -> np.ndarray:
        """The information in one observed quantity."""
        experiment, at = self._objective.experiment, self._at
        own = experiment.positions[name]
        weights = experiment.families[name].weights(at.means[own], scale)
        rows = weights[:, None] * at.jacobian[own][:, self._order]
        return rows.T @ rows


def lowest_points(objective: Objective) -> np.ndarray:
    """The coordinates at which spreads count as 0; -inf for all else."""
    free = objective.free
    lowest = _NEGLIGIBLE * free.guess
    for name, column in objective.density.scale_columns.items():
        lowest[column] = max(lowest[column], objective.experiment.families[name].least_scale())
    return np.where(free.is_scale & (lowest > free.lowest), free.points(lowest), -math.inf)


def _error_scale(objective: Objective, at: Prediction, name: str) -> float:
    from scipy.optimize import minimize_scalar

    density, free = objective.density, objective.free
    family, column = objective.experiment.families[name], density.scale_columns[name]
    means, least = at.means[objective.experiment.positions[name]], family.least_scale()
    priors = [prior for prior in density.priors if column in prior.columns]
    size = 1.0 if family.counts else math.sqrt(np.mean(family.residuals(means, 1.0) ** 2))
    if family.is_gaussian and not priors:
        return free.inside(column, max(size, least))

    def cost(log_scale: float) -> float:
        scale = math.exp(log_scale)
        prior = sum(own.log_density(np.array([scale])).sum() for own in priors)
        return -float(family.log_density(means, scale).sum() + prior)

    widest = _WIDEST * max(size, least, free.lowest[column])
    ends = [math.log(free.inside(column, x)) for x in (least, widest)]
    found: Any = minimize_scalar(cost, bounds=ends, method="bounded", options={"xatol": 1e-6})
    return math.exp(found.x)
