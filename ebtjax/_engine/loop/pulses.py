"""Carries out a pulse: offspring, survival, changes of state, moves, stocking."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..._model.numbers import float_type, nearby_decimal
from ..._model.species import SPECIES
from ..cohorts.arrays import World, newborn, select
from ..cohorts.census import Census
from ..cohorts.effects import Outcome, outcome_of
from ..cohorts.ghosts import ghost_if_zero
from ..cohorts.group import Group
from ..cohorts.renumber import add_newborns
from ..cohorts.routes import Arrivals, Route, by_slot, on_arrival, received
from ..cohorts.species import for_cohorts, train_of
from ..cohorts.transfers import placed, settled
from ..program import Program
from ..shapes import Flag
from .founders import from_columns, in_slices

_STOCKED_SHARE = 8
_ROUNDED = 0.01  # of the time between two pulses: an age that is further off has really grown
Survey = Callable[[World], Census]


def apply_pulse(
    program: Program, position: int, survey: Survey, world: World, species: Array | None = None
) -> tuple[World, Flag]:
    """The world after a pulse, and whether the pulse made any number negative.

    Every pulse ends a cycle, so the boundary cohorts are ordinary ones here. `species` flags those
    whose turn it is, if they differ.
    """
    world = _round_clocks(program, position, world)
    census, is_negative = survey(world), jnp.zeros((), bool)
    if program.blueprint.pulses[position].population is not None:
        world, is_negative = _act_on_individuals(program, position, census, world, species)
    changes = census.rules.pulse_environment(position, census.value)
    changes = {name: jnp.asarray(value, float_type()) for name, value in changes.items()}
    world = world._replace(environment=world.environment | changes)
    return follow_thresholds(program, survey, world), is_negative


def follow_thresholds(program: Program, survey: Survey, world: World) -> World:
    """Takes point cohorts across the thresholds that have moved in an instant."""
    census = survey(world)
    for name in sorted(program.points):
        own = program.blueprint.populations[name]
        reads = [own.reads["threshold", k] for k in range(len(own.layout.thresholds))]
        sums = set(own.layout.named("interaction"))
        if any(program.blueprint.forced or r.environment or r.individual & sums for r in reads):
            world = world.with_regimes(name, settled(census, name, world.regimes(name))[0])
    return world


def _act_on_individuals(
    program: Program, position: int, census: Census, world: World, species: Array | None
) -> tuple[World, Array]:
    blueprint, pulse = program.blueprint, program.blueprint.pulses[position]
    name = str(pulse.population)
    groups = sorted(census.groups_of(name), key=lambda group: group.key)
    outcomes, negatives = zip(*(outcome_of(group, position) for group in groups), strict=True)
    if species is not None:
        outcomes = [_only(species, *both) for both in zip(groups, outcomes, strict=True)]
    if pulse.effects & {"survival", "change", "divide", "move"}:
        regimes = [outcome.staying for outcome in outcomes]
        regimes = settled(census, name, regimes)[0] if "change" in pulse.effects else regimes
        world = world.with_regimes(name, regimes)
    offspring = [
        {
            key: ghost_if_zero(g.total(x), g.total(g.cohorts.number))
            for key, x in o.offspring.items()
        }
        for g, o in zip(groups, outcomes, strict=True)
    ]
    for target in sorted(pulse.offspring):
        newborns = newborn(census.newborns_of(target, offspring), census.birth_states(target))
        new = placed(census, target, [newborns], points=target in program.points)
        train, flags = (
            (world.regimes(target), world.ledgers[target]),
            blueprint.populations[target].flags,
        )
        world = world.with_regimes(
            target, *add_newborns(train, new, program.merge_of(target), flags)
        )
    if pulse.to is not None:
        route, movers = Route(name, pulse.to, "leaving", position), [o.leaving for o in outcomes]
        arrivals = on_arrival(census, route, groups, movers, points=pulse.to in program.points)
        world = received(blueprint, world, pulse.to, by_slot(arrivals, len(groups)))
    if "stock" in pulse.effects:
        columns: dict[str, Any] = census.rules.stock(position, census.env(name))
        negatives = [*negatives, jnp.any(columns["number"] < 0)]
        if species is not None:
            columns["number"] *= for_cohorts(species, columns[SPECIES])
        world = received(blueprint, world, name, _stocked(program, census, world, name, columns))
    return world, functools.reduce(jnp.logical_or, negatives)


def _only(species: Array, group: Group, outcome: Outcome) -> Outcome:
    """Leaves the other species as they were."""
    is_due = for_cohorts(species, group.cohorts.state[SPECIES])
    return Outcome(
        staying=select(is_due, outcome.staying, group.cohorts),
        leaving=outcome.leaving._replace(number=is_due * outcome.leaving.number),
        offspring={key: is_due * number for key, number in outcome.offspring.items()},
    )


def _stocked(
    program: Program, census: Census, world: World, population: str, columns: dict[str, Array]
) -> Arrivals:
    # A stocking comes again and again, so it gets a smaller part of the slots than a start.
    slots = jnp.max(jnp.sum(world.ledgers[population].span >= 0, axis=-1))
    columns = in_slices(program, population, columns, slots, _STOCKED_SHARE)[0]
    regimes = from_columns(census, population, columns, points=population in program.points)
    own = program.blueprint.populations[population]
    return Arrivals(regimes, train_of(own, regimes[0].state, columns.get("birth_state", 0)))


def _round_clocks(program: Program, position: int, world: World) -> World:
    """Clears rounding from ages, so that a pulse can test `i.age == 3` or `i.age >= 2`."""
    cohorts, most = {}, _ROUNDED * program.blueprint.pulses[position].schedule.shortest_gap
    for key, block in world.cohorts.items():
        clocks = program.blueprint.populations[key[0]].clocks
        rounded = {name: nearby_decimal(block.state[name], most) for name in clocks}
        cohorts[key] = block._replace(state=block.state | rounded)
    return world._replace(cohorts=cohorts)
