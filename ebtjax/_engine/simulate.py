"""`simulate`: one run of a model."""

from collections.abc import Mapping, Sequence
from typing import Any

from .._errors import SolverError
from .._model.model import Model
from .._model.numbers import is_traced, is_tracing
from .legs import run_in_legs
from .loop import run_traced
from .plan import Plan, make_plan
from .precision import warn_if_differentiated
from .run import Run, RunInfo, run_fields
from .state import State


def simulate(
    model: Model,
    times: Any,
    *,
    start: State | Mapping[str, Any] | None = None,
    cycle: float | None = None,
    capacity: int | Mapping[str, int] | None = None,
    solver: Any = None,
    outputs: Sequence[str] | None = None,
    histogram: Mapping[str, Any] | None = None,
    cohorts: bool = False,
    seed: Any = 0,
    check: bool = True,
    **settings: Any,
) -> Run:
    """Run a model from `times[0]`, and report its outputs at each of `times`.

    It composes with `jax.jit`, `vmap`, `grad` and `jacfwd` through the model and the start; the
    times and settings must be plain values. Output at the time of a pulse is the state just
    after it, and a pulse at `times[0]` is taken as past.

    Args:
        start: a mapping such as `{"food": 0.15, "number": [1.0], "length": [2.0]}`, or an earlier
            run's `final`. What it leaves out comes from the model's own start.
        cycle, capacity, solver, settings: any field of `Settings`, in place of the model's.
        outputs: the names to keep; by default every variable, total and derived value.
        histogram: class edges by i-state, which adds the output `<i-state>_histogram`.
        cohorts: whether to add every cohort, as `cohort_number`, `cohort_<i-state>` and so on.
        seed: the seed of any `Noise`.
        check: whether a failed run raises `SolverError`. Under `jit` or `vmap` it cannot, so look
            at `run.ok` there.
    """
    plan = make_plan(
        model, times, start=start, seed=seed, outputs=outputs, histogram=histogram,
        cohorts=cohorts, cycle=cycle, capacity=capacity, solver=solver, **settings,
    )  # fmt: skip
    run = carry_out(plan)
    if check and not is_traced(run.status) and int(run.status):
        raise SolverError(f"{type(model).__name__} failed. " + run.message)
    return run


def carry_out(plan: Plan) -> Run:
    """Run a plan, whose inputs may have been replaced by traced ones."""
    inputs = plan.inputs
    if plan.program.sharp and is_traced(inputs):
        model, start = warn_if_differentiated((inputs.model, inputs.start))
        inputs = inputs._replace(model=model, start=start)
    run = run_traced if is_traced(inputs) or is_tracing() else run_in_legs
    outcome = run(plan.program, plan.timetable, plan.tolerance, inputs)
    return Run(**run_fields(RunInfo(plan), inputs, outcome))
