"""The equations of a curve of equilibria, solved on the host.

A system frees some entries of a position, and may add conditions, such as that of a fold.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .problem import FIRST, Family, Spot


@dataclass(frozen=True, eq=False)
class System:
    family: Family
    present: np.ndarray
    varying: tuple[int, ...]  # of FIRST, SECOND and FREQUENCY
    conditions: Callable[[Spot], Any] | None = None

    def adding(self, conditions: Callable[[Spot], Any], *varying: int) -> "System":
        return replace(self, conditions=conditions, varying=(*self.varying, *varying))

    def solve(self, position: np.ndarray, scale: np.ndarray, normal: Any = None) -> Spot | None:
        """Newton's method within the plane through `position` with this normal, in scaled units."""
        found = self._newton(position, position, scale, normal)
        nearer = None if found else self.family.nearer(position)
        return found if nearer is None else self._newton(position, nearer, scale, normal)

    def _newton(
        self, start: np.ndarray, position: np.ndarray, scale: np.ndarray, normal: Any
    ) -> Spot | None:
        last, slopes = np.inf, None
        for _ in range(8 if self.conditions is None else 24):
            spot = self.family.spot(position)
            found = self._towards_equilibria(spot, scale)
            if found is None:
                return None
            step, along = found
            if self.conditions is not None and np.abs(step).max() > 1e-8:
                position = position + step * scale
                continue
            values = np.ravel(self.conditions(spot)) if self.conditions else np.zeros(0)
            if slopes is None or last > 1e-4:
                slopes = self._slopes(spot, values, along, scale)
            rows, excess = slopes @ along, values
            if normal is not None:
                rows = np.vstack([rows, normal @ along])
                excess = np.append(excess, normal @ ((position - start) / scale + step))
            if not np.isfinite(rows.sum() + excess.sum()) or np.linalg.det(rows) == 0:
                return None
            step = step - along @ np.linalg.solve(rows, excess)
            size, position = np.abs(step).max(), position + step * scale
            if size < 1e-10 or last / 2 < size < 1e-7:
                ways = (
                    np.linalg.svd(_unit_rows(slopes @ along))[2] if len(values) else np.ones((1, 1))
                )
                return spot._replace(tangent=along @ ways[-1] * scale)
            if size > min(1.0, 2 * last):
                return None
            last = size
        return None

    def _towards_equilibria(self, spot: Spot, scale: np.ndarray) -> tuple[Any, Any] | None:
        """The shortest Newton step to an equilibrium, and the directions that stay at one."""
        point, jacobian = spot.position[:FIRST], spot.jacobian.copy()
        divides = np.flatnonzero(self.family.usual[1] & (point != 0))
        jacobian[divides, divides] -= spot.residual[divides] / point[divides]
        is_constant = (
            self.family.unknowns.is_variable & ~spot.jacobian.any(axis=1) & (spot.residual == 0)
        )
        rows = np.flatnonzero(self.present & ~is_constant)
        free = np.array([*rows, *self.varying])
        table = np.column_stack([jacobian[rows][:, free] * scale[free], spot.residual[rows]])
        sizes = np.abs(table[:, :-1]).max(axis=1, keepdims=True, initial=0)
        if not np.isfinite(table).all() or not sizes.all():
            return None
        table /= sizes
        left, singular, right = np.linalg.svd(table[:, :-1])
        if not singular.all():
            return None
        step, along = np.zeros(len(scale)), np.zeros((len(scale), len(self.varying)))
        step[free] = -right[: len(rows)].T @ (left.T @ table[:, -1] / singular)
        along[free] = right[len(rows) :].T
        return step, along

    def _slopes(self, spot: Spot, values: np.ndarray, along: np.ndarray, scale: np.ndarray) -> Any:
        """Of the added conditions, by differences taken along the equilibria."""
        if self.conditions is None:
            return np.zeros((0, len(scale)))
        nearby = (self.family.spot(spot.position + 1e-6 * way * scale) for way in along.T)
        changes = np.transpose([np.ravel(self.conditions(other)) - values for other in nearby])
        return changes / 1e-6 @ along.T


def _unit_rows(matrix: np.ndarray) -> np.ndarray:
    return matrix / np.abs(matrix).max(axis=1, keepdims=True)
