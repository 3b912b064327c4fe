"""Sums over all other individuals, as functions of the one who feels them."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._model.numbers import by_precision, vanishing
from ..._model.rules import VALUE, PopulationRules
from ..._model.views import Case, View
from ..shapes import Values
from .arrays import Cohorts
from .group import weighted
from .predation import prepare_predation

if TYPE_CHECKING:
    from .census import Census


class Others(NamedTuple):
    """Individuals of one stage and condition, in flat arrays."""

    rules: PopulationRules
    case: Case
    number: Array
    values: Values  # i-states, and those totals and interactions that the sum reads
    cohorts: Cohorts

    def contributions(self, of_one: Callable[[View], Any]) -> Array:
        def each(values: Values) -> Array:
            return jnp.asarray(of_one(self.rules.individual(values, self.case, lambda *_: None)))

        return weighted(self.number, jax.vmap(each)(self.values))


def prepare_interaction(census: "Census", population: str, name: str) -> Callable[[View], Any]:
    rules = census.rules.populations[population]
    reads = census.blueprint.populations[population].reads["interaction", name]
    env = census.prepared_env(population, reads.environment)
    others = _gather(census, population, name)
    declared = rules.layout.quantities[name]
    rank, sign = declared.ranked_by, declared.sign
    if declared.sized_by:
        return prepare_predation(census, population, name, others, env)
    if rank is None:
        return lambda i: sum(
            jnp.sum(some.contributions(lambda other: rules.pair(name, i, other, env)))
            for some in others
        )
    amounts = [s.contributions(lambda other: rules.pair(name, None, other, env)) for s in others]
    sum_above = _ranked_sum(
        jnp.concatenate(amounts),
        jnp.concatenate([sign * some.cohorts.state[rank].ravel() for some in others]),
        jnp.concatenate([some.cohorts.width[rank].ravel() for some in others]),
    )
    return lambda i: sum_above(sign * i[rank])


def _gather(census: "Census", population: str, name: str) -> list[Others]:
    gathered = []
    for source in census.blueprint.layout.others(population, name):
        rules, blueprint = census.rules.populations[source], census.blueprint.populations[source]
        read = census.blueprint.populations[population].reads_of_others[name, source]
        wanted = {n: (q.kind, n) for n, q in rules.layout.quantities.items() if n in read}
        read = read.union(*(blueprint.reads[rule].individual for rule in wanted.values()))
        for group in census.groups_of(source):
            for part in group.parts(read):
                state, number = part.view(group.cohorts.state), group.living() * part.share
                values = state | {
                    n: census.function(source, rule, part.case)(state)[VALUE]
                    for n, rule in wanted.items()
                }
                flat = {n: jnp.broadcast_to(x, number.shape).ravel() for n, x in values.items()}
                gathered.append(Others(rules, part.case, number.ravel(), flat, group.cohorts))
    return gathered


def _ranked_sum(amounts: Array, ranks: Array, widths: Array) -> Callable[[Array], Array]:
    """The sum of the amounts above any rank, each spread over its cohort's width.

    That is a broken line with a corner at every edge. It counts half of an individual's own
    cohort, and stays continuous, with the right gradient, while cohorts overtake each other.
    """
    sizes = jnp.abs(ranks)
    least = by_precision(1e-6, 1e-3) * (sizes + by_precision(1e-6, 1e-3) * jnp.max(sizes))
    widths = jnp.maximum(jnp.abs(widths), jax.lax.stop_gradient(least) + vanishing())
    # Downwards, so that rounding in the many small individuals does not reach the few large ones.
    tops, bottoms = -ranks - widths / 2, -ranks + widths / 2
    density = amounts / (bottoms - tops)
    edges = jnp.concatenate([tops, bottoms])
    order = jnp.argsort(jax.lax.stop_gradient(edges))
    edges, slopes = edges[order], jnp.cumsum(jnp.concatenate([density, -density])[order])
    sums = jnp.concatenate([jnp.zeros(1, edges.dtype), jnp.cumsum(slopes[:-1] * jnp.diff(edges))])

    def sum_above(rank: Array) -> Array:
        depth = jnp.where(-rank > edges[-1], edges[-1], -rank)
        piece = jnp.searchsorted(edges, depth, side="right", method="scan_unrolled") - 1
        return jnp.where(piece < 0, 0.0, sums[piece] + slopes[piece] * (depth - edges[piece]))

    return sum_above
