"""One round of least squares for a batch of starts, with the scales of the errors held."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .objective import Evaluation, Problem, Scales
from .steppers import Stepper

_LONGEST_STEP = 3.0  # in any coordinate; beyond it lie plateaus from which there is no way back
_PATIENCE = 10  # steps without progress


@dataclass
class Climber:
    """One start on its way up the likelihood.

    Attributes:
        movable: which unknowns may change. A profile holds one.
        obstacle: the last failed run that it backed off from in its latest round.
        ending: "converged", "stalled", "runs", "hopeless" or "failed", once it has stopped.
    """

    problem: Problem
    at: Evaluation
    movable: np.ndarray
    scales: Scales = field(default_factory=dict)
    log_likelihood: float = -math.inf
    runs: int = 0
    obstacle: str = ""
    ending: str = ""

    def rescale(self) -> None:
        self.scales = self.problem.scales(self.at)
        self.log_likelihood = self.problem.log_likelihood(self.at, self.scales)

    def triangle(self, at: Evaluation, used: np.ndarray | slice = slice(None)) -> np.ndarray:
        """R of the QR factors of [Jacobian by the values, residuals]."""
        jacobian = self.problem.residual_jacobian(at, self.scales) * self.movable
        matrix = np.column_stack([jacobian, self.problem.residuals(at, self.scales)])[used]
        tall = np.vstack([matrix, np.zeros((matrix.shape[1],) * 2)])  # so that R is square
        return np.asarray(np.linalg.qr(tall, mode="r"))

    def prospect(self, triangle: np.ndarray | None = None) -> tuple[float, np.ndarray]:
        """The gain in log-likelihood that the linearised model still offers, and its step.

        The step stays within the range and within each value's own size, in units of which it is
        given. So the gain vanishes at an optimum on a bound or on a ridge too, but not where only
        the coordinates have gone flat.
        """
        from scipy.optimize import lsq_linear

        triangle = self.triangle(self.at) if triangle is None else triangle
        unknowns, values = self.problem.unknowns, self.at.values
        sizes = unknowns.sizes(values)
        box = [
            np.clip((end - values) / sizes, -1, 1) for end in (unknowns.lowest, unknowns.highest)
        ]
        matrix, residuals = triangle[:-1, :-1] * sizes, triangle[:-1, -1]
        step = lsq_linear(matrix, -residuals, bounds=box, method="bvls").x * self.movable
        change = matrix @ step
        return float(-change @ (residuals + change / 2)), step


class _Leg:
    """A climber's round, in coordinates in which the solver's first step is a modest one."""

    def __init__(self, climber: Climber, method: str, used: np.ndarray, tolerance: float) -> None:
        self.climber, self.used, self.tolerance = climber, used, tolerance
        self.origin, self.best = climber.at.point, climber.triangle(climber.at, used)
        self.norm, self.basis = (
            math.sqrt(2 * _cost(self.best)) or 1.0,
            np.diag(1.0 * climber.movable),
        )
        if method == "bfgs":
            # BFGS starts from a unit Hessian, so make that the damped Gauss-Newton one.
            _, strengths, axes = np.linalg.svd(self.for_solver(climber.at, self.best)[:, :-1])
            self.basis = self.basis @ axes.T / np.sqrt(strengths**2 + 0.05)
        self.mark, self.idle = _cost(self.best), 0
        self.is_done = climber.prospect(self.best)[0] < tolerance
        climber.obstacle = ""

    def for_solver(self, at: Evaluation, triangle: np.ndarray) -> np.ndarray:
        slopes = self.climber.problem.unknowns.slopes(at.values)
        jacobian = (triangle[:, :-1] * slopes) @ self.basis
        return np.column_stack([jacobian, triangle[:, -1]]) / self.norm

    def point(self, proposal: np.ndarray) -> np.ndarray | None:
        point = self.origin + self.basis @ proposal
        return point if np.all(np.abs(point - self.climber.at.point) <= _LONGEST_STEP) else None

    def take(self, at: Evaluation) -> np.ndarray | float:
        """Note a run, and give it in the solver's terms."""
        climber = self.climber
        climber.runs, self.idle = climber.runs + 1, self.idle + 1
        climber.obstacle = at.failure or climber.obstacle
        triangle = None if at.failure else climber.triangle(at, self.used)
        if triangle is not None and _cost(triangle) < _cost(self.best):
            climber.at, self.best = at, triangle
            self.is_done = climber.prospect(triangle)[0] < self.tolerance
            if _cost(triangle) < self.mark - self.tolerance:
                self.mark, self.idle = _cost(triangle), 0
        self.is_done |= self.idle >= _PATIENCE
        return math.nan if triangle is None else self.for_solver(at, triangle)


class Round(NamedTuple):
    """What to fit, and when to stop."""

    used: np.ndarray  # which observations
    tolerance: float  # the gain in log-likelihood that is not worth a step
    steps: int
    most_runs: int  # of a climber, in all its rounds


def descend(climbers: list[Climber], active: list[int], method: str, limits: Round) -> None:
    """Improve the fit of the `active` climbers."""
    problem, size = climbers[0].problem, len(climbers[0].movable)
    stepper = Stepper(method, len(climbers), size)
    legs = {k: _Leg(climbers[k], method, limits.used, limits.tolerance) for k in active}
    triangles = np.full((len(climbers), size + 1, size + 1), np.nan)
    for k, leg in legs.items():
        triangles[k] = leg.for_solver(leg.climber.at, leg.best)
    for _ in range(limits.steps):
        legs = {
            k: x for k, x in legs.items() if not x.is_done and x.climber.runs < limits.most_runs
        }
        if not legs:
            return
        stepper.tell(triangles)
        triangles = np.full_like(triangles, np.nan)
        points = {k: leg.point(stepper.proposals[k]) for k, leg in legs.items()}
        points = {k: point for k, point in points.items() if point is not None}
        for k, at in zip(points, problem.evaluate(np.array([*points.values()])), strict=True):
            triangles[k] = legs[k].take(at)


def _cost(triangle: np.ndarray) -> float:
    return float(triangle[:, -1] @ triangle[:, -1]) / 2
