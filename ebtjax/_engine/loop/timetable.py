"""Lays out a run's stops on the host: every step of the cycle, output, pulse and forcing jump."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ..._errors import InputError
from ..._model.forcing import multiples
from ..._model.numbers import float_type, is_traced
from ..._model.pulse import Schedule

_AUDIT_EVERY = 8  # stops


class Stop(NamedTuple):
    """A time that all members must reach, with the way there; or arrays of them."""

    begin: Any  # the stop before
    end: Any
    length: Any
    piece: Any  # a time between the two
    next_piece: Any  # a time between this stop and the next
    pulses: Any  # whether each fires
    is_break: Any  # whether a forcing may jump
    audit: Any
    output: Any
    row: Any  # the position of that output
    renumber: Any


class Timetable(NamedTuple):
    """The first stop is the start, which a step of no length reaches."""

    stops: Stop
    times: Any  # of the outputs

    @property
    def first(self) -> Stop:
        return Stop(*(x[0] for x in self.stops))

    def with_idle_stop(self) -> Stop:
        """The stops, and one more at the last time, at which nothing happens."""
        last = Stop(*(jnp.zeros_like(x[-1]) for x in self.stops))
        end, piece = self.stops.end[-1], self.stops.piece[-1]
        last = last._replace(begin=end, end=end, piece=piece, next_piece=piece)
        return Stop(*(jnp.concatenate([x, y[None]]) for x, y in zip(self.stops, last, strict=True)))

    def shifted(self, lapse: Any) -> "Timetable":
        moved = {n: getattr(self.stops, n) + lapse for n in ("begin", "end", "piece", "next_piece")}
        return Timetable(self.stops._replace(**moved), self.times + lapse)


def checked_times(times: Any) -> np.ndarray:
    if is_traced(times):
        raise InputError(
            "The output times lay out the steps, so they must be known before tracing. Make them "
            "with NumPy (np.arange, not jnp.arange), or outside the jitted function."
        )
    values = np.asarray(times)
    if values.dtype.kind not in "fiu" or values.ndim != 1 or values.size == 0:
        raise InputError("times must be a list of numbers, such as np.arange(0, 366).")
    if not np.isfinite(values).all():
        raise InputError("times must be finite. Remove the missing and infinite ones.")
    values = values if values.dtype.kind == "f" else values.astype(float)
    backwards = np.flatnonzero(np.diff(values) <= 0)
    if backwards.size:
        k = backwards[0]
        raise InputError(
            f"times must increase, but {values[k]:g} is followed by {values[k + 1]:g}. Sort them "
            "and remove repeats, as np.unique does."
        )
    return values


def time_slack(times: np.ndarray, step: float) -> float:
    """Times closer than this are the same time."""
    rounding = (2 if times.itemsize < 8 else 64) * float(np.finfo(times.dtype).eps)
    return min(step / 4, 1e-9 * step + rounding * float(np.abs(times).max()))


def lay_out_stops(
    times: np.ndarray,
    cycle: float,
    steps: int,
    origin: float,
    schedules: Sequence[Schedule],
    breaks: np.ndarray,
) -> Timetable:
    """Cycles end at `origin` plus multiples of `cycle`. A pulse at the first time is past."""
    slack = time_slack(times, cycle / steps)
    times = times.astype(float)
    first, last = times[0], times[-1]
    pulses = [schedule.times(first, last) for schedule in schedules]
    ends = np.array([first])
    for extra in (*pulses, breaks, multiples(cycle / steps, origin, first, last), times):
        extra = extra[(extra > first + slack) & (extra <= last + slack)]
        ends = np.union1d(ends, extra[_gap(ends, extra) > slack])
    outputs = _nearest(ends, times)
    ends = ends[: outputs[-1] + 1]
    index = np.arange(len(ends))
    fires = np.reshape([_gap(at, ends) <= slack for at in pulses], (-1, len(ends))).T.astype(bool)
    ends_cycle = (_gap(multiples(cycle, origin, first, last), ends) <= slack) | fires.any(axis=1)
    following = np.diff(breaks[breaks > last - slack], prepend=-np.inf)[1:]
    beyond = min([cycle / steps, *following[:1], *(breaks[breaks > last + slack][:1] - last)])
    middles = (ends + np.append(ends[1:], ends[-1] + beyond)) / 2
    before, is_last = np.maximum(index - 1, 0), index == index[-1]
    repeats = np.flatnonzero(np.diff(outputs) == 0)
    stops = Stop(
        begin=ends[before].astype(float_type()),
        end=ends.astype(float_type()),
        length=(ends - ends[before]).astype(float_type()),
        piece=middles[before].astype(float_type()),
        next_piece=middles.astype(float_type()),
        pulses=fires & (index > 0)[:, None],
        is_break=_gap(breaks, ends) <= slack,
        audit=(index % _AUDIT_EVERY == 1) | (is_last & (index > 0)),
        output=np.isin(index, outputs),
        row=index.astype(np.int32),
        renumber=ends_cycle & ~is_last,
    )
    if (
        repeats.size
    ):  # times that only rounding tells apart each get a stop, at which nothing is done
        at = outputs[repeats]
        idle = {"begin": stops.end[at], "piece": stops.next_piece[at], "length": 0, "pulses": False}
        extra = Stop(*(x[at] for x in stops))._replace(renumber=False, **idle)
        stops = Stop(
            *(np.insert(x, at + 1, new, axis=0) for x, new in zip(stops, extra, strict=True))
        )
    stops = stops._replace(row=np.cumsum(stops.output, dtype=np.int32) - 1)
    return Timetable(stops, stops.end[stops.output])


def _nearest(points: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.searchsorted((points[:-1] + points[1:]) / 2, values)


def _gap(points: np.ndarray, values: np.ndarray) -> np.ndarray:
    if not points.size:
        return np.full(values.shape, np.inf)
    return np.abs(points[_nearest(points, values)] - values)
