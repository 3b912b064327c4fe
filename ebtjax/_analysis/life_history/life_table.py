"""Reads ages, expectations and the columns of a table off trajectories."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..numerics.polynomials import WEIGHTS, integration, interpolation
from .integration import SHORTEST_STEP
from .trajectory import Steps, Trajectory

ByAge = Float[np.ndarray, " ages"]
ByKind = Float[np.ndarray, " kinds"]


class Reading(NamedTuple):
    """Values at some ages, just after anything that happens at them. The dead have no state."""

    row: Int[np.ndarray, " ages"]  # the step
    along: ByAge  # the share of it
    alive: Bool[np.ndarray, " ages"]
    states: Float[np.ndarray, "ages i_states"]
    growth: Float[np.ndarray, "ages i_states"]
    hazard: ByAge


def read(steps: Steps, ages: ByAge) -> Reading:
    just_after = ages * (1 + SHORTEST_STEP)
    row = np.searchsorted(steps.age, just_after, side="right") - 1
    length = np.where(steps.length > 0, steps.length, np.inf)[row]
    along = np.clip((ages - steps.age[row]) / length, 0, 1)
    alive = (just_after < steps.end_age[-1]) | steps.alive[-1]
    weights, nodes = np.where(alive[:, None], interpolation(along), np.nan), steps.nodes
    values = (nodes.states, nodes.growth, nodes.hazards)
    states, growth, since = (np.einsum("aq,aq...->a...", weights, x[row]) for x in values)
    hazard = np.where(alive, steps.hazard[row] + since, np.inf)
    return Reading(row=row, along=along, alive=alive, states=states, growth=growth, hazard=hazard)


def lifetime_offspring(steps: Steps, power: int = 0) -> ByKind:
    """Expected offspring, each weighted by its parent's age to some power."""
    fecundity = steps.nodes.gains[..., : steps.end.offspring.shape[1]]
    between = np.einsum("jq,jqk->k", steps.living * steps.node_ages**power, fecundity)
    return between + (np.exp(-steps.end_hazard) * steps.end_age**power) @ steps.end.offspring


def offspring_so_far(steps: Steps, at: Reading, worth: ByKind) -> ByAge:
    """The expected offspring of a newborn by some ages, each kind counted at its worth."""
    (partly, whole), survival = _offspring_by_step(steps, at, worth), np.exp(-steps.hazard)
    before = np.append(0, np.cumsum(survival * whole))
    return np.where(at.alive, before[at.row] + survival[at.row] * partly, before[-1])


def offspring_to_come(steps: Steps, at: Reading, worth: ByKind) -> ByAge:
    """The same for the rest of life, of one who has lived to these ages."""
    partly, to_come = _offspring_by_step(steps, at, worth)
    for row in reversed(range(len(to_come) - 1)):
        to_come[row] += np.exp(steps.hazard[row] - steps.hazard[row + 1]) * to_come[row + 1]
    since = np.where(at.alive, at.hazard - steps.hazard[at.row], -np.inf)
    return (to_come[at.row] - partly) * np.exp(since)


def _offspring_by_step(steps: Steps, at: Reading, worth: ByKind) -> tuple[ByAge, np.ndarray]:
    """Of one alive at a step's start: up to each age within its step, and in each whole step."""
    fecundity = steps.nodes.gains[..., : len(worth)] @ worth
    rates = steps.length[:, None] * np.exp(-steps.nodes.hazards) * fecundity
    at_ends = np.exp(steps.hazard - steps.end_hazard) * (steps.end.offspring @ worth)
    return np.einsum("aq,aq->a", integration(at.along), rates[at.row]), rates @ WEIGHTS + at_ends


def expected_at_end(life: Trajectory, *, limits_count: bool) -> Float[np.ndarray, " 1+i_states"]:
    """The mean age and i-states at which the hazard strikes, among those whom it does."""
    steps = life.steps
    if not len(steps.age):
        return np.append(0.0, life.birth_state) * (1.0 if limits_count else np.nan)
    between = steps.living * steps.nodes.deaths
    lost = np.where(steps.alive | (not limits_count), 1 - steps.end.survival, 1.0)
    at_ends = np.exp(-steps.end_hazard) * lost
    sums = np.einsum("jq,jqn->n", between, np.dstack([steps.node_ages, steps.nodes.states]))
    sums += at_ends @ np.column_stack([steps.end_age, steps.end_state])
    total = between.sum() + at_ends.sum()
    return sums / total if total > 0 else sums * np.nan
