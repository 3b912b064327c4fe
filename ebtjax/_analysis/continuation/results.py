"""The results of `continuation` and `boundary`."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._errors import UnknownNameError, unknown_name
from .. import report
from .branches import Special, Traced
from .conditions import invaders
from .defining_system import System
from .problem import FIRST, FREQUENCY, Family, Spot

if TYPE_CHECKING:
    import pandas


@dataclass(frozen=True, eq=False, repr=False)
class _Values:
    _values: Mapping[str, Any]
    absent: tuple[str, ...]

    def keys(self) -> list[str]:
        return list(self._values)

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __getitem__(self, name: str) -> Any:
        if name not in self._values:
            raise UnknownNameError(unknown_name("parameter or output", name, self._values))
        return self._values[name]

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
        return report.lines(self._title, [(n, report.number(x)) for n, x in self._values.items()])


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

    stable: np.ndarray | None
    frequency: np.ndarray
    complete: bool

    def __len__(self) -> int:
        return len(self.frequency)

    def __repr__(self) -> str:
        return report.lines(
            f"Branch, {self.label}", [(n, report.number(x)) for n, x in self._values.items()]
        )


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
            columns = {"branch": number, **branch}
            columns |= {} if branch.stable is None else {"stable": branch.stable}
            columns |= (
                {"frequency": branch.frequency}
                if len(self.parameters) > 1 and branch.frequency.any()
                else {}
            )
            tables.append(pandas.DataFrame(columns))
        return (
            pandas.concat(tables, ignore_index=True)
            if tables
            else pandas.DataFrame(columns=["branch", *self.units])
        )

    def _branch_rows(self) -> list[tuple[str, ...]]:
        rows = []
        for branch in self.branches:
            spans = ", ".join(
                f"{name} from {report.number(branch[name])}" for name in self.parameters
            )
            notes = [branch.label]
            if branch.stable is not None:
                notes.append(
                    "stable"
                    if branch.stable.all()
                    else "partly stable"
                    if branch.stable.any()
                    else "unstable"
                )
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
        return report.lines(
            f"Equilibria of {self.model_name} along {name}", self._branch_rows() + points
        )


def named_values(family: Family, spots: Sequence[Spot]) -> dict[str, np.ndarray]:
    positions, outputs = np.array([s.position for s in spots]), np.array([s.outputs for s in spots])
    varied = zip(family.names, positions[:, FIRST:].T, family.ranges, strict=False)
    values = {name: np.clip(x, *ends) for name, x, ends in varied}  # rounding may overstep an edge
    return values | {
        n: x for n, x in zip(family.unknowns.outputs, outputs.T, strict=True) if n not in values
    }


def as_branch(traced: Traced) -> Branch:
    system, spots = traced.system, traced.path.spots
    frequency = np.array([spot.position[FREQUENCY] for spot in spots])
    return Branch(
        named_values(system.family, spots),
        _absent(system),
        traced.stable,
        frequency,
        not traced.path.stalls,
    )


def as_point(special: Special) -> Point:
    kind, system, spot = special
    values = {name: float(x[0]) for name, x in named_values(system.family, [spot]).items()}
    names = ()
    if kind == "invasion":
        names = system.family.unknowns.names_of(invaders(system, spot)[:FIRST] > 0)
    return Point(values, _absent(system), kind, names, float(spot.position[FREQUENCY]))


def _absent(system: System) -> tuple[str, ...]:
    return system.family.unknowns.absent(system.present)
