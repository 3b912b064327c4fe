"""The conditions for an equilibrium of a model that does not depend on time.

The unknowns are the variables, the totals that individuals feel, and each kind's birth rate. The
flows are what all individuals add: newborns of each kind, then numbers and totals by stage.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._model.rules import ModelRules
from ..life_history.collocation import Terms
from ..life_history.individual import Individual, vector
from ..life_history.integration import Fate, for_each_kind, lifetime
from ..structure import Scope
from .coordinates import Unknowns


class Evaluation(NamedTuple):
    residual: Array  # the rate of each variable; the excess of each total and of births
    outputs: Array


def lookup_in(rules: ModelRules, known: Mapping[str, Any]) -> Callable[[str], Any]:
    """Values of `env` by name, deriving those that are not known."""
    values = dict(known)

    def lookup(name: str) -> Any:
        if name not in values:
            values[name] = rules.derived(name, lookup)
        return values[name]

    return lookup


def _from_above(value: Array) -> Array:
    """At zero the slope that counts is the one towards positive values, as in maximum(x, 0)."""
    return value + jnp.where(value == 0, 1e-200, 0.0)


def flushed(values: Array) -> Array:
    """Clears what is left of that nudge, and keeps the derivatives."""
    return values - jax.lax.stop_gradient(jnp.where(jnp.abs(values) < 1e-90, values, 0.0))


class Balance(Unknowns):
    def __init__(self, scope: Scope) -> None:
        layout, felt = scope.blueprint.layout, scope.behind(scope.inputs)
        super().__init__(
            scope,
            outputs=tuple(n for n in layout.sources if "time" not in scope.behind([n])),
            variables=layout.variables,
            felt=tuple(n for n in layout.sources if n in felt and n not in layout.variables),
            populations=tuple(kind.population or "population" for kind in scope.kinds),
        )
        self.places: dict[str, np.ndarray] = {}  # of each population's gains among the flows
        self.flow_count = kinds = len(scope.kinds)
        for name, own in self.layout.populations.items():
            count = max(len(own.stages), 1) * (1 + len(own.named("total")))
            self.places[name] = np.append(np.arange(kinds), self.flow_count + np.arange(count))
            self.flow_count += count

    def inputs(self, parameters: Array, point: Array) -> Array:
        lookup = lookup_in(self.scope.rules(parameters), self._named(point))
        return vector(lookup(name) for name in self.scope.inputs)

    def evaluate(self, parameters: Array, point: Array) -> tuple[Evaluation, Array]:
        """The conditions at a point, and the worst fate of a life history there."""
        inputs, births = self.inputs(parameters, point), point[self.first_birth :]
        flows, fate = jnp.zeros(self.flow_count), jnp.asarray(Fate.DONE, jnp.int32)
        for name, places in self.places.items():
            individual = Individual(self.scope, name, parameters, inputs)
            lives = for_each_kind(individual, functools.partial(lifetime, individual, Terms()))
            own = births[np.array(self.scope.kinds_of(name))]
            flows = flows.at[places].add(jnp.sum(own[:, None] * lives.sums, axis=0))
            fate = jnp.maximum(fate, lives.fate.max())
        return self.close(parameters, point, flows), fate

    def close(self, parameters: Array, point: Array, flows: Array) -> Evaluation:
        rules, births = self.scope.rules(parameters), point[self.first_birth :]
        sums = self._sums(births, flows)
        lookup = lookup_in(rules, sums | self._named(point))
        rates = rules.dynamics(rules.env(lookup))
        inflows = [own.inflow(rules.env(lookup, name)) for name, own in rules.populations.items()]
        newborns = [
            flows[k] + sum(inflow.get(kind[:2], 0.0) for inflow in inflows) - births[k]
            for k, kind in enumerate(self.scope.kinds)
        ]
        excess = [sums[name] - lookup(name) for name in self.felt]
        residual = vector([*(rates[name] for name in self.variables), *excess, *newborns])
        return Evaluation(flushed(residual), flushed(vector(lookup(name) for name in self.outputs)))

    def is_per_capita(self, parameters: Array, point: Array) -> Array:
        """Which conditions hold trivially at zero, so that they are best divided by the unknown."""
        bare = jnp.where(self.is_variable, point, 0.0)

        def rates_without(is_own: Array) -> Array:
            emptied = jnp.where(is_own, 0.0, bare)
            return self.close(parameters, emptied, jnp.zeros(self.flow_count)).residual

        rates = jnp.diagonal(jax.vmap(rates_without)(jnp.eye(self.size, dtype=bool)))
        return (~(jnp.abs(rates) > 0) & self.is_abundance) | self.is_birth

    def _named(self, point: Array) -> dict[str, Array]:
        return {name: _from_above(point[k]) for k, name in enumerate((*self.variables, *self.felt))}

    def _sums(self, births: Array, flows: Array) -> dict[str, Array]:
        sums = {}
        for name, source in self.layout.sources.items():
            population = str(source.population)
            if source.kind == "births":
                sums[name] = births[np.array(self.scope.kinds_of(population))].sum()
            elif source.kind == "total":
                methods = (None, *self.layout.populations[population].named("total"))
                places = self.places[population][len(births) :].reshape(-1, len(methods))
                by_stage = places[:, methods.index(source.method)]
                sums[name] = flows[
                    by_stage if source.stage is None else by_stage[source.stage]
                ].sum()
        return {name: _from_above(value) for name, value in sums.items()}


balance_of = functools.lru_cache(maxsize=256)(Balance)
