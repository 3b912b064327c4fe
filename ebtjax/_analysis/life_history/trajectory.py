"""A life history with every step kept, and the slopes of its rates, for use on the host."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._errors import InputError, SolverError
from ..numerics.arrays import TINY, Count, EnvValues, IState, Parameters
from ..numerics.derivatives import value_and_jacobian
from ..numerics.polynomials import NODES, WEIGHTS
from ..structure import Structure
from .collocation import LifeOptions, Nodes, time_to_thresholds
from .individual import Individual, Phase, Thresholds
from .integration import FAILURES, LifeState, StepEnd, advance, is_running, newborn

_CHUNK = 48  # tries in one compiled call
# The sign of a jump: step control has shrunk a step to a small share of the age, and yet most of
# a rate's change in it lies between two nodes, and is a noticeable share of the rate.
_JUMP_STEP, _JUMP_SHARE, _JUMP_HEIGHT = 1e-5, 0.9, 1e-3


class Steps(NamedTuple):
    """One row for each step, written by JAX and read by NumPy.

    Slopes are of the `effects` (i-states, log survival, gains by stage) by the `causes` (i-states,
    inputs).
    """

    age: Float[Any, " steps"]  # at the start, as are the next two
    hazard: Float[Any, " steps"]
    stage: Int[Any, " steps"]
    length: Float[Any, " steps"]
    nodes: Nodes  # with the gains by stage
    slopes: Float[Any, "steps nodes effects causes"]  # of the rates
    saltation: Float[Any, "steps effects causes"]  # of crossing a threshold at the end
    end: StepEnd
    end_state: Float[Any, "steps i_states"]  # before any jump or pulse, as is the next
    end_hazard: Float[Any, " steps"]
    alive: Bool[Any, " steps"]  # afterwards

    @property
    def end_age(self) -> Float[np.ndarray, " steps"]:
        return self.age + self.length

    @property
    def node_ages(self) -> Float[np.ndarray, "steps nodes"]:
        return self.age[:, None] + self.length[:, None] * NODES

    @property
    def living(self) -> Float[np.ndarray, "steps nodes"]:
        """Survival at the nodes, times their weight in an integral over age."""
        return self.length[:, None] * WEIGHTS * np.exp(-self.hazard[:, None] - self.nodes.hazards)

    @property
    def sums(self) -> Float[np.ndarray, "steps gains_by_stage"]:
        """What a newborn can expect to gain in each step."""
        return np.einsum("jq,jqg->jg", self.living, self.nodes.gains)

    @property
    def shares_to_come(self) -> Float[np.ndarray, " steps"]:
        """At each step's start, the largest share of any lifetime gain that is still to come."""
        to_come = np.cumsum(np.abs(self.sums)[::-1], axis=0)[::-1]
        return np.max(to_come / (to_come[0] + TINY), axis=1)


class Trajectory(NamedTuple):
    steps: Steps
    birth_state: Float[np.ndarray, " i_states"]
    birth_slopes: Float[np.ndarray, "i_states inputs"]
    creeps: bool  # whether a crossing was delayed, which the slopes do not show


def trajectory(
    structure: Structure, kind: int, parameters: Parameters, inputs: EnvValues, options: LifeOptions
) -> Trajectory:
    """Follow a newborn of one kind. Every step is accurate, however few live to take it."""
    population, birth_state, firing = structure.kinds[kind]
    # Fixed dtypes, so that other options compile nothing.
    options = jax.tree.map(lambda x, usual: np.asarray(x, type(usual)), options, LifeOptions())
    given = (structure, population, parameters, inputs)
    life, slopes = _first(*given, np.int32(birth_state), np.int32(firing))
    state, chunks = np.asarray(life.state), []
    while not chunks or not int(life.status):
        life, rows = _chunk(*given, options, life)
        chunks.append(rows)
    if int(life.status) in FAILURES:
        raise SolverError(f"{structure.layout.name}: {FAILURES[int(life.status)]}")
    tries = jax.tree.map(lambda *columns: np.concatenate(columns), *chunks)
    steps = jax.tree.map(lambda column: column[tries.end.accepted], tries)
    return Trajectory(
        steps=steps,
        birth_state=state,
        birth_slopes=np.asarray(slopes),
        creeps=bool(life.delayed.has_occurred),
    )


def refuse_hidden_jumps(structure: Structure, steps: Steps) -> None:
    """A jump that is no declared threshold is integrated well, but no derivative sees it."""
    rates = np.dstack([steps.nodes.growth, steps.nodes.deaths, steps.nodes.gains])
    gaps = np.abs(np.diff(rates, axis=1))
    largest, heights = gaps.max(axis=1), np.abs(rates).max(axis=(0, 1), initial=0)
    is_sudden = (largest > _JUMP_SHARE * gaps.sum(axis=1)) & (largest > _JUMP_HEIGHT * heights)
    ages = steps.age[is_sudden.any(axis=1) & (steps.length < _JUMP_STEP * steps.age)]
    if ages.size:
        raise InputError(
            f"A rate of {structure.layout.name} jumps at age {ages[0]:.6g}, but no threshold is "
            "declared, so derivatives and eigenvalues would be wrong. Declare an ebt.Stage or "
            "ebt.Condition in place of the jnp.where or the comparison."
        )


@functools.partial(jax.jit, static_argnums=(0, 1))
def _first(
    structure: Structure, name: str, parameters: Parameters, inputs: EnvValues, *kind: Count
) -> tuple[LifeState, Float[Array, "i_states inputs"]]:
    def born(inputs: EnvValues) -> LifeState:
        return newborn(Individual(structure, name, parameters, inputs), *kind)

    life, slopes = value_and_jacobian(born, inputs)
    return jax.tree.map(lambda x: jnp.asarray(x, x.dtype), life), slopes  # without weak types


@functools.partial(jax.jit, static_argnums=(0, 1))
def _chunk(
    structure: Structure,
    name: str,
    parameters: Parameters,
    inputs: EnvValues,
    options: LifeOptions,
    life: LifeState,
) -> tuple[LifeState, Steps]:
    """The next tries. Rows that are left over count as not accepted."""
    living_in = functools.partial(Individual, structure, name, parameters)
    individual, count = living_in(inputs), len(life.state)

    def slopes(function: Callable[..., Array], state: IState, *given: Phase | Thresholds) -> Array:
        of_both = jax.jacfwd(lambda x: function(living_in(x[count:]), x[:count], *given))
        return of_both(jnp.append(state, inputs))

    @jax.jit
    def try_step(old: LifeState) -> tuple[LifeState, Steps]:
        new, step, end = advance(individual, options, old, evenly=True)
        at_nodes = jax.vmap(lambda state: slopes(_rates, state, old.phase))(step.nodes.states)
        saltation = jnp.eye(at_nodes.shape[1], at_nodes.shape[2]).at[:, count:].set(0.0)
        if individual.threshold_count:
            crossing = slopes(_crossing, step.end, old.phase, end.crossed)
            saltation = jnp.where(jnp.any(end.crossed), crossing, saltation)
        gains = jax.vmap(lambda gains: individual.by_stage(gains, old.phase))(step.nodes.gains)
        return new, Steps(
            age=old.age,
            hazard=old.hazard,
            stage=old.phase.stage,
            length=step.length,
            nodes=step.nodes._replace(gains=gains),
            slopes=at_nodes,
            saltation=saltation,
            end=end,
            end_state=step.end,
            end_hazard=old.hazard + step.hazard,
            alive=new.phase.alive,
        )

    def write(carry: tuple[Count, LifeState, Steps]) -> tuple[Count, LifeState, Steps]:
        position, old, rows = carry
        new, row = try_step(old)
        return position + 1, new, jax.tree.map(lambda xs, x: xs.at[position].set(x), rows, row)

    row = jax.eval_shape(try_step, life)[1]
    rows = jax.tree.map(lambda x: jnp.zeros((_CHUNK, *x.shape), x.dtype), row)
    first = (jnp.zeros((), int), life, rows)
    return jax.lax.while_loop(lambda now: (now[0] < _CHUNK) & is_running(now[1]), write, first)[1:]


def _rates(individual: Individual, state: IState, phase: Phase) -> Float[Array, " effects"]:
    growth, death = individual.growth(state, phase), individual.mortality(state, phase)
    return jnp.hstack([growth, -death, individual.by_stage(individual.gains(state, phase), phase)])


def _crossing(individual: Individual, state: IState, phase: Phase, crossed: Thresholds) -> Array:
    """Live on to the threshold at the old rates, cross, and live back at the new ones.

    The Jacobian of this is the saltation matrix.
    """
    count, old = len(state), _rates(individual, state, phase)
    times = time_to_thresholds(individual, state, phase, old[:count])[0]
    shift = jnp.sum(jnp.where(crossed, times, 0.0))
    state, phase = individual.cross(state + shift * old[:count], phase, crossed)
    new = jnp.where(phase.alive, _rates(individual, state, phase), 0.0)
    change = shift * jax.lax.stop_gradient(old.at[:count].set(0.0) - new)
    return change.at[:count].add(state)
