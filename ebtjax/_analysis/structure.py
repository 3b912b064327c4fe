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
from .._model.fields import parameters_of
from .._model.forcing import Clock, Noise
from .._model.layout import Layout
from .._model.model import Model, forcings_of
from .._model.numbers import float_type, is_traced
from .._model.probe import as_arrays, blueprint_of
from .._model.rules import ModelRules
from .numerics.arrays import Parameters, Scalar
from .numerics.matrices import kinship

_ON_INDIVIDUALS = frozenset({"offspring", "survival", "change", "move"})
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
        never = jnp.asarray(jnp.nan)  # whatever reads the time has been refused
        return self.blueprint.rules(self.model(parameters), Clock(never, never, never))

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
        read = set(self.blueprint.needs["dynamics"])
        for population in self.blueprint.populations.values():
            read = read.union(*(reads.environment for reads in population.reads.values()))
        return self.behind(read)

    @property
    def is_linear(self) -> bool:
        """Whether there are only populations, and their numbers feed back on nothing."""
        return not self.layout.variables and self._acting <= {"time"}

    @property
    def is_autonomous(self) -> bool:
        return not (self.blueprint.pulses or self.blueprint.forced or "time" in self._acting)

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
        names = self.blueprint.populations
        feeds = np.array([other in own.feeds for own in names.values() for other in names])
        kin = zip(names, kinship(feeds.reshape(len(names), len(names))), strict=True)
        return {name: tuple(itertools.compress(names, row)) for name, row in kin}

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
    """A model's structure and its vector of parameters. Noise and interactions are refused."""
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
    _refuse_interactions(blueprint)
    leaves, tree = jax.tree.flatten(as_arrays(model))
    flat = (jnp if is_traced(leaves) else np).hstack([np.zeros(0), *(x.ravel() for x in leaves)])
    return _cached_structure(blueprint, tree, tuple(x.shape for x in leaves)), flat


def _refuse_interactions(blueprint: Blueprint) -> None:
    """One that is only reported acts on nobody, and is let through."""
    populations = blueprint.populations.values()
    by_others = [names for each in populations for names in each.reads_of_others.values()]
    for own in populations:
        by_own = [reads.individual for rule, reads in own.reads.items() if rule[0] != "interaction"]
        if felt := set().union(*by_own, *by_others).intersection(own.layout.named("interaction")):
            raise InputError(
                f"{blueprint.layout.name} has the interaction {min(felt)!r}, so each individual "
                "lives in an environment of its own, which these methods do not cover. Write it "
                "with a few ebt.total values, or study the model by simulation."
            )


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
