"""The characteristic matrix of an equilibrium, whose singular points are the eigenvalues."""

import functools
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..equilibrium.balance import Balance
from ..life_history.collocation import Terms
from ..life_history.life_table import last_age
from ..life_history.trajectory import Record, record, refuse_hidden_jumps
from .laplace import Response, response_of


@dataclass(frozen=True)
class Characteristic:
    """Δ(λ) = diag(λ for each variable, else 0) - instant - the sum of the responses.

    Attributes:
        memory: the age by which nearly all of a life's effect is spent; 0 without individuals.
        floor: the real part to the left of which Δ is not known, for its integrals diverge as λ
            nears minus the death rate of the oldest.
    """

    is_variable: np.ndarray
    instant: np.ndarray
    responses: list[Response]
    memory: float
    floor: float
    last_death_rate: float  # of the oldest, or infinity if they meet a limit

    def __call__(self, rates: np.ndarray, neglect: float = 1e-12) -> np.ndarray:
        matrices = rates[:, None, None] * np.diag(self.is_variable) - self.instant.astype(complex)
        for response in self.responses:
            matrices -= response.at(rates, neglect)
        return matrices

    def ordinary_matrix(self) -> np.ndarray:
        """The Jacobian of the variables, which is all there is without individuals."""
        own, others = self.is_variable, ~self.is_variable
        passed_on = np.linalg.solve(self.instant[others][:, others], self.instant[others][:, own])
        return self.instant[own][:, own] - self.instant[own][:, others] @ passed_on


def characteristic(
    balance: Balance, parameters: Any, point: np.ndarray, *, residents_only: bool = False
) -> Characteristic:
    """With `residents_only`, the absent are left out, and only real parts near 0 or above count."""
    scope, births = balance.scope, point[balance.first_birth :]
    kept = ~balance.is_abundance | (point != 0) | (not residents_only)
    inputs, input_slopes = map(np.asarray, _inputs(balance, parameters, point))
    terms = Terms(depth=20.0 if residents_only else 250.0)
    kinds = np.flatnonzero(kept[balance.first_birth :]).tolist()
    lives = {k: record(scope, k, parameters, inputs, terms) for k in kinds}
    lives = {k: life for k, life in lives.items() if len(life.steps.age)}
    flows, places = (
        np.zeros(balance.flow_count),
        {k: balance.places[scope.kinds[k].population] for k in lives},
    )
    for k, life in lives.items():
        refuse_hidden_jumps(scope, life.steps)
        flows[places[k]] += births[k] * life.steps.sums.sum(axis=0)
    instant, effects = map(np.asarray, _couplings(balance, parameters, point, flows))
    responses = [
        response_of(
            life,
            births[k] * input_slopes[:, kept],
            np.eye(balance.size)[balance.first_birth + k, kept],
            effects[kept][:, places[k]],
        )
        for k, life in lives.items()
    ]
    records = [life.steps for life in lives.values()]
    return Characteristic(
        balance.is_variable[kept], instant[kept][:, kept], responses,
        memory=max(map(_memory, records), default=0.0),
        floor=max(map(_floor, records), default=-np.inf),
        last_death_rate=min((r.deaths[-1, -1] for r in records if r.alive[-1]), default=np.inf),
    )  # fmt: skip


@functools.partial(jax.jit, static_argnums=0)
def _inputs(balance: Balance, parameters: Array, point: Array) -> tuple[Array, Array]:
    function = functools.partial(balance.inputs, parameters)
    return function(point), jax.jacfwd(function)(point)


@functools.partial(jax.jit, static_argnums=0)
def _couplings(balance: Balance, parameters: Array, point: Array, flows: Array) -> Any:
    def residual(both: Array) -> Array:
        return balance.close(parameters, both[: balance.size], both[balance.size :]).residual

    return jnp.split(jax.jacfwd(residual)(jnp.append(point, flows)), [balance.size], axis=1)


def _last_that_matters(steps: Record) -> int:
    return int(np.max(np.flatnonzero(steps.shares_to_come > 0.02), initial=0))


def _memory(steps: Record) -> float:
    last = _last_that_matters(steps)
    return float(steps.age[last] + steps.length[last])


def _floor(steps: Record) -> float:
    """Where what the record leaves out would be exp(-20) of what it holds."""
    age, last = last_age(steps), _last_that_matters(steps)
    if not steps.alive[-1]:
        return -20 / age
    rate = (steps.end_hazard[-1] - steps.end_hazard[last] - 20) / (age - steps.age[last])
    return -float(np.clip(rate, 0, 0.9 * steps.deaths[-1, -1]))
