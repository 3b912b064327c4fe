"""The loop over steps and stops, and a whole run as one pure function.

All members under a `vmap` share the stop towards which they are going, so pulses, outputs and
renumbering are real branches. Each takes its own steps to get there.
"""

import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._model.forcing import Clock
from ..._model.model import Model
from ..._model.numbers import float_type
from ..checks.monitor import Monitor, Verdict, first_monitor, record, verdict
from ..checks.status import Cause, subjects
from ..cohorts.arrays import World, select
from ..compiling.bulk import operations, split_if_bulky
from ..compiling.fusion import branch, in_any_member
from ..program import Program, Resolution
from ..shapes import Count, Flag, Row
from .agenda import first_agenda, has_impossible_times
from .founders import FinerStart, first_world, resumed_world, stored_world
from .outputs import row_size, unpack
from .stacks import in_loop, stacked, unstacked
from .step import Progress, setting_out, take_step
from .stop import make_stop
from .timetable import Stop, Timetable

# A differentiable loop needs a bound. For each stop it allows this share of `max_steps`.
MEAN_STEPS = 1 / 16


class Inputs(NamedTuple):
    """All that may differ between members."""

    model: Model
    start: World | Mapping[str, Any]
    start_values: Mapping[str, Any]  # single entries of the start, such as those swept or fitted
    seed: Any
    member: Any
    finer: FinerStart | None = None

    @property
    def key(self) -> Array:
        return jax.random.fold_in(jax.random.PRNGKey(self.seed), self.member)


class Member(NamedTuple):
    """What one member carries from step to step."""

    world: World
    monitor: Monitor
    progress: Progress


class Refinement(NamedTuple):
    error: Any  # NaN where it was not estimated
    is_refined: Any
    rung: Any  # along the last axis, the fields of a `Rung`


class Outcome(NamedTuple):
    """Outputs are NaN from the time of a failure on, and so are their derivatives."""

    outputs: Any
    world: Any  # a stored `World`, or None where it is not kept
    verdict: Verdict
    refinement: Any = None  # a `Refinement`, once the host has judged the run


@functools.partial(jax.jit, static_argnums=0, inline=True)
def begin(program: Program, first: Stop, resolution: Resolution, inputs: Inputs) -> Member:
    clock = Clock(first.end, first.next_piece, inputs.key)
    given = (inputs.model, clock, inputs.start, inputs.start_values, resolution.slots)
    if isinstance(inputs.start, World):
        world = resumed_world(program, *given)
    else:
        world = first_world(program, *given, inputs.finer)  # pyright: ignore[reportArgumentType]
    world, names, program = stacked(program, world), subjects(program.blueprint), in_loop(program)
    monitor, constants = first_monitor(program, resolution, names), {}
    if program.blueprint.constants:
        census = program.census(inputs.model, clock, World({}, {}, {}))
        constants = {name: census.value(name) for name in program.blueprint.constants}
    if program.blueprint.has_own_pulses:
        is_impossible = has_impossible_times(program, inputs.model, clock)
        monitor = record(monitor, [(is_impossible, Cause.NEGATIVE, "a pulse")], first.end)
    agenda = first_agenda(program, inputs.model, clock, resolution.cycle)
    return Member(world, monitor, setting_out(program, world, agenda, constants))


def iterate(
    program: Program, model: Model, key: Array, stop: Stop, member: Member
) -> tuple[Member, Flag, Row]:
    """One step, and the stop if all members are then there. Also gives whether they are."""
    world, monitor, progress = take_step(in_loop(program), model, key, stop, *member)
    arrived = jnp.ones((), bool)
    if in_loop(program).has_own_steps:
        arrived = ~in_any_member(~progress.arrived)
        anew = setting_out(in_loop(program), world, progress.agenda, progress.constants, progress)
        progress = select(arrived, anew, progress)
    clock = Clock(stop.end, stop.next_piece, key, progress.constants)
    world, monitor, row = make_stop(program, model, clock, stop, arrived, world, monitor)
    return Member(world, monitor, progress), arrived, row


_iterate = jax.jit(iterate, static_argnums=0, inline=True)


def iterate_in_loop(
    program: Program, model: Model, key: Array, stop: Stop, member: Member
) -> tuple[Member, Flag, Row]:
    """`iterate`, as the body of a loop that is to be differentiated."""
    weight = operations(_iterate.trace(program, model, key, stop, member).jaxpr.eqns)
    environment, cohorts = split_if_bulky(member.world[:2], weight)
    world = World(environment, cohorts, member.world.ledgers)
    return _iterate(program, model, key, stop, member._replace(world=world))


def finish(program: Program, member: Member) -> tuple[World, Verdict]:
    outcome = verdict(in_loop(program), member.monitor)
    world = stored_world(program, unstacked(program, member.world))
    # A factor, not a choice: a failed run must not have a gradient of zero.
    poison = jnp.where(outcome.cause == 0, 1.0, jnp.nan)
    environment, cohorts = jax.tree.map(lambda x: x * poison, (world.environment, world.cohorts))
    return World(environment, cohorts, world.ledgers), outcome


def until_failure(program: Program, rows: Any, times: Any, failure_time: Any) -> dict[str, Any]:
    """The outputs by name, from rows of shape (..., times, values), in NumPy or in JAX."""
    xp = rows.__array_namespace__()
    has_failed = xp.reshape(times, (1,) * failure_time.ndim + (-1,)) >= failure_time[..., None]
    valid = xp.astype(xp.where(has_failed, xp.nan, 1.0), rows.dtype)
    return unpack(program, rows * valid[..., None])


def run_member(
    program: Program, timetable: Timetable, resolution: Resolution, inputs: Inputs
) -> Outcome:
    """A whole run, which any JAX transformation can see through.

    The loop has two levels. Reverse mode keeps the state before each block of steps, and before
    each step of one block, so memory grows with the square root of their number.
    """
    count = len(timetable.stops.end)
    most, size = count, math.isqrt(count - 1) + 1
    if program.has_own_steps:
        most += math.ceil(count * program.max_steps * MEAN_STEPS) + 4 * program.most_steps
        size = math.isqrt(most // 4) + 1
    model, key, stops = inputs.model, inputs.key, timetable.with_idle_stop()

    # Doing a step again is faster than storing its hundreds of arrays.
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def one_step(carry: tuple[Member, Count], _: None) -> tuple[tuple[Member, Count], Any]:
        member, position = carry
        stop = jax.tree.map(lambda x: jax.lax.dynamic_index_in_dim(x, position, 0, False), stops)
        is_over = position == count
        progress = member.progress._replace(arrived=member.progress.arrived | is_over)
        member = member._replace(progress=progress)
        member, arrived, row = iterate_in_loop(program, model, key, stop, member)
        number = jnp.where(arrived & stop.output, stop.row, -1)
        return (member, position + (arrived & ~is_over)), (row, number)

    def all_steps(place: tuple[Member, Count]) -> Any:
        return jax.lax.scan(one_step, place, length=size)

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def one_block(place: tuple[Member, Count]) -> Any:
        if not program.has_own_steps:
            return all_steps(place)
        nothing = jnp.zeros((size, row_size(program)), float_type()), jnp.full(size, -1, jnp.int32)
        return branch(place[1] < count, all_steps, lambda same: (same, nothing), place)

    def with_rows(carry: Any, _: None) -> tuple[Any, None]:
        place, (rows, numbers) = one_block(carry[0])
        return (
            place,
            carry[1].at[numbers].add(rows, mode="drop", wrap_negative_indices=False),
        ), None

    place = (begin(program, timetable.first, resolution, inputs), jnp.zeros((), jnp.uint32))
    rows = jnp.zeros((len(timetable.times), row_size(program)), float_type())
    ((member, position), rows), _ = jax.lax.scan(with_rows, (place, rows), length=-(-most // size))
    spent = [(position < count, Cause.SOLVER, "the run")]
    monitor = record(member.monitor, spent, stops.end[position])
    world, outcome = finish(program, member._replace(monitor=monitor))
    return Outcome(until_failure(program, rows, timetable.times, outcome.time), world, outcome)


run_traced = functools.partial(jax.jit, static_argnums=0)(run_member)
