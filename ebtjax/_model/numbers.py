"""Floating-point conventions: the working precision, and arithmetic that is safe at zero."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer

from .._errors import InputError


def float_type() -> np.dtype:
    """float64 once JAX has it enabled, otherwise float32."""
    return jax.dtypes.canonicalize_dtype(np.float64)


def by_precision(double: float, single: float) -> float:
    return double if float_type() == np.float64 else single


def rounding_margin() -> float:
    """Relative differences below this are taken for accumulated rounding."""
    return by_precision(1e-11, 1e-5)


def vanishing() -> float:
    """A magnitude far below any unit in use, whose inverse powers are still finite."""
    return by_precision(1e-70, 1e-17)


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def is_tracing() -> bool:
    """Whether the caller is inside `jax.jit` or the like, even if its own values are plain."""
    return is_traced(jax.device_put(np.int32(0)))


def is_literal(value: Any) -> bool:
    """Whether a user's function returned a plain number, known before any run."""
    return isinstance(value, int | float)


def as_floats(value: Any, what: str) -> Any:
    """`value` as an array in the working precision, on the host unless it is traced."""
    if is_traced(value):
        return jnp.asarray(value, float_type())
    try:
        if value is None or np.asarray(value).dtype.kind in "USc":
            raise ValueError
        return np.asarray(value, float_type())
    except (TypeError, ValueError):
        raise InputError(f"{what} must be numeric, not {value!r}.") from None


def ratio(numerator: Any, denominator: Any) -> Array:
    """numerator / denominator, or 0 where the denominator is not positive.

    Both are first divided by a constant copy of the denominator, so derivatives of every order
    stay finite while a population dwindles to nothing.
    """
    usable = denominator > by_precision(1e-280, 1e-30)
    denominator = jnp.where(usable, denominator, 1.0)
    inverse = jax.lax.stop_gradient(1 / denominator)
    return jnp.where(usable, (numerator * inverse) / (denominator * inverse), 0.0)


def rounding_error() -> float:
    """Relative errors below this say nothing about the method."""
    return by_precision(1e-9, 1e-5)


def nearby_decimal(value: Array, most: float = np.inf) -> Array:
    """The short decimal from which a value differs only by rounding, and by no more than `most`;
    or else the value."""
    fixed = jax.lax.stop_gradient(value)
    powers = jnp.asarray([10.0**k for k in range(int(by_precision(23, 11)))], float_type())
    places = by_precision(6, 2) - jnp.floor(jnp.log10(jnp.abs(fixed) + np.finfo(value.dtype).tiny))
    scale = powers[jnp.clip(places, 0, len(powers) - 1).astype(jnp.int32)]
    rounded = jnp.round(fixed * scale) / scale
    is_near = jnp.abs(rounded - fixed) <= jnp.minimum(10 * rounding_margin() * jnp.abs(fixed), most)
    return jnp.where(is_near, rounded, fixed) + (value - fixed)
