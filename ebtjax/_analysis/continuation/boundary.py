"""`boundary`: where in two parameters a population can exist, folds, or starts to oscillate."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._errors import InputError, SolverError, advice, unknown_name
from ..._model.model import Model
from .. import report
from .arclength import Curve, SpecialPoint, follow
from .branches import BranchSearch
from .continuation import common_fields, problem_of
from .defining_system import DefiningSystem
from .problem import FIRST, SECOND, CurvePoint, EquilibriumProblem
from .results import Curves, Point, as_point

_POINT_KINDS = {"existence": "invasion", "fold": "fold", "hopf": "hopf", "flip": "flip"}
_SEED_STEP = 0.1  # the lines that are searched for a first point need no finer steps
# Above the error in the rate and the eigenvalue that are zero on a boundary.
_ZERO_RATE, _ZERO_EIGENVALUE = 1e-7, 1e-4
_SAME_VALUE = 1e-9  # of a parameter's range


@dataclass(frozen=True, eq=False, repr=False)
class Boundary(Curves):
    """Curves of special points in two parameters.

    Attributes:
        kind: "existence", "fold", "hopf" or "flip".
        branches: each curve. On an existence boundary the invader is among the absent.
    """

    kind: str
    _curves: tuple[Curve, ...]

    def at(self, **value: float) -> list[Point]:
        """The exact points at which one parameter has a value: `hopf.at(mu=0.11)[0]["K"]`."""
        if len(value) != 1 or not set(value) <= set(self.parameters):
            raise InputError(f"Give the value of one of {' and '.join(self.parameters)}, by name.")
        ((name, wanted),) = value.items()
        own = self.parameters.index(name)
        found = [
            as_point(SpecialPoint(kind=_POINT_KINDS[self.kind], system=curve.system, point=point))
            for curve in self._curves
            for point in _crossings(curve, FIRST + own, wanted)
        ]
        return sorted(found, key=lambda point: point[self.parameters[1 - own]])

    def __repr__(self) -> str:
        plane = " and ".join(self.parameters)
        heading = f"{self.kind.capitalize()} boundary of {self.model_name} in {plane}"
        heading += "" if self.branches else ": none found"
        return report.lines(heading, self._branch_rows())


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
    problem = problem_of(model, ranges, 2, step, period, settings)
    curves: list[Curve] = []
    for special in _seeds(problem, _POINT_KINDS[kind], max(step, _SEED_STEP)):
        system, position = _system(special), special.point.position
        scale = problem.scale(position)
        if any(curve.covers(system, position, scale) for curve in curves):
            continue
        held = FIRST + SECOND - special.system.varying[0]
        first = system.correct(position, scale, np.eye(len(scale))[held])
        if first is None:
            raise SolverError(
                f"The {kind} boundary could not be followed from {problem.describe(position)}."
            )
        curve = follow(system, first, np.zeros(len(scale)), step)
        stable = np.array([_borders_stability(system, point) for point in curve.points])
        curves.append(curve._replace(stable=stable))
    return Boundary(**common_fields(model, problem, curves), kind=kind, _curves=tuple(curves))


def _seeds(problem: EquilibriumProblem, kind: str, step: float) -> list[SpecialPoint]:
    """The special points on the edges and the middle lines of the rectangle."""
    grid, seeds, is_found = np.linspace(problem.ranges[:, 0], problem.ranges[:, 1], 3).T, [], False
    oscillates = kind in ("hopf", "flip")
    for along, line in itertools.product((1, 0), (1, 2, 0)):
        search = BranchSearch(problem, FIRST + along, step=step, with_stability=oscillates)
        for value in grid[along][::-1]:
            search.search_at(np.where(np.arange(2) == along, value, grid[:, line]))
        seeds += [special for special in search.special_points if special.kind == kind]
        is_found |= bool(search.curves)
    if not is_found:
        name = problem.coordinates.layout.name
        raise SolverError(f"{name}: no equilibrium was found in these ranges. " + problem.why_not())
    return seeds


def _system(special: SpecialPoint) -> DefiningSystem:
    system = replace(special.system, varying=(FIRST, SECOND))
    if special.kind != "invasion":
        return system.at_bifurcation(special.kind)
    arrives = system.invaders(special.point)[:FIRST][~system.present] > 0
    rates = np.where(arrives, np.abs(system.invasion_rates(special.point)), np.inf)
    return system.at_invasion(np.flatnonzero(~system.present)[np.argmin(rates)])


def _borders_stability(system: DefiningSystem, point: CurvePoint) -> bool:
    """Whether nothing is unstable, apart from the eigenvalue that is zero on this boundary."""
    is_closed = np.all(system.invasion_rates(point) < _ZERO_RATE)
    return bool(is_closed and system.problem.unstable_count(point.position, _ZERO_EIGENVALUE) == 0)


def _crossings(curve: Curve, place: int, value: float) -> list[CurvePoint]:
    system, problem, positions, found = curve.system, curve.system.problem, curve.positions, []
    excess = positions[:, place] - value
    excess[np.abs(excess) < _SAME_VALUE * problem.scale(positions[0])[place]] = 0.0
    for k in np.flatnonzero(np.sign(excess[:-1]) * np.sign(excess[1:]) < 0):
        share = excess[k] / (excess[k] - excess[k + 1])
        position = positions[k] + share * (positions[k + 1] - positions[k])
        point = system.correct(position, problem.scale(position), np.eye(len(position))[place])
        if point is None:
            where = problem.describe(position)
            raise SolverError(
                f"The boundary has a corner at {where}. " + advice("Shorten `step=`.")
            )
        found.append(point)
    return found + [curve.points[k] for k in np.flatnonzero(excess == 0)]
