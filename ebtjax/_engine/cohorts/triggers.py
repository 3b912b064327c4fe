"""Pulses that an individual sets off by its own state, again and again.

After each step, the part of a cohort that has passed the level is cut off and rewound to its
crossing. The pulse acts on it there, and all who come out of it arrive as by a flow.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ..._model.blueprint import Blueprint
from ..._model.numbers import ratio, rounding_margin
from ..._model.rules import PULSE_RULES, VALUE
from ..._model.species import SPECIES
from ..compiling.fusion import any_of, computed_once, total
from ..shapes import Flag, Scalar, Slots
from .arrays import Cohorts, identical, leading_side
from .census import Census
from .effects import outcome_of
from .flows import Delivery, delivered, own_groups
from .group import Group
from .overrun import Lapse, Overrun, advanced
from .routes import Route, on_arrival
from .shares import share_past
from .species import for_cohorts
from .transfers import placed
from .transit import Outlook, Prospect, stays, surviving

_LEAST_STAYING = 1e-9  # of those who set a pulse off; fewer are ghosts


class Fired(NamedTuple):
    remaining: list[Cohorts]  # those who have not reached the level
    delivery: Delivery
    errors: list[tuple[str, Scalar]]  # in the number of each population that is entered
    is_negative: Flag
    is_endless: Flag  # whether the pulse leaves some on the level
    is_due: Flag  # whether it has taken some back, but not yet far enough


class _Passed(NamedTuple):
    remaining: Cohorts
    rewound: Cohorts
    lag: Slots
    spread: Slots
    speed: Slots


def trigger_outlook(census: Census, position: int) -> Outlook:
    groups = []
    for group in own_groups(census, str(census.blueprint.pulses[position].population)):
        state = group.confine(group.cohorts.state, _trigger(census.blueprint, position), past=True)
        groups.append(
            Group(census, group.key, identical(jnp.ones_like(group.cohorts.number), state))
        )
    results = _results(groups, position)[0]
    return {
        route: [Prospect(own) for own in on_arrival(census, route, groups, movers).regimes]
        for route, movers in results.items()
    }


def fired(census: Census, lapse: Lapse, position: int, regimes: list[Cohorts]) -> Fired:
    """For the `regimes` of the pulse's population at the end of a step."""
    blueprint, trigger = census.blueprint, _trigger(census.blueprint, position)
    source = str(blueprint.pulses[position].population)
    cuts = [_cut(Group(census, (source, k), own), trigger, lapse) for k, own in enumerate(regimes)]
    number = sum(cut.rewound.number for cut in cuts)

    def mean(*values: Slots) -> Slots:
        pairs = zip(cuts, values, strict=True)
        return computed_once(ratio(sum(cut.rewound.number * x for cut, x in pairs), number))

    lag, spread, speed = jax.tree.map(mean, *((cut.lag, cut.spread, cut.speed) for cut in cuts))
    # Some may have entered a stage, or have died at a limit, earlier in the step.
    rewound = computed_once(placed(census, source, [cut.rewound for cut in cuts], points=False))

    def groups_in(own: Census) -> list[Group]:
        return [Group(own, (source, k), cohorts) for k, cohorts in enumerate(rewound)]

    groups = groups_in(census)
    results, is_negative = _results(groups, position)
    if _reads_environment(blueprint, position):
        share, earlier = ratio(lag, lapse.length), _results(groups_in(lapse.earlier), position)[0]
        results = jax.tree.map(lambda now, then: now + share * (then - now), results, earlier)
    staying = results[Route(source, source, "staying", position)]
    laps, is_endless, is_due = _laps(groups, staying, trigger, jnp.abs(speed) * lag)
    delivery, errors = [], [(source, laps)]
    for route, movers in results.items():
        arrivals = on_arrival(census, route, groups, movers)
        since, span = route.lined_up(blueprint, [(lag, spread)] * len(groups))
        lives = stays(census, route.target, arrivals, since, span)
        grown = [
            Cohorts(
                stay.survivors,
                advanced(stay.group.cohorts.state, since, stay.growth),
                advanced(stay.group.cohorts.width, span, stay.growth),
            )
            for stay in lives
        ]
        own, error = delivered(route, arrivals, lives, grown, len(groups))
        delivery, errors = delivery + own, [*errors, (route.target, error)]
    return Fired([cut.remaining for cut in cuts], delivery, errors, is_negative, is_endless, is_due)


def _cut(group: Group, trigger: int, lapse: Lapse) -> _Passed:
    cohorts, overrun = group.cohorts, Overrun(group, lapse)
    edge = overrun.measure(trigger)
    share = computed_once(jnp.where(cohorts.number > 0, share_past(*edge[:2]), 0.0))
    side, (lag, spread) = leading_side(edge.width), overrun.lags(edge, share)
    past = cohorts.slice(side * (1 - share) / 2, share)
    growth = {name: jnp.where(share > 0, x, 0.0) for name, x in overrun.growth.items()}
    loss = jnp.where(share > 0, group.average(group.blueprint.loss)[VALUE], 0.0)
    rewound = Cohorts(
        ratio(past.number, surviving(loss, lag, spread)),
        group.confine(advanced(past.state, -lag, growth), trigger, past=True),
        advanced(past.width, -spread, growth),
    )
    remaining = cohorts.slice(-side * share / 2, 1 - share)
    return _Passed(remaining, rewound, lag, spread, jnp.where(share > 0, edge.speed, 0.0))


def _results(groups: list[Group], position: int) -> tuple[dict[Route, list[Cohorts]], Flag]:
    """By route, those who come out of each group; and whether any number is negative."""
    census, source = groups[0].census, groups[0].population
    outcomes, negatives = zip(*(outcome_of(group, position) for group in groups), strict=True)
    found = {Route(source, source, "staying", position): [own.staying for own in outcomes]}
    if (to := census.blueprint.pulses[position].to) is not None:
        found[Route(source, to, "leaving", position)] = [own.leaving for own in outcomes]
    for target, state in sorted({key for own in outcomes for key in own.offspring}):
        rules = census.rules.populations[target]
        at_birth = rules.birth(census.env(target))[state]
        found[Route(source, target, "offspring", position, state)] = [
            _newborns(group, own.offspring.get((target, state), 0.0), at_birth)
            for group, own in zip(groups, outcomes, strict=True)
        ]
    return found, jnp.any(jnp.array(negatives))


def _newborns(parents: Group, number: Any, at_birth: dict[str, Any]) -> Cohorts:
    like = parents.cohorts.number

    def for_parents(value: Any) -> Slots:
        if jnp.ndim(value):
            return for_cohorts(value, parents.cohorts.state[SPECIES])
        return jnp.full_like(like, value)

    return identical(jnp.full_like(like, number), {n: for_parents(x) for n, x in at_birth.items()})


def _laps(
    groups: list[Group], staying: list[Cohorts], trigger: int, travel: Slots
) -> tuple[Scalar, Flag, Flag]:
    """The error of a step in which survivors `travel` far towards their next pulse; whether the
    pulse has not taken some back at all; and whether some are still past the level."""
    errors, is_endless, is_due = [], jnp.zeros((), bool), jnp.zeros((), bool)
    for group, own in zip(groups, jax.lax.stop_gradient(staying), strict=True):
        distance = group.distance_function(trigger)
        before, after = distance(group.cohorts.state), distance(own.state)
        stays_on = own.number > _LEAST_STAYING * group.cohorts.number
        rounding = rounding_margin() * (jnp.abs(group.level(trigger)) + jnp.abs(before))
        is_endless |= any_of(stays_on & (after >= before - rounding - 1e-6 * travel))
        is_due |= any_of(stays_on & (after > 0))
        error = own.number * jnp.minimum(ratio(2 * travel, -after) ** 2 / 6, 1.0)
        errors.append(total(jnp.where(stays_on, error, 0.0)))
    return sum(errors[1:], errors[0]), is_endless, is_due


def _reads_environment(blueprint: Blueprint, position: int) -> bool:
    pulse = blueprint.pulses[position]
    own = blueprint.populations[str(pulse.population)]
    reads = [own.reads[kind, position] for kind in pulse.effects.intersection(PULSE_RULES)]
    reads += [blueprint.populations[name].reads["birth",] for name in pulse.offspring]
    sums = own.layout.named("interaction")
    return bool(blueprint.forced) or any(
        r.environment or r.individual.intersection(sums) for r in reads
    )


def _trigger(blueprint: Blueprint, position: int) -> int:
    trigger = blueprint.pulses[position].trigger
    assert trigger is not None
    return trigger
