"""One attempt at a fixed point of the yearly map: some periods of simulation, then Newton's method.

A member may be pinned: scaled back to a set amount after each period. The iteration then settles
its distribution, and the factor says how it would grow. What dwindles away is pinned at a
negligible amount, which shows whether it could invade.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._engine.cohorts import select
from ..._model.numbers import ratio
from .map_slopes import Coordinates, Slopes, Survey, coordinates, membership, survey
from .period_map import YearlyMap

NEGLIGIBLE, DWINDLED = 1e-30, 1e-15  # of a member's usual amount
_MOST_SURVEYS = 30
_HOLD = 16  # periods for which a crowd is held


class Begin(NamedTuple):
    point: Any
    pins: Any  # the amount at which each member is pinned, or 0
    fixed: Any  # other entries that stay as they are
    warm_up: Any  # periods to simulate; with a minus in damped steps, which calm oscillations
    crowd: Any  # members whose sum is held in place of all that, to see how it would grow
    slopes: Slopes  # from a point nearby, if any are active


class Iterate(NamedTuple):
    point: Array
    pins: Array
    steps: Array
    surveys: Array
    size: Array  # of the last step
    was_surveyed: Array
    wants_survey: Array
    growth: Array  # of a crowd, as the logarithm of the factor for each period
    is_over: Array
    converged: Array
    last: Survey


def usual_point(year: YearlyMap, parameters: Array) -> Array:
    """The model's own start, with a little of every member."""
    belongs, usual = membership(year), year.first_point(parameters)
    firsts = np.array([member.places[0] for member in year.members], int)
    smallest = jnp.min(jnp.where(belongs @ usual > 0, belongs @ usual, 1.0), initial=1.0)
    return usual.at[firsts].add(jnp.where(belongs @ usual > 0, 0.0, 1e-3 * smallest))


def blank(year: YearlyMap) -> Survey:
    point, outputs = jnp.zeros(year.size), jnp.zeros(len(year.outputs))
    slopes = Slopes(jnp.outer(point, point), jnp.outer(outputs, point), point > 0, point)
    return Survey(point, outputs, slopes, jnp.zeros(()), jnp.zeros(()))


def attempt(year: YearlyMap, parameters: Array, usual: Array, begin: Begin) -> Iterate:
    belongs, breeds = membership(year), np.array([m.breeds for m in year.members], bool)
    ledgers = np.concatenate([[], *map(np.ravel, jax.tree.leaves(year.places.ledgers))])
    is_ledger, in_crowd = np.isin(np.arange(year.size), ledgers), belongs.T @ begin.crowd > 0
    is_held = jnp.any(in_crowd)

    def pin(point: Array, pins: Array) -> Array:
        factors = belongs.T @ ratio(pins, belongs @ point)
        return point * jnp.where(belongs.T @ pins > 0, factors, 1.0)

    def iterate(now: Iterate) -> Iterate:
        totals = belongs @ now.point
        dwindles = breeds & (now.pins == 0) & (totals > 0) & (totals < DWINDLED * (belongs @ usual))
        pins = jnp.where(dwindles & ~is_held, NEGLIGIBLE * (belongs @ usual), now.pins)
        point, is_warm = pin(now.point, pins), (now.steps >= jnp.abs(begin.warm_up)) & ~is_held
        at = coordinates(year, point, usual)
        # Slopes are dear, so the last ones serve for as long as the steps shrink quickly.
        surveys = is_warm & (now.wants_survey | jnp.any(at.active != now.last.slopes.active))
        seen = survey(year, parameters, point, at, surveys)
        slopes = select(surveys, seen.slopes, now.last.slopes)
        seen = seen._replace(slopes=slopes)
        image = jnp.where(begin.fixed, point, pin(seen.image, pins))
        free = seen._replace(slopes=slopes._replace(image=slopes.image * ~begin.fixed[:, None]))
        factor = jnp.where(is_held, ratio(in_crowd @ image, in_crowd @ point), 1.0)

        def simulate() -> tuple[Array, Array]:
            held = jnp.where(in_crowd, ratio(image, factor), image)
            is_damped = (begin.warm_up < 0) & ~is_held
            return jnp.where(is_damped, _damped(belongs, point, image), held), jnp.asarray(jnp.inf)

        new, size = jax.lax.cond(
            is_warm, lambda: _newton(belongs, point, image, pins > 0, at, free), simulate
        )
        is_slow = (size > now.size / 3) | ~(size < 0.3)
        is_retaken = is_warm & is_slow & ~surveys
        new = jnp.where((is_ledger & is_warm) | is_retaken, point, new)
        is_stuck = now.was_surveyed & (size < 1e-7) & (size > now.size / 2)
        converged = surveys & ((size < 1e-11) | is_stuck)
        is_lost = ~jnp.isfinite(new).all() | (surveys & (seen.drift > 1e-6))
        is_late = (now.surveys >= _MOST_SURVEYS) | (is_held & (now.steps + 1 >= _HOLD))
        is_over = converged | is_lost | is_late
        growth = now.growth + jnp.where(2 * now.steps >= _HOLD, 2 * jnp.log(factor) / _HOLD, 0.0)
        return Iterate(
            jnp.where(is_over, point, new), pins, now.steps + 1, now.surveys + surveys, size,
            surveys, is_slow | (size < 1e-11), jnp.where(is_lost, jnp.nan, growth), is_over,
            converged & ~is_lost, seen,
        )  # fmt: skip

    no, none = jnp.zeros((), bool), jnp.zeros((), int)
    first = Iterate(
        begin.point, begin.pins, none, none, jnp.asarray(jnp.inf), no, no, jnp.zeros(()), no, no,
        blank(year)._replace(slopes=begin.slopes),
    )  # fmt: skip
    return jax.lax.while_loop(lambda now: ~now.is_over, iterate, first)


def _damped(belongs: np.ndarray, point: Array, image: Array) -> Array:
    """Moves the amounts only a little way to their image, and less where that is far larger."""
    before, after = belongs @ point, belongs @ image
    share = jnp.where(before > 0, 0.2 * ratio(before, jnp.maximum(before, after)), 1.0)
    return jnp.where(belongs.sum(axis=0) > 0, point + (belongs.T @ share) * (image - point), image)


def _newton(
    belongs: np.ndarray, point: Array, image: Array, pinned: Array, at: Coordinates, seen: Survey
) -> tuple[Array, Array]:
    """The next point, and the size of the step. Entries that are not active follow the map."""
    is_amount, is_pinned = belongs.sum(axis=0) > 0, belongs.T @ pinned > 0
    active, residual = seen.slopes.active, (image - point) / at.scale
    # Scaling back a pinned total removes that direction from the image.
    slopes = seen.slopes.image
    factors = ratio(belongs.T @ (belongs @ image), belongs.T @ (belongs @ seen.image))
    slopes = jnp.where(is_pinned, factors, 1.0)[:, None] * slopes
    of_totals = ratio((belongs * at.scale[None]) @ slopes, (belongs @ image)[:, None])
    slopes -= jnp.where(is_pinned, image / at.scale, 0.0)[:, None] * (belongs.T @ of_totals)
    # Dividing the other conditions by their totals removes the empty solution.
    shares = belongs.T @ (belongs * at.weight[None])
    matrix = jnp.eye(len(point)) - slopes + jnp.where(is_pinned, 0.0, residual)[:, None] * shares
    matrix = jnp.where(active[:, None], matrix, jnp.eye(len(point)))
    step = jnp.linalg.solve(matrix, jnp.where(active, residual, 0.0))
    # A slot that is about to fill is not active yet, and must not pass for converged.
    filling = jnp.where(active, 0.0, ratio(image, belongs.T @ (belongs @ image)))
    size = jnp.max(jnp.maximum(jnp.abs(step) * at.weight, filling))
    step /= jnp.maximum(1.0, jnp.max(jnp.where(is_amount, step / 4, 2 * jnp.abs(step)) * at.weight))
    step = jnp.where(is_amount, jnp.maximum(step, -0.9), jnp.clip(step, -0.5, 0.5))
    is_emptied = is_amount & (image == 0)
    return jnp.where(active & ~is_emptied, point + step * at.scale, image), size
