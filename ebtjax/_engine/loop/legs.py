"""Runs that no JAX transformation is watching, in legs of one shape.

The host hands the compiled loop a leg of the timetable at a time, with its length as a value. So
another duration, cycle, number of steps or set of output times compiles nothing.
"""

import contextlib
import functools
import gc
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._model.model import Model, with_values
from ..._model.numbers import float_type
from ..checks.monitor import Verdict
from ..cohorts.arrays import World
from ..compiling.kernels import while_loop
from ..program import Program, Resolution
from .loop import Inputs, Member, Outcome, begin, finish, iterate, until_failure
from .outputs import row_size
from .stacks import in_loop
from .timetable import Stop, Timetable

_STOPS = 1024  # in a leg: enough to hide the host's share of the time
_ROWS, _ROW_VALUES = 512, 2**14  # the most outputs in a leg, and the most values in them all


class Varying(NamedTuple):
    """What differs between the members of a chunk, along the first axis."""

    parameters: dict[str, Any]
    start_values: dict[str, Any]
    start: Any  # None where all share one
    member: Any

    def inputs(self, shared: Inputs) -> Inputs:
        """One member's."""
        start = shared.start if self.start is None else self.start
        model = with_values(shared.model, self.parameters)
        return Inputs(model, start, self.start_values, shared.seed, self.member, shared.finer)


class Leg(NamedTuple):
    stops: Stop  # filled up to one length
    count: Any
    outputs: Any


def legs_of(program: Program, timetable: Timetable) -> Iterator[Leg]:
    stops, first = timetable.stops, 0
    while first < len(stops.end):
        outputs = np.cumsum(stops.output[first : first + _STOPS])
        count = int(np.searchsorted(outputs, _most_rows(program), side="right"))
        padded = np.minimum(np.arange(first, first + _STOPS), len(stops.end) - 1)
        yield Leg(Stop(*(x[padded] for x in stops)), np.int32(count), outputs[count - 1])
        first += count


@contextlib.contextmanager
def without_garbage_collection() -> Iterator[None]:
    """Tracing makes objects by the million, and looking for garbage among them slows it down."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@without_garbage_collection()
def run_in_legs(
    program: Program,
    timetable: Timetable,
    resolution: Resolution,
    inputs: Inputs,
) -> Outcome:
    """One run, as arrays on the host."""
    legs = list(legs_of(program, timetable))
    members, key = start_members(program, timetable.first, resolution, inputs, None)
    rows, world, outcome = run_legs(
        functools.partial(run_leg, program, inputs.model, None, key),
        members,
        legs,
    )
    return on_host(program, timetable, legs, rows, world, outcome)


def run_legs(
    run: Callable[[Member, Stop, Any], Any], members: Member, legs: list[Leg]
) -> tuple[list[Array], World, Verdict]:
    rows, end = [], None
    for leg in legs:
        members, own, end = run(members, leg.stops, leg.count)
        rows.append(own)
    assert end is not None
    return rows, *end


def joined(legs: list[Leg], rows: list[Any], xp: Any) -> Any:
    """The rows of all legs, with shape (members, times, values) or (times, values)."""
    kept = [own[: leg.outputs] for leg, own in zip(legs, rows, strict=True)]
    return xp.moveaxis(xp.concatenate(kept), 0, -2)


def on_host(
    program: Program,
    timetable: Timetable,
    legs: list[Leg],
    rows: list[Array],
    world: Any,
    outcome: Verdict,
) -> Outcome:
    found, world, outcome = jax.tree.map(np.asarray, (rows, world, outcome))
    outputs = until_failure(program, joined(legs, found, np), timetable.times, outcome.time)
    return Outcome(outputs, world, outcome)


@functools.partial(jax.jit, static_argnums=0)
def start_members(
    program: Program, first: Stop, resolution: Resolution, shared: Inputs, varying: Varying | None
) -> tuple[Member, Array]:
    def start_one(inputs: Inputs) -> tuple[Member, Array]:
        return begin(program, first, resolution, inputs), inputs.key

    if varying is None:
        return start_one(shared)
    # Merging by age from a plain start is the same for all, and is then planned only once.
    inner = in_loop(program)
    is_plain = not isinstance(shared.start, World) and not inner.has_own_cycles
    laid_out = [n for n in inner.blueprint.populations if is_plain and n not in inner.crowded]
    alike = [name for name in laid_out if inner.merge_of(name) == "age"]
    axes = _member_axes(program, alike)
    return jax.vmap(lambda own: start_one(own.inputs(shared)), out_axes=(axes, 0))(varying)


@functools.partial(jax.jit, static_argnums=0)
def run_leg(
    program: Program,
    model: Model,
    parameters: dict[str, Any] | None,
    key: Array,
    members: Member,
    stops: Stop,
    count: Any,
) -> tuple[Member, Array, tuple[World, Verdict]]:
    """The members after `count` stops, their rows of output, and their results if the run ends."""

    def iterate_one(stop: Stop, own: Any, key: Array, member: Member) -> Any:
        return iterate(program, with_values(model, own or {}), key, stop, member)

    iterate_all, finished = iterate_one, functools.partial(finish, program)
    if parameters is not None:
        axes = _axes_of(program, members)
        iterate_all = jax.vmap(iterate_one, in_axes=(None, 0, 0, axes), out_axes=(axes, None, 0))
        finished = functools.partial(finish_all, program)

    def go_on(carry: Any) -> Any:
        position, number, members, rows = carry
        stop = jax.tree.map(lambda x: jax.lax.dynamic_index_in_dim(x, position, 0, False), stops)
        members, arrived, row = iterate_all(stop, parameters, key, members)
        # A row without output is written over by the next.
        rows = jax.lax.dynamic_update_index_in_dim(rows, row, number, 0)
        return position + arrived, number + (arrived & stop.output), members, rows

    rows = jnp.zeros((_most_rows(program) + 1, *key.shape[:-1], row_size(program)), float_type())
    zero, last = jnp.zeros((), jnp.uint32), count.astype(jnp.uint32)
    *_, members, rows = while_loop(lambda c: c[0] < last, go_on, (zero, zero, members, rows))
    return members, rows, finished(members)


@functools.partial(jax.jit, static_argnums=0, inline=True)
def finish_all(program: Program, members: Member) -> tuple[World, Verdict]:
    return jax.vmap(functools.partial(finish, program), (_axes_of(program, members),))(members)


def _member_axes(program: Program, alike: list[str]) -> Any:
    """For `vmap`: every array has the members' axis but the ledgers of these populations."""
    each: Any = 0
    names = in_loop(program).blueprint.populations
    ledgers: Any = {name: None if name in alike else 0 for name in names}
    return Member(World(each, each, ledgers), each, each)


def _axes_of(program: Program, members: Member) -> Any:
    _, cohorts, ledgers = members.world
    alike = [name for name, own in ledgers.items() if own.age.ndim < cohorts[name, 0].number.ndim]
    return _member_axes(program, alike)


def _most_rows(program: Program) -> int:
    return max(1, min(_ROWS, _ROW_VALUES // max(row_size(program), 1)))
