"""Turns a call's arguments into a program and its inputs, refusing bad ones before compiling."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from .._data.calendars import check_calendars
from .._errors import InputError, advice, unknown_name, whole
from .._model.blueprint import Blueprint
from .._model.density import cut_finer
from .._model.model import Model, forcings_of
from .._model.numbers import float_type, is_traced
from .._model.probe import as_arrays, blueprint_of
from .._model.settings import Settings
from .._model.start import combine_starts, flat_start
from .cohorts.arrays import World
from .integration.solvers import choose_solver
from .loop.founders import FOUNDERS_SHARE, FinerStart
from .loop.loop import Inputs
from .loop.outputs import checked_histograms, choose_outputs, row_size
from .loop.start_checks import check_start_values, count_founders
from .loop.timetable import Timetable, checked_times, lay_out_stops, time_slack
from .precision import refuse_if_lost_in_rounding, warn_if_not_configured
from .program import Program, Resolution
from .state import State, as_cohorts, origin_of, points_of, world_to_resume

MOST_SLOTS = 2**20
# A whole cohort crosses at once, so a small error in its time is a large one in a stage's totals.
_CROSSING_MARGIN = 10
_FEWEST_FOR_ARRIVALS = 3  # slots: the boundary cohort's, and two that can merge
_MOST_VALUES = 2**29  # in one run's outputs, which is 4 GB


@dataclass(frozen=True)
class Plan:
    """A run that is ready to go: `run_member(program, timetable, resolution, inputs)`."""

    program: Program
    timetable: Timetable
    resolution: Resolution
    inputs: Inputs
    settings: Settings  # with the capacities that are in fact used
    times: np.ndarray
    origin: float
    founders: Mapping[str, int]  # the slots that the start takes
    sliced: frozenset[str]  # the populations whose start has cohorts with a width


def make_plan(
    model: Model,
    times: Any,
    *,
    start: State | Mapping[str, Any] | None = None,
    start_values: Mapping[str, Any] | None = None,
    seed: Any = 0,
    outputs: Sequence[str] | None = None,
    histogram: Mapping[str, Any] | None = None,
    cohorts: bool = False,
    settings: Settings | None = None,
    defaults: Settings | None = None,
    **changes: Any,
) -> Plan:
    """Takes the arguments of `simulate`. `start_values` replaces single entries of the start, and
    `defaults` the model's own settings."""
    warn_if_not_configured()
    blueprint, times = blueprint_of(model), checked_times(times)
    is_given = settings is not None or changes.get("capacity") is not None
    settings, defaults = (
        settings_of(model, settings or defaults, **changes),
        defaults or model.settings,
    )
    if settings.cycle is None:
        raise InputError(
            f"{type(model).__name__} has no cohort cycle. "
            + advice("Pass `cycle=...`, or the settings of a run, as `settings=run.settings`.")
        )
    if settings.scheme == "book" and blueprint.entered:
        raise InputError(
            "The book's scheme has no flows, and no pulses that individuals set off. "
            + advice('Use the default `scheme="width"`.')
        )
    cycle = float(settings.cycle)
    values = flat_start(blueprint.layout, start_values or {})
    check_start_values(blueprint, values)
    if isinstance(start, State):
        first, origin = _resumed(blueprint, start, values, times, cycle), origin_of(start)
        occupied = {name: ledger.age.shape[-1] for name, ledger in first.ledgers.items()}
    else:
        first, origin = (
            flat_start(blueprint.layout, {} if start is None else start),
            float(times[0]),
        )
        check_start_values(blueprint, first)
        occupied = count_founders(blueprint, first, values)
    sliced = _sliced_populations(blueprint, {*values}, first)
    capacities = _capacities(
        blueprint, defaults, settings, occupied, is_given, isinstance(first, World)
    )
    solver, controller = _solver(settings.solver, settings.controller)
    points = _point_populations(blueprint, settings, start, sliced)
    is_set_off = any(pulse.timing in ("environment", "individual") for pulse in blueprint.pulses)
    is_abrupt = is_set_off or any(_crosses_by_growth(blueprint, name) for name in points)
    if settings.step_error is None and is_abrupt:
        settings = settings.replace(step_error=settings.allowed_step_error / _CROSSING_MARGIN)
    program = Program(
        blueprint,
        tuple(capacities.items()),
        solver,
        controller,
        max_steps=settings.max_steps,
        sharp=settings.scheme == "book",
        merge=settings.merge,
        points=points,
        adapts=controller is None and settings.allowed_step_error < math.inf,
        crowded=frozenset(
            name
            for name, own in blueprint.layout.populations.items()
            if occupied[name] > capacities[name] or (own.species and not isinstance(first, World))
        ),
        outputs=choose_outputs(blueprint, outputs),
        histograms=checked_histograms(blueprint, histogram),
        keep_cohorts=bool(cohorts),
    )
    if len(times) * row_size(program) > _MOST_VALUES:
        raise InputError(
            f"{len(times):,} output times with {row_size(program):,} values each are too many: the "
            f"limit is {_MOST_VALUES:.1e} values. Keep less with outputs= or fewer times."
        )
    check_calendars(model)
    forcings = forcings_of(model).items()
    breaks = [f.breaks(float(times[0]), float(times[-1]), name) for name, f in forcings]
    timetable = _timetable(
        blueprint, times.tobytes(), times.dtype, cycle, settings.steps, origin,
        np.unique(np.concatenate([[], *breaks])).tobytes(), float_type(),
    )  # fmt: skip
    refuse_if_lost_in_rounding(blueprint, timetable, cycle / settings.steps)
    inputs = Inputs(as_arrays(model), first, values, _checked_seed(seed), np.uint32(0))
    factor = min((capacities[n] // FOUNDERS_SHARE // occupied[n] for n in sliced), default=1)
    if factor > 1 and not program.sharp:
        finer = flat_start(blueprint.layout, cut_finer(start or {}, factor))
        given: Any = first
        changed = {n: x for n, x in finer.items() if x.shape != np.shape(given[n])}
        inputs = inputs._replace(finer=FinerStart(factor, changed))
    settings = settings.replace(capacity=capacities.get("", capacities) or None)
    resolution = Resolution(
        tolerance=np.asarray(settings.tolerance, float_type()),
        step_error=np.asarray(settings.allowed_step_error, float_type()),
        cycle=np.asarray(cycle, float_type()),
        slots={name: np.int32(slots) for name, slots in capacities.items()},
        yields=np.False_,
    )
    return Plan(
        program=program,
        timetable=timetable,
        resolution=resolution,
        inputs=inputs,
        settings=settings,
        times=times.astype(float),
        origin=origin,
        founders=occupied,
        sliced=sliced,
    )


def settings_of(model: Model, settings: Settings | None = None, **changes: Any) -> Settings:
    if not isinstance(getattr(model, "settings", None), Settings):
        blueprint_of(model)  # refuses what is no model at all
        raise InputError("A model's settings must be an ebt.Settings, as ebt.Settings(cycle=0.5).")
    if not isinstance(settings, Settings | None):
        raise InputError(f"settings must be an ebt.Settings, such as run.settings, not {settings}.")
    return (settings or model.settings).replace(**changes)


def _sliced_populations(blueprint: Blueprint, varied: set[str], first: Any) -> frozenset[str]:
    if isinstance(first, World):
        return frozenset()
    given = {*combine_starts(blueprint.layout, blueprint.default_start, first), *varied}
    return frozenset(
        name
        for name, own in blueprint.layout.populations.items()
        if any(own.qualified(f"{state}_width") in given for state in own.units)
    )


def _point_populations(
    blueprint: Blueprint, settings: Settings, start: Any, sliced: frozenset[str]
) -> frozenset[str]:
    """Those that get no cohort with a width, by continuous births, a flow, a start or a pulse."""
    if settings.scheme == "book":
        return frozenset(blueprint.populations)
    wide = {name for name, own in blueprint.populations.items() if own.continuous}
    wide |= {str(pulse.population) for pulse in blueprint.pulses if pulse.stocks_widths}
    if isinstance(start, State):
        wide |= set(blueprint.populations) - set(points_of(start))
    wide |= sliced | blueprint.entered
    for _ in blueprint.populations:
        wide |= {p.to for p in blueprint.pulses if p.to is not None and p.population in wide}
    return frozenset(blueprint.populations) - wide


def _crosses_by_growth(blueprint: Blueprint, population: str) -> bool:
    """Whether it has a threshold that is reached at a time which the steps' errors can shift."""
    own = blueprint.populations[population]
    reads = [own.reads["threshold", k] for k in range(len(own.layout.thresholds))]
    return any(r.individual - set(own.clocks) or r.environment - {"time"} for r in reads)


_solver = functools.lru_cache(maxsize=64)(choose_solver)


@functools.lru_cache(maxsize=8)
def _timetable(
    blueprint: Blueprint,
    times: bytes,
    dtype: np.dtype,
    cycle: float,
    steps: int,
    origin: float,
    breaks: bytes,
    precision: np.dtype,
) -> Timetable:
    schedules = [pulse.schedule for pulse in blueprint.pulses]
    points = np.frombuffer(times, dtype)
    return lay_out_stops(points, cycle, steps, origin, schedules, np.frombuffer(breaks))


def _resumed(
    blueprint: Blueprint, state: State, values: Mapping[str, Any], times: np.ndarray, cycle: float
) -> World:
    if state.members is not None:
        raise InputError("The start holds many members. Pick one, as runs.final[0].")
    if abs(float(times[0]) - state.time) > time_slack(times, cycle):
        remedy = as_cohorts(" to use its contents at another time")
        raise InputError(
            f"The start is the state at time {state.time:g}, but the times begin at "
            f"{times[0]:g}. Begin them at {state.time:g}, or pass " + remedy
        )
    for name in set(values) - set(blueprint.layout.variables):
        raise InputError(f"To vary start.{name}, pass " + as_cohorts())
    return world_to_resume(state, blueprint)


def _capacities(
    blueprint: Blueprint,
    defaults: Settings,
    settings: Settings,
    occupied: Mapping[str, int],
    is_given: bool,
    is_resumed: bool,
) -> dict[str, int]:
    wanted = settings.capacity
    if not isinstance(wanted, Mapping):
        wanted = dict.fromkeys(blueprint.populations, wanted)
    for name in set(wanted) ^ set(blueprint.populations):
        problem = unknown_name("population", name, blueprint.populations)
        raise InputError(problem if name in wanted else f"capacity gives no value for {name!r}.")
    capacities = {}
    for name, population in blueprint.populations.items():
        slots, used = int(wanted[name]), occupied[name]
        if not is_given:
            if population.continuous and defaults.cycle and settings.cycle:
                slots = max(slots, math.ceil(slots * defaults.cycle / settings.cycle - 1e-9))
            slots = max(slots, used) if is_resumed else slots + (used if used > slots / 8 else 0)
        slots = max(slots, _FEWEST_FOR_ARRIVALS) if name in blueprint.entered else slots
        if slots * population.birth_states * len(population.regimes) > MOST_SLOTS:
            raise InputError(
                f"A capacity of {slots:,} is too large: the limit is {MOST_SLOTS:,} slots in a "
                "population, over all its states at birth and stages. Lower capacity=, or lengthen "
                "the cycle."
            )
        capacities[name] = slots
    return capacities


def _checked_seed(seed: Any) -> Any:
    if is_traced(seed):
        return seed.astype(np.uint32)
    value = whole(np.asarray(seed)[()])
    if not isinstance(value, Integral) or not 0 <= int(value) < 2**32:
        raise InputError(f"seed must be a whole number from 0 to 2**32 - 1, not {seed!r}.")
    return np.uint32(value)
