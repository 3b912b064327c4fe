"""Sums over prey or predators among too many groups to take each pair.

The preference is tabulated at 2048 even steps in the logarithm of size, and interpolated in both
sizes by Lagrange's cubic. For a smooth preference that errs by about 1e-8.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.signal import fftconvolve

_NODES = 2048


def weighted_sums(
    weight: Callable[[Array], Array], own: Array, theirs: Array, amounts: Array, span: Array
) -> Array:
    """For each of `own`, the sum of `amounts * weight(own / theirs)`. All sizes lie in `span`."""
    low, high = jnp.log(span)
    step = jnp.maximum(high - low, 1.0) / (_NODES - 4)

    def stencil(sizes: Array) -> tuple[Array, Array]:
        place = (jnp.log(jnp.clip(sizes, *span)) - low) / step
        t = place - jnp.floor(place)
        factors = [
            -t * (t - 1) * (t - 2) / 6,
            (t + 1) * (t - 1) * (t - 2) / 2,
            -(t + 1) * t * (t - 2) / 2,
            (t + 1) * t * (t - 1) / 6,
        ]
        return jnp.floor(place).astype(int)[None] + jnp.arange(4)[:, None], jnp.stack(factors)

    nodes, factors = stencil(theirs)
    on_nodes = jnp.zeros(_NODES).at[nodes].add(factors * amounts[None])
    table = jax.vmap(weight)(jnp.exp(step * jnp.arange(1.0 - _NODES, _NODES)))
    nodes, factors = stencil(own)
    return jnp.sum(factors * fftconvolve(table, on_nodes, mode="valid")[nodes], axis=0)
