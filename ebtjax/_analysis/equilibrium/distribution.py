"""Cuts a constant equilibrium's distribution into cohorts, from which a simulation can start.

With birth rate b and survival S, the cohort of the ages from a to a' holds b ∫ S individuals, whose
mean i-state is ∫ S x / ∫ S, and whose width is x(a') - x(a).
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Float

from ..._model.numbers import ratio
from ..life_history.collocation import IN_EQUILIBRIUM
from ..life_history.individual import Individual
from ..life_history.integration import SHORTEST_STEP, LifeState, advance, for_each_kind, is_running
from ..numerics.arrays import INFINITY, NONE, Count, Parameters, Scalar, Vector
from ..numerics.derivatives import with_jacobian
from ..numerics.polynomials import WEIGHTS, weigh
from .balance import Balance

_CLASSES, _SLOTS = 240, 256  # age classes; each threshold splits one more
_FIRST_SPARE = _SLOTS - 8  # the last slots are kept for new stages, so that no cohort holds two
_YOUTH = 100  # classes are of even width for at most a life's length over this, and then widen

_Rows = Float[Array, "slots columns"]  # number, stage, means and widths


class _Cutting(NamedTuple):
    life: LifeState
    rows: _Rows
    stop: Scalar  # the age at which the class ends
    slot: Count = NONE


def cohorts_at(
    balance: Balance, population: str, parameters: Parameters, point: Vector
) -> dict[str, Float[Array, " cohorts"]]:
    """Columns for a start: an equal count of cohorts for each state at birth, youngest first."""
    layout, count = balance.layout.populations[population], len(balance.births(population, point))
    table = _table((balance, population), jnp.append(parameters, point))
    names = ["number", "stage", *layout.units, *(f"{name}_width" for name in layout.units)]
    columns = dict(zip(names, table.reshape(count * _SLOTS, -1).T, strict=True))
    if not layout.stages:
        del columns["stage"]
    return columns | ({"birth_state": jnp.repeat(jnp.arange(count), _SLOTS)} if count > 1 else {})


def _tabulate(static: tuple[Balance, str], values: Float[Array, " parameters+unknowns"]) -> Array:
    balance, population = static
    parameters, point = jnp.split(values, [balance.structure.size])
    inputs = balance.inputs(parameters, point)
    individual = Individual(balance.structure, population, parameters, inputs)
    tables = for_each_kind(individual, functools.partial(_of_newborn, individual))
    return tables.at[..., 0].multiply(balance.births(population, point)[:, None]).ravel()


def _of_newborn(individual: Individual, first: LifeState) -> _Rows:
    count = len(first.state)

    def divide(oldest: Scalar, _: None) -> tuple[Scalar, _Rows]:
        offset = jnp.minimum(first.control.time_scale, oldest / _YOUTH)
        widening = jnp.expm1(jnp.log1p(oldest / offset) / _CLASSES)

        def add_step(now: _Cutting) -> _Cutting:
            old, rows, stop, slot = now
            new, step, end = advance(individual, IN_EQUILIBRIUM, old, stop=stop)
            shift = new.age - old.age - step.length
            alive = jnp.exp(-old.hazard - step.nodes.hazards)
            moments = alive[:, None] * jnp.column_stack([jnp.ones_like(alive), step.nodes.states])
            sums = step.length * weigh(WEIGHTS, moments) + shift * moments[-1]
            width = step.end + shift * step.nodes.growth[-1] - old.state
            row = rows[slot] + jnp.concatenate([sums[:1], jnp.zeros(1), sums[1:], width])
            row = row.at[1].set(old.phase.stage.astype(float))
            rows = rows.at[slot].set(jnp.where(end.accepted, row, rows[slot]))
            is_full = end.accepted & (end.crossed.any() | (new.age >= stop * (1 - SHORTEST_STEP)))
            opens = is_full & ((slot < _FIRST_SPARE) | (new.phase.stage != old.phase.stage))
            stop = jnp.where(is_full, new.age + stop_gradient(new.age + offset) * widening, stop)
            return _Cutting(new, rows=rows, stop=stop, slot=jnp.minimum(slot + opens, _SLOTS - 1))

        start = _Cutting(first, rows=jnp.zeros((_SLOTS, 2 + 2 * count)), stop=offset * widening)
        last = jax.lax.while_loop(lambda now: is_running(now.life), add_step, start)
        return stop_gradient(last.life.age), last.rows

    # A first pass finds the length of life, and a second one divides it.
    rows = jax.lax.scan(divide, INFINITY, length=2)[1][1]
    number, sums = rows[:, :1], rows[:, 2 : 2 + count]
    means = jnp.where(number > 0, ratio(sums, number), first.state[None])
    return rows.at[:, 2 : 2 + count].set(means)


_table = with_jacobian(_tabulate, lambda static, x, _: jax.jacfwd(_tabulate, 1)(static, x))
