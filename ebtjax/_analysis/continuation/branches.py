"""Finds the branches of equilibria along one parameter, going from each to those that it meets.

Branches meet at invasion points, which are transcritical bifurcations. The new branch leaves one
in the direction of the invaders' mix m, with the residents changing by -J⁻¹ (∂F/∂m) m.
"""

import warnings
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .arclength import Curve, SpecialPoint, follow
from .defining_system import DefiningSystem
from .problem import FIRST, CurvePoint, EquilibriumProblem, Position, Varied
from .special_points import with_special_points

_SAME_POINT = 1e-5  # found from two branches, it differs by more than the corrector's tolerance
_FIRST_STEP = 1e-4  # onto a new branch, as the relative change in the resident that feels it most


@dataclass
class BranchSearch:
    problem: EquilibriumProblem
    varying: int
    step: float
    with_stability: bool
    curves: list[Curve] = field(default_factory=list)
    special_points: list[SpecialPoint] = field(default_factory=list)

    def search_at(self, values: Varied, guess: Any = None) -> None:
        """Add the branch through an equilibrium at these parameter values, and all that meet it."""
        position = self.problem.search(values, guess)
        if position is not None:
            present = ~self.problem.coordinates.is_abundance | (position[:FIRST] != 0)
            system = DefiningSystem(self.problem, present=present, varying=(self.varying,))
            self._add(system, position, held=self.varying)

    def _add(
        self, system: DefiningSystem, position: Position, held: int, least: Position | float = 0.0
    ) -> None:
        scale = self.problem.scale(position, least)
        if any(curve.covers(system, position, scale) for curve in self.curves):
            return
        first = system.correct(position, scale, np.eye(len(scale))[held])
        if first is None:
            where, why = self.problem.describe(position), self.problem.why_stalled()
            warnings.warn(f"A branch at {where} could not be followed." + why, stacklevel=4)
            return
        curve = follow(system, first, self._least_scales(first, scale), self.step)
        curve, special_points = with_special_points(curve, with_stability=self.with_stability)
        self.curves.append(curve)
        new = [special for special in special_points if not self._knows(special)]
        self.special_points += new
        for kind, residents, point in new:
            if kind == "invasion":
                self._add(residents, point.position, held=self.varying)
                # Without feedback, any amount of the invader would be at equilibrium there.
                if not self.problem.coordinates.structure.is_linear:
                    self._invade(residents, point)

    def _least_scales(self, first: CurvePoint, scale: Position) -> Position:
        """What is only just present gets the scale on which it changes, not that of its amount."""
        amounts, speeds = np.abs(first.position), np.abs(first.tangent / scale)
        is_new = ~self.problem.coordinates.is_variable | (scale > amounts)[:FIRST]
        births = first.position[:FIRST][self.problem.coordinates.is_birth]
        is_new |= births.size > 0 and not births.any()  # a bare environment needs few points
        is_new = np.pad(is_new, (0, 3))
        others = max(speeds[~is_new].max(), _FIRST_STEP * speeds.max())
        return np.where(is_new & (amounts > 0), np.abs(first.tangent) / others / 4, 0.0)

    def _knows(self, special: SpecialPoint) -> bool:
        position = special.point.position
        return any(
            np.all(np.abs(point.position - position) < _SAME_POINT * self.problem.scale(position))
            for kind, system, point in self.special_points
            if kind == special.kind and np.array_equal(system.present, special.system.present)
        )

    def _invade(self, residents: DefiningSystem, point: CurvePoint) -> None:
        """Step onto the branch on which the invaders are present, by an amount that is felt."""
        mix, there = residents.invaders(point), np.flatnonzero(residents.present)
        jacobian, amounts = point.jacobian[there], point.position[there]
        effect = -np.linalg.pinv(jacobian[:, there], rcond=0) @ jacobian @ mix
        felt = np.abs(effect[amounts != 0] / amounts[amounts != 0]).max(initial=0)
        arrives = mix[:FIRST] > 0
        amount = 1 / felt if felt else np.min(self.problem.usual[0][arrives] / mix[mix > 0])
        change = amount * mix
        change[there] = amount * effect
        more = replace(residents, present=residents.present | arrives)
        self._add(more, point.position + _FIRST_STEP * change, int(np.argmax(mix)), np.abs(change))
