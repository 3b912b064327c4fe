"""Exponentials, logarithms and powers that a CPU computes for many values at once.

XLA calls the C library for each value of a power, and of a logarithm in some versions. These are
range reductions with a series (Cody & Waite 1980), good to three units in the last place.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.interpreters import ad

from .fusion import elementwise, unrepeatable

# ln 2 in two parts; the first ends in zeros, so that its multiples are exact.
_LN2_HIGH, _LN2_LOW = 0.693147180369123816490, 1.90821492927058770002e-10
_MANTISSA, _BIAS = 52, 1023
_UNDERFLOW, _OVERFLOW = -708.3, 710.4  # where the exponent's bits are those of 0 and of infinity


def _bits(x: Any) -> Any:
    return np.float64(x).view(np.int64) if isinstance(x, float) else x.view(jnp.int64)


def _polynomial(x: Array, coefficients: Sequence[float]) -> Array:
    """Horner's rule in x² for the even and the odd terms, which the processor then overlaps."""
    square = x * x

    def horner(terms: Sequence[float]) -> Any:
        return terms[0] + square * horner(terms[1:]) if len(terms) > 1 else terms[0]

    return horner(coefficients[::2]) + x * horner(coefficients[1::2])


def _series_exp(x: Array) -> Array:
    """exp(x) = 2^(n-1) · 2 exp(r), with x = n ln 2 + r and |r| <= ln 2 / 2."""
    if x.dtype != np.float64:
        return lax.exp(x)
    x = jnp.where(x < _UNDERFLOW, _UNDERFLOW, jnp.where(x > _OVERFLOW, _OVERFLOW, x))
    n = lax.round(x * (1 / math.log(2)), lax.RoundingMethod.TO_NEAREST_EVEN)
    r = (x - n * _LN2_HIGH) - n * _LN2_LOW
    # Adding 2^52 leaves a whole number in the lowest bits.
    scale = (_bits(n + (2.0**_MANTISSA + _BIAS - 1)) << _MANTISSA).view(x.dtype)
    series = 2 + r * _polynomial(r, [2 / math.factorial(k) for k in range(1, 13)])
    return unrepeatable(series * scale)


def _series_log(x: Array) -> Array:
    """log(x) = n ln 2 + 2 artanh((m - 1) / (m + 1)), with x = 2^n m and √½ <= m < √2."""
    if x.dtype != np.float64:
        return lax.log(x)
    least = _bits(math.sqrt(0.5))
    shifted = _bits(x) + (_bits(1.0) - least)
    exponent = lax.shift_right_logical(shifted, np.int64(_MANTISSA))
    n = (exponent | _bits(2.0**_MANTISSA)).view(x.dtype) - (2.0**_MANTISSA + _BIAS)
    m = ((shifted & (2**_MANTISSA - 1)) + least).view(x.dtype)
    s = (m - 1) / (m + 1)
    value = n * math.log(2) + s * _polynomial(s * s, [2 / k for k in range(1, 21, 2)])
    special = jnp.where(x == 0, -np.inf, jnp.where(x > 0, x, np.nan))
    return unrepeatable(jnp.where((x > 0) & (x < np.inf), value, special))


_exp = elementwise("series_exp", lax.exp, _series_exp)
_log = elementwise("series_log", lax.log, _series_log)
ad.defjvp2(_exp, lambda tangent, value, x: tangent * value)
ad.defjvp(_log, lambda tangent, x: tangent / x)


def exp(x: Array) -> Array:
    return _exp.bind(x)


def log(x: Array) -> Array:
    return _log.bind(x)


def log_of_base(x: Array) -> Array:
    """What all powers of x share: log|x|, with a huge number in place of an infinite one."""
    size, huge = jnp.abs(x), float(jnp.finfo(x.dtype).max) ** (1 / 3)
    logarithm = log(jnp.where((size == 0) | (size == np.inf), 1.0, size))
    return jnp.where(size == 0, -huge, jnp.where(size == np.inf, huge, logarithm))


def power(x: Array, exponent: Array, logarithm: Array) -> Array:
    """x^p = ±exp(p log|x|). A negative x needs a whole p."""
    p = lax.stop_gradient(exponent)
    rest = p - 2 * jnp.floor(p / 2)
    sign = jnp.where(rest == 0, 1.0, jnp.where(rest == 1, -1.0, np.nan))
    value = jnp.where(x < 0, sign, 1.0) * exp(exponent * logarithm)
    # Only the first power has a slope at zero that is neither zero nor infinite.
    return jnp.where((x == 0) & (p == 1), x, value)
