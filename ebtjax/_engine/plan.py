"""Turns a call's arguments into a program and its inputs, refusing bad ones before compiling."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from .._errors import InputError, advice, unknown_name
from .._model.blueprint import Blueprint
from .._model.model import Model, forcings_of
from .._model.numbers import float_type, is_traced
from .._model.probe import as_arrays, blueprint_of
from .._model.settings import Settings
from .._model.start import combine_starts, flat_start
from .cohorts import World
from .loop import Inputs
from .outputs import checked_histograms, choose_outputs
from .precision import warn_if_not_configured
from .program import Program
from .solvers import choose_solver
from .start_checks import check_start_values, count_founders
from .state import State, as_cohorts, origin_of, points_of, world_to_resume
from .timetable import Timetable, checked_times, lay_out_stops, time_slack


@dataclass(frozen=True)
class Plan:
    """A run that is ready to go: `run_member(program, timetable, tolerance, inputs)`."""

    program: Program
    timetable: Timetable
    inputs: Inputs
    settings: Settings  # with the capacities that are in fact used
    times: np.ndarray
    origin: float

    @property
    def tolerance(self) -> np.ndarray:
        return np.asarray(self.settings.tolerance, float_type())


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
    **changes: Any,
) -> Plan:
    """Takes the arguments of `simulate`; `start_values` replaces single entries of the start."""
    warn_if_not_configured()
    blueprint, times = blueprint_of(model), checked_times(times)
    settings = _settings(model, changes)
    cycle = float(settings.cycle or 0)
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
    is_given = changes.get("capacity") is not None
    capacities = _capacities(
        blueprint, model, settings, occupied, is_given, isinstance(first, World)
    )
    solver, controller = _solver(settings.solver, settings.controller)
    program = Program(
        blueprint,
        tuple(capacities.items()),
        solver,
        controller,
        max_steps=settings.max_steps,
        sharp=settings.scheme == "book",
        merge=settings.merge,
        points=_point_populations(blueprint, settings, start, {*values}, first),
        step_error=settings.step_error if controller is None else None,
        outputs=choose_outputs(blueprint, outputs),
        histograms=checked_histograms(blueprint, histogram),
        keep_cohorts=bool(cohorts),
    )
    forcings = forcings_of(model).items()
    breaks = [f.breaks(float(times[0]), float(times[-1]), name) for name, f in forcings]
    timetable = _timetable(
        blueprint, times.tobytes(), times.dtype, cycle, settings.steps, origin,
        np.unique(np.concatenate([[], *breaks])).tobytes(), float_type(),
    )  # fmt: skip
    inputs = Inputs(as_arrays(model), first, values, _checked_seed(seed), np.uint32(0))
    settings = settings.replace(capacity=capacities.get("", capacities) or None)
    return Plan(program, timetable, inputs, settings, times.astype(float), origin)


def _settings(model: Model, changes: Mapping[str, Any]) -> Settings:
    if not isinstance(model.settings, Settings):
        raise InputError("A model's settings must be an ebt.Settings, as ebt.Settings(cycle=0.5).")
    settings = model.settings.replace(**changes)
    if settings.cycle is None:
        raise InputError(
            f"{type(model).__name__} has no cohort cycle. "
            + advice("Pass `cycle=...`, or give the class settings = ebt.Settings(cycle=...). ")
            + "A twentieth of the time to maturity is a fair first try."
        )
    return settings


def _point_populations(
    blueprint: Blueprint, settings: Settings, start: Any, varied: set[str], first: Any
) -> frozenset[str]:
    """Those that get no cohort with a width: not by continuous births, a start or a pulse."""
    if settings.scheme == "book":
        return frozenset(blueprint.populations)
    wide = {name for name, own in blueprint.populations.items() if own.continuous}
    wide |= {str(pulse.population) for pulse in blueprint.pulses if pulse.stocks_widths}
    if isinstance(start, State):
        wide |= set(blueprint.populations) - set(points_of(start))
    else:
        given = {*combine_starts(blueprint.layout, blueprint.default_start, first), *varied}
        for name, own in blueprint.layout.populations.items():
            wide |= {name for state in own.units if own.qualified(f"{state}_width") in given}
    for _ in blueprint.populations:
        wide |= {p.to for p in blueprint.pulses if p.to is not None and p.population in wide}
    return frozenset(blueprint.populations) - wide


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
    model: Model,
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
        if is_given and slots < used:
            raise InputError(
                f"The start takes {used} slots, more than "
                + advice(f"`capacity={slots}`. Raise the capacity, or leave it out.")
            )
        if not is_given:
            if population.continuous and model.settings.cycle and settings.cycle:
                slots = max(slots, math.ceil(slots * model.settings.cycle / settings.cycle - 1e-9))
            slots = max(slots, used) if is_resumed else slots + (used if used > slots / 8 else 0)
        capacities[name] = slots
    return capacities


def _checked_seed(seed: Any) -> Any:
    if is_traced(seed):
        return seed.astype(np.uint32)
    value = np.asarray(seed)[()]
    if not isinstance(value, Integral) or not 0 <= int(value) < 2**32:
        raise InputError(f"seed must be a whole number from 0 to 2**32 - 1, not {seed!r}.")
    return np.uint32(value)
