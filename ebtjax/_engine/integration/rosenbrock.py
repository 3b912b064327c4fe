"""A solver for an environment that is much faster than the individuals.

It is the W-method ROS34PW2 of Rang & Angermann (2005, BIT 45:761): four stages, of third order for
any matrix A, L-stable and stiffly accurate.

    k_i = f(y + h Σ_(j<i) a_ij k_j) + h A Σ_(j≤i) γ_ij k_j,        y ← y + h Σ b_i k_i

Here A has the Jacobian's rows for the environment, and zeros elsewhere. Cohorts thus take an
explicit step, and the only linear system has one equation for each variable of the environment.
"""

from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from ..compiling.fusion import computed_once
from .runge_kutta import FusedSolver, combine

Matrix = Float[Array, "variables variables"]

_DIAGONAL = 0.435866521508459  # γ_ii
_A = ((), (0.87173304301691801,), (0.84457060015369423, -0.11299064236484185), (0.0, 0.0, 1.0))
_GAMMA = (
    (),
    (-0.87173304301691801,),
    (-0.90338057013044082, 0.054180672388095326),
    (0.24212380706095346, -1.2232505839045147, 0.54526025533510214),
)
_WEIGHTS = (0.24212380706095346, -1.2232505839045147, 1.545260255335102, _DIAGONAL)
_EMBEDDED = (0.37810903145369372, -0.096042292212423178, 0.5, 0.2179332607542295)
# A smaller pivot of I - hγJ means growth that is too fast for the step. The method would damp it.
_LEAST_PIVOT = 0.5


class Rosenbrock(FusedSolver):
    def order(self, terms: Any) -> int:
        return 3

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> tuple[Any, Any, Any, None, diffrax.RESULTS]:
        length, system = t1 - t0, _LinearSystem(terms, t0, y0, args, t1 - t0)
        slopes = [system.stage(terms.vf(t0, y0, args) if solver_state is None else solver_state)]
        for a, gamma in zip(_A[1:], _GAMMA[1:], strict=True):
            rates = terms.vf(t0 + sum(a) * length, combine(y0, length, a, slopes), args)
            slopes.append(system.stage(rates, combine(None, 1.0, gamma, slopes), sum(gamma)))
        y1 = combine(y0, length, _WEIGHTS, slopes)
        error = combine(None, length, np.subtract(_WEIGHTS, _EMBEDDED).tolist(), slopes)
        # The embedded method does not damp what is fast, so its error is filtered.
        filtered = {
            name: jnp.where(system.is_sound, x, jnp.abs(y0.environment[name]) + jnp.abs(x))
            for name, x in system.solved(error.environment).items()
        }
        error = error._replace(environment=filtered)
        return y1, error, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful

    def rough_states(
        self, terms: Any, length: Any, y0: Any, args: Any, first: Any, points: tuple[float, ...]
    ) -> list[Any]:
        """The midpoint rule, in which the environment follows by the linearly implicit one."""
        system = _LinearSystem(terms, jnp.zeros_like(length), y0, args, length)
        first = system.stage(first)
        middle = terms.vf(0.5 * length, combine(y0, length, [0.5], [first]), args)
        middle = system.stage(middle, combine(None, 1.0, [-_DIAGONAL], [first]), -_DIAGONAL)
        return [combine(y0, length, [p - p * p, p * p], [first, middle]) for p in points]


class _LinearSystem:
    """I - hγJ, with J the Jacobian of the environment's rates by the environment."""

    def __init__(self, terms: Any, time: Any, y: Any, args: Any, length: Any) -> None:
        self.length = length
        values, self._named = ravel_pytree(y.environment)
        _, self.derivative = jax.linearize(lambda t, y: terms.vf(t, y, args).environment, time, y)
        nothing = jax.tree.map(jnp.zeros_like, y)

        def column(direction: Array) -> Array:
            moved = nothing._replace(environment=self._named(direction))
            return self._vector(self.derivative(jnp.zeros_like(time), moved))

        identity = jnp.eye(len(values), dtype=time.dtype)
        jacobian = jax.vmap(column, out_axes=1)(identity)
        jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, 0.0)
        self.inverse, pivot = computed_once(_inverted(identity - length * _DIAGONAL * jacobian))
        self.is_sound = pivot > _LEAST_PIVOT

    def stage(self, rates: Any, earlier: Any = None, time: float = 0.0) -> Any:
        """k_i from f and Σ_(j<i) γ_ij k_j, whose component for time is `time`."""
        known = rates._replace(environment=jax.tree.map(jnp.zeros_like, rates.environment))
        known = combine(earlier, 1.0, [_DIAGONAL], [known])
        coupling = self.derivative(jnp.full_like(self.length, time + _DIAGONAL), known)
        coupling = {name: jnp.where(jnp.isfinite(x), x, 0.0) for name, x in coupling.items()}
        pushed = combine(rates.environment, self.length, [1.0], [coupling])
        return rates._replace(environment=self.solved(pushed))

    def solved(self, values: dict[str, Array]) -> dict[str, Array]:
        solution = computed_once(jnp.sum(self.inverse * self._vector(values)[None], axis=1))
        return self._named(solution)

    def _vector(self, values: dict[str, Array]) -> Array:
        return ravel_pytree(values)[0].astype(self.length.dtype)


def _inverted(matrix: Matrix) -> tuple[Matrix, Array]:
    """The inverse and the least pivot, by Gauss-Jordan elimination. LAPACK would split the loop."""
    size = len(matrix)
    rows = jnp.concatenate([matrix, jnp.eye(size, dtype=matrix.dtype)], axis=1)
    least = jnp.ones((), matrix.dtype)
    for k in range(size):
        least, scaled = jnp.minimum(least, rows[k, k]), rows[k : k + 1] / rows[k, k]
        rows = jnp.where(
            (np.arange(size) == k)[:, None], scaled, rows - rows[:, k : k + 1] * scaled
        )
    return rows[:, size:], least
