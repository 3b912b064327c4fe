"""The right-hand side: the ODE that a step integrates, and its link to the cohort arrays."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._model.forcing import Clock
from ..._model.model import Model
from ..._model.numbers import float_type, ratio
from ..._model.rules import GROWTH, MORTALITY, VALUE
from ..cohorts.arrays import Key, World, first_slot, is_first_slot
from ..cohorts.census import Census
from ..cohorts.flows import Channel, channels, flow_rates
from ..cohorts.group import Group, StateFunction, plus
from ..cohorts.routes import Route
from ..cohorts.shares import Trend
from ..cohorts.transit import Outlook, in_transit, mean_survival
from ..compiling.elementary import exp
from ..compiling.fusion import computed_once
from ..program import Program
from ..shapes import Column, Scalar, SlotFlags, Slots, Values


class Internal(NamedTuple):
    """Cohorts. Numbers follow from the hazard, so no death rate can overshoot zero."""

    hazard: Array  # mortality integrated over this step; one number if it is the same for all
    state: Values
    width: Values  # none for point cohorts
    flows: dict[Channel, Slots]  # their parts in the hazard


class BoundaryCohorts(NamedTuple):
    """The number and mean of the boundary cohorts, which replace those of the first slot."""

    number: Column
    gross: Column  # the number if no birth rate were negative, as a share's trend may make it
    excess: Values  # the sum over individuals of their state less the step's starting mean
    departed: dict[Channel, Column]  # the numbers that have taken each flow


class Unknowns(NamedTuple):
    environment: Values
    internal: dict[Key, Internal]
    boundary: dict[Key, BoundaryCohorts]


class Givens(NamedTuple):
    """What stays fixed during a step."""

    model: Model
    clock: Clock
    length: Scalar
    season_time: Scalar
    world: World
    trends: Mapping[Key, Mapping[int, Trend]]
    outlook: Outlook


def unknowns_of(program: Program, world: World) -> Unknowns:
    internal, boundary = {}, {}
    for key, cohorts in world.cohorts.items():
        own = program.blueprint.populations[key[0]]
        shape = cohorts.number.shape if own.reads[MORTALITY].individual or own.flows else ()
        state = {name: cohorts.state[name] for name in own.layout.growing}
        width = {} if key[0] in program.points else {name: cohorts.width[name] for name in state}
        none, ways = (
            jnp.zeros(shape, float_type()),
            channels(own, key[1], points=key[0] in program.points),
        )
        internal[key] = Internal(none, state, width, dict.fromkeys(ways, none))
        if own.continuous and key[1] == 0:
            number = first_slot(cohorts.number)
            excess = dict.fromkeys(cohorts.state, jnp.zeros_like(number))
            departed = dict.fromkeys(ways, jnp.zeros_like(number))
            boundary[key] = BoundaryCohorts(number, number, excess, departed)
    return Unknowns(world.environment, internal, boundary)


def world_of(y: Unknowns, before: World) -> World:
    cohorts = {}
    for key, old in before.cohorts.items():
        hazard, grown, width, _ = y.internal[key]
        number, state = old.number * exp(-hazard), old.state | grown
        if key in y.boundary:
            born, is_boundary = y.boundary[key], is_first_slot(number)
            divisor = jnp.maximum(jnp.abs(born.number), jnp.abs(born.gross) / 4)
            means = {
                n: first_slot(old.state[n]) + ratio(x, divisor) for n, x in born.excess.items()
            }
            number = jnp.where(is_boundary, born.number, number)
            state = {
                n: jnp.where(is_boundary, computed_once(x), state[n]) for n, x in means.items()
            }
            state = computed_once(state)
        cohorts[key] = old._replace(number=number, state=state, width=old.width | width)
    return World(y.environment, cohorts, before.ledgers)


def departed_by(route: Route, y: Unknowns, before: World) -> list[Slots]:
    """How many of each slot have taken a flow so far, for each array of their population."""
    numbers = [jnp.zeros_like(own.number) for own in before.regimes(route.source)]
    for regime, old in enumerate(before.regimes(route.source)):
        own = y.internal[route.source, regime]
        for channel in (c for c in own.flows if c[0] == route.position):
            number = old.number * mean_survival(own.hazard) * own.flows[channel]
            if born := y.boundary.get((route.source, regime)):
                number = jnp.where(is_first_slot(number), born.departed[channel], number)
            numbers[channel[1]] += number
    return computed_once(numbers)


def census_at(
    program: Program, elapsed: Any, y: Unknowns, givens: Givens, *, by_trend: bool = True
) -> Census:
    """Shares follow their trends, or else are measured."""
    progress = ratio(jnp.asarray(elapsed, float_type()), givens.length)
    shares = {
        key: {position: trend.at(progress) for position, trend in trends.items() if by_trend}
        for key, trends in givens.trends.items()
    }

    def transit(census: Census) -> Any:
        def departed(route: Route) -> list[Slots]:
            if route.kind == "flow":
                return departed_by(route, y, givens.world)
            trigger = program.blueprint.pulses[route.position].trigger or 0
            groups = [g for key, g in sorted(census.groups.items()) if key[0] == route.source]
            return [group.cohorts.number * group.share(trigger) for group in groups]

        return in_transit(census, givens.outlook, departed, elapsed)

    clock = givens.clock._replace(time=givens.clock.time + elapsed)
    world = world_of(y, givens.world)
    return program.census(givens.model, clock, world, shares, givens.season_time, transit)


def occupied(program: Program, key: Key, world: World) -> SlotFlags:
    """The slots that hold individuals, or may gain some during a step."""
    number = world.cohorts[key].number
    has_boundary = key[1] == 0 and program.blueprint.populations[key[0]].continuous
    return (number > 0) | is_first_slot(number) if has_boundary else number > 0


@functools.partial(jax.jit, static_argnums=0, inline=True)
def rates(program: Program, elapsed: Any, y: Unknowns, givens: Givens) -> Unknowns:
    """dy/dt at a time `elapsed` into the step. With g the growth and d the mortality,

    dH/dt = d,    dx/dt = g,    dW/dt = g' W

    for a cohort's hazard H, mean x and width W. Flows add their rates to d.
    """
    census, internal, boundary = census_at(program, elapsed, y, givens), {}, {}
    for key, group in census.groups.items():
        growth, stretch = _growth_and_stretch(group)
        if key in y.boundary:
            # Only its oldest individuals move the boundary cohort's edge: dW/dt = g + g' W/2.
            is_boundary = is_first_slot(group.cohorts.number)
            stretch = {n: jnp.where(is_boundary, growth[n] + x / 2, x) for n, x in stretch.items()}
        # Empty slots stand still, so that they never drift to states where a rate is undefined.
        moves = occupied(program, key, givens.world)
        flows = _where(moves, flow_rates(group))
        loss = functools.reduce(plus, flows.values(), group.average(MORTALITY)[VALUE])
        flows = {channel: group.living(rate) for channel, rate in flows.items()}
        own = Internal(loss, _where(moves, growth), _where(moves, stretch), flows)
        internal[key] = computed_once(_shaped_like(own, y.internal[key]))
        if key in y.boundary:
            reference = jax.tree.map(first_slot, givens.world.cohorts[key].state)
            boundary[key] = _boundary(program, group, y.boundary[key], internal[key], reference)
    environment = _shaped_like(census.rules.dynamics(census.env()), y.environment)
    return Unknowns(computed_once(environment), internal, computed_once(boundary))


def _boundary(
    program: Program, group: Group, y: BoundaryCohorts, slots: Internal, reference: Values
) -> BoundaryCohorts:
    """With N the number, B the excess and b the births:

    dN/dt = b - d N,    dB/dt = g N - d B + b (x_birth - reference)
    """
    census = group.census
    births, at_birth = census.births(group.population), census.birth_states(group.population)
    if program.sharp:
        # The book expands growth and mortality about the state at birth (equations 3.14-3.16).
        newborn = Group(census, group.key, jax.tree.map(first_slot, group.cohorts))
        excess = {n: y.excess[n] + y.number * (reference[n] - at_birth[n]) for n in at_birth}
        death, extra = _linearise(newborn.blended(MORTALITY), at_birth, excess)
        death, births = death[VALUE], births - extra[VALUE]
        initial, extra = _linearise(newborn.growth_function(), at_birth, excess)
        gain = {name: initial[name] * y.number + extra[name] for name in initial}
    else:
        death = first_slot(slots.hazard)
        gain = {name: first_slot(rate) * y.number for name, rate in slots.state.items()}
    excess = {
        name: gain.get(name, 0.0) - death * total + births * (at_birth[name] - reference[name])
        for name, total in y.excess.items()
    }
    return BoundaryCohorts(
        number=births - death * y.number,
        gross=jnp.abs(births) - death * y.gross,
        excess=excess,
        departed={channel: first_slot(rate) * y.number for channel, rate in slots.flows.items()},
    )


def _growth_and_stretch(group: Group) -> tuple[Values, Values]:
    state = group.cohorts.state
    if group.are_points:
        return group.growth_function()(state), {}
    if not group.blueprint.reads[GROWTH].individual.intersection(state):
        growth = group.growth_function()(state)
        return growth, dict.fromkeys(growth, jnp.zeros((), float_type()))
    return _linearise(group.growth_function(), state, group.cohorts.width)


def _linearise(function: StateFunction, state: Values, direction: Values) -> tuple[Values, Values]:
    def as_arrays(state: Values) -> Values:
        return {key: jnp.asarray(value, float_type()) for key, value in function(state).items()}

    value, slope = jax.jvp(as_arrays, (state,), (direction,))
    # A rate such as sqrt(age) has an infinite slope at birth, where the width is zero.
    return value, {key: jnp.where(jnp.isfinite(x), x, 0.0) for key, x in slope.items()}


def _where(flags: SlotFlags, tree: Any) -> Any:
    return jax.tree.map(lambda rate: jnp.where(flags, rate, 0.0), tree)


def _shaped_like(tree: Any, like: Any) -> Any:
    return jax.tree.map(lambda rate, x: jnp.full_like(x, rate), tree, like)
