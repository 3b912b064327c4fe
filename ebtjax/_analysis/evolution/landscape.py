"""What every analysis needs of the fitness s(x, y), however that is computed.

The selection gradient is g(x) = ∂s/∂y at y = x. Its Jacobian J = dg/dx, in which the environment
follows the resident, and the curvature H = ∂²s/∂y², in which it does not, are central differences
of first derivatives.
"""

import abc
import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..._engine.loop.outputs import output_of
from ..._errors import SolverError
from ..numerics.arrays import HostMatrix, HostVector
from ..numerics.derivatives import difference_quotient
from .traits import Traits, TraitValues

Mutants = Float[np.ndarray, "residents mutants traits"]
NEUTRAL = {"R0": 1.0, "growth_rate": 0.0}  # the resident's own fitness, by each measure


class Resident(NamedTuple):
    parameters: HostVector
    values: TraitValues
    outputs: Float[np.ndarray, " outputs"]
    state: Any  # its equilibrium, or a point on its attractor


class Section(NamedTuple):
    """The fitness of mutants that differ from one resident in one trait."""

    trait: str
    unit: str
    resident: float
    mutants: Float[np.ndarray, " mutants"]
    fitness: Float[np.ndarray, " mutants"]
    measure: str


class Landscape(abc.ABC):
    """The fitness of mutants among the residents of one model.

    Attributes:
        parameters: the model's own.
        step: of a difference, as a share of a trait's scale.
        accuracy: the relative error of a second derivative.
        grid: how many values of a trait are affordable in a plot.
        trouble: why the last resident that was asked for could not be had.
    """

    step: float
    accuracy: float
    grid: int

    def __init__(
        self, traits: Traits, parameters: HostVector, measure: str, outputs: tuple[str, ...]
    ) -> None:
        self.traits, self.parameters, self.trouble = traits, parameters, ""
        self.measure, self.outputs, self.layout = measure, outputs, traits.structure.layout

    @abc.abstractmethod
    def resident(self, parameters: HostVector, near: Resident | None = None) -> Resident | None:
        """Settled in its environment, if it persists. It is sought from `near`, a similar one."""

    @abc.abstractmethod
    def fitness(
        self, residents: Sequence[Resident], mutants: Mutants, lineage: int = 0
    ) -> Float[np.ndarray, "residents mutants"]:
        """Of the mutants in one lineage. Where it is NaN, `trouble` says why."""

    @abc.abstractmethod
    def slopes(self, resident: Resident, mutant: TraitValues) -> TraitValues:
        """∂s/∂y, where each trait has the fitness of its own lineage."""

    @abc.abstractmethod
    def doubts(self, residents: Sequence[Resident]) -> list[str]:
        """Why results that rest on these residents may mislead."""

    def is_stable(self, resident: Resident) -> bool | None:
        """None where that is not known."""
        return True

    def first(self) -> Resident:
        """The model's own resident."""
        found = self.resident(self.parameters)
        if found is None:
            raise SolverError(f"{self.layout.name} has no resident to invade. " + self.trouble)
        return found

    def moved(self, resident: Resident, values: TraitValues) -> Resident | None:
        return self.resident(self.traits.put(resident.parameters, values), resident)

    def section(self, resident: Resident, trait: str, ends: Any) -> Section:
        k, values = self.traits.names.index(trait), np.linspace(ends[0], ends[1], self.grid)
        mutants = np.tile(resident.values, (1, len(values), 1))
        mutants[..., k] = values
        fitness = self.fitness([resident], mutants, int(self.traits.owners[k]))[0]
        return Section(trait, self.units[trait], resident.values[k], values, fitness, self.measure)

    def gradient(self, resident: Resident | None) -> TraitValues:
        if resident is None:
            return np.full(len(self.traits.names), np.nan)
        return self.slopes(resident, resident.values)

    def jacobian(self, resident: Resident) -> HostMatrix:
        return self.differences(lambda x: self.gradient(self.moved(resident, x)), resident.values)

    def curvature(self, resident: Resident) -> HostMatrix:
        found = self.differences(functools.partial(self.slopes, resident), resident.values)
        return (found + found.T) / 2

    def differences(self, function: Callable[[TraitValues], Any], at: TraitValues) -> HostMatrix:
        """A column for each trait. At a bound the difference is one-sided."""
        traits, columns = self.traits, []
        for k, step in enumerate(self.step * traits.scale(at)):
            shift = step * np.eye(len(at))[k]
            sides = (at[k] - step >= traits.lowest[k], at[k] + step <= traits.highest[k])
            columns.append(
                difference_quotient(lambda n, h=shift: function(at + n * h), step, *sides)
            )
        return np.transpose(columns)

    def abundances(self, resident: Resident) -> TraitValues:
        """For each trait, what the supply of mutants is proportional to in this measure."""
        name = "birth_rate" if self.measure == "R0" else "number"
        populations = self.layout.populations
        named = dict(zip(self.outputs, resident.outputs, strict=True))
        sums = [
            sum(named[populations[n].qualified(name)] for n in own) for own in self.traits.lineages
        ]
        return np.array(sums)[self.traits.owners]

    def named(self, residents: Sequence[Resident | None]) -> dict[str, HostVector]:
        """A column for each trait and output, with NaN where there is no resident."""
        names = [*self.outputs, *self.traits.names]
        rows = [
            np.append(r.outputs, r.values) if r else np.full(len(names), np.nan) for r in residents
        ]
        columns = dict(zip(names, np.transpose(rows), strict=True))
        return {name: columns[name] for name in self.units}

    @property
    def units(self) -> dict[str, str]:
        own, sources = dict(self.traits.units), self.layout.sources
        return own | {n: sources[output_of(n)].unit for n in self.outputs if n not in own}

    def warn(self, residents: Sequence[Resident | None]) -> None:
        """On behalf of the public function that calls this."""
        for doubt in self.doubts([resident for resident in residents if resident]):
            warnings.warn(doubt, stacklevel=3)
