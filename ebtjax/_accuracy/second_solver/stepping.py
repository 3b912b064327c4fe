"""Solves the ODE from one stop to the next, and ends a step at every event.

Between events each group g keeps its stage and conditions, and

    dx_g/dt = growth(x_g, E)       dH_g/dt = mortality(x_g, E)       n_g = founded_g exp(-H_g)
    dE/dt = dynamics(E)            dB/dt = inflow(E) + sum of n_g fecundity(x_g, E).

Flows add to the mortality, and each group counts those who have taken them.

The method is the adaptive Runge-Kutta pair of Dormand and Prince, of orders 5 and 4, with the
coefficients and the quartic interpolant of SciPy's RK45.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from ..._model.blueprint import Blueprint
from ..._model.rules import GROWTH, VALUE
from .events import alarms, due_crossings, due_pulses, overshoots, settled
from .groups import World
from .instant import Given, Instant
from .staircase import Crossings, noted

MOST_STEPS = 200_000  # between two stops
_SMALL = 1e-3  # values below this share of the largest of their kind get an absolute tolerance
_BRIEF = 1e-6  # of the longest step: the time within which an event counts as a repeat
_REPEATS = 8  # in a row make a flicker; rounding at a threshold can make one or two
_BLIND_STEPS = 32  # taken after a flicker, before events are located again
_SECANT_TRIES = 12  # before the search for an event falls back on bisection
_SLIVER = 1e-3  # the share of a step over which a threshold's slope is measured


class Control(NamedTuple):
    rtol: Any
    longest: Any  # step
    shortest: Any  # step, and the precision of an event's time
    blind: Any  # the step while a threshold flickers


class Progress(NamedTuple):
    """What one call of `advance` hands to the next."""

    step: Any  # the length to try
    blind_steps: Any  # how many are still to take
    flickered: Any
    crossings: Crossings


class _Loop(NamedTuple):
    world: World
    progress: Progress
    crossed: Array  # at the last step's end
    repeats: Any
    steps: Any
    failed: Any


@functools.partial(jax.jit, static_argnums=0)
def advance(
    blueprint: Blueprint,
    given: Given,
    control: Control,
    world: World,
    progress: Progress,
    stop: Any,
) -> tuple[World, Progress, Array, dict[str, Any], dict[int, Array]]:
    """The world at `stop`, or where it failed or a pulse was set off. Then its outputs by sorted
    name, the states at birth, and the pulses that are due."""

    def goes_on(loop: _Loop) -> Array:
        is_due = jnp.any(_flat(due_pulses(blueprint, given, loop.world)))
        return (loop.world.time < stop) & ~loop.failed & (loop.steps < MOST_STEPS) & ~is_due

    world = settled(blueprint, given, world)
    none = jnp.zeros_like(_all_overshoots(blueprint, given, world), bool)
    loop = jax.lax.while_loop(
        goes_on,
        functools.partial(_try_step, blueprint, given, control, stop),
        _Loop(world, progress, none, repeats=0, steps=0, failed=False),
    )
    instant = Instant(blueprint, given, loop.world)
    at_birth = {name: instant.birth_states(name) for name in world.groups}
    outputs = _outputs(blueprint, given, loop.world)
    return loop.world, loop.progress, outputs, at_birth, due_pulses(blueprint, given, loop.world)


def _all_overshoots(blueprint: Blueprint, given: Given, world: World) -> Array:
    return _flat((overshoots(blueprint, given, world), alarms(blueprint, given, world)))


def _try_step(
    blueprint: Blueprint, given: Given, control: Control, stop: Any, loop: _Loop
) -> _Loop:
    world, progress = loop.world, loop.progress
    is_blind = progress.blind_steps > 0
    wanted = jnp.minimum(progress.step, jnp.where(is_blind, control.blind, control.longest))
    end = jnp.minimum(world.time + wanted, stop)
    length = end - world.time
    world_at, error = _runge_kutta(blueprint, given, world, end)
    error /= control.rtol
    is_finite, is_shortest = jnp.isfinite(error), wanted <= control.shortest
    is_accurate = (error <= 1) | (is_finite & is_shortest)

    def overshoot(share: Any) -> Array:
        return _all_overshoots(blueprint, given, world_at(share))

    locates = is_accurate & ~is_blind
    before, share, crossed = _first_event(overshoot, control.shortest / length, locates)
    is_brief = before * length < _BRIEF * control.longest
    is_doubtful = locates & ~is_brief & ~is_shortest & _may_hide_event(overshoot, before)
    accepted = is_accurate & ~is_doubtful

    factor = jnp.where(is_finite, jnp.clip(0.9 * error**-0.2, 0.2, 5.0), 0.2)
    step = length * jnp.where(is_doubtful, 0.5, factor)
    step = jnp.where(accepted & (end == stop), jnp.maximum(step, wanted), step)
    progress = progress._replace(step=jnp.maximum(step, control.shortest))

    def accept() -> tuple[World, Progress, Array, Array]:
        # A threshold that undoes its own crossing would need endless events. Short steps that
        # look only at their ends hold the system there, with an error of the order of one step.
        repeats = jnp.where(
            locates & is_brief & jnp.any(crossed & loop.crossed), loop.repeats + 1, 0
        )
        flickers = repeats >= _REPEATS
        reached = world_at(share)
        after = settled(blueprint, given, reached)
        changed = progress._replace(
            blind_steps=jnp.where(flickers, _BLIND_STEPS, progress.blind_steps - is_blind),
            flickered=progress.flickered | flickers,
            crossings=_noted(blueprint, given, reached, after, progress.crossings),
        )
        return after, changed, crossed, repeats

    outcome = jax.lax.cond(accepted, accept, lambda: (world, progress, loop.crossed, loop.repeats))
    return _Loop(*outcome, steps=loop.steps + 1, failed=is_shortest & ~is_finite)


def _runge_kutta(
    blueprint: Blueprint, given: Given, world: World, end: Any
) -> tuple[Callable[[Any], World], Array]:
    """The world at any share of one step, and the step's largest relative error."""
    from scipy.integrate import RK45

    moving = {name: (g.hazard, g.flowed, g.state) for name, g in world.groups.items()}
    first, unravel = ravel_pytree((world.environment, world.births, moving))
    length = end - world.time

    def as_world(share: Any, y: Array) -> World:
        environment, births, moving = unravel(y)
        groups = {
            name: world.groups[name]._replace(hazard=hazard, flowed=flowed, state=state)
            for name, (hazard, flowed, state) in moving.items()
        }
        time = jnp.where(share == 1, end, world.time + share * length)
        return World(time, environment, births, groups, world.armed)

    # The seventh slope is taken at the step's result.
    weights = np.zeros((7, 7))
    weights[:6, :5], weights[6, :6] = RK45.A[:, :5], RK45.B
    nodes = np.append(RK45.C, 1.0)

    def add_slope(k: Any, slopes: Array) -> Array:
        y = first + length * _combined(jnp.asarray(weights)[k], slopes)
        instant = Instant(blueprint, given, as_world(jnp.asarray(nodes)[k], y))
        return slopes.at[k].set(_flat(_rates(instant)))

    slopes = jax.lax.fori_loop(0, 7, add_slope, jnp.zeros((7, first.size)))
    last = first + length * _combined(weights[6], slopes)
    scale = jnp.maximum(jnp.abs(first), jnp.abs(last)) + _flat(_least_scales(world))
    errors = jnp.abs(length * _combined(RK45.E, slopes)) / (scale + np.finfo(float).tiny)

    def world_at(share: Any) -> World:
        powers = jnp.stack([share, share**2, share**3, share**4])
        inside = first + length * _combined(_combined(powers, RK45.P.T), slopes)
        return as_world(share, jnp.where(share == 1, last, inside))

    return world_at, jnp.max(jnp.where(jnp.isfinite(last + errors), errors, jnp.inf))


def _rates(instant: Instant) -> Any:
    births, moving = {}, {}
    for name, groups in instant.world.groups.items():
        growth = dict.fromkeys(groups.state, 0.0) | instant.apply(name, GROWTH)
        loss, number = instant.blueprint.populations[name].loss, instant.numbers[name]
        flows = {k: number * instant.apply(name, ("flow", k))[VALUE] for k in groups.flowed}
        rates = (instant.apply(name, loss)[VALUE], flows, growth)
        moving[name] = jax.tree.map(functools.partial(_where_alive, groups.alive), rates)
        births[name] = instant.birth_rates(name)
    return instant.rules.dynamics(instant.env()), births, moving


def _where_alive(alive: Array, rate: Any) -> Array:
    return jnp.where(alive, rate, 0.0)


def _least_scales(world: World) -> Any:
    """An error in the hazard is a relative error in the number, so its scale is 1."""
    births, moving = {}, {}
    for name, groups in world.groups.items():
        number = jnp.sum(_where_alive(groups.alive, groups.founded * jnp.exp(-groups.hazard)))
        births[name] = jnp.full_like(world.births[name], _SMALL * jnp.abs(number))
        sizes = {n: jnp.full_like(x, _SMALL * jnp.max(jnp.abs(x))) for n, x in groups.state.items()}
        flowed = {k: jnp.full_like(x, _SMALL * jnp.abs(number)) for k, x in groups.flowed.items()}
        moving[name] = (jnp.ones_like(groups.hazard), flowed, sizes)
    return jax.tree.map(jnp.zeros_like, world.environment), births, moving


def _first_event(
    overshoot: Callable[[Any], Array], precision: Any, locates: Any
) -> tuple[Array, Array, Array]:
    """The shares of a step just before and after its first event, and who crosses then.

    Both are 1 if there is none. The Illinois variant of regula falsi narrows the bracket.
    """

    def narrow(bracket: tuple[Any, ...]) -> tuple[Any, ...]:
        low, high, at_low, at_high, was_past, tries = bracket
        along = jnp.min(jnp.where(at_high > 0, at_low / (at_low - at_high), 1.0), initial=1.0)
        along = jnp.where((tries < _SECANT_TRIES) & jnp.isfinite(along), along, 0.5)
        guess = jnp.clip(low + along * (high - low), low + precision / 2, high - precision / 2)
        found = overshoot(guess)
        is_past = jnp.any(found > 0)
        damping = jnp.where((is_past == was_past) & (tries > 0), 0.5, 1.0)
        return (
            jnp.where(is_past, low, guess),
            jnp.where(is_past, guess, high),
            jnp.where(is_past, damping * at_low, found),
            jnp.where(is_past, found, damping * at_high),
            is_past,
            tries + 1,
        )

    at_first, at_last = jax.lax.map(overshoot, jnp.array([0.0, 1.0]))
    low = jnp.where(locates & jnp.any(at_last > 0), 0.0, 1.0)
    low, high, _, at_high, *_ = jax.lax.while_loop(
        lambda bracket: bracket[1] - bracket[0] > precision,
        narrow,
        (low, 1.0, at_first, at_last, False, 0),
    )
    return low, high, at_high > 0


def _may_hide_event(overshoot: Callable[[Any], Array], share: Any) -> Array:
    """Whether a threshold may have come and gone within this share of a step.

    That is so if its measure turns or jumps back, and its tangent at either end crosses the level.
    It finds a short season such as `time % 1` above 0.999.
    """
    points = share * jnp.array([0.0, _SLIVER, 1 - _SLIVER, 1.0])
    first, second, third, last = jax.lax.map(overshoot, points)
    rises = jnp.stack([(second - first) / _SLIVER, last - first, (last - third) / _SLIVER])
    turns = (rises.min(axis=0) < 0) & (rises.max(axis=0) > 0)
    return jnp.any(turns & ((first + rises[0] > 0) | (last - rises[2] > 0)))


def _noted(
    blueprint: Blueprint, given: Given, before: World, after: World, crossings: Crossings
) -> Crossings:
    due = due_crossings(blueprint, given, before)
    if not due:
        return crossings

    def with_event() -> Crossings:
        jump = _outputs(blueprint, given, after) - _outputs(blueprint, given, before)
        return noted(crossings, before, due, jump)

    return jax.lax.cond(jnp.any(_flat(due)), with_event, lambda: crossings)


@functools.partial(jax.jit, static_argnums=0)
def _outputs(blueprint: Blueprint, given: Given, world: World) -> Array:
    return _flat(Instant(blueprint, given, world).outputs())


def _combined(weights: Any, rows: Any) -> Any:
    return sum(weights[k] * rows[k] for k in range(len(rows)))


def _flat(tree: Any) -> Array:
    return jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, jax.tree.leaves(tree))])
