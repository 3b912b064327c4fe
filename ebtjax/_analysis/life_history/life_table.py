"""Reads ages, expectations and a table off recorded life histories."""

from typing import Any, NamedTuple

import numpy as np

from ..numerics.polynomials import NODES, WEIGHTS, integration, interpolation
from .trajectory import Life, Record


class Reading(NamedTuple):
    """Values at some ages, just after anything that happens at them. The dead have no state."""

    row: np.ndarray
    along: np.ndarray
    is_alive: np.ndarray
    states: np.ndarray
    growth: np.ndarray
    hazard: np.ndarray


def last_age(steps: Record) -> float:
    return float(steps.age[-1] + steps.length[-1])


def read(steps: Record, ages: np.ndarray) -> Reading:
    row = np.searchsorted(steps.age, ages * (1 + 1e-12), side="right") - 1
    length = np.where(steps.length > 0, steps.length, np.inf)[row]
    along = np.clip((ages - steps.age[row]) / length, 0, 1)
    is_alive = (ages * (1 + 1e-12) < last_age(steps)) | steps.alive[-1]
    weights = np.where(is_alive[:, None], interpolation(along), np.nan)
    states, growth = (
        np.einsum("aq,aqn->an", weights, x[row]) for x in (steps.states, steps.growth)
    )
    hazard = steps.hazard[row] + np.einsum("aq,aq->a", weights, steps.hazards[row])
    return Reading(row, along, is_alive, states, growth, np.where(is_alive, hazard, np.inf))


def lifetime_offspring(steps: Record, power: int = 0) -> np.ndarray:
    """Expected offspring by kind, each weighted by its parent's age to some power."""
    kinds = steps.offspring.shape[1]
    ages = steps.age[:, None] + steps.length[:, None] * NODES
    between = np.einsum("jq,jqk->k", steps.living * ages**power, steps.gains[..., :kinds])
    at_ends = np.exp(-steps.end_hazard) * (steps.age + steps.length) ** power
    return between + at_ends @ steps.offspring


def offspring_so_far(steps: Record, at: Reading, worth: np.ndarray) -> np.ndarray:
    """The expected offspring of a newborn by some ages, each kind counted at its worth."""
    partly, whole = _offspring_by_step(steps, at, worth)
    before = np.append(0, np.cumsum(np.exp(-steps.hazard) * whole))
    return np.where(
        at.is_alive, before[at.row] + np.exp(-steps.hazard[at.row]) * partly, before[-1]
    )


def offspring_to_come(steps: Record, at: Reading, worth: np.ndarray) -> np.ndarray:
    """The same for the rest of life, of one who has lived to these ages."""
    partly, to_come = _offspring_by_step(steps, at, worth)
    for row in reversed(range(len(to_come) - 1)):
        to_come[row] += np.exp(steps.hazard[row] - steps.hazard[row + 1]) * to_come[row + 1]
    since = np.where(at.is_alive, at.hazard - steps.hazard[at.row], -np.inf)
    return (to_come[at.row] - partly) * np.exp(since)


def _offspring_by_step(steps: Record, at: Reading, worth: np.ndarray) -> tuple[Any, Any]:
    """Of one alive at a step's start: up to each age within its step, and in each whole step."""
    rates = (
        steps.length[:, None] * np.exp(-steps.hazards) * (steps.gains[..., : len(worth)] @ worth)
    )
    at_ends = np.exp(steps.hazard - steps.end_hazard) * (steps.offspring @ worth)
    partly = np.einsum("aq,aq->a", integration(at.along), rates[at.row])
    return partly, rates @ WEIGHTS + at_ends


def expected_at_end(life: Life, *, limits_count: bool) -> np.ndarray:
    """The mean age and i-states at which the hazard strikes, among those whom it does."""
    steps = life.steps
    if not len(steps.age):
        return np.append(0.0, life.birth_state) * (1.0 if limits_count else np.nan)
    ages = steps.age[:, None] + steps.length[:, None] * NODES
    between = steps.living * steps.deaths
    lost = np.where(steps.alive | (not limits_count), 1 - steps.survival, 1.0)
    at_ends = np.exp(-steps.end_hazard) * lost
    sums = np.einsum("jq,jqn->n", between, np.dstack([ages, steps.states]))
    sums += at_ends @ np.column_stack([steps.age + steps.length, steps.end_state])
    total = between.sum() + at_ends.sum()
    return sums / total if total > 0 else sums * np.nan


def first_ages(steps: Record, stage_count: int) -> list[float]:
    """The age on first being in each stage or a later one, or infinity."""
    return [float(np.min(steps.age[steps.stage >= k], initial=np.inf)) for k in range(stage_count)]
