"""All that is known of a model apart from its parameter values, found by tracing it once."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from .forcing import Clock
from .layout import Layout, PopulationLayout
from .model import Model
from .pulse import Schedule, Timing
from .rules import LOSS, MORTALITY, ModelRules, Rule

# A step follows a cohort with a width this far beyond its regime. Following it through all stages
# would take time in the square of their number.
_STAGES_IN_A_STEP = 3
_LEAST_WITH_SPILL = 0.1


@dataclass
class Reads:
    """The names that a function looks at, in any stage or condition."""

    individual: set[str] = field(default_factory=set)
    environment: set[str] = field(default_factory=set)


@dataclass(frozen=True, eq=False)
class FlowBlueprint:
    to: str
    stages: frozenset[int]  # those in which its rate is not a plain 0
    keeps_species: bool


@dataclass(frozen=True, eq=False)
class PopulationBlueprint:
    """How one population behaves.

    Attributes:
        birth_states: of all its species together. Each has its own train of cohorts.
        regimes: runs of stages that share a growth function and are crossed freely. Each has its
            own cohort arrays, and individuals are transferred between them.
        reads: for each rule, and for ("birth",) and ("inflow",). A rule that differs between
            species reads "species".
        reads_of_others: for each interaction and each population that it sums over.
        clocks: i-states that advance at a fixed rate, such as age.
        continuous: whether newborns arrive between pulses, so that it has a boundary cohort.
        receives: whether it gets cohorts of any state, from a pulse or a flow.
        feeds: the populations that get its offspring, or individuals that move out of it.
        flags: i-constants that mark those who have moved. Cohorts that differ in one stay apart.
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
    flows: tuple[FlowBlueprint, ...] = ()
    flags: tuple[str, ...] = ()

    @property
    def loss(self) -> Rule:
        """The rate at which its cohorts dwindle."""
        return LOSS if self.flows else MORTALITY

    @property
    def own_birth_states(self) -> int:
        """Of one species."""
        return self.birth_states // max(len(self.layout.species), 1)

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
        others = self.layout.positions("condition") + self.layout.ends
        return [*self.neighbourhood(regime)[:-1], *others]


@dataclass(frozen=True, eq=False)
class PulseBlueprint:
    """Attributes:
    schedule: empty unless the timing is "fixed".
    stocks_widths: whether the cohorts that it stocks are spread over a range.
    by_species: whether it comes at another time for each species.
    trigger: the position of the threshold at which an individual sets it off.
    offspring: the populations that get its newborns.
    """

    population: str | None
    schedule: Schedule
    effects: frozenset[str]
    to: str | None
    stocks_widths: bool
    timing: Timing = "fixed"
    by_species: bool = False
    trigger: int | None = None
    offspring: frozenset[str] = frozenset()
    keeps_species: bool = True


@dataclass(frozen=True, eq=False)
class Blueprint:
    """A model's structure. Models that differ only in their values share one object.

    Attributes:
        needs: for each value of `env` and for "dynamics", the values of `env` that it reads. Under
            "triggers" are those that set pulses off.
        default_start: the shape of each entry of the model's own start.
        constants: the derived values that follow from fixed parameters alone.
        stacked: the same model with its populations of one class as the species of one, if it can
            be run in that way.
    """

    layout: Layout
    populations: Mapping[str, PopulationBlueprint]
    pulses: tuple[PulseBlueprint, ...]
    forced: Mapping[str, str]  # name and unit
    needs: Mapping[str, set[str]]
    default_start: Mapping[str, Any]
    constants: tuple[str, ...] = ()
    stacked: "Blueprint | None" = None

    @property
    def reads_time(self) -> bool:
        reads = [r.environment for own in self.populations.values() for r in own.reads.values()]
        is_timed = bool(self.forced) or any(pulse.timing == "parameter" for pulse in self.pulses)
        return is_timed or any("time" in names for names in (*reads, *self.needs.values()))

    @cached_property
    def has_own_pulses(self) -> bool:
        """Whether the members of an ensemble may have their pulses at different times."""
        return any(pulse.timing != "fixed" for pulse in self.pulses)

    def triggered(self, population: str) -> list[int]:
        """The positions of the pulses that its individuals set off."""
        own = (k for k, pulse in enumerate(self.pulses) if pulse.population == population)
        return [k for k in own if self.pulses[k].timing == "individual"]

    @cached_property
    def entered(self) -> frozenset[str]:
        """The populations that individuals enter at any time, by a flow or by their own pulse."""
        names = {flow.to for own in self.populations.values() for flow in own.flows}
        for pulse in (pulse for pulse in self.pulses if pulse.timing == "individual"):
            names |= {str(pulse.population), *pulse.offspring}
            names |= set() if pulse.to is None else {pulse.to}
        return frozenset(names)

    def least_stage(self, population: str) -> float:
        """The share of a population that a stage is taken to hold at least, in judging errors.

        A flow out of one stage may spill a few into a stage that should stay empty.
        """
        is_spilt = any(
            flow.to == population and "stage" in own.reads["flow", k].individual
            for own in self.populations.values()
            for k, flow in enumerate(own.flows)
        )
        return _LEAST_WITH_SPILL if is_spilt else 0.0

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
        rules.birth_state_counts = {n: p.own_birth_states for n, p in self.populations.items()}
        return rules
