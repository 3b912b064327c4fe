"""Carries out a pulse: offspring, survival, changes of state, moves, stocking."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._model.calling import call_or_value
from ..._model.numbers import float_type, nearby_decimal, rounding_margin
from ..._model.rules import VALUE, Rule
from ..._model.start import cohort_columns
from ..cohorts.arrays import Cohorts, World, leading_side, newborn, pool
from ..cohorts.arrivals import add_arrivals
from ..cohorts.census import Census
from ..cohorts.ghosts import ghost_if_zero, remainder
from ..cohorts.group import Group, StateFunction
from ..cohorts.renumber import add_newborns
from ..cohorts.transfers import placed, settled
from ..program import Program
from ..shapes import Flag
from .founders import from_columns, in_slices

_STOCKED_SHARE = 8
_ROUNDED = 0.01  # of the time between two pulses: an age that is further off has really grown


class _Outcome(NamedTuple):
    staying: Cohorts
    leaving: Cohorts
    offspring: list[dict[Any, Any]]
    is_negative: Array


def apply_pulse(
    program: Program, position: int, census: Census, world: World
) -> tuple[World, Flag]:
    """The world after a pulse, and whether the pulse made any number negative.

    Every pulse ends a cycle, so the boundary cohorts are ordinary ones here.
    """
    pulse = program.blueprint.pulses[position]
    is_negative = jnp.zeros((), bool)
    if pulse.population is not None:
        world, is_negative = _act_on_individuals(program, position, census, world)
    changes = census.rules.pulse_environment(position, census.value)
    changes = {name: jnp.asarray(value, float_type()) for name, value in changes.items()}
    return world._replace(environment=world.environment | changes), is_negative


def _act_on_individuals(
    program: Program, position: int, census: Census, world: World
) -> tuple[World, Array]:
    pulse = program.blueprint.pulses[position]
    name = str(pulse.population)
    groups = census.groups_of(name)
    outcomes = [_outcome(group, position, pulse.effects) for group in groups]
    negatives = [outcome.is_negative for outcome in outcomes]
    if pulse.effects & {"survival", "change", "move"}:
        regimes = [outcome.staying for outcome in outcomes]
        regimes = settled(census, name, regimes)[0] if "change" in pulse.effects else regimes
        world = world.with_regimes(name, regimes)
    offspring = [numbers for outcome in outcomes for numbers in outcome.offspring]
    for target in sorted({target for numbers in offspring for target, _ in numbers}):
        newborns = newborn(census.newborns_of(target, offspring), census.birth_states(target))
        new = placed(census, target, [newborns], points=target in program.points)
        train = add_newborns(
            (world.regimes(target), world.ledgers[target]), new, program.merge_of(target)
        )
        world = world.with_regimes(target, *train)
    if pulse.to is not None:
        pairs = zip(groups, outcomes, strict=True)
        tables = [_as_columns(group, outcome.leaving, pulse.to) for group, outcome in pairs]
        world = _receive(program, census, world, pulse.to, tables)
    if "stock" in pulse.effects:
        stocked = call_or_value("stock", census.rules.pulses[position][1].stock, census.env(name))
        columns = cohort_columns(groups[0].layout, stocked, "A Pulse's stock")
        negatives.append(jnp.any(columns["number"] < 0))
        # A stocking comes again and again, so it gets a smaller part of the slots than a start.
        slots = jnp.max(jnp.sum(world.ledgers[name].span >= 0, axis=-1))
        columns = in_slices(program, name, columns, slots, _STOCKED_SHARE)[0]
        world = _receive(program, census, world, name, [columns])
    return world, functools.reduce(jnp.logical_or, negatives)


def _outcome(group: Group, position: int, effects: frozenset[str]) -> _Outcome:
    """A cohort that straddles a threshold is cut there, so that selection shifts its mean."""
    if group.are_points:
        return _outcome_of(group, group.cohorts, group.blended, position, effects)
    outcome = None
    for stage in group.home:
        side = _leading_side(group, stage)
        upper, lower = group.reached(stage), group.reached(stage + 1)
        part = group.cohorts.slice(side * (1 - upper - lower) / 2, upper - lower)
        in_stage = functools.partial(group.function_in, stage, view=group.view(stage))
        new = _outcome_of(group, part, in_stage, position, effects)
        outcome = new if outcome is None else _Outcome(
            pool(outcome.staying, new.staying, side),
            pool(outcome.leaving, new.leaving, side),
            outcome.offspring + new.offspring,
            outcome.is_negative | new.is_negative,
        )  # fmt: skip
    assert outcome is not None
    return outcome


def _outcome_of(
    group: Group,
    part: Cohorts,
    function_of: Callable[[Rule], StateFunction],
    position: int,
    effects: frozenset[str],
) -> _Outcome:
    occupied = part.number > 0

    def fractions(kind: str) -> dict[Any, Any]:
        values = function_of((kind, position))(part.state)
        return {key: jnp.where(occupied, value, 0.0) for key, value in values.items()}

    def changed(kind: str, cohorts: Cohorts, number: Array) -> Cohorts:
        if kind not in effects:
            return cohorts._replace(number=number)
        function = function_of((kind, position))
        state, width = jax.jvp(function, (cohorts.state,), (cohorts.width,))
        return Cohorts(number, state, width, part.passed)

    offspring = fractions("offspring") if "offspring" in effects else {}
    survival = fractions("survival")[VALUE] if "survival" in effects else 1.0
    moving = fractions("move")[VALUE] if "move" in effects else 0.0
    factors = [survival, moving, 1 - moving, *offspring.values()]
    factors += [] if "mortality" in group.census.blueprint.layout.signed else [1 - survival]
    is_negative = jnp.any(
        jnp.array([jnp.any(jnp.asarray(f) < -rounding_margin()) for f in factors])
    )
    survivors, parents = changed("change", part, part.number * survival), jnp.sum(part.number)
    return _Outcome(
        survivors._replace(number=survivors.number * remainder(moving)),
        changed("arrival", survivors, survivors.number * moving),
        [{key: ghost_if_zero(jnp.sum(part.number * x), parents) for key, x in offspring.items()}],
        is_negative,
    )


def _leading_side(group: Group, stage: int) -> Any:
    """+1 where a cohort's oldest individuals are the furthest along the stages, else -1."""
    if len(group.home) == 1:
        return 1.0
    lean = group.distance(min(stage, group.home.stop - 2))[1]
    if stage > group.home.start:
        lean = jnp.where(group.reached(stage) < 1, group.distance(stage - 1)[1], lean)
    return leading_side(lean)


def _as_columns(group: Group, leaving: Cohorts, target: str) -> dict[str, Array]:
    """Those who move keep their stage and their state at birth where the target has the same."""
    there = group.census.blueprint.populations[target]
    columns = {"number": leaving.number}
    for name in there.layout.units:
        columns |= {name: leaving.state[name], f"{name}_width": leaving.width[name]}
    stages, known = group.layout.stages, there.layout.stages
    firsts = [regime.start for regime in group.blueprint.regimes] if group.are_points else []
    for first in firsts or [group.home.start]:
        stage = known.index(stages[first]) if stages and stages[first] in known else 0
        has_reached = jnp.full_like(leaving.number, group.reached(first)) > 0
        columns["stage"] = jnp.where(has_reached, stage, columns.get("stage", 0))
    if there.birth_states == group.blueprint.birth_states > 1:
        columns["birth_state"] = jnp.indices(leaving.number.shape)[0]
    return {name: column.ravel() for name, column in columns.items()}


def _receive(
    program: Program, census: Census, world: World, population: str, tables: list[dict[str, Array]]
) -> World:
    """The tables are the regimes of one train, so the same row of each is the same cohort."""
    points = population in program.points
    parts = [from_columns(census, population, columns, points=points) for columns in tables]
    arrivals = [functools.reduce(pool, regime) for regime in zip(*parts, strict=True)]
    joins = tables[0].get("birth_state", jnp.zeros_like(tables[0]["number"])).astype(jnp.int32)
    train = add_arrivals((world.regimes(population), world.ledgers[population]), arrivals, joins)
    return world.with_regimes(population, *train)


def round_clocks(program: Program, position: int, world: World) -> World:
    """Clears rounding from ages, so that a pulse can test `i.age == 3` or `i.age >= 2`."""
    cohorts, most = {}, _ROUNDED * program.blueprint.pulses[position].schedule.shortest_gap
    for key, block in world.cohorts.items():
        clocks = program.blueprint.populations[key[0]].clocks
        rounded = {name: nearby_decimal(block.state[name], most) for name in clocks}
        cohorts[key] = block._replace(state=block.state | rounded)
    return world._replace(cohorts=cohorts)
