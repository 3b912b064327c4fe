"""A life history written down step by step, with the slopes of its rates, for use on the host."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._errors import InputError, SolverError
from ..numerics.derivatives import value_and_jacobian
from ..numerics.polynomials import WEIGHTS
from ..structure import Scope
from .collocation import Terms, time_to_thresholds
from .individual import Individual, Phase
from .integration import Fate, Walker, advance, newborn

_CHUNK = 48  # tries in one call


class Record(NamedTuple):
    """One row for each step. Slopes are of (i-states, log survival, gains by stage) by (i-states,
    inputs)."""

    accepted: Any
    age: Any
    length: Any
    hazard: Any  # at the start
    stage: Any
    states: Any  # at the nodes, as are the next four
    hazards: Any  # since the start
    deaths: Any
    growth: Any
    gains: Any
    slopes: Any  # of the rates, at the nodes
    kick: Any  # of the change in crossing a threshold at the end
    end_state: Any  # before any jump or pulse
    end_hazard: Any
    offspring: Any  # of a pulse at the end
    survival: Any
    alive: Any

    @property
    def living(self) -> np.ndarray:
        """Survival at the nodes, times their weight in an integral over age."""
        return self.length[:, None] * WEIGHTS * np.exp(-self.hazard[:, None] - self.hazards)

    @property
    def sums(self) -> np.ndarray:
        """What a newborn can expect to gain in each step."""
        return np.einsum("jq,jqg->jg", self.living, self.gains)

    @property
    def shares_to_come(self) -> np.ndarray:
        """At each step's start, the largest share of any lifetime gain that is still to come."""
        to_come = np.cumsum(np.abs(self.sums)[::-1], axis=0)[::-1]
        return np.max(to_come / (to_come[0] + 1e-300), axis=1)


class Life(NamedTuple):
    steps: Record
    birth_state: np.ndarray
    birth_slopes: np.ndarray  # of the state at birth by the inputs


def record(scope: Scope, kind: int, parameters: Any, inputs: Any, terms: Terms) -> Life:
    """Follow a newborn of one kind. Every step is accurate, however few live to take it."""
    population, birth_state, firing = scope.kinds[kind]
    terms = Terms(*(np.asarray(x, type(usual)) for x, usual in zip(terms, Terms(), strict=True)))
    given = (scope, population, parameters, inputs)
    walker, slopes = _first(*given, np.int32(birth_state), np.int32(firing))
    state, chunks = np.asarray(walker.state), []
    while not chunks or int(walker.fate) == Fate.WALKING:
        walker, rows = _chunk(*given, terms, walker)
        accepted = np.asarray(rows.accepted)
        chunks.append([np.asarray(column)[accepted] for column in rows])
    if int(walker.fate) != Fate.DONE:
        raise SolverError(f"{scope.blueprint.layout.name}: {Fate(int(walker.fate)).explain()}")
    return Life(Record(*map(np.concatenate, zip(*chunks, strict=True))), state, np.asarray(slopes))


def refuse_hidden_jumps(scope: Scope, steps: Record) -> None:
    """A jump that is no declared threshold is integrated well, but no derivative sees it."""
    rates = np.concatenate([steps.growth, steps.deaths[..., None], steps.gains], axis=-1)
    gaps = np.abs(np.diff(rates, axis=1))
    largest = gaps.max(axis=1)
    is_sudden = (largest > 0.9 * gaps.sum(axis=1)) & (steps.length < 1e-5 * steps.age)[:, None]
    found = np.nonzero(is_sudden & (largest > 1e-3 * np.abs(rates).max(axis=(0, 1), initial=0)))[0]
    if found.size:
        raise InputError(
            f"A rate of {scope.blueprint.layout.name} jumps at age {steps.age[found[0]]:.6g}, but "
            "no threshold is declared, so derivatives and eigenvalues would be wrong. Declare an "
            "ebt.Stage or ebt.Condition in place of the jnp.where or the comparison."
        )


@functools.partial(jax.jit, static_argnums=(0, 1))
def _first(
    scope: Scope, population: str, parameters: Array, inputs: Array, birth_state: Any, firing: Any
) -> tuple[Walker, Array]:
    def born(inputs: Array) -> tuple[Array, Walker]:
        walker = newborn(Individual(scope, population, parameters, inputs), birth_state, firing)
        return walker.state, walker

    _, slopes, walker = value_and_jacobian(born, inputs)
    return jax.tree.map(lambda x: jnp.asarray(x, x.dtype), walker), slopes


@functools.partial(jax.jit, static_argnums=(0, 1))
def _chunk(
    scope: Scope, population: str, parameters: Array, inputs: Array, terms: Terms, walker: Walker
) -> tuple[Walker, Record]:
    individual = Individual(scope, population, parameters, inputs)
    count = len(walker.state)

    def slopes(function: Any, state: Array, *given: Any) -> Array:
        def of_both(both: Array) -> Array:
            return function(
                Individual(scope, population, parameters, both[count:]), both[:count], *given
            )

        return jax.jacfwd(of_both)(jnp.append(state, inputs))

    @jax.jit
    def step(old: Walker) -> tuple[Walker, Record]:
        new, stride, event = advance(individual, terms, old, even=True)
        at_nodes = jax.vmap(lambda state: slopes(_rates, state, old.phase))(stride.states)
        kick = (
            jnp.eye(at_nodes.shape[1], at_nodes.shape[2])
            * (np.arange(at_nodes.shape[2]) < count)[None]
        )
        if individual.threshold_count:
            crossing = slopes(_crossing, stride.end, old.phase, event.crossed)
            kick = jnp.where(jnp.any(event.crossed), crossing, kick)
        gains = jax.vmap(lambda gains: individual.by_stage(gains, old.phase))(stride.gains)
        return new, Record(
            event.accepted, old.age, stride.length, old.hazard, old.phase.stage, stride.states,
            stride.hazards, stride.deaths, stride.growth, gains, at_nodes, kick, stride.end,
            old.hazard + stride.hazard, event.offspring, event.survival, new.phase.alive,
        )  # fmt: skip

    def write(carry: tuple[Array, Walker, Record]) -> tuple[Array, Walker, Record]:
        position, old, rows = carry
        new, row = step(old)
        return position + 1, new, jax.tree.map(lambda xs, x: xs.at[position].set(x), rows, row)

    def goes_on(carry: tuple[Array, Walker, Record]) -> Array:
        return (carry[0] < _CHUNK) & (carry[1].fate == Fate.WALKING)

    row = jax.eval_shape(step, walker)[1]
    rows = jax.tree.map(lambda x: jnp.zeros((_CHUNK, *x.shape), x.dtype), row)
    return jax.lax.while_loop(goes_on, write, (jnp.zeros((), int), walker, rows))[1:]


def _rates(individual: Individual, state: Array, phase: Phase) -> Array:
    growth, death = individual.growth(state, phase), individual.mortality(state, phase)
    return jnp.concatenate(
        [growth, -death[None], individual.by_stage(individual.gains(state, phase), phase)]
    )


def _crossing(individual: Individual, state: Array, phase: Phase, crossed: Array) -> Array:
    """Live on to the threshold at the old rates, cross, and live back at the new ones."""
    count, old = len(state), _rates(individual, state, phase)
    times = time_to_thresholds(individual, state, phase, old[:count])[0]
    shift = jnp.sum(jnp.where(crossed, times, 0.0))
    state, phase = individual.cross(state + shift * old[:count], phase, crossed)
    new = jnp.where(phase.alive, _rates(individual, state, phase), 0.0)
    change = shift * jax.lax.stop_gradient(old.at[:count].set(0.0) - new)
    return change.at[:count].add(state)
