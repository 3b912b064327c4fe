"""Fitness from one life history in the resident's constant equilibrium.

The mutant has its own parameters, and reads the values of `env` that the resident's parameters
give. With ρ(r) the discounted offspring of `lotka.py`, its fitness is R0 = ρ(0), or the growth rate
at which ρ = 1. Derivatives by its traits are those of the integration itself, and so are exact.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._errors import EbtError, SolverError, advice, message_of
from ..._model.numbers import is_traced
from ..equilibrium.balance import Balance
from ..equilibrium.balance_search import Guess, solve_balance, why_no_balance
from ..equilibrium.equilibrium import solve
from ..equilibrium.search import Answer, Rank
from ..life_history.collocation import IN_EQUILIBRIUM
from ..life_history.integration import FAILURES, Status
from ..life_history.lotka import NO_ROOT, Arguments, Lineage, replacement, solve_lotka
from ..life_history.trajectory import refuse_hidden_jumps, trajectory
from ..numerics.arrays import ONE, ZERO, Count, EnvValues, HostVector, Parameters, Vector
from ..numerics.derivatives import on_host, value_and_jacobian
from ..stability.characteristic import characteristic
from ..stability.roots import unstable_count
from .landscape import Landscape, Mutants, Resident
from .traits import Traits, TraitValues

_ON_AXIS = 1e-6  # a real part that is neutral, in the unit of the characteristic equation


class AtEquilibrium(Landscape):
    # Gradients hold to about 1e-11, so this step leaves as much error from that as from curvature.
    step, accuracy = 1e-4, 1e-6
    grid = 100

    def __init__(
        self,
        traits: Traits,
        parameters: HostVector,
        measure: str,
        balance: Balance,
        guess: Any,
        checks_stability: bool,
    ) -> None:
        super().__init__(traits, parameters, measure, balance.outputs)
        self._balance, self._guess, self._checks_stability = balance, guess, checks_stability
        structure = traits.structure
        self._lineages = [
            Lineage(
                structure, own, given=structure.inputs, options=IN_EQUILIBRIUM, may_be_immortal=True
            )
            for own in traits.lineages
        ]
        self._verdicts: dict[bytes, bool | EbtError] = {}
        self._is_smooth = False

    def resident(self, parameters: HostVector, near: Resident | None = None) -> Resident | None:
        answers: list[Answer] = []
        if near is not None:
            answers.append(
                on_host(solve_balance(self._balance, parameters, Guess(near.state, ONE)))
            )
        # A step from a neighbour may lose the resident, or end on a saddle beyond a fold.
        if not answers or not self._holds(answers[0]) or answers[0].rank == Rank.SADDLE:
            answers.insert(0, on_host(solve(self._balance, parameters, self._guess)))
        found = next(filter(self._holds, answers), None)
        if found is None:
            is_solved = answers[0].rank >= Rank.CLOSED or self.traits.structure.is_linear
            absent = "No equilibrium was found in which the evolving population is present."
            self.trouble = absent if is_solved else why_no_balance(int(answers[0].trouble))
            return None
        point, outputs = np.split(found.values, [self._balance.size])
        return Resident(parameters, parameters[self.traits.places], outputs=outputs, state=point)

    def fitness(
        self, residents: Sequence[Resident], mutants: Mutants, lineage: int = 0
    ) -> Float[np.ndarray, "residents mutants"]:
        table = np.repeat([[self._arguments(each)] for each in residents], mutants.shape[1], axis=1)
        table[..., self.traits.places] = mutants
        batch: Any = _all_R0 if self.measure == "R0" else _all_rates
        found, statuses = on_host(batch(self._lineages[lineage], table.reshape(-1, table.shape[2])))
        if np.isnan(found).any():
            self.trouble = FAILURES.get(int(statuses[np.isnan(found)].max()), NO_ROOT)
        return found.reshape(mutants.shape[:2])

    def traced_fitness(self, mutants: Float[Array, "mutants traits"]) -> Float[Array, " mutants"]:
        """In the model's own equilibrium, under `jit`, `vmap` or `grad`; NaN if there is none."""
        answer = solve(self._balance, self.parameters, self._guess)
        inputs = _inputs(self._balance, self.parameters, answer.values[: self._balance.size])
        table = jnp.tile(jnp.append(self.parameters, inputs), (len(mutants), 1))
        lotka = functools.partial(solve_lotka, self._lineages[0])
        found = jax.vmap(lotka)(table.at[:, self.traits.places].set(mutants))[0]
        return found[:, int(self.measure != "R0")] * jnp.where(self._holds(answer), 1.0, jnp.nan)

    def slopes(self, resident: Resident, mutant: TraitValues) -> TraitValues:
        self._refuse_hidden_jumps(resident)
        places, arguments = self.traits.places, self._arguments(resident)
        arguments[places], found = mutant, np.zeros(len(mutant))
        for k, lineage in enumerate(self._lineages):
            own = self.traits.owners == k
            slopes, status = on_host(_slopes(lineage, arguments, places[own]))
            if status != Status.DONE or not np.isfinite(slopes).all():
                raise SolverError(
                    f"Fitness has no derivative at {self.traits.describe(mutant)}. "
                    + FAILURES.get(int(status), FAILURES[Status.NOT_FINITE])
                )
            # Where ρ = 1, the growth rate changes by the change in ρ over the generation time.
            found[own] = slopes[:-1] / (1.0 if self.measure == "R0" else -slopes[-1])
        return found

    def is_stable(self, resident: Resident) -> bool | None:
        verdict = self._verdict(resident) if self._checks_stability else None
        return verdict if isinstance(verdict, bool) else None

    def doubts(self, residents: Sequence[Resident]) -> list[str]:
        if not self._checks_stability:
            return []
        found, unstable = [], [each for each in residents if self._verdict(each) is False]
        if unstable:
            more = f" and {len(unstable) - 1} more" if len(unstable) > 1 else ""
            found.append(
                f"The equilibrium of the resident with {self.traits.describe(unstable[0].values)}"
                f"{more} is unstable, so mutants do not meet that environment. "
                + advice("For fitness on the resident's cycle, pass `attractor=True`.")
            )
        errors = [(x, error) for x in residents if isinstance(error := self._verdict(x), EbtError)]
        for resident, error in errors[:1]:
            where = self.traits.describe(resident.values)
            found.append(f"The resident with {where} may not be stable. " + message_of(error))
        return found

    def _holds(self, answer: Answer) -> Any:
        """Whether every evolving lineage is present, at an equilibrium that is an answer."""
        holds = answer.rank >= (Rank.CLOSED if self._guess is None else Rank.INVADABLE)
        for lineage in self._lineages:
            holds &= answer.values[self._balance.first_birth + np.array(lineage.kinds)].sum() > 0
        return holds if is_traced(holds) else bool(holds)

    def _arguments(self, resident: Resident) -> HostVector:
        inputs = _inputs(self._balance, resident.parameters, resident.state)
        return np.append(resident.parameters, inputs)

    def _verdict(self, resident: Resident) -> bool | EbtError:
        key = resident.parameters.tobytes()
        if key not in self._verdicts:
            given = (self._balance, resident.parameters, resident.state)
            try:
                count = unstable_count(characteristic(*given, residents_only=True), _ON_AXIS)
                self._verdicts[key] = bool(count == 0)
            except EbtError as error:
                self._verdicts[key] = error
        return self._verdicts[key]

    def _refuse_hidden_jumps(self, resident: Resident) -> None:
        """Once: a jump that is no declared threshold is part of how the model is written."""
        structure = self.traits.structure
        given: Any = np.split(self._arguments(resident), [structure.size])
        for kind in (k for own in self._lineages for k in own.kinds if not self._is_smooth):
            life = trajectory(structure, kind, given[0], given[1], IN_EQUILIBRIUM)
            refuse_hidden_jumps(structure, life.steps)
        self._is_smooth = True


@functools.partial(jax.jit, static_argnums=0)
def _inputs(balance: Balance, parameters: Parameters, point: Vector) -> EnvValues:
    return balance.inputs(parameters, point)


@functools.partial(jax.jit, static_argnums=0)
def _all_R0(lineage: Lineage, table: Float[Array, "pairs arguments"]) -> tuple[Array, Array]:
    found, statuses = jax.lax.map(lambda arguments: replacement(lineage, arguments, ZERO), table)
    return jnp.where(statuses == Status.DONE, found, jnp.nan), statuses


def _all_rates(lineage: Lineage, table: Float[Array, "pairs arguments"]) -> tuple[Array, Array]:
    found, statuses = jax.vmap(functools.partial(solve_lotka, lineage))(table)
    return found[:, 1], statuses


@functools.partial(jax.jit, static_argnums=0)
def _slopes(lineage: Lineage, arguments: Arguments, places: Array) -> tuple[Array, Count]:
    """Of ρ(0), by the arguments at these places and then by the rate."""

    def offspring(change: Array) -> tuple[Array, Count]:
        return replacement(lineage, arguments.at[places].add(change[:-1]), change[-1])

    (_, status), slopes = value_and_jacobian(offspring, jnp.zeros(len(places) + 1))
    return slopes, status
