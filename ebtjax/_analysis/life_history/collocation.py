"""One step along a life, by collocation at Lobatto's nodes, and its error.

The states X at the nodes of a step of length h from x solve

    X = x + h S g(X),

where S integrates the polynomial through the nodes (Hairer, Nørsett & Wanner 1993, Solving Ordinary
Differential Equations I, II.7). Picard's iteration solves that, and gains one order with each
sweep. The hazard and the gains feed back on nothing, so they are plain quadratures.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Float

from ..._model.numbers import vanishing
from ..numerics.arrays import IState, Scalar
from ..numerics.polynomials import COUNT, INTEGRAL, NODES, TO_LEGENDRE, TO_POWERS, WEIGHTS, weigh
from .individual import ByThreshold, Gains, Individual, Phase

SWEEPS = 14  # of Picard's iteration, which is then the order of the method
AGE_ROUNDING = 1e-14  # the relative error that an age gathers as a sum of steps
_BISECTIONS = 36  # place a crossing to 2e-12 of a step, so that the next try ends on it


class LifeOptions(NamedTuple):
    """How a life is weighted, and how far it is followed. Any field may be traced.

    The hazard is the integral of `discount` plus mortality or, with `until_birth`, fecundity.
    """

    discount: Any = 0.0
    until_birth: Any = False
    offspring_only: Any = False  # whether the other gains are left out
    depth: Any = 30.0  # the hazard at which the rest may be left out: a survival of 1e-13
    patience: Any = 40.0  # the same, while there has been no offspring
    youngest: Any = 0.0  # both count from this age
    oldest: Any = np.inf


class Nodes(NamedTuple):
    """Values at the nodes of one step or, on the host, of many."""

    states: Float[Any, "*steps nodes i_states"]
    growth: Float[Any, "*steps nodes i_states"]
    deaths: Float[Any, "*steps nodes"]
    hazards: Float[Any, "*steps nodes"]  # since the step's start
    gains: Float[Any, "*steps nodes gains"]


class CollocationStep(NamedTuple):
    length: Scalar
    nodes: Nodes
    living: Float[Array, "nodes gains"]  # the gains, weighted by survival since the start
    end: IState
    hazard: Scalar
    sums: Gains  # the integral of `living`
    defect: IState  # what the last sweep still changed


def collocate(
    individual: Individual, options: LifeOptions, state: IState, phase: Phase, length: Scalar
) -> CollocationStep:
    def at_nodes(function: Any, states: Array) -> Array:
        return jax.vmap(lambda x: function(x, phase))(states)

    def sweep(_: Array, last: tuple[Array, Array]) -> tuple[Array, Array]:
        growth = at_nodes(individual.growth, last[0])
        return state[None] + length * weigh(INTEGRAL, growth), last[0]

    first = jnp.broadcast_to(state, (COUNT, len(state)))
    states, before = jax.lax.fori_loop(0, SWEEPS - 1, sweep, (first, first))
    growth, gains = at_nodes(individual.growth, states), at_nodes(individual.gains, states)
    is_offspring = np.arange(gains.shape[1])[None] < len(individual.kinds)
    gains = jnp.where(options.offspring_only & ~is_offspring, 0.0, gains)
    births = jnp.where(is_offspring, gains, 0.0).sum(axis=1)
    deaths = jnp.where(options.until_birth, births, at_nodes(individual.mortality, states))
    hazards = length * weigh(INTEGRAL, deaths + options.discount)
    living = jnp.exp(-hazards)[:, None] * gains
    return CollocationStep(
        length=length,
        nodes=Nodes(states=states, growth=growth, deaths=deaths, hazards=hazards, gains=gains),
        living=living,
        end=state + length * weigh(WEIGHTS, growth),
        hazard=length * weigh(WEIGHTS, deaths + options.discount),
        sums=length * weigh(WEIGHTS, living),
        defect=jnp.abs(states[-1] - before[-1]),
    )


def relative_error(
    step: CollocationStep, state_sizes: IState, sum_sizes: Gains, weight: Scalar, age: Scalar
) -> Scalar:
    """The two highest Legendre terms of each integrand, against the size of its integral so far.

    `weight` is how much an error in the state and the hazard still matters.
    """

    def tail(values: Array) -> Array:
        # Just after a rate has left zero, it is mostly the rounding of the state.
        rounding = AGE_ROUNDING * age * jnp.abs(values[-1] - values[0])
        terms = jnp.abs(step.length) * jnp.abs(weigh(TO_LEGENDRE[-2:], values)).sum(axis=0)
        return jnp.maximum(terms - rounding, 0)

    own_sizes = jnp.abs(step.length) * weigh(WEIGHTS, jnp.abs(step.living))
    of_sums = tail(step.living) / (sum_sizes + own_sizes + vanishing())
    sizes = jnp.maximum(state_sizes, jnp.abs(step.end)) + vanishing()
    of_states = (tail(step.nodes.growth) + step.defect) / sizes
    error = jnp.max(of_sums) + weight * (jnp.max(of_states) + tail(step.nodes.deaths))
    return jnp.where(jnp.isfinite(error), error, jnp.inf)


def stiffness(individual: Individual, state: IState, phase: Phase) -> Scalar:
    """About the spectral radius of ∂g/∂x, as sqrt(Σ |Jᵢₖ Jₖᵢ|), which is free of their units."""
    slopes = jnp.abs(jax.jacfwd(individual.growth)(stop_gradient(state), phase))
    rate = stop_gradient(jnp.sqrt(jnp.sum(slopes * slopes.T)))
    return jnp.where(jnp.isfinite(rate), rate, 0.0)


def first_crossing(excess: Float[Array, "nodes thresholds"]) -> Scalar:
    """The share of a step at which the first of these polynomials turns positive, by bisection."""
    node = jnp.argmax(jnp.any(excess > 0, axis=1))
    powers = weigh(TO_POWERS, excess)

    def halve(_: Array, bracket: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        middle, value = (bracket[0] + bracket[1]) / 2, powers[0]
        for coefficient in powers[1:]:
            value = value * (2 * middle - 1) + coefficient
        is_past = jnp.any(value > 0)
        return jnp.where(is_past, bracket[0], middle), jnp.where(is_past, middle, bracket[1])

    edges = jnp.asarray(np.append(0.0, NODES))
    return jax.lax.fori_loop(0, _BISECTIONS, halve, (edges[node], edges[node + 1]))[1]


def time_to_thresholds(
    individual: Individual, state: IState, phase: Phase, growth: IState
) -> tuple[ByThreshold, ByThreshold]:
    """The time to each threshold at the present speed, or infinity, and the distance to it."""
    distance, speed = jax.jvp(individual.distances, (state,), (growth,))
    nears = individual.outwards(phase) * speed > 0
    return jnp.where(nears, -distance / jnp.where(nears, speed, 1.0), jnp.inf), jnp.abs(distance)
