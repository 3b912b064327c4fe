"""Keeps a step that is thrown away from spoiling a gradient.

A step that overshoots may take rates where they are undefined. Its result is not used, so reverse
mode sends a cotangent of 0 back through it, but 0 times NaN is NaN. The step's inputs therefore
pass `guarded`, which also gives a token of 0 that is added to its results. The token's cotangent
then says whether any result was used, and if none was, NaN is kept from the inputs.
"""

import functools
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from ..._model.numbers import float_type
from ..cohorts.arrays import World
from ..shapes import Scalar


@jax.custom_jvp
def guarded(inputs: tuple[Any, ...]) -> tuple[Any, Scalar]:
    """The last input is a finite number that each member has for itself, as the token must be."""
    return inputs, 0 * inputs[-1]


def with_token(world: World, token: Scalar) -> World:
    environment = {name: x + token for name, x in world.environment.items()}
    cohorts = {key: own._replace(number=own.number + token) for key, own in world.cohorts.items()}
    return World(environment, cohorts, world.ledgers)


@functools.partial(guarded.defjvp, symbolic_zeros=True)
def _guarded_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    leaves, structure = jax.tree.flatten(tangents[0], lambda x: isinstance(x, SymbolicZero))
    moved = [k for k, x in enumerate(leaves) if not isinstance(x, SymbolicZero)]
    token, *passed = _guard.bind(*(leaves[k] for k in moved), members=())
    for k, tangent in zip(moved, passed, strict=True):
        leaves[k] = tangent
    return guarded(primals[0]), (structure.unflatten(leaves), token)


def _passed_on(*tangents: Any, members: tuple[int, ...]) -> list[Any]:
    """`members` is the shape that `vmap` has put in front of each."""
    return [jnp.zeros(members, float_type()), *tangents]


def _transposed(cotangents: Any, *_: Any, members: tuple[int, ...]) -> list[Any]:
    is_unused = ad.instantiate_zeros(cotangents[0]) == 0

    def cleared(own: Any) -> Any:
        flag = is_unused.reshape(members + (1,) * (own.ndim - len(members)))
        return jnp.where(flag & jnp.isnan(own), 0.0, own)

    return [own if isinstance(own, ad.Zero) else cleared(own) for own in cotangents[1:]]


def _batched(tangents: Any, axes: Any, *, members: tuple[int, ...]) -> tuple[Any, list[Any]]:
    """What the members share is not guarded, for its cotangent is their sum by then."""
    own = [k for k, axis in enumerate(axes) if axis is not None]
    fronted = [jnp.moveaxis(tangents[k], axes[k], 0) for k in own]
    token, *passed = _guard.bind(*fronted, members=(len(fronted[0]), *members))
    results = dict(enumerate(tangents)) | dict(zip(own, passed, strict=True))
    return [token, *results.values()], [0, *(None if axis is None else 0 for axis in axes)]


_guard = Primitive("guard")
_guard.multiple_results = True
_guard.def_impl(_passed_on)
_guard.def_abstract_eval(lambda *own, members: [jax.core.ShapedArray(members, float_type()), *own])
mlir.register_lowering(_guard, mlir.lower_fun(_passed_on, multiple_results=True))
ad.deflinear2(_guard, _transposed)
batching.primitive_batchers[_guard] = _batched
