"""`density`: cuts a density function into cohorts.

The range is mapped to u from 0 to 1, and covered by a mesh of small cells that shrink geometrically
towards its ends. Gauss-Legendre quadrature gives each cell's number and mean. Where the values are
known, cells are halved until a Lobatto rule agrees. The cohorts are then put together from cells,
which conserves the number and the sum of the i-state.

The cohorts' edges give each an equal part of the integral of

    w(u) = 1 + sum over m of gain_m s_m m(u),        s_m = integral of max(m - STEEP, 0),

where m is f, sqrt(f) and sqrt(u f) in turn, each scaled to a mean of 1.
So a gentle density f gets equal widths, and a peak gets most cohorts. For the power laws 1/u,
1/u² and 1/u³ one of the m is 1/u, which makes widths grow geometrically.
"""

import contextlib
import functools
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._errors import InputError, whole
from .numbers import as_floats, by_precision, is_traced

Function = Callable[[Any], Any]

_STEEP, _GAINS = 5.0, (2.0, 4.0, 4.0)
_CELLS = 512  # at least; a traced density gets no more, since each costs time in every run
_LOW_HALVINGS, _HIGH_HALVINGS = 40, 10  # of the end cells; numbers near 1 cannot be as close
_SEARCH_HALVINGS = 2  # of every cell, in search of narrow peaks
_MOST_HALVINGS, _MOST_CELLS = 200, 50_000
_CELL_ERROR, _TOTAL_ERROR = 1e-9, 1e-3  # shares of the whole: to aim for, and to refuse

_GAUSS = np.polynomial.legendre.leggauss(5)
# Its outer nodes see a jump close to a cell's edge. They keep off the edge, which may be a pole.
_LOBATTO = (
    (1 - 1e-6) * np.array([-1, -((3 / 7) ** 0.5), 0, (3 / 7) ** 0.5, 1]),
    np.array([9, 49, 64, 49, 9]) / 90,
)


def density(function: Function, *, cohorts: int = 64, **i_states: Any) -> dict[str, Any]:
    """Cut a density into cohorts, for a start or for stocking.

    `start={"food": 0.2, **density(lambda x: 5 * jnp.exp(-x), length=(0.6, 3.0))}`

    The cohorts are of equal width, unless the density is steep or has narrow peaks. They are then
    narrower where the individuals are. A run with slots to spare cuts a start finer, as long as the
    columns are passed on as they are.

    Args:
        function: individuals per unit of the i-state whose range is given.
        cohorts: how many cohorts to make.
        i_states: one as `(lowest, highest)`; each other as a number or a function of that one.
    """
    ranges = [name for name, value in i_states.items() if isinstance(value, tuple | list)]
    cohorts = whole(cohorts)
    if len(ranges) != 1 or len(i_states[ranges[0]]) != 2 or cohorts < 1:
        raise InputError(
            "density needs one or more cohorts and the range of exactly one i-state, as in "
            "density(function, length=(0.6, 3.0))."
        )
    name, recipe = ranges[0], functools.partial(density, function, **i_states)
    lowest, highest = i_states.pop(name)
    if not is_traced((lowest, highest)):
        lowest, highest = float(lowest), float(highest)
        if not -np.inf < lowest < highest < np.inf:
            raise InputError(f"The range of {name} must be finite and run upwards.")
    span = highest - lowest
    inset = by_precision(4e-16, 2e-7)  # the density may be infinite at an end of its range

    def along(u: np.ndarray) -> Any:
        x = lowest + span * u
        x = x.clip(lowest + inset * abs(lowest), highest - inset * abs(highest))
        return span * _at_each(function, x)

    mesh = _first_mesh(cohorts)
    numbers, moments = _integrals(along, mesh[:-1], mesh[1:])
    if not is_traced(numbers):
        mesh, numbers, moments = _refined(along, mesh, name)
    number, mean, width = _cohorts(mesh, numbers, moments, cohorts)
    mean, width = lowest + span * mean, span * width
    columns = {"number": number, name: mean, f"{name}_width": width}
    for other, value in i_states.items():
        columns[other] = _at_each(value, mean) if callable(value) else value
        if callable(value):
            ends = ((mean + side * width / 2).clip(lowest, highest) for side in (-1, 1))
            low, high = (_at_each(value, end) for end in ends)
            columns[f"{other}_width"] = high - low
    if any(np.ndim(value) for value in i_states.values() if not callable(value)):
        return columns
    return {Cut(recipe, columns): columns.pop("number")} | columns


class Cut(str):
    """The key "number" of a density's columns, which remembers how to cut them again. It is a key
    because that is what survives `{"food": 0.2, **density(...)}`."""

    recipe: Callable[..., dict[str, Any]]
    columns: dict[str, Any]

    def __new__(cls, recipe: Callable[..., dict[str, Any]], columns: dict[str, Any]) -> "Cut":
        key = super().__new__(cls, "number")
        key.recipe = recipe
        key.columns = {n: x.copy() if isinstance(x, np.ndarray) else x for n, x in columns.items()}
        return key

    def __reduce__(self) -> tuple[Any, ...]:
        return str, ("number",)  # a recipe may hold a lambda, which pickle refuses

    def is_intact_in(self, start: Mapping[str, Any]) -> bool:
        def is_same(now: Any, then: Any) -> bool:
            return now is then or (not is_traced((now, then)) and np.array_equal(now, then))

        others = [x for n, x in start.items() if n not in self.columns and not hasattr(x, "items")]
        is_alone = all(np.size(x) == 1 for x in others)
        return is_alone and all(is_same(start.get(n), x) for n, x in self.columns.items())


def cut_finer(start: Any, factor: int) -> Any:
    """A start whose densities are cut into `factor` times as many cohorts."""
    if factor == 1 or not isinstance(start, Mapping):
        return start
    finer = {name: cut_finer(value, factor) for name, value in start.items()}
    for key in start:
        if isinstance(key, Cut) and key.is_intact_in(start):
            finer |= key.recipe(cohorts=factor * len(start[key]))
    return finer


def _first_mesh(cohorts: int) -> np.ndarray:
    """It holds the edges of cohorts of equal width."""
    cells = cohorts * -(-_CELLS // cohorts)
    low, high = (0.5 ** np.arange(1, k + 1) / cells for k in (_LOW_HALVINGS, _HIGH_HALVINGS))
    return np.unique(np.concatenate([np.arange(cells + 1) / cells, low, 1 - high]))


def _integrals(along: Function, low: Any, high: Any, rule: Any = _GAUSS) -> tuple[Any, Any]:
    """Each cell's number, and the sum of its individuals' distances from its lower edge."""
    nodes, weights = rule
    half = (high - low)[:, None] / 2
    offsets = half * (nodes[None, :] + 1)
    parts = along(low[:, None] + offsets) * (half * weights[None, :])
    return parts.sum(axis=1), (parts * offsets).sum(axis=1)


def _refined(along: Function, mesh: np.ndarray, name: str) -> tuple[np.ndarray, Any, Any]:
    """A mesh on which the quadrature has converged, with its cells' integrals."""
    low, high = mesh[:-1], mesh[1:]
    done: list[tuple[np.ndarray, ...]] = []
    total = doubt = 0.0
    for halvings in range(_MOST_HALVINGS):
        middle = (low + high) / 2
        low, high = np.concatenate([low, middle]), np.concatenate([middle, high])
        numbers, moments = _integrals(along, low, high)
        if not np.isfinite(numbers).all():
            raise InputError(
                f"The density is not finite everywhere in the range of {name}. Mend the function, "
                "or narrow the range."
            )
        errors = np.abs(numbers - _integrals(along, low, high, _LOBATTO)[0])
        scale = total + np.abs(numbers).sum()
        # The second term allows for a function that computes in float32.
        is_open = errors > _CELL_ERROR * scale + 1e-6 * np.abs(numbers)
        is_open |= halvings + 1 < _SEARCH_HALVINGS
        is_last = halvings + 1 == _MOST_HALVINGS or is_open.sum() > max(_MOST_CELLS, 2 * len(mesh))
        goes_on = is_open & (high - low > 4 * np.spacing(high)) & (not is_last)
        done.append((low[~goes_on], numbers[~goes_on], moments[~goes_on]))
        total += np.abs(numbers[~goes_on]).sum()
        doubt += errors[is_open & ~goes_on].sum()
        low, high = low[goes_on], high[goes_on]
        if not goes_on.any():
            break
    if doubt > _TOTAL_ERROR * total:
        raise InputError(
            f"The density has no finite sum over the range of {name}, or is too rough to be "
            "summed. Keep the range away from where it is infinite, or give the cohorts as columns."
        )
    if total == 0:
        warnings.warn(
            f"The density is 0 wherever it was evaluated. If it has a very narrow peak, narrow the "
            f"range of {name} to that.",
            stacklevel=3,
        )
    low, numbers, moments = map(np.concatenate, zip(*done, strict=True))
    order = np.argsort(low)
    return np.append(low[order], 1.0), numbers[order], moments[order]


def _cohorts(mesh: np.ndarray, numbers: Any, moments: Any, count: int) -> tuple[Any, Any, Any]:
    """Each cohort's number, mean, and the width that gives it the variance of its individuals."""
    xp: Any = jnp if is_traced(numbers) else np
    lengths = xp.asarray(np.diff(mesh))
    edges, nodes = _edges(xp, mesh, numbers, count), xp.asarray(mesh)
    # The edges cut some cells into parts, which share the cell's individuals by length.
    points = xp.sort(xp.concatenate([nodes, edges[1:-1]]))
    low, sizes = points[:-1], xp.diff(points)
    cell = xp.searchsorted(nodes[1:-1], low, side="right")
    cohort = xp.searchsorted(edges[1:-1], low, side="right")
    lean = _quotient(xp, moments, numbers, lengths / 2) - lengths / 2
    inside, places = numbers[cell] * sizes / lengths[cell], low + sizes / 2 + lean[cell]

    def summed(values: Any) -> Any:
        if xp is np:
            return np.bincount(cohort, values, count)
        return jax.ops.segment_sum(values, cohort, count)

    number = summed(inside)
    mean = _quotient(xp, summed(inside * places), number, (edges[:-1] + edges[1:]) / 2)
    # An even spread over a width w has the variance w² / 12.
    room = xp.diff(edges)
    squares = (sizes**2 + 12 * (places - mean[cohort]) ** 2) / room[cohort] ** 2
    width = room * _root(xp, _quotient(xp, summed(inside * squares), number, 1.0))
    return number, mean, xp.minimum(width, 2 * xp.minimum(mean, 1 - mean))


def _edges(xp: Any, mesh: np.ndarray, numbers: Any, count: int) -> Any:
    lengths, middles = np.diff(mesh), (mesh[:-1] + mesh[1:]) / 2
    shares = _quotient(xp, xp.abs(numbers), xp.abs(numbers).sum(), 0.0)
    roots = _root(xp, shares) * np.sqrt(lengths)
    weights = lengths
    for gain, monitor in zip(_GAINS, (shares, roots, roots * np.sqrt(middles)), strict=True):
        monitor = _quotient(xp, monitor, monitor.sum(), 0.0)
        weights = weights + gain * xp.maximum(monitor - _STEEP * lengths, 0.0).sum() * monitor
    sums = xp.concatenate([xp.zeros(1), xp.cumsum(weights)])
    return xp.interp(np.arange(count + 1) / count * sums[-1], sums, mesh)


def _quotient(xp: Any, numerator: Any, denominator: Any, otherwise: Any) -> Any:
    """Finite, with its derivative, where a far tail of the density underflows."""
    usable = xp.abs(denominator) > by_precision(1e-140, 1e-18)
    return xp.where(usable, numerator / xp.where(usable, denominator, 1.0), otherwise)


def _root(xp: Any, value: Any) -> Any:
    usable = value > by_precision(1e-140, 1e-18)
    return xp.where(usable, xp.sqrt(xp.where(usable, value, 1.0)), 0.0)


def _at_each(function: Function, points: Any) -> Any:
    """Evaluate a function that may be written for single numbers, with math or a plain if."""
    flat = points.ravel()
    if is_traced(points):
        return as_floats(jax.vmap(function)(flat), "The density").reshape(points.shape)
    # The quick ways first. A fault in the function itself comes through in the last.
    with contextlib.suppress(Exception):
        values = function(flat)
        if np.shape(values) == flat.shape:
            return as_floats(values, "The density").reshape(points.shape)
    if is_traced(function(flat[0])):
        with contextlib.suppress(TypeError):
            return jax.vmap(function)(jnp.asarray(flat)).reshape(points.shape)
    return as_floats([function(x) for x in flat], "The density").reshape(points.shape)
