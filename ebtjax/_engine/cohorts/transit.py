"""Those who enter a population during a step, by a flow or by a pulse of their own.

While the step lasts they count in every total, with the i-states that they would have had on
arriving at its beginning, and those who came by a flow dwindle. After it, one who arrived a time
`lag` ago lives through that time:

    x ← x + lag g,        N ← N exp(-lag λ)

with the target's growth g, and its mortality and flows λ. Those who have flowed on in that time
are passed on. Each move thus errs by the square of the step.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._model.numbers import by_precision
from ..._model.rules import VALUE
from ..compiling.elementary import exp
from ..compiling.fusion import computed_once, total
from ..shapes import Scalar, Slots, Values
from .arrays import Cohorts, Key, first_slot, select
from .census import Census
from .group import Group
from .routes import Arrivals, Route, side_by_side

_SERIES = 0.02  # below this, seven terms give (1 - exp(-x))/x to rounding


class Prospect(NamedTuple):
    """What one individual out of each slot becomes in one of the target's regimes."""

    cohorts: Cohorts
    loss: Any = None  # the rate at which they dwindle there, if they come evenly over the step


Outlook = dict[Route, list[Prospect]]


class Stay(NamedTuple):
    """Arrivals in one regime, after the time that they have spent there."""

    group: Group  # on arrival
    growth: Values
    survivors: Slots
    exposure: Slots  # the time that they have lived there, summed
    neglected: Scalar  # about how many too many the step has counted, by ignoring their losses


def in_transit(
    census: Census, outlook: Outlook, departed: Callable[[Route], list[Slots]], elapsed: Any
) -> Mapping[Key, Cohorts]:
    """`departed` gives the numbers that have left each of a source's arrays so far."""
    found: dict[Key, list[Cohorts]] = {}
    for route, regimes in outlook.items():
        number = route.lined_up(census.blueprint, departed(route))
        for regime, (each, loss) in enumerate(regimes):
            alive = number if loss is None else number / (1 + loss * elapsed / 2)
            key, cohorts = (route.target, regime), each._replace(number=alive * each.number)
            found.setdefault(key, []).append(defined(census, key, cohorts))
    return {
        key: side_by_side(own if len({c.number.ndim for c in own}) == 1 else _flat(own))
        for key, own in found.items()
    }


def with_loss(census: Census, key: Key, cohorts: Cohorts) -> Prospect:
    group = Group(census, key, computed_once(defined(census, key, cohorts)))
    loss = group.average(group.blueprint.loss)[VALUE]
    return Prospect(cohorts, jnp.where((cohorts.number != 0) & (loss > 0), loss, 0.0))


def stays(census: Census, target: str, arrivals: Arrivals, lag: Any, span: Any) -> list[Stay]:
    """Of those who have arrived evenly over a time `span`, and on average a time `lag` ago."""
    found = []
    for regime, cohorts in enumerate(arrivals.regimes):
        key, is_there = (target, regime), cohorts.number != 0
        group = Group(census, key, computed_once(defined(census, key, cohorts)))
        rates = group.growth_function()(group.cohorts.state), group.average(group.blueprint.loss)
        growth, loss = computed_once(
            jax.tree.map(lambda x, k=is_there: jnp.where(k, x, 0.0), rates)
        )
        loss = loss[VALUE]
        alive = computed_once(surviving(loss, lag, span))
        is_slight = jnp.abs(loss * lag) < by_precision(1e-7, 1e-3)
        lived = jnp.where(is_slight, lag, (1 - alive) / jnp.where(is_slight, 1.0, loss))
        neglected = total(cohorts.number * jnp.minimum((2 * loss * lag) ** 2 / 6, 1.0))
        found.append(Stay(group, growth, cohorts.number * alive, cohorts.number * lived, neglected))
    return found


def surviving(loss: Any, lag: Any, span: Any) -> Array:
    """The mean of exp(-loss t) for t spread evenly over `span` around `lag`."""
    return exp(-loss * (lag - jnp.abs(span) / 2)) * mean_survival(loss * jnp.abs(span))


def mean_survival(hazard: Array) -> Array:
    """(1 - exp(-H)) / H: the mean share that is alive while the hazard grows evenly to H."""
    is_small = jnp.abs(hazard) < _SERIES
    small, large = jnp.where(is_small, hazard, 0.0), jnp.where(is_small, 1.0, hazard)
    series = jnp.ones_like(small)
    for k in range(8, 1, -1):
        series = 1 - small * series * (1 / k)
    return jnp.where(is_small, series, (1 - exp(-large)) / large)


def defined(census: Census, key: Key, cohorts: Cohorts) -> Cohorts:
    """Where nobody arrives the state may be one that has no rates, so a resident's stands in."""
    resident = jax.lax.stop_gradient(census.groups[key].cohorts)
    pick = first_slot if cohorts.number.ndim == resident.number.ndim else lambda x: x[0, 0]
    stand_in = jax.tree.map(pick, (resident.state, resident.width))
    return Cohorts(cohorts.number, *select(cohorts.number != 0, cohorts[1:3], stand_in))


def _flat(parts: list[Cohorts]) -> list[Cohorts]:
    return jax.tree.map(jnp.ravel, parts)
