"""`attractors`: where a model ends up, found by simulating it."""

import functools
import math
import warnings
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from .._engine.loop.outputs import choose_outputs, output_of
from .._engine.plan import settings_of
from .._engine.refinement.ladder import USUAL_ERROR
from .._engine.run import Run, curves_of
from .._engine.state import State
from .._ensemble.members import Members, checked_members
from .._ensemble.progress import progress_bar
from .._errors import InputError, advice
from .._model.fields import parameters_of
from .._model.forcing import MOST_STEPS
from .._model.layout import Layout
from .._model.model import Model
from .._model.probe import as_arrays, blueprint_of
from .._model.start import START
from .result import Attractors
from .runs import one_after_another, side_by_side
from .series import (
    CYCLING,
    EXTINCT,
    FAILED,
    IRREGULAR,
    STEADY,
    UNDECIDED,
    Behaviour,
    behaviour,
)

_FEWEST_SAMPLES = 50
_SAMPLES = 1024  # of the watched time, where there is no cycle to go by
_GLIMPSES = 32  # of the transient, to learn each output's peak


def attractors(
    model: Model,
    members: Any = 1,
    *,
    transient: float,
    duration: float | None = None,
    carry: bool = False,
    invaders: float = 1e-6,
    outputs: Sequence[str] | None = None,
    resolution: float = 0.01,
    start: Any = None,
    start_time: float | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Attractors:
    """Simulate each member past a transient, then say what it does and over what range.

    Args:
        members: as for `ensemble`; by default the model alone.
        transient: how long each member runs before it is watched.
        duration: how long it is watched, at every cohort cycle; by default half the transient.
            A cycle is recognised if this holds five of its periods.
        carry: whether to sweep the first column up and then down, starting each member from the
            end of the one before. This shows hysteresis.
        invaders: with `carry`, the share of its start to which anything rarer is raised between
            members, so that it can return. 0 makes an extinction final.
        outputs: what to watch; by default the environment and each population's number.
        resolution: relative differences below this count as none.
        start_time: the time of the start; by default a saved state's, or 0.
        start, progress, options: as for `ensemble`. `max_error` is met when the minimum, maximum
            and mean of each output are accurate, whatever the phase of a cycle.
    """
    model = as_arrays(model)
    layout, table = blueprint_of(model).layout, checked_members(model, members, start)
    if not 0 < resolution < 1 or not 0 <= invaders <= 1:
        raise InputError("resolution must lie between 0 and 1, and invaders from 0 to 1.")
    if start_time is None:
        start_time = start.time if isinstance(start, State) else 0.0
    cycle = settings_of(model, options.get("settings"), cycle=options.get("cycle")).cycle
    spacing, count, offsets = _lay_out(cycle, transient, duration)
    names = choose_outputs(blueprint_of(model), outputs or layout.main_outputs)
    numbers = [column for name in layout.numbers for column in layout.columns(name)]
    options |= {"start": start, "outputs": names, "summarise": functools.partial(_range, count)}
    if carry:
        table = _up_and_down(table)
        runs = one_after_another(model, table, start_time + offsets, invaders, **options)
    else:
        runs = side_by_side(model, table, start_time + offsets, **options)
    rows, verdicts, errors, refined, message, units, peaks = [], [], [], [], "ok", {}, {}
    with progress_bar(table.count, progress) as advance:
        for run in runs:
            peaks = _peaks(run, layout, peaks if carry else {})
            rows.append(_watched(run, count, spacing, peaks, resolution))
            verdicts.append(_overall(rows[-1], peaks, numbers))
            message = run.message if message == "ok" else message
            units = {name: run.units[name] for name in ("time", *curves_of(run))}
            errors.append(float(run.error))
            refined.append(bool(run.refined))
            advance(1, refined[-1])
    found = {n: Behaviour(*map(np.array, zip(*(r[n] for r in rows), strict=True))) for n in rows[0]}
    verdict = np.array(verdicts)
    periods = np.fmax.reduce([own.period for own in found.values()])
    declared = {name: each.unit for name, each in parameters_of(model).items()}
    result = Attractors(
        verdict, np.where(verdict == CYCLING, periods, np.nan), dict(table.values),
        dict(table.labels), np.repeat(["up", "down"], table.count // 2) if carry else None,
        {name: declared.get(name.partition(".")[0], "") for name in table.values} | units,
        layout.name, resolution, message, found, np.array(errors), np.array(refined),
        options.get("max_error") or (None if cycle else USUAL_ERROR),
    )  # fmt: skip
    if result.inaccuracy:
        warnings.warn(result.inaccuracy, stacklevel=2)
    return result


def _range(watched: int, values: np.ndarray) -> np.ndarray:
    """What must be accurate. The phase of a cycle need not be."""
    last = values[-watched:]
    return np.array([last.min(axis=0), last.max(axis=0), last.mean(axis=0)])


def _lay_out(cycle: float | None, transient: Any, duration: Any) -> tuple[float, int, np.ndarray]:
    """The spacing and count of the watched times, and all output times, counted from the start."""
    duration = transient / 2 if duration is None and isinstance(transient, Real) else duration
    if cycle is None:
        cycle = (
            float(duration) / _SAMPLES
            if isinstance(duration, Real) and float(duration) > 0
            else 1.0
        )
    for name, length in (("transient", transient), ("duration", duration)):
        if not isinstance(length, Real) or not 0 < float(length) / cycle < MOST_STEPS:
            raise InputError(
                advice(f"`{name}={length}` ")
                + f"must be a positive time of at most {MOST_STEPS:.0e} cycles."
            )
    before, watched = (math.ceil(float(x) / cycle - 1e-9) for x in (transient, duration))
    if watched < _FEWEST_SAMPLES:
        raise InputError(
            f"A duration of {duration:g} is too short to judge by. "
            + advice("Raise `duration=` to at least ")
            + f"{_FEWEST_SAMPLES} cohort cycles, which is {_FEWEST_SAMPLES * cycle:g}."
        )
    glimpses = np.linspace(0, before, _GLIMPSES).round()
    return cycle, watched + 1, cycle * np.union1d(glimpses, before + np.arange(watched + 1))


def _up_and_down(table: Members) -> Members:
    first = next(iter(table.values.values()), None)
    varies_start = table.start is not None or any(name.startswith(START) for name in table.values)
    if first is None or first.ndim != 1 or varies_start:
        raise InputError(
            advice("`carry=True` needs values of a parameter, and one start for all members.")
        )
    if len(np.unique(first)) < table.count:
        raise InputError(
            advice("`carry=True` follows one path, so no value of its first parameter may repeat.")
        )
    order = np.argsort(first)
    return table.take(np.concatenate([order, order[::-1]]))


def _peaks(run: Run, layout: Layout, earlier: Mapping[str, float]) -> dict[str, float]:
    """Each output's largest magnitude so far; negative for one that cannot be extinct."""
    peaks = {}
    for name in curves_of(run):
        values = np.asarray(run[name], float)
        known = values[np.isfinite(values)]
        peak = float(np.abs(known).max(initial=abs(earlier.get(name, 0.0))))
        is_signed = output_of(name) in layout.signed or known.min(initial=0.0) < -1e-6 * peak
        peaks[name] = -peak if is_signed else peak
    return peaks


def _watched(
    run: Run, count: int, spacing: float, peaks: Mapping[str, float], resolution: float
) -> dict[str, Behaviour]:
    if not run.ok:
        return dict.fromkeys(curves_of(run), Behaviour(FAILED, *[math.nan] * 4))
    series = {name: np.asarray(run[name], float)[-count:] for name in curves_of(run)}
    found = {name: behaviour(x, spacing, peaks[name], resolution) for name, x in series.items()}
    if any(own.verdict == UNDECIDED for own in found.values()):
        # While its surroundings still change, a decline may yet turn.
        for name, own in found.items():
            if own.verdict == EXTINCT and series[name][-1] > 0:
                found[name] = own._replace(verdict=UNDECIDED)
    return found


def _overall(
    found: Mapping[str, Behaviour], peaks: Mapping[str, float], numbers: Iterable[str]
) -> str:
    """Extinct if every structured population is; with none watched, if anything has died out."""
    verdicts = {name: own.verdict for name, own in found.items()}
    populations = {verdicts[name] for name in numbers if name in verdicts}
    present = {verdict for name, verdict in verdicts.items() if peaks[name]} or {EXTINCT}
    if FAILED in verdicts.values():
        return FAILED
    if populations == {EXTINCT} if populations else EXTINCT in present:
        return EXTINCT
    return next((each for each in (UNDECIDED, IRREGULAR, CYCLING) if each in present), STEADY)
