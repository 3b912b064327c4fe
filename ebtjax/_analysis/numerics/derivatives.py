"""Gives a compiled solver its derivatives in both modes, and lets it run under `vmap`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import sequential_vmap

from ..._errors import InputError
from ..._model.numbers import is_traced


def one_by_one(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function whose first argument is static.

    Under `vmap` the members take turns, so a hard one does not hold up the loops of the others.
    """

    @functools.wraps(function)
    def in_turn(static: Any, *arguments: Any) -> Any:
        return sequential_vmap(functools.partial(function, static))(*arguments)

    return jax.jit(in_turn, static_argnums=0)


def with_jacobian(solve: Callable[..., Any], jacobian: Callable[..., Array]) -> Callable[..., Any]:
    """Differentiate `values, rest = solve(static, x, given)` by x.

    `jacobian(static, x, given, values, rest)` is the derivative of the values. The rest, which
    holds floats only, has none, and nothing depends on `given`.
    """

    @functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
    def solved(static: Any, x: Array, given: Any) -> Any:
        return solve(static, x, given)

    @solved.defjvp
    def _(static: Any, primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[Any, Any]:
        x, given = _first_order_only(primals[0]), jax.lax.stop_gradient(primals[1])
        values, rest = solve(static, x, given)
        slope = jacobian(static, x, given, values, rest) @ tangents[0]
        return (values, rest), (slope, jax.tree.map(jnp.zeros_like, rest))

    return solved


@jax.custom_jvp
def _first_order_only(x: Array) -> Array:
    return x


@_first_order_only.defjvp
def _(primals: Any, tangents: Any) -> Any:
    raise InputError(
        "Growth rates and equilibria have first derivatives only. For second derivatives, take "
        "finite differences of the gradient."
    )


def on_host(tree: Any) -> Any:
    """NumPy values in place of all that are not traced."""
    return jax.tree.map(lambda x: x if is_traced(x) else np.asarray(x)[()], tree)


def value_and_jacobian(function: Callable[[Array], Any], x: Array) -> tuple[Any, Any, Any]:
    """For `value, rest = function(x)`: the value, its Jacobian and the rest, in one pass."""

    def twice(x: Array) -> tuple[Any, Any]:
        value, rest = function(x)
        return value, (value, rest)

    jacobian, (value, rest) = jax.jacfwd(twice, has_aux=True)(x)
    return value, jacobian, rest
