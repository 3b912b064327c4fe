"""Pulses whose times the timetable cannot know: parameters set them, or the environment does.

Each member ends a step at its own next pulse. The step's length carries the derivative of that
time. One pulse follows each step, so those that coincide are parted by steps of no length.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._model.forcing import Clock
from ..._model.model import Model
from ..._model.numbers import float_type
from ..checks.monitor import Monitor, check_state, note_peaks, record
from ..checks.status import Cause
from ..cohorts.arrays import World, select
from ..cohorts.census import Census
from ..compiling.fusion import branch, in_any_member
from ..integration.seasons import hair
from ..program import Program
from ..shapes import Flag, Scalar
from .pulses import apply_pulse, follow_thresholds
from .timetable import Stop

_SLACK = 8  # hairs: times that differ by less are one
# By the position of a pulse: one flag, or one for each species if their times differ.
Flags = dict[int, Array]


class Agenda(NamedTuple):
    """Each array has a row for each species, or one for all."""

    # Of a pulse that repeats, the next n in offset + n every; else whether each time is past.
    done: dict[int, Array]
    armed: Flags  # whether the environment has been short of the level since the last pulse


def first_agenda(program: Program, model: Model, clock: Clock, cycle: Scalar) -> Agenda:
    """A pulse at the first time is past."""
    now, done, armed = clock.time + _SLACK * hair(clock.time, cycle), {}, {}
    for k, times in jax.lax.stop_gradient(_times(program, model, clock)).items():
        if "at" in times:
            done[k] = times["at"] <= now
        else:
            count = jnp.floor((now - times["offset"]) / times["every"]) + 1
            done[k] = jnp.maximum(count, 0.0) if "first" in times else count
    for k, pulse in enumerate(program.blueprint.pulses):
        if pulse.timing == "environment":
            own = program.blueprint.layout.populations.get(str(pulse.population))
            armed[k] = jnp.zeros(len(own.species) if own and pulse.by_species else 1, bool)
    return Agenda(done, armed)


def has_impossible_times(program: Program, model: Model, clock: Clock) -> Flag:
    flags = [jnp.zeros((), bool)]
    for times in _times(program, model, clock).values():
        flags += [~jnp.isfinite(x).all() for x in times.values()]
        flags += [(times["every"] <= 0).any()] if "every" in times else []
    return functools.reduce(jnp.logical_or, flags)


def until_pulse(
    program: Program, model: Model, clock: Clock, stop: Stop, agenda: Agenda, length: Scalar
) -> tuple[Scalar, Flags]:
    """The step's length up to the next pulse that has a time, and which pulse is then due."""
    slack, waits = _SLACK * hair(stop.end, stop.length), {}
    for k, times in _times(program, model, clock).items():
        if "at" in times:
            waits[k] = jnp.sum(
                jnp.where(_next_listed(times, agenda.done[k]), times["at"], 0.0), axis=1
            )
            is_over = agenda.done[k].all(axis=1)
        else:
            waits[k] = times["offset"] + agenda.done[k] * times["every"]
            is_over = waits[k] > times.get("last", jnp.inf) + slack
        waits[k] = jnp.where(is_over, jnp.inf, waits[k] - clock.time)
    if not waits:
        return length, {}
    fixed, longest = jax.lax.stop_gradient((waits, length))
    soonest = jnp.minimum(functools.reduce(jnp.minimum, map(jnp.min, fixed.values())), longest)
    due = first_of({k: wait <= soonest + slack for k, wait in fixed.items()})
    wait = sum(jnp.sum(jnp.where(due[k], waits[k], 0.0)) for k in due)
    snapped = jnp.where(
        soonest > longest - slack, longest, jnp.where(soonest < slack, 0.0, soonest)
    )
    return jnp.where(any_in(due), snapped + (wait - jax.lax.stop_gradient(wait)), length), due


def first_of(flags: Flags) -> Flags:
    """Only the first that is set, in the order in which the pulses are listed."""
    found, is_taken = {}, jnp.zeros((), bool)
    for k, own in sorted(flags.items()):
        found[k] = own & ~is_taken & (jnp.arange(len(own)) == jnp.argmax(own))
        is_taken |= own.any()
    return found


def any_in(flags: Flags) -> Flag:
    return functools.reduce(jnp.logical_or, [x.any() for x in flags.values()], jnp.zeros((), bool))


def ticked_off(program: Program, model: Model, clock: Clock, agenda: Agenda, due: Flags) -> Agenda:
    done = {
        k: agenda.done[k] | (due[k][:, None] & _next_listed(times, agenda.done[k]))
        if "at" in times
        else agenda.done[k] + due[k]
        for k, times in _times(program, model, clock).items()
    }
    return Agenda(done, {k: armed & ~due[k] for k, armed in agenda.armed.items()})


def carry_out(
    program: Program,
    model: Model,
    clock: Clock,
    stop: Stop,
    due: Flags,
    world: World,
    monitor: Monitor,
) -> tuple[World, Monitor]:
    """The pulse that is due, if any."""
    late, time = hair(stop.end, stop.length), jax.lax.stop_gradient(clock.time)
    is_at_stop = time > stop.end - _SLACK * late
    clock = clock._replace(piece=jnp.where(is_at_stop, stop.next_piece, stop.piece))

    def survey(world: World) -> Census:
        return program.census(model, clock, world, None, clock.time + late)

    def pulse(position: int, old: World, was_negative: Flag) -> tuple[World, Flag]:
        species = due[position] if program.blueprint.pulses[position].by_species else None
        new = apply_pulse(program, position, survey, old, species)
        return select(due[position].any(), new, (old, was_negative))

    def interrupt(old: World, earlier: Monitor) -> tuple[World, Monitor]:
        monitor, is_negative = note_peaks(program, earlier, old), jnp.zeros((), bool)
        world = follow_thresholds(program, survey, old) if program.blueprint.forced else old
        for k in due:
            action = functools.partial(pulse, k)
            world, is_negative = branch(
                in_any_member(due[k].any()), action, _same, world, is_negative
            )
        monitor = record(monitor, [(is_negative, Cause.NEGATIVE, "a pulse")], time)
        monitor = check_state(program, monitor, jax.lax.stop_gradient(world), time)
        return select(any_in(due), (world, monitor), (old, earlier))

    return branch(in_any_member(any_in(due)), interrupt, _same, world, monitor)


def _times(program: Program, model: Model, clock: Clock) -> dict[int, dict[str, Array]]:
    """`Pulse.times` of each that has any."""
    if not program.blueprint.has_own_pulses:
        return {}
    rules, found = program.blueprint.rules(model, clock), {}
    for k, pulse in enumerate(program.blueprint.pulses):
        if pulse.timing in ("fixed", "parameter"):
            has_rows = pulse.population is not None and rules.populations[pulse.population].has_many
            times = {n: x if has_rows else x[None] for n, x in rules.pulse_times(k).items()}
            found[k] = {n: x if pulse.by_species else x[:1] for n, x in times.items()}
    return found


def _next_listed(times: dict[str, Array], done: Array) -> Array:
    """Flags the earliest of the times that are to come."""
    if not done.size:
        return done
    left = jnp.where(done, jnp.inf, jax.lax.stop_gradient(times["at"]))
    return (
        jax.lax.broadcasted_iota(float_type(), done.shape, 1) == jnp.argmin(left, axis=1)[:, None]
    )


def _same(*values: Any) -> Any:
    return values
