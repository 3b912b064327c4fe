"""Cuts off the part of each cohort that has overrun its regime, and moves it to the next one.

One who crossed a time `lag` ago has grown at the old rate since. So its state is rewound to the
threshold, passed through any jump J, and grown again:

    x ← J(x - lag g_old) + lag g_new

That leaves an error of the step's square, once for each individual. A `Limit` is the same cut, with
nowhere to go.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ..._model.numbers import ratio, rounding_margin
from ..._model.rules import GROWTH
from ..compiling.fusion import any_of, computed_once
from ..shapes import Flag, Scalar, Slots, Values
from .arrays import Cohorts, is_first_slot, leading_side, pool, select
from .census import Census
from .group import Group, StateFunction
from .points import as_points, followed
from .shares import share_past


class Lapse(NamedTuple):
    """The step during which thresholds may have been crossed."""

    earlier: Census  # at its beginning
    length: Scalar


def placed(
    census: Census, population: str, regimes: list[Cohorts], *, points: bool, jump: bool = True
) -> list[Cohorts]:
    """The arrays for new cohorts, who go wherever their state says. Missing regimes are made."""
    own, regimes = census.blueprint.populations[population], list(regimes)
    if points:
        return [followed(census, population, as_points(census, population, regimes), jump=jump)]
    for source in range(len(own.regimes) - 1):
        crossing = _Crossing(Group(census, (population, source), regimes[source]), True, None, jump)
        regimes, _ = crossing.applied_to(regimes, gated=False)
    return _within_limits(census, population, regimes, None)


def settled(
    census: Census, population: str, regimes: list[Cohorts], lapse: Lapse | None = None
) -> tuple[list[Cohorts], Flag]:
    """The arrays after all transfers, and whether anyone is pushed back from both sides.

    One who only touches a reversible edge stays until it moves outwards.
    """
    own, stuck = census.blueprint.populations[population], jnp.zeros((), bool)
    if regimes[0].passed is not None:
        return [followed(census, population, regimes[0])], stuck
    edges = range(len(own.regimes) - 1)
    reversible = [k for k in edges if not own.layout.thresholds[own.regimes[k][-1]].for_good]
    for source, upwards in [
        *((k, True) for k in edges),
        *((k + 1, False) for k in reversible[::-1]),
    ]:
        crossing = _Crossing(Group(census, (population, source), regimes[source]), upwards, lapse)
        regimes, is_stuck = crossing.applied_to(regimes, gated=True)
        stuck |= is_stuck
    return _within_limits(census, population, regimes, lapse), stuck


def _within_limits(
    census: Census, population: str, regimes: list[Cohorts], lapse: Lapse | None
) -> list[Cohorts]:
    def survivors(regime: int, cohorts: Cohorts) -> Cohorts:
        for position in census.blueprint.layout.populations[population].positions("limit"):
            distance, width = _reach(Group(census, (population, regime), cohorts), position, lapse)
            dead = share_past(distance, width)
            cohorts = cohorts.slice(-leading_side(width) * dead / 2, 1 - dead)
        return cohorts

    return [survivors(regime, cohorts) for regime, cohorts in enumerate(regimes)]


class _Edge(NamedTuple):
    """The threshold that each cohort is crossing, measured outwards."""

    distance: Slots
    width: Slots
    speed: Any


class _Crossing:
    """The way from a group's regime to the next one up or down."""

    def __init__(self, group: Group, upwards: bool, lapse: Lapse | None, jump: bool = True) -> None:
        self.group, self.upwards, self.lapse, self.jump = group, upwards, lapse, jump
        self.outwards = 1.0 if upwards else -1.0
        self.stage = group.home.stop if upwards else group.home.start - 1
        self.position = self.stage - upwards
        self.reversible = not group.layout.thresholds[self.position].for_good
        self.growth = {}
        if lapse is not None:
            self.growth = computed_once(group.growth_function()(group.cohorts.state))

    def applied_to(self, regimes: list[Cohorts], *, gated: bool) -> tuple[list[Cohorts], Flag]:
        cohorts, edge, regimes = self.group.cohorts, self._edge(), list(regimes)
        share, side = share_past(edge.distance, edge.width), leading_side(edge.width)
        if gated and self.reversible:
            slack = 100 * rounding_margin() * jnp.abs(self.group.threshold(self.position).level)
            # During a step all of a cohort must be past, unless it is moving outwards.
            nearest = edge.distance + jnp.abs(edge.width) * (-0.5 if self.lapse else 0.5)
            share = jnp.where((edge.speed > 0) | (nearest > slack), share, 0.0)
        share = computed_once(share)
        source, target = self.group.key[1], self.group.key[1] + int(self.outwards)
        regimes[source] = cohorts.slice(-side * share / 2, 1 - share)
        leaving, stuck = cohorts.slice(side * (1 - share) / 2, share), jnp.zeros((), bool)
        if self.lapse is None:
            entered = jax.jvp(self._entry(), (leaving.state,), (leaving.width,))
            arrivals = Cohorts(leaving.number, *entered)
        else:
            front, back = (self._lag(edge, side * u, share > 0) for u in (0.5, 0.5 - share))
            lag, spread = computed_once(((front + back) / 2, side * (front - back)))
            arrivals, stuck = self._relived(leaving, lag, spread)
        if target == len(regimes):
            return [*regimes, arrivals], stuck
        pooled = pool(regimes[target], arrivals, -side)
        regimes[target] = computed_once(select(arrivals.number > 0, pooled, regimes[target]))
        return regimes, stuck

    def _relived(self, leaving: Cohorts, lag: Slots, spread: Slots) -> tuple[Cohorts, Flag]:
        """The lag differs by `spread` between a cohort's two ends, and that reshapes its width."""
        rewound = _advance(leaving.state, -lag, self.growth)
        state, width = jax.jvp(
            self._entry(), (rewound,), (_advance(leaving.width, -spread, self.growth),)
        )
        growth = self.group.function_in(self.stage, GROWTH, lambda x: x)(computed_once(state))
        growth = computed_once(
            {n: jnp.where(leaving.number > 0, x, 0.0) for n, x in growth.items()}
        )
        arrivals = Cohorts(
            leaving.number, _advance(state, lag, growth), _advance(width, spread, growth)
        )
        stuck = jnp.zeros((), bool)
        if self.reversible:
            pushed = self._speed(self.position, state, self.group.growth_function()(state))
            returned = self._speed(self.position, state, growth)
            stuck = any_of((leaving.number > 0) & (pushed > 0) & (returned < -1e-6 * pushed))
        return computed_once(arrivals), stuck

    def _entry(self) -> StateFunction:
        if self.jump and self.upwards:
            return self.group.entry(self.stage)
        return lambda state: self.group.confine(state, self.position, past=self.upwards)

    def _edge(self) -> _Edge:
        """On the way up, the last threshold to be passed may be an earlier stage's."""
        edge = self._measure(self.position)
        for position in range(self.group.home.start, self.position) if self.upwards else ():
            other = self._measure(position)
            edge = select(share_past(*other[:2]) < share_past(*edge[:2]), other, edge)
        return edge

    def _measure(self, position: int) -> _Edge:
        distance, width = _reach(self.group, position, self.lapse)
        speed = self._speed(position, self.group.cohorts.state, self.growth) if self.lapse else 0.0
        return _Edge(self.outwards * distance, self.outwards * width, speed)

    def _speed(self, position: int, state: Values, growth: Values) -> Slots:
        """How fast the distance grows, by this growth and by the threshold's own motion."""
        assert self.lapse is not None
        distance = self.group.distance_function(position)
        earlier = Group(self.lapse.earlier, self.group.key, self.group.cohorts)
        moved = distance(state) - earlier.distance_function(position)(state)
        return self.outwards * (_along(distance, state, growth) + ratio(moved, self.lapse.length))

    def _lag(self, edge: _Edge, along: Slots, crossed: Any) -> Slots:
        """The time since the individual at this place in the cohort crossed, or was born."""
        assert self.lapse is not None
        most = self.lapse.length
        if self.group.has_boundary:
            most = most * jnp.where(is_first_slot(along), along + 0.5, 1.0)
        depth = edge.distance + along * edge.width
        lag = jnp.where(depth < most * edge.speed, ratio(depth, edge.speed), most)
        return jnp.where(crossed & (depth > 0), lag, 0.0)


def _reach(group: Group, position: int, lapse: Lapse | None) -> tuple[Slots, Slots]:
    """How far each cohort has got past a threshold, and its width in the same measure.

    A one-way threshold that moves may have taken the oldest newborns at birth, and since receded.
    """
    distance, width = group.distance(position)
    reads = group.blueprint.reads["threshold", position]
    moves = (reads.environment or group.census.blueprint.forced) and not group.is_season(position)
    is_one_way = group.layout.thresholds[position].for_good
    if lapse is None or not (moves and is_one_way and group.has_boundary):
        return distance, width

    def at_birth(census: Census) -> Slots:
        measure = Group(census, group.key, group.cohorts).distance_function(position)
        return measure(census.birth_states(group.population))

    youngest, oldest = at_birth(group.census), at_birth(lapse.earlier)
    born = ((youngest + oldest) / 2, oldest - youngest)
    is_further = is_first_slot(distance) & (share_past(*born) > share_past(distance, width))
    return select(is_further & (oldest > 0), born, (distance, width))


def _along(function: Callable[[Values], Slots], state: Values, growth: Values) -> Slots:
    direction = _advance(jax.tree.map(jnp.zeros_like, state), 1.0, growth)
    return jax.jvp(function, (state,), (direction,))[1]


def _advance(values: Values, time: Any, rates: dict[str, Any]) -> Values:
    return values | {name: values[name] + time * rate for name, rate in rates.items()}
