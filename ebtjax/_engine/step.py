"""One step towards the next stop: choose its length, integrate, and move those who have crossed.

A step ends at the stop, or earlier: where a season switches, where a point cohort crosses a
threshold, or where its error demands. It is taken again, shorter, if it overshoots a crossing or
is too inaccurate.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._model.forcing import Clock
from .._model.model import Model
from .._model.numbers import float_type
from .census import Census
from .cohorts import World, is_first_slot, select
from .events import Ending, Rebounds, end_step, find_exits, foreseen_length, no_rebounds
from .fusion import computed_once, total
from .integrate import held_shares, integrate
from .monitor import Check, Monitor, any_failed, check_step, forcing_checks, record
from .program import Program
from .rates import Givens, rates, unknowns_of
from .seasons import hair, until_switch
from .shapes import Count, Flag, Scalar
from .status import Cause
from .timetable import Stop
from .transfers import Lapse, settled

_FINEST = 2.0**-6  # the shortest stride, as a share of the way between two stops
_MAY_BE_THE_STEP = (Cause.NON_FINITE, Cause.NEGATIVE)
_DOUBLE_BELOW = 1 / 12  # of the allowed error; the estimate grows with the cube of the step


class Progress(NamedTuple):
    """How far a member has come since the last stop."""

    elapsed: Scalar
    arrived: Flag
    steps: Count
    retry: Scalar  # the next step's length, after one that overshot a crossing; else infinite
    stride: Scalar  # the share of the way that the error allows a step; a power of two
    rebounds: Rebounds


def setting_out(program: Program, world: World, stride: Scalar | float = 1.0) -> Progress:
    zero = jnp.zeros((), float_type())
    return Progress(
        elapsed=zero,
        arrived=jnp.zeros((), bool),
        steps=jnp.zeros((), jnp.int32),
        retry=zero + jnp.inf,
        stride=zero + stride,
        rebounds=no_rebounds(program, world),
    )


class _Attempt(NamedTuple):
    ending: Ending
    is_cut: Flag  # whether it was aimed short of the stop
    monitor: Monitor
    checks: list[Check]
    error: Scalar


def take_step(
    program: Program,
    model: Model,
    key: Array,
    stop: Stop,
    world: World,
    monitor: Monitor,
    progress: Progress,
) -> tuple[World, Monitor, Progress]:
    """Under `vmap`, a member that has arrived or failed stands still while the others go on."""
    is_active = monitor.ok & ~progress.arrived
    clock = Clock(stop.begin + progress.elapsed, stop.piece, key)
    tried = _attempt(program, model, clock, stop, world, monitor, progress, is_active)
    ending = tried.ending
    if not program.has_own_steps:
        return ending.world, record(tried.monitor, tried.checks, stop.end), progress

    stride, is_rough = _next_stride(program, tried, stop, progress.stride)
    counts = is_active & ~is_rough & jnp.isinf(ending.retry)
    moved = progress._replace(
        elapsed=progress.elapsed + ending.length,
        # After a crossing even a step of no length follows, for that length has a derivative.
        arrived=~(tried.is_cut | ending.crossed),
        rebounds=ending.rebounds,
    )
    monitor, progress = select(counts, (tried.monitor, moved), (monitor, progress))
    new, old = ((own.environment, own.cohorts) for own in (ending.world, world))
    gives_up = ~progress.arrived & (progress.steps >= program.most_steps)
    checks = [(failed & counts, cause, subject) for failed, cause, subject in tried.checks]
    monitor = record(monitor, [*checks, (gives_up, Cause.SOLVER, "a pulse")], stop.end)
    progress = progress._replace(
        arrived=progress.arrived | ~monitor.ok,
        steps=progress.steps + 1,
        retry=jnp.where(is_rough, jnp.inf, ending.retry),
        stride=jnp.where(is_active, stride, progress.stride),
    )
    environment, cohorts = select(counts, new, old)
    return World(environment, cohorts, world.ledgers), monitor, progress


def _attempt(
    program: Program,
    model: Model,
    clock: Clock,
    stop: Stop,
    before: World,
    monitor: Monitor,
    progress: Progress,
    is_active: Flag,
) -> _Attempt:
    length, late = stop.length - progress.elapsed, hair(stop.end, stop.length)
    length = jnp.where(is_active, length, 0.0) if program.has_own_steps else length
    # Rounding must not leave a sliver of the way for one more step.
    is_long = length > 1.01 * progress.stride * stop.length + late
    is_long &= program.step_error is not None
    length = jnp.where(is_long, progress.stride * stop.length, length)
    givens = Givens(model, clock, length, clock.time + late, before, {})
    length, switches = until_switch(program, givens, late)
    givens = givens._replace(length=length, season_time=clock.time + length / 2 + late)

    start = program.census(model, clock, before, None, givens.season_time)
    givens, y0 = givens._replace(trends=held_shares(start)), unknowns_of(program, before)
    first, is_cut = rates(program, jnp.zeros((), float_type()), y0, givens), is_long | switches
    if exits := find_exits(program, y0, first, givens, progress.rebounds):
        longest = jnp.minimum(foreseen_length(program, exits, stop.length), progress.retry)
        is_cut |= longest < length
        givens = givens._replace(length=computed_once(jnp.where(longest < length, longest, length)))
    solved = integrate(program, y0, first, givens, start, monitor.ok)
    path = (y0, first, solved.y)
    ending, stuck = end_step(
        program, exits, path, givens, stop.length, is_active, progress.rebounds
    )

    world = _drop_negligible(program, ending.world, before)
    now = clock._replace(time=clock.time + ending.length)
    end = program.census(model, now, world, None, givens.season_time)
    monitor, checks, error = check_step(program, monitor, solved, world, stop.end)
    world, pushed_back = _transfer(program, Lapse(start, ending.length), end, world)
    checks += [
        (flag, Cause.STUCK, program.blueprint.layout.populations[name].qualified("number"))
        for name, flag in (stuck | pushed_back).items()
    ]
    ending = ending._replace(world=world)
    return _Attempt(ending, is_cut, monitor, forcing_checks(end) + checks, error)


def _next_stride(
    program: Program, tried: _Attempt, stop: Stop, stride: Scalar
) -> tuple[Scalar, Flag]:
    """The stride to go on with, and whether the step must be taken again.

    Strides only halve and double, so results stay smooth in the parameters between two changes.
    """
    if program.step_error is None:
        return stride, jnp.zeros((), bool)
    breaks = any_failed([own for own in tried.checks if own[1] in _MAY_BE_THE_STEP])
    is_rough = (breaks | (tried.error > program.step_error)) & (stride > _FINEST)
    is_easy = ~breaks & (tried.error < _DOUBLE_BELOW * program.step_error) & (stride < 1)
    is_easy &= tried.ending.length > stride * stop.length / 2
    return stride * jnp.where(is_rough, 0.5, jnp.where(is_easy, 2.0, 1.0)), is_rough


def _drop_negligible(program: Program, world: World, before: World) -> World:
    """Empties the slots whose numbers are lost in the rounding of the rounding of the total.

    An emptied slot keeps its last good state: dying cohorts often leave the rates' domain.
    """
    cohorts = dict(world.cohorts)
    for name, own in program.blueprint.populations.items():
        number = sum(total(block.number) for block in before.regimes(name))
        least = float(jnp.finfo(float_type()).eps) ** 2 * jax.lax.stop_gradient(number)
        pairs = zip(before.regimes(name), world.regimes(name), strict=True)
        for regime, (old, new) in enumerate(pairs):
            is_gone = is_empty = new.number <= least
            if own.continuous and regime == 0:
                # A share's trend can leave a sliver below zero. Negative births fail the audit.
                is_gone &= ~is_first_slot(is_gone)
                is_empty = is_gone | (new.number < 0)
            kept = select(is_gone, old, new)
            cohorts[name, regime] = kept._replace(number=jnp.where(is_empty, 0.0, new.number))
    return world._replace(cohorts=cohorts)


def _transfer(
    program: Program, lapse: Lapse, end: Census, world: World
) -> tuple[World, dict[str, Flag]]:
    """For cohorts with a width; point cohorts have crossed at the end of the step."""
    stuck = {}
    for name, own in program.blueprint.populations.items():
        if name in program.points:
            continue
        regimes = world.regimes(name)
        if own.continuous and (own.reads["birth",].environment or program.blueprint.forced):
            # The boundary cohort's young edge is the state at birth, and moves with it.
            was, now = lapse.earlier.birth_states(name), end.birth_states(name)
            width = {
                n: jnp.where(is_first_slot(w), w - (now[n] - was[n]), w)
                for n, w in regimes[0].width.items()
            }
            regimes[0] = regimes[0]._replace(width=width)
        if own.transfers:
            regimes, stuck[name] = settled(end, name, computed_once(regimes), lapse)
        world = world.with_regimes(name, regimes)
    return world, stuck
