"""`boundary`: where in two parameters a population can exist, folds, or starts to oscillate."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._errors import InputError, SolverError, unknown_name
from ..._model.model import Model
from .. import report
from .arclength import trace
from .branches import Explorer, Special, Traced
from .conditions import at_flip, at_fold, at_hopf, at_invasion, invaders, invasion_rates
from .continuation import family_of, units_of, warn_of_stalls
from .defining_system import System
from .problem import FIRST, SECOND, Family, Spot
from .results import Curves, Point, as_branch, as_point

_POINT_KINDS = {"existence": "invasion", "fold": "fold", "hopf": "hopf", "flip": "flip"}


@dataclass(frozen=True, eq=False, repr=False)
class Boundary(Curves):
    """Curves of special points in two parameters.

    Attributes:
        kind: "existence", "fold", "hopf" or "flip".
        branches: each curve. On an existence boundary the invader is among the absent.
    """

    kind: str
    _traced: tuple[Traced, ...]

    def at(self, **value: float) -> list[Point]:
        """The exact points at which one parameter has a value: `hopf.at(mu=0.11)[0]["K"]`."""
        if len(value) != 1 or not set(value) <= set(self.parameters):
            raise InputError(f"Give the value of one of {' and '.join(self.parameters)}, by name.")
        ((name, wanted),) = value.items()
        own = self.parameters.index(name)
        found = [
            as_point(Special(_POINT_KINDS[self.kind], traced.system, spot))
            for traced in self._traced
            for spot in _crossings(traced, FIRST + own, wanted)
        ]
        return sorted(found, key=lambda point: point[self.parameters[1 - own]])

    def __repr__(self) -> str:
        plane = " and ".join(self.parameters)
        heading = f"{self.kind.capitalize()} boundary of {self.model_name} in {plane}"
        return report.lines(
            heading + ("" if self.branches else ": none found"), self._branch_rows()
        )


def boundary(
    model: Model,
    kind: str,
    ranges: Mapping[str, Sequence[float]],
    *,
    step: float = 0.05,
    period: float | None = None,
    **settings: Any,
) -> Boundary:
    """Follow a boundary: `boundary(model, "hopf", {"mu": (0.05, 0.3), "K": (0.1, 0.8)})`.

    It finds the curves that cross an edge or a middle line of the rectangle.

    Args:
        kind: "existence", where something can just invade; "fold"; "hopf"; or, for a periodic
            model, "flip", where the period doubles.
        step: the longest step, as a share of the ranges and of each unknown.
        period, settings: for a periodic model, as for `equilibrium`.
    """
    if kind not in _POINT_KINDS:
        raise InputError(unknown_name("boundary", kind, _POINT_KINDS))
    family = family_of(model, ranges, 2, step, period, settings)
    curves: list[Traced] = []
    for special in _seeds(family, _POINT_KINDS[kind], max(step, 0.1)):
        system, position = _system(special), special.spot.position
        scale = family.scale(position)
        if any(curve.holds(system, position, scale) for curve in curves):
            continue
        held = FIRST + SECOND - special.system.varying[0]
        first = system.solve(position, scale, np.eye(len(scale))[held])
        if first is None:
            raise SolverError(
                f"The {kind} boundary could not be followed from {family.describe(position)}."
            )
        path = trace(system, first, np.zeros(len(scale)), step)
        curves.append(
            Traced(system, path, np.array([_borders_stability(system, s) for s in path.spots]))
        )
    warn_of_stalls(family, curves)
    branches = tuple(map(as_branch, curves))
    return Boundary(
        type(model).__name__, family.names, units_of(model, family), branches, kind, tuple(curves)
    )


def _seeds(family: Family, kind: str, step: float) -> list[Special]:
    grid, specials, is_found = np.linspace(family.ranges[:, 0], family.ranges[:, 1], 3).T, [], False
    for along, line in itertools.product((1, 0), (1, 2, 0)):
        explorer = Explorer(family, FIRST + along, step, kind in ("hopf", "flip"))
        for value in grid[along][::-1]:
            values = np.where(np.arange(2) == along, value, grid[:, line])
            explorer.search_at(values)
        specials += [special for special in explorer.specials if special.kind == kind]
        is_found |= bool(explorer.branches)
    if not is_found:
        name = family.unknowns.layout.name
        raise SolverError(f"{name}: no equilibrium was found in these ranges. {family.why_not()}")
    return specials


def _system(special: Special) -> System:
    system = replace(special.system, varying=(FIRST, SECOND))
    if special.kind != "invasion":
        return {"fold": at_fold, "hopf": at_hopf, "flip": at_flip}[special.kind](system)
    rates = invasion_rates(system, special.spot)
    arrives = invaders(system, special.spot)[:FIRST][~system.present] > 0
    return at_invasion(
        system, np.flatnonzero(~system.present)[np.argmin(np.where(arrives, np.abs(rates), np.inf))]
    )


def _borders_stability(system: System, spot: Spot) -> bool:
    """Whether nothing is unstable, apart from the eigenvalue that is zero on this boundary."""
    is_closed = np.all(invasion_rates(system, spot) < 1e-7)
    return bool(is_closed and system.family.unstable_count(spot.position, 1e-4) == 0)


def _crossings(traced: Traced, place: int, value: float) -> list[Spot]:
    system, found = traced.system, []
    positions = np.array([spot.position for spot in traced.path.spots])
    excess = positions[:, place] - value
    excess[np.abs(excess) < 1e-9 * system.family.scale(positions[0])[place]] = 0.0
    for k in np.flatnonzero(np.sign(excess[:-1]) * np.sign(excess[1:]) < 0):
        share = excess[k] / (excess[k] - excess[k + 1])
        position = positions[k] + share * (positions[k + 1] - positions[k])
        spot = system.solve(position, system.family.scale(position), np.eye(len(position))[place])
        if spot is None:
            raise SolverError(
                f"The boundary has a corner at {system.family.describe(position)}. Shorten step=."
            )
        found.append(spot)
    return found + [traced.path.spots[k] for k in np.flatnonzero(excess == 0)]
