"""The period of a model, and how the engine is run for one period after another."""

import dataclasses
import math
from numbers import Real
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._engine.cohorts.arrays import World
from .._engine.cohorts.census import Census
from .._engine.loop.founders import resumed_world
from .._engine.plan import Plan
from .._engine.program import Program
from .._errors import InputError, advice
from .._model.forcing import Clock, Table
from .._model.model import Model, forcings_of
from .._model.numbers import is_traced
from .._model.settings import Settings
from .numerics.arrays import HostVector
from .structure import SAME_TIME, Structure, common_period, is_multiple

_LATER_PERIODS = (1.0, 7.0, 1000.0)  # that must equal the first: the last shows a slow trend


def period_of(structure: Structure, model: Model, period: Any) -> float | None:
    """The time after which a model repeats itself, or None if it does not depend on time."""
    name = structure.layout.name
    if structure.is_autonomous:
        if period is not None:
            raise InputError(
                advice("`period=` does not apply: ") + f"{name} does not depend on time."
            )
        return None
    pulses = common_period(pulse_intervals(structure, model))
    if period is None and not pulses:
        cause = f"{', '.join(structure.blueprint.forced) or 'env.time'} varies"
        raise InputError(
            f"{name} depends on time ({cause}), so it has no constant equilibrium. "
            + advice("If it is periodic, pass `period=...` ")
            + "for the state that returns after each period."
        )
    period = pulses if period is None else period
    if not isinstance(period, Real) or not 0 < float(period) < math.inf:
        raise InputError(f"period must be a plain, positive length of time, not {period!r}.")
    if pulses and not is_multiple(float(period), pulses):
        raise InputError(
            f"The pulses repeat after {pulses:g}, so period must be a multiple of that."
        )
    return float(period)


def pulse_intervals(structure: Structure, model: Model) -> list[float | None]:
    intervals = structure.intervals(model)
    if is_traced(intervals):
        raise InputError(
            "The interval of a pulse sets the period, so it cannot be traced by jit, vmap or grad. "
            "Give it a plain value."
        )
    return [x for each in intervals for x in np.ravel(each).tolist()]


def later_periods(model: Model, period: float) -> HostVector:
    """The numbers of the periods that are compared with the first, as far as any table reaches."""
    ends = [f.times[-1] for f in forcings_of(model).values() if isinstance(f, Table)]
    last = min((int(end / period + SAME_TIME) - 1 for end in ends), default=np.inf)
    return np.minimum(_LATER_PERIODS, last)


def fitting(settings: Settings, period: float) -> Settings:
    """With a whole number of cycles in a period, and a plan of merging that all periods share."""
    cycles = math.ceil(period / float(settings.cycle or period) - SAME_TIME)
    return settings.replace(cycle=period / cycles, merge="age")


def census_of(program: Program, model: Model, stored: World) -> Census:
    """Of a stored world, at time 0."""
    clock = Clock(jnp.zeros(()), jnp.zeros(()), jnp.zeros(2, "uint32"))
    world = resumed_world(program, model, clock, stored, {}, dict(program.capacities))
    return program.census(model, clock, world)


def resuming(plan: Plan) -> Program:
    """A plan's program, for runs that go on from a world of its own."""
    return dataclasses.replace(plan.program, crowded=frozenset())
