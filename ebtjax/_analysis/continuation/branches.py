"""Finds the branches of equilibria along one parameter, going from each to those that it meets."""

import warnings
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from .arclength import Path, trace
from .conditions import invaders
from .defining_system import System
from .problem import FIRST, Family, Spot
from .special_points import mark, stable_marks


class Special(NamedTuple):
    kind: str  # "invasion", "fold", "hopf" or "flip"
    system: System
    spot: Spot


class Traced(NamedTuple):
    system: System
    path: Path
    stable: np.ndarray | None

    def holds(self, system: System, position: np.ndarray, scale: np.ndarray) -> bool:
        is_alike = np.array_equal(self.system.present, system.present)
        return is_alike and self.path.covers(position, scale)


@dataclass
class Explorer:
    family: Family
    varying: int
    step: float
    with_stability: bool
    branches: list[Traced] = field(default_factory=list)
    specials: list[Special] = field(default_factory=list)

    def search_at(self, values: Any, guess: Any = None) -> None:
        """Add the branch through an equilibrium at these parameter values, and all that meet it."""
        position = self.family.search(values, guess)
        if position is not None:
            present = ~self.family.unknowns.is_abundance | (position[:FIRST] != 0)
            self._explore(System(self.family, present, (self.varying,)), position, self.varying)

    def _explore(self, system: System, position: np.ndarray, held: int, least: Any = 0.0) -> None:
        scale = self.family.scale(position, least)
        if any(branch.holds(system, position, scale) for branch in self.branches):
            return
        first = system.solve(position, scale, np.eye(len(scale))[held])
        if first is None:
            where = self.family.describe(position)
            why = self.family.why_stalled()
            warnings.warn(f"A branch at {where} could not be followed.{why}", stacklevel=4)
            return
        path = trace(system, first, self._least_scales(first, scale), self.step)
        marks = mark(system, path, with_stability=self.with_stability)
        stable = stable_marks(system, marks) if self.with_stability else None
        self.branches.append(Traced(system, path._replace(spots=[m.spot for m in marks]), stable))
        new = [Special(m.kind, system, m.spot) for m in marks if m.kind not in ("", "end")]
        new += [Special("invasion", *leaving) for leaving in path.exits if leaving]
        new = [special for special in new if not self._knows(special)]
        self.specials += new
        for kind, residents, spot in new:
            if kind == "invasion":
                self._explore(residents, spot.position, self.varying)
                # Without feedback, any amount of the invader would be at equilibrium there.
                if not self.family.unknowns.scope.is_linear:
                    self._invade(residents, spot)

    def _least_scales(self, first: Spot, scale: np.ndarray) -> np.ndarray:
        """What is only just present gets the scale on which it changes, not that of its amount."""
        amounts, pace = np.abs(first.position), np.abs(first.tangent / scale)
        is_new = ~self.family.unknowns.is_variable | (scale > amounts)[:FIRST]
        births = first.position[:FIRST][self.family.unknowns.is_birth]
        is_new |= births.size > 0 and not births.any()  # a bare environment needs few points
        is_new = np.append(is_new, [False] * 3)
        others = max(pace[~is_new].max(), 1e-4 * pace.max())
        return np.where(is_new & (amounts > 0), np.abs(first.tangent) / others / 4, 0.0)

    def _knows(self, special: Special) -> bool:
        position = special.spot.position
        return any(
            other.kind == special.kind
            and np.array_equal(other.system.present, special.system.present)
            and np.all(np.abs(other.spot.position - position) < 1e-5 * self.family.scale(position))
            for other in self.specials
        )

    def _invade(self, residents: System, spot: Spot) -> None:
        """Step onto the branch on which the invaders are present, by an amount that is felt."""
        mix, there = invaders(residents, spot), np.flatnonzero(residents.present)
        jacobian, amounts = spot.jacobian[there], spot.position[there]
        effect = -np.linalg.pinv(jacobian[:, there], rcond=0) @ jacobian @ mix
        felt = np.abs(effect[amounts != 0] / amounts[amounts != 0]).max(initial=0)
        arrives = mix[:FIRST] > 0
        amount = 1 / felt if felt else np.min(self.family.usual[0][arrives] / mix[mix > 0])
        change = amount * mix
        change[there] = amount * effect
        more = replace(residents, present=residents.present | arrives)
        self._explore(more, spot.position + 1e-4 * change, int(np.argmax(mix)), np.abs(change))
