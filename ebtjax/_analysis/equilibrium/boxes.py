"""Fixed boxes in the space of i-states, which give slots a meaning where age does not.

Individuals who arrive by a flow, or by their own pulse, are of all ages and states, and the engine
seats them by likeness. So after each period every cohort is cut along the boxes' sides, and what
lies in one box is pooled. That keeps the number and each i-state's mean and variance, as in the
advection scheme of Prather (1986, J. Geophys. Res. 91).

The boxes come from the cohorts of a trial run: the one with most spread is halved, again and again.
"""

import functools
import heapq
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._engine.cohorts.arrays import Cohorts, edges, select, signed_root, within_range
from ..._model.blueprint import PopulationBlueprint
from ..._model.numbers import ratio
from ..numerics.arrays import TINY, Scalar

FAR = 1e100  # in place of infinity, which would make derivatives NaN
_FLAT = 1e-12  # of an i-state: a width below this is rounding
_ACROSS = np.arange(-31, 32, 2) / 64  # the points of a cohort that stand for it in a sample
_FLAG_WEIGHT = 1e8  # of the spread in a flag, so that the marked are set apart first

Boxes = Float[Any, "rows boxes 2 i_states"]  # the lowest and highest of each i-state


class _Sample(NamedTuple):
    weights: Float[np.ndarray, " points"]
    states: Float[np.ndarray, "points i_states"]
    regimes: np.ndarray


def boxes_for(
    own: PopulationBlueprint, seen: Sequence[list[Cohorts]], count: int
) -> tuple[Boxes, float]:
    """The boxes of each row, and about the `coarseness` that they leave.

    `seen` holds the population's regimes at several times.
    """
    names = list(own.layout.units)
    emphasis = np.array([_FLAG_WEIGHT if name in own.flags else 1.0 for name in names])
    samples = (_sample(names, seen, row) for row in range(own.birth_states))
    boxes, errors = zip(*(_partition(sample, emphasis, count) for sample in samples), strict=True)
    return np.array(boxes), max(errors)


def _sample(names: list[str], seen: Sequence[list[Cohorts]], row: int) -> _Sample:
    """Every time counts alike, however few are left by then."""
    parts = []
    for regimes in seen:
        total = sum(np.asarray(cohorts.number)[row].sum() for cohorts in regimes) + TINY
        for k, (number, state, width, _) in enumerate(regimes):
            is_there = np.asarray(number)[row] > 0
            x, w = (np.transpose([own[n][row] for n in names])[is_there] for own in (state, width))
            points = (x[:, None] + _ACROSS[:, None] * w[:, None]).reshape(-1, len(names))
            weights = np.repeat(np.asarray(number)[row][is_there] / total, len(_ACROSS))
            parts.append((weights, points, np.full(len(weights), k)))
    return _Sample(*map(np.concatenate, zip(*parts, strict=True)))


def _partition(sample: _Sample, emphasis: np.ndarray, count: int) -> tuple[np.ndarray, float]:
    usual = sample.weights @ np.abs(sample.states) / (sample.weights.sum() + TINY)
    # Giants count for more than their number.
    sizes = 1 + np.mean((sample.states / (usual + TINY)) ** 2, axis=1)
    weights, order = sample.weights * sizes, iter(range(2 * count))

    def judged(box: np.ndarray, inside: np.ndarray) -> tuple[Any, ...]:
        """How much halving it would gain, along which i-state, and where; and its error."""
        best, error = (0.0, 0, 0.0), np.zeros(len(usual))
        for regime in np.unique(sample.regimes[inside]):
            own = inside[sample.regimes[inside] == regime]
            states, total = sample.states[own], weights[own].sum() + TINY
            mean = weights[own] @ states / total
            spreads = weights[own] @ ((states - mean) / (np.abs(mean) + usual + TINY)) ** 2 / total
            error += 12 * sample.weights[own].sum() * spreads
            is_cut = (states.min(axis=0) < mean) & (mean < states.max(axis=0))
            # The root spares the rare, who may be many at other parameter values.
            gains = np.sqrt(total) * emphasis * spreads * (is_cut & (spreads > _FLAT**2))
            best = max(best, (gains.max(), gains.argmax(), mean[gains.argmax()]))
        return -best[0], next(order), *best[1:], box, inside, error

    whole = np.outer([-FAR, FAR], np.ones(len(usual)))
    heap = [judged(whole, np.arange(len(weights)))]
    while len(heap) < count and heap[0][0] < 0:
        _, _, axis, level, box, inside, _ = heapq.heappop(heap)
        for side in (0, 1):
            half = box.copy()
            half[side, axis] = level
            heapq.heappush(
                heap, judged(half, inside[(sample.states[inside, axis] < level) == side])
            )
    boxes = sorted((each[4] for each in heap), key=lambda box: tuple(box[0]))
    error = np.max(sum(each[-1] for each in heap)) / (sample.weights.sum() + TINY)
    return np.array(boxes + [np.full_like(whole, FAR)] * (count - len(boxes))), error


def boxed(names: Sequence[str], cohorts: Cohorts, boxes: Boxes) -> Cohorts:
    """One cohort for each box."""
    return jax.vmap(functools.partial(_boxed_row, names))(cohorts._replace(passed=None), boxes)


def _boxed_row(names: Sequence[str], cohorts: Cohorts, boxes: Float[Array, "boxes 2 n"]) -> Cohorts:
    """A cohort is the line x + t w, with t from -1/2 to 1/2; a box holds a stretch of that."""
    enters, leaves = -0.5, 0.5
    for k, name in enumerate(names):
        x, w = cohorts.state[name][None], cohorts.width[name][None]
        is_flat = jnp.abs(w) <= _FLAT * jnp.abs(x) + 1 / FAR
        low, high = boxes[:, 0, k, None] - x, boxes[:, 1, k, None] - x
        ends = low / jnp.where(is_flat, 1.0, w), high / jnp.where(is_flat, 1.0, w)
        whole = jnp.where((low <= 0) & (high > 0), 1.0, -1.0)
        enters = jnp.maximum(enters, jnp.where(is_flat, -whole, jnp.minimum(*ends)))
        leaves = jnp.minimum(leaves, jnp.where(is_flat, whole, jnp.maximum(*ends)))
    share = jnp.maximum(leaves - enters, 0.0)
    centre = jnp.where(share > 0, (enters + leaves) / 2, 0.0)
    parts = cohorts.number[None] * share
    number = parts.sum(axis=1)
    weights = ratio(parts, number[:, None])
    # Offsets from the largest part keep a constant exact. An empty box copies some cohort.
    main = jnp.where(number > 0, jnp.argmax(parts, axis=1), jnp.argmax(cohorts.number))
    state, gaps, widths = {}, {}, {}
    for name in names:
        x, w = cohorts.state[name], cohorts.width[name][None]
        offsets = x[None] - x[main][:, None] + centre * w
        shift = jnp.sum(weights * offsets, axis=1)
        state[name], gaps[name], widths[name] = x[main] + shift, offsets - shift[:, None], share * w

    def product(one: str, other: str) -> Array:
        terms = widths[one] * widths[other] + 12 * gaps[one] * gaps[other]
        return jnp.sum(weights * terms, axis=1)

    width = {name: signed_root(product(name, name), product(name, names[0])) for name in names}
    lowest, highest = edges(cohorts, cohorts.number.sum())
    ranges = jax.tree.map(jnp.min, lowest), jax.tree.map(jnp.max, highest)
    pooled = Cohorts(number, state, width)
    narrowed = within_range(pooled, *ranges).width
    return pooled._replace(width={n: jnp.where(number > 0, w, 0.0) for n, w in narrowed.items()})


def confined(names: Sequence[str], cohorts: Cohorts, boxes: Boxes) -> Cohorts:
    """Each within its own box, as by the slope limiter of an advection scheme.

    Pooling can leave a cohort that reaches over a side. If that part were cut off in each period,
    those who do not grow would creep from box to box, at a rate too steep for Newton's method.
    """
    low, high = ({n: boxes[..., side, k] for k, n in enumerate(names)} for side in (0, 1))
    state = {
        name: jnp.where(x < low[name], low[name], jnp.where(x > high[name], high[name], x))
        for name, x in cohorts.state.items()
    }
    inside = within_range(cohorts._replace(state=state), low, high)
    return select(cohorts.number > 0, inside, cohorts)


def coarseness(regimes: Sequence[Cohorts]) -> Scalar:
    """The mean squared width of an individual's cohort, relative to its i-state and the usual."""
    total, errors = sum(cohorts.number.sum() for cohorts in regimes), []
    for name in regimes[0].state:
        usual = ratio(sum(jnp.sum(c.number * jnp.abs(c.state[name])) for c in regimes), total)
        spreads = (
            c.number * ratio(c.width[name], jnp.abs(c.state[name]) + usual) ** 2 for c in regimes
        )
        errors.append(ratio(sum(x.sum() for x in spreads), total))
    return jnp.max(jnp.stack(errors))
