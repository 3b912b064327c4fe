"""Cuts an equilibrium's distribution into cohorts, from which a simulation can start."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from ..._model.numbers import ratio
from ..life_history.collocation import Terms, weigh
from ..life_history.individual import Individual
from ..life_history.integration import Fate, Walker, advance, for_each_kind
from ..numerics.derivatives import one_by_one, with_jacobian
from ..numerics.polynomials import WEIGHTS
from .balance import Balance

_CLASSES = 240  # age classes; each threshold splits one more
_SLOTS = 256


def cohorts_at(balance: Balance, population: str, parameters: Any, point: Any) -> dict[str, Array]:
    """Columns for a start: an equal count of cohorts for each state at birth, youngest first."""
    layout, count = balance.layout.populations[population], len(balance.scope.kinds_of(population))
    table = _table((balance, population), jnp.append(parameters, point), ())[0]
    names = ["number", "stage", *layout.units, *(f"{name}_width" for name in layout.units)]
    columns = dict(zip(names, table.reshape(count * _SLOTS, -1).T, strict=True))
    if not layout.stages:
        del columns["stage"]
    return columns | ({"birth_state": jnp.repeat(jnp.arange(count), _SLOTS)} if count > 1 else {})


def _tabulate(static: tuple[Balance, str], values: Array, _: Any) -> tuple[Array, tuple[()]]:
    balance, population = static
    parameters, point = values[: balance.scope.size], values[balance.scope.size :]
    individual = Individual(
        balance.scope, population, parameters, balance.inputs(parameters, point)
    )
    tables = for_each_kind(individual, functools.partial(_of_newborn, individual))
    births = point[balance.first_birth + np.array(balance.scope.kinds_of(population))]
    return tables.at[..., 0].multiply(births[:, None]).ravel(), ()


def _of_newborn(individual: Individual, first: Walker) -> Array:
    """Rows of number, stage, means and widths. Classes widen in proportion to age."""
    count = len(first.state)

    def walk(oldest: Array, _: Any) -> tuple[Array, Array]:
        offset = jnp.minimum(first.pace, oldest / 100)
        widening = jnp.expm1(jnp.log1p(oldest / offset) / _CLASSES)

        def step(carry: tuple[Walker, Array, Array, Array]) -> tuple[Walker, Array, Array, Array]:
            old, slot, stop, table = carry
            new, stride, event = advance(individual, Terms(), old, stop=stop)
            shift = new.age - old.age - stride.length
            alive = jnp.exp(-old.hazard - stride.hazards)
            moments = alive[:, None] * jnp.column_stack([jnp.ones_like(alive), stride.states])
            sums = stride.length * weigh(WEIGHTS, moments) + shift * moments[-1]
            width = stride.end + shift * stride.growth[-1] - old.state
            row = table[slot] + jnp.concatenate([sums[:1], jnp.zeros(1), sums[1:], width])
            row = row.at[1].set(old.phase.stage.astype(float))
            table = table.at[slot].set(jnp.where(event.accepted, row, table[slot]))
            is_full = event.accepted & (jnp.any(event.crossed) | (new.age >= stop * (1 - 1e-12)))
            # The last slots are kept for new stages, so that no cohort holds two.
            opens = is_full & ((slot < _SLOTS - 8) | (new.phase.stage != old.phase.stage))
            stop = jnp.where(is_full, new.age + stop_gradient(new.age + offset) * widening, stop)
            return new, jnp.minimum(slot + opens, _SLOTS - 1), stop, table

        start = (first, jnp.zeros((), int), offset * widening, jnp.zeros((_SLOTS, 2 + 2 * count)))
        last, _, _, table = jax.lax.while_loop(lambda c: c[0].fate == Fate.WALKING, step, start)
        return stop_gradient(last.age), table

    # A first walk finds the length of life, and a second one divides it.
    table = jax.lax.scan(walk, jnp.asarray(jnp.inf), length=2)[1][1]
    number, sums = table[:, :1], table[:, 2 : 2 + count]
    means = jnp.where(number > 0, ratio(sums, number), first.state[None])
    return table.at[:, 2 : 2 + count].set(means)


@one_by_one
def _slopes(static: tuple[Balance, str], values: Array, *_: Any) -> Array:
    return jax.jacfwd(lambda values: _tabulate(static, values, ())[0])(values)


_table = with_jacobian(one_by_one(_tabulate), _slopes)
