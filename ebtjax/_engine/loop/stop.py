"""What happens at a stop of the timetable, in this order: pulses, audit, output, renumbering."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from ..._model.forcing import Clock
from ..._model.model import Model
from ..._model.numbers import float_type
from ..checks.monitor import Monitor, audit, check_state, note_peaks, record
from ..checks.status import Cause
from ..cohorts.arrays import World
from ..cohorts.census import Census
from ..cohorts.renumber import add_newborns
from ..cohorts.transfers import placed
from ..compiling.fusion import branch
from ..integration.seasons import hair
from ..program import Program
from ..shapes import Flag, Row
from .outputs import observe, row_size
from .pulses import Survey, apply_pulse, follow_thresholds
from .stacks import in_loop, pulses_in_loop
from .timetable import Stop


def make_stop(
    whole: Program,
    model: Model,
    clock: Clock,
    stop: Stop,
    arrived: Flag,
    world: World,
    monitor: Monitor,
) -> tuple[World, Monitor, Row]:
    """Does nothing until all members have `arrived`. The row is zero if there is no output."""
    program = in_loop(whole)
    # If any pulse has its own time, all are carried out between steps, to keep their order.
    pulses = 0 if program.blueprint.has_own_pulses else len(program.blueprint.pulses)

    def survey(world: World, model: Model = model, clock: Clock = clock) -> Census:
        return program.census(model, clock, world, None, stop.end + hair(stop.end, stop.length))

    def when(flag: Flag, action: Callable[..., Any], *values: Any) -> Any:
        return branch(arrived & flag, action, lambda *same: same, *values)

    def interrupt(world: World, monitor: Monitor) -> tuple[World, Monitor]:
        # What a pulse resets, such as a buffer, may have its peak here and nowhere else.
        monitor = note_peaks(program, monitor, world)
        world = follow_thresholds(program, survey, world) if program.blueprint.forced else world
        is_negative = jnp.zeros((), bool)
        for position in range(pulses):
            pulse = functools.partial(_pulse, program, position, survey)
            world, is_negative = when(
                stop.pulses[pulses_in_loop(whole)[position]], pulse, world, is_negative
            )
        return world, record(monitor, [(is_negative, Cause.NEGATIVE, "a pulse")], stop.end)

    def check(monitor: Monitor) -> tuple[Monitor]:
        fixed, own, now = jax.lax.stop_gradient((world, model, clock))
        monitor = check_state(program, monitor, fixed, stop.end)
        return when(
            stop.audit, lambda m: (audit(program, survey(fixed, own, now), fixed, m),), monitor
        )

    if pulses or (program.blueprint.forced and program.points):
        world, monitor = when(stop.pulses.any() | stop.is_break, interrupt, world, monitor)
    is_start = stop.length == 0
    (monitor,) = when(is_start | stop.audit | stop.pulses.any(), check, monitor)
    row = branch(
        arrived & stop.output,
        lambda: observe(whole, survey(world)),
        lambda: jnp.zeros(row_size(whole), float_type()),
    )
    if any(own.continuous for own in program.blueprint.populations.values()):
        (world,) = when(stop.renumber, lambda w: (renumbered(program, survey(w), w),), world)
    return world, monitor, row


def renumbered(program: Program, census: Census, world: World) -> World:
    """All cohorts shift up, and an empty boundary cohort opens in the first slot."""
    for name, own in program.blueprint.populations.items():
        if own.continuous:
            new = placed(census, name, [census.no_newborns(name)], points=name in program.points)
            train = (world.regimes(name), world.ledgers[name])
            merge, is_immature = program.merge_of(name), None
            if merge == "similar" and len(own.stages) > 1 and name not in program.points:
                groups, last = census.groups_of(name), own.stages[-1]
                immature = sum(g.cohorts.number * (1 - g.reached(last)) for g in groups)
                is_immature = jnp.asarray(immature) > 0
            world = world.with_regimes(
                name, *add_newborns(train, new, merge, own.flags, is_immature)
            )
    return world


def _pulse(
    program: Program, position: int, survey: Survey, world: World, was_negative: Flag
) -> tuple[World, Flag]:
    world, is_negative = apply_pulse(program, position, survey, world)
    return world, was_negative | is_negative
