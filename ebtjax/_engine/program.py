"""What is fixed when a run is compiled."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import diffrax

from .._model.blueprint import Blueprint, PopulationBlueprint
from .._model.forcing import Clock
from .._model.model import Model
from .cohorts.arrays import Key, World
from .cohorts.census import Census, Transit
from .shapes import Scalar


class Resolution(NamedTuple):
    """The settings that a compiled program takes as values."""

    tolerance: Any
    step_error: Any
    cycle: Any
    slots: Mapping[str, Any]  # how many of each population's may be used
    yields: Any  # whether to give up as soon as the environment proves stiff


@dataclass(frozen=True)
class Program:
    """The static argument of every jitted function. Values, times and the cycle are not in it."""

    blueprint: Blueprint
    capacities: tuple[tuple[str, int], ...]
    solver: Any
    controller: Any  # None on the fused path
    max_steps: int
    sharp: bool  # the book's scheme
    merge: str
    points: frozenset[str]  # the populations whose cohorts have no width
    adapts: bool  # whether the length of a fused step follows its error
    crowded: frozenset[str]  # the populations whose start cannot just be laid into the first slots
    outputs: tuple[str, ...] = ()
    histograms: tuple[tuple[str, tuple[float, ...]], ...] = ()
    keep_cohorts: bool = False

    @property
    def adaptive(self) -> bool:
        return isinstance(self.controller, diffrax.AbstractAdaptiveStepSizeController)

    def capacity_of(self, population: str) -> int:
        return dict(self.capacities)[population]

    @property
    def has_own_steps(self) -> bool:
        """Whether a member may need several steps between two stops of the timetable."""
        return (
            self.adapts
            or self.blueprint.has_own_pulses
            or any(
                self.blueprint.seasons(name)
                or self.blueprint.timed(name)
                or (own.layout.thresholds if name in self.points else own.transfers)
                for name, own in self.blueprint.populations.items()
            )
        )

    @property
    def has_seasonal_births(self) -> bool:
        """Whether continuous births may jump as a season switches, which then ends the cycle."""
        populations = self.blueprint.populations
        is_continuous = any(own.continuous for own in populations.values())
        return is_continuous and not self.sharp and any(map(self.blueprint.seasons, populations))

    @property
    def has_own_cycles(self) -> bool:
        """Whether a member may renumber between two stops."""
        return self.has_seasonal_births or self.blueprint.has_own_pulses

    @property
    def most_steps(self) -> int:
        """Between two stops: `max_steps`, and enough for all cohorts to cross and come back."""
        crossings = sum(
            self.capacity_of(name) * own.birth_states * len(own.layout.thresholds)
            for name, own in self.blueprint.populations.items()
        )
        pulses = sum(
            len(self.blueprint.layout.populations[str(pulse.population)].species)
            for pulse in self.blueprint.pulses
            if pulse.by_species
        )
        return self.max_steps + 4 * (crossings + pulses)

    @property
    def cohort_values(self) -> int:
        """How many numbers a step changes in the cohorts of one run."""

        def per_slot(name: str, own: PopulationBlueprint) -> int:
            states = len(own.layout.growing)
            return 1 + states if name in self.points else len(own.regimes) * (1 + 2 * states)

        return sum(
            self.capacity_of(name) * own.birth_states * per_slot(name, own)
            for name, own in self.blueprint.populations.items()
        )

    def merge_of(self, population: str) -> str:
        """Arrivals of any state break the order by age."""
        return "similar" if self.blueprint.populations[population].receives else self.merge

    def census(
        self,
        model: Model,
        clock: Clock,
        world: World,
        shares: Mapping[Key, Mapping[int, Any]] | None = None,
        season_time: Scalar | None = None,
        transit: Transit | None = None,
    ) -> Census:
        return Census(
            self.blueprint,
            model,
            clock,
            world,
            shares=shares,
            season_time=season_time,
            transit=transit,
        )
