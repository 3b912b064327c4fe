"""An Equinox module, such as a small neural network, as the value of a parameter."""

import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np

from .numbers import is_traced


class Network(eqx.Module):
    """Is called like the module. Its arrays are one vector, `weights`, which can be fitted."""

    parts: ClassVar[tuple[str, ...]] = ("weights",)

    weights: Any
    shapes: tuple[tuple[int, ...] | None, ...] = eqx.field(static=True)  # None: it is no array
    others: tuple[Any, ...] = eqx.field(static=True, repr=False)  # such as activation functions
    structure: Any = eqx.field(static=True, repr=False)

    def __init__(self, module: eqx.Module) -> None:
        leaves, self.structure = jax.tree.flatten(module)
        arrays = [x.ravel() for x in leaves if eqx.is_inexact_array(x)]
        self.weights = (jax.numpy if is_traced(arrays) else np).concatenate(arrays)
        self.shapes = tuple(x.shape if eqx.is_inexact_array(x) else None for x in leaves)
        self.others = tuple(x for x in leaves if not eqx.is_inexact_array(x))

    @property
    def module(self) -> Any:
        """The module, with the present weights."""
        leaves, others, first = [], iter(self.others), 0
        for shape in self.shapes:
            if shape is None:
                leaves.append(next(others))
            else:
                leaves.append(self.weights[first : first + math.prod(shape)].reshape(shape))
                first += math.prod(shape)
        return self.structure.unflatten(leaves)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.module(*arguments, **keywords)


def has_weights(value: Any) -> bool:
    """Whether this is a module that can be called, and has arrays to train."""
    is_module = isinstance(value, eqx.Module) and callable(value)
    return is_module and any(map(eqx.is_inexact_array, jax.tree.leaves(value)))
