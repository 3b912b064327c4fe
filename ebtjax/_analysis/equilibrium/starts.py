"""Where each attempt of the search for an equilibrium begins."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._model.start import default_start
from ..life_history.individual import vector
from .balance import Balance

ORDINARY = 32
# Powers of ten by which those who cannot invade are brought in, relative to the model's start.
_RUNGS = np.array([0, 1, 2, -1, 3, -2, 4, -3, 5, -4, 6, -6, 8, -8, 10, -10, 12, -12, 14, -14, 16])
_ABOVE_SADDLE = 1 + np.geomspace(1e-2, 1e8, len(_RUNGS))
ATTEMPTS = ORDINARY + 2 * len(_RUNGS)


class Start(NamedTuple):
    point: Array
    held: Any  # the unknowns that wait until the others have adjusted to them
    with_inertia: Any


def usual_point(balance: Balance, parameters: Array) -> Array:
    """The model's own start as unknowns, with every abundance above zero."""
    layout, model = balance.layout, balance.scope.model(parameters)
    start = default_start(layout, model)
    lifespan = 100 * (model.settings.cycle or 1.0)
    numbers = [
        jnp.sum(start.get(layout.populations[kind.population].qualified("number"), 1.0))
        for kind in balance.scope.kinds
    ]
    values = [start.get(name, 1.0) for name in balance.variables] + [0.0] * len(balance.felt)
    point = vector(values + [number / lifespan for number in numbers])
    smallest = jnp.min(jnp.where(point > 0, point, 1.0))
    return jnp.where(balance.is_abundance & ~(point > 0), 1e-3 * smallest, point)


def ordinary(balance: Balance, count: Array, usual: Array, best: Array, invaders: Array) -> Start:
    """First the start as it is, and then without populations. After that, by turns: the best so
    far with those brought back that can invade, with all brought back, and the start again.

    `best` is NaN while nothing has been found.
    """
    spread = np.linspace(1, 6, ORDINARY)[:, None]
    scatter = np.exp(spread * np.random.default_rng(0).normal(size=(ORDINARY, balance.size)))
    returning = jnp.where((count % 3 == 2) & jnp.any(invaders), invaders, True)
    is_usual = ((best == 0) & returning) | jnp.isnan(best) | (count % 3 == 1)
    factors = jnp.where(count < 8, 1.0, jnp.asarray(scatter)[count])
    # An invader does best from a small amount, since Newton's steps up are not limited.
    factors = jnp.where(count % 3 == 2, 1e-4 ** (count // 3), factors)
    point = jnp.where(is_usual, usual * factors, best)
    point = jnp.where(count == 1, jnp.where(balance.is_variable, usual, 0.0), point)
    return Start(point, np.zeros(balance.size, bool), (count == 1) | (count % 8 >= 4))


def crowded(balance: Balance, count: Array, usual: Array, best: Array, missing: Array) -> Start:
    """For an Allee effect: those who were missing are held at one abundance after another.

    They take turns with the populations among them, which may persist where a predator does not.
    """
    rung, turn = jnp.divmod(count - ORDINARY, 2)
    held = jnp.where(
        (turn == 1) & _has_two_turns(balance, missing), missing & balance.is_birth, missing
    )
    afresh = usual * jnp.asarray(10.0**_RUNGS)[rung]
    amounts = jnp.where(best > 0, best * jnp.asarray(_ABOVE_SADDLE)[rung], afresh)
    return Start(jnp.where(held, amounts, jnp.where(jnp.isnan(best), usual, best)), held, False)


def following(balance: Balance, count: Array, missing: Array) -> Array:
    """The number of the next attempt."""
    is_first_turn = (count >= ORDINARY) & ((count - ORDINARY) % 2 == 0)
    return count + 1 + (is_first_turn & ~_has_two_turns(balance, missing))


def _has_two_turns(balance: Balance, missing: Array) -> Array:
    return jnp.any(missing & balance.is_birth) & jnp.any(missing & balance.is_variable)
