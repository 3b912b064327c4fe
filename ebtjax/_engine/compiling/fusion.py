"""Steers XLA's fusion on the CPU, where its own choices make a step several times slower.

Other platforms get the plain operations.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from ..shapes import Count, Flag, Scalar

_WIDEST_FUSED_REDUCTION = 32
Unary = Callable[[Array], Array]


def elementwise(name: str, plain: Unary, on_cpu: Unary) -> Primitive:
    """An operation that has its own code for the CPU. The caller gives it a derivative."""
    primitive = Primitive(name)
    primitive.def_impl(plain)
    primitive.def_abstract_eval(lambda x: x)
    batching.defvectorized(primitive)
    lowered = functools.partial(mlir.lower_fun, multiple_results=False)
    mlir.register_lowering(primitive, lowered(plain))
    mlir.register_lowering(primitive, lowered(on_cpu), platform="cpu")
    return primitive


def unrepeatable(x: Array) -> Array:
    """XLA copies a chain of cheap operations into each of its users, however long the chain is,
    but never a division. So this divides by a one that XLA cannot see, and that LLVM then removes.
    """
    bits = lax.bitcast_convert_type(x, f"int{8 * x.dtype.itemsize}")
    return x / ((bits | 1) & 1).astype(x.dtype)


_once = elementwise("computed_once", lambda x: x, unrepeatable)
ad.deflinear2(_once, lambda cotangent, _: [_once.bind(ad.instantiate_zeros(cotangent))])


def computed_once(tree: Any) -> Any:
    """The same values, stored for their users to share; so are their derivatives."""

    def stored(x: Any) -> Any:
        is_float = isinstance(x, Array) and jnp.issubdtype(x.dtype, jnp.floating)
        return _once.bind(x) if is_float else x

    return jax.tree.map(stored, tree)


def in_any_member(flag: Flag) -> Flag:
    """One flag for all members under `vmap`, so that a `cond` on it really skips its work."""
    return unvmap_any(flag)


def branch(
    flag: Flag, action: Callable[..., Any], otherwise: Callable[..., Any], *values: Any
) -> Any:
    """`lax.cond`. Reverse mode does the action again, rather than pass all its arrays out of it."""
    return lax.cond(flag, jax.checkpoint(action, prevent_cse=False), otherwise, *values)


def total(values: Array) -> Scalar:
    """The sum of all values."""
    return jnp.sum(_folded(values))


def row_totals(values: Array) -> Array:
    """The sum of each row of a matrix, as a column, or that of a vector."""
    return jax.vmap(total)(values)[:, None] if values.ndim > 1 else total(values)


def any_of(flags: Array) -> Flag:
    return total(jnp.where(flags, 1.0, 0.0)) > 0


def largest(values: Array) -> Scalar:
    return jnp.max(_folded(values))


def first_least(values: Array) -> Count:
    """Like `argmin` of a vector, which XLA computes for one value at a time."""
    values = computed_once(values)
    position = lax.iota(values.dtype, len(values))
    last = len(values) - 1.0  # where all are NaN
    return -largest(-jnp.where(values <= -largest(-values), position, last)).astype(jnp.int32)


def _folded(values: Array) -> Array:
    """XLA fuses a reduction with the arithmetic before it only if every axis is short."""
    if values.size <= _WIDEST_FUSED_REDUCTION:
        return values
    lengths = [n for n in range(2, _WIDEST_FUSED_REDUCTION + 1) if values.size % n == 0]
    length = max(lengths, key=lambda n: (n % 8 == 0, n), default=values.size)
    return computed_once(values.reshape(-1, length))  # or XLA would undo the reshaping
