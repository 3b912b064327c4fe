"""Newton's method: the one loop, test of convergence and linear solve that all solvers here share.

A solver supplies the step, x ← x - J⁻¹ F(x) with whatever safeguards its problem needs, and says
how large the step was relative to x. With s the size of a full step and s' that of the full step
before it, the iteration has converged when

    s < tolerance,    or    s'/2 < s < noise.

Near a simple root the steps shrink quadratically, so small ones that fail to halve have met the
rounding error of F, and no further step would gain anything.
"""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .arrays import INFINITY, NO, NONE, Count, Flag, Mask, Matrix, Scalar

TOLERANCE = 1e-10  # what is left after a step of this size is far smaller still
NOISE = 1e-7  # the largest step that rounding, in a badly conditioned problem, is taken to explain

T = TypeVar("T")


class Step(NamedTuple, Generic[T]):
    """The outcome of one step. On the host the fields may be arrays, for many starts at once."""

    state: T
    size: Any = INFINITY
    is_full: Any = NO  # whether it was a true Newton step; the size of any other proves nothing
    gives_up: Any = NO
    noise: float = NOISE


class Iterate(NamedTuple, Generic[T]):
    state: T
    size: Scalar = INFINITY  # of the last full step
    steps: Count = NONE
    converged: Flag = NO
    is_over: Flag = NO


def newton(
    take_step: Callable[[Iterate[T]], Step[T]],
    state: T,
    *,
    most_steps: float = np.inf,
    tolerance: float = TOLERANCE,
    compiled: bool = True,
) -> Iterate[T]:
    """Step until converged or given up, in a loop of JAX if `compiled` and else of Python."""

    def iterate(now: Iterate[T]) -> Iterate[T]:
        step, steps = take_step(now), now.steps + 1
        has_stalled = (now.size / 2 < step.size) & (step.size < step.noise)
        converged = step.is_full & ((step.size < tolerance) | has_stalled)
        size: Any = (jnp if compiled else np).where(step.is_full, step.size, now.size)
        is_over = converged | step.gives_up | (steps >= most_steps)
        return Iterate(step.state, size=size, steps=steps, converged=converged, is_over=is_over)

    now = Iterate(state)
    if compiled:
        return jax.lax.while_loop(lambda now: ~now.is_over, iterate, now)
    while not now.is_over.all():
        now = iterate(now)
    return now


def restricted(matrix: Matrix, kept: Mask) -> Matrix:
    """The matrix on the kept unknowns, and minus the identity on the others."""
    return jnp.where(kept[:, None] & kept[None, :], matrix, -jnp.eye(len(kept)))


def unit_rows(matrix: Any, right: Any) -> tuple[Any, Any]:
    """Both sides of a linear system, with the largest entry of each row of the matrix made 1."""
    sizes = abs(matrix).max(axis=1, keepdims=True, initial=0)
    return matrix / sizes, right / sizes


def newton_step(jacobian: Matrix, residual: Array, free: Mask, scale: Any = 1.0) -> Array:
    """-J⁻¹ F in the free unknowns, and 0 in the others. F may have several columns.

    Columns are scaled by the size of their unknowns and rows to 1, so no pivot depends on a unit.
    """
    scale = jnp.broadcast_to(scale, free.shape)
    right = jnp.where(free[:, None], -residual.reshape(len(free), -1), 0.0)
    solved = jnp.linalg.solve(*unit_rows(restricted(jacobian, free) * scale[None, :], right))
    return (scale[:, None] * solved).reshape(residual.shape)
