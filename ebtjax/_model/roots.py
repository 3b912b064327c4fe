"""A value that is defined by an equation, such as the reserve with which an egg is laid."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._errors import ModelError
from .calling import as_scalar
from .numbers import float_type

_MOST_STEPS = 200  # bisection alone narrows 45 decades down to rounding in as many


def root(function: Callable[[Array], Any], low: Any, high: Any) -> Array:
    """The x from `low` to `high` at which `function(x)` is 0, for use in any of a model's methods.

    The function must be continuous, and have opposite signs at the two ends. Otherwise the result
    is NaN, and the run fails.

    The method is Newton's, kept within a bracket by bisection. Derivatives follow from the implicit
    function theorem, dx/dp = -(∂f/∂p) / (∂f/∂x), so they do not depend on the steps.
    """
    if not callable(function):
        raise ModelError("ebt.root takes a function of one number, and then a low and a high end.")

    def value(x: Array) -> Array:
        return jnp.asarray(as_scalar("The function of ebt.root", function(x)), float_type())

    ends = [jnp.asarray(as_scalar("An end of ebt.root", x), float_type()) for x in (low, high)]
    ends = jax.lax.stop_gradient(ends)
    return jax.lax.custom_root(
        value, ends[0], lambda f, _: _solved(f, *ends), lambda slope, y: y / slope(jnp.ones_like(y))
    )


def _solved(function: Callable[[Array], Array], low: Array, high: Array) -> Array:
    eps = float(jnp.finfo(float_type()).eps)
    at_low, at_high = jax.vmap(function)(jnp.stack([low, high]))
    is_bracketed = jnp.sign(at_low) * jnp.sign(at_high) <= 0

    def goes_on(carry: tuple[Array, ...]) -> Array:
        x, _, _, step, _, count = carry
        return is_bracketed & (jnp.abs(step) > 4 * eps * jnp.abs(x)) & (count < _MOST_STEPS)

    def narrowed(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        x, negative, positive, last_step, _, count = carry
        value, slope = jax.jvp(function, (x,), (jnp.ones_like(x),))
        negative, positive = jnp.where(value < 0, x, negative), jnp.where(value < 0, positive, x)
        newton = jnp.where(value == 0, x, x - value / slope)
        is_good = ((newton - negative) * (newton - positive) <= 0) & (
            jnp.isfinite(slope) | (value == 0)
        )
        is_good &= 2 * jnp.abs(newton - x) <= jnp.abs(last_step)
        new = jnp.where(is_good, newton, (negative + positive) / 2)
        return new, negative, positive, new - x, value, count + 1

    rises = at_low < at_high
    sides = jnp.where(rises, low, high), jnp.where(rises, high, low)
    first = ((low + high) / 2, *sides, high - low, at_low, jnp.zeros((), jnp.int32))
    x, *_, left, _ = jax.lax.while_loop(goes_on, narrowed, first)
    # At a pole or a jump the sign changes too, but the function does not get small.
    sizes = jnp.abs(jnp.stack([at_low, at_high]))
    is_root = jnp.abs(left) <= eps**0.5 * jnp.max(jnp.where(jnp.isfinite(sizes), sizes, 0.0))
    return jnp.where(is_bracketed & is_root, x, jnp.nan)
