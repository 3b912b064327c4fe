"""Compiled runs with their derivatives. Values are arguments, so new ones never recompile."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._engine.checks.monitor import Verdict
from ..._engine.checks.status import explain, subjects
from ..._engine.cohorts.ghosts import without_ghosts
from ..._engine.compiling.kernels import in_kernels
from ..._engine.loop.forward import run_forward
from ..._engine.loop.loop import Inputs, Outcome, run_member
from ..._engine.loop.timetable import Timetable
from ..._engine.plan import Plan
from ..._engine.precision import BOOK_GRADIENTS
from ..._engine.program import Program, Resolution
from ..._errors import InputError, SolverError
from ..._model.model import value_of
from ..._model.start import START
from .quantities import VariedQuantity, replaced, start_of

Arrays = dict[str, Any]


class DualRun(NamedTuple):
    """A run's outputs, and their derivatives along one direction."""

    outputs: Arrays
    slopes: Arrays
    failure: str  # empty if all went well

    @property
    def ok(self) -> bool:
        return not self.failure


class Perturbation:
    """The runs that are reached by moving one quantity along a direction.

    All perturbations among the same `quantities` share one compiled program.
    """

    def __init__(
        self,
        plan: Plan,
        quantities: list[VariedQuantity],
        moved: VariedQuantity,
        direction: np.ndarray,
    ) -> None:
        self.plan, self.quantity, self._direction = plan, moved, direction
        self._zeros = {q.key: np.zeros_like(q.whole) for q in quantities}

    def shifts(self, distance: float) -> Arrays:
        shift = np.asarray(distance * self._direction, self.quantity.whole.dtype)
        return self._zeros | {self.quantity.key: shift}

    def at(self, distance: float) -> DualRun:
        found = _along(*_arguments(self.plan), self.shifts(distance), self.shifts(1.0))
        outputs, slopes, verdict = jax.device_get(found)
        outputs, slopes = jax.tree.map(without_ghosts, (outputs, slopes))
        return DualRun(outputs, slopes, failure_of(self.plan, verdict))

    def without_slopes(self, distance: float) -> DualRun:
        """Quicker to compile, where no derivative is wanted."""
        outputs, verdict = jax.device_get(_plain(*_arguments(self.plan), self.shifts(distance)))
        return DualRun(outputs, {}, failure_of(self.plan, verdict))


def pulled_back(plan: Plan, quantities: list[VariedQuantity], weights: Arrays) -> Arrays:
    """The gradient of a weighted sum of the outputs, by reverse mode."""
    zeros = {q.key: np.zeros_like(q.whole) for q in quantities}
    return jax.device_get(_reverse(*_arguments(plan), zeros, weights))


def require_success(plan: Plan, sample: DualRun, when: str = "") -> DualRun:
    if not sample.ok:
        name = plan.program.blueprint.layout.name
        raise SolverError(f"{name} failed{when}. " + sample.failure)
    return sample


def refuse_book_scheme(plan: Plan, remedy: str = "") -> None:
    if plan.program.sharp:
        raise InputError(BOOK_GRADIENTS + f"{remedy}.")


def failure_of(plan: Plan, verdict: Verdict) -> str:
    """In words, or empty if the run went well."""
    if not (cause := int(verdict.cause)):
        return ""
    return explain(
        cause, subjects(plan.program.blueprint)[int(verdict.subject)], float(verdict.time)
    )


def _arguments(plan: Plan) -> tuple[Program, Timetable, Resolution, Inputs]:
    return plan.program, plan.timetable, plan.resolution, plan.inputs


def _shifted_run(
    run: Callable[..., Outcome],
    program: Program,
    timetable: Timetable,
    resolution: Resolution,
    inputs: Inputs,
    shifts: Mapping,
) -> tuple[Arrays, Verdict]:
    # The start is shifted last, so that it still follows the parameters on which it depends.
    own = {key: x for key, x in shifts.items() if not key.startswith(START)}
    inputs = replaced(inputs, {key: value_of(inputs.model, key) + x for key, x in own.items()})
    if rest := [key for key in shifts if key not in own]:
        start = start_of(program, timetable, inputs)
        inputs = replaced(inputs, {k: start[k.removeprefix(START)] + shifts[k] for k in rest})
    outcome = run(program, timetable, resolution, inputs)
    return outcome.outputs, outcome.verdict


@functools.partial(jax.jit, static_argnums=0)
def _plain(*arguments: Any) -> tuple[Arrays, Verdict]:
    return in_kernels(lambda: _shifted_run(run_forward, *arguments))


@functools.partial(jax.jit, static_argnums=0)
def _along(
    program: Program,
    timetable: Timetable,
    resolution: Resolution,
    inputs: Inputs,
    shifts: Any,
    along: Any,
) -> tuple[Arrays, Arrays, Verdict]:
    run = functools.partial(_shifted_run, run_forward, program, timetable, resolution, inputs)
    return in_kernels(lambda: jax.jvp(run, (shifts,), (along,), has_aux=True))


@functools.partial(jax.jit, static_argnums=0)
def _reverse(
    program: Program,
    timetable: Timetable,
    resolution: Resolution,
    inputs: Inputs,
    zeros: Any,
    weights: Any,
) -> Arrays:
    run = functools.partial(_shifted_run, run_member, program, timetable, resolution, inputs)
    return jax.vjp(run, zeros, has_aux=True)[1](weights)[0]
