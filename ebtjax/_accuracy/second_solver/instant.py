"""Every rate, total and interaction at one instant, as plain sums over the groups."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._model.blueprint import Blueprint
from ..._model.forcing import Clock
from ..._model.model import Model
from ..._model.numbers import rounding_margin
from ..._model.rules import FECUNDITY, VALUE, PopulationRules, Rule
from ..._model.species import SPECIES
from ..._model.stages import Stage
from ..._model.views import Case, View
from .feeding import weighted_sums
from .groups import World

Columns = dict[Any, Any]
_MOST_PAIRS = 384**2  # of predator and prey that are taken one by one


class Given(NamedTuple):
    """What stays fixed while the ODE is solved."""

    model: Model
    forcing_time: Any  # picks the piece of a forcing that has jumps
    key: Any
    confine: Any  # whether rates see i-states only within their stage's range


class Instant:
    """Computes each value when it is first read."""

    def __init__(self, blueprint: Blueprint, given: Given, world: World) -> None:
        self.blueprint, self.layout, self.world = blueprint, blueprint.layout, world
        self.rules = blueprint.rules(given.model, Clock(world.time, given.forcing_time, given.key))
        self.numbers = {n: g.founded * jnp.exp(-g.hazard) for n, g in world.groups.items()}
        self._states = {name: self._within_stage(name, given.confine) for name in world.groups}
        self._known: dict[Any, Any] = {"time": world.time, **world.environment}

    def env(self, population: str | None = None) -> View:
        return self.rules.env(self.value, population)

    def value(self, name: str) -> Array:
        """Any value of `env`, by its full name."""
        if name not in self._known:
            self._known[name] = jnp.full(self.layout.shape(name), self._compute(name), float)
        return self._known[name]

    def outputs(self) -> dict[str, Array]:
        forced = {name: jnp.asarray(value, float) for name, value in self.rules.forced.items()}
        return forced | {name: self.value(name) for name in self.layout.sources if name != "time"}

    def apply(self, population: str, rule: Rule) -> Columns:
        """A rule's results for each group. A new i-state that it leaves out stays as it is."""
        rules, env = self.rules.populations[population], self.env(population)
        state = self.world.groups[population].state
        return self._each(
            population,
            lambda i: rules.apply(rule, i, env),
            state=state if rule[0] in ("threshold", "jump") else None,
            otherwise=state if rule[0] in ("jump", "change") else None,
        )

    def arrival(self, population: str, rule: Rule, staying: Columns) -> Columns:
        """The i-states of those who move, which are otherwise as in `staying`."""
        rules, env = self.rules.populations[population], self.env(population)
        return self._each(
            population, lambda i: rules.apply(rule, i, env), state=staying, otherwise=staying
        )

    def summed(self, population: str, each: Any, among: Any = True) -> Array:
        """The sum over individuals; of many species, over those of each."""
        terms, layout = self._terms(population, each, among), self.layout.populations[population]
        if not layout.species:
            return jnp.sum(terms)
        species = self.world.groups[population].state[SPECIES].astype(int)
        return jax.ops.segment_sum(terms, species, len(layout.species))

    def _terms(self, population: str, each: Any, among: Any = True) -> Array:
        """What each group adds to a sum, along the first axis of `each`."""
        counted = self.world.groups[population].alive & among & (self.numbers[population] != 0)
        terms = _leading(self.numbers[population], each) * each
        return jnp.where(_leading(counted, each), terms, 0.0)

    def newborns(self, population: str, rule: Rule, among: Any = True) -> Columns:
        """All offspring of one population, by their population and state at birth."""
        each = self.apply(population, rule)
        return {key: self.summed(population, x, among) for key, x in each.items()}

    def birth_rates(self, population: str) -> Array:
        """Newborns per unit of time, for each state at birth."""
        if ("births",) not in self._known:
            self._known["births",] = [
                rates
                for name, rules in self.rules.populations.items()
                for rates in (self.newborns(name, FECUNDITY), rules.inflow(self.env(name)))
            ]
        return self.by_birth_state(population, self._known["births",])

    def by_birth_state(self, population: str, sources: list[Columns]) -> Array:
        own = self.blueprint.populations[population]

        def newborns(state: int) -> Any:
            numbers = [source.get((population, state), 0.0) for source in sources]
            return sum(numbers if own.layout.species else map(jnp.sum, numbers))

        return self._in_rows(population, [newborns(k) for k in range(own.own_birth_states)])

    def birth_states(self, population: str) -> Columns:
        states = self.rules.populations[population].birth(self.env(population))
        return {n: self._in_rows(population, [state[n] for state in states]) for n in states[0]}

    def _in_rows(self, population: str, by_birth_state: list[Any]) -> Array:
        """A row for each species and state at birth."""
        count = len(self.layout.populations[population].species) or 1
        return jnp.stack([jnp.full(count, x, float) for x in by_birth_state], axis=1).ravel()

    def _compute(self, name: str) -> Any:
        source = self.layout.sources[name]
        population = str(source.population)
        if source.kind == "derived":
            return self.rules.derived(name, self.value)
        if source.kind == "births":
            return self.birth_rates(population).reshape(*self.layout.shape(name), -1).sum(axis=-1)
        each = 1.0 if source.method is None else self._quantity(population, source.method)
        among = source.stage is None or self.world.groups[population].stage == source.stage
        return self.summed(population, each, among)

    def _quantity(self, population: str, name: str) -> Array:
        """Each group's own part of a total, or the interaction that it feels."""
        if (population, name) not in self._known:
            if self.layout.populations[population].quantities[name].kind == "total":
                found = self.apply(population, ("total", name))[VALUE]
            else:
                others = self.layout.others(population, name)
                found = sum(self._interaction(population, name, source) for source in others)
            self._known[population, name] = found
        return self._known[population, name]

    def _interaction(self, population: str, name: str, source: str) -> Array:
        rules, env = self.rules.populations[population], self.env(population)
        declared = rules.layout.quantities[name]
        if declared.sized_by:
            return self._feeding(population, name, source)
        if declared.ranked_by is None:

            def on_everyone(other: View) -> Columns:
                return self._each(population, lambda i: {VALUE: rules.pair(name, i, other, env)})

            return jnp.sum(self._terms(source, self._each(source, on_everyone)[VALUE]), axis=0)
        each = self._each(source, lambda other: {VALUE: rules.pair(name, None, other, env)})[VALUE]
        amounts = jnp.where(self.world.groups[source].alive, self.numbers[source] * each, 0.0)
        own, theirs = (
            -declared.sign * self.world.groups[p].state[declared.ranked_by]
            for p in (population, source)
        )
        order = jnp.argsort(theirs)
        ahead = jnp.concatenate([jnp.zeros(1), jnp.cumsum(amounts[order])])
        # The mean of the sums without and with one's equals counts half of them.
        without, within = (jnp.searchsorted(theirs[order], own, side=s) for s in ("left", "right"))
        return (ahead[without] + ahead[within]) / 2

    def _feeding(self, population: str, name: str, source: str) -> Array:
        """The sum over one population of prey or predators, for each pair of species."""
        rules, others = (self.rules.populations[n] for n in (population, source))
        env, declared = self.env(population), rules.layout.quantities[name]
        own, theirs = (self.world.groups[n] for n in (population, source))
        sizes = [
            jnp.where(g.alive, g.state[str(declared.sized_by)], jnp.nan) for g in (own, theirs)
        ]
        everyone = jnp.concatenate(sizes)
        span = jnp.nan_to_num(jnp.stack([jnp.nanmin(everyone), jnp.nanmax(everyone)]), nan=1.0)
        own_size, their_size = (jnp.nan_to_num(x, nan=1.0) for x in sizes)

        def sums(predator: PopulationRules, amounts: Array) -> Array:
            def weight(ratio: Array) -> Array:
                return predator.preference(declared.kernel, ratio**-declared.sign)

            if own_size.size * their_size.size > _MOST_PAIRS:
                return weighted_sums(weight, own_size, their_size, amounts, span)
            return jax.vmap(jax.vmap(weight))(own_size[:, None] / their_size[None]) @ amounts

        def felt_by(one: PopulationRules) -> Array:
            each = self._each(source, lambda x: {VALUE: one.pair(name, None, x, one.own(env))})
            amounts = self._terms(source, each[VALUE])
            if declared.sign < 0 or not others.has_many:
                return sums(one if declared.sign < 0 else others, amounts)
            kinds = theirs.state[SPECIES]
            return others.by_species(lambda x: sums(x, amounts * (kinds == x.species))).sum(axis=0)

        felt = rules.by_species(felt_by)
        if rules.has_many:
            return felt[own.state[SPECIES].astype(int), jnp.arange(own_size.size)]
        return felt

    def _each(
        self,
        population: str,
        function: Callable[[View], Columns],
        state: Columns | None = None,
        otherwise: Mapping[str, Any] | None = None,
    ) -> Columns:
        """A function of one individual, for each group in its own stage and conditions."""
        groups, layout = self.world.groups[population], self.layout.populations[population]
        result, done = dict(otherwise or {}), []
        for case in layout.cases:
            facts = {"stage": case.stage} | {n: n in case.conditions for n in layout.conditions}
            if any(earlier.items() <= facts.items() for earlier in done):
                continue  # the function cannot tell this case from an earlier one
            values, read = self._in_case(
                population, function, state or self._states[population], case
            )
            done.append({name: fact for name, fact in facts.items() if name in read})
            applies = jnp.ones_like(groups.alive)
            for name, fact in done[-1].items():
                applies &= (groups.stage if name == "stage" else groups.holds[name]) == fact
            for key, value in values.items():
                result[key] = jnp.where(_leading(applies, value), value, result.get(key, 0.0))
        return result

    def _in_case(
        self, population: str, function: Callable[[View], Columns], state: Columns, case: Case
    ) -> tuple[Columns, set[str]]:
        """The function's results as if all groups were in one case, and the names that it read."""
        rules, read = self.rules.populations[population], set()

        def quantity(name: str, _: View) -> Array:
            return self._quantity(population, name)[0]

        # A trial on one row computes the sums that it needs, which must not happen inside vmap.
        function(rules.individual({n: x[0] for n, x in state.items()}, case, quantity, read.add))
        own = {n: self._quantity(population, n) for n in rules.layout.quantities if n in read}
        return jax.vmap(lambda row: function(rules.individual(row, case, quantity)))(
            state | own
        ), read

    def _within_stage(self, population: str, confine: Any) -> Columns:
        """The i-states that rates see, so that `sqrt(i.length - l_j)` is safe in an adult.

        Rounding is always removed. A solver's trial beyond a threshold is brought back only if
        `confine` is set, since the corner that this makes in the rates costs many steps.
        """
        groups = self.world.groups[population]
        state = dict(groups.state)
        rules = self.rules.populations[population]
        for k, threshold in enumerate(rules.thresholds):
            if isinstance(threshold, Stage) and threshold.on in state:
                x, level = state[str(threshold.on)], rules.level(k, state)
                borders = (groups.stage == k) | ((groups.stage == k + 1) & (not threshold.for_good))
                is_near = jnp.abs(x - level) <= 2 * rounding_margin() * jnp.abs(level)
                is_above = (groups.stage > k) == (threshold.sign > 0)
                inside = jnp.where(is_above, jnp.maximum(x, level), jnp.minimum(x, level))
                state[str(threshold.on)] = jnp.where(is_near | (confine & borders), inside, x)
        return state


def _leading(column: Array, like: Any) -> Array:
    """A column, shaped to run along the first axis of `like`."""
    return column.reshape(column.shape + (1,) * (jnp.ndim(like) - 1))
