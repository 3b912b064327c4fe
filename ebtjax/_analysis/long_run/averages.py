"""Long-run means over the legs of a simulation, and when they have settled.

A plain mean over n legs of a cycle errs by about 1/n, for the part of a period that is left over.
Under the weights exp(-1/(t(1 - t))), with t from 0 to 1, that error falls faster than any power of
n (Das, Sander, Saiki & Yorke 2017, Nonlinearity 30), so the period need not be known. Means are
taken over the second half of the run so far, and compared with those of a run of half the length.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._engine.cohorts.arrays import World
from ..numerics.arrays import TINY
from .legs import Notes

_LEAST_LEGS, _MOST_LEGS = 16, 4096
_LOOK_AGAIN = 1.25  # times as many legs
_SAME_STATES = 0.02  # the relative change in a mean i-state that shows a distribution on the move
_VANISHED = -60.0  # the logarithm of a decline from which nothing comes back


class LongRun(NamedTuple):
    world: World  # at the end
    notes: Notes
    has_settled: bool


def run_until(
    blocks: Iterator[tuple[World, Notes]], has_settled: Callable[[Notes], Any]
) -> LongRun:
    kept, due = [], _LEAST_LEGS
    while True:
        world, notes = next(blocks)
        kept.append(notes)
        if (count := len(kept) * len(notes.growth)) >= due:
            notes = jax.tree.map(lambda *parts: np.concatenate(parts), *kept)
            if (is_over := bool(has_settled(notes))) or count >= _MOST_LEGS:
                return LongRun(world, notes, is_over)
            due = min(_LOOK_AGAIN * count, _MOST_LEGS)


def mean(series: np.ndarray) -> Any:
    """Over the second half of the first axis."""
    late = series[len(series) // 2 :]
    t = np.arange(0.5, len(late)) / len(late)
    weights = np.exp(-1 / (t * (1 - t))) + TINY
    return np.tensordot(weights / weights.sum(), late, 1)[()]


def spread(series: np.ndarray) -> Any:
    return np.sqrt(mean((series - mean(series)) ** 2))


def change(series: np.ndarray, statistic: Callable[[np.ndarray], Any] = mean) -> Any:
    """In a statistic since the run was half as long, which is taken for its error."""
    return np.abs(statistic(series) - statistic(series[: len(series) // 2]))


def has_its_distribution(notes: Notes, lineage: int) -> bool:
    """A first generation that is still growing up also changes at a steady rate, for a while."""
    states = notes.states[:, lineage]
    has_vanished = notes.growth[:, lineage].sum() < _VANISHED
    return bool(has_vanished or np.all(change(states) <= _SAME_STATES * mean(states)))
