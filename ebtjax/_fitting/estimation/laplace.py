"""Random effects u, integrated out by Laplace's approximation (Skaug & Fournier 2006,
Computational Statistics & Data Analysis 51: 699):

    log L(θ) = log p(data, û | θ) + log det(2π / H) / 2

Here û is the mode for the outer unknowns θ, and H is the information about u there. That is the
Hessian without the second derivatives of the run, so L is exact for a linear Gaussian model.

`marginal.py` finds the best θ.
"""

import itertools
import math

import numpy as np

from ..posterior.cholesky import Cholesky
from ..posterior.objective import Objective
from .descent import LONGEST_STEP, Limits, LocalSearch, quasi_newton
from .scales import LinearisedCost
from .search import optimise
from .stencil import Curvature, Stencil, nudged, positive

_MODE_AIM = 1e-7  # the determinant has an error of about the root of this
_HYPER_STEP = 0.01  # of second differences that need no run


class Laplace:
    """The marginal likelihood, as a function of the outer unknowns that are `movable`."""

    def __init__(self, objective: Objective, movable: np.ndarray, limits: Limits) -> None:
        self.objective, self._inner = objective, objective.density.is_integrated
        self._movable, self.outer = movable, np.flatnonzero(movable & ~self._inner)
        self._limits = limits._replace(tolerance=_MODE_AIM)

    def aim_for(self, tolerance: float) -> None:
        """The gain that the search for a mode may leave."""
        self._limits = self._limits._replace(tolerance=tolerance)

    def mode(self, point: np.ndarray, near: LocalSearch | None = None) -> LocalSearch:
        """The search for û from this point. One that is `near` lends its information."""
        if near is not None and self._limits.method == "lbfgs":
            point = self._by_gradients(point, near.local.information)
        search = LocalSearch(self.objective, self.objective.evaluate(point), self._inner)
        search.radius = LONGEST_STEP
        optimise([search], self._limits)
        return search

    def stencil(self, centre: LocalSearch, earlier: Curvature, width: float) -> Stencil:
        return Stencil(lambda point: self.mode(point, centre), centre, self.outer, earlier, width)

    def linearised(self, centre: LocalSearch) -> Curvature:
        """Without any run, and so without the change of the Jacobian.

        With x what a run reads, s the hyperparameters, B = ∂g/∂s and S the Hessian of
        `LinearisedCost`, the joint Hessian is [[H, B], [Bᵀ, S + BᵀH⁻¹B]]. û is then eliminated.
        """
        objective, at, h = self.objective, centre.at, _HYPER_STEP
        moving = self._movable | self._inner
        x, s = (np.flatnonzero(moving & (objective.free.is_in_run == y)) for y in (True, False))
        joint, block = objective.information(at), np.zeros((len(s), len(s)))
        linearised = LinearisedCost(objective, at, moving)

        def cost(j: int, along_j: float, k: int, along_k: float) -> float:
            return linearised(nudged(objective, nudged(objective, at, j, along_j), k, along_k))

        for k in s.tolist():
            up, down = (objective.gradient(nudged(objective, at, k, y))[x] for y in (h, -h))
            joint[x, k] = joint[k, x] = (up - down) / (2 * h)
        for (a, j), (b, k) in itertools.combinations_with_replacement(enumerate(s.tolist()), 2):
            corners = [p * q * cost(j, p * h, k, q * h) for p in (1, -1) for q in (1, -1)]
            block[a, b] = block[b, a] = sum(corners) / (4 * h**2)
        mixed = Cholesky(joint[np.ix_(x, x)]).whitened(joint[np.ix_(x, s)])
        joint[np.ix_(s, s)] = positive(block) + mixed.T @ mixed
        follow = np.eye(len(joint))[:, self.outer]
        pulls = joint[np.ix_(self._inner, self.outer)]
        follow[self._inner] = -Cholesky(centre.local.information).solve(pulls)
        return Curvature(positive(follow.T @ joint @ follow), follow)

    def _by_gradients(self, point: np.ndarray, information: np.ndarray) -> np.ndarray:
        """Closer to the mode, without a Jacobian."""
        objective, basis = self.objective, np.eye(len(point))[:, self._inner]

        def cost_and_gradient(step: np.ndarray) -> tuple[float, np.ndarray | None]:
            at = objective.evaluate_in_reverse(point + basis @ step)
            cost = objective.cost(at)
            return cost, objective.gradient(at)[self._inner] if cost < math.inf else None

        cost, gradient = cost_and_gradient(np.zeros(len(information)))
        if gradient is None or not gradient.any():
            return point
        step = quasi_newton(cost_and_gradient, (cost, gradient), information, self._limits)
        return point + basis @ step
