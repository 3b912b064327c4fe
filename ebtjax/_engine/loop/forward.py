"""A whole run as one plain loop, for forward mode or for no derivatives at all.

It has none of the blocks that reverse mode needs, so it compiles sooner, takes no idle steps, and
can end early. Call it, with any derivatives of it, within `in_kernels`.
"""

import jax
import jax.numpy as jnp
from jax import Array

from ..._model.numbers import float_type
from ..program import Program, Resolution
from ..shapes import Count
from .loop import Inputs, Member, Outcome, begin, finish, iterate, until_failure
from .outputs import row_size
from .timetable import Timetable


def run_forward(
    program: Program,
    timetable: Timetable,
    resolution: Resolution,
    inputs: Inputs,
    count: Count | None = None,
) -> Outcome:
    """The run through all stops, or through the first `count`. Later outputs are then 0."""
    stops, key, spare = timetable.stops, inputs.key, len(timetable.times)
    last = len(stops.end) if count is None else count

    def go_on(carry: tuple[Count, Member, Array]) -> tuple[Count, Member, Array]:
        position, member, rows = carry
        stop = jax.tree.map(lambda x: jax.lax.dynamic_index_in_dim(x, position, 0, False), stops)
        member, arrived, row = iterate(program, inputs.model, key, stop, member)
        number = jnp.where(arrived & stop.output, stop.row, spare).astype(jnp.uint32)
        return position + arrived, member, jax.lax.dynamic_update_index_in_dim(rows, row, number, 0)

    member = begin(program, timetable.first, resolution, inputs)
    first = (
        jnp.zeros((), jnp.uint32),
        member,
        jnp.zeros((spare + 1, row_size(program)), float_type()),
    )
    _, member, rows = jax.lax.while_loop(lambda carry: carry[0] < last, go_on, first)
    world, outcome = finish(program, member)
    return Outcome(until_failure(program, rows[:-1], timetable.times, outcome.time), world, outcome)
