"""A model without its values, and the models that every analysis must refuse."""

import functools
import itertools
import math
from collections.abc import Callable, Container, Iterable, Mapping
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._errors import InputError, advice, unknown_name
from .._model.blueprint import Blueprint
from .._model.dependencies import depends_on
from .._model.fields import parameters_of
from .._model.forcing import Clock, Noise
from .._model.layout import Layout
from .._model.model import Model, forcings_of, with_values
from .._model.numbers import float_type, is_traced
from .._model.probe import as_arrays, blueprint_of
from .._model.rules import ModelRules
from .numerics.arrays import Parameters, Scalar
from .numerics.matrices import kinship

_ON_INDIVIDUALS = frozenset({"offspring", "survival", "change", "divide", "move"})
SAME_TIME = 1e-9  # times that differ by less than this share of a period differ by rounding


class NewbornKind(NamedTuple):
    """Newborns that share one life history."""

    population: str
    birth_state: int
    firing: int  # which pulse of the period bore them, or -1


class Firing(NamedTuple):
    time: float  # within the period
    pulse: int


@dataclass(frozen=True, eq=False)
class Structure:
    """The static argument of every compiled analysis; the values travel beside it as one vector.

    To the blueprint it adds the way back from that vector to a model, so that a derivative by all
    parameters is one Jacobian, and what the analyses need to know of feedbacks and pulses.
    """

    blueprint: Blueprint
    tree: Any
    shapes: tuple[tuple[int, ...], ...]

    @property
    def layout(self) -> Layout:
        return self.blueprint.layout

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def model(self, parameters: Parameters | np.ndarray) -> Model:
        ends = np.cumsum([0, *map(math.prod, self.shapes)])
        leaves = [parameters[ends[k] : ends[k + 1]].reshape(s) for k, s in enumerate(self.shapes)]
        return self.tree.unflatten(leaves)

    def rules(self, parameters: Parameters) -> ModelRules:
        """For the analyses in which nothing reads the time."""
        return self.rules_at(self.model(parameters), jnp.asarray(jnp.nan))

    @cached_property
    def places(self) -> dict[str, np.ndarray]:
        """Where each parameter lies in the vector."""
        model = self.model(np.arange(self.size))
        return {name: getattr(model, name) for name in parameters_of(model)}

    @cached_property
    def inputs(self) -> tuple[str, ...]:
        """The values of `env` that individuals read."""
        read = self.read_by(self.blueprint.populations)
        return tuple(name for name in self.layout.sources if name in read)

    def read_by(self, populations: Iterable[str]) -> set[str]:
        rules = (x for name in populations for x in self.blueprint.populations[name].reads.items())
        own = (reads for rule, reads in rules if rule[0] not in ("inflow", "stock", "interaction"))
        return {name for reads in own for name in reads.environment}

    def behind(self, names: Iterable[str], known: Container[str] = ()) -> set[str]:
        """These values of `env`, with each derived one replaced by what it is made from."""
        found = set()
        for name in names:
            is_derived = self.layout.sources[name].kind == "derived" and name not in known
            found |= self.behind(self.blueprint.needs[name], known) if is_derived else {name}
        return found

    @cached_property
    def _acting(self) -> set[str]:
        """The values of `env` that act on anything, and are not merely output."""
        read = self.blueprint.needs["dynamics"] | self.blueprint.needs["triggers"]
        for population in self.blueprint.populations.values():
            read = read.union(*(reads.environment for reads in population.reads.values()))
        return self.behind(read)

    @property
    def is_linear(self) -> bool:
        """Whether there are only populations, and their numbers feed back on nothing."""
        return not (self.layout.variables or self.interactions) and self._acting <= {"time"}

    @property
    def is_autonomous(self) -> bool:
        return not (self.timed_pulses or self.blueprint.forced or "time" in self._acting)

    @property
    def timed_pulses(self) -> list[int]:
        """The positions of the pulses that have times, and are not set off."""
        pulses = enumerate(self.blueprint.pulses)
        return [k for k, pulse in pulses if pulse.timing in ("fixed", "parameter")]

    def intervals(self, model: Model) -> list[Any]:
        """For each of those, `every` or one for each species; None if it does not always repeat."""
        found = []
        for k in self.timed_pulses:
            pulse = self.blueprint.pulses[k]
            if pulse.timing == "fixed":
                found.append(pulse.schedule.every)
                continue
            with jax.ensure_compile_time_eval():
                times = self.rules_at(model, jnp.zeros(())).pulse_times(k)
            found.append(times["every"] if set(times) == {"every", "offset"} else None)
        return found

    def refuse_changing_period(self, names: Iterable[str]) -> None:
        def intervals(name: str, value: Scalar) -> list[Any]:
            return self.intervals(with_values(self.model(np.ones(self.size)), {name: value}))

        for name in names if self.blueprint.has_own_pulses else ():
            if depends_on(functools.partial(intervals, name), 1.0):
                raise InputError(
                    f"{name} sets the interval of a pulse, and so the model's period, which must "
                    "stay the same in one analysis. Analyse each value of it apart."
                )

    @cached_property
    def interactions(self) -> list[str]:
        """Those that are felt. One that is only reported acts on nobody."""
        populations, felt = self.blueprint.populations.values(), set()
        by_others = [names for each in populations for names in each.reads_of_others.values()]
        for own in populations:
            by_own = [x.individual for rule, x in own.reads.items() if rule[0] != "interaction"]
            felt |= set().union(*by_own, *by_others).intersection(own.layout.named("interaction"))
        return sorted(felt)

    @property
    def beyond_one_life(self) -> str:
        """In words, what the model has that only the engine can follow, if anything."""
        blueprint, timings = self.blueprint, {pulse.timing for pulse in self.blueprint.pulses}
        features = {
            f"the interaction {''.join(self.interactions[:1])!r}": self.interactions,
            "a Flow": any(own.flows for own in blueprint.populations.values()),
            "a Pulse that is set off": timings & {"environment", "individual"},
            "a Pulse whose time is a parameter": "parameter" in timings,
            "a Pulse that divides": any("divide" in pulse.effects for pulse in blueprint.pulses),
            "values for many species or patches": self.layout.axes,
        }
        return next((words for words, is_there in features.items() if is_there), "")

    @property
    def has_constant_lives(self) -> bool:
        """Whether one life in a constant environment tells all about an equilibrium."""
        return self.is_autonomous and not self.beyond_one_life

    @cached_property
    def period(self) -> float:
        """The time after which the pulses on individuals repeat, or 0 if there are none."""
        pulses = [p for p in self.blueprint.pulses if p.effects & _ON_INDIVIDUALS]
        return common_period([pulse.schedule.every for pulse in pulses])

    @cached_property
    def firings(self) -> tuple[Firing, ...]:
        """The pulses on individuals within one period, in the order in which they act."""
        found, period = [], self.period
        for position, pulse in enumerate(self.blueprint.pulses):
            if pulse.effects & _ON_INDIVIDUALS and (every := pulse.schedule.every):
                times = pulse.schedule.offset % every + every * np.arange(round(period / every))
                found += [Firing(time=float(time), pulse=position) for time in times]
        return tuple(sorted(found, key=lambda f: (round(f.time / period / SAME_TIME), f.pulse)))

    @cached_property
    def kinds(self) -> tuple[NewbornKind, ...]:
        effects = [self.blueprint.pulses[firing.pulse].effects for firing in self.firings]
        return tuple(
            NewbornKind(population=name, birth_state=state, firing=firing)
            for name, population in self.blueprint.populations.items()
            for firing in [k for k, own in enumerate(effects) if "offspring" in own] or [-1]
            for state in range(population.birth_states)
        )

    def kinds_of(self, *populations: str) -> list[int]:
        return [k for k, kind in enumerate(self.kinds) if kind.population in populations]

    @cached_property
    def lineages(self) -> dict[str, tuple[str, ...]]:
        """For each population, itself and those that both descend from it and give rise to it."""
        return self._kin(set())

    @cached_property
    def contagions(self) -> dict[tuple[str, str], set[str]]:
        """The flows from one population to another that may cease, as infection does without the
        infected; with the values of `env` and the interactions that their rates read."""
        found: dict[tuple[str, str], set[str]] = {}
        for name, own in self.blueprint.populations.items():
            for k, flow in enumerate(own.flows):
                reads = own.reads["flow", k]
                causes = self.behind(reads.environment) - {"time"}
                causes |= reads.individual.intersection(own.layout.named("interaction"))
                if causes and flow.to != name:
                    found.setdefault((name, flow.to), set()).update(causes)
        return found

    @cached_property
    def compartments(self) -> dict[str, tuple[str, ...]]:
        """For each population, those of its lineage that are present or absent with it."""
        return self._kin(set(self.contagions))

    def _kin(self, ignored: set[tuple[str, str]]) -> dict[str, tuple[str, ...]]:
        names = self.blueprint.populations
        feeds = [b in names[a].feeds and (a, b) not in ignored for a in names for b in names]
        kin = zip(names, kinship(np.reshape(feeds, (len(names), len(names)))), strict=True)
        return {name: tuple(itertools.compress(names, row)) for name, row in kin}

    def species_of(self, lineage: tuple[str, ...]) -> tuple[str, ...]:
        """Those that keep to themselves. Patches between which individuals move are none."""
        own = [self.blueprint.populations[name] for name in lineage]
        moves = [flow for each in own for flow in each.flows]
        moves += [pulse for pulse in self.blueprint.pulses if pulse.population in lineage]
        are_alike = len({each.layout.species for each in own}) == 1
        return own[0].layout.species if are_alike and all(x.keeps_species for x in moves) else ()

    def breeds(self, lineage: tuple[str, ...]) -> bool:
        """Whether these populations can grow of themselves, and not only by what others send."""
        pulses, own = self.blueprint.pulses, self.blueprint.populations
        divides = any(p.population in lineage and "divide" in p.effects for p in pulses)
        spreads = any(to in lineage for _, to in self.contagions)
        return divides or spreads or any(own[name].feeds.intersection(lineage) for name in lineage)

    def suppliers(self, lineage: tuple[str, ...], but_contagions: bool = False) -> list[str]:
        """In words, whatever adds individuals to these populations that have no parent there."""
        blueprint, targets = self.blueprint, set()

        def note_inflows(parameters: Parameters, anything: Scalar) -> None:
            rules = self.rules_at(self.model(parameters), anything)
            for name, own in rules.populations.items():
                env = rules.env(self.stand_ins(anything), name)
                targets.update(key[0] for key in own.inflow(env))

        jax.eval_shape(note_inflows, np.zeros(self.size), 0.0)
        links = ((name, to) for name, own in blueprint.populations.items() for to in own.feeds)
        links = (link for link in links if not (but_contagions and link in self.contagions))
        found = [name for name, to in links if to in lineage and name not in lineage]
        is_stocked = any(p.population in lineage and "stock" in p.effects for p in blueprint.pulses)
        return found + ["inflow"] * bool(targets & {*lineage}) + ["a Pulse's stock"] * is_stocked

    def stand_ins(self, value: Scalar) -> Callable[[str], Any]:
        """A lookup that gives this value for all of `env`."""
        return lambda name: jnp.full(self.layout.shape(name), value)

    def rules_at(self, model: Model, time: Scalar) -> ModelRules:
        return self.blueprint.rules(model, Clock(time, time, jnp.zeros(2, "uint32")))

    def chosen(self, population: str | None) -> str:
        """The population that a user names, or the only one."""
        names = list(self.blueprint.populations)
        if not names:
            raise InputError(f"{self.layout.name} has no structured population.")
        if population is None and len(names) > 1:
            raise InputError(advice(f"Choose one of {', '.join(names)} with `population=`."))
        if population is not None and population not in names:
            raise InputError(unknown_name("population", population, names))
        return names[0] if population is None else population


# Equal structures are one object, so that nothing is compiled twice.
_cached_structure = functools.lru_cache(maxsize=256)(Structure)


def structure_of(model: Model) -> tuple[Structure, Any]:
    """A model's structure and its vector of parameters. Noise is refused."""
    if float_type() != np.float64:
        raise InputError(
            "Growth rates, equilibria and stability need float64. Call ebtjax.configure() first."
        )
    blueprint = blueprint_of(model)
    if noisy := [name for name, each in forcings_of(model).items() if isinstance(each, Noise)]:
        raise InputError(
            f"{noisy[0]} is noise, so the model has no fixed growth rate or equilibrium. Set it to "
            "its mean, or study the model by simulation."
        )
    leaves, tree = jax.tree.flatten(as_arrays(model))
    flat = (jnp if is_traced(leaves) else np).hstack([np.zeros(0), *(x.ravel() for x in leaves)])
    return _cached_structure(blueprint, tree, tuple(x.shape for x in leaves)), flat


def lookup_in(rules: ModelRules, known: Mapping[str, Scalar]) -> Callable[[str], Scalar]:
    """Values of `env` by name, deriving those that are not known."""

    @functools.cache
    def lookup(name: str) -> Scalar:
        return known[name] if name in known else rules.derived(name, lookup)

    return lookup


def common_period(intervals: list[float | None]) -> float:
    """The shortest time that is a whole multiple of every interval, or 0 if there are none."""
    if None in intervals:
        raise InputError(
            "A pulse at listed times, or with a first or last time, does not repeat for ever, so "
            "there is no growth rate or equilibrium. Give it every= without at=, first= or last=, "
            "or study the model by simulation."
        )
    known = [interval for interval in intervals if interval]
    ratios = [Fraction(max(known) / interval).limit_denominator(100) for interval in known]
    period = max(known, default=0.0) * math.lcm(*(ratio.denominator for ratio in ratios))
    if not all(is_multiple(period, interval) for interval in known):
        raise InputError(f"Pulses at intervals {known} share no period. Round the intervals.")
    return period


def is_multiple(period: float, interval: float) -> bool:
    return math.isclose(period / interval, max(1, round(period / interval)), rel_tol=SAME_TIME)
