"""`singular_curve`: singular strategies along a parameter, and where their kind changes.

They are the equilibria of the canonical equation, so the method is that of `continuation`, with the
traits as unknowns and the selection gradient as conditions.
"""

import itertools
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._errors import InputError, SolverError
from ..._model.fields import parameters_of
from ..._model.model import Model
from .. import report
from ..continuation.arclength import Curve, between, follow
from ..continuation.continuation import check_ranges, check_step
from ..continuation.defining_system import DefiningSystem
from ..continuation.problem import FIRST, CurvePoint, CurveProblem, Position, Ranges, Varied
from ..equilibrium.balance import Coordinates
from ..numerics.derivatives import difference_quotient
from .fitness import landscape_of
from .landscape import Landscape, Resident
from .singular import Curvatures, curvatures_at, find_singular
from .traits import Bounds

if TYPE_CHECKING:
    import pandas

_LEAST_VALUE = 1e-2  # of its range: the size that a parameter near zero is taken to have
_ASIDE = (0.0, 1e-5, 1e-4, 1e-3, 1e-2)  # shares of a step
_AT_BOUND = 1e-3  # of a trait's scale


@dataclass(frozen=True, eq=False, repr=False)
class Strategies(report.Values):
    """Singular strategies along one curve: `branch["p"]` and `branch["q"]` for each of `kinds`.

    Attributes:
        kinds: for each point. One at which the kind changes has the kind that follows.
        complete: False if the curve goes on beyond an end, but could not be followed.
    """

    kinds: tuple[str, ...]
    complete: bool

    def __repr__(self) -> str:
        return self._under("Singular strategies")


@dataclass(frozen=True, eq=False, repr=False)
class Transition(report.Values):
    """A point at which singular strategies change their kind: `point["p"]`, `point["q"]`.

    Attributes:
        kinds: those on its two sides, in the order of the curve.
    """

    kinds: tuple[str, str]

    def __repr__(self) -> str:
        return self._under(" turns into ".join(self.kinds))


@dataclass(frozen=True, eq=False, repr=False)
class SingularCurve:
    """Singular strategies along a parameter.

    Attributes:
        branches: each curve of them.
        points: where the kind changes, as from "css" to "branching".
    """

    model_name: str
    parameter: str
    traits: tuple[str, ...]
    units: Mapping[str, str]
    branches: tuple[Strategies, ...]
    points: tuple[Transition, ...]

    def to_pandas(self) -> "pandas.DataFrame":
        """One row for each point of each branch."""
        import pandas

        rows = [{"branch": k, **each, "kind": each.kinds} for k, each in enumerate(self.branches)]
        return pandas.concat(map(pandas.DataFrame, rows), ignore_index=True)

    def __repr__(self) -> str:
        names, rows = (self.parameter, *self.traits), []
        for each in self.branches:
            notes = [*dict.fromkeys(each.kinds), *["could not be followed"] * (not each.complete)]
            spans = [f"{name} from {report.number(each[name])}" for name in names]
            rows.append((", ".join(notes), *spans))
        for each in self.points:
            values = [f"{name} = {report.number(each[name])}" for name in names]
            rows.append((" turns into ".join(each.kinds), *values))
        heading = f"Singular strategies of {self.model_name} along {self.parameter}"
        return report.lines(heading, rows)


def singular_curve(
    model: Model,
    traits: Sequence[str],
    ranges: Mapping[str, Sequence[float]],
    *,
    bounds: Bounds | None = None,
    step: float = 0.05,
    **options: Any,
) -> SingularCurve:
    """Follow singular strategies along a parameter: `singular_curve(m, ["q"], {"p": (0.5, 2)})`.

    It starts from what `singular_strategy` finds at the model's own value of the parameter and at
    the ends and the middle of the range, and goes around folds.

    Args:
        bounds: (lowest, highest) for some traits. A curve ends where it meets one.
        step: the longest step, as a share of the range and of each trait.
        options: as for `invasion_fitness`.
    """
    check_ranges(model, ranges, 1)
    check_step(step)
    landscape, (name,) = landscape_of(model, traits, bounds, **options), ranges
    if name in landscape.traits.names:
        raise InputError(f"{name} is a trait, so it evolves. Give the range of another parameter.")
    landscape.traits.structure.refuse_changing_period([name])
    problem = _StrategyProblem(landscape, ranges)
    curves = problem.curves(step)
    if not curves:
        raise SolverError(f"{landscape.layout.name}, along {name}: " + landscape.trouble)
    branches, points = zip(*map(problem.labelled, curves), strict=True)
    for point in (point for curve in curves for point in problem.stalls(curve)):
        where = problem.describe(point.position)
        message = f"The singular strategy could not be followed beyond {where}. "
        warnings.warn(message + landscape.trouble, stacklevel=2)
    landscape.warn([problem.resident(point.position) for curve in curves for point in curve.points])
    return SingularCurve(
        model_name=landscape.layout.name,
        parameter=name,
        traits=landscape.traits.names,
        units={name: parameters_of(model)[name].unit} | landscape.units,
        branches=branches,
        points=tuple(sorted(itertools.chain(*points), key=lambda point: point[name])),
    )


class _StrategyProblem(CurveProblem):
    def __init__(self, landscape: Landscape, ranges: Ranges) -> None:
        traits, none = landscape.traits, np.zeros(len(landscape.traits.names), bool)
        coordinates = Coordinates(traits.structure, landscape.outputs, traits.names, (), ())
        coordinates.is_abundance = none
        super().__init__(coordinates, landscape.parameters, ranges)
        self.usual = landscape.parameters[traits.places], none
        self.tolerance = 10 * landscape.accuracy * landscape.step
        self.noise = 10 * landscape.accuracy
        self._landscape, self._traits = landscape, traits
        self._residents: dict[bytes, Resident] = {}

    def scale(self, position: Position, least: Position | float = 0.0) -> Position:
        scale = super().scale(position, least)
        scale[:FIRST] = self._traits.scale(position[:FIRST])
        return scale

    def resident(self, position: Position) -> Resident | None:
        """Sought from the nearest that is known."""
        values, key = position[:FIRST], position.tobytes()
        if not np.all((values >= self._traits.lowest) & (values <= self._traits.highest)):
            return None
        if key not in self._residents:
            scale = self.scale(position)
            gaps = {k: np.abs((np.frombuffer(k) - position) / scale).sum() for k in self._residents}
            near = self._residents[min(gaps, key=gaps.__getitem__)] if gaps else None
            parameters = self._traits.put(self.parameters(position[FIRST:]), values)
            if found := self._landscape.resident(parameters, near):
                self._residents[key] = found
        return self._residents.get(key)

    def evaluate(self, position: Position) -> CurvePoint:
        landscape, resident, size = self._landscape, self.resident(position), len(position) - 3
        jacobian = np.zeros((size, size + 3))
        if resident is None:
            return CurvePoint(position, np.full(size, np.nan), jacobian, outputs=np.zeros(0))

        def gradient(side: int) -> Any:
            shifted = resident.parameters + side * step * self.directions[0]
            return landscape.gradient(landscape.resident(shifted, resident))

        value = position[FIRST]
        step = landscape.step * np.clip(abs(value), _LEAST_VALUE * self.spans[0], self.spans[0])
        jacobian[:, :size] = landscape.jacobian(resident)
        jacobian[:, size] = difference_quotient(
            gradient, step, *(abs(value - self.ranges[0]) >= step)
        )
        return CurvePoint(position, landscape.gradient(resident), jacobian, resident.outputs)

    def curves(self, step: float) -> list[Curve]:
        system = DefiningSystem(self, present=~self.usual[1], varying=(FIRST,))
        own, ends = self._landscape.parameters @ self.directions[0], self.ranges[0]
        found: list[Curve] = []
        for value in dict.fromkeys([np.clip(own, *ends), ends[1], ends.mean(), ends[0]]):
            if (position := self._search([value])) is None:
                continue
            scale = self.scale(position)
            if not any(curve.covers(system, position, scale) for curve in found) and (
                first := system.correct(position, scale, np.eye(len(scale))[FIRST])
            ):
                first = first._replace(tangent=np.copysign(1, first.tangent[FIRST]) * first.tangent)
                found.append(follow(system, first, np.zeros(len(scale)), step))
        return found

    def stalls(self, curve: Curve) -> list[CurvePoint]:
        """Its ends that are neither at an end of the range nor at a bound."""
        traits = self._traits

        def room(values: np.ndarray) -> float:
            gaps = np.minimum(values - traits.lowest, traits.highest - values)
            return np.min(gaps / traits.scale(values))

        return [point for point in curve.stalls if room(point.position[:FIRST]) > _AT_BOUND]

    def labelled(self, curve: Curve) -> tuple[Strategies, list[Transition]]:
        known = [(point, self._curvatures(point)) for point in curve.points]
        # A kind that rounding decides says nothing of the sides.
        clear = [pair for pair in known if pair[1].kind != "degenerate"]
        rows, transitions = [(point, each.kind) for point, each in clear or known], []
        for k, (one, other) in reversed(list(enumerate(itertools.pairwise(clear), 1))):
            if (kinds := (one[1].kind, other[1].kind))[0] != kinds[1]:
                point = self._transition(curve.system, one, other)
                values = {name: float(x[0]) for name, x in self._values([point]).items()}
                transitions.append(Transition(values, kinds=kinds))
                rows.insert(k, (point, kinds[1]))
        points, kinds = zip(*rows, strict=True)
        branch = Strategies(self._values(points), kinds=kinds, complete=not self.stalls(curve))
        return branch, transitions

    def _search(self, values: Varied) -> Position | None:
        first = self._landscape.resident(self.parameters(values))
        found = first and find_singular(self._landscape, first)
        if found is None:
            return None
        position = self.position(found.values, values)
        self._residents[position.tobytes()] = found
        return position

    def _curvatures(self, point: CurvePoint) -> Curvatures:
        resident = self._residents[point.position.tobytes()]
        return curvatures_at(self._landscape, resident, point.jacobian[:, :FIRST])

    def _transition(
        self, system: DefiningSystem, *ends: tuple[CurvePoint, Curvatures]
    ) -> CurvePoint:
        """By Brent's method, on the first of the numbers that decide the kind to change sign."""
        from scipy.optimize import brentq

        (one, before), (other, after) = ends
        tests = ("disruption", "repulsion", "exclusion")
        test = next(name for name in tests if getattr(before, name) * getattr(after, name) < 0)

        def point_at(share: float) -> CurvePoint:
            # Where it turns into a repeller, other curves branch off and Newton's method fails.
            shares = (share + np.copysign(aside, 0.5 - share) for aside in _ASIDE)
            points = filter(None, (between(system, one, other, float(x)) for x in shares))
            point = {0.0: one, 1.0: other}.get(share) or next(points, None)
            if point is None:
                raise SolverError(f"The curve is lost near {self.describe(one.position)}.")
            return point

        def value(share: float) -> float:
            return getattr(self._curvatures(point_at(share)), test)

        share: Any = brentq(value, 0.0, 1.0, xtol=10 * self._landscape.accuracy)
        return point_at(share)

    def _values(self, points: Sequence[CurvePoint]) -> dict[str, np.ndarray]:
        varied = np.clip([point.position[FIRST] for point in points], *self.ranges[0])
        named = self._landscape.named([self.resident(point.position) for point in points])
        return {self.names[0]: varied} | named
