"""The shapes of the analyses' arrays, and constants. A `Host` array is NumPy's and never traced."""

from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from ..._engine import shapes

Scalar = shapes.Scalar
Flag = shapes.Flag
Count = shapes.Count
Parameters = Float[Array, " parameters"]  # all of a model's, in one vector
EnvValues = Float[Array, " inputs"]  # the values of `env` that individuals read
IState = Float[Array, " i_states"]
Vector = Float[Array, " unknowns"]
Mask = Bool[Array, " unknowns"]
Matrix = Float[Array, "unknowns unknowns"]
HostVector = Float[np.ndarray, " unknowns"]
HostMask = Bool[np.ndarray, " unknowns"]
HostMatrix = Float[np.ndarray, "rows columns"]
Roots = Complex[np.ndarray, " roots"]

# Defaults for the records that loops carry. Unlike Python's numbers they have a fixed dtype, and
# unlike JAX's they do not start its backend on import.
ZERO: Any = np.float64(0)
ONE: Any = np.float64(1)
INFINITY: Any = np.float64(np.inf)
NONE: Any = np.int64(0)
NO: Any = np.False_

TINY = 1e-300  # keeps a divisor or a logarithm finite, and changes no other number


def vector(values: Iterable[Any]) -> Float[Array, " values"]:
    """Scalars stacked, even if there are none."""
    values = [jnp.asarray(value, float) for value in values]
    return jnp.stack(values) if values else jnp.zeros(0)
