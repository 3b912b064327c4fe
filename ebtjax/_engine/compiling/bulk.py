"""Keeps the compile time of a large differentiable loop in proportion to its size.

`configure` has XLA compile a time loop as one function, which runs several times faster. But the
time that this takes grows with the square of the function's size, and the reverse mode of a large
model would take many minutes. XLA leaves a loop with a sort in pieces, so a large loop gets one.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import jaxprs_in_params

_MOST_OPERATIONS = 44_000  # about two minutes as one function
_FORWARD, _REVERSE = 2, 4  # how much larger each mode of differentiation makes a step


def operations(equations: Sequence[Any]) -> int:
    """How many these equations of a jaxpr are, with all that they call."""
    inner = (jaxpr for own in equations for jaxpr in jaxprs_in_params(own.params))
    return len(equations) + sum(operations(own.eqns) for own in inner)


def split_if_bulky(carried: Any, size: int) -> Any:
    """The same values, which a loop of `size` operations carries from step to step."""
    if jax.default_backend() != "cpu":
        return carried
    if size > _MOST_OPERATIONS:
        return with_a_sort(carried)
    return _split_derivatives(size, carried) if _REVERSE * size > _MOST_OPERATIONS else carried


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _split_derivatives(size: int, carried: Any) -> Any:
    return carried


@_split_derivatives.defjvp
def _(size: int, primals: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
    # The identity, in the one form that can have a transpose of its own under every transformation.
    tangent = jax.lax.custom_linear_solve(
        lambda x: x, tangents[0], lambda _, x: x, lambda _, x: with_a_sort(x)
    )
    return split_if_bulky(primals[0], _FORWARD * size), tangent


def with_a_sort(tree: Any) -> Any:
    (first, *rest), structure = jax.tree.flatten(tree)
    sample = first.ravel()[0]
    zero = jnp.sort(jnp.stack([sample > 0, sample < 0]).astype(jnp.int32))[0]
    return structure.unflatten([first + zero.astype(first.dtype), *rest])
