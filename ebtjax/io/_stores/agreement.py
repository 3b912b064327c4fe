"""Whether a store's members, computed again, agree with it within the run's accuracy.

As in a convergence study, a deviation is a share of the output's largest magnitude.
"""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._engine.run import RunInfo
from .identity import Work
from .store import Store

_PLACES, _MEMBERS = 3, 16  # so many members are computed again, at so many places of the design
_ALWAYS_ALLOWED = 1e-3  # the error at which the defaults of the built-in models aim
# Half the cycle removes 3/4 of the error, and two engines may err in opposite directions: 8/3 of
# the change, and a margin.
_ERRORS_ALLOWED = 4.0

Values = Mapping[str, np.ndarray]  # of shape (member, time, class)


class Agreement(NamedTuple):
    deviation: float  # the largest
    objection: str = ""


def agreement(store: Store, work: Work, whole: Sequence[range]) -> Agreement:
    """`whole` are the blocks whose checksums hold."""
    windows, names = _windows(store, whole), list(work.sweep.shapes.outputs)
    stored = _comparable(work, {name: store.read(name, windows) for name in names})
    values, is_ok = _computed(work, windows)
    was_ok = store.read("status", windows) == 0
    # A member at the edge of failure may fall either way, so only most of them count.
    if 2 * np.sum(is_ok != was_ok) > len(is_ok):
        counts = f"{np.sum(~is_ok)} fail, and in the store {np.sum(~was_ok)} do"
        return Agreement(np.inf, f"of {len(is_ok)} members that were computed again {counts}")
    deviations = {n: _deviations(stored[n], x, is_ok & was_ok) for n, x in values.items()}
    largest = max((float(x.max()) for x in deviations.values()), default=0.0)
    least = min(_ALWAYS_ALLOWED, work.sweep.plan.settings.tolerance)
    if largest <= least:
        return Agreement(largest)
    finer, is_finer_ok = _computed(_refined(work), windows)
    for name in sorted(deviations, key=lambda name: -deviations[name].max()):
        changes = _deviations(finer[name], values[name], is_ok & is_finer_ok)
        errors = np.nan_to_num(changes, posinf=0)
        # Up to each time, so that a chaotic run's late errors do not excuse an early deviation.
        allowed = np.maximum(least, _ERRORS_ALLOWED * np.maximum.accumulate(errors.max(axis=0)))
        excess = np.where(deviations[name] > allowed, deviations[name], 0)
        if excess.any():
            row, time = np.unravel_index(excess.argmax(), excess.shape)
            return Agreement(
                largest,
                f"computed again, {name} of member {np.concatenate(windows)[row]} differs by "
                f"{excess.max():.2g} of its largest value, where the run's accuracy allows "
                f"{allowed[time]:.2g}",
            )
    return Agreement(largest)


def _windows(store: Store, whole: Sequence[range]) -> list[range]:
    """Runs of members that are spread over the design and, if any has, begin with a success."""
    succeeded = [rows.start + np.flatnonzero(store.read("status", [rows]) == 0) for rows in whole]
    candidates = np.concatenate(succeeded if any(map(len, succeeded)) else whole)
    last = max(len(candidates) - min(_MEMBERS, len(whole[0])), 0)
    places = np.linspace(0, last, _PLACES).astype(int)
    windows: list[range] = []
    for first in map(int, candidates[places]):
        if not windows or first >= windows[-1].stop:
            block = next(rows for rows in whole if first in rows)
            windows.append(range(first, min(first + _MEMBERS, block.stop)))
    return windows


def _computed(work: Work, windows: Sequence[range]) -> tuple[Values, np.ndarray]:
    """The outputs, and whether each member succeeded."""
    parts = [work.sweep.run(work.members.take(np.array(w)), first=w.start) for w in windows]
    outputs = {n: np.concatenate([part.outputs[n] for part in parts]) for n in parts[0].outputs}
    return _comparable(work, outputs), np.concatenate([part.verdict.cause for part in parts]) == 0


def _comparable(work: Work, outputs: Mapping[str, np.ndarray]) -> Values:
    """Two engines need not fill the same slots, so of the cohorts only their total is compared."""
    info, values = RunInfo(work.sweep.plan), {}
    for name, x in outputs.items():
        axis = info.outputs[name].axis if x.ndim == 3 else None
        if axis is None or axis in info.edges or axis in info.axes:
            values[name] = x.reshape(*x.shape, *(1,) * (3 - x.ndim))
        elif name == f"{axis}_number":
            values[name] = x.sum(axis=2, keepdims=True)
    return values


def _deviations(first: np.ndarray, second: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """Of shape (member, time). Infinite where only one of the two is a number."""
    finite = functools.partial(np.nan_to_num, posinf=0, neginf=0)
    one, other = (finite(x) * counted[:, None, None] for x in (first, second))
    # A summary has no peak over time to measure by, so the largest member's value serves.
    axes = (1, 2) if first.shape[1] > 1 else None
    scale = np.maximum(abs(one), abs(other)).max(axis=axes, keepdims=True)
    shares = abs(one - other) / np.where(scale > 0, scale, 1)
    is_lost = (np.isfinite(first) != np.isfinite(second)) & counted[:, None, None]
    return np.where(is_lost, np.inf, shares).max(axis=2)


def _refined(work: Work) -> Work:
    settings = work.sweep.plan.settings
    slots: Any = settings.capacity
    slots = {n: 2 * x for n, x in slots.items()} if isinstance(slots, Mapping) else 2 * slots
    return work.changed(cycle=float(settings.cycle or 0) / 2, capacity=slots or None)
