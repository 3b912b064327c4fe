"""One attempt at a fixed point of the period map: some periods of simulation, then Newton's method.

For the map P with Jacobian J, a step solves

    (J - I - (P(x) - x) wᵀ) Δx = -(P(x) - x).

Here w is the gradient of the logarithm of a component's size. That term makes this Newton's method
on the change per capita, which lacks the empty solution. J is dear, so it is kept for as long as
the steps shrink quickly (the chord method).

Where nothing depends on time, the warm-up may end in a mean over whole lives. A population that
cycles is nearer to its equilibrium on average than it ever is.

A component may be pinned: scaled back to a set amount after each period. The iteration then settles
its distribution, and the factor says how it would grow. What dwindles away is pinned at a
negligible amount, which shows whether it could invade.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._engine.cohorts.arrays import select
from ..._model.numbers import ratio
from ..numerics.arrays import INFINITY, NO, NONE, Count, Flag, Parameters, Scalar, Vector
from ..numerics.newton import Iterate, Step, newton, newton_step
from .map_slopes import Linearisation, MapSlopes, Scaling, linearise, scaling_at
from .period_map import PACES_IN_A_LIFE, PeriodMap
from .search import seed_amount

NEGLIGIBLE, DWINDLED = 1e-30, 1e-15  # of a component's usual amount: both are felt by no one
MOST_DRIFT = 1e-6  # a later period that differs from the first by more is not the same map
_TOLERANCE = 1e-11  # stricter than usual, since slopes by differences converge only linearly
_MOST_JACOBIANS, _MOST_DEAR_JACOBIANS = 30, 12
_CHORD_GAIN, _CHORD_REACH = 3, 0.3  # old slopes must shrink the step so much, and to below this
_MOST_RISE, _MOST_FALL, _MOST_SHIFT = 4, 0.9, 0.5  # of an amount and of other entries, in one step
_DOOMED = 3.0  # times its amount: one that declines, and is so far from any balance, is absent
_ASTRAY = 3.0  # a long step that is so many times the last is not worth more dear Jacobians
_DAMPING = 0.2  # the share of the way to its image that an amount goes in a damped period
_HOLD = 16  # periods for which a crowd is held; its growth is the mean of the second half

Pins = Float[Array, " components"]  # the amount at which each is pinned, or 0


class MapStart(NamedTuple):
    """Its arrays come from the search, or from the host."""

    point: Float[Any, " unknowns"]
    pins: Float[Any, " components"]
    fixed: Bool[Any, " unknowns"]  # other entries that stay as they are
    slopes: MapSlopes  # from a point nearby, if any are active
    crowd: Bool[Array, "#components"] = NO  # whose sum is held instead, to see how it would grow
    warm_up: Count = NONE  # periods to simulate
    is_damped: Flag = NO  # whether they go only part of the way, which calms oscillations
    averaged: Count = NONE  # how many of the last are instead the mean over a life


class MapAttempt(NamedTuple):
    point: Vector  # the last that was mapped
    trial: Vector  # the next
    pins: Pins
    seen: Linearisation
    growth: Scalar  # of a crowd, as the logarithm of the factor for each period
    size: Scalar = INFINITY  # of the last step, be it with old slopes; infinite in the warm-up
    jacobians: Count = NONE
    wants_jacobian: Flag = NO


def usual_point(period_map: PeriodMap, parameters: Parameters) -> Vector:
    """The model's own start, with a little of every component."""
    usual = period_map.first_point(parameters)
    totals = period_map.amounts @ usual
    firsts = np.array([each.places[0] for each in period_map.components], int)
    return usual.at[firsts].add(jnp.where(totals > 0, 0.0, seed_amount(totals)))


def attempt(
    period_map: PeriodMap, parameters: Parameters, usual: Vector, start: MapStart
) -> Iterate[MapAttempt]:
    amounts, usual_totals = period_map.amounts, period_map.amounts @ usual
    ledgers = np.concatenate([[], *map(np.ravel, jax.tree.leaves(period_map.places.ledgers))])
    in_crowd = amounts.T @ jnp.broadcast_to(start.crowd, (len(amounts),)) > 0
    is_ledger, is_held = np.isin(np.arange(len(usual)), ledgers), jnp.any(in_crowd)
    most_jacobians = _MOST_DEAR_JACOBIANS if period_map.is_dear else _MOST_JACOBIANS

    def pin(point: Vector, pins: Pins) -> Vector:
        factors = amounts.T @ ratio(pins, amounts @ point)
        return point * jnp.where(amounts.T @ pins > 0, factors, 1.0)

    def take_step(iterate: Iterate[MapAttempt]) -> Step[MapAttempt]:
        now, steps = iterate.state, iterate.steps
        totals = amounts @ now.trial
        is_rare = (totals > 0) & (totals < DWINDLED * usual_totals)
        dwindles = period_map.breeds & (now.pins == 0) & is_rare & ~is_held
        pins = jnp.where(dwindles, NEGLIGIBLE * usual_totals, now.pins)
        point, is_warm = pin(now.trial, pins), (steps >= start.warm_up) & ~is_held
        at = scaling_at(period_map, point, usual)
        is_fresh = is_warm & (now.wants_jacobian | jnp.any(at.active != now.seen.slopes.active))
        is_mean = (steps >= start.warm_up - start.averaged) & ~is_held
        lead = jnp.where(is_warm, 0, period_map.pace * jnp.where(is_mean, PACES_IN_A_LIFE, 1) - 1)
        seen = linearise(period_map, parameters, point, at, is_fresh, lead)
        seen = seen._replace(slopes=select(is_fresh, seen.slopes, now.seen.slopes))
        image = jnp.where(start.fixed, point, pin(seen.image, pins))
        factor = jnp.where(is_held, ratio(in_crowd @ image, in_crowd @ point), 1.0)

        def solve() -> tuple[Vector, Scalar]:
            slopes = seen.slopes.image * ~start.fixed[:, None]
            slopes = _pinned_slopes(period_map, slopes, seen.image, image, pins, at.scale)
            new, size, doomed = _newton_point(period_map, point, image, slopes, pins, at)
            if not period_map.is_dear:
                return new, size
            # Letting them fall step by step would take a Jacobian for each power of ten.
            doomed &= period_map.breeds & (pins == 0) & (amounts @ image < amounts @ point)
            few = jnp.where(doomed, DWINDLED * usual_totals / 2, pins)
            return jnp.where(doomed.any() & is_fresh, pin(image, few), new), size

        def simulate() -> tuple[Vector, Scalar]:
            held = jnp.where(in_crowd, ratio(image, factor), image)
            damped = _damped(period_map, point, image)
            following = jnp.where(start.is_damped & ~is_held, damped, held)
            return jnp.where(is_mean, seen.mean, following), INFINITY

        trial, size = jax.lax.cond(is_warm, solve, simulate)
        is_slow = (size > now.size / _CHORD_GAIN) | ~(size < _CHORD_REACH)
        trial = jnp.where(is_warm & (is_ledger | (is_slow & ~is_fresh)), point, trial)
        is_lost = ~jnp.isfinite(trial).all() | (is_fresh & (seen.drift > MOST_DRIFT))
        is_lost |= period_map.is_dear & is_fresh & (size > _ASTRAY * jnp.maximum(iterate.size, 1.0))
        is_late = (now.jacobians >= most_jacobians) | (is_held & (steps + 1 >= _HOLD))
        growth = now.growth + jnp.where(2 * steps >= _HOLD, 2 * jnp.log(factor) / _HOLD, 0.0)
        new = MapAttempt(
            point=point,
            trial=trial,
            pins=pins,
            seen=seen,
            size=size,
            jacobians=now.jacobians + is_fresh,
            wants_jacobian=is_slow | (size < _TOLERANCE),
            growth=jnp.where(is_lost, jnp.nan, growth),
        )
        return Step(new, size, is_fresh & ~is_lost, is_lost | is_late, noise=period_map.noise)

    point, blank = start.point, jnp.zeros(len(period_map.outputs))
    seen = Linearisation(image=point, outputs=blank, slopes=start.slopes, mean=point)
    first = MapAttempt(point=point, trial=point, pins=start.pins, seen=seen, growth=jnp.zeros(()))
    return newton(take_step, first, tolerance=_TOLERANCE)


def _damped(period_map: PeriodMap, point: Vector, image: Vector) -> Vector:
    """Moves the amounts only a little way to their image, and less where that is far larger."""
    amounts = period_map.amounts
    before, after = amounts @ point, amounts @ image
    share = jnp.where(before > 0, _DAMPING * ratio(before, jnp.maximum(before, after)), 1.0)
    return jnp.where(period_map.is_amount, point + (amounts.T @ share) * (image - point), image)


def _pinned_slopes(
    period_map: PeriodMap, slopes: Array, plain: Vector, image: Vector, pins: Pins, scale: Vector
) -> Float[Array, "unknowns unknowns"]:
    """From those of the `plain` image. Scaling back a total removes that direction from it."""
    amounts, is_pinned = period_map.amounts, period_map.amounts.T @ pins > 0
    factors = ratio(amounts.T @ (amounts @ image), amounts.T @ (amounts @ plain))
    slopes = jnp.where(is_pinned, factors, 1.0)[:, None] * slopes
    of_totals = ratio((amounts * scale[None]) @ slopes, (amounts @ image)[:, None])
    return slopes - jnp.where(is_pinned, image / scale, 0.0)[:, None] * (amounts.T @ of_totals)


def _newton_point(
    period_map: PeriodMap, point: Vector, image: Vector, slopes: Array, pins: Pins, at: Scaling
) -> tuple[Vector, Scalar, Bool[Array, " components"]]:
    """The next point, the size of the step, and who is far from any balance.

    Entries that are not active follow the map.
    """
    amounts, is_amount = period_map.amounts, period_map.is_amount
    residual, shares = (image - point) / at.scale, amounts.T @ (amounts * at.weight[None])
    per_capita = jnp.where(amounts.T @ pins > 0, 0.0, residual)[:, None] * shares
    step = newton_step(slopes - jnp.eye(len(point)) - per_capita, residual, at.active)
    # A slot that is about to fill is not active yet, and must not pass for converged.
    filling = jnp.where(at.active, 0.0, ratio(image, amounts.T @ (amounts @ image)))
    size = jnp.max(jnp.maximum(jnp.abs(step) * at.weight, filling))
    doomed = jnp.abs(jnp.dot(amounts, step * at.weight)) > _DOOMED
    excess = jnp.where(is_amount, step / _MOST_RISE, jnp.abs(step) / _MOST_SHIFT)
    step /= jnp.maximum(1.0, jnp.max(excess * at.weight))
    shift = jnp.clip(step, -_MOST_SHIFT, _MOST_SHIFT)
    step = jnp.where(is_amount, jnp.maximum(step, -_MOST_FALL), shift)
    moves = at.active & ~(is_amount & (image == 0))
    return jnp.where(moves, point + step * at.scale, image), size, doomed
