"""Smooths the jumps that outputs make when the pieces of a continuum cross a threshold one by one.

If a piece crossed at time T and made an output jump by J, and pieces come every S, then the
continuum flows at the rate J / S and was half-way through that piece at T. So at a time t before
the next crossing

    true output = output + J ((t - T) / S - 1/2),

to second order. This is used only where the last three crossings came at a steady pace. Elsewhere
the output stays as it is, and may be off by half a jump.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .events import ByThreshold
from .groups import WHOLE, World

_STEADY = 0.25  # the share of a jump that may be in doubt, if it is to be smoothed


class Crossings(NamedTuple):
    """The last crossings of single pieces, by threshold and latest first."""

    times: Any  # (thresholds, 3)
    jumps: Any  # (thresholds, 2, outputs)
    disturbed: Any  # the time of the last event of any other kind, which may make them stale


def no_crossings(thresholds: int, outputs: int) -> Crossings:
    never = np.float64(-np.inf)
    return Crossings(np.full((thresholds, 3), never), np.zeros((thresholds, 2, outputs)), never)


def noted(crossings: Crossings, world: World, due: ByThreshold, jump: Array) -> Crossings:
    """With one more event, in which the groups that are `due` made the outputs jump."""
    who = jnp.concatenate(list(due.values()))
    pieces = jnp.concatenate([world.groups[name].piece for name, _ in due])
    highest = jnp.max(jnp.where(who, pieces, WHOLE))
    is_one_piece = (highest != WHOLE) & jnp.all(~who | (pieces == highest))
    k = jnp.argmax(jnp.stack([column.any() for column in due.values()]))
    times = crossings.times.at[k].set(jnp.append(world.time, crossings.times[k, :-1]))
    jumps = crossings.jumps.at[k].set(jnp.stack([jnp.nan_to_num(jump), crossings.jumps[k, 0]]))
    return Crossings(
        times=jnp.where(is_one_piece, times, crossings.times),
        jumps=jnp.where(is_one_piece, jumps, crossings.jumps),
        disturbed=jnp.where(is_one_piece, crossings.disturbed, world.time),
    )


def smoothing(crossings: Crossings, time: float, since: float) -> tuple[np.ndarray, np.ndarray]:
    """What to add to each output, and the doubt that is left. `since` is the last output's time."""
    latest, previous, earliest = crossings.times.T[:, :, None]
    jump, previous_jump = crossings.jumps[:, 0], crossings.jumps[:, 1]
    with np.errstate(invalid="ignore", divide="ignore"):
        spacing = latest - previous
        phase = (time - latest) / spacing
        unsteadiness = np.abs((previous - earliest) / spacing - 1) + np.maximum(phase - 1, 0)
        doubt = np.abs(jump - previous_jump) + np.abs(jump) * unsteadiness
        is_steady = (doubt < _STEADY * np.abs(jump)) & (latest > crossings.disturbed)
        is_recent = (latest > since) | ((phase < 2) & np.isfinite(previous))
        change = np.where(is_steady, jump * (phase - 0.5), 0.0)
    doubt = np.where(is_steady, doubt, is_recent * np.abs(jump)) / 2
    return change.sum(axis=0), doubt.sum(axis=0)
