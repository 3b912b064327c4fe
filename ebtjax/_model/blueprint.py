"""All that is known of a model apart from its parameter values, found by tracing it once."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from .forcing import Clock
from .layout import Layout, PopulationLayout
from .model import Model
from .pulse import Schedule
from .rules import ModelRules, Rule

# A step follows a cohort with a width this far beyond its regime. Following it through all stages
# would take time in the square of their number.
_STAGES_IN_A_STEP = 3


@dataclass
class Reads:
    """The names that a function looks at, in any stage or condition."""

    individual: set[str] = field(default_factory=set)
    environment: set[str] = field(default_factory=set)


@dataclass(frozen=True, eq=False)
class PopulationBlueprint:
    """How one population behaves.

    Attributes:
        regimes: runs of stages that share a growth function and are crossed freely. Each has its
            own cohort arrays, and individuals are transferred between them.
        reads: for each rule, and for ("birth",) and ("inflow",).
        reads_of_others: for each interaction and each population that it sums over.
        clocks: i-states that advance at a fixed rate, such as age.
        continuous: whether newborns arrive between pulses, so that it has a boundary cohort.
        receives: whether pulses stock it or move individuals into it.
        feeds: the populations that get its offspring, or individuals that move out of it.
    """

    layout: PopulationLayout
    birth_states: int
    regimes: tuple[range, ...]
    reads: Mapping[Rule, Reads]
    reads_of_others: Mapping[tuple[str, str], set[str]]
    clocks: tuple[str, ...]
    continuous: bool
    receives: bool
    feeds: frozenset[str]

    @property
    def stages(self) -> range:
        return range(self.regimes[-1].stop)

    @property
    def jumps(self) -> bool:
        return any(threshold.jumps for threshold in self.layout.thresholds)

    @property
    def transfers(self) -> bool:
        """Whether individuals ever leave a regime, for another or by reaching a limit."""
        return len(self.regimes) > 1 or bool(self.layout.positions("limit"))

    def neighbourhood(self, regime: int) -> range:
        """A regime's stages, and those that can be entered from it within a step."""
        home = self.regimes[regime]
        if regime == 0 and self.continuous:
            return self.stages  # newborns may begin life in any
        can_return = regime > 0 and not self.layout.thresholds[home.start - 1].for_good
        return range(home.start - can_return, min(home.stop + _STAGES_IN_A_STEP, self.stages.stop))

    def watched(self, regime: int) -> list[int]:
        """The thresholds that a cohort of this regime can cross."""
        others = self.layout.positions("condition") + self.layout.positions("limit")
        return [*self.neighbourhood(regime)[:-1], *others]


@dataclass(frozen=True, eq=False)
class PulseBlueprint:
    population: str | None
    schedule: Schedule
    effects: frozenset[str]
    to: str | None
    stocks_widths: bool  # whether the cohorts that it stocks are spread over a range


@dataclass(frozen=True, eq=False)
class Blueprint:
    """A model's structure. Models that differ only in their values share one object.

    Attributes:
        needs: for each value of `env` and for "dynamics", the values of `env` that it reads.
        default_start: the shape of each entry of the model's own start.
    """

    layout: Layout
    populations: Mapping[str, PopulationBlueprint]
    pulses: tuple[PulseBlueprint, ...]
    forced: Mapping[str, str]  # name and unit
    needs: Mapping[str, set[str]]
    default_start: Mapping[str, Any]

    @property
    def reads_time(self) -> bool:
        reads = [r.environment for own in self.populations.values() for r in own.reads.values()]
        return bool(self.forced) or any("time" in names for names in (*reads, *self.needs.values()))

    def seasons(self, population: str) -> list[int]:
        """The positions of a population's thresholds that depend on nothing but time."""
        return self._seasons[population]

    def timed(self, population: str) -> list[int]:
        """The positions of its other thresholds that read the time, beside something else."""

        def involve_time(names: set[str]) -> bool:
            derived = (name for name in names if self.layout.sources[name].kind == "derived")
            return "time" in names or any(involve_time(self.needs[name]) for name in derived)

        own = self.populations[population]
        others = set(range(len(own.layout.thresholds))) - set(self.seasons(population))
        return [k for k in sorted(others) if involve_time(own.reads["threshold", k].environment)]

    @cached_property
    def _seasons(self) -> dict[str, list[int]]:
        def follow_from_time(names: set[str]) -> bool:
            kinds = {self.layout.sources[name].kind for name in names}
            return kinds <= {"time", "derived"} and all(
                follow_from_time(self.needs[name]) for name in names
            )

        def is_season(reads: Reads) -> bool:
            return not reads.individual and follow_from_time(reads.environment)

        return {
            name: [
                k for k in range(len(own.layout.thresholds)) if is_season(own.reads["threshold", k])
            ]
            for name, own in self.populations.items()
        }

    def rules(self, model: Model, clock: Clock) -> ModelRules:
        rules = ModelRules(self.layout, model, clock)
        rules.birth_state_counts = {n: p.birth_states for n, p in self.populations.items()}
        return rules
