"""`evolution`: the course of traits under rare, small mutations. It is the canonical equation

    dx/dτ = b(x) C g(x),

with b the resident's birth rate, C the covariance of mutations, and g the gradient of R0 (Durinx,
Metz & Meszéna 2008, J. Math. Biol. 56). Where fitness is a growth rate, b is the resident's number.
The rate of mutation and all constant factors are part of the unit of τ.
"""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from ..._engine.loop.timetable import checked_times
from ..._errors import InputError, advice
from ..._model.model import Model
from ..._model.numbers import as_floats
from .. import report
from ..numerics.arrays import HostMatrix
from ..numerics.host_ode import accepted_steps
from .fitness import landscape_of
from .landscape import Landscape, Resident
from .traits import Bounds, TraitValues

if TYPE_CHECKING:
    import pandas

_MOST_STEPS = 20_000
_LOOK_EVERY = 8  # steps, to see whether the traits have come to rest
_MOST_CHECKS = 50  # of stability, spread over the steps


@dataclass(frozen=True, eq=False, repr=False)
class Evolution(report.Values):
    """Traits, and the outputs of their resident, at each of `times`: `course["q"]`, `course["R"]`.

    Attributes:
        ok: False if the course ends early, as where the population evolves to extinction. Later
            values are then NaN, and `message` says why.
    """

    model_name: str
    times: Float[np.ndarray, " times"]
    traits: Mapping[str, Float[np.ndarray, " times"]]
    units: Mapping[str, str]
    ok: bool
    message: str

    def to_pandas(self) -> "pandas.DataFrame":
        """One row for each time."""
        import pandas

        return pandas.DataFrame({"time": self.times, **self._values})

    def __repr__(self) -> str:
        last = np.flatnonzero(np.isfinite(next(iter(self.traits.values()))))[-1]
        rows = [("time", *(report.number(self.times[k]) for k in (0, last)), "")]
        rows += [
            (n, *(report.number(self[n][k]) for k in (0, last)), u) for n, u in self.units.items()
        ]
        return report.lines(f"Evolution of {self.model_name}: {self.message}", rows)


def evolution(
    model: Model,
    traits: Sequence[str],
    times: Any,
    *,
    covariance: Any = None,
    bounds: Bounds | None = None,
    **options: Any,
) -> Evolution:
    """Follow traits from the model's own values at `times[0]`, by the canonical equation.

    Args:
        traits: the parameters that evolve. They may belong to different populations.
        times: evolutionary times, whose unit takes in the rate of mutation.
        covariance: of the mutations: a matrix, a variance for each trait, or one for all. It is 1
            by default.
        bounds: (lowest, highest) for some traits; by default each parameter's declared range. A
            trait stays at a bound while selection pushes it outwards.
        options: as for `invasion_fitness`.
    """
    landscape = landscape_of(model, traits, bounds, **options)
    times, own = checked_times(times).astype(float), landscape.traits
    course = _Course(landscape, _checked_covariance(covariance, len(own.names)), times)
    message = course.follow()
    if message:
        warnings.warn(message, stacklevel=2)
    landscape.warn(course.passed[:: 1 + len(course.passed) // _MOST_CHECKS] + course.passed[-1:])
    values = landscape.named(course.reported + [None] * (len(times) - len(course.reported)))
    return Evolution(
        model_name=landscape.layout.name,
        times=times,
        traits={name: values[name] for name in own.names},
        units=landscape.units,
        ok=not message,
        message=message or "ok",
        _values=values,
    )


class _Course:
    """Attributes:
    passed: the resident after each step. The next is sought from the last.
    reported: those at the times that have been reached.
    """

    def __init__(self, landscape: Landscape, covariance: HostMatrix, times: np.ndarray) -> None:
        self.landscape, self.covariance, self.times = landscape, covariance, times
        self.passed = [landscape.first()]
        self.reported: list[Resident | None] = [self.passed[0]]
        # Differences on an attractor are rough, and each costs several simulations.
        self.tolerance = landscape.accuracy / 10

    def follow(self) -> str:
        """To the last time. If that fails, it says why."""
        traits, first, time = self.landscape.traits, self.passed[0].values, self.times[0]
        steps = accepted_steps(
            self._velocity, first, self.times[[0, -1]], self.tolerance, traits.scale
        )
        for time, values, between in steps:
            self.passed.append(self._resident(values) or self.passed[-1])
            self._report(time, between)
            if len(self.passed) % _LOOK_EVERY == 0 and self._is_at_rest(self.passed[-1]):
                self.reported += self.passed[-1:] * (len(self.times) - len(self.reported))
            if len(self.reported) == len(self.times) or len(self.passed) > _MOST_STEPS:
                break
        if len(self.reported) == len(self.times):
            return ""
        where = f"Evolution ends at time {time:.6g}, with {traits.describe(self.passed[-1].values)}"
        if len(self.passed) > _MOST_STEPS:
            return f"{where}, after {_MOST_STEPS} steps. " + advice(
                "Some traits change far faster than others: even that out with `covariance=`, or "
                "go on from these values."
            )
        return f"{where}, beyond which the resident does not persist. " + self.landscape.trouble

    def _report(self, until: float, between: Callable[[float], TraitValues]) -> None:
        due = self.times[len(self.reported) :]
        self.reported += [self._resident(between(time)) for time in due[due <= until]]

    def _resident(self, values: TraitValues) -> Resident | None:
        traits = self.landscape.traits
        return self.landscape.moved(self.passed[-1], np.clip(values, traits.lowest, traits.highest))

    def _velocity(self, values: TraitValues) -> TraitValues:
        resident = self._resident(values) if np.isfinite(values).all() else None
        if resident is None:
            return np.full(len(values), np.nan)
        gradient, is_held = self.landscape.gradient(resident), self.landscape.traits.is_held
        is_free = ~is_held(resident.values, gradient)
        velocity = self.landscape.abundances(resident) * (self.covariance @ (is_free * gradient))
        return velocity * (is_free & ~is_held(resident.values, velocity))

    def _is_at_rest(self, resident: Resident) -> bool:
        """Within the tolerance of a point that attracts. An explicit solver would crawl on there,
        in steps that are limited by how strongly it attracts."""
        at, velocity = resident.values, self._velocity(resident.values)
        moves = velocity != 0
        slopes = self.landscape.differences(self._velocity, at)[moves][:, moves]
        if not np.isfinite(slopes).all() or np.any(np.linalg.eigvals(slopes).real >= 0):
            return False
        gaps = np.linalg.solve(slopes, velocity[moves]) / self.landscape.traits.scale(at)[moves]
        return bool(np.all(np.abs(gaps) < 10 * self.tolerance))


def _checked_covariance(given: Any, count: int) -> HostMatrix:
    matrix = np.asarray(as_floats(1.0 if given is None else given, "The covariance"))
    if matrix.shape in ((), (count,)):
        matrix = np.diag(np.broadcast_to(matrix, count))
    is_valid = matrix.shape == (count, count) and np.isfinite(matrix).all()
    if is_valid and np.all(np.diagonal(matrix) >= 0):
        spreads = np.sqrt(np.diagonal(matrix))
        spreads = np.where(spreads > 0, spreads, 1.0)
        correlations = matrix / np.outer(spreads, spreads)
        if (
            np.allclose(correlations, correlations.T)
            and np.linalg.eigvalsh(correlations)[0] > -1e-9
        ):
            return matrix
    raise InputError(
        advice("`covariance=` must be one variance, one for each trait, or ")
        + f"a symmetric {count} × {count} matrix with no negative eigenvalue, not {given!r}."
    )
