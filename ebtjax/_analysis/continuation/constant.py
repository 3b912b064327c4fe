"""Curves of constant equilibria, from the balance and the characteristic equation."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._errors import SolverError
from ..equilibrium.balance import Balance, flushed
from ..equilibrium.balance_search import Rank, search, why_not
from ..equilibrium.equilibrium import as_guess
from ..equilibrium.starts import usual_point
from ..life_history.integration import Fate
from ..numerics.derivatives import value_and_jacobian
from ..stability.characteristic import Characteristic, characteristic
from ..stability.roots import rightmost, unstable_count
from .conditions import determinant
from .problem import FIRST, FREQUENCY, Family, Spot


class ConstantFamily(Family):
    def __init__(self, balance: Balance, *others: Any) -> None:
        super().__init__(balance, *others)
        self._balance = balance
        self._usual = jax.tree.map(np.asarray, _usual(balance, self.middle))

    @property
    def usual(self) -> tuple[np.ndarray, np.ndarray]:
        return self._usual

    def search(self, values: Any, guess: Any) -> np.ndarray | None:
        balance, parameters = self._balance, self.parameters(self.position(0.0, values))
        found, rest = map(np.asarray, search(balance, parameters, as_guess(balance, guess)))
        return self.position(found[: balance.size], values) if rest[0] > Rank.NONE else None

    def spot(self, position: np.ndarray) -> Spot:
        given = (self.parameters(position), position[:FIRST], self.directions)
        table, size = np.asarray(_linearise(self._balance, *given)), self._balance.size
        jacobian = table[size : size * (size + 4)].reshape(size, size + 3)
        return Spot(position, table[:size], jacobian, table[size * (size + 4) :])

    def unstable_count(self, position: np.ndarray, margin: float = 0.0) -> float:
        return unstable_count(self._equation(position), margin)

    def leading(self, position: np.ndarray) -> complex:
        roots, bound = rightmost(self._equation(position), 1)
        return roots[0] if roots.size else complex(bound)

    def on_axis(self, position: np.ndarray) -> np.ndarray:
        frequency = position[FREQUENCY]
        try:
            value = np.linalg.det(self._equation(position)(np.array([1j * frequency])))[0]
        except SolverError:  # a trial outside the model's domain, from which the step retreats
            return np.full(2, np.nan)
        return np.array([value.real, value.imag / frequency])

    def why_not(self) -> str:
        return why_not(0)

    def is_saddle(self, spot: Spot, present: np.ndarray) -> bool:
        return not determinant(present, spot) >= 0

    def _equation(self, position: np.ndarray) -> Characteristic:
        parameters = self.parameters(position)
        return characteristic(self._balance, parameters, position[:FIRST], residents_only=True)


@functools.partial(jax.jit, static_argnums=0)
def _usual(balance: Balance, parameters: Array) -> tuple[Array, Array]:
    usual = usual_point(balance, parameters)
    return usual, balance.is_per_capita(parameters, usual)


@functools.partial(jax.jit, static_argnums=0)
def _linearise(balance: Balance, parameters: Array, point: Array, directions: Array) -> Array:
    """The residual, its Jacobian and the outputs in one array, which is quickest to fetch."""

    def conditions(change: Array) -> tuple[Array, Any]:
        found, fate = balance.evaluate(parameters + change[-2:] @ directions, point + change[:-2])
        return found.residual, (found.outputs, fate)

    residual, jacobian, (outputs, fate) = value_and_jacobian(conditions, jnp.zeros(len(point) + 2))
    table = jnp.concatenate(
        [residual, jnp.pad(flushed(jacobian), ((0, 0), (0, 1))).ravel(), outputs]
    )
    return jnp.where(fate == Fate.DONE, table, jnp.nan)
