"""Cuts off the part of each cohort that has overrun its regime, and moves it to the next one.

One who crossed a time `lag` ago has grown at the old rate since. So its state is rewound to the
threshold, passed through any jump J, and grown again:

    x ← J(x - lag g_old) + lag g_new

That leaves an error of the step's square, once for each individual. A `Limit` is the same cut, with
nowhere to go.
"""

import jax
import jax.numpy as jnp

from ..._model.numbers import rounding_margin
from ..._model.rules import GROWTH
from ..compiling.fusion import any_of, computed_once
from ..shapes import Flag, Slots
from .arrays import Cohorts, leading_side, pool, select
from .census import Census
from .group import Group, StateFunction
from .overrun import Edge, Lapse, Overrun, advanced, reach
from .points import as_points, followed
from .shares import share_past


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
            distance, width = reach(Group(census, (population, regime), cohorts), position, lapse)
            dead = share_past(distance, width)
            cohorts = cohorts.slice(-leading_side(width) * dead / 2, 1 - dead)
        return cohorts

    return [survivors(regime, cohorts) for regime, cohorts in enumerate(regimes)]


class _Crossing(Overrun):
    """The way from a group's regime to the next one up or down."""

    def __init__(self, group: Group, upwards: bool, lapse: Lapse | None, jump: bool = True) -> None:
        super().__init__(group, lapse, 1.0 if upwards else -1.0)
        self.upwards, self.jump = upwards, jump
        self.stage = group.home.stop if upwards else group.home.start - 1
        self.position = self.stage - upwards
        self.reversible = not group.layout.thresholds[self.position].for_good

    def applied_to(self, regimes: list[Cohorts], *, gated: bool) -> tuple[list[Cohorts], Flag]:
        cohorts, edge, regimes = self.group.cohorts, self._edge(), list(regimes)
        share, side = share_past(edge.distance, edge.width), leading_side(edge.width)
        if gated and self.reversible:
            slack = 100 * rounding_margin() * jnp.abs(self.group.level(self.position))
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
            arrivals, stuck = self._relived(leaving, *self.lags(edge, share))
        if target == len(regimes):
            return [*regimes, arrivals], stuck
        pooled = pool(regimes[target], arrivals, -side)
        regimes[target] = computed_once(select(arrivals.number > 0, pooled, regimes[target]))
        return regimes, stuck

    def _relived(self, leaving: Cohorts, lag: Slots, spread: Slots) -> tuple[Cohorts, Flag]:
        """The lag differs by `spread` between a cohort's two ends, and that reshapes its width."""
        rewound = advanced(leaving.state, -lag, self.growth)
        state, width = jax.jvp(
            self._entry(), (rewound,), (advanced(leaving.width, -spread, self.growth),)
        )
        growth = self.group.function_in(self.stage, GROWTH, lambda x: x)(computed_once(state))
        growth = computed_once(
            {n: jnp.where(leaving.number > 0, x, 0.0) for n, x in growth.items()}
        )
        arrivals = Cohorts(
            leaving.number, advanced(state, lag, growth), advanced(width, spread, growth)
        )
        stuck = jnp.zeros((), bool)
        if self.reversible:
            pushed = self.speed(self.position, state, self.group.growth_function()(state))
            returned = self.speed(self.position, state, growth)
            stuck = any_of((leaving.number > 0) & (pushed > 0) & (returned < -1e-6 * pushed))
        return computed_once(arrivals), stuck

    def _entry(self) -> StateFunction:
        if self.jump and self.upwards:
            return self.group.entry(self.stage)
        return lambda state: self.group.confine(state, self.position, past=self.upwards)

    def _edge(self) -> Edge:
        """On the way up, the last threshold to be passed may be an earlier stage's."""
        edge = self.measure(self.position)
        for position in range(self.group.home.start, self.position) if self.upwards else ():
            other = self.measure(position)
            edge = select(share_past(*other[:2]) < share_past(*edge[:2]), other, edge)
        return edge
