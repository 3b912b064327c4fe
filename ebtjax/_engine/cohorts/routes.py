"""Takes cohorts from the arrays of one population into those of another, or back into its own."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._model.blueprint import Blueprint, PopulationBlueprint
from ..._model.layout import ThresholdLayout
from ..shapes import Slots
from .arrays import Cohorts, World, pool
from .arrivals import add_arrivals
from .census import Census
from .group import Group
from .species import train_of
from .transfers import placed

_JUMPING = ("staying", "offspring")  # those who come from elsewhere are past any jump


class Route(NamedTuple):
    """Attributes:
    kind: "flow", or of a pulse "staying", "leaving" or "offspring".
    position: of the flow or the pulse.
    birth_state: of offspring.
    is_flat: whether the source's cohorts are in flat arrays, as they have only just arrived.
    """

    source: str
    target: str
    kind: str
    position: int
    birth_state: int = 0
    is_flat: bool = False

    def keeps_rows(self, blueprint: Blueprint) -> bool:
        """Whether each row of the source's arrays goes to the same row of the target's."""
        if self.is_flat:
            return False
        here, there = (blueprint.populations[name] for name in (self.source, self.target))
        declared = (here.flows if self.kind == "flow" else blueprint.pulses)[self.position]
        counts = {(len(own.layout.species), own.own_birth_states) for own in (here, there)}
        if self.kind == "offspring":
            return len(counts) == 1 and there.own_birth_states == 1
        return len(counts) == 1 and (self.kind == "staying" or declared.keeps_species)

    def lined_up(self, blueprint: Blueprint, by_regime: Sequence[Any]) -> Any:
        """Values for the slots of each of the source's arrays, side by side in one."""
        parts = by_regime if self.keeps_rows(blueprint) else jax.tree.map(jnp.ravel, by_regime)
        return side_by_side(parts)


class Arrivals(NamedTuple):
    regimes: list[Cohorts]  # of the target
    rows: Array | None  # the train that each joins, or None if the arrays have a row for each


def side_by_side(parts: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *arrays: jnp.concatenate(arrays, axis=-1), *parts)


def on_arrival(
    census: Census,
    route: Route,
    groups: Sequence[Group],
    movers: Sequence[Cohorts],
    *,
    points: bool = False,
    rows: Array | None = None,
) -> Arrivals:
    """Sorts the `movers` out of each of these groups into the target's regimes, side by side.

    They keep a stage that was entered for good if the target has one of that name, and their state
    at birth if it has as many. Any further stage follows from their i-states. Flat arrays come
    with the `rows` to which they belong.
    """
    blueprint, there = census.blueprint, census.blueprint.populations[route.target]
    units = there.layout.units
    wanted = [
        Cohorts(own.number, {n: own.state[n] for n in units}, {n: own.width[n] for n in units})
        for own in movers
    ]
    cohorts = route.lined_up(blueprint, wanted)
    regimes = [cohorts]
    if route.kind != "offspring" and any(t.for_good for t in _stage_thresholds(there)):
        kept = route.lined_up(blueprint, [_regime_kept(group, route.target) for group in groups])
        regimes = [
            cohorts._replace(number=jnp.where(kept == k, cohorts.number, 0.0))
            for k in range(len(there.regimes))
        ]
    regimes = placed(census, route.target, regimes, points=points, jump=route.kind in _JUMPING)
    if route.keeps_rows(blueprint):
        return Arrivals(regimes, None)
    birth_state: Any = route.birth_state
    if route.kind != "offspring" and groups[0].blueprint.own_birth_states == there.own_birth_states:
        own_rows = [_rows(own.number) if rows is None else rows for own in movers]
        birth_state = route.lined_up(blueprint, own_rows)
    return Arrivals(regimes, train_of(there, cohorts.state, birth_state))


def by_slot(arrivals: Arrivals, count: int) -> Arrivals:
    """Pools the parts of each cohort, which came from `count` arrays."""

    def part(tree: Any, k: int) -> Any:
        return jax.tree.map(lambda x: jnp.split(x, count, axis=-1)[k], tree)

    regimes = [
        functools.reduce(pool, [part(own, k) for k in range(count)]) for own in arrivals.regimes
    ]
    if arrivals.rows is None:
        return Arrivals(regimes, None)
    numbers = jnp.split(sum(own.number for own in arrivals.regimes), count)
    rows, most = part(arrivals.rows, 0), numbers[0]
    for k in range(1, count):
        rows = jnp.where(numbers[k] > most, part(arrivals.rows, k), rows)
        most = jnp.maximum(most, numbers[k])
    return Arrivals(regimes, rows)


def together(several: Sequence[Arrivals]) -> Arrivals:
    """All that go to one population."""
    if any(own.rows is not None for own in several):
        several = [
            jax.tree.map(jnp.ravel, own._replace(rows=_rows(own.regimes[0].number)))
            if own.rows is None
            else own
            for own in several
        ]
    return side_by_side(several)


def received(
    blueprint: Blueprint, world: World, target: str, arrivals: Arrivals, *, is_trickle: bool = False
) -> World:
    """A trickle comes within a cohort cycle, and so must leave the boundary cohort alone."""
    own, train = blueprint.populations[target], (world.regimes(target), world.ledgers[target])
    if not (is_trickle and own.continuous):
        return world.with_regimes(target, *add_arrivals(train, *arrivals, own.flags, is_trickle))
    boundary, others = (
        jax.tree.map(lambda x, s=s: x[..., s], train) for s in (slice(1), slice(1, None))
    )
    others = add_arrivals(others, *arrivals, own.flags, is_trickle)
    return world.with_regimes(target, *side_by_side([boundary, others]))


def _stage_thresholds(own: PopulationBlueprint) -> list[ThresholdLayout]:
    return [own.layout.thresholds[k] for k in own.layout.positions("stage")]


def _regime_kept(group: Group, target: str) -> Slots:
    """For each cohort, the last of the target's regimes that it has entered for good."""
    there, stages = group.census.blueprint.populations[target], group.layout.stages
    firsts = [regime.start for regime in there.regimes]
    one_way = [
        k for k, first in enumerate(firsts) if k and there.layout.thresholds[first - 1].for_good
    ]
    kept = jnp.zeros_like(group.cohorts.number)
    own = [r.start for r in group.blueprint.regimes] if group.are_points else [group.home.start]
    for first in own:
        name = stages[first] if stages else ""
        stage = there.layout.stages.index(name) if name in there.layout.stages else 0
        regime = max((k for k in one_way if firsts[k] <= stage), default=0)
        kept = jnp.where(jnp.asarray(group.reached(first)) > 0, regime, kept)
    return kept


def _rows(like: Slots) -> Array:
    if like.ndim < 2:
        return jnp.zeros(like.shape, jnp.int32)
    return jax.lax.broadcasted_iota(jnp.int32, like.shape, 0)
