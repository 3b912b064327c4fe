"""The characteristic matrix of a constant equilibrium, whose singular points are the eigenvalues.

For a perturbation u exp(λt) of the unknowns of the balance, the linearised conditions are
Δ(λ) u = 0, with

    Δ(λ) = diag(λ for each variable, else 0) - instant - Σ responseₖ(λ).

`instant` is the Jacobian of the conditions at fixed flows. Each kind of newborn adds the response
of its flows, which is the Laplace transform of a delay (Diekmann, Gyllenberg, Metz, Nakaoka & de
Roos 2010, J. Math. Biol. 61). At λ = 0 it is minus the Jacobian of the balance.
"""

import functools
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..._errors import SolverError
from ..equilibrium.balance import Balance, Flows
from ..life_history.collocation import IN_EQUILIBRIUM
from ..life_history.trajectory import Steps, refuse_hidden_jumps, trajectory
from ..numerics.arrays import EnvValues, HostMask, HostMatrix, Parameters, Roots, Vector
from ..numerics.derivatives import on_host, value_and_jacobian
from ..numerics.matrices import schur_complement
from .laplace import Response, response_of

_NEGLECT = 1e-12  # the share of old age that is left out
_LEFT_OUT = 20.0  # what a trajectory leaves out may be exp(-20) of what it holds
_DEPTH = 250.0  # the hazard to which it is followed, so that this holds down to the next
_LOWEST_FLOOR = 0.9  # of minus the death rate of the oldest
_REMEMBERED = 0.02  # the share of a life's gains that may lie beyond the memory

TOO_SHARP = (
    "The equilibrium responds so sharply that its eigenvalues cannot be counted, as when "
    "individuals creep up to a threshold and barely pass it. Study these parameters by simulation."
)


@dataclass(frozen=True)
class Characteristic:
    """Δ, as a function of many λ at once.

    Attributes:
        memory: the age by which nearly all of a life's effect is spent; 0 without individuals.
        floor: the real part to the left of which Δ is not known, for its integrals diverge as λ
            nears minus the death rate of the oldest.
    """

    is_variable: HostMask
    instant: HostMatrix
    responses: list[Response]
    memory: float
    floor: float
    last_death_rate: float  # of the oldest, or infinity if they meet a limit

    def __call__(self, rates: Roots, neglect: float = _NEGLECT) -> Complex[np.ndarray, "roots n n"]:
        matrices = rates[:, None, None] * np.diag(self.is_variable) - self.instant.astype(complex)
        return matrices - sum(response.at(rates, neglect) for response in self.responses)

    @property
    def unit(self) -> float:
        return 1 / self.memory

    def ordinary_roots(self) -> Roots:
        """The eigenvalues of the variables' Jacobian, which is all there is without individuals."""
        own = self.is_variable
        return np.linalg.eigvals(schur_complement(self.instant, own, ~own))


def characteristic(
    balance: Balance, parameters: Any, point: np.ndarray, *, residents_only: bool = False
) -> Characteristic:
    """With `residents_only`, the absent are left out, and only real parts near 0 or above count."""
    structure, births = balance.structure, point[balance.first_birth :]
    kept = ~balance.is_abundance | (point != 0) | (not residents_only)
    inputs, input_slopes = on_host(_inputs(balance, parameters, point))
    options = IN_EQUILIBRIUM._replace(depth=_LEFT_OUT if residents_only else _DEPTH)
    kinds = np.flatnonzero(kept[balance.first_birth :]).tolist()
    lives = {k: trajectory(structure, k, parameters, inputs, options) for k in kinds}
    lives = {k: life for k, life in lives.items() if len(life.steps.age)}
    places = [balance.places[kind.population] for kind in structure.kinds]
    flows = np.zeros(balance.flow_count)
    for k, life in lives.items():
        refuse_hidden_jumps(structure, life.steps)
        if life.creeps:
            raise SolverError(TOO_SHARP)
        flows[places[k]] += births[k] * life.steps.sums.sum(axis=0)
    instant, effects = on_host(_couplings(balance, parameters, point, flows))
    newborns, inputs = np.eye(balance.size)[balance.first_birth :, kept], input_slopes[:, kept]
    responses = [
        response_of(life, births[k] * inputs, newborns[k], effects[kept][:, places[k]])
        for k, life in lives.items()
    ]
    steps = [life.steps for life in lives.values()]
    return Characteristic(
        is_variable=balance.is_variable[kept],
        instant=instant[kept][:, kept],
        responses=responses,
        memory=max((float(x.end_age[_last_remembered(x)]) for x in steps), default=0.0),
        floor=max(map(_floor, steps), default=-np.inf),
        last_death_rate=min((x.nodes.deaths[-1, -1] for x in steps if x.alive[-1]), default=np.inf),
    )


@functools.partial(jax.jit, static_argnums=0)
def _inputs(
    balance: Balance, parameters: Parameters, point: Vector
) -> tuple[EnvValues, Float[Array, "inputs unknowns"]]:
    return value_and_jacobian(functools.partial(balance.inputs, parameters), point)


@functools.partial(jax.jit, static_argnums=0)
def _couplings(
    balance: Balance, parameters: Parameters, point: Vector, flows: Flows
) -> list[Array]:
    """The Jacobians of the conditions by the unknowns and by the flows."""

    def residual(both: Array) -> Vector:
        return balance.with_flows(parameters, *jnp.split(both, [balance.size])).residual

    return jnp.split(jax.jacfwd(residual)(jnp.append(point, flows)), [balance.size], axis=1)


def _last_remembered(steps: Steps) -> int:
    return int(np.max(np.flatnonzero(steps.shares_to_come > _REMEMBERED), initial=0))


def _floor(steps: Steps) -> float:
    age, last = float(steps.end_age[-1]), _last_remembered(steps)
    if not steps.alive[-1]:
        return -_LEFT_OUT / age
    rate = (steps.end_hazard[-1] - steps.end_hazard[last] - _LEFT_OUT) / (age - steps.age[last])
    return -float(np.clip(rate, 0, _LOWEST_FLOOR * steps.nodes.deaths[-1, -1]))
