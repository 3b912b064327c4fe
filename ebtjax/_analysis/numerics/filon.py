"""Integrals of a polynomial times exp(-zs), exact for any complex z (after Filon)."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import legendre

from .polynomials import COUNT, TO_LEGENDRE, interpolation

_TERMS, _SERIES_LIMIT = 36, 12.0


def _series() -> np.ndarray:
    points, weights = legendre.leggauss(32)
    powers = np.array([(-points / 2) ** k / math.factorial(k) for k in range(_TERMS)])
    return ((powers * weights / 2) @ interpolation((points + 1) / 2)).T


def _derivatives(end: float) -> np.ndarray:
    slopes = [legendre.legder(TO_LEGENDRE, k, scl=2) for k in range(COUNT)]
    return np.array([legendre.legval(end, coefficients) for coefficients in slopes]).T


_SERIES, _ENDS = _series(), np.vstack([_derivatives(-1.0), _derivatives(1.0)])


def times(real: Array | np.ndarray, values: Array) -> Array:
    """A real matrix times a complex one, as one real product."""
    both = real @ jnp.hstack([values.real, values.imag])
    return jax.lax.complex(*jnp.split(both, 2, axis=1))


def _powers(z: Array, first: Array, count: int) -> Array:
    return jax.lax.scan(lambda power, _: (power * z, power), first, length=count)[1]


def damped_weights(z: Array, root: Array) -> Array:
    """Weights on the nodes (rows) for the integral from 0 to 1, given `root` = exp(-z/2).

    For small z they come from a series about the middle, and for large z from partial integration.
    """
    is_small = z.real**2 + z.imag**2 < _SERIES_LIMIT**2

    def by_series() -> Array:
        return times(_SERIES, _powers(jnp.where(is_small, z, 0), root, _TERMS))

    def by_parts() -> Array:
        inverse = 1 / jnp.where(is_small, 1, z)
        ends = times(_ENDS, _powers(inverse, inverse, COUNT))
        return ends[:COUNT] - (root * root)[None] * ends[COUNT:]

    def unused() -> Array:
        return jnp.zeros((COUNT, len(z)), complex)

    small = jax.lax.cond(jnp.any(is_small), by_series, unused)
    return jnp.where(is_small[None], small, jax.lax.cond(jnp.all(is_small), unused, by_parts))
