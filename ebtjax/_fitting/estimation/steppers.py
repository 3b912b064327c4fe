"""Levenberg-Marquardt and BFGS for a batch of starts, one step for each answer from outside.

Both minimise f(y) = |r(y)|² / 2 (Nocedal & Wright 2006, Numerical Optimization, chapters 10 and 6):

    Levenberg-Marquardt   (JᵀJ + λI) Δy = -Jᵀr,  with 1/λ adapted like the radius of a trust region
    BFGS                  Δy = -α H Jᵀr,  with α halved until the Armijo condition holds

Optimistix's searches and descents take the steps. They get r and J as plain arrays, so the engine
is compiled once, apart from them, whatever the data, the errors or the method.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optimistix as optx
from jaxtyping import Array, Float

from ..._model.numbers import float_type

# The default widens the region only after a nearly perfect step, which rough fits never make.
_WIDEN_ABOVE, _WIDEN_BY = 0.5, 5.0  # the share of the predicted gain; the factor


class _Iterate(NamedTuple):
    y: Float[Array, " free"]
    info: Any  # optimistix's record of f and its derivatives at y
    descent_state: Any


class Stepper:
    """Every start begins at the origin. `proposals` holds the point that each one asks about."""

    def __init__(self, method: str, starts: int, size: int) -> None:
        self._method, self._is_first, self.proposals = method, True, np.zeros((starts, size))
        self._state = _begin(method, self.proposals.astype(float_type()))

    def tell(self, factors: Float[np.ndarray, "start free+1 free+1"]) -> None:
        """Step on, given [J, r] at each proposal. NaN marks a failed run, which is rejected."""
        answers = (x.astype(float_type()) for x in (self.proposals, factors))
        proposals, self._state = _step(self._method, np.bool(self._is_first), self._state, *answers)
        self._is_first, self.proposals = False, np.asarray(proposals, float)


def _solver(method: str) -> tuple[Any, optx.AbstractSearch]:
    """The solver, for its descent and any Hessian, and the search. Convergence is not theirs."""
    if method == "bfgs":
        return optx.BFGS(rtol=0.0, atol=0.0), optx.BacktrackingArmijo()
    search = optx.ClassicalTrustRegion(high_cutoff=_WIDEN_ABOVE, high_constant=_WIDEN_BY)
    return optx.LevenbergMarquardt(rtol=0.0, atol=0.0), search


@eqx.filter_jit
@eqx.filter_vmap
def _begin(method: str, y: Any) -> tuple[_Iterate, Any]:
    (solver, search), zeros = _solver(method), jnp.zeros((len(y) + 1, len(y)), y.dtype)
    info = optx.FunctionInfo.ResidualJac(zeros[:, 0], lineax.MatrixLinearOperator(zeros))
    if method == "bfgs":
        info, _ = solver.init_hessian(y, zeros[0, 0], zeros[0])
    state = _Iterate(y=y, info=info, descent_state=solver.descent.init(y, info))
    # Weak types in the first state would cost a second compilation.
    return jax.tree.map(lambda x: jnp.asarray(x, x.dtype), (state, search.init(y, info)))


@eqx.filter_jit
@eqx.filter_vmap(in_axes=(None, None, 0, 0, 0))
def _step(method: str, is_first: Any, state: Any, y: Any, factor: Any) -> tuple[Array, Any]:
    (solver, search), (last, search_state) = _solver(method), state
    jacobian, r = factor[:, :-1], factor[:, -1]
    info = optx.FunctionInfo.ResidualJac(r, lineax.MatrixLinearOperator(jacobian))
    if method == "bfgs":
        slope = optx.FunctionInfo.EvalGrad(r @ r / 2, r @ jacobian)
        info, _ = solver.update_hessian(last.y, y, last.info, slope, None)
    size, accept, _, search_state = search.step(is_first, last.y, y, last.info, info, search_state)
    trial = _Iterate(
        y=y, info=info, descent_state=solver.descent.query(y, info, last.descent_state)
    )
    kept = jax.tree.map(lambda new, old: jnp.where(accept, new, old), trial, last)
    return kept.y + solver.descent.step(size, kept.descent_state)[0], (kept, search_state)
