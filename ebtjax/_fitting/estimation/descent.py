"""One start, and the two ways to improve it (Nocedal & Wright 2006, Numerical Optimization).

Levenberg-Marquardt (chapter 10) takes the step δ = -(H + λI)⁻¹g, with λ set by a trust region. It
needs few steps, but each takes a Jacobian, whose cost grows with the number of unknowns. Where
it crawls, since large residuals make H a poor Hessian, its last steps correct H by secant updates.

Limited-memory BFGS (chapter 7; SciPy's) needs only gradients, which reverse mode gives at the cost
of a few runs. It works in coordinates in which H + λI is the identity, so that its first step is
the same δ. A Jacobian at the end of each round renews H, and judges convergence.
"""

import contextlib
import math
from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from ..posterior.cholesky import Cholesky
from ..posterior.objective import Objective, Prediction
from .quadratic import Quadratic
from .scales import REACH, best_hyperparameters, with_error_scales

# In units of log-likelihood, where a gain g lies √(2g) standard errors away.
ENOUGH = 1e-3  # when the runs are used up
ROUGH = 0.05  # when no step gains any more, since thresholds and mergers leave small bumps

FIRST_STEP = 0.25  # in any coordinate
LONGEST_STEP = 3.0  # beyond it lie plateaus from which there is no way back
_PATIENCE = {ENOUGH: 2, ROUGH: 4, math.inf: 10}  # steps without progress, by the gain on offer
_POOR, _GOOD = 0.25, 0.5  # the shares of the predicted gain that narrow and widen the region
_SLOW, _CRAWL = 0.2, 30.0  # a step that leaves this share of the gain, and itself gains less
_SECANTS = 3  # how many steps correct H
_REGROWTH = 1.2  # of a hyperparameter's reach, in a round in which it has kept its direction
_MEMORY = 30  # of BFGS, in steps

Status = Literal["", "converged", "stalled", "runs", "hopeless", "failed"]


class Limits(NamedTuple):
    """How to search, and when to stop."""

    method: str
    max_runs: int  # of a search, in all its rounds
    tolerance: float  # the gain in log-likelihood that is not worth a step
    steps: int  # in a round


class LocalSearch:
    """One start on its way to a maximum.

    Attributes:
        movable: which unknowns may change. A profile holds one.
        obstacle: the last failed run that it backed off from in its latest round.
        is_stuck: whether that round ended because no step gained anything.
        status: why it has stopped, or "" while it goes on.
        covariance: of all coordinates, once random effects have been integrated out.
    """

    def __init__(self, objective: Objective, at: Prediction, movable: np.ndarray) -> None:
        self.objective, self.at, self.movable = objective, at, movable
        self.columns = np.flatnonzero(movable & objective.free.is_in_run)
        self.runs, self.obstacle, self.is_stuck, self.radius = 0, "", False, FIRST_STEP
        self.covariance: np.ndarray | None = None
        self._secants: list[tuple[np.ndarray, np.ndarray]] = []
        self._reach, self._last_shift = np.full(len(movable), REACH), np.zeros(len(movable))
        self._duration = math.inf
        self._used: np.ndarray | None = None
        self._has_penalties = bool(objective.density.penalties)
        self._has_hyperparameters = bool(np.any(movable & ~objective.free.is_in_run))
        if not at.failure and objective.cost(at) == math.inf:
            self.at = at._replace(failure="The likelihood or a prior is 0 there.")
        self.status: Status = "failed" if self.at.failure else ""
        if not self.status:
            self.move_to(self._concentrated(at))

    @property
    def height(self) -> float:
        """What is maximised: the log-density, with the penalised columns integrated out if there
        are random effects or the spread of a penalty has to be judged."""
        if self.status == "failed":
            return -math.inf
        is_marginal = self._has_penalties and self._has_hyperparameters
        if not (is_marginal or self.objective.experiment.random):
            return -self.local.cost
        inner = self.objective.density.is_integrated
        factor = Cholesky(self.local.whole_information[inner][:, inner])
        return self.objective.log_volume(self.at, factor.log_determinant()) - self.local.cost

    def move_to(self, at: Prediction) -> None:
        self._secants = []
        self.at, self.local = at, Quadratic(self.objective, at, self.columns, self._used)

    def fit_beginnings(self, durations: list[float], limits: Limits) -> None:
        """A round on the data within each of these times from the start, with the scales held.

        If the run then fails further on, it goes back to where it was.
        """
        objective, first = self.objective, self.at
        for duration in [*durations, math.inf] if durations else ():
            is_whole, at, self._duration = duration == math.inf, self.at, duration
            self._used = None if is_whole else objective.experiment.elapsed <= self._duration
            at = at if at is first else objective.evaluate(at.point, duration=self._duration)
            self.radius = FIRST_STEP
            self.move_to(self._concentrated(first if at.failure else at))
            if not is_whole:
                self.descend(limits)

    def rescale(self) -> None:
        """Between rounds. Without penalties the scales are renewed with each run."""
        if not (self._has_penalties and self._has_hyperparameters):
            return
        point = best_hyperparameters(self.objective, self.at, self.movable, self._reach)
        shift = point - self.at.point
        # The linearised model overshoots where the run is far from linear, and then swings back.
        wider = np.minimum(_REGROWTH * self._reach, REACH)
        self._reach = np.where(shift * self._last_shift < 0, self._reach / 2, wider)
        self._last_shift = shift
        self.move_to(self.objective.with_point(self.at, point))

    def trial(self, step: np.ndarray, *, in_reverse: bool = False) -> tuple[Prediction, float]:
        """The run after this step, and its cost."""
        point, objective = self.at.point.copy(), self.objective
        point[self.columns] += step
        if in_reverse:
            at = objective.evaluate_in_reverse(point)
        else:
            at = objective.evaluate(point, duration=self._duration)
        at, self.runs = self._concentrated(at), self.runs + 1
        self.obstacle = at.failure or self.obstacle
        return at, objective.cost(at, self._used)

    def descend(self, limits: Limits) -> None:
        """One round."""
        self.obstacle, self.is_stuck = "", False
        if limits.method == "lm":
            self._levenberg_marquardt(limits, limits.steps)
        elif self._goes_on(limits) and not self._quasi_newton(limits):
            self._levenberg_marquardt(limits, _PATIENCE[math.inf])  # it alone can back off far

    def _goes_on(self, limits: Limits) -> bool:
        return self.runs < limits.max_runs and self.local.gain >= limits.tolerance

    def _concentrated(self, at: Prediction) -> Prediction:
        is_held = self._has_penalties or self._used is not None
        return at if is_held else with_error_scales(self.objective, at, self.movable)

    def _levenberg_marquardt(self, limits: Limits, steps: int) -> None:
        idle = 0
        while (steps > 0 or idle) and self._goes_on(limits):
            local, model = self.local, self.local.corrected(self._secants)
            step = model.damped(self.radius)[0]
            at, cost = self.trial(step)
            gained, length, steps = local.cost - cost, np.abs(step).max(), steps - 1
            if gained < _POOR * model.gain_of(step):
                self.radius = length / (2 if gained > 0 else 4)
            elif gained > _GOOD * model.gain_of(step):
                self.radius = min(max(self.radius, 2 * length), LONGEST_STEP)
            earlier, self._secants = self._secants, []
            if gained > 0:
                self.move_to(at)
                is_slow = self.local.gain > _SLOW * local.gain and gained < _CRAWL
                if is_slow or earlier:
                    secant = (step, self.local.gradient - local.gradient)
                    self._secants = [*earlier, secant][-_SECANTS:]
            idle = 0 if gained > limits.tolerance else idle + 1
            if idle >= next(n for gain, n in _PATIENCE.items() if self.local.gain <= gain):
                self.is_stuck, self.radius = True, FIRST_STEP
                return

    def _quasi_newton(self, limits: Limits) -> bool:
        """Whether it made progress."""
        local, in_reverse = self.local, limits.method == "lbfgs"
        metric = local.information + local.damped(self.radius)[1] * np.eye(len(self.columns))

        def cost_and_gradient(step: np.ndarray) -> tuple[float, np.ndarray | None]:
            at, cost = self.trial(step, in_reverse=in_reverse)
            if cost == math.inf:
                return cost, None
            return cost, self.objective.gradient(at, self._used)[self.columns]

        steps = min(limits.steps, limits.max_runs - self.runs - 1)
        start = (local.cost, local.gradient)
        step = quasi_newton(cost_and_gradient, start, metric, limits._replace(steps=steps))
        if step.any():
            at, cost = self.trial(step)
            if cost < local.cost:
                self.move_to(at)
        return self.local.cost < local.cost - limits.tolerance


def quasi_newton(
    function: Callable[[np.ndarray], tuple[float, np.ndarray | None]],
    start: tuple[float, np.ndarray],
    metric: np.ndarray,
    limits: Limits,
) -> np.ndarray:
    """The best step that limited-memory BFGS finds from a `start` of this cost and gradient.

    `function` gives the same two after a step, with None for the gradient of a failed run.
    """
    from scipy.optimize import minimize

    factor, origin = Cholesky(metric), np.zeros(len(metric))
    unit = float(np.linalg.norm(factor.whitened(start[1])))  # SciPy's first step has length 1
    best, lowest, idle, count = origin, start[0], 0, 0

    def scaled(z: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best, lowest, idle, count
        step, (cost, gradient) = unit * factor.unwhitened(z), start
        if z.any():
            is_near = np.abs(step - best).max() <= LONGEST_STEP
            cost, gradient = function(step) if is_near else (math.inf, None)
            idle, count = 0 if cost < lowest - limits.tolerance / 10 else idle + 1, count + 1
        if gradient is not None and cost < lowest:
            best, lowest = step, cost
        slopes = origin if gradient is None else factor.whitened(gradient)
        is_there = best is step and slopes @ slopes < limits.tolerance / 2
        if is_there or idle >= _PATIENCE[ROUGH] or count >= limits.steps:
            raise StopIteration
        # A failed run passes for a high one, so that the line search backs off.
        return 1.0 if gradient is None else (cost - start[0]) / unit**2, slopes / unit

    with contextlib.suppress(StopIteration):
        options = {"maxcor": _MEMORY, "ftol": 0.0, "gtol": 0.0}
        minimize(scaled, origin, jac=True, method="L-BFGS-B", options=options)
    return best
