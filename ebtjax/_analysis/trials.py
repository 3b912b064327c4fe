"""The settings with which an analysis runs the engine.

Those that the model or the call gives are kept. Others come from trial runs.
"""

import functools
import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._engine.cohorts.arrays import World
from .._engine.plan import make_plan, settings_of
from .._engine.program import Program
from .._engine.run import Run
from .._engine.simulate import outside_transformations, simulated
from .._engine.state import world_of
from .._errors import InputError, SolverError, advice
from .._model.fields import parameters_of
from .._model.model import Model, with_values
from .._model.numbers import is_traced, ratio
from .._model.probe import as_arrays, blueprint_of
from .._model.rules import GROWTH, MORTALITY, VALUE
from .._model.settings import Settings
from .numerics.arrays import TINY, HostVector, Scalar, vector
from .periods import census_of, fitting, resuming

LUMPING_SHARE = 1 / 20  # of a run's tolerance, which lumping the oldest may use up
_TRIAL_LIVES, _TRIAL_OUTPUTS = 8, 64  # the length of a trial run, in lives or periods
# Rough runs of this size are lengthened or shortened fourfold, until they last 4 to 32 lives.
_ROUGH_CYCLES, _ROUGH_SLOTS, _MOST_ROUGH_RUNS = 512, 128, 16
_DYING_OUT = 1e-9  # of the start: the age of those who are left says nothing more
_TURNOVERS = 4.0  # mean lives, after which few are left
_SPARE_AGE = 1.25  # room for other parameter values, and for the roughness of that age
_SLOT_BLOCK, _MOST_SLOTS = 32, 512  # few sizes compile; the cost grows with the third power


def stated_settings(model: Model, changes: Mapping[str, Any]) -> Settings:
    """The model's and the call's. A capacity that is not in the call grows with a shorter cycle."""
    fields = {name: value for name, value in changes.items() if name != "max_error"}
    own, settings = settings_of(model), settings_of(model, **fields)
    if changes.get("capacity") is not None or not (own.cycle and settings.cycle):
        return settings
    slots, factor = settings.capacity, max(own.cycle / settings.cycle, 1.0)
    by_name = {
        name: math.ceil(
            (slots[name] if isinstance(slots, Mapping) else slots) * factor**each.continuous - 1e-9
        )
        for name, each in blueprint_of(model).populations.items()
    }
    return settings.replace(capacity=by_name or None)


def periodic_settings(model: Model, period: float, changes: Mapping[str, Any]) -> Settings:
    settings = stated_settings(model, changes)
    if settings.cycle is None or "max_error" in changes:
        settings = trial_settings(model, _TRIAL_LIVES * period, changes, lambda x: x[len(x) // 2 :])
    return fitting(settings, period)


def stationary_settings(model: Model, changes: Mapping[str, Any]) -> Settings:
    """For a model that does not depend on time, with a slot for each cycle of a life."""
    settings = stated_settings(model, changes).replace(merge="age")
    if settings.cycle and changes.get("capacity") is not None:
        return settings
    ages = life_spans(model, settings)
    longest = max(ages.values(), default=1.0)
    if settings.cycle is None:
        needed = steady_settings(model, longest, changes).cycle or 0
        affordable = _SPARE_AGE * longest / _MOST_SLOTS
        settings = settings.replace(cycle=max(needed, 2.0 ** math.ceil(math.log2(affordable))))
        if settings.cycle != needed:
            warnings.warn(
                f"The equilibrium is computed with a cohort cycle of {settings.cycle:g}, though a "
                f"run of {type(model).__name__} needs {needed:g} for an error of 1e-3. "
                + advice("To check it, pass half that `cycle=`, which is much slower."),
                stacklevel=5,
            )
    if changes.get("capacity") is not None:
        return settings
    blocks = {n: _SPARE_AGE * age / (settings.cycle or 0) / _SLOT_BLOCK for n, age in ages.items()}
    slots = {name: _SLOT_BLOCK * max(math.ceil(x), 1) for name, x in blocks.items()}
    if max(slots.values(), default=0) > 4 * _MOST_SLOTS:
        raise InputError(
            f"A life of {type(model).__name__} lasts about {longest:.3g}, which is too many cohort "
            f"cycles of {settings.cycle:g} for its equilibrium. "
            + advice("Pass a longer `cycle=`, or insist with `capacity=`.")
        )
    return settings.replace(capacity=slots or None)


def settings_and_life_span(model: Model, changes: Mapping[str, Any]) -> tuple[Settings, float]:
    """For a model that does not depend on time. A life is a whole number of cycles."""
    settings = stated_settings(model, changes)
    span = max(life_spans(model, settings).values())
    if settings.cycle is None or "max_error" in changes:
        settings = steady_settings(model, span, changes)
    cycle = float(settings.cycle or 0)
    return fitting(settings, cycle), cycle * math.ceil(span / cycle)


def settled_worlds(model: Model, settings: Settings, life_span: float) -> list[World]:
    """The cohorts of a run at intervals of `life_span`, once it has left its start behind."""
    run, found = None, []
    for k in range(_TRIAL_LIVES):
        times, start = [k * life_span, (k + 1) * life_span], run and run.final
        run = _trial(model, times, settings=settings.replace(tolerance=math.inf), start=start)
        if not run.ok:
            raise SolverError(f"{type(model).__name__} failed. " + run.message)
        found.append(jax.device_get(world_of(run.final)))
    return found[_TRIAL_LIVES // 4 :]


def steady_settings(model: Model, life_span: float, changes: Mapping[str, Any]) -> Settings:
    """Those that the means of a run need, whatever the phase of any oscillation."""
    duration = 2.0 ** math.ceil(math.log2(_TRIAL_LIVES * life_span))
    return trial_settings(model, duration, changes, lambda x: x[len(x) // 2 :].mean(0)[None])


def trial_settings(
    model: Model, duration: float, changes: Mapping[str, Any], summarise: Callable[..., Any]
) -> Settings:
    """Those with which a summary of the main outputs is within `max_error`, by default 1e-3."""
    times = np.linspace(0.0, duration, _TRIAL_OUTPUTS + 1)
    run = _trial(model, times, **{**changes, "merge": "age"}, summarise=summarise)
    if not run.ok:
        raise SolverError(f"{type(model).__name__} failed. " + run.message)
    if run.error > (changes.get("max_error") or 1e-3):
        warnings.warn(
            f"Within the budget of work, a run of {type(model).__name__} came only to an error of "
            f"{run.error:.1g}. " + advice("Choose finer settings with `cycle=` and `capacity=`."),
            stacklevel=6,
        )
    return run.settings


def life_spans(model: Model, settings: Settings) -> dict[str, float]:
    """For each population, the age beyond which its individuals are few or alike."""
    duration, way, ages = _ROUGH_CYCLES * (settings.cycle or 1 / 8), 0, None
    rough = {"merge": "age", "tolerance": math.inf, "step_error": 1e-4, "capacity": _ROUGH_SLOTS}
    blueprint, run = blueprint_of(model), None
    numbers = {name: own.qualified("number") for name, own in blueprint.layout.populations.items()}
    for _ in range(_MOST_ROUGH_RUNS):
        own = settings.replace(**rough, cycle=duration / _ROUGH_CYCLES)
        run, turn = _trial(model, [0.0, duration], settings=own), -1
        if run.ok:
            allowed = LUMPING_SHARE * min(settings.tolerance, Settings.tolerance)
            ages = _turnover_ages(run) if blueprint.entered else _lumping_ages(run, allowed)
            lasting = [name for name in ages if not _dies_out(run[numbers[name]])]
            longest = max((ages[name] for name in lasting), default=duration / 8)
            ages = {name: min(age, longest) for name, age in ages.items()}
            turn = int(longest > duration / 4) - int(longest < duration / 32)
        if turn in (0, -way):
            break
        duration, way = duration * 4.0**turn, turn
    if ages is None:
        raise SolverError(f"{type(model).__name__} failed. " + (run.message if run else ""))
    return ages


def _dies_out(numbers: HostVector) -> bool:
    return bool(np.sum(numbers[-1]) <= _DYING_OUT * np.sum(numbers[0]))


def _turnover_ages(run: Run) -> dict[str, float]:
    """Where slots do not tell ages: a few times that in which individuals die, or else grow."""
    with outside_transformations():
        program = resuming(make_plan(run.model, run.times, settings=run.settings))
        rates = jax.device_get(_turnover_rates(program, as_arrays(run.model), world_of(run.final)))
    return {n: min(_TURNOVERS / (float(rates[n]) + TINY), run.times[-1]) for n in rates}


@functools.partial(jax.jit, static_argnums=0)
def _turnover_rates(program: Program, model: Model, stored: World) -> dict[str, Scalar]:
    census = census_of(program, model, stored)

    def rate(name: str) -> Scalar:
        def total(value: Callable[[Any], Any]) -> Scalar:
            parts = ((group.cohorts.number, value(group)) for group in census.groups_of(name))
            return vector(jnp.sum(jnp.where(n > 0, n * jnp.abs(x), 0.0)) for n, x in parts).sum()

        speeds = vector(
            ratio(
                total(lambda g, n=n: g.average(GROWTH)[n]), total(lambda g, n=n: g.cohorts.state[n])
            )
            for n in program.blueprint.layout.populations[name].growing
        )
        slowest = jnp.min(jnp.where(speeds > 0, speeds, jnp.inf), initial=jnp.inf)
        deaths = ratio(total(lambda g: g.average(MORTALITY)[VALUE]), total(lambda _: 1.0))
        return jnp.maximum(deaths, jnp.where(slowest < jnp.inf, slowest, 0.0))

    return {name: rate(name) for name in program.blueprint.populations}


def _lumping_ages(run: Run, allowed: float) -> dict[str, float]:
    """From which age on the share of all older ones, times their squared spread, is allowed."""
    world, cycle, found = jax.device_get(world_of(run.final)), float(run.settings.cycle or 0), {}
    for name, ledger in world.ledgers.items():
        regimes = world.regimes(name)

        def of_older(moment: Callable[[Any], Any], regimes: Any = regimes) -> np.ndarray:
            amounts = np.sum([x.number * moment(x) for x in regimes], axis=0)
            return np.cumsum(amounts[:, ::-1], axis=1)[:, ::-1]

        number, errors = of_older(lambda _: 1.0) + TINY, 0 * ledger.age[0]
        for state in regimes[0].state:
            mean = of_older(lambda x, n=state: x.state[n]) / number
            square = of_older(lambda x, n=state: x.state[n] ** 2 + x.width[n] ** 2 / 12) / number
            width = np.sqrt(12 * np.maximum(square - mean**2, 0))
            spreads = number * (width / (np.abs(mean) + width + TINY)) ** 2
            errors = np.maximum(errors, spreads.sum(axis=0) / number[:, 0].sum())
        # Those of the start have no age in the ledger, and are as old as the run at least.
        is_born = (ledger.age[0] >= 0) & (ledger.span[0] > 0)
        ages = np.where(is_born, cycle * (ledger.age[0] + 1), run.times[-1])
        found[name] = float(
            np.append(ages, run.times[-1])[np.argmax(np.append(errors, 0) <= allowed)]
        )
    return found


def _trial(model: Model, times: Any, **options: Any) -> Run:
    """Under `jit` and `vmap`, which hide a parameter's value, it takes the declared default."""

    def plain(leaf: Any) -> Any:
        value = leaf.to_concrete_value() if is_traced(leaf) else leaf
        return leaf if value is None else value

    model = jax.tree.map(plain, model)
    hidden = {n: p for n, p in parameters_of(model).items() if is_traced(getattr(model, n))}
    if any(np.asarray(each.default).dtype.kind not in "fiu" for each in hidden.values()):
        raise InputError(
            advice("Under jit or vmap, this model needs a `cycle=` and a `capacity=`.")
        )
    model = with_values(model, {name: each.default for name, each in hidden.items()})
    with outside_transformations():
        outputs = blueprint_of(model).layout.main_outputs
        return simulated(model, times, outputs=outputs, **options)
