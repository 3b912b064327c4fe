"""How all who share a life history respond to a perturbation that grows as exp(λt).

With y the change in the i-states and in log survival at age a, and u that in the unknowns,

    dy/da = (A(a) - λ) y + B(a) u,      response = ∫ (C(a) y + D(a) u) da,

with a saltation matrix at each threshold. Within a step the fundamental matrix removes A. What is
left is a polynomial times exp(-λa), which Filon's quadrature integrates exactly, so the steps need
not resolve any oscillation.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int
from numpy.polynomial import legendre

from ..life_history.trajectory import Trajectory
from ..numerics import polynomials
from ..numerics.arrays import TINY, Count, HostMatrix, HostVector, Roots
from ..numerics.polynomials import COUNT, INTEGRAL, NODES, WEIGHTS, filon_weights, real_times

_BLOCK, _BLOCKS, _STEPS = 32, 8, 64  # the fixed shape of one compiled call


def _lagged_products() -> Float[np.ndarray, "nodes nodes nodes"]:
    """The integral of l_a(s) l_b(s - τ) from τ to 1, for τ at each node."""
    points, weights = legendre.leggauss(COUNT)
    spans = np.outer(1 - NODES, (points + 1) / 2)
    later, earlier = map(polynomials.interpolation, (NODES[:, None] + spans, spans))
    return np.einsum("t,g,tga,tgb->tab", 1 - NODES, weights / 2, later, earlier)


_LAGGED = _lagged_products()


class Response(NamedTuple):
    """Each step maps (y at its start, u) to (y after its threshold, the output that it adds)."""

    ages: Float[np.ndarray, " steps"]
    log_shares: Float[np.ndarray, " steps"]  # of the gains that are still to come
    first: Float[np.ndarray, "rows unknowns"]  # y at birth, and the output that is not delayed
    pages: list[tuple[np.ndarray, np.ndarray]]  # lengths and maps, of a fixed number of steps each

    def at(self, rates: Roots, neglect: float) -> Complex[np.ndarray, "roots unknowns unknowns"]:
        """The matrix from u to the output for each λ, leaving out a share `neglect` of old age."""
        matters = self.log_shares - min(np.real(rates).min(), 0) * self.ages > np.log(neglect)
        steps, outputs = np.max(np.flatnonzero(matters), initial=0) + 1, []
        for start in range(0, len(rates), _BLOCK * _BLOCKS):
            some = rates[start : start + _BLOCK * _BLOCKS]
            padded = np.full(_BLOCK * _BLOCKS, some[-1], complex)
            padded[: len(some)] = some
            state = np.zeros((_BLOCKS, *self.first.shape, _BLOCK), complex) + self.first[..., None]
            for done, page in zip(range(0, steps, _STEPS), self.pages, strict=False):
                counts = np.array([-(-len(some) // _BLOCK), min(steps - done, _STEPS)])
                state = _sweep(*page, padded.reshape(_BLOCKS, _BLOCK), state, counts)
            output = np.asarray(state)[:, -self.first.shape[1] :].transpose(0, 3, 1, 2)
            outputs.append(output.reshape(-1, *output.shape[2:])[: len(some)])
        return np.concatenate(outputs)


@jax.jit
def _sweep(
    lengths: Float[Array, " steps"],
    maps: Float[Array, "steps rows*rows nodes+2"],
    rates: Complex[Array, "blocks block"],
    states: Complex[Array, "blocks rows unknowns block"],
    counts: Int[Array, "2"],  # of the blocks and the steps that are in use
) -> Array:
    """A map's last axis holds a polynomial's values, the factor of exp(-z), and a constant."""
    rows, unknowns = states.shape[1:3]
    size = rows - unknowns

    def through_block(block: Count, states: Array) -> Array:
        def through_step(step: Count, state: Array) -> Array:
            z = lengths[step] * rates[block]
            root = jnp.exp(-z / 2)
            weights = jnp.vstack([filon_weights(z, root), root * root, jnp.ones_like(z)])
            matrix = real_times(maps[step], weights).reshape(rows, rows, _BLOCK)
            new = matrix[:, size:] + sum(matrix[:, k, None] * state[None, k] for k in range(size))
            return new + jnp.where(np.arange(rows)[:, None, None] < size, 0, state)

        return states.at[block].set(jax.lax.fori_loop(0, counts[1], through_step, states[block]))

    return jax.lax.fori_loop(0, counts[0], through_block, states)


def response_of(
    life: Trajectory, inputs: HostMatrix, newborns: HostVector, effects: HostMatrix
) -> Response:
    """In the terms above, `drift` is A, `forcing` is B, `sensing` is C and `direct` is ∫ D.

    Args:
        inputs: how the individual's inputs depend on u, times the birth rate.
        newborns: how the birth rate depends on u.
        effects: how the output depends on the individual's gains.
    """
    steps, states = life.steps, len(life.birth_state)
    size, count, lengths = states + 1, len(steps.age), steps.length
    h = lengths[:, None, None, None]
    survival = np.exp(-steps.hazard[:, None] - steps.nodes.hazards)[..., None, None]
    drift = np.zeros((count, COUNT, size, size))
    drift[..., :states] = steps.slopes[..., :size, :states]
    # The fundamental matrix at the nodes, by collocation: flow = I + h S drift flow.
    system = h[..., None] * INTEGRAL[:, None, :, None] * drift.transpose(0, 2, 1, 3)[:, None]
    system = np.eye(COUNT * size) - system.reshape(count, COUNT * size, COUNT * size)
    flow = np.linalg.solve(system, np.tile(np.eye(size), (count, COUNT, 1))).reshape(drift.shape)
    flow_at_end = np.eye(size) + np.einsum("q,jqab->jab", WEIGHTS, h * drift @ flow)
    forcing = h * np.linalg.solve(flow, steps.slopes[..., :size, states:] @ inputs)
    sensing = np.concatenate([steps.slopes[..., size:, :states], steps.nodes.gains[..., None]], -1)
    sensing = h * survival * (effects @ sensing) @ flow
    direct = np.einsum("q,jqab->ab", WEIGHTS, h * survival * steps.slopes[..., size:, states:])

    at_end = np.exp(-steps.end_hazard)[:, None, None] * (effects @ steps.saltation[:, size:])
    jump = np.concatenate([steps.saltation[:, :size], at_end], axis=1)
    keeps_survival = np.broadcast_to(np.eye(jump.shape[1])[:, states, None], (*jump.shape[:2], 1))
    carried = np.concatenate([jump[..., :states], keeps_survival], axis=-1) @ flow_at_end
    # One small product for each step: a large one would wake the threads of BLAS.
    lagged = _LAGGED.reshape(-1, COUNT) @ forcing.reshape(count, COUNT, size * len(newborns))
    within = sensing.transpose(0, 2, 1, 3).reshape(count, 1, len(effects), COUNT * size)
    within = within @ lagged.reshape(count, COUNT, COUNT * size, len(newborns))
    maps = np.zeros((count + -count % _STEPS, COUNT + 2, jump.shape[1], jump.shape[1]))
    maps[:count, :COUNT, :, size:] = carried[:, None] @ forcing[:, ::-1]
    maps[:count, :COUNT, size:] += np.concatenate([sensing, within], axis=-1)
    maps[:count, -2, :, :size], maps[:count, -1, :, size:] = carried, jump[..., states:] @ inputs
    maps = maps.reshape(-1, _STEPS, COUNT + 2, jump.shape[1] ** 2).transpose(0, 1, 3, 2)
    lengths = np.append(lengths, np.zeros(-count % _STEPS)).reshape(-1, _STEPS)
    return Response(
        ages=steps.age,
        log_shares=np.log(steps.shares_to_come + TINY),
        first=np.vstack([life.birth_slopes @ inputs, newborns, effects @ direct @ inputs]),
        pages=list(zip(lengths, np.ascontiguousarray(maps), strict=True)),
    )
