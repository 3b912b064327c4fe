"""Between values by species and arrays of cohorts.

A population's arrays have a row for each species and state at birth, species by species. Flat
arrays, such as those of a start, may hold any mixture, and their i-constant "species" tells.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..._model.blueprint import PopulationBlueprint
from ..._model.numbers import float_type
from ..._model.species import SPECIES
from ..compiling.fusion import row_totals
from ..shapes import Column, Slots, Values


def for_cohorts(values: Array, species: Slots) -> Array:
    """Each cohort's own, from values by species along the first axis."""
    if species.ndim < 2:
        return values[species.astype(jnp.int32)]
    rows = jnp.repeat(values, len(species) // len(values), axis=0)
    return jnp.broadcast_to(rows[:, None], species.shape + values.shape[1:])


def sum_by_species(values: Slots, species: Slots, count: int) -> Array:
    if species.ndim < 2:
        return jax.ops.segment_sum(values, species.astype(jnp.int32), count)
    return sum_by_rows(values, count)


def sum_by_rows(values: Slots, count: int) -> Array:
    """Each species' sum, of a population's own arrays."""
    return row_totals(values.reshape(count, -1))[:, 0]


def column(own: PopulationBlueprint, values: list[Any]) -> Column:
    """From a value for each state at birth, which may differ between species."""
    shape = (len(own.layout.species),) if own.layout.species else ()
    arrays = [jnp.broadcast_to(jnp.asarray(value, float_type()), shape) for value in values]
    if own.birth_states == 1:
        return arrays[0].reshape(())
    return jnp.stack(arrays, axis=-1).reshape(-1, 1)


def train_of(own: PopulationBlueprint, state: Values, birth_state: Any) -> Array:
    """The row to which cohorts belong."""
    like, count = next(iter(state.values())), own.own_birth_states
    row = jnp.broadcast_to(jnp.asarray(birth_state).astype(jnp.int32) % count, like.shape)
    return row + count * state[SPECIES].astype(jnp.int32) if own.layout.species else row
