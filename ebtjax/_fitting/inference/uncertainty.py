"""Wald standard errors and correlations, from the expected Fisher information H.

Priors and penalties add their curvature to H, which makes the errors those of a posterior. With H
scaled to a unit diagonal and H = V S Vᵀ, the covariance is V S⁻¹ Vᵀ. Its diagonal holds the
variance inflation factors (Belsley, Kuh & Welsch 1980, Regression Diagnostics). With random
effects, the covariance is that of the marginal likelihood.
"""

import math
from typing import NamedTuple

import numpy as np

from ..estimation.descent import LocalSearch
from ..estimation.stencil import LEAST_CURVATURE

_SINGULAR = 1e-12  # relative eigenvalues below this are within the error of the derivatives
_NO_EFFECT = 1e-9  # a smaller effect, relative to the largest, is rounding
_LEAST_SHARE = 1e-3  # a smaller part in a flat direction is the error of the derivatives too


class Uncertainty(NamedTuple):
    """For each column. One that the data do not determine has an infinite error, and one that was
    held, such as a scale, has none.

    Attributes:
        inflation: by how much each variance grows because the other parameters are free too.
        leverage: of each observation. The sum is the effective number of parameters.
        freedom: the degrees of freedom of Student's t, infinite if no variance was estimated.
    """

    errors: np.ndarray
    correlations: np.ndarray
    inflation: np.ndarray
    has_effect: np.ndarray
    leverage: np.ndarray
    freedom: float


class _Inverse(NamedTuple):
    norms: np.ndarray  # of the columns
    strengths: np.ndarray
    axes: np.ndarray  # in columns


def uncertainty_at(best: LocalSearch) -> Uncertainty:
    objective, at = best.objective, best.at
    free, slopes = objective.free, at.slopes
    rows, prior = objective.weighted_jacobian(at), objective.prior_information(at)
    is_moved = free.is_estimated & free.is_in_run
    effects = np.sqrt(np.sum(rows**2, axis=0) + np.diag(prior)) / slopes * free.sizes(at.values)
    has_effect = is_moved & (effects > _NO_EFFECT * max(1.0, effects[is_moved].max()))
    rows, prior = rows * has_effect, prior * np.outer(has_effect, has_effect)
    norms, strengths, axes = _inverse(rows, prior)
    is_firm = strengths >= _SINGULAR
    leverage = (rows / norms @ axes[:, is_firm]) ** 2 @ (1 / strengths[is_firm])
    shrinkage, freedom = _unbiased(best, leverage)
    if np.any(shrinkage != 1):
        norms, strengths, axes = _inverse(rows * shrinkage[:, None], prior)
    is_flat = strengths < _SINGULAR
    # Flat directions dominate the correlations of those who share in them, and leave the rest.
    axes[:, is_flat] *= np.abs(axes[:, is_flat]) > _LEAST_SHARE
    covariance = (axes / np.maximum(strengths, _SINGULAR)) @ axes.T
    inflation = np.diag(covariance)
    errors = np.where(axes[:, is_flat].any(axis=1), np.inf, np.sqrt(inflation) / norms)
    errors = np.where(is_moved, errors, 0.0)
    if best.covariance is not None:
        covariance = best.covariance + np.diag(np.diag(best.covariance) == 0)
        is_kept = errors**2 > 1 / LEAST_CURVATURE  # differences cannot see a curvature so slight
        errors = np.where(is_kept, errors, np.sqrt(np.diag(best.covariance)))
    sizes = np.sqrt(np.diag(covariance))
    return Uncertainty(
        errors=errors * slopes,
        correlations=covariance / np.outer(sizes, sizes),
        inflation=inflation,
        has_effect=has_effect | ~is_moved,
        leverage=leverage,
        freedom=freedom,
    )


def intervals_at(best: LocalSearch, uncertainty: Uncertainty, level: float) -> np.ndarray:
    """Both ends for each column. They are symmetric about the value, and cut off at the range; for
    curves and noise they are symmetric in the coordinate, in which those are taken to be normal."""
    free, at = best.objective.free, best.at
    reach = quantile(level, uncertainty.freedom) * uncertainty.errors * np.array([[-1.0], [1.0]])
    plain = np.clip(at.values + reach, free.lowest, free.highest)
    bent = free.values(at.point + reach / at.slopes)
    return np.where(best.objective.density.is_integrated | ~free.is_in_run, bent, plain).T


def quantile(level: float, freedom: float) -> float:
    from scipy import special

    return float(special.stdtrit(freedom, (1 + level) / 2))


def _inverse(rows: np.ndarray, prior: np.ndarray) -> _Inverse:
    information = rows.T @ rows + prior
    norms = np.sqrt(np.diag(information))
    norms = np.where(norms > 0, norms, 1.0)
    return _Inverse(norms, *np.linalg.eigh(information / np.outer(norms, norms)))


def _unbiased(best: LocalSearch, leverage: np.ndarray) -> tuple[np.ndarray, float]:
    """Undo the bias of a most likely variance: n - p for n, with p shared out by leverage.

    Gives a factor on each observation's weight, and the degrees of freedom. A scale that was
    judged with penalised unknowns integrated out has allowed for them already.
    """
    density, experiment = best.objective.density, best.objective.experiment
    factors, freedoms = np.ones(len(leverage)), []
    for name, column in density.scale_columns.items():
        if density.free.is_estimated[column] and not experiment.families[name].counts:
            own = experiment.positions[name]
            freedoms.append(max(len(own) - leverage[own].sum(), 0.01))  # never quite 0
            factors[own] = 1.0 if density.penalties else math.sqrt(freedoms[-1] / len(own))
    return factors, sum(freedoms) if freedoms and not experiment.random else math.inf
