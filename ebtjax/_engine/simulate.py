"""`simulate`: one run of a model."""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.core
import numpy as np

from .._errors import InputError, SolverError, advice
from .._model.model import Model
from .._model.numbers import is_traced, is_tracing
from .._model.settings import Settings
from .loop.legs import run_in_legs
from .loop.loop import Outcome, run_traced
from .plan import Plan, make_plan, settings_of
from .precision import warn_if_differentiated
from .refinement.climb import Finding, Refiner, Trial
from .refinement.ladder import SETTING_KEYWORDS, Ladder, Order, Rung
from .refinement.outcomes import with_findings
from .run import Run, RunInfo, run_fields
from .state import State


def simulate(
    model: Model,
    times: Any,
    *,
    start: State | Mapping[str, Any] | None = None,
    max_error: float | None = None,
    cycle: float | None = None,
    capacity: int | Mapping[str, int] | None = None,
    solver: Any = None,
    outputs: Sequence[str] | None = None,
    histogram: Mapping[str, Any] | None = None,
    cohorts: bool = False,
    seed: Any = 0,
    check: bool = True,
    settings: Settings | None = None,
    max_work: float | None = None,
    **changes: Any,
) -> Run:
    """Run a model from `times[0]`, and report its outputs at each of `times`.

    A run whose settings prove too coarse is done again with finer ones, unless the call fixes them
    with `settings`, or with both `cycle` and `capacity`. Output at the time of a pulse is the state
    just after it, and a pulse at `times[0]` is taken as past.

    It composes with `jax.jit`, `vmap`, `grad` and `jacfwd` through the model and the start; the
    times and settings must be plain values. Under `jit` and `vmap` nothing can be done again, so
    run it once outside, and pass `settings=run.settings`.

    Args:
        start: a mapping such as `{"food": 0.15, "number": [1.0], "length": [2.0]}`, or an earlier
            run's `final`. What it leaves out comes from the model's own start.
        max_error: refine until the estimated error of every output, as a share of its largest
            magnitude, is within this. It is 1e-3 where neither the model nor the call has a cycle.
        outputs: the names to keep; by default every variable, total and derived value.
        histogram: class edges by i-state, which adds the output `<i-state>_histogram`.
        cohorts: whether to add every cohort, as `cohort_number`, `cohort_<i-state>` and so on.
        seed: the seed of any `Noise`.
        check: whether a failed run raises `SolverError`. Under `jit` or `vmap` it cannot, so look
            at `run.ok` there.
        settings: an earlier run's, in place of the model's.
        max_work: the budget: no run is refined beyond this many slots times steps. By default it
            is 2**27, or 256 times the first try's if that is more.
        cycle, capacity, solver, changes: any field of `Settings`, in place of the model's.
    """
    run = simulated(
        model, times, start=start, seed=seed, outputs=outputs, histogram=histogram,
        cohorts=cohorts, max_error=max_error, max_work=max_work, settings=settings, cycle=cycle,
        capacity=capacity, solver=solver, **changes,
    )  # fmt: skip
    if check and not is_traced(run.status) and int(run.status):
        raise SolverError(f"{type(model).__name__} failed. " + run.message)
    return run


def simulated(
    model: Model,
    times: Any,
    *,
    summarise: Callable[[np.ndarray], np.ndarray] | None = None,
    **options: Any,
) -> Run:
    """With `summarise`, only the numbers that it makes of the outputs need to be accurate."""
    if not (is_traced((model, options)) or is_tracing()):
        ladder = Ladder(model, times, **options)
        outcome = refined(Refiner(ladder, is_lenient=summarise is not None), summarise)
        info = RunInfo(ladder.first, max_error=ladder.max_error)
        return Run(**run_fields(info, ladder.first.inputs, outcome))
    plan = chosen_plan(model, times, **options)
    inputs = plan.inputs
    if plan.program.sharp and is_traced(inputs):
        model, start = warn_if_differentiated((inputs.model, inputs.start))
        inputs = inputs._replace(model=model, start=start)
    outcome = run_traced(plan.program, plan.timetable, plan.resolution, inputs)
    return Run(**run_fields(RunInfo(plan), inputs, outcome))


def refined(refiner: Refiner, summarise: Any = None) -> Outcome:
    """One member's last run, with what was found about it."""
    climb, kept = refiner.climb(), None
    order: Order = next(climb)
    while True:
        plan = refiner.ladder.plan(order)
        outcome = run_in_legs(plan.program, plan.timetable, plan.resolution, plan.inputs)
        kept = outcome if kept is None or order.rung == order.judged else kept
        if order.judged == Rung() and not refiner.goes_on(kept.verdict):
            return with_findings(kept, plan.times, {(): Finding(Rung())})
        values = refiner.values(outcome.outputs, outcome.verdict)
        try:
            order = climb.send(Trial(outcome.verdict, values, summarise and summarise(values)))
        except StopIteration as end:
            return with_findings(kept, plan.times, {(): end.value})


def chosen_plan(model: Model, times: Any, **options: Any) -> Plan:
    """A plan for runs that cannot be done again. If an accuracy is asked for, its settings are
    those that this model needs as it stands."""
    if not asks_accuracy(model, options):
        own = {name: x for name, x in options.items() if name not in ("max_error", "max_work")}
        return make_plan(model, times, **own)
    plain_model, plain = plain_values((model, options))
    with outside_transformations():
        run = simulated(plain_model, times, **plain)
    if not run.ok:
        raise SolverError(f"{type(model).__name__} failed. " + run.message)
    return make_plan(model, times, **without_settings(options), settings=run.settings)


def asks_accuracy(model: Model, options: Mapping[str, Any]) -> bool:
    stated = {name: options.get(name) for name in ("settings", "cycle")}
    return options.get("max_error") is not None or settings_of(model, **stated).cycle is None


def without_settings(options: Mapping[str, Any]) -> dict[str, Any]:
    chosen = {*SETTING_KEYWORDS, "max_error", "max_work"}
    return {name: value for name, value in options.items() if name not in chosen}


def plain_values(tree: Any) -> Any:
    """The values behind `grad` and `jacfwd`. Behind `jit` and `vmap` there are none."""

    def plain(leaf: Any) -> Any:
        value = leaf.to_concrete_value() if is_traced(leaf) else leaf
        if value is None:
            raise InputError(
                "Under jit or vmap a run cannot choose its own settings. Make it once outside, as "
                "run = ebt.simulate(model, times, max_error=1e-3), and here pass "
                + advice("`settings=run.settings` in place of any `max_error`.")
            )
        return value

    return jax.tree.map(plain, tree)


def outside_transformations() -> contextlib.AbstractContextManager[Any]:
    return jax.core.eval_context()
