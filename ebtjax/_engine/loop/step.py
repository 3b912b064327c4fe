"""One step towards the next stop: choose its length, integrate, and move those who have crossed.

A step ends at the stop, or earlier: where a season switches, where a point cohort crosses a
threshold, at a pulse that has its own time, or where its error demands. It is taken again,
shorter, if it overshoots a crossing or is too inaccurate.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._model.forcing import Clock
from ..._model.model import Model
from ..._model.numbers import by_precision, float_type, ratio
from ..._model.species import SPECIES
from ..checks.monitor import (
    Check,
    Monitor,
    StepError,
    any_failed,
    check_step,
    forcing_checks,
    record,
)
from ..checks.status import Cause
from ..cohorts.arrays import World, is_first_slot, select
from ..cohorts.census import Census
from ..cohorts.ghosts import is_negligible
from ..cohorts.overrun import Lapse
from ..cohorts.species import for_cohorts, sum_by_species
from ..cohorts.transfers import settled
from ..compiling.fusion import branch, computed_once, in_any_member, total
from ..integration.discarding import guarded, with_token
from ..integration.events import (
    ALARM,
    Ending,
    Rebounds,
    alarm_distances,
    end_step,
    find_exits,
    foreseen_length,
    no_rebounds,
)
from ..integration.integrate import held_shares, integrate
from ..integration.moving import Moves, after_moves, outlook_of
from ..integration.rates import Givens, rates, unknowns_of
from ..integration.seasons import hair, until_switch, until_window
from ..program import Program
from ..shapes import Count, Flag, Scalar, Values
from .agenda import Agenda, Flags, any_in, carry_out, first_of, ticked_off, until_pulse
from .stop import renumbered
from .timetable import Stop

_MAY_BE_THE_STEP = (Cause.NON_FINITE, Cause.NEGATIVE)
_MARGIN = 0.7  # of the allowed error, which a doubled step should stay below
# The environment is stiff once so many steps have been unstable, with this many forgiven at a stop.
_MOST_UNSTABLE, _FORGIVEN = 64.0, 4.0


class Progress(NamedTuple):
    """How far a member has come since the last stop."""

    elapsed: Scalar
    arrived: Flag
    steps: Count
    retry: Scalar  # the next step's length, after one that overshot a crossing; else infinite
    stride: Scalar  # the longest step that the error allows
    unstable: Scalar  # how many steps were lately taken again because the environment is too fast
    rebounds: Rebounds
    agenda: Agenda
    constants: Values


def setting_out(
    program: Program,
    world: World,
    agenda: Agenda,
    constants: Values,
    earlier: Progress | None = None,
) -> Progress:
    zero = jnp.zeros((), float_type())
    return Progress(
        elapsed=zero,
        arrived=jnp.zeros((), bool),
        steps=jnp.zeros((), jnp.int32),
        retry=zero + jnp.inf,
        stride=earlier.stride if earlier else zero + jnp.inf,
        unstable=jnp.maximum(earlier.unstable - _FORGIVEN, 0.0) if earlier else zero,
        rebounds=no_rebounds(program, world),
        agenda=agenda,
        constants=constants,
    )


class _Attempt(NamedTuple):
    ending: Ending
    length: Scalar  # before it was cut back to a crossing
    is_cut: Flag  # whether it was aimed short of the stop
    is_switch: Flag  # whether it ended where a season switches
    due: Flags  # the pulse that follows it
    armed: Flags
    monitor: Monitor
    checks: list[Check]
    error: StepError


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
    clock = Clock(stop.begin + progress.elapsed, stop.piece, key, progress.constants)
    if program.adapts:
        inputs = (model, clock.time, clock.constants, world, progress.elapsed)
        (own, now, constants, start, elapsed), token = guarded(inputs)
        given = (
            clock._replace(time=now, constants=constants),
            stop,
            start,
            monitor,
            progress._replace(elapsed=elapsed),
        )
        tried = _attempt(program, own, *given, is_active)
        ending = tried.ending._replace(world=with_token(tried.ending.world, token))
    else:
        tried = _attempt(program, model, clock, stop, world, monitor, progress, is_active)
        ending = tried.ending
    if not program.has_own_steps:
        return ending.world, record(tried.monitor, tried.checks, stop.end), progress

    stride, is_rough = _next_stride(program, tried, stop, progress.stride)
    counts = is_active & ~is_rough & jnp.isinf(ending.retry)
    due = {k: own & counts for k, own in tried.due.items()}
    moved = progress._replace(
        elapsed=progress.elapsed + ending.length,
        # After a crossing even a step of no length follows, for that length has a derivative.
        arrived=~(tried.is_cut | ending.crossed | any_in(due)),
        rebounds=ending.rebounds,
        agenda=ticked_off(program, model, clock, progress.agenda._replace(armed=tried.armed), due),
    )
    # Without a scale, the first steps of what grows from nothing could never be short enough.
    kept = monitor.with_first_peaks(tried.monitor, is_active & tried.error.is_sound)
    monitor, progress = select(counts, (tried.monitor, moved), (kept, progress))
    unstable = progress.unstable + (is_active & is_rough & tried.error.is_unstable)
    is_stiff = monitor.resolution.yields & (unstable > _MOST_UNSTABLE)
    gives_up = ~progress.arrived & ((progress.steps >= program.most_steps) | is_stiff)
    excuses = [(gives_up & (unstable > _FORGIVEN), Cause.STIFF), (gives_up, Cause.SOLVER)]
    checks = [(failed & counts, cause, subject) for failed, cause, subject in tried.checks]
    monitor = record(monitor, [*checks, *((*own, "the run") for own in excuses)], stop.end)
    monitor = monitor.counting(steps=is_active, stops=is_active & progress.arrived)
    progress = progress._replace(
        arrived=progress.arrived | ~monitor.ok,
        steps=progress.steps + 1,
        retry=jnp.where(is_rough, jnp.inf, ending.retry),
        stride=jnp.where(is_active, stride, progress.stride),
        unstable=unstable,
    )
    # Other ledgers may be shared by all members.
    ledgers = {n: ending.world.ledgers[n] for n in program.blueprint.entered}
    ledgers = world.ledgers | select(counts, ledgers, {n: world.ledgers[n] for n in ledgers})
    environment, cohorts = select(counts, ending.world[:2], world[:2])
    world = World(environment, cohorts, ledgers)
    now = clock._replace(time=stop.begin + progress.elapsed)
    if due:
        world, monitor = carry_out(program, model, now, stop, due, world, monitor)
    is_continuous = any(own.continuous for own in program.blueprint.populations.values())
    if program.has_seasonal_births or (due and is_continuous):
        ends_cycle = (counts & tried.is_switch) | any_in(due)
        monitor = monitor.counting(cuts=ends_cycle)

        def with_new_cohort(old: World) -> World:
            return select(
                ends_cycle, renumbered(program, program.census(model, now, old), old), old
            )

        world = branch(in_any_member(ends_cycle), with_new_cohort, lambda same: same, world)
    return world, monitor, progress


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
    is_long = jnp.zeros((), bool)
    if program.adapts:
        # Equal parts of the way that is left, so that results stay smooth in the parameters.
        parts = jnp.maximum(jnp.ceil(0.999 * jax.lax.stop_gradient(length) / progress.stride), 1.0)
        length, is_long = computed_once(length / parts), parts > 1
    length, due = until_pulse(program, model, clock, stop, progress.agenda, length)
    givens = Givens(model, clock, length, clock.time + late, before, {}, {})
    length, switches = until_switch(program, givens, late)
    to_switch = length
    givens = givens._replace(length=length, season_time=clock.time + length / 2 + late)

    start = program.census(model, clock, before, None, givens.season_time)
    givens = givens._replace(trends=held_shares(start), outlook=outlook_of(program, start))
    y0 = unknowns_of(program, before)
    first, is_cut = rates(program, jnp.zeros((), float_type()), y0, givens), switches
    if any(map(program.blueprint.timed, program.blueprint.populations)):
        share = until_window(program, y0, first, givens, stop.length)
        length, is_cut = share * length, is_cut | (share < 1)
        givens = givens._replace(length=length)
    if exits := find_exits(program, y0, first, givens, progress.rebounds, progress.agenda.armed):
        longest = jnp.minimum(foreseen_length(program, exits, stop.length), progress.retry)
        is_cut |= longest < length
        givens = givens._replace(length=computed_once(jnp.where(longest < length, longest, length)))
    solved = integrate(program, y0, first, givens, start, monitor.ok)
    path = (y0, first, solved.y)
    ending, stuck = end_step(
        program, exits, path, givens, stop.length, is_active, progress.rebounds
    )

    world = _drop_negligible(program, ending.world, before)
    lapse, moves = Lapse(start, ending.length), Moves(world, {}, {}, {})
    if ending.y is not None:
        moves = after_moves(program, givens, lapse, first, ending.y, world)
        is_cut |= moves.is_due
    used = jnp.where(ending.crossed, ratio(ending.length, givens.length), 1.0)
    monitor, checks, error = check_step(
        program, monitor, solved, (before, world), used, stop.end, moves.errors
    )
    now = clock._replace(time=clock.time + ending.length)
    end = program.census(model, now, moves.world, None, givens.season_time)
    world, pushed_back = _transfer(program, lapse, end, moves.world)
    failures = {
        Cause.STUCK: stuck | pushed_back,
        Cause.NEGATIVE: moves.is_negative,
        Cause.ENDLESS: moves.is_endless,
    }
    checks += [
        (flag, cause, program.blueprint.layout.populations[name].qualified("number"))
        for cause, flags in failures.items()
        for name, flag in flags.items()
    ]
    due = {k: own & ~(is_cut | ending.crossed) for k, own in due.items()}
    armed = {k: exits[ALARM, k].is_open for k in progress.agenda.armed}
    at_end = givens._replace(clock=now, world=world, outlook={})
    for k, distance in alarm_distances(program, 0.0, unknowns_of(program, world), at_end).items():
        due[k] = armed[k] & ((distance > 0) | (exits[ALARM, k].distance > 0))
    return _Attempt(
        ending=ending._replace(world=world),
        length=givens.length,
        is_cut=is_cut | is_long,
        due=first_of(due),
        armed=armed,
        is_switch=switches & (ending.length >= to_switch),
        monitor=monitor,
        checks=forcing_checks(end) + checks,
        error=error,
    )


def _next_stride(
    program: Program, tried: _Attempt, stop: Stop, stride: Scalar
) -> tuple[Scalar, Flag]:
    """The stride to go on with, and whether the step must be taken again.

    A stride is halved or doubled, so the steps stay the same over a range of the parameters.
    """
    if not program.adapts:
        return stride, jnp.zeros((), bool)
    error = tried.error.relative / tried.monitor.resolution.step_error
    length = jax.lax.stop_gradient(tried.length)
    breaks = any_failed([own for own in tried.checks if own[1] in _MAY_BE_THE_STEP])
    is_rough = (breaks | (error > 1)) & (length > by_precision(2**-24, 2**-14) * stop.length)
    is_easy = ~breaks & (error * 2 ** (program.solver.order(None) + 1) < _MARGIN)
    longer = jnp.where(is_easy & (length > stride / 2), 2 * stride, stride)
    return jnp.where(is_rough, length / 2, longer), is_rough


def _drop_negligible(program: Program, world: World, before: World) -> World:
    """An emptied slot keeps its last good state: dying cohorts often leave the rates' domain."""
    cohorts = dict(world.cohorts)
    for name, own in program.blueprint.populations.items():
        numbers = functools.reduce(jnp.add, [block.number for block in before.regimes(name)])
        number = total(numbers)
        if count := len(own.layout.species):  # a rare species may come back
            species = before.regimes(name)[0].state[SPECIES]
            number = for_cohorts(sum_by_species(numbers, species, count), species)
        number = jax.lax.stop_gradient(number)
        pairs = zip(before.regimes(name), world.regimes(name), strict=True)
        for regime, (old, new) in enumerate(pairs):
            is_gone = is_empty = is_negligible(old.number, new.number, number)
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
