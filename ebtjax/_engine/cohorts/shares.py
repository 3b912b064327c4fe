"""The share of a cohort that is past a threshold, at an instant and over a step.

Throughout, `distance` is how far the cohort's mean is past the threshold, and `width` is the
cohort's extent in the same measure.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._model.numbers import by_precision, vanishing
from ..compiling.fusion import computed_once

GAUSS_POINTS = (0.5 - math.sqrt(3) / 6, 0.5 + math.sqrt(3) / 6)


class Trend(NamedTuple):
    """A share during one step, as a straight line in time."""

    mean: Any
    change: Any

    def at(self, progress: Any) -> Any:
        return self.mean + self.change * (progress - 0.5)


class Path(NamedTuple):
    """A distance during one step: mean + travel s + bend (s² - 1/12), for s from -1/2 to 1/2."""

    mean: Array
    travel: Array
    bend: Array

    def straightened(self, width: Array) -> tuple[Array, Array]:
        """The mean and travel of the line that fits best while the cohort is crossing."""
        speed = jnp.abs(self.travel)
        pace = 1 / _divisor(speed, jnp.abs(self.mean) + jnp.abs(width))
        middle = jnp.where(self.travel < 0, self.mean, -self.mean) * pace
        begin, end = (_within(middle + side * jnp.abs(width) * pace, 0.5) for side in (-0.5, 0.5))
        centre, span = (begin + end) / 2, end - begin
        bend = _within(self.bend, speed / 2)  # at a turning point no line fits better than another
        return self.mean + bend * ((span**2 - 1) / 12 - centre**2), self.travel + 2 * bend * centre


def foreseen_path(first: Array, width: Array, *at_gauss_points: tuple[Array, Array]) -> Path:
    """From the distance and width at the step's beginning and at `GAUSS_POINTS`.

    A share depends on distance over width, so distances are rescaled to the first width. Without
    that and `straightened`, gradients ripple by about 1% as a crossing moves through the step.
    """
    (early, _), (late, _) = at_gauss_points
    floor = 0.01 * jnp.abs(late - early) + 1e-6 * jnp.abs(first) + vanishing()
    own = jnp.abs(width) + floor

    def rescaled(distance: Array, stretched: Array) -> Array:
        # By a factor of 2 at most: a width may also appear from nothing, at a bend in the measure.
        change = _within(jnp.abs(stretched) + floor - 1.25 * own, 0.75 * own)
        return distance * (own / (1.25 * own + change))

    early, late = (rescaled(*measures) for measures in at_gauss_points)
    mean, travel = trend_through(*computed_once((early, late)))
    return Path(mean, travel, 6 * (first - mean + travel / 2))


def share_past(distance: Array, width: Array) -> Array:
    return jnp.clip(0.5 + distance / _divisor(jnp.abs(width), distance), 0.0, 1.0)


def trend_through(early: Array, late: Array) -> Trend:
    """The line through a share at the `GAUSS_POINTS`."""
    return Trend((early + late) / 2, math.sqrt(3) * (late - early))


def share_trend(distance: Array, width: Array, travel: Array) -> Trend:
    """The least-squares line through the share, while the distance changes by `travel`.

    `distance` is the step's mean. The line has the integral and the first moment of the true
    share, even where that is a jump, as for a cohort of zero width. Any Runge-Kutta method
    therefore integrates the crossing as if it had stopped there, and can differentiate its time.

    Over individuals and time the distance is the sum of two uniform variables, so its density is
    a trapezoid: `corner` and `flat` are the lengths of its sloping and level parts that lie on
    the far side of the threshold, in units of the larger range.
    """
    width, speed = jnp.abs(width), jnp.abs(travel)
    is_fast = speed > width
    inverse = 1 / _divisor(jnp.where(is_fast, speed, width), distance)
    narrow = jnp.where(is_fast, width, speed) * inverse
    depth = 0.5 - jnp.abs(distance) * inverse
    flat = _positive_part(depth - narrow / 2)
    corner = _positive_part(depth + narrow / 2) - flat
    has_corner = narrow > by_precision(1e-9, 1e-4)
    along = jnp.where(has_corner, corner / jnp.where(has_corner, narrow, 1.0), 1.0 * (depth > 0))
    along = computed_once(along)
    tail = along * corner / 2 + flat
    change = jnp.where(
        is_fast,
        along * corner * (3 - 2 * corner) + 6 * flat * (1 - flat - narrow),
        along * corner * (3 - 2 * along),
    )
    return Trend(jnp.where(distance >= 0, 1 - tail, tail), jnp.where(travel < 0, -change, change))


def _divisor(extent: Array, distance: Array) -> Array:
    # The floor keeps quotients and their derivatives finite, and changes no share.
    floor = 1e-6 * jnp.abs(distance) + vanishing() / 4
    return jnp.where(extent > floor, extent, floor)


def _within(value: Array, bound: Any) -> Array:
    return jnp.where(value > bound, bound, jnp.where(value < -bound, -bound, value))


def _positive_part(value: Array) -> Array:
    return jnp.where(value > 0, value, 0.0)
