"""The whole system at one instant. Totals are summed when first asked for, and only then."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..._model.blueprint import Blueprint
from ..._model.forcing import Clock
from ..._model.model import Model
from ..._model.numbers import float_type
from ..._model.rules import FECUNDITY, VALUE, Rule
from ..._model.species import SPECIES
from ..._model.views import Case, View
from ..compiling.formulas import Among, Evaluation, Leaf, Node, case_for, formulas_of
from ..compiling.fusion import computed_once
from ..shapes import Column, Scalar, Slots, Values
from .arrays import Cohorts, Key, World, newborn
from .ghosts import ghost_if_zero, short_of_one
from .group import Group, StateFunction, is_zero, plus
from .interactions import prepare_interaction
from .species import column, for_cohorts

_RETURNING_STATES = ("jump", "change", "arrival", "flow arrival")
Transit = Callable[["Census"], Mapping[Key, Cohorts]]


class Census:
    """Args:
    shares: for some arrays of cohorts, the share past each threshold.
    season_time: a time at which to look up the seasons. A step has one, so that it sees the same
        season at both its ends.
    transit: gives those who have entered a population during this step, and are not yet in its
        arrays.
    """

    def __init__(
        self,
        blueprint: Blueprint,
        model: Model,
        clock: Clock,
        world: World,
        *,
        shares: Mapping[Key, Mapping[int, Any]] | None = None,
        season_time: Scalar | None = None,
        transit: Transit | None = None,
    ) -> None:
        self.blueprint, self.clock, self._model = blueprint, clock, model
        self.season_time = clock.time if season_time is None else season_time
        self.rules, self.ledgers, self._transit = (
            blueprint.rules(model, clock),
            world.ledgers,
            transit,
        )
        self.groups = {
            key: Group(self, key, cohorts, (shares or {}).get(key))
            for key, cohorts in world.cohorts.items()
        }
        self._values: Values = {"time": clock.time, **(clock.constants or {}), **world.environment}
        self._parameters = [jnp.asarray(x, float_type()) for x in jax.tree.leaves(self.rules.model)]
        self._evaluate = Evaluation()
        self._interactions: dict[tuple[str, str], Callable[[View], Any]] = {}
        self._sums: dict[Any, tuple[Array, Values]] = {}
        self._kept: dict[Any, Any] = {}
        self._all_species = {
            name: jnp.arange(len(own.species), dtype=float_type())
            for name, own in blueprint.layout.populations.items()
            if own.species
        }

    @functools.cached_property
    def _in_transit(self) -> list[Group]:
        found = self._transit(self) if self._transit else {}
        return [Group(self, key, cohorts) for key, cohorts in found.items()]

    def groups_of(self, population: str) -> list[Group]:
        others = self._in_transit if population in self.blueprint.entered else []
        return [g for g in (*self.groups.values(), *others) if g.population == population]

    def value(self, name: str) -> Array:
        """Any value of `env`, by its full name."""
        if name not in self._values:
            value = jnp.asarray(self._compute(name), float_type())
            shape = self.blueprint.layout.shape(name)
            self._values[name] = computed_once(jnp.broadcast_to(value, shape) if shape else value)
        return self._values[name]

    def env(self, population: str | None = None) -> View:
        return self.rules.env(self.value, population)

    def birth_states(self, population: str) -> Values:
        """Each i-state at birth, as a `Column`."""
        states = self.rules.populations[population].birth(self.env(population))
        own = self.blueprint.populations[population]
        return {name: column(own, [state[name] for state in states]) for name in states[0]}

    def no_newborns(self, population: str) -> Cohorts:
        state = self.birth_states(population)
        return newborn(jnp.zeros_like(next(iter(state.values()))), state)

    def births(self, population: str) -> Column:
        """Newborns per unit of time."""
        key = f"births of {population}"
        if key not in self._values:
            groups = [g for name in self.blueprint.populations for g in self.groups_of(name)]
            rates = [self.offspring(group, group.average(FECUNDITY)) for group in groups]
            inflows = [rules.inflow(self.env(n)) for n, rules in self.rules.populations.items()]
            rates += [{key: ghost_if_zero(x) for key, x in own.items()} for own in inflows]
            self._values[key] = self.newborns_of(population, rates)
        return self._values[key]

    def newborns_of(self, population: str, contributions: list[dict[Any, Any]]) -> Array:
        own = self.blueprint.populations[population]

        def newborns(state: int) -> Any:
            numbers = [c[population, state] for c in contributions if (population, state) in c]
            is_pooled = not own.layout.species
            return _sum(jnp.sum(x) if is_pooled and jnp.ndim(x) else x for x in numbers)

        return column(own, [newborns(state) for state in range(own.own_birth_states)])

    def offspring(self, group: Group, per_individual: Mapping[Any, Any]) -> dict[Any, Any]:
        sums = self.summed(group, per_individual)
        return {key: ghost_if_zero(x, group.total(group.living())) for key, x in sums.items()}

    @staticmethod
    def summed(group: Group, per_individual: Mapping[Any, Any]) -> dict[Any, Any]:
        nonzero = {key: value for key, value in per_individual.items() if not is_zero(value)}
        return {key: group.total(group.living() * value) for key, value in nonzero.items()}

    def level(self, population: str, position: int, state: Values) -> Any:
        """A threshold's, for cohorts of these states."""
        rules = self.rules.populations[population]
        reads = self.blueprint.populations[population].reads["threshold", position]
        if not (rules.has_many and SPECIES in reads.individual):
            return rules.thresholds[position].level
        levels = rules.by_species(lambda one: one.thresholds[position].level)
        return for_cohorts(levels, state[SPECIES])

    def function(
        self, population: str, rule: Rule, case: Case, among: Among | None = None
    ) -> StateFunction:
        """A rule as a pure function of arrays of states, which is safe to differentiate.

        A result is a single number if it is the same for all, and a plain one if it is fixed.
        """
        own = self.blueprint.populations[population]
        # Whatever the rule needs is summed now, for a value cached under a derivative would leak.
        self.prepared_env(population, own.reads[rule].environment)
        for name in own.layout.named("interaction"):
            if name in own.reads[rule].individual and (population, name) not in self._interactions:
                self._interactions[population, name] = prepare_interaction(self, population, name)
        if rule[0] == "interaction":
            return lambda state: {VALUE: self._felt(population, rule[1], case, state)}
        formulas = formulas_of(self.blueprint, population, self.rules.model)
        formula = formulas[rule, case_for(own, rule, case)]

        def of_arrays(state: Values) -> dict[Any, Any]:
            def value_of(leaf: Leaf) -> Any:
                if leaf.kind == "interaction":
                    return self._felt(population, leaf.name[0], leaf.name[1], state)
                if leaf.kind == "environment":
                    return self.value(leaf.name)
                if leaf.kind == "species":
                    return self._all_species[population]
                return (state if leaf.kind == "i-state" else self._parameters)[leaf.name]

            like = next(iter(state.values()))
            result = self._evaluate(
                formula, value_of, like.shape, among, lambda x: self._for_cohorts(x, state[SPECIES])
            )
            if rule[0] in _RETURNING_STATES:
                return state | {name: jnp.full_like(like, x) for name, x in result.items()}
            if rule[0] == "flow":
                return {VALUE: ghost_if_zero(result[VALUE], self._is_complete(population, rule))}
            if rule[0] in ("survival", "move") and _is_shared(formula.results[VALUE]):
                share = ghost_if_zero(result[VALUE])
                return {VALUE: short_of_one(share) if rule[0] == "move" else share}
            return result

        return of_arrays

    def _is_complete(self, population: str, rule: Rule) -> Any:
        """1 unless something that a rate reads is absent. Ghosts of a disease could invade."""
        own = self.blueprint.populations[population]
        reads = own.reads[rule]
        if reads.individual.intersection(own.layout.named("interaction")):
            return 0.0
        present = [jnp.all(self.value(name) != 0) for name in sorted(reads.environment - {"time"})]
        return jnp.asarray(functools.reduce(jnp.logical_and, present, True), float_type())

    def _for_cohorts(self, values: Array, species: Slots) -> Array:
        """The same array each time, so that what is computed from it is shared."""
        key = (id(values), species.shape if species.ndim == 2 else id(species))
        if key not in self._kept:
            self._kept[key] = for_cohorts(values, species), values, species
        return self._kept[key][0]

    @functools.cached_property
    def in_season(self) -> "Census":
        """The same at `season_time`, for thresholds on time alone."""
        clock = self.clock._replace(time=jax.lax.stop_gradient(self.season_time))
        return Census(self.blueprint, self._model, clock, World({}, {}, {}))

    def _felt(self, population: str, name: str, case: Case, state: Values) -> Array:
        """An interaction's sum for each of these individuals."""
        key = (population, name, case, *map(id, state.values()))
        if key not in self._sums:
            rules, env = self.rules.populations[population], self.env(population)

            def quantity(wanted: str, i: View) -> Any:
                if (population, wanted) in self._interactions:
                    return self._interactions[population, wanted](i)
                return rules.apply(("total", wanted), i, env)[VALUE]

            def of_one(state: Values) -> Array:
                felt = quantity(name, rules.individual(state, case, quantity))
                return jnp.asarray(felt, float_type())

            for _ in next(iter(state.values())).shape:
                of_one = jax.vmap(of_one)
            self._sums[key] = of_one(state), state
        return self._sums[key][0]

    def prepared_env(self, population: str, names: set[str]) -> View:
        for name in sorted(names):
            self.value(name)
        return self.env(population)

    def _compute(self, name: str) -> Any:
        source = self.blueprint.layout.sources[name]
        if source.kind == "derived":
            return self.rules.derived(name, self.value)
        if source.kind == "births":
            births = self.births(str(source.population))
            return jnp.sum(births.reshape(*self.blueprint.layout.shape(name), -1), axis=-1)
        sums = []
        for group in self.groups_of(str(source.population)):
            if source.method is not None:
                each = group.average(("total", source.method), source.stage)
            elif source.stage is not None:
                each = {VALUE: group.reached(source.stage) - group.reached(source.stage + 1)}
            else:
                each = {VALUE: 1.0}
            sums.append(self.summed(group, each).get(VALUE, 0.0))
        return _sum(sums)


def _is_shared(result: Node | float) -> bool:
    """Whether it is the same for all of one species and stage."""
    return not isinstance(result, Node) or result.by_species or not result.varies


def _sum(terms: Any) -> Any:
    return functools.reduce(plus, terms, 0.0)
