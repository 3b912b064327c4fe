"""The gradient and Hessian of the marginal cost M = F + D, from modes around a centre.

F is the joint cost at the mode. Its gradient is known, since the mode is stationary. D is the term
with the determinant, whose derivatives would take second derivatives of the run, so they come from
central differences. Those are taken along the principal axes of an earlier Hessian, over a share
of a standard error, which is wide enough to bridge the ripple of a run's first derivatives.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..posterior.objective import Objective, Prediction
from ..threads import in_threads
from .descent import LocalSearch

LEAST_CURVATURE = 0.01  # in coordinates: a standard error of 10
_WIDEST = (0.1, 0.3)  # in coordinates: at a narrow width, and for each standard error of a wide one
_MOST_PAIRS = 45  # so that the work grows only in proportion to the number of unknowns
_SLIGHT = 0.02  # a curvature of D, beside that of M, that does not matter to a standard error
_LEFT_OVER = 1e-4  # a gain in a mode that leaves D too uncertain for narrow differences
_ALIGNED = 0.4  # the least eigenvalue of a Hessian whose diagonal has been scaled to 1
_HYPER_STEP = 1e-4  # of differences that need no run


class Curvature(NamedTuple):
    """By the outer coordinates, which are those that are not integrated out."""

    hessian: np.ndarray
    follow: np.ndarray  # (all coordinates, outer): how the mode moves with them


def principal(hessian: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The curvatures, made positive, and their axes in columns."""
    strengths, axes = np.linalg.eigh(hessian)
    return np.maximum(np.abs(strengths), LEAST_CURVATURE), axes


def positive(hessian: np.ndarray) -> np.ndarray:
    strengths, axes = principal(hessian)
    return (axes * strengths) @ axes.T


def marginal_cost(mode: LocalSearch) -> float:
    """What its search has left to gain is allowed for."""
    return -mode.height - mode.local.gain if mode.status == "converged" else np.inf


def nudged(objective: Objective, at: Prediction, column: int, step: float) -> Prediction:
    """With one hyperparameter's coordinate moved."""
    return objective.with_point(at, at.point + step * (np.arange(len(at.point)) == column))


def joint_gradient(mode: LocalSearch, outer: np.ndarray, follow: np.ndarray) -> np.ndarray:
    """Of F. Going along with the mode makes up for what its search has left."""
    objective = mode.objective
    found = objective.gradient(mode.at)
    for k in outer[~objective.free.is_in_run[outer]]:
        up, down = (nudged(objective, mode.at, k, x) for x in (_HYPER_STEP, -_HYPER_STEP))
        found[k] = (objective.cost(up) - objective.cost(down)) / (2 * _HYPER_STEP)
    return found @ follow


class Stencil:
    """If a mode is not found it `is_blocked`, with any failed run as `obstacle`, and means nothing.

    Args:
        mode_near: finds the mode for the outer coordinates of a point.
        width: in standard errors.

    Attributes:
        gradient, follow: of M, and of the mode.
        joint_gradient, joint_hessian: of F.
        is_rippled: whether bumps have kept many of the searches from reaching their modes.
        is_aligned: False if `hessian` has found other axes, which magnifies its errors.
        ratios: of the curvature along each axis to the earlier one.
    """

    def __init__(
        self,
        mode_near: Callable[[np.ndarray], LocalSearch],
        centre: LocalSearch,
        outer: np.ndarray,
        earlier: Curvature,
        width: float,
    ) -> None:
        self._mode_near, self._centre, self.obstacle = mode_near, centre, ""
        self.is_aligned, self.is_blocked = True, False
        strengths, axes = principal(earlier.hessian)
        lengths = np.minimum(width / np.sqrt(strengths), max(_WIDEST[0], _WIDEST[1] * width))
        steps, self._inverse = axes * lengths, (axes / lengths).T
        moves, count = (earlier.follow @ steps).T, len(outer)
        modes = self._modes([*moves, *-moves])
        self.is_rippled = np.mean([mode.local.gain > _LEFT_OVER for mode in modes]) > 1 / 4
        self._moves = np.reshape([x.at.point - centre.at.point for x in modes], (2, count, -1))
        self.follow = (self._moves[0] - self._moves[1]).T / 2 @ self._inverse
        self.joint_gradient = joint_gradient(centre, outer, self.follow)
        slopes = [joint_gradient(mode, outer, self.follow) @ steps for mode in modes]
        joint, self._volume = self._parts(modes).reshape(2, 2, count)
        self.gradient = (
            self.joint_gradient + (self._volume[0] - self._volume[1]) / 2 @ self._inverse
        )

        # A long step leaves a curved valley. So each mixed term comes from the shorter of its two
        # steps, and the diagonal combines values and slopes in a way that cancels the quartic term.
        by_slopes = (np.array(slopes[:count]) - np.array(slopes[count:])) / 2
        self._joint = np.tril(by_slopes, -1) + np.tril(by_slopes, -1).T
        np.fill_diagonal(self._joint, 2 * joint.sum(axis=0) - np.diag(by_slopes))
        self.joint_hessian = self._in_coordinates(self._joint)
        self._diagonal = np.diag(self._joint) + self._volume.sum(axis=0)
        # Across a curved valley the curvature along it changes fast. So take that at the floor.
        thirds = (
            np.array(slopes[:count]) + np.array(slopes[count:]) - 2 * self.joint_gradient @ steps
        )
        to_floor = -self.gradient @ steps / np.maximum(self._diagonal, strengths * lengths**2)
        self._diagonal += np.triu(thirds, 1) @ np.clip(to_floor, -1, 1)
        self._sizes = np.maximum(np.abs(self._diagonal), LEAST_CURVATURE * lengths**2)
        self.ratios = self._sizes / (strengths * lengths**2)

    def rough_hessian(self) -> np.ndarray:
        """It keeps the earlier axes."""
        return self._in_coordinates(np.diag(self._diagonal))

    def hessian(self) -> np.ndarray:
        """This takes two more modes for each pair of axes along which D changes much."""
        (up, down), matrix = self._volume, self._joint.copy()
        bends = up + down
        # A slope of D changes with the scales, by about a tenth for each of their standard errors.
        change = np.abs(bends) / self._sizes + np.abs(up - down) / 20 / np.sqrt(self._sizes)
        # A mixed term is seldom above the geometric mean of the two changes.
        both = {x: np.prod(change[[*x]]) for x in itertools.combinations(range(len(up)), 2)}
        pairs = sorted((x for x in both if both[x] > _SLIGHT**2), key=both.__getitem__)[
            -_MOST_PAIRS:
        ]
        modes = self._modes([side[j] + side[k] for j, k in pairs for side in self._moves])
        for (j, k), found in zip(pairs, self._parts(modes)[1].reshape(-1, 2), strict=True):
            matrix[j, k] = matrix[k, j] = matrix[j, k] + (found.sum() - bends[j] - bends[k]) / 2
        np.fill_diagonal(matrix, self._diagonal)
        scaled = matrix / np.sqrt(np.outer(self._sizes, self._sizes))
        self.is_aligned = np.abs(np.linalg.eigvalsh(scaled)).min() > _ALIGNED
        return self._in_coordinates(matrix)

    def _in_coordinates(self, matrix: np.ndarray) -> np.ndarray:
        return self._inverse.T @ matrix @ self._inverse

    def _modes(self, moves: list[np.ndarray]) -> list[LocalSearch]:
        modes = in_threads(self._mode_near, [self._centre.at.point + move for move in moves])
        for mode in (mode for mode in modes if mode.status != "converged"):
            self.is_blocked, self.obstacle = True, mode.at.failure or mode.obstacle or self.obstacle
        return [mode if mode.status == "converged" else self._centre for mode in modes]

    def _parts(self, modes: list[LocalSearch]) -> np.ndarray:
        """F and D for each, above those of the centre."""
        every = [self._centre, *modes]
        joint = np.array([mode.local.cost - mode.local.gain for mode in every])
        both = np.array([joint, np.array([*map(marginal_cost, every)]) - joint])
        return both[:, 1:] - both[:, :1]
