"""The equations of a curve, their corrector, and the test functions of special points.

A defining system frees some entries of a position y, and may add conditions c(y) = 0, such as that
of a fold, to those of an equilibrium, F(y) = 0. The corrector is Newton's method in two parts:

    Δy = -J⁺ F - N z.

The first is the shortest step to an equilibrium, by the Moore-Penrose inverse of J = ∂F/∂y. The
columns of N span the null space of J, and z is such that c vanishes and y stays in a given plane.
So the slopes of c, which are differences, are needed in only two or three directions.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float

from ..numerics.arrays import HostMask, HostMatrix
from ..numerics.derivatives import DIFFERENCE_STEP, difference_quotient
from ..numerics.matrices import kinship, schur_complement
from ..numerics.newton import Iterate, Step, newton, unit_rows
from .problem import FIRST, FREQUENCY, CurvePoint, CurveProblem, EquilibriumProblem, Position

_MOST_STEPS = 8  # thrice that with conditions; if it takes more, a shorter step does better
_AT_EQUILIBRIUM = 1e-8  # the added conditions mean something only this near to one
_SAME_SLOPES = 1e-4  # after a step this short, their last slopes still serve
_NO_SHARE = 1e-13  # of an eigenvector's largest entry: what is below it is rounding

Problem = TypeVar("Problem", bound=CurveProblem, covariant=True)
Test = Callable[[CurvePoint], float | np.ndarray]
_Directions = Float[np.ndarray, "unknowns+3 varying"]


class _Correction(NamedTuple):
    trial: Position
    slopes: Float[np.ndarray, "conditions unknowns+3"] | None = None
    last: tuple[CurvePoint, _Directions] | None = None  # of the last full step


@dataclass(frozen=True, eq=False)
class DefiningSystem(Generic[Problem]):
    problem: Problem
    present: HostMask
    varying: tuple[int, ...]  # of FIRST, SECOND and FREQUENCY
    conditions: Test | None = None

    def correct(
        self, start: Position, scale: Position, normal: Position | None = None
    ) -> CurvePoint | None:
        """The solution in the plane through `start` with this normal, which is in scaled units."""

        def take_step(now: Iterate[_Correction]) -> Step[_Correction]:
            (position, slopes, _), failure = now.state, Step(now.state, gives_up=True)
            point = self.problem.evaluate(position)
            if (found := self._towards_equilibria(point, scale)) is None:
                return failure
            step, along = found
            if self.conditions is not None and np.abs(step).max() > _AT_EQUILIBRIUM:
                return Step(now.state._replace(trial=position + step * scale))
            excess = np.ravel(self.conditions(point)) if self.conditions else np.zeros(0)
            if slopes is None or now.size > _SAME_SLOPES:
                slopes = self._slopes(point, excess, along, scale)
            rows = slopes @ along
            if normal is not None:
                rows = np.vstack([rows, normal @ along])
                excess = np.append(excess, normal @ ((position - start) / scale + step))
            if not np.isfinite(rows.sum() + excess.sum()) or np.linalg.det(rows) == 0:
                return failure
            step = step - along @ np.linalg.solve(rows, excess)
            new = _Correction(trial=position + step * scale, slopes=slopes, last=(point, along))
            size = np.abs(step).max()
            diverges = size > min(1.0, 2 * now.size)
            return Step(new, size=size, is_full=True, gives_up=diverges, noise=self.problem.noise)

        def solve(trial: Position | None) -> CurvePoint | None:
            if trial is None:
                return None
            most = _MOST_STEPS * (3 if self.conditions else 1)
            found = newton(
                take_step,
                _Correction(trial),
                most_steps=most,
                tolerance=self.problem.tolerance,
                compiled=False,
            )
            _, slopes, last = found.state
            if not found.converged or slopes is None or last is None:
                return None
            point, along = last
            way = np.linalg.svd(unit_rows(slopes @ along, 0)[0])[2][-1] if len(slopes) else [1.0]
            return point._replace(tangent=along @ way * scale)

        return solve(start) or solve(self.problem.nearer(start))

    def _towards_equilibria(
        self, point: CurvePoint, scale: Position
    ) -> tuple[Position, _Directions] | None:
        """-J⁺ F and N, in scaled units. Conditions per capita are divided by the amount."""
        unknowns, jacobian = point.position[:FIRST], point.jacobian.copy()
        divides = np.flatnonzero(self.problem.usual[1] & (unknowns != 0))
        jacobian[divides, divides] -= point.residual[divides] / unknowns[divides]
        is_idle = ~point.jacobian.any(axis=1) & (point.residual == 0)
        rows = np.flatnonzero(self.present & ~(self.problem.coordinates.is_variable & is_idle))
        free = np.array([*rows, *self.varying])
        matrix, residual = jacobian[rows][:, free] * scale[free], point.residual[rows, None]
        if not np.isfinite(matrix.sum() + residual.sum()) or not matrix.any(axis=1).all():
            return None
        matrix, residual = unit_rows(matrix, residual)
        left, singular, right = np.linalg.svd(matrix)
        if not singular.all():
            return None
        step, along = np.zeros(len(scale)), np.zeros((len(scale), len(self.varying)))
        step[free] = -right[: len(rows)].T @ (left.T @ residual[:, 0] / singular)
        along[free] = right[len(rows) :].T
        return step, along

    def _slopes(
        self, point: CurvePoint, values: np.ndarray, along: _Directions, scale: Position
    ) -> HostMatrix:
        """Of the added conditions, by differences taken along the equilibria."""
        if (conditions := self.conditions) is None:
            return np.zeros((0, len(scale)))
        nearby = (point.position + DIFFERENCE_STEP * way * scale for way in along.T)
        ahead = np.transpose([np.ravel(conditions(self.problem.evaluate(y))) for y in nearby])
        return difference_quotient([values[:, None], ahead].__getitem__, DIFFERENCE_STEP) @ along.T

    def invasion_rates(self, point: CurvePoint) -> Float[np.ndarray, " absent"]:
        """For each absent unknown, a number with the sign of its growth rate when rare."""
        if self.present.all():
            return np.zeros(0)
        matrix = self._among_absent(point)
        if np.count_nonzero(matrix) == np.count_nonzero(np.diagonal(matrix)):
            return np.diagonal(matrix)
        return np.array([np.linalg.eigvals(matrix[k][:, k]).real.max() for k in kinship(matrix)])

    def invaders(self, point: CurvePoint) -> Position:
        """At an invasion point, the mix of the absent that neither grows nor declines."""
        rates, vectors = np.linalg.eig(self._among_absent(point))
        mix, direction = np.abs(vectors[:, np.argmin(np.abs(rates))]), np.zeros(len(point.position))
        direction[:FIRST][~self.present] = np.where(mix > _NO_SHARE * mix.max(), mix, 0.0)
        return direction

    def _among_absent(self, point: CurvePoint) -> HostMatrix:
        """Their Jacobian, with the totals through which they act on each other removed."""
        totals = self.problem.coordinates.is_total
        return schur_complement(point.jacobian[:, :FIRST], ~self.present, totals)

    def at_invasion(self, unknown: int) -> "DefiningSystem":
        place = np.count_nonzero(~self.present[:unknown])
        return replace(self, conditions=lambda point: self.invasion_rates(point)[place])

    def at_bifurcation(self: "DefiningSystem[EquilibriumProblem]", kind: str) -> "DefiningSystem":
        """With the condition of a "fold", "flip" or "hopf". The last frees the frequency."""
        tests: dict[str, Test] = {
            "fold": lambda point: fold_test(self.present, point),
            "flip": lambda point: self.problem.flip_test(point.position),
            "hopf": lambda point: self.problem.hopf_test(point.position),
        }
        varying = (*self.varying, FREQUENCY) if kind == "hopf" else self.varying
        return replace(self, conditions=tests[kind], varying=varying)


def fold_test(present: HostMask, point: CurvePoint) -> float:
    """det(-J): negative where an odd number of the residents' eigenvalues is real and positive."""
    kept = np.flatnonzero(present & point.jacobian.any(axis=1))
    return np.linalg.det(-point.jacobian[kept][:, kept])
