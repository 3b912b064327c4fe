"""The results of `continuation` and `boundary`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Bool, Float

from .. import report
from .arclength import Curve, SpecialPoint
from .problem import FIRST, FREQUENCY, CurvePoint, CurveProblem

if TYPE_CHECKING:
    import pandas


@dataclass(frozen=True, eq=False, repr=False)
class _Values(report.Values):
    absent: tuple[str, ...]

    @property
    def label(self) -> str:
        return f"without {', '.join(self.absent)}" if self.absent else "all present"


@dataclass(frozen=True, eq=False, repr=False)
class Point(_Values):
    """An invasion point, a fold or a Hopf point: `point["K"]`, `point["food"]`.

    Attributes:
        kind: "invasion", "fold", "hopf" or, where a periodic model's period doubles, "flip".
        absent: the populations and variables that are zero there.
        invader: those of them that start to grow at an invasion point.
        frequency: the angular frequency of the oscillation at a Hopf point or flip, else 0.
    """

    kind: str
    invader: tuple[str, ...]
    frequency: float

    @property
    def _title(self) -> str:
        if self.kind == "invasion":
            return f"invasion of {', '.join(self.invader)}"
        title = "Hopf point" if self.kind == "hopf" else self.kind
        return title + (f" (period {2 * np.pi / self.frequency:.5g})" if self.frequency else "")

    def __repr__(self) -> str:
        return self._under(self._title)


@dataclass(frozen=True, eq=False, repr=False)
class Branch(_Values):
    """A curve of equilibria: `branch["K"]` and `branch["food"]` have a value for each point.

    Attributes:
        absent: the populations and variables that are zero all along it.
        stable: for each point, whether it is stable or, on a boundary, borders on stability. None
            if that was not asked for.
        frequency: along a Hopf boundary, the angular frequency of the oscillation.
        complete: False if the curve goes on beyond an end, but could not be followed.
    """

    stable: Bool[np.ndarray, " points"] | None
    frequency: Float[np.ndarray, " points"]
    complete: bool

    def __len__(self) -> int:
        return len(self.frequency)

    def __repr__(self) -> str:
        return self._under(f"Branch, {self.label}")


@dataclass(frozen=True, eq=False, repr=False)
class Curves:
    """What diagrams in one and in two parameters share."""

    model_name: str
    parameters: tuple[str, ...]
    units: Mapping[str, str]
    branches: tuple[Branch, ...]

    def to_pandas(self) -> "pandas.DataFrame":
        """One row for each point of each branch."""
        import pandas

        tables = []
        for number, branch in enumerate(self.branches):
            columns: dict[str, Any] = {"branch": number, **branch}
            columns |= {} if branch.stable is None else {"stable": branch.stable}
            if len(self.parameters) > 1 and branch.frequency.any():
                columns["frequency"] = branch.frequency
            tables.append(pandas.DataFrame(columns))
        if not tables:
            return pandas.DataFrame(columns=["branch", *self.units])
        return pandas.concat(tables, ignore_index=True)

    def _branch_rows(self) -> list[tuple[str, ...]]:
        rows = []
        for branch in self.branches:
            spans = ", ".join(f"{n} from {report.number(branch[n])}" for n in self.parameters)
            notes = [branch.label]
            if branch.stable is not None:
                partly = "partly stable" if branch.stable.any() else "unstable"
                notes.append("stable" if branch.stable.all() else partly)
            notes += [] if branch.complete else ["could not be followed further"]
            rows.append((f"branch of {len(branch)} points", spans, ", ".join(notes)))
        return rows


@dataclass(frozen=True, eq=False, repr=False)
class Diagram(Curves):
    """Equilibria along one parameter.

    Attributes:
        branches: each curve of equilibria.
        points: the invasion points, folds and Hopf points, in the order of the parameter.
    """

    points: tuple[Point, ...]

    def __repr__(self) -> str:
        (name,) = self.parameters
        points = [
            (p._title, f"{name} = {report.number(p[name], self.units[name])}", p.label)
            for p in self.points
        ]
        heading = f"Equilibria of {self.model_name} along {name}"
        return report.lines(heading, self._branch_rows() + points)


def _named_values(problem: CurveProblem, points: Sequence[CurvePoint]) -> dict[str, np.ndarray]:
    positions = np.transpose([point.position for point in points])
    table = np.transpose([point.outputs for point in points])
    varied = zip(problem.names, positions[FIRST:], problem.ranges, strict=False)
    values = {name: np.clip(x, *ends) for name, x, ends in varied}  # rounding may overstep an edge
    outputs = zip(problem.coordinates.outputs, table, strict=True)
    return values | {name: x for name, x in outputs if name not in values}


def as_branch(curve: Curve) -> Branch:
    return Branch(
        _named_values(curve.system.problem, curve.points),
        absent=curve.system.problem.coordinates.absent(curve.system.present),
        stable=curve.stable,
        frequency=curve.positions[:, FREQUENCY],
        complete=not curve.stalls,
    )


def as_point(special: SpecialPoint) -> Point:
    (kind, system, point), coordinates = special, special.system.problem.coordinates
    invader = coordinates.names_of(system.invaders(point)[:FIRST] > 0) if kind == "invasion" else ()
    values = {name: float(x[0]) for name, x in _named_values(system.problem, [point]).items()}
    absent, frequency = coordinates.absent(system.present), float(point.position[FREQUENCY])
    return Point(values, absent=absent, kind=kind, invader=invader, frequency=frequency)
