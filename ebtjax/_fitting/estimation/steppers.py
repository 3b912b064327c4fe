"""Optimistix's solvers, stepped for a batch of starts from outside their own loop.

A solver asks for the residuals and their Jacobian at one point, and gets them as a linear
function. So the engine is compiled once, apart from the solvers, whatever the data, the errors or
the method. The residuals come reduced to the triangle R of the QR factors of [Jacobian, residuals],
which has the same sums of squares.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jax import Array

from ..._model.numbers import float_type

_OPTIONS = {"jac": "bwd"}  # keeps the Jacobian in the state as a plain matrix


class Stepper:
    """Every start begins at the origin. `proposals` holds the point that each one asks about."""

    def __init__(self, method: str, starts: int, unknowns: int) -> None:
        self._method, self.proposals = method, np.zeros((starts, unknowns))
        self._y = self.proposals.astype(float_type())
        self._state = _begin(method, self._y)

    def tell(self, triangles: np.ndarray) -> None:
        """Step on. A triangle of NaN marks a failed run, from which the solver backs off."""
        triangles = triangles.astype(float_type())
        self._y, self._state = _step(self._method, self._y, self._state, triangles)
        self.proposals = np.asarray(self._state.y_eval, float)


def _solver(method: str) -> tuple[Any, Any, Any]:
    """The solver, its function and its options. Convergence is judged elsewhere."""
    if method == "bfgs":
        return optx.BFGS(rtol=0.0, atol=0.0), _cost, {}
    # The default widens its region only after a nearly perfect step, which rough fits never make.
    search = optx.ClassicalTrustRegion(high_cutoff=0.5, high_constant=5.0)
    solver = eqx.tree_at(lambda s: s.search, optx.LevenbergMarquardt(rtol=0.0, atol=0.0), search)
    return solver, _residuals, _OPTIONS


def _residuals(y: Array, args: tuple[Array, Array]) -> tuple[Array, None]:
    at, triangle = args
    return triangle[:, -1] + triangle[:, :-1] @ (y - at), None


def _cost(y: Array, args: tuple[Array, Array]) -> tuple[Array, None]:
    return jnp.sum(_residuals(y, args)[0] ** 2) / 2, None


@eqx.filter_jit
def _begin(method: str, origins: np.ndarray) -> Any:
    solver, function, options = _solver(method)

    def begin(y: Array) -> Any:
        args = y, jnp.zeros((len(y) + 1, len(y) + 1), y.dtype)
        result = jax.eval_shape(function, y, args)[0]
        state = solver.init(function, y, args, options, result, None, frozenset())
        return _strongly_typed(state)

    return eqx.filter_vmap(begin)(origins)


@eqx.filter_jit
def _step(method: str, ys: Any, states: Any, triangles: np.ndarray) -> tuple[Array, Any]:
    solver, function, options = _solver(method)

    def step(y: Array, state: Any, triangle: Array) -> tuple[Array, Any]:
        y, state, _ = solver.step(
            function, y, (state.y_eval, triangle), options, state, frozenset()
        )
        return y, _strongly_typed(state)

    return eqx.filter_vmap(step)(ys, states, triangles)


def _strongly_typed(state: Any) -> Any:
    """Weak types in the first state would cost a second compilation."""
    return jax.tree.map(lambda x: jnp.asarray(x, x.dtype) if eqx.is_array(x) else x, state)
