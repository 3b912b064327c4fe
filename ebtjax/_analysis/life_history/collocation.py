"""One trial step along a life: collocation at the nodes, its error, and the thresholds ahead."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from ..._model.numbers import vanishing
from ..numerics.polynomials import COUNT, INTEGRAL, NODES, TO_LEGENDRE, TO_POWERS, WEIGHTS
from .individual import Individual, Phase

SWEEPS = 14  # of Picard's iteration, which is then the order of the method
_TAIL = TO_LEGENDRE[-2:]


class Terms(NamedTuple):
    """How a life is weighted, and how far it is followed.

    The hazard is the integral of `discount` plus mortality or, with `until_birth`, fecundity.
    """

    discount: Any = 0.0
    until_birth: Any = False
    offspring_only: Any = False  # whether the other gains are left out
    depth: Any = 30.0  # the hazard at which the rest may be left out
    patience: Any = 40.0  # the same, while there has been no offspring
    youngest: Any = 0.0  # both count from this age
    oldest: Any = np.inf


class Stride(NamedTuple):
    """A step's values at its nodes. Hazards count from its start."""

    length: Array
    states: Array
    growth: Array
    deaths: Array
    hazards: Array
    gains: Array
    living: Array  # the gains, weighted by survival
    end: Array
    hazard: Array
    sums: Array  # their integral
    defect: Array  # what the last sweep still changed


def weigh(weights: np.ndarray, values: Array) -> Array:
    """`weights @ values`, in a form that XLA fuses into its neighbours."""
    columns = weights.T.reshape(weights.T.shape + (1,) * (values.ndim - 1))
    if weights.ndim == 1:
        return jnp.sum(columns * values, axis=0)
    # Written out, since a sum along the first axis compiles to slow gathers.
    return jnp.asarray(sum(column * values[k][None] for k, column in enumerate(columns)))


def take_stride(
    individual: Individual, terms: Terms, state: Array, phase: Phase, length: Array
) -> Stride:
    def at_nodes(function: Any, states: Array) -> Array:
        return jax.vmap(lambda x: function(x, phase))(states)

    def sweep(_: Array, last: tuple[Array, Array]) -> tuple[Array, Array]:
        growth = at_nodes(individual.growth, last[0])
        return state[None] + length * weigh(INTEGRAL, growth), last[0]

    first = jnp.broadcast_to(state, (COUNT, len(state)))
    states, before = jax.lax.fori_loop(0, SWEEPS - 1, sweep, (first, first))
    growth, gains = at_nodes(individual.growth, states), at_nodes(individual.gains, states)
    is_offspring = np.arange(gains.shape[1])[None] < len(individual.scope.kinds)
    gains = jnp.where(terms.offspring_only & ~is_offspring, 0.0, gains)
    births = jnp.where(is_offspring, gains, 0.0).sum(axis=1)
    deaths = jnp.where(terms.until_birth, births, at_nodes(individual.mortality, states))
    hazards = length * weigh(INTEGRAL, deaths + terms.discount)
    living = jnp.exp(-hazards)[:, None] * gains
    return Stride(
        length, states, growth, deaths, hazards, gains, living,
        end=state + length * weigh(WEIGHTS, growth),
        hazard=length * weigh(WEIGHTS, deaths + terms.discount),
        sums=length * weigh(WEIGHTS, living),
        defect=jnp.abs(states[-1] - before[-1]),
    )  # fmt: skip


def relative_error(
    stride: Stride, state_sizes: Array, sum_sizes: Array, weight: Array, age: Array
) -> Array:
    """The highest Legendre terms of each integrand, against the size of its integral so far."""

    def tail(values: Array) -> Array:
        # Just after a rate has left zero, it is mostly the rounding of the state.
        rounding = 1e-14 * age * jnp.abs(values[-1] - values[0])
        terms = jnp.abs(stride.length) * jnp.abs(weigh(_TAIL, values)).sum(axis=0)
        return jnp.maximum(terms - rounding, 0)

    own_sizes = jnp.abs(stride.length) * weigh(WEIGHTS, jnp.abs(stride.living))
    of_sums = tail(stride.living) / (sum_sizes + own_sizes + vanishing())
    sizes = jnp.maximum(state_sizes, jnp.abs(stride.end)) + vanishing()
    of_states = (tail(stride.growth) + stride.defect) / sizes
    error = jnp.max(of_sums) + weight * (jnp.max(of_states) + tail(stride.deaths))
    return jnp.where(jnp.isfinite(error), error, jnp.inf)


def stiffness(individual: Individual, state: Array, phase: Phase) -> Array:
    """About the fastest rate at which neighbouring states converge or part, in any units."""
    slopes = jnp.abs(jax.jacfwd(individual.growth)(stop_gradient(state), phase))
    rate = stop_gradient(jnp.sqrt(jnp.sum(slopes * slopes.T)))
    return jnp.where(jnp.isfinite(rate), rate, 0.0)


def first_crossing(excess: Array) -> Array:
    """Where in a step the largest of some polynomials, given at the nodes, turns positive."""
    node = jnp.argmax(jnp.any(excess > 0, axis=1))
    powers = weigh(TO_POWERS, excess)

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle, value = (bracket[0] + bracket[1]) / 2, powers[0]
        for coefficient in powers[1:]:
            value = value * (2 * middle - 1) + coefficient
        is_past = jnp.any(value > 0)
        return jnp.where(is_past, bracket[0], middle), jnp.where(is_past, middle, bracket[1])

    edges = jnp.asarray(np.append(0.0, NODES))
    return jax.lax.fori_loop(0, 36, halve, (edges[node], edges[node + 1]))[1]


def time_to_thresholds(
    individual: Individual, state: Array, phase: Phase, growth: Array
) -> tuple[Array, Array]:
    """The time to each threshold at the present speed, or infinity, and the distance to it."""
    outwards = individual.outwards(phase)
    distance, speed = jax.jvp(individual.distances, (state,), (growth,))
    nears = outwards * speed > 0
    return jnp.where(nears, -distance / jnp.where(nears, speed, 1.0), jnp.inf), jnp.abs(distance)
