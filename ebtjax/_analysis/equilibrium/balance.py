"""The conditions for an equilibrium of a model that does not depend on time.

The unknowns are the variables v, the totals T that individuals feel, and the birth rate b of each
kind of newborn. In the environment (v, T), a newborn of kind k leaves the offspring Kₖ and adds Lₖ
to the totals over its life. With dynamics f, an equilibrium satisfies

    f(v, T) = 0,    Σ bₖ Lₖ - T = 0,    Σ bₖ Kₖ + inflow - b = 0

(Diekmann, Gyllenberg & Metz 2003, Theor. Popul. Biol. 63). The sums over k are the `flows`:
newborns of each kind, then numbers and totals by stage.
"""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._engine.loop.outputs import output_of
from ..life_history.collocation import IN_EQUILIBRIUM
from ..life_history.individual import Individual
from ..life_history.integration import Status, lifetimes
from ..numerics.arrays import Count, EnvValues, HostMask, Mask, Parameters, Scalar, Vector, vector
from ..structure import Structure, lookup_in

# Zero is replaced by the first. The second lies above what comes of that, even by a square root.
_ABOVE_ZERO, _FLUSHED = 1e-200, 1e-90

Flows = Float[Array, " flows"]


class Coordinates:
    """Variables first, then the totals that individuals feel, then the size of each population.

    Attributes:
        owners: for each unknown, the name of its variable, total or population.
        is_abundance: whether it is never negative, and may be absent.
    """

    def __init__(
        self,
        structure: Structure,
        outputs: tuple[str, ...],
        variables: tuple[str, ...],
        felt: tuple[str, ...],
        populations: tuple[str, ...],
    ) -> None:
        self.structure, self.layout, self.outputs = structure, structure.layout, outputs
        self.variables, self.felt, self.owners = variables, felt, (*variables, *felt, *populations)
        self.first_birth, self.size = len(variables) + len(felt), len(self.owners)
        position = np.arange(self.size)
        self.is_variable, self.is_birth = position < len(variables), position >= self.first_birth
        self.is_total = ~self.is_variable & ~self.is_birth
        is_signed = self.is_variable & np.isin(
            [*map(output_of, self.owners)], [*self.layout.signed]
        )
        self.is_abundance = ~self.is_total & ~is_signed

    def absent(self, point: np.ndarray) -> tuple[str, ...]:
        """The variables and populations that are wholly missing at a point."""
        there = self.names_of(point != 0)
        return tuple(name for name in self.names_of(self.is_abundance) if name not in there)

    def names_of(self, chosen: HostMask) -> tuple[str, ...]:
        return tuple(dict.fromkeys(itertools.compress(self.owners, chosen)))


class BalanceValues(NamedTuple):
    residual: Vector  # the rate of each variable; the excess of each total and of births
    outputs: Float[Array, " outputs"]


def _from_above(value: Scalar) -> Scalar:
    """At zero the slope that counts is the one towards positive values, as in maximum(x, 0)."""
    return value + jnp.where(value == 0, _ABOVE_ZERO, 0.0)


def flushed(values: Array) -> Array:
    """Clears what is left of that shift, and keeps the derivatives."""
    return values - jax.lax.stop_gradient(jnp.where(jnp.abs(values) < _FLUSHED, values, 0.0))


class Balance(Coordinates):
    def __init__(self, structure: Structure) -> None:
        layout, felt = structure.layout, structure.behind(structure.inputs)
        super().__init__(
            structure,
            outputs=tuple(n for n in layout.sources if "time" not in structure.behind([n])),
            variables=layout.variables,
            felt=tuple(n for n in layout.sources if n in felt and n not in layout.variables),
            populations=tuple(kind.population or "population" for kind in structure.kinds),
        )
        self.places: dict[str, np.ndarray] = {}  # of each population's gains among the flows
        self.flow_count = kinds = len(structure.kinds)
        for name, own in layout.populations.items():
            count = max(len(own.stages), 1) * (1 + len(own.named("total")))
            self.places[name] = np.append(np.arange(kinds), self.flow_count + np.arange(count))
            self.flow_count += count

    def inputs(self, parameters: Parameters, point: Vector) -> EnvValues:
        lookup = lookup_in(self.structure.rules(parameters), self._named(point))
        return vector(lookup(name) for name in self.structure.inputs)

    def births(self, population: str, point: Vector) -> Float[Array, " kinds"]:
        return point[self.first_birth + np.array(self.structure.kinds_of(population))]

    def evaluate(
        self, parameters: Parameters, point: Vector, oldest: Scalar | float = np.inf
    ) -> tuple[BalanceValues, Count]:
        """The conditions at a point, and the worst status of a life history there."""
        options = IN_EQUILIBRIUM._replace(oldest=oldest)
        inputs, flows = self.inputs(parameters, point), jnp.zeros(self.flow_count)
        status = jnp.asarray(Status.DONE, int)
        for name, places in self.places.items():
            lives = lifetimes(Individual(self.structure, name, parameters, inputs), options)
            flows = flows.at[places].add(jnp.sum(self.births(name, point)[:, None] * lives.sums, 0))
            # Those who are absent do not pile up, however long they would live.
            is_moot = (lives.status == Status.IMMORTAL) & (self.births(name, point) == 0)
            status = jnp.maximum(status, jnp.where(is_moot, Status.DONE, lives.status).max())
        return self.with_flows(parameters, point, flows), status

    def with_flows(self, parameters: Parameters, point: Vector, flows: Flows) -> BalanceValues:
        rules, sums = self.structure.rules(parameters), self._sums(point, flows)
        lookup, births = lookup_in(rules, sums | self._named(point)), point[self.first_birth :]
        rates = rules.dynamics(rules.env(lookup))
        inflows = [own.inflow(rules.env(lookup, name)) for name, own in rules.populations.items()]
        newborns = [
            flows[k] + sum(inflow.get(kind[:2], 0.0) for inflow in inflows) - births[k]
            for k, kind in enumerate(self.structure.kinds)
        ]
        excess = [sums[name] - lookup(name) for name in self.felt]
        residual = flushed(vector([*(rates[name] for name in self.variables), *excess, *newborns]))
        return BalanceValues(residual=residual, outputs=flushed(vector(map(lookup, self.outputs))))

    def is_per_capita(self, parameters: Parameters, point: Vector) -> Mask:
        """Which conditions hold trivially at zero, so that they are best divided by the unknown."""

        def rates_without(is_own: Mask) -> Vector:
            emptied = jnp.where(self.is_variable & ~is_own, point, 0.0)
            return self.with_flows(parameters, emptied, jnp.zeros(self.flow_count)).residual

        rates = jnp.diagonal(jax.vmap(rates_without)(jnp.eye(self.size, dtype=bool)))
        return (~(jnp.abs(rates) > 0) & self.is_abundance) | self.is_birth

    def _named(self, point: Vector) -> dict[str, Scalar]:
        return {name: _from_above(point[k]) for k, name in enumerate((*self.variables, *self.felt))}

    def _sums(self, point: Vector, flows: Flows) -> dict[str, Scalar]:
        sums, kinds = {}, len(self.structure.kinds)
        for name, source in self.layout.sources.items():
            population = str(source.population)
            if source.kind == "births":
                sums[name] = self.births(population, point)
            elif source.kind == "total":
                methods = (None, *self.layout.populations[population].named("total"))
                by_stage = self.places[population][kinds:].reshape(-1, len(methods))
                stages = slice(None) if source.stage is None else source.stage
                sums[name] = flows[by_stage[stages, methods.index(source.method)]]
        return {name: _from_above(terms.sum()) for name, terms in sums.items()}


balance_of = functools.lru_cache(maxsize=256)(Balance)
