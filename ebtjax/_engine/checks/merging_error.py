"""Estimates what merging has cost, from how coarse the merged cohorts are where it matters.

The estimate is the square of a coarseness over its yardstick. At a threshold the coarseness is the
share of the population in merged cohorts that straddle it, and the yardstick is the mean share on
its less crowded side. Elsewhere it is the relative spread of the i-states in merged cohorts.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._model.blueprint import Blueprint
from ..._model.numbers import float_type, ratio
from ..._model.species import SPECIES
from ..cohorts.arrays import Cohorts, World, pool
from ..cohorts.census import Census
from ..cohorts.group import Group
from ..cohorts.predation import grid_error
from ..cohorts.renumber import importance, magnitudes
from ..cohorts.shares import share_past
from ..cohorts.species import for_cohorts
from ..compiling.fusion import computed_once, row_totals
from ..shapes import Scalar, Slots

_LEAST_YARDSTICK = 0.05  # a side that holds less of the population is judged as if it held this


class Mergers(NamedTuple):
    """For each population, an entry for the spread and then one for each threshold."""

    latest: Float[Array, " places"]  # the coarseness at the last audit
    worst: Float[Array, " places"]
    since: Float[Array, " places"]  # from when on that has been too much; infinite while it is not
    yardsticks: Float[Array, " places"]  # summed over the audits
    audits: Scalar


def no_mergers(blueprint: Blueprint) -> Mergers:
    places = sum(1 + len(own.thresholds) for own in blueprint.layout.populations.values())
    zeros = jnp.zeros(places, float_type())
    return Mergers(
        latest=zeros, worst=zeros, since=zeros + jnp.inf, yardsticks=zeros, audits=zeros.sum()
    )


def note_mergers(mergers: Mergers, census: Census, world: World, tolerance: Scalar) -> Mergers:
    if not world.ledgers:
        return mergers
    found = computed_once([_measure(census, name, world) for name in census.blueprint.populations])
    coarseness, yardstick = jnp.array([pair for own in found for pair in own], float_type()).T
    yardsticks, audits = mergers.yardsticks + yardstick, mergers.audits + 1
    limit = jnp.sqrt(tolerance) * jnp.maximum(yardsticks / audits, _LEAST_YARDSTICK)
    # It must last from one audit to the next: a bunch that crosses at once does no harm.
    worst = jnp.fmax(mergers.worst, jnp.sqrt(coarseness * mergers.latest))
    since = jnp.where(worst > limit, jnp.minimum(mergers.since, census.clock.time), jnp.inf)
    return Mergers(
        latest=coarseness, worst=worst, since=since, yardsticks=yardsticks, audits=audits
    )


def merging_error(mergers: Mergers) -> Scalar:
    yardsticks = jnp.maximum(ratio(mergers.yardsticks, mergers.audits), _LEAST_YARDSTICK)
    return jnp.max((mergers.worst / yardsticks) ** 2, initial=0.0)


def own_total(group: Group, values: Slots) -> Any:
    """The sum over each cohort's own species, which is judged by itself however rare it is."""
    sums = group.total(values)
    return for_cohorts(sums, group.cohorts.state[SPECIES]) if group.layout.species else sums


def relative_spread(group: Group, cohorts: Cohorts) -> Slots:
    """Each cohort's part in the mean squared width of the i-states, relative to their size."""
    sizes, part = magnitudes(cohorts), ratio(cohorts.number, own_total(group, cohorts.number))
    spread = sum(ratio(width, sizes[n]) ** 2 for n, width in cohorts.width.items()) / 3
    return importance(cohorts) * row_totals(part) * spread


def _measure(census: Census, population: str, world: World) -> list[tuple[Scalar, Scalar | float]]:
    """The coarseness and the yardstick at each place."""
    groups = census.groups_of(population)
    whole = computed_once(functools.reduce(pool, [group.cohorts for group in groups]))
    merged = 1 - 1 / jnp.maximum(world.ledgers[population].span, 1)
    first, total = groups[0], groups[0].total
    part = ratio(whole.number, own_total(first, whole.number))
    spread = jnp.max(total(merged * relative_spread(first, whole)))
    found: list[tuple[Scalar, Scalar | float]] = [
        (jnp.sqrt(spread + grid_error(census, population)), 1.0)
    ]
    for position in range(len(groups[0].layout.thresholds)):
        past = ratio(sum(g.cohorts.number * _past(g, position) for g in groups), whole.number)
        straddling, beyond = merged * part * past * (1 - past), total(part * past)
        worst = jnp.sqrt(jnp.max(total(straddling**2)))
        found.append((worst, jnp.mean(jnp.minimum(beyond, 1 - beyond))))
    return found


def _past(group: Group, position: int) -> Array | float:
    kind = group.layout.thresholds[position].kind
    if kind in ("limit", "trigger"):
        return 0.0
    share = group.reached(position + 1) if kind == "stage" else group.share(position)
    if not group.are_points:
        return share
    # A point cohort crosses whole, but the width of what was merged in it tells what that costs.
    cohorts = group.cohorts
    spread = share_past(
        *jax.jvp(group.distance_function(position), (cohorts.state,), (cohorts.width,))
    )
    return jnp.maximum(share, spread * group.reached(position)) if kind == "stage" else spread
