"""Point cohorts: all stages in one array, with a record of the thresholds that each has passed."""

import functools
from typing import Any

import jax.numpy as jnp

from ..._model.blueprint import Blueprint, PopulationBlueprint
from ..._model.numbers import rounding_margin
from ..shapes import SlotFlags
from .arrays import Cohorts, pool, select
from .census import Census
from .group import Group


def recorded_thresholds(blueprint: Blueprint, population: str) -> list[int]:
    """All but the conditions on time alone, which are the same for everyone."""
    layout = blueprint.layout.populations[population]
    seasonal = set(blueprint.seasons(population)) & set(layout.positions("condition"))
    return [k for k in range(len(layout.thresholds)) if k not in seasonal]


def as_points(census: Census, population: str, regimes: list[Cohorts]) -> Cohorts:
    """One array from those of the first regimes. Each cohort is in its regime's first stage."""
    own, labelled = census.blueprint.populations[population], []
    recorded = set(recorded_thresholds(census.blueprint, population))
    recorded -= set(own.layout.positions("limit"))
    for stages, cohorts in zip(own.regimes, regimes, strict=False):
        passed = {k: jnp.full_like(cohorts.number, k < stages.start) for k in sorted(recorded)}
        labelled.append(cohorts._replace(passed=passed))
    return functools.reduce(pool, labelled)


def followed(census: Census, population: str, cohorts: Cohorts, *, jump: bool = True) -> Cohorts:
    """After each cohort has crossed every threshold that it is beyond: up the stages, back down,
    and then the conditions and limits."""
    own = census.blueprint.populations[population]
    stages, firsts = own.layout.positions("stage"), [regime.start for regime in own.regimes]
    edges = [k for k in stages if not own.layout.thresholds[k].for_good and k + 1 in firsts]
    others = [k for k in recorded_thresholds(census.blueprint, population) if k not in stages]
    for position in [*stages, *(reversed(stages[:-1]) if edges else ()), *others]:
        group = Group(census, (population, 0), cohorts)
        distance, has_passed = group.distance(position)[0], (cohorts.passed or {}).get(position, 0)
        # One who stopped growing on a threshold stays on its side of it.
        slack = 100 * rounding_margin() * jnp.abs(group.level(position)) * has_passed
        who = may_cross(group, position) & ((distance + slack >= 0) != (has_passed > 0))
        cohorts = cross(group, cohorts, position, who, jump=jump)
    return cohorts


def may_cross(group: Group, position: int) -> Any:
    """Stages are entered in their order, and left backwards only from within a regime."""
    threshold = group.layout.thresholds[position]
    if threshold.kind != "stage":
        return True
    may_enter = group.reached(position) - group.reached(position + 1) > 0
    if threshold.for_good:
        return may_enter
    beyond = _regime_beyond(group, position)
    return may_enter | (group.reached(position + 1) - group.reached(beyond.stop) > 0)


def as_regimes(own: PopulationBlueprint, cohorts: Cohorts) -> list[Cohorts]:
    """An array for each regime, in which the cohorts of the others are empty."""
    reached = [(cohorts.passed or {})[stages.start - 1] for stages in own.regimes[1:]]
    bounds = zip([1.0, *reached], [*reached, 0.0], strict=True)
    return [Cohorts(cohorts.number * (a - b), cohorts.state, cohorts.width) for a, b in bounds]


def cross(
    group: Group, cohorts: Cohorts, position: int, who: SlotFlags, *, jump: bool = True
) -> Cohorts:
    """Takes some cohorts over a threshold, to the side on which they are not."""
    threshold, passed = group.layout.thresholds[position], dict(cohorts.passed or {})
    if threshold.kind == "limit":
        return cohorts._replace(number=jnp.where(who, 0.0, cohorts.number))
    enters, state = who & (passed[position] == 0), cohorts.state
    if threshold.kind == "stage":
        for later in range(position + 1, _regime_beyond(group, position).stop - 1):
            passed[later] = jnp.where(who, 0.0, passed[later])
    if threshold.jumps and jump:
        state = select(enters, group.entry(position + 1)(state), state)
    passed[position] = jnp.where(who, 1 - passed[position], passed[position])
    return cohorts._replace(state=state, passed=passed)


def _regime_beyond(group: Group, position: int) -> range:
    return next(stages for stages in group.blueprint.regimes if position + 1 in stages)
