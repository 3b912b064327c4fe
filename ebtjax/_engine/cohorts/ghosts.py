"""Derivatives where a number of individuals is exactly zero.

An empty slot stands still and is soon reused, so the derivative of its number would be lost: that
by a harvest which takes all, or by a fecundity, a stocking or a start of 0. Where such a zero is
differentiated, it therefore becomes a ghost: far too few to show in any sum, yet alive.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from ..._model.numbers import by_precision, float_type, is_traced
from ..shapes import Scalar, SlotFlags, Slots


def ghost_if_zero(number: Any, parents: Any = 1.0) -> Any:
    """The same number, unless it is 0 and has a derivative. Where there are no `parents` it stays
    0, for else the ghosts of an absent species could in the end invade."""
    if not is_traced(number):
        return number
    return _replaced(number, 0.0, _ghost() * jax.lax.stop_gradient(parents))


def short_of_one(share: Any) -> Any:
    """The same share, unless it is 1 and has a derivative. `remainder` then leaves a ghost."""
    return _replaced(share, 1.0, 1 - _eps()) if is_traced(share) else share


def remainder(share: Any) -> Any:
    return _replaced(1 - share, _eps(), _ghost()) if is_traced(share) else 1 - share


def is_negligible(before: Slots, after: Slots, population: Scalar) -> SlotFlags:
    """Whether a step has left too few for even the rounding of the rounding of the population.

    A ghost is held against the number with which it began.
    """
    is_ghost = before < by_precision(1e-60, 1e-19) * population
    return after <= jnp.where(is_ghost, by_precision(1e-130, 1e-35), _eps() ** 2 * population)


def without_ghosts(values: Any) -> Any:
    """An output on the host, or zeros if it never holds more than ghosts."""
    return values * (not np.abs(values).max(initial=0.0) < by_precision(1e-80, 1e-20))


def _ghost() -> float:
    """It takes 200 e-folds to matter in float64, and the square of its inverse is finite."""
    return by_precision(1e-100, 1e-24)


def _eps() -> float:
    return float(jnp.finfo(float_type()).eps)


@jax.custom_jvp
def _replaced(value: Array, old: Any, new: Any) -> Array:
    return value


@functools.partial(_replaced.defjvp, symbolic_zeros=True)
def _replaced_jvp(primals: Any, tangents: Any) -> tuple[Array, Any]:
    (value, old, new), (tangent, _, _) = primals, tangents
    if isinstance(tangent, SymbolicZero):
        return value, tangent
    return jnp.where(value == old, new + (value - jax.lax.stop_gradient(value)), value), tangent
