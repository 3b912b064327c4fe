"""Wald standard errors and correlations, from the expected Fisher information AᵀA.

With the columns of A scaled to length 1 and A = U S Vᵀ, the covariance is V S⁻² Vᵀ. Its diagonal
holds the variance inflation factors (Belsley, Kuh & Welsch 1980, Regression Diagnostics).
"""

import math
from typing import NamedTuple

import numpy as np

from .descent import LocalSearch

_SINGULAR = 1e-6  # relative singular values below this are within the error of the derivatives
_NO_EFFECT = 1e-9  # a smaller effect, relative to the largest, is rounding
_LEAST_SHARE = 1e-3  # a smaller part in a flat direction is the error of the derivatives too


class Uncertainty(NamedTuple):
    """A parameter that the data do not determine has an infinite error.

    Attributes:
        inflation: by how much each variance grows because the other parameters are free too.
        freedom: the degrees of freedom of Student's t, infinite if no variance was estimated.
    """

    errors: np.ndarray
    correlations: np.ndarray
    inflation: np.ndarray
    has_effect: np.ndarray
    freedom: float


def uncertainty_at(best: LocalSearch) -> Uncertainty:
    objective = best.objective
    matrix = objective.weighted_jacobian(best.at, best.scales)
    effects = np.linalg.norm(matrix, axis=0) * objective.free.sizes(best.at.values)
    has_effect = effects > _NO_EFFECT * max(1.0, effects.max())
    matrix, freedom = _unbiased(best, matrix * has_effect)
    norms = np.where(has_effect, np.linalg.norm(matrix, axis=0), 1.0)
    _, strengths, axes = np.linalg.svd(matrix / norms, full_matrices=False)
    is_flat = strengths < _SINGULAR
    # Flat directions dominate the correlations of those who share in them, and leave the rest.
    axes[is_flat] *= np.abs(axes[is_flat]) > _LEAST_SHARE
    scaled = (axes.T / np.maximum(strengths, _SINGULAR) ** 2) @ axes
    inflation = np.diag(scaled)
    errors = np.where(axes[is_flat].any(axis=0), np.inf, np.sqrt(inflation) / norms)
    correlations = scaled / np.sqrt(np.outer(inflation, inflation))
    return Uncertainty(errors, correlations, inflation, has_effect=has_effect, freedom=freedom)


def quantile(level: float, freedom: float) -> float:
    from scipy import stats

    return float(stats.t.ppf((1 + level) / 2, freedom))


def _unbiased(best: LocalSearch, matrix: np.ndarray) -> tuple[np.ndarray, float]:
    """Undo the bias of a most likely variance: n - p for n, with p shared out by leverage."""
    objective, experiment = best.objective, best.objective.experiment
    norms = np.linalg.norm(matrix, axis=0)
    left, strengths, _ = np.linalg.svd(matrix / np.where(norms, norms, 1.0), full_matrices=False)
    leverage = np.sum(left[:, strengths >= _SINGULAR] ** 2, axis=1)
    matrix, freedoms = matrix.copy(), []
    for name in objective.estimated_scales:
        if not experiment.families[name].counts:
            own = experiment.positions[name]
            freedoms.append(max(len(own) - leverage[own].sum(), 0.01))  # never quite 0
            matrix[own] *= math.sqrt(freedoms[-1] / len(own))
    return matrix, sum(freedoms) if freedoms else math.inf
