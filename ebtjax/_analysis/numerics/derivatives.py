"""Gives a compiled solver its derivatives in both modes, and lets it run under `vmap`."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer
from jax.custom_batching import sequential_vmap

from ..._errors import InputError

# A relative step. Rounding then costs a quotient about 1e-10, and curvature costs a central one
# less than that, and a one-sided one 1e-6, which is enough for Newton's method.
DIFFERENCE_STEP = 1e-6

T = TypeVar("T")


def difference_quotient(at: Callable[[Any], Any], step: Any, back: Any = 0, ahead: Any = 1) -> Any:
    """f'(x), where `at(k)` is f(x + k step). `back` and `ahead` say which sides may be used.

    With both it is a central difference, and otherwise a one-sided one.
    """
    return (at(1 * ahead) - at(-1 * back)) / ((1 * ahead + 1 * back) * step)


def value_and_jacobian(function: Callable[[Array], T], x: Array) -> tuple[T, Array]:
    """A function's result, and the Jacobian of the first array in it, from one pass."""

    def twice(x: Array) -> tuple[Array, T]:
        result = function(x)
        return jax.tree.leaves(result)[0], result

    return jax.jacfwd(twice, has_aux=True)(x)[::-1]


def one_by_one(function: Callable[..., T]) -> Callable[..., T]:
    """Compile a function whose first argument is static.

    Under `vmap` the members take turns, so a hard one does not hold up the loops of the others.
    """

    @functools.wraps(function)
    def in_turn(static: Any, *arguments: Any) -> T:
        return sequential_vmap(functools.partial(function, static))(*arguments)

    return jax.jit(in_turn, static_argnums=0)


def with_jacobian(solve: Callable[..., T], jacobian: Callable[..., Array]) -> Callable[..., T]:
    """Compile `result = solve(static, x, *given)`, and make it differentiable by x.

    `jacobian(static, x, result)` is the derivative of the first array in the result. The others,
    which must be floats, have none, and nothing depends on what is `given`.
    """
    solve, jacobian = one_by_one(solve), one_by_one(jacobian)
    solved = jax.custom_jvp(lambda *arguments: solve(*arguments), nondiff_argnums=(0,))

    @solved.defjvp
    def _(static: Any, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[T, T]:
        x = _first_order_only(primals[0])
        result = solve(static, x, *jax.lax.stop_gradient(primals[1:]))
        (_, *others), tree = jax.tree.flatten(result)
        slope = jacobian(static, x, result) @ tangents[0]
        return result, jax.tree.unflatten(tree, [slope, *map(jnp.zeros_like, others)])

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
    return jax.tree.map(lambda x: x if isinstance(x, Tracer) else np.asarray(x)[()], tree)
