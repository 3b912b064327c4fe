"""One round of least squares for a batch of local searches, with the errors' scales held.

The residuals r and their Jacobian J are reduced to the triangular factor of [J, r] = QR. It has the
same JᵀJ, Jᵀr and rᵀr, and a size that does not depend on the number of observations.
"""

import math
from typing import Literal, NamedTuple

import numpy as np

from .objective import Objective, Prediction, Scales
from .steppers import Stepper

_LONGEST_STEP = 3.0  # in any coordinate; beyond it lie plateaus from which there is no way back
_PATIENCE = 10  # steps without progress
_FIRST_DAMPING = 0.05  # of BFGS, where |r| = 1; it bounds the first step along a flat direction

Status = Literal["", "converged", "stalled", "runs", "hopeless", "failed"]


class LocalSearch:
    """One start on its way to a maximum of the likelihood.

    Attributes:
        movable: which free parameters may change. A profile holds one.
        obstacle: the last failed run that it backed off from in its latest round.
        status: why it has stopped, or "" while it goes on.
    """

    def __init__(self, objective: Objective, at: Prediction, movable: np.ndarray) -> None:
        self.objective, self.at, self.movable = objective, at, movable
        self.status: Status = "failed" if at.failure else ""
        self.scales: Scales = {}
        self.log_likelihood, self.runs, self.obstacle = -math.inf, 0, ""
        if not at.failure:
            self.rescale()

    def rescale(self) -> None:
        self.scales = self.objective.scales(self.at)
        self.log_likelihood = self.objective.log_likelihood(self.at, self.scales)

    def factor(self, at: Prediction, used: np.ndarray | slice = slice(None)) -> np.ndarray:
        """R of the QR factors of [Jacobian by the values, residuals]."""
        jacobian = self.objective.residual_jacobian(at, self.scales) * self.movable
        matrix = np.column_stack([jacobian, self.objective.residuals(at, self.scales)])[used]
        tall = np.vstack([matrix, np.zeros((matrix.shape[1],) * 2)])  # so that R is square
        return np.asarray(np.linalg.qr(tall, mode="r"))

    def predicted_gain(self, factor: np.ndarray | None = None) -> tuple[float, np.ndarray]:
        """The gain in log-likelihood that the linearised model still offers, and its step.

        This is the Gauss-Newton step under bounds (BVLS, Stark & Parker 1995). It stays within the
        range and within each value's own size, in units of which it is given. So the gain vanishes
        at an optimum on a bound or on a ridge too, but not where only the coordinates are flat.
        """
        from scipy.optimize import lsq_linear

        factor = self.factor(self.at) if factor is None else factor
        free, values = self.objective.free, self.at.values
        sizes = free.sizes(values)
        box = [np.clip((end - values) / sizes, -1, 1) for end in (free.lowest, free.highest)]
        matrix, residuals = factor[:-1, :-1] * sizes, factor[:-1, -1]
        step = lsq_linear(matrix, -residuals, bounds=box, method="bvls").x * self.movable
        change = matrix @ step
        return float(-change @ (residuals + change / 2)), step


class Limits(NamedTuple):
    """What to fit, and when to stop."""

    tolerance: float  # the gain in log-likelihood that is not worth a step
    steps: int
    max_runs: int  # of a search, in all its rounds
    used: np.ndarray | slice = slice(None)  # which observations


class _Round:
    """A search's round, in coordinates in which the solver's first step is a modest one."""

    def __init__(self, search: LocalSearch, method: str, limits: Limits) -> None:
        self.search, self.used, self.tolerance = search, limits.used, limits.tolerance
        self.origin, self.best = search.at.point, search.factor(search.at, self.used)
        self.norm = math.sqrt(2 * _cost(self.best)) or 1.0
        self.basis = np.diag(1.0 * search.movable)
        if method == "bfgs":
            # BFGS starts from a unit Hessian, so make that the damped Gauss-Newton one.
            _, strengths, axes = np.linalg.svd(self.for_solver(search.at, self.best)[:, :-1])
            self.basis = self.basis @ axes.T / np.sqrt(strengths**2 + _FIRST_DAMPING)
        self.last_progress, self.idle = _cost(self.best), 0
        self.is_done = search.predicted_gain(self.best)[0] < self.tolerance
        search.obstacle = ""

    def for_solver(self, at: Prediction, factor: np.ndarray) -> np.ndarray:
        slopes = self.search.objective.free.slopes(at.values)
        jacobian = (factor[:, :-1] * slopes) @ self.basis
        return np.column_stack([jacobian, factor[:, -1]]) / self.norm

    def point(self, proposal: np.ndarray) -> np.ndarray | None:
        point = self.origin + self.basis @ proposal
        return point if np.all(np.abs(point - self.search.at.point) <= _LONGEST_STEP) else None

    def take(self, at: Prediction) -> np.ndarray | float:
        """Note a run, and give it in the solver's terms."""
        search = self.search
        search.runs, self.idle = search.runs + 1, self.idle + 1
        search.obstacle = at.failure or search.obstacle
        factor = None if at.failure else search.factor(at, self.used)
        if factor is not None and _cost(factor) < _cost(self.best):
            search.at, self.best = at, factor
            self.is_done = search.predicted_gain(factor)[0] < self.tolerance
            if _cost(factor) < self.last_progress - self.tolerance:
                self.last_progress, self.idle = _cost(factor), 0
        self.is_done |= self.idle >= _PATIENCE
        return math.nan if factor is None else self.for_solver(at, factor)


def descend(searches: list[LocalSearch], active: list[int], method: str, limits: Limits) -> None:
    """Improve the fit of the `active` searches."""
    objective, size = searches[0].objective, len(searches[0].movable)
    stepper = Stepper(method, len(searches), size)
    rounds = {k: _Round(searches[k], method, limits) for k in active}
    factors = np.full((len(searches), size + 1, size + 1), np.nan)
    for k, own in rounds.items():
        factors[k] = own.for_solver(own.search.at, own.best)
    for _ in range(limits.steps):
        rounds = {
            k: x for k, x in rounds.items() if not x.is_done and x.search.runs < limits.max_runs
        }
        if not rounds:
            return
        stepper.tell(factors)
        factors = np.full_like(factors, np.nan)
        points = {k: own.point(stepper.proposals[k]) for k, own in rounds.items()}
        points = {k: point for k, point in points.items() if point is not None}
        for k, at in zip(points, objective.evaluate([*points.values()]), strict=True):
            factors[k] = rounds[k].take(at)


def _cost(factor: np.ndarray) -> float:
    return float(factor[:, -1] @ factor[:, -1]) / 2
