"""The period map near a point: which entries matter, on what scale, and its Jacobian there.

The Jacobian is by finite differences: central ones, or one-sided where the map has a corner. It
costs two periods for each entry that matters, and none for the many slots that are empty.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._engine.compiling.kernels import in_kernels
from ..._model.numbers import ratio
from ..numerics.arrays import ZERO, Count, Flag, Mask, Matrix, Parameters, Scalar, Vector
from ..numerics.derivatives import DIFFERENCE_STEP, difference_quotient
from .period_map import PeriodMap

_STEP = 2 * DIFFERENCE_STEP  # a whole period gathers more rounding than one formula
_LEAST_WIDTH = 10 * _STEP  # of a cohort whose width is an unknown, so that no step changes its sign
_LEAST_WEIGHT = 1e-13  # a smaller share of a population is lost in the rounding of its totals
_CORNER = 0.1  # slopes to either side that differ by more than this share lie on two pieces
_NO_SLOPE = 1e-8  # a little above the rounding of the differences
_CHECKED = 1  # the run in which accuracy is checked; run 0 gives the image


class Scaling(NamedTuple):
    scale: Vector
    weight: Vector  # the share in its population of the cohort that an entry describes

    @property
    def active(self) -> Mask:
        return self.weight > _LEAST_WEIGHT


class MapSlopes(NamedTuple):
    """By each active entry, in units of its scale."""

    image: Matrix
    outputs: Float[Array, "outputs unknowns"]
    active: Vector  # 1 or 0; a float, so that it can be part of what is differentiated
    scale: Vector


class Linearisation(NamedTuple):
    image: Vector
    outputs: Float[Array, " outputs"]
    slopes: MapSlopes
    mean: Vector  # of the image and of those on the way to it
    cause: Scalar = ZERO  # of the failure of a run whose accuracy is checked
    drift: Scalar = ZERO  # how far later periods differ from the first


class _Runs(NamedTuple):
    point: Vector
    values: Float[Array, "runs unknowns+outputs"]
    cause: Scalar
    mean: Vector  # in which each cohort's i-states are weighted by its number
    weights: Vector


def no_slopes(period_map: PeriodMap) -> MapSlopes:
    zeros = jnp.zeros(period_map.size)
    outputs = jnp.zeros((len(period_map.outputs), period_map.size))
    return MapSlopes(image=jnp.outer(zeros, zeros), outputs=outputs, active=zeros, scale=zeros)


def scaling_at(period_map: PeriodMap, point: Vector, usual: Vector) -> Scaling:
    amounts = period_map.amounts
    scale, weight = jnp.abs(point), ratio(point, amounts.T @ (amounts @ point))
    for name in period_map.structure.layout.signed:
        place = period_map.places.environment[name]
        size = jnp.maximum(scale[place], jnp.abs(usual[place]))
        scale, weight = scale.at[place].set(jnp.where(size > 0, size, 1.0)), weight.at[place].set(1)
    for number, state, width, _ in period_map.internal_cohorts():
        share = weight[number]
        for name, place in state.items():
            size = jnp.abs(point[place]) + jnp.abs(point[width[name]])
            size += ratio(jnp.sum(share * size), jnp.sum(share))
            is_wide = jnp.abs(point[width[name]]) > _LEAST_WIDTH * size
            scale = scale.at[place].set(size).at[width[name]].set(size)
            weight = weight.at[place].set(share).at[width[name]].set(jnp.where(is_wide, share, 0.0))
    return Scaling(scale=jnp.where(scale > 0, scale, 1.0), weight=jnp.where(scale > 0, weight, 0.0))


def linearise(
    period_map: PeriodMap,
    parameters: Parameters,
    point: Vector,
    at: Scaling,
    in_full: Flag,
    lead: Count,
) -> Linearisation:
    """The image and, if `in_full`, the checks and the slopes. One loop, to compile the map once.

    First the point is taken on by `lead` periods.
    """
    size, active = period_map.size, at.active
    periods = jnp.asarray([0.0, 0.0, *period_map.later_periods])
    checks, order = len(periods), jnp.argsort(~active, stable=True)

    def run(count: Count, found: _Runs) -> _Runs:
        job, point = jnp.maximum(count, 0), found.point
        position, side = jnp.divmod(job - checks, 2)
        is_check, entry = job < checks, order[position]
        step = jnp.where(is_check, 0.0, (1 - 2 * side) * _STEP * at.scale[entry])
        later = jnp.where(is_check, periods[job % checks], 0.0)
        moved = point.at[entry].add(step)
        image = in_kernels(lambda: period_map.image(parameters, moved, later, job == _CHECKED))
        row = jnp.where(is_check, job, checks + side * size + entry)
        weight = jnp.where(period_map.counted_by < 0, 1.0, image.point[period_map.counted_by])
        weights = found.weights + weight
        # An update of the mean, and no quotient of sums, leaves a constant exactly as it is.
        share = jnp.where(weights > 0, ratio(weight, weights), 1.0)
        return _Runs(
            point=jnp.where(count < 0, image.point, point),
            values=found.values.at[row].set(jnp.append(image.point, image.outputs)),
            cause=jnp.where(job == _CHECKED, image.cause.astype(float), found.cause),
            mean=jnp.where(share < 1, found.mean + share * (image.point - found.mean), image.point),
            weights=weights,
        )

    jobs = jnp.where(in_full, checks + 2 * active.sum(), 1)
    blank = jnp.zeros((checks + 2 * size, size + len(period_map.outputs)))
    first = _Runs(point=point, values=blank, cause=ZERO, mean=point, weights=jnp.zeros(size))
    _, values, cause, mean, _ = jax.lax.fori_loop(-lead, jobs, run, first)
    centre, importance = values[0], (at.weight / at.scale)[None]
    up, down = jnp.split(values[checks:] - centre[None], 2)

    def extent(change: Array) -> Float[Array, "unknowns 1"]:
        largest = jnp.max(jnp.abs(change[:, :size]) * importance, axis=1, keepdims=True)
        return jnp.where(jnp.isfinite(change).all(axis=1, keepdims=True), largest, jnp.inf)

    def change_at(side: Array) -> Array:
        return jnp.where(side > 0, up, jnp.where(side < 0, down, 0.0))

    # An age may sit exactly on a threshold at a pulse. Then only the gentler side is smooth.
    is_smooth = extent(up + down) <= _CORNER * jnp.minimum(extent(up), extent(down))
    rises = extent(up) < extent(down)
    rows = difference_quotient(change_at, _STEP, back=is_smooth | ~rises, ahead=is_smooth | rises)
    of_image, of_outputs = jnp.split(jnp.where(active[:, None], rows, 0.0).T, [size])
    of_image /= at.scale[:, None]
    # The last of a cohort that neither grows nor is joined keep any i-state, which settles nothing.
    is_kept = jnp.max(jnp.abs(of_image - jnp.eye(size)), axis=1) < _NO_SLOPE
    of_image = jnp.where((is_kept & (period_map.counted_by >= 0))[:, None], 0.0, of_image)
    slopes = MapSlopes(image=of_image, outputs=of_outputs, active=1.0 * active, scale=at.scale)
    image, outputs = jnp.split(centre, [size])
    swell = jnp.maximum(1.0, jnp.abs(image) / at.scale)
    drifts = jnp.abs(values[_CHECKED + 1 : checks, :size] - image[None]) * importance / swell[None]
    drift = jnp.where(in_full, jnp.max(drifts), 0.0)
    return Linearisation(image, outputs, slopes, mean=mean, cause=cause, drift=drift)
