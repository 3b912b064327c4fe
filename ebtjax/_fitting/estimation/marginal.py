"""The maximum of the marginal likelihood, by Newton's method in a trust region.

The gradient and the Hessian H come from a `Stencil`. The region, and whatever has to judge H, use
the Hessian of the linearised model, which is always positive. The covariance of the random effects
allows for that of the outer unknowns, as in Kass & Steffey (1989, JASA 84: 717).
"""

import numpy as np

from ..posterior.cholesky import Cholesky
from .descent import ROUGH, LocalSearch, Status
from .laplace import Laplace
from .scales import lowest_points
from .stencil import Curvature, Stencil, joint_gradient, marginal_cost, positive, principal

# The width of the differences, in standard errors, and the gain that is then not worth a step.
_SMOOTH, _RIPPLED = (0.15, 5e-5), (0.7, 1e-2)
_RIPPLED_MODE_AIM = 1e-4
_MOST_STEPS, _PLAIN_STEPS = 30, 2  # Newton steps; how many may do without the mixed differences
_SURPRISING, _MISLAID = 2.0, 10.0  # factors by which curvatures may be off: for that, and at all
_FIRST_RADIUS, _WIDEST_RADIUS, _TRIES = 2.0, 8.0, 4  # in standard errors; steps from one stencil
_NEARBY = 0.3  # a step, in standard errors, that leaves the linearised model much as it was
_DAMPINGS = 1.5 ** -np.arange(60.0)  # shares of one that is surely enough
_SHORT = 0.2  # in coordinates: a step back into a valley
_SOFTEST, _FLAT, _SADDLE = 0.1, 1e-3, -0.1  # curvatures, beside those of the linearised model


def maximise(laplace: Laplace, point: np.ndarray, *, with_covariance: bool = True) -> LocalSearch:
    """The mode at the best outer values. Its status is that of the whole search."""
    centre = laplace.mode(point)
    if centre.status != "converged":
        return centre
    search = _Newton(laplace, centre, with_covariance)
    status: Status = "" if laplace.outer.size else "converged"
    for count in range(_MOST_STEPS):
        status = status or search.advance(may_be_plain=count < _PLAIN_STEPS)
    return search.finished(status or "runs")


class _Newton:
    def __init__(self, laplace: Laplace, centre: LocalSearch, with_covariance: bool) -> None:
        self._laplace, self._centre, self._with_covariance = laplace, centre, with_covariance
        self._has_realigned = False
        self._known = laplace.linearised(centre)
        self._metric = _metric(self._known)
        (self._width, self._aim), self._radius, self._obstacle = _SMOOTH, _FIRST_RADIUS, ""

    def advance(self, may_be_plain: bool) -> Status:
        """One stencil, and a step from it."""
        strengths, axes = principal(self._known.hessian)
        # Long differences along what only seems to be flat would lose the mode.
        strengths = np.maximum(strengths, _SOFTEST * np.diag(axes.T @ self._metric @ axes))
        firm = Curvature((axes * strengths) @ axes.T, self._known.follow)
        stencil = self._laplace.stencil(self._centre, firm, self._width)
        if stencil.is_blocked:
            return self._blocked(stencil)
        if stencil.is_rippled and self._width != _RIPPLED[0]:
            return self._widened()
        self._known = Curvature(stencil.rough_hessian(), stencil.follow)
        if self._gain(stencil) < self._aim:
            if not self._with_covariance:
                return "converged"
        elif may_be_plain and stencil.ratios.max() < _SURPRISING and self._step(stencil):
            return ""
        return self._with_mixed_terms(stencil)

    def _with_mixed_terms(self, stencil: Stencil) -> Status:
        """A step by the whole Hessian, which alone can show that this is a maximum."""
        hessian = stencil.hessian()
        if stencil.is_blocked:
            return self._blocked(stencil)
        self._known = self._known._replace(hessian=hessian)
        is_local = stencil.ratios.max() < _MISLAID
        is_sound = is_local and self._relative(hessian)[0].min() > _SADDLE
        gain, has_moved = self._gain(stencil), self._step(stencil)
        is_last = is_local and not has_moved and self._width == _RIPPLED[0]
        if is_sound and gain < (ROUGH if is_last else self._aim):
            if stencil.is_aligned or self._has_realigned:
                return "converged"
            self._has_realigned = True
            return ""
        if is_last:
            return "stalled"
        return self._widened() if is_local and not has_moved else ""

    def finished(self, status: Status) -> LocalSearch:
        centre, (strengths, axes) = self._centre, principal(self._known.hessian)
        spread, inner = self._known.follow @ axes / np.sqrt(strengths), centre.columns
        centre.covariance = spread @ spread.T
        within = Cholesky(centre.local.information).solve(np.eye(len(inner)))
        centre.covariance[np.ix_(inner, inner)] += within
        centre.status, centre.obstacle = status, self._obstacle
        return centre

    def _widened(self) -> Status:
        (self._width, self._aim), self._radius = _RIPPLED, _FIRST_RADIUS
        self._laplace.aim_for(_RIPPLED_MODE_AIM)
        return ""

    def _blocked(self, stencil: Stencil) -> Status:
        self._obstacle = stencil.obstacle
        return "stalled"

    def _relative(
        self, hessian: np.ndarray, own: slice | np.ndarray = slice(None)
    ) -> tuple[np.ndarray, np.ndarray]:
        """Curvatures beside those of the metric, and their axes, which have length 1 in it."""
        from scipy.linalg import eigh

        return eigh(hessian[own][:, own], self._metric[own][:, own])

    def _open(self, stencil: Stencil) -> np.ndarray:
        """A spread that is as good as 0 goes no lower."""
        room = self._centre.at.point - lowest_points(self._laplace.objective)
        return (room[self._laplace.outer] > 0) | (stencil.gradient < 0)

    def _gain(self, stencil: Stencil) -> float:
        own = self._open(stencil)
        strengths, axes = principal(self._known.hessian[own][:, own])
        return float((stencil.gradient[own] @ axes) ** 2 @ (1 / strengths)) / 2

    def _step(self, stencil: Stencil) -> bool:
        """Go to a better mode, if the trust region has one."""
        own, centre, follow = self._open(stencil), self._centre, self._known.follow
        if not np.any(stencil.gradient[own]):
            return False
        strengths, axes = self._relative(self._known.hessian, own)
        slopes, step = stencil.gradient[own] @ axes, np.zeros(len(own))
        for _ in range(_TRIES):
            dampings = np.linalg.norm(slopes) / self._radius * _DAMPINGS[:, None]
            moves = -slopes / (np.maximum(np.abs(strengths), _FLAT) + dampings)
            move = moves[max(np.sum(np.linalg.norm(moves, axis=1) <= self._radius) - 1, 0)]
            step[own], offered = axes @ move, -move @ (slopes + strengths * move / 2)
            trial = self._laplace.mode(centre.at.point + follow @ step, centre)
            if trial.status == "converged":
                trial = min(trial, self._in_valley(trial, step, stencil), key=marginal_cost)
            gained, length = marginal_cost(centre) - marginal_cost(trial), np.linalg.norm(move)
            if gained < offered / 4:
                self._radius = float(length) / (2 if gained > 0 else 3)
            elif gained > offered / 2:
                self._radius = min(max(self._radius, 2 * float(length)), _WIDEST_RADIUS)
            if gained > 0:
                self._centre = trial
                if length > _NEARBY:
                    self._metric = _metric(self._laplace.linearised(trial))
                return True
            if offered < self._aim:
                break
        return False

    def _in_valley(self, trial: LocalSearch, step: np.ndarray, stencil: Stencil) -> LocalSearch:
        """A straight step leaves a curved valley, as the unforeseen part of F's gradient shows.
        A short step of all but the scales leads back."""
        laplace, (hessian, follow) = self._laplace, self._known
        own = ~laplace.objective.free.is_scale[laplace.outer]
        foreseen = stencil.joint_gradient + stencil.joint_hessian @ step
        slopes = (joint_gradient(trial, laplace.outer, follow) - foreseen)[own]
        back = -np.linalg.solve(
            positive(hessian)[own][:, own] + np.eye(own.sum()) / _SHORT**2, slopes
        )
        if not self._aim < -back @ slopes < self._radius**2:
            return trial
        return laplace.mode(trial.at.point + follow[:, own] @ back, trial)


def _metric(linearised: Curvature) -> np.ndarray:
    """With the identity added, no coordinate goes far where the likelihood is flat."""
    return linearised.hessian + np.eye(len(linearised.hessian))
