"""Flows out of a population: their rates during a step, and their arrivals after it.

A flow is one more hazard. With H the whole hazard of a cohort and H_f that of one flow,

    N₀ H_f (1 - exp(-H)) / H

have taken it, so that every individual who leaves arrives somewhere.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp

from ..._model.blueprint import Blueprint, PopulationBlueprint
from ..._model.rules import VALUE
from ..shapes import Scalar, Slots, Values
from .arrays import Cohorts, is_first_slot, leading_side, select, signed_root
from .census import Census
from .effects import changed
from .group import Group, plus
from .overrun import Lapse, advanced
from .routes import Arrivals, Route, by_slot, on_arrival
from .shares import share_past
from .transit import Outlook, Stay, defined, stays, with_loss

Channel = tuple[int, int]  # a flow, and the array of cohorts to which its takers belong by now
Delivery = list[tuple[str, Arrivals]]  # each with its target


def flow_routes(blueprint: Blueprint, source: str) -> list[Route]:
    flows = enumerate(blueprint.populations[source].flows)
    return [Route(source, flow.to, "flow", k) for k, flow in flows if flow.stages]


def channels(own: PopulationBlueprint, regime: int, *, points: bool) -> dict[Channel, list[Any]]:
    """The ways out of one array, each with its stages; None stands for all.

    The part of a cohort that has overrun its regime leaves as a member of the next.
    """
    flows = [(k, flow) for k, flow in enumerate(own.flows) if flow.stages]
    if points or len(own.regimes) == 1:
        return {(k, 0): [None] for k, _ in flows}
    found = {
        (k, other): sorted(flow.stages.intersection(stages, own.neighbourhood(regime)))
        for k, flow in flows
        for other, stages in enumerate(own.regimes)
    }
    return {channel: stages for channel, stages in found.items() if stages}


def flow_rates(group: Group) -> dict[Channel, Any]:
    ways = channels(group.blueprint, group.key[1], points=group.are_points)
    return {
        channel: functools.reduce(
            plus, [group.average(("flow", channel[0]), s)[VALUE] for s in stages]
        )
        for channel, stages in ways.items()
    }


def flow_outlook(census: Census, source: str) -> Outlook:
    groups, outlook = _with_stand_ins(own_groups(census, source)), {}
    for route in flow_routes(census.blueprint, source):
        each = [g.cohorts._replace(number=jnp.ones_like(g.cohorts.number)) for g in groups]
        regimes = enumerate(_arrivals_now(census, route, groups, each).regimes)
        outlook[route] = [with_loss(census, (route.target, k), own) for k, own in regimes]
    return outlook


def flow_delivery(
    census: Census, lapse: Lapse, route: Route, departed: list[Slots]
) -> tuple[Delivery, Scalar]:
    """Those who have taken a flow during a step, as they are at its end; and the step's error.

    With A their state on arrival and h the step, they have come evenly over it, so on average

        x = (A₀ + A₁)/2 + g h/2,

    and the first differ from the last by g h - (A₁ - A₀).
    """
    earlier = own_groups(lapse.earlier, route.source)
    groups = _with_stand_ins(own_groups(census, route.source), earlier)
    movers, drifts = [], []
    for group, before, number in zip(groups, _with_stand_ins(earlier), departed, strict=True):
        part = _takers(group, route)
        shift = {name: x - group.cohorts.state[name] for name, x in part.state.items()}
        now = _taking(group, route, part.state)
        then = _taking(before, route, advanced(before.cohorts.state, 1.0, shift))
        then = _rewound(group, now, then, lapse.length)
        last = _converted(group, route, part._replace(state=now))
        first = before.blended(("flow arrival", route.position))(then)
        movers.append(Cohorts(number, first, last.width))
        units = census.blueprint.layout.populations[route.target].declared
        drifts.append({name: last.state[name] - first[name] for name in units})
    arrivals = on_arrival(census, route, groups, movers)
    drift = route.lined_up(census.blueprint, drifts)
    latest = [c._replace(state=advanced(c.state, 1.0, drift)) for c in arrivals.regimes]
    half = lapse.length / 2
    lives = stays(census, route.target, arrivals._replace(regimes=latest), half, lapse.length)

    def grown(stay: Stay) -> Cohorts:
        state, width = stay.group.cohorts[1:3]
        lead = {
            name: jnp.where(stay.survivors != 0, lapse.length * stay.growth.get(name, 0.0) - x, 0.0)
            for name, x in drift.items()
        }
        width = width | {
            n: signed_root(width[n] ** 2 + x**2, width[n] + x) for n, x in lead.items()
        }
        return Cohorts(stay.survivors, advanced(state, 0.5, lead), width)

    return delivered(route, arrivals, lives, [grown(stay) for stay in lives], len(groups))


def delivered(
    route: Route, arrivals: Arrivals, lives: list[Stay], grown: list[Cohorts], count: int
) -> tuple[Delivery, Scalar]:
    """Arrivals out of `count` arrays, and those of them who have already flowed on."""
    census = lives[0].group.census
    found = [(route.target, by_slot(arrivals._replace(regimes=grown), count))]
    groups = [Group(census, stay.group.key, own) for stay, own in zip(lives, grown, strict=True)]
    for onward in flow_routes(census.blueprint, route.target):
        movers = []
        for group, stay in zip(groups, lives, strict=True):
            rate = stay.group.average(("flow", onward.position))[VALUE]
            number = jnp.where(stay.exposure != 0, stay.exposure * rate, 0.0)
            movers.append(group.cohorts._replace(number=number))
        if arrivals.rows is not None:
            onward = onward._replace(is_flat=True)
        again = _arrivals_now(census, onward, groups, movers, arrivals.rows)
        regimes = [defined(census, (onward.target, k), c) for k, c in enumerate(again.regimes)]
        again = again._replace(regimes=regimes)
        found.append((onward.target, by_slot(by_slot(again, len(groups)), count)))
    return found, sum((stay.neglected for stay in lives[1:]), lives[0].neglected)


def _arrivals_now(
    census: Census,
    route: Route,
    groups: Sequence[Group],
    movers: Sequence[Cohorts],
    rows: Slots | None = None,
) -> Arrivals:
    pairs = zip(groups, movers, strict=True)
    taking = [_converted(g, route, c._replace(state=_taking(g, route, c.state))) for g, c in pairs]
    return on_arrival(census, route, groups, taking, rows=rows)


def _converted(group: Group, route: Route, cohorts: Cohorts) -> Cohorts:
    return changed(group.blended(("flow arrival", route.position)), cohorts)


def _takers(group: Group, route: Route) -> Cohorts:
    """The part of each cohort that is still in its regime, and in the stages that take the flow.

    The whole would carry some over a threshold, though they may grow no further where they arrive.
    """
    stages, edges = group.blueprint.flows[route.position].stages, []
    first, last = max(group.home.start, min(stages)), min(group.home[-1], max(stages))
    if not group.are_points and last < group.blueprint.stages[-1]:
        edges.append((last, 1.0))
    if not group.are_points and first > 0 and not group.layout.thresholds[first - 1].for_good:
        edges.append((first - 1, -1.0))
    for position, outwards in edges:
        distance, width = (outwards * x for x in group.distance(position))
        gone = share_past(distance, width)
        part = group.cohorts.slice(-leading_side(width) * gone / 2, 1 - gone)
        state = group.confine(part.state, position, past=outwards < 0)
        group = Group(
            group.census, group.key, group.cohorts._replace(state=state, width=part.width)
        )
    return group.cohorts


def _taking(group: Group, route: Route, state: Values) -> Values:
    """A cohort's state, kept within the stages that take the flow."""
    stages = group.blueprint.flows[route.position].stages
    first, last = min(stages), max(stages)
    if first > 0 and not group.layout.thresholds[first - 1].for_good:
        state = group.confine(state, first - 1, past=True)
    return group.confine(state, last, past=False) if last < group.blueprint.stages[-1] else state


def _rewound(group: Group, now: Values, before: Values, length: Scalar) -> Values:
    """The state at the step's beginning. Ages follow from those at its end, for arrivals must be
    exactly as old as those who stayed."""
    growth = group.growth_function()(now)
    is_boundary = is_first_slot(group.cohorts.number) & group.blueprint.continuous
    ages = {
        name: jnp.where(is_boundary, before[name], now[name] - length * growth[name])
        for name in group.blueprint.clocks
    }
    return before | ages


def own_groups(census: Census, population: str) -> list[Group]:
    """Its arrays in the order of their regimes, without the shares that a step has laid down."""
    keys = sorted(key for key in census.groups if key[0] == population)
    return [Group(census, key, census.groups[key].cohorts) for key in keys]


def _with_stand_ins(groups: list[Group], earlier: list[Group] | None = None) -> list[Group]:
    """Where a regime's slot was empty at the step's beginning, it gets the state with which those
    of the neighbouring regime would enter it."""
    cohorts = [group.cohorts for group in groups]
    is_known = [group.cohorts.number > 0 for group in earlier or groups]
    is_known[0] |= is_first_slot(is_known[0]) & groups[0].has_boundary

    def fill(k: int, other: int, enter: Any) -> None:
        entered = changed(enter, cohorts[other])
        cohorts[k] = select(is_known[other] & ~is_known[k], entered, cohorts[k])
        is_known[k] |= is_known[other]

    for k in range(1, len(groups)):
        fill(k, k - 1, groups[k - 1].entry(groups[k].home.start))
    for k in reversed(range(len(groups) - 1)):
        position = groups[k].home[-1]
        if not groups[k].layout.thresholds[position].for_good:
            fill(k, k + 1, functools.partial(groups[k].confine, position=position, past=False))
    return [Group(g.census, g.key, own) for g, own in zip(groups, cohorts, strict=True)]
