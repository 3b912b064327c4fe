"""Curves of constant equilibria, from the balance and the characteristic equation."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._errors import SolverError
from ..equilibrium.balance import Balance, flushed
from ..equilibrium.balance_search import usual_point, why_no_balance
from ..equilibrium.equilibrium import solve
from ..life_history.integration import Status
from ..numerics.arrays import HostMask, HostVector, Mask, Parameters, Vector
from ..numerics.derivatives import on_host, value_and_jacobian
from ..stability.characteristic import Characteristic, characteristic
from ..stability.roots import rightmost, unstable_count
from .defining_system import fold_test
from .problem import FIRST, FREQUENCY, CurvePoint, EquilibriumProblem, Position, Ranges, Varied


class ConstantProblem(EquilibriumProblem):
    def __init__(self, balance: Balance, base: HostVector, ranges: Ranges) -> None:
        super().__init__(balance, base, ranges)
        self._balance = balance
        self.usual = on_host(_usual(balance, self.parameters(self.ranges.mean(axis=1))))

    def search(self, values: Varied, guess: Any) -> Position | None:
        answer = on_host(solve(self._balance, self.parameters(values), guess))
        return self.position(answer.values[: self._balance.size], values) if answer.rank else None

    def evaluate(self, position: Position) -> CurvePoint:
        given = (self.parameters(position[FIRST:]), position[:FIRST], self.directions)
        flat, size = np.asarray(_linearise(self._balance, *given)), self._balance.size
        table, outputs = flat[: size * (size + 4)].reshape(size, -1), flat[size * (size + 4) :]
        return CurvePoint(position, residual=table[:, 0], jacobian=table[:, 1:], outputs=outputs)

    def unstable_count(self, position: Position, margin: float = 0.0) -> float:
        return unstable_count(self._equation(position), margin)

    def leading(self, position: Position) -> complex:
        roots, bound = rightmost(self._equation(position), 1)
        return roots[0] if roots.size else complex(bound)

    def hopf_test(self, position: Position) -> Float[np.ndarray, "2"]:
        """Re D(iω) and Im D(iω) / ω, for D = det Δ. The division removes the root at ω = 0."""
        frequency = position[FREQUENCY]
        try:
            value = np.linalg.det(self._equation(position)(np.array([1j * frequency])))[0]
        except SolverError:  # a trial outside the model's domain, from which the step retreats
            return np.full(2, np.nan)
        return np.array([value.real, value.imag / frequency])

    def why_not(self) -> str:
        return why_no_balance(Status.DONE)

    def is_saddle(self, point: CurvePoint, present: HostMask) -> bool:
        return not fold_test(present, point) >= 0

    def _equation(self, position: Position) -> Characteristic:
        parameters = self.parameters(position[FIRST:])
        return characteristic(self._balance, parameters, position[:FIRST], residents_only=True)


@functools.partial(jax.jit, static_argnums=0)
def _usual(balance: Balance, parameters: Parameters) -> tuple[Vector, Mask]:
    usual = usual_point(balance, parameters)
    return usual, balance.is_per_capita(parameters, usual)


@functools.partial(jax.jit, static_argnums=0)
def _linearise(balance: Balance, parameters: Parameters, point: Vector, directions: Array) -> Array:
    """The residual beside its Jacobian, then the outputs. One array is quickest to fetch."""

    def conditions(change: Float[Array, " unknowns+2"]) -> Any:
        return balance.evaluate(parameters + change[-2:] @ directions, point + change[:-2])

    (found, status), jacobian = value_and_jacobian(conditions, jnp.zeros(len(point) + 2))
    table = jnp.column_stack([found.residual, flushed(jacobian), jnp.zeros_like(point)])
    return jnp.where(status == Status.DONE, jnp.append(table, found.outputs), jnp.nan)
