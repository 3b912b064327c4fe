"""One step along a life, by collocation at Lobatto's nodes, and its error.

The states X at the nodes of a step of length h from x solve

    X = x + h S g(X),

where S integrates the polynomial through the nodes (Hairer, Nørsett & Wanner 1993, Solving Ordinary
Differential Equations I, II.7). Picard's iteration solves that, and gains one order with each
sweep. The hazard and the gains feed back on nothing, so they are plain quadratures.

An i-state that relaxes at a rate λ = -∂gₖ/∂xₖ > 0 limits such steps to about 1/λ, even after it has
come to rest. In a longer step, the change that a sweep makes in it is multiplied by (I + h λ S)⁻¹,
which is Newton's method for this i-state alone.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Float

from ..._engine.compiling.fusion import computed_once
from ..._model.numbers import vanishing
from ..numerics.arrays import IState, Scalar
from ..numerics.derivatives import value_and_jacobian
from ..numerics.polynomials import (
    COUNT,
    INTEGRAL,
    NODES,
    TO_LEGENDRE,
    TO_POWERS,
    WEIGHTS,
    damping,
    weigh,
)
from .individual import ByThreshold, Gains, Individual, Phase, Thresholds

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
    creep: Any = 0.0  # the share of a threshold's level within which `delay` applies


IN_EQUILIBRIUM = LifeOptions(creep=1e-7)  # far above rounding, and far below any data's error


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
    relaxation: IState  # h λ


def collocate(
    individual: Individual,
    options: LifeOptions,
    state: IState,
    phase: Phase,
    length: Scalar,
    relaxation_rates: IState | None,
) -> CollocationStep:
    """`relaxation_rates` are None, or all zero, where the plain sweeps converge."""
    rates = jnp.zeros(len(state)) if relaxation_rates is None else relaxation_rates
    relaxation = stop_gradient(length) * rates
    is_stiff = jnp.any(relaxation > 0)

    def at_nodes(function: Any, states: Array) -> Array:
        return jax.vmap(lambda x: function(x, phase))(states)

    def sweeps(damped: Array | None) -> tuple[Array, Array]:
        def sweep(_: Array, last: tuple[Array, Array]) -> tuple[Array, Array]:
            new = state[None] + length * weigh(INTEGRAL, at_nodes(individual.growth, last[0]))
            if damped is not None:
                change = computed_once(new - last[0])
                new -= sum(damped[:, k] * change[k][None] for k in range(COUNT))
            return new, last[0]

        first = jnp.broadcast_to(state, (COUNT, len(state)))
        return jax.lax.fori_loop(0, SWEEPS - 1, sweep, (first, first))

    ways = (lambda: sweeps(damping(relaxation)), lambda: sweeps(None))
    states, before = sweeps(None) if relaxation_rates is None else jax.lax.cond(is_stiff, *ways)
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
        end=jnp.where(
            is_stiff,  # the quadrature would multiply the rounding of the states by h λ
            states[-1] + length * (1 - NODES[-1]) * growth[-1],
            state + length * weigh(WEIGHTS, growth),
        ),
        hazard=length * weigh(WEIGHTS, deaths + options.discount),
        sums=length * weigh(WEIGHTS, living),
        defect=jnp.abs(states[-1] - before[-1]),
        relaxation=relaxation,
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
    of_states = (tail(step.nodes.growth) / (1 + step.relaxation / COUNT) + step.defect) / sizes
    error = jnp.max(of_sums) + weight * (jnp.max(of_states) + tail(step.nodes.deaths))
    return jnp.where(jnp.isfinite(error), error, jnp.inf)


class Stiffness(NamedTuple):
    """Rates that limit a step. No derivative passes through them."""

    relaxation: IState  # λ
    coupling: Scalar  # about the spectral radius of the rest of ∂g/∂x
    decay: Scalar  # the fastest at which an i-state shrinks in proportion to itself

    @property
    def whole(self) -> Scalar:
        return jnp.sqrt(self.coupling**2 + jnp.sum(self.relaxation**2))


def stiffness(individual: Individual, state: IState, phase: Phase) -> Stiffness:
    """The spectral radius is taken as sqrt(Σ |Jᵢₖ Jₖᵢ|), which is free of the i-states' units."""
    growth, slopes = value_and_jacobian(lambda x: individual.growth(x, phase), stop_gradient(state))
    growth, slopes = stop_gradient((growth, jnp.where(jnp.isfinite(slopes), slopes, 0.0)))
    relaxation = jnp.maximum(-jnp.diagonal(slopes), 0)
    rest = jnp.abs(slopes + jnp.diag(relaxation))
    decay = -growth / stop_gradient(state)
    return Stiffness(
        relaxation=relaxation,
        coupling=jnp.sqrt(jnp.sum(rest * rest.T)),
        decay=jnp.max(jnp.where(decay < 2 * relaxation, decay, 0.0), initial=0.0),
    )


def slowness(individual: Individual, step: CollocationStep, phase: Phase) -> Scalar:
    """What the sweeps leave of a disturbance, because λ changes within the step.

    An i-state at rest shows no sign of that, but its derivatives would not have converged.
    """

    def left() -> Scalar:
        at_end = step.length * stiffness(individual, step.end, phase).relaxation
        shares = jnp.abs(at_end - step.relaxation) / (COUNT / 2 + step.relaxation)
        return jnp.max(shares) ** (SWEEPS - 1)

    return jax.lax.cond(jnp.any(step.relaxation > 0), left, lambda: jnp.zeros(()))


def delay(
    individual: Individual, creep: Scalar, state: IState, phase: Phase, crossed: Thresholds
) -> Scalar:
    """How long the crossing of a threshold is put off, where an individual barely passes it.

    If growth would end a distance ε beyond the level, the passage takes a time of ln(1/ε)/λ. For a
    long time, ε is then lost in rounding. So below δ, a share `creep` of the level, the time
    (δ/ε - 1)²/λ is added. An equilibrium then has the right ages, in an environment that is off
    by δ at most.
    """

    def distance(x: IState) -> Scalar:
        return jnp.sum(jnp.where(crossed, individual.distances(x), 0.0))

    def speed(x: IState) -> Scalar:
        return jax.jvp(distance, (x,), (individual.growth(x, phase),))[1]

    now, acceleration = jax.jvp(speed, (state,), (individual.growth(state, phase),))
    size = jnp.abs(jax.jvp(distance, (state,), (state,))[1])
    size = jnp.maximum(size, jnp.sum(jnp.where(crossed, jnp.abs(individual.levels()), 0.0)))
    rate, reach = stop_gradient((-acceleration / now, creep * size))
    creeps = (jnp.abs(now) < rate * reach) & jnp.isfinite(rate)
    rate, now = jnp.where(creeps, rate, 1.0), jnp.where(creeps, now, 1.0)
    return jnp.where(creeps, (rate * reach / jnp.abs(now) - 1) ** 2 / rate, 0.0)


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
