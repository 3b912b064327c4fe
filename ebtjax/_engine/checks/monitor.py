"""Watches a run for failure. The first one wins, and nothing here stops the other members."""

import dataclasses
import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._model.fields import parameters_of
from ..._model.numbers import by_precision, float_type, ratio
from ..._model.rules import FECUNDITY, MORTALITY
from ..cohorts.arrays import World
from ..cohorts.census import Census
from ..cohorts.group import is_zero
from ..compiling.fusion import any_of, branch, computed_once, in_any_member
from ..integration.integrate import Solved
from ..program import Program, Resolution
from ..shapes import Count, Flag, Scalar
from .coarseness import Coarseness, no_coarseness, note_coarseness, with_widths
from .merging_error import Mergers, merging_error, no_mergers, note_mergers
from .status import Cause
from .watched import (
    Watched,
    local_errors,
    most,
    number_in,
    sizes_of,
    survival_error,
    variables,
    watched_names,
)

Check = tuple[Any, Cause, str | list[str]]  # whether it failed, why, and about what; or a vector
_CAUSES = 16  # a failure's code is cause + _CAUSES * the position of its subject
_MOST_GROWTH = 4.0  # in a step; what grows by more has been refilled
_CODES = 2**16  # more than there are


class Monitor(eqx.Module):
    """A step's error can be judged only at the end, when each variable's peak is known."""

    subjects: tuple[str, ...] = eqx.field(static=True)
    code: Count
    time: Scalar
    resolution: Resolution
    peak: Watched
    worst: Watched  # the largest local error
    since: Watched  # from when on that has been too large for the peak; infinite while it is not
    trough: Watched  # a variable's least positive value below half its peak; else infinite
    rebound: Watched  # the largest factor by which it has risen from there
    mergers: Mergers
    coarseness: Coarseness
    steps: Count  # all that were tried, where a member takes its own
    stops: Count
    cuts: Count  # the cycles that it has ended by itself

    @property
    def ok(self) -> Array:
        return self.code == 0

    @property
    def tolerance(self) -> Scalar:
        return self.resolution.tolerance

    def counting(self, **events: Flag) -> "Monitor":
        return dataclasses.replace(self, **{n: getattr(self, n) + x for n, x in events.items()})

    def with_first_peaks(self, other: "Monitor", is_wanted: Flag) -> "Monitor":
        peak = jnp.where(is_wanted & (self.peak == 0), other.peak, self.peak)
        return dataclasses.replace(self, peak=peak)


class StepError(NamedTuple):
    relative: Scalar  # the largest, as a share of that variable's peak
    is_unstable: Flag  # whether it is too large in a variable that is too fast for the step

    @property
    def is_sound(self) -> Flag:
        """Whether the values are at least of the right size."""
        return self.relative < 0.5


class Verdict(NamedTuple):
    cause: Array
    subject: Array
    time: Array  # NaN where all went well
    merging: Any = 0.0  # a rough estimate of the error that merging has made
    coarseness: Any = 0.0  # above 1, cohorts are too wide for the run to be trusted as it is
    rebound: Any = 0.0  # how far a variable has come back from a crash, which magnifies errors
    pace: Any = 0.0  # the mean number of steps between two stops
    cuts: Any = 0  # how many cycles a season or a pulse has ended that the timetable does not show


def first_monitor(program: Program, resolution: Resolution, subjects: Sequence[str]) -> Monitor:
    zeros = jnp.zeros(len(watched_names(program)), float_type())
    return Monitor(
        subjects=tuple(subjects),
        code=jnp.zeros((), jnp.int32),
        time=jnp.full((), jnp.nan, float_type()),
        resolution=resolution._replace(slots={}),
        peak=zeros,
        worst=zeros,
        since=zeros + jnp.inf,
        trough=zeros + jnp.inf,
        rebound=zeros,
        mergers=no_mergers(program.blueprint),
        coarseness=no_coarseness(program),
        steps=jnp.zeros((), jnp.int32),
        stops=jnp.zeros((), jnp.int32),
        cuts=jnp.zeros((), jnp.int32),
    )


def record(monitor: Monitor, checks: Sequence[Check], time: Any) -> Monitor:
    """Of several failures at once, the first in the list counts."""
    code = jnp.zeros((), jnp.int32)
    for failed, cause, subject in reversed(checks):
        if isinstance(subject, str):
            code = jnp.where(failed, _code(monitor, cause, subject), code)
        elif subject:
            codes = np.array([_code(monitor, cause, name) for name in subject], np.int32)
            least = jnp.min(jnp.where(failed, codes, _CODES))
            code = jnp.where(least < _CODES, least, code)
    code = computed_once(jnp.where(monitor.ok, code, monitor.code).astype(float_type()))
    time = jnp.where((code != 0) & jnp.isnan(monitor.time), time, monitor.time)
    return dataclasses.replace(monitor, code=code.astype(jnp.int32), time=time)


def any_failed(checks: list[Check]) -> Flag:
    return functools.reduce(jnp.logical_or, [jnp.any(failed) for failed, *_ in checks])


def check_step(
    program: Program,
    monitor: Monitor,
    solved: Solved,
    worlds: tuple[World, World],
    used: Scalar,
    time: Scalar,
    of_arrivals: Mapping[str, Scalar],
) -> tuple[Monitor, list[Check], StepError]:
    """The cheap checks that follow every step, of which a share was `used` before a crossing.

    `worlds` are those before and after it, and `of_arrivals` the errors of those who have moved.
    """
    solved, (before, world), used = jax.lax.stop_gradient((solved, worlds, used))
    names, errors = watched_names(program), used * local_errors(program, solved, world, of_arrivals)
    values = variables(program, world.environment)
    peak = jnp.where(jnp.abs(values) > monitor.peak, jnp.abs(values), monitor.peak)
    if program.adapts:
        # The cohorts' peaks are dear, and are brought up to date only if the step depends on them.
        is_due = jnp.any(errors > monitor.resolution.step_error * peak)

        def updated(peak: Watched) -> Watched:
            sizes = sizes_of(program, world)
            return jnp.where(is_due & (sizes > peak), sizes, peak)

        peak = branch(in_any_member(is_due), updated, lambda same: same, peak)
    worst = jnp.where(errors > monitor.worst, errors, monitor.worst)
    since = jnp.where(time < monitor.since, time, monitor.since)
    since = jnp.where(worst > monitor.tolerance * peak, since, jnp.inf)
    checks: list[Check] = [
        (solved.failed, Cause.SOLVER, "the run"),
        (~jnp.isfinite(errors + values), Cause.NON_FINITE, names),
    ]
    for (name, _), y in solved.y.boundary.items():
        number = program.blueprint.layout.populations[name].qualified("number")
        # No birth rate can take the number below -gross; only an unstable step can.
        checks.append((jnp.any(y.number < -2 * y.gross), Cause.NEGATIVE, number))
    checks.append(_negative_variables(program, values, peak))
    relative = computed_once(jnp.where(errors == 0, 0.0, errors / peak))
    is_fast = variables(program, solved.unstable or {}) > 0
    is_unstable = jnp.any(is_fast & (relative > monitor.resolution.step_error))
    largest_error = jnp.max(jnp.where(peak > 0, relative, 0.0))
    for own in program.blueprint.layout.populations.values() if program.adapts else ():
        in_survival = survival_error(solved, before, own, number_in(program, peak, own))
        largest_error = jnp.fmax(largest_error, used * in_survival)
    error = StepError(largest_error, is_unstable)
    monitor = dataclasses.replace(monitor, peak=peak, worst=worst, since=since)
    return (
        _with_rebounds(program, monitor, variables(program, before.environment), values),
        checks,
        error,
    )


def _with_rebounds(program: Program, monitor: Monitor, old: Watched, new: Watched) -> Monitor:
    """Only what multiplies its way back counts, not what a pulse or an inflow has refilled."""
    is_low = (new > 0) & (new < jnp.minimum(monitor.peak / 2, monitor.trough))
    is_low &= np.isin(watched_names(program), list(program.blueprint.layout.signed), invert=True)
    highest = monitor.rebound * monitor.trough  # since the crash; a pulse may have gone far above
    is_refilled = (new > _MOST_GROWTH * old) | (old > _MOST_GROWTH * highest)
    trough = jnp.where(is_low, new, jnp.where(is_refilled, jnp.inf, monitor.trough))
    return dataclasses.replace(
        monitor, trough=trough, rebound=jnp.fmax(monitor.rebound, new / trough)
    )


def note_peaks(program: Program, monitor: Monitor, world: World) -> Monitor:
    size = sizes_of(program, jax.lax.stop_gradient(world))
    return dataclasses.replace(monitor, peak=jnp.where(size > monitor.peak, size, monitor.peak))


def audit(program: Program, census: Census, world: World, monitor: Monitor) -> Monitor:
    """The dearer checks, made every few stops."""
    mergers = note_mergers(monitor.mergers, census, world, monitor.tolerance)
    coarseness = note_coarseness(program, monitor.coarseness, census, world, monitor.resolution)
    monitor = dataclasses.replace(monitor, mergers=mergers, coarseness=coarseness)
    return record(monitor, _negative_rates(census), census.clock.time)


def check_state(program: Program, monitor: Monitor, world: World, time: Scalar) -> Monitor:
    """Looks at every value, as after a pulse."""
    size, monitor = sizes_of(program, world), note_peaks(program, monitor, world)
    checks: list[Check] = [(~jnp.isfinite(size), Cause.NON_FINITE, watched_names(program))]
    for name, population in program.blueprint.layout.populations.items():
        number = population.qualified("number")
        lowest = most([-block.number for block in world.regimes(name)])
        least = _negligible() * jnp.max(number_in(program, size, population))
        checks.append((lowest > least, Cause.NEGATIVE, number))
    checks.append(_negative_variables(program, variables(program, world.environment), monitor.peak))
    return record(monitor, checks, time)


def verdict(program: Program, monitor: Monitor) -> Verdict:
    """Adds the failures of accuracy, which stand only if the whole run has not excused them."""
    exceeds = monitor.worst > monitor.tolerance * monitor.peak
    times = jnp.append(jnp.where(exceeds, monitor.since, jnp.inf), monitor.mergers.since)
    codes = [_code(monitor, Cause.STEP, name) for name in watched_names(program)]
    for own in program.blueprint.layout.populations.values():
        code = _code(monitor, Cause.CAPACITY, own.qualified("number"))
        codes += [code] * (1 + len(own.thresholds))
    errors = monitor.coarseness.errors
    times = jnp.append(
        times, jnp.where(errors > monitor.tolerance, monitor.coarseness.since, jnp.inf)
    )
    populations = [program.blueprint.layout.populations[name] for name in with_widths(program)]
    for cause in (Cause.CYCLE, Cause.CAPACITY):
        codes += [_code(monitor, cause, own.qualified("mortality")) for own in populations]
    first = jnp.min(times)
    code = jnp.min(jnp.where(times == first, np.array(codes, np.int32), _CODES))
    # A run that broke outright is reported as that: its peaks mean nothing.
    counts = monitor.ok & (first < jnp.inf)
    code, time = jnp.where(counts, code, monitor.code), jnp.where(counts, first, monitor.time)
    return Verdict(
        cause=code % _CAUSES,
        subject=code // _CAUSES,
        time=time,
        merging=jnp.maximum(jnp.max(errors[1], initial=0.0), merging_error(monitor.mergers)),
        coarseness=monitor.coarseness.overall,
        rebound=jnp.max(monitor.rebound, initial=0.0),
        pace=ratio(*(x.astype(float_type()) for x in (monitor.steps, monitor.stops))),
        cuts=monitor.cuts,
    )


def forcing_checks(census: Census) -> list[Check]:
    declared = parameters_of(census.rules.model)
    forced = {name: jnp.asarray(value) for name, value in census.rules.forced.items()}
    return [(~declared[name].allows(value), Cause.RANGE, name) for name, value in forced.items()]


def _code(monitor: Monitor, cause: Cause, subject: str) -> int:
    return int(cause) + _CAUSES * monitor.subjects.index(subject)


def _negligible() -> float:
    return by_precision(1e-9, 1e-5)


def _negative_variables(program: Program, values: Watched, peak: Watched) -> Check:
    # An adaptive solver keeps a vanishing variable within its tolerance of zero, on either side.
    slack, names = 1e-5 if program.adaptive else _negligible(), watched_names(program)
    unsigned = np.array([name not in program.blueprint.layout.signed for name in names])
    return (values < -slack * peak) & unsigned, Cause.NEGATIVE, names


def _negative_rates(census: Census) -> list[Check]:
    checks: list[Check] = []
    rules = [FECUNDITY] if "mortality" in census.blueprint.layout.signed else [FECUNDITY, MORTALITY]
    groups = census.groups.values()
    flows = [(group, ("flow", k)) for group in groups for k in range(len(group.blueprint.flows))]
    for group, rule in [*itertools.product(groups, rules), *flows]:
        negative = []
        for part in group.parts(group.blueprint.reads[rule].individual):
            function = census.function(group.population, rule, part.case)
            rates = function(part.view(group.cohorts.state)).values()
            # Only whole cohorts: the mean of one that straddles may lie outside the stage.
            counts = (group.cohorts.number > 0) & (part.share >= 1)
            negative += [counts & (rate < 0) for rate in rates if not is_zero(rate)]
        if negative:
            found = any_of(functools.reduce(jnp.logical_or, negative))
            checks.append((found, Cause.NEGATIVE, group.layout.qualified(rule[0])))
    for name, own in census.rules.populations.items():
        inflows = own.inflow(census.env(name)).values()
        checks += [
            (jnp.any(x < 0), Cause.NEGATIVE, own.layout.qualified("fecundity")) for x in inflows
        ]
    return checks
