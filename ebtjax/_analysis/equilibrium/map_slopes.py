"""The yearly map near a point: which entries matter, on what scale, and its Jacobian there."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._model.numbers import ratio
from .period_map import YearlyMap

_NUDGE = 2e-6
_NEGLIGIBLE = 1e-13


class Coordinates(NamedTuple):
    scale: Array
    weight: Array  # the share in its population of the cohort that an entry describes

    @property
    def active(self) -> Array:
        return self.weight > _NEGLIGIBLE


class Slopes(NamedTuple):
    """By each active entry, in units of its scale."""

    image: Array
    outputs: Array
    active: Array
    scale: Array


class Survey(NamedTuple):
    image: Array
    outputs: Array
    slopes: Slopes
    cause: Array  # of the failure of a run whose accuracy is checked
    drift: Array  # how far later periods differ from the first


def membership(year: YearlyMap) -> np.ndarray:
    """A row for each member, with ones at its amounts."""
    rows = [np.isin(np.arange(year.size), member.places) for member in year.members]
    return np.reshape(rows, (-1, year.size)).astype(float)


def coordinates(year: YearlyMap, point: Array, usual: Array) -> Coordinates:
    belongs = membership(year)
    scale, weight = jnp.abs(point), ratio(point, belongs.T @ (belongs @ point))
    for name in year.scope.blueprint.layout.signed:
        place = year.places.environment[name]
        size = jnp.maximum(scale[place], jnp.abs(usual[place]))
        scale, weight = (
            scale.at[place].set(jnp.where(size > 0, size, 1.0)),
            weight.at[place].set(1.0),
        )
    for number, state, width, _ in year.internal_cohorts():
        share = weight[number]
        for name, place in state.items():
            size = jnp.abs(point[place]) + jnp.abs(point[width[name]])
            size += ratio(jnp.sum(share * size), jnp.sum(share))
            is_wide = jnp.abs(point[width[name]]) > 10 * _NUDGE * size
            scale = scale.at[place].set(size).at[width[name]].set(size)
            weight = weight.at[place].set(share).at[width[name]].set(jnp.where(is_wide, share, 0.0))
    return Coordinates(jnp.where(scale > 0, scale, 1.0), jnp.where(scale > 0, weight, 0.0))


def survey(
    year: YearlyMap, parameters: Array, point: Array, at: Coordinates, in_full: Array
) -> Survey:
    """The image and, if `in_full`, the checks and the central differences, from one loop."""
    size, active = year.size, at.active
    periods = jnp.asarray([0.0, 0.0, *year.later_periods])
    checks, order = len(periods), jnp.argsort(~active, stable=True)

    def run(job: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        rank, side = jnp.divmod(job - checks, 2)
        is_check, entry = job < checks, order[rank]
        nudge = jnp.where(is_check, 0.0, (1 - 2 * side) * _NUDGE * at.scale[entry])
        later = jnp.where(is_check, periods[job % checks], 0.0)
        image = year.image(parameters, point.at[entry].add(nudge), later, job == 1)
        row = jnp.where(is_check, job, checks + side * size + entry)
        values = found[0].at[row].set(jnp.append(image.point, image.outputs))
        return values, jnp.where(job == 1, image.cause.astype(float), found[1])

    jobs = jnp.where(in_full, checks + 2 * active.sum(), 1)
    blank = jnp.zeros((checks + 2 * size, size + len(year.outputs)))
    values, cause = jax.lax.fori_loop(0, jobs, run, (blank, jnp.zeros(())))
    centre, importance = values[0], (at.weight / at.scale)[None]
    up, down = values[checks : checks + size] - centre[None], centre[None] - values[checks + size :]

    def extent(change: Array) -> Array:
        largest = jnp.max(jnp.abs(change[:, :size]) * importance, axis=1, keepdims=True)
        return jnp.where(jnp.isfinite(change).all(axis=1, keepdims=True), largest, jnp.inf)

    # An age may sit exactly on a threshold at a pulse. Then only one side is smooth.
    is_smooth = extent(up - down) <= 0.1 * jnp.minimum(extent(up), extent(down))
    change = jnp.where(is_smooth, (up + down) / 2, jnp.where(extent(up) < extent(down), up, down))
    columns = jnp.where(active[:, None], change / _NUDGE, 0.0).T
    slopes = Slopes(columns[:size] / at.scale[:, None], columns[size:], active, at.scale)
    swell = jnp.maximum(1.0, jnp.abs(centre[:size]) / at.scale)
    drifts = jnp.abs(values[2:checks] - centre[None])[:, :size] * importance / swell[None]
    drift = jnp.where(in_full, jnp.max(drifts), 0.0)
    return Survey(centre[:size], centre[size:], slopes, cause, drift)
