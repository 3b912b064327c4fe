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
from ..._model.views import Case, View
from ..compiling.formulas import Among, Evaluation, Leaf, case_for, formulas_of
from ..compiling.fusion import computed_once, total
from ..shapes import Column, Scalar, Values
from .arrays import Cohorts, Key, World, newborn
from .ghosts import ghost_if_zero, short_of_one
from .group import Group, StateFunction, is_zero, plus
from .interactions import prepare_interaction

_RETURNING_STATES = ("jump", "change", "arrival")


class Census:
    """Args:
    shares: for some arrays of cohorts, the share past each threshold.
    season_time: a time at which to look up the seasons. A step has one, so that it sees the same
        season at both its ends.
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
    ) -> None:
        self.blueprint, self.clock, self._model = blueprint, clock, model
        self.season_time = clock.time if season_time is None else season_time
        self.rules = blueprint.rules(model, clock)
        self.groups = {
            key: Group(self, key, cohorts, (shares or {}).get(key))
            for key, cohorts in world.cohorts.items()
        }
        self._values: Values = {"time": clock.time, **world.environment}
        self._parameters = [jnp.asarray(x, float_type()) for x in jax.tree.leaves(self.rules.model)]
        self._evaluate = Evaluation()
        self._interactions: dict[tuple[str, str], Callable[[View], Any]] = {}
        self._sums: dict[Any, tuple[Array, Values]] = {}

    def groups_of(self, population: str) -> list[Group]:
        return [group for group in self.groups.values() if group.population == population]

    def value(self, name: str) -> Array:
        """Any value of `env`, by its full name."""
        if name not in self._values:
            self._values[name] = computed_once(jnp.asarray(self._compute(name), float_type()))
        return self._values[name]

    def env(self, population: str | None = None) -> View:
        return self.rules.env(self.value, population)

    def birth_states(self, population: str) -> Values:
        """Each i-state at birth, as a `Column`."""
        states = self.rules.populations[population].birth(self.env(population))
        return {name: column([state[name] for state in states]) for name in states[0]}

    def no_newborns(self, population: str) -> Cohorts:
        state = self.birth_states(population)
        return newborn(jnp.zeros_like(next(iter(state.values()))), state)

    def births(self, population: str) -> Column:
        """Newborns per unit of time."""
        key = f"births of {population}"
        if key not in self._values:
            rates = [
                self.offspring(group, group.average(FECUNDITY)) for group in self.groups.values()
            ]
            inflows = [rules.inflow(self.env(n)) for n, rules in self.rules.populations.items()]
            rates += [{key: ghost_if_zero(x) for key, x in own.items()} for own in inflows]
            self._values[key] = self.newborns_of(population, rates)
        return self._values[key]

    def newborns_of(self, population: str, contributions: list[dict[Any, Any]]) -> Array:
        count = self.blueprint.populations[population].birth_states
        sums = [_sum(c.get((population, k), 0.0) for c in contributions) for k in range(count)]
        return column(sums)

    def offspring(self, group: Group, per_individual: Mapping[Any, Any]) -> dict[Any, Any]:
        sums = self.summed(group, per_individual)
        return {key: ghost_if_zero(x, total(group.living())) for key, x in sums.items()}

    @staticmethod
    def summed(group: Group, per_individual: Mapping[Any, Any]) -> dict[Any, Any]:
        nonzero = {key: value for key, value in per_individual.items() if not is_zero(value)}
        return {key: total(group.living() * value) for key, value in nonzero.items()}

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
                return (state if leaf.kind == "i-state" else self._parameters)[leaf.name]

            like = next(iter(state.values()))
            result = self._evaluate(formula, value_of, like.shape, among)
            if rule[0] in _RETURNING_STATES:
                return state | {name: jnp.full_like(like, x) for name, x in result.items()}
            if rule[0] in ("survival", "move") and jnp.ndim(result[VALUE]) == 0:
                share = ghost_if_zero(result[VALUE])
                return {VALUE: short_of_one(share) if rule[0] == "move" else share}
            return result

        return of_arrays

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
            return jnp.sum(self.births(str(source.population)))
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


def column(values: list[Any]) -> Column:
    arrays = [jnp.asarray(value, float_type()) for value in values]
    return jnp.stack(arrays)[:, None] if len(arrays) > 1 else arrays[0]


def _sum(terms: Any) -> Any:
    return functools.reduce(plus, terms, 0.0)
