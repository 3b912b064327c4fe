"""Compiled runs with their derivatives. Values are arguments, so new ones never recompile."""

import functools
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._configure import core_count
from ..._engine.checks.monitor import Verdict
from ..._engine.checks.status import explain, subjects
from ..._engine.cohorts.ghosts import without_ghosts
from ..._engine.loop.loop import Inputs, run_member
from ..._engine.loop.timetable import Timetable
from ..._engine.plan import Plan
from ..._engine.precision import BOOK_GRADIENTS
from ..._engine.program import Program, Resolution
from ..._errors import InputError, SolverError
from ..._model.model import value_of
from ..._model.numbers import float_type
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
        return DualRun(outputs, slopes, _failures(self.plan, verdict)[0])

    def without_slopes(self, distance: float) -> DualRun:
        """Quicker to compile, where no derivative is wanted."""
        outputs, verdict = jax.device_get(_plain(*_arguments(self.plan), self.shifts(distance)))
        return DualRun(outputs, {}, _failures(self.plan, verdict)[0])


def pulled_back(plan: Plan, quantities: list[VariedQuantity], weights: Arrays) -> Arrays:
    """The gradient of a weighted sum of the outputs, by reverse mode."""
    zeros = {q.key: np.zeros_like(q.whole) for q in quantities}
    return jax.device_get(_reverse(*_arguments(plan), zeros, weights))


def jacobians(jobs: list[tuple[Plan, Arrays, Arrays]]) -> list[tuple[Arrays, Arrays, list[str]]]:
    """The outputs, slopes and failures of each batch, given as `(plan, values, directions)`.

    Slopes have the axes (member, direction, time). XLA releases the GIL, so threads fill the cores.
    """
    is_double = float_type() == np.float64

    def run(job: tuple[Plan, Arrays, Arrays]) -> tuple[Arrays, Arrays, list[str]]:
        plan, values, directions = job
        with jax.enable_x64(is_double):  # a thread does not inherit the caller's context
            outputs, slopes, verdict = jax.device_get(_batch(*_arguments(plan), values, directions))
        return outputs, slopes, _failures(plan, verdict)

    if len(jobs) < 2:
        return [run(job) for job in jobs]
    with ThreadPoolExecutor(core_count()) as pool:
        return list(pool.map(run, jobs))


def batch_width(starts: int) -> int:
    """On a CPU wider batches are no faster, and spend more on starts that have finished."""
    return min(starts, 4 if jax.default_backend() == "cpu" else 256)


def outputs_at(plan: Plan, values: Arrays) -> tuple[Arrays, Verdict]:
    """One run, which any JAX transformation can see through."""
    inputs = replaced(plan.inputs, values)
    return _plain(plan.program, plan.timetable, plan.resolution, inputs, {})


def require_success(plan: Plan, sample: DualRun, when: str = "") -> DualRun:
    if not sample.ok:
        name = plan.program.blueprint.layout.name
        raise SolverError(f"{name} failed{when}. " + sample.failure)
    return sample


def refuse_book_scheme(plan: Plan, remedy: str = "") -> None:
    if plan.program.sharp:
        raise InputError(BOOK_GRADIENTS + f"{remedy}.")


def _failures(plan: Plan, verdict: Verdict) -> list[str]:
    names, members = subjects(plan.program.blueprint), zip(*map(np.ravel, verdict[:3]), strict=True)
    return [explain(cause, names[k], time) if cause else "" for cause, k, time in members]


def _arguments(plan: Plan) -> tuple[Program, Timetable, Resolution, Inputs]:
    return plan.program, plan.timetable, plan.resolution, plan.inputs


def _shifted_run(
    program: Program, timetable: Timetable, resolution: Resolution, inputs: Inputs, shifts: Mapping
) -> tuple[Arrays, Verdict]:
    # The start is shifted last, so that it still follows the parameters on which it depends.
    own = {key: x for key, x in shifts.items() if not key.startswith(START)}
    inputs = replaced(inputs, {key: value_of(inputs.model, key) + x for key, x in own.items()})
    if rest := [key for key in shifts if key not in own]:
        start = start_of(program, timetable, inputs)
        inputs = replaced(inputs, {k: start[k.removeprefix(START)] + shifts[k] for k in rest})
    outcome = run_member(program, timetable, resolution, inputs)
    return outcome.outputs, outcome.verdict


_plain = jax.jit(_shifted_run, static_argnums=0)


@functools.partial(jax.jit, static_argnums=0)
def _along(
    program: Program,
    timetable: Timetable,
    resolution: Resolution,
    inputs: Inputs,
    shifts: Any,
    along: Any,
) -> tuple[Arrays, Arrays, Verdict]:
    run = functools.partial(_shifted_run, program, timetable, resolution, inputs)
    return jax.jvp(run, (shifts,), (along,), has_aux=True)


@functools.partial(jax.jit, static_argnums=0)
def _reverse(
    program: Program,
    timetable: Timetable,
    resolution: Resolution,
    inputs: Inputs,
    zeros: Any,
    weights: Any,
) -> Arrays:
    run = functools.partial(_shifted_run, program, timetable, resolution, inputs)
    return jax.vjp(run, zeros, has_aux=True)[1](weights)[0]


@functools.partial(jax.jit, static_argnums=0)
def _batch(
    program: Program,
    timetable: Timetable,
    resolution: Resolution,
    inputs: Inputs,
    values: Any,
    axes: Any,
) -> tuple[Arrays, Arrays, Verdict]:
    def member(own: Arrays) -> Any:
        def run(moved: Arrays) -> tuple[Arrays, Verdict]:
            return _shifted_run(program, timetable, resolution, replaced(inputs, own | moved), {})

        def slope(axis: Arrays) -> Any:
            return jax.jvp(run, ({key: own[key] for key in axis},), (axis,), has_aux=True)

        return jax.vmap(slope, out_axes=(None, 0, None))(axes)

    if len(jax.tree.leaves(values)[0]) > 1:
        return jax.vmap(member)(values)
    # A lone member compiles in half the time without a batch axis.
    alone = member(jax.tree.map(lambda x: x[0], values))
    return jax.tree.map(lambda x: jnp.asarray(x)[None], alone)
