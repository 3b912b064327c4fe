"""What an analysis needs to know of a model's structure, and which models it must refuse."""

import functools
import math
from collections.abc import Container, Iterable
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._errors import InputError, unknown_name
from .._model.blueprint import Blueprint
from .._model.fields import parameters_of
from .._model.forcing import Clock, Noise
from .._model.model import Model, forcings_of
from .._model.numbers import float_type, is_traced
from .._model.probe import as_arrays, blueprint_of
from .._model.rules import ModelRules

_ON_INDIVIDUALS = frozenset({"offspring", "survival", "change", "move"})


class Kind(NamedTuple):
    """Newborns that share one life history."""

    population: str
    birth_state: int
    firing: int  # which pulse of the period bore them, or -1


class Firing(NamedTuple):
    time: float  # within the period
    pulse: int


@dataclass(frozen=True, eq=False)
class Scope:
    """The static argument of every compiled analysis. Parameters travel as one flat vector."""

    blueprint: Blueprint
    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def model(self, parameters: Any) -> Model:
        ends = np.cumsum([0, *map(math.prod, self.shapes)])
        leaves = [parameters[ends[k] : ends[k + 1]].reshape(s) for k, s in enumerate(self.shapes)]
        return self.structure.unflatten(leaves)

    def rules(self, parameters: Any) -> ModelRules:
        never = jnp.asarray(jnp.nan)  # whatever reads the time has been refused
        return self.blueprint.rules(self.model(parameters), Clock(never, never, never))

    @cached_property
    def positions(self) -> dict[str, np.ndarray]:
        """Where each parameter lies in the flat vector."""
        model = self.model(np.arange(self.size))
        return {name: getattr(model, name) for name in parameters_of(model)}

    @cached_property
    def inputs(self) -> tuple[str, ...]:
        """The values of `env` that individuals read."""
        read = self.read_by(self.blueprint.populations)
        return tuple(name for name in self.blueprint.layout.sources if name in read)

    def read_by(self, populations: Iterable[str]) -> set[str]:
        return {
            name
            for population in populations
            for rule, reads in self.blueprint.populations[population].reads.items()
            if rule[0] not in ("inflow", "stock", "interaction")
            for name in reads.environment
        }

    def behind(self, names: Iterable[str], known: Container[str] = ()) -> set[str]:
        """These values of `env`, with each derived one replaced by what it is made from."""
        sources, found = self.blueprint.layout.sources, set()
        for name in names:
            is_derived = sources[name].kind == "derived" and name not in known
            found |= self.behind(self.blueprint.needs[name], known) if is_derived else {name}
        return found

    @cached_property
    def _acting(self) -> set[str]:
        """The values of `env` that act on anything, and are not merely output."""
        read = set(self.blueprint.needs["dynamics"])
        for population in self.blueprint.populations.values():
            read = read.union(*(reads.environment for reads in population.reads.values()))
        return self.behind(read)

    @cached_property
    def is_linear(self) -> bool:
        """Whether there are only populations, and their numbers feed back on nothing."""
        layout = self.blueprint.layout
        return not layout.variables and self._acting <= {"time"}

    @property
    def reads_time(self) -> bool:
        return "time" in self._acting

    @property
    def is_autonomous(self) -> bool:
        return not (self.blueprint.pulses or self.blueprint.forced or self.reads_time)

    @cached_property
    def period(self) -> float | None:
        """The time after which the pulses on individuals repeat."""
        pulses = [p for p in self.blueprint.pulses if p.effects & _ON_INDIVIDUALS]
        return common_period(pulse.schedule.every for pulse in pulses)

    @cached_property
    def firings(self) -> tuple[Firing, ...]:
        """The pulses on individuals within one period, in the order in which they act."""
        found, period = [], self.period
        for position, pulse in enumerate(self.blueprint.pulses):
            every = pulse.schedule.every
            if pulse.effects & _ON_INDIVIDUALS and every and period:
                times = pulse.schedule.offset % every + every * np.arange(round(period / every))
                found += [Firing(float(time), position) for time in times]
        return tuple(sorted(found, key=lambda f: (round(f.time / (period or 1), 9), f.pulse)))

    @cached_property
    def kinds(self) -> tuple[Kind, ...]:
        pulses = self.blueprint.pulses
        spawnings = [
            k for k, f in enumerate(self.firings) if "offspring" in pulses[f.pulse].effects
        ]
        return tuple(
            Kind(name, state, firing)
            for name, population in self.blueprint.populations.items()
            for firing in spawnings or [-1]
            for state in range(population.birth_states)
        )

    def chosen(self, population: str | None) -> str:
        """The population that a user names, or the only one."""
        names = list(self.blueprint.populations)
        if not names:
            raise InputError(f"{self.blueprint.layout.name} has no structured population.")
        if population is None and len(names) > 1:
            raise InputError(f"Choose one of {', '.join(names)} with population=.")
        if population is not None and population not in names:
            raise InputError(unknown_name("population", population, names))
        return names[0] if population is None else population

    def kinds_of(self, population: str) -> list[int]:
        return [k for k, kind in enumerate(self.kinds) if kind.population == population]


def scope_of(model: Model) -> tuple[Scope, Any]:
    """A model's structure and its flat parameters. Noise and interactions are refused."""
    if float_type() != np.float64:
        raise InputError(
            "Growth rates, equilibria and stability need float64. Call ebtjax.configure() first."
        )
    blueprint = blueprint_of(model)
    for name, forcing in forcings_of(model).items():
        if isinstance(forcing, Noise):
            raise InputError(
                f"{name} is noise, so the model has no fixed growth rate or equilibrium. Set it to "
                "its mean, or study the model by simulation."
            )
    for population in blueprint.layout.populations.values():
        _refuse_interactions(blueprint, population.name)
    leaves, structure = jax.tree.flatten(as_arrays(model))
    flat = (jnp if is_traced(leaves) else np).concatenate(
        [np.zeros(0), *(x.ravel() for x in leaves)]
    )
    return _cached_scope(blueprint, structure, tuple(x.shape for x in leaves)), flat


_cached_scope = functools.lru_cache(maxsize=256)(Scope)


def _refuse_interactions(blueprint: Blueprint, population: str) -> None:
    own = blueprint.populations[population]
    read = {
        name
        for rule, reads in own.reads.items()
        if rule[0] != "interaction"
        for name in reads.individual
    }
    read = read.union(
        *(names for p in blueprint.populations.values() for names in p.reads_of_others.values())
    )
    for name in read.intersection(own.layout.named("interaction")):
        raise InputError(
            f"{blueprint.layout.name} has the interaction {name!r}, so each individual lives in an "
            "environment of its own, which these methods do not cover. Write it with a few "
            "ebt.total values, or study the model by simulation."
        )


def kinship(links: np.ndarray) -> np.ndarray:
    """For a square matrix, which rows reach each other both ways along its nonzero entries."""
    reach = np.linalg.matrix_power(np.eye(len(links)) + (links != 0), len(links)) > 0
    return reach & reach.T


def common_period(intervals: Iterable[float | None]) -> float | None:
    """The shortest time that is a whole multiple of every interval."""
    intervals = list(intervals)
    if None in intervals:
        raise InputError(
            "A pulse at listed times, or with a first or last time, does not repeat for ever, so "
            "there is no growth rate or equilibrium. Give it every= without at=, first= or last=, "
            "or study the model by simulation."
        )
    known = [interval for interval in intervals if interval]
    if not known:
        return None
    ratios = [Fraction(max(known) / interval).limit_denominator(100) for interval in known]
    period = max(known) * math.lcm(*(ratio.denominator for ratio in ratios))
    if not all(is_multiple(period, interval) for interval in known):
        raise InputError(f"Pulses at intervals {known} share no period. Round the intervals.")
    return period


def is_multiple(period: float, interval: float) -> bool:
    return math.isclose(period / interval, max(1, round(period / interval)), rel_tol=1e-9)
