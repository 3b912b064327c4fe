"""Polynomials on the unit interval, held as their values at fixed nodes.

Interpolation and integration are then products with matrices of weights. So is

    ∫₀¹ p(s) exp(-zs) ds,

exactly and for any complex z. That is Filon's quadrature (Filon 1928, Proc. R. Soc. Edinburgh 49).
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float
from numpy.polynomial import legendre

from ..._engine.compiling.fusion import computed_once

COUNT = 12
# Lobatto's nodes see a corner anywhere in a step. The outer two are moved a hair inwards, since a
# rate like sqrt(age) has no derivative at birth.
_INSET = 1e-10
_INNER = np.sort(legendre.legroots(legendre.legder(np.eye(COUNT)[-1])).real)
NODES = np.concatenate([[_INSET], (_INNER + 1) / 2, [1 - _INSET]])
TO_LEGENDRE = np.linalg.inv(legendre.legvander(2 * NODES - 1, COUNT - 1))
TO_POWERS = np.linalg.inv(np.vander(2 * NODES - 1))  # of 2 s - 1, the highest first
# Partial integration cancels badly for |z| below the radius. There the series in z/2 is used, whose
# first omitted term is 6³⁶/36! = 3e-14 at most.
_SERIES_RADIUS, _SERIES_TERMS = 12.0, 36

Exponents = Complex[Array, " exponents"]


def interpolation(points: Float[np.ndarray, "*points"]) -> Float[np.ndarray, "*points nodes"]:
    """Weights on the nodes that give the value at each point."""
    return legendre.legvander(2 * points - 1, COUNT - 1) @ TO_LEGENDRE


def integration(points: Float[np.ndarray, "*points"]) -> Float[np.ndarray, "*points nodes"]:
    """Weights on the nodes that give the integral from 0 to each point."""
    antiderivative = legendre.legint(TO_LEGENDRE, lbnd=-1, scl=0.5)
    return legendre.legvander(2 * points - 1, COUNT) @ antiderivative


def _moments() -> Float[np.ndarray, "nodes terms"]:
    """Weights for ∫ p(s) (1/2 - s)ᵏ / k! ds, by a Gauss rule that is exact for every k."""
    points, weights = legendre.leggauss(32)
    powers = np.array([(-points / 2) ** k / math.factorial(k) for k in range(_SERIES_TERMS)])
    return ((powers * weights / 2) @ interpolation((points + 1) / 2)).T


def _derivatives(end: float) -> Float[np.ndarray, "nodes orders"]:
    slopes = [legendre.legder(TO_LEGENDRE, k, scl=2) for k in range(COUNT)]
    return np.array([legendre.legval(end, coefficients) for coefficients in slopes]).T


INTEGRAL, WEIGHTS = integration(NODES), integration(np.ones(1))[0]
_MOMENTS, _ENDS = _moments(), np.vstack([_derivatives(-1.0), _derivatives(1.0)])
_SPECTRUM: Any
_SPECTRUM, _MODES = np.linalg.eig(INTEGRAL)
_PROJECTORS = np.einsum("aj,jb->abj", _MODES, np.linalg.inv(_MODES)).reshape(-1, COUNT)
# One of each complex pair stands for both.
_PROJECTORS = (_PROJECTORS * (1 + np.sign(_SPECTRUM.imag)))[:, _SPECTRUM.imag >= 0]
_PROJECTORS = np.hstack([_PROJECTORS.real, _PROJECTORS.imag])
_SPECTRUM = _SPECTRUM[_SPECTRUM.imag >= 0]


def weigh(weights: Float[np.ndarray, "*rows nodes"], values: Float[Array, "nodes ..."]) -> Array:
    """`weights @ values`, in a form that XLA fuses into its neighbours."""
    columns = weights.T.reshape(weights.T.shape + (1,) * (values.ndim - 1))
    if weights.ndim == 1:
        return jnp.sum(columns * values, axis=0)
    # Written out, since a sum along the first axis compiles to slow gathers.
    return jnp.asarray(sum(column * values[k][None] for k, column in enumerate(columns)))


def damping(z: Float[Array, " rates"]) -> Float[Array, "nodes nodes rates"]:
    """I - (I + z S)⁻¹ for each z, where S is `INTEGRAL`, by the partial fractions of its spectrum.

    Those cancel so much that only about nine digits are left, which is enough to precondition.
    """
    real, imaginary = (part[:, None] * z[None] for part in (_SPECTRUM.real, _SPECTRUM.imag))
    size = (1 + real) ** 2 + imaginary**2
    fractions = jnp.vstack([(real * (1 + real) + imaginary**2) / size, -imaginary / size])
    return weigh(_PROJECTORS, computed_once(fractions)).reshape(COUNT, COUNT, len(z))


def real_times(real: Array | np.ndarray, values: Complex[Array, "rows exponents"]) -> Array:
    """A real matrix times a complex one, as one real product."""
    both = real @ jnp.hstack([values.real, values.imag])
    return jax.lax.complex(*jnp.split(both, 2, axis=1))


def filon_weights(z: Exponents, root: Exponents) -> Complex[Array, "nodes exponents"]:
    """Weights on the nodes for ∫₀¹ p(s) exp(-zs) ds, given `root` = exp(-z/2).

    For small z it is  exp(-z/2) Σ zᵏ ∫ p(s) (1/2 - s)ᵏ / k! ds,
    and for large z    Σ (p⁽ᵏ⁾(0) - exp(-z) p⁽ᵏ⁾(1)) / zᵏ⁺¹.
    """
    is_small = z.real**2 + z.imag**2 < _SERIES_RADIUS**2

    def powers(base: Exponents, first: Exponents, count: int) -> Array:
        return jax.lax.scan(lambda power, _: (power * base, power), first, length=count)[1]

    def by_series() -> Array:
        return real_times(_MOMENTS, powers(jnp.where(is_small, z, 0), root, _SERIES_TERMS))

    def by_parts() -> Array:
        inverse = 1 / jnp.where(is_small, 1, z)
        ends = real_times(_ENDS, powers(inverse, inverse, COUNT))
        return ends[:COUNT] - (root * root)[None] * ends[COUNT:]

    def unused() -> Array:
        return jnp.zeros((COUNT, len(z)), complex)

    small = jax.lax.cond(jnp.any(is_small), by_series, unused)
    return jnp.where(is_small[None], small, jax.lax.cond(jnp.all(is_small), unused, by_parts))
