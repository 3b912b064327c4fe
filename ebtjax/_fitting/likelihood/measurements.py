"""A run as the instruments see it, compiled with its derivatives in either mode.

Values are arguments, so new ones never recompile. The result is one vector, of every measurement
at every time and in every class, so that it does not depend on which of them were observed.
"""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
from jax import Array

from ..._engine.checks.monitor import Verdict
from ..._engine.compiling.kernels import in_kernels
from ..._engine.loop.forward import run_forward
from ..._engine.loop.legs import without_garbage_collection
from ..._engine.loop.loop import Inputs, Outcome, run_member
from ..._engine.loop.outputs import output_of
from ..._engine.loop.timetable import Timetable
from ..._engine.plan import Plan
from ..._engine.program import Program, Resolution
from ..._model.calling import as_scalar, call_user
from ..._model.forcing import Clock
from ..._model.layout import Layout
from ..._model.numbers import float_type, vanishing
from ..gradients.quantities import replaced
from ..gradients.runs import Arrays, failure_of

CATCHABILITY, MIDPOINT, WIDTH = "catchability.", "selectivity_50.", "selectivity_width."
SIZE_CV = "size_cv."
_OF_SAMPLING = (CATCHABILITY, MIDPOINT, WIDTH, SIZE_CV)
LOGISTIC, HISTOGRAM = "logistic", "_histogram"
_LOG_ODDS_OF_95 = float(np.log(19))
_FAR_TAIL = 10.0  # in standard deviations
_OPEN = 100  # a class so many times as wide as its neighbour stands for one without an end


class Measurement(NamedTuple):
    """One observed quantity.

    Attributes:
        selectivity: `LOGISTIC`, or a function of a model and a size.
        has_size_cv: whether the sizes in a histogram scatter around that of their cohort.
    """

    name: str
    output: str  # of the run
    is_index: bool = False
    selectivity: Callable[..., Any] | str | None = None
    has_size_cv: bool = False


class Measured(NamedTuple):
    vector: np.ndarray
    derivative: Any
    failure: str  # empty if all went well


class MeasuredRun:
    """One series' run, as a function of whole values by name."""

    def __init__(self, plan: Plan, measurements: tuple[Measurement, ...]) -> None:
        self.plan, self._static = plan, (plan.program, measurements)
        self._arguments = (plan.timetable, plan.resolution, plan.inputs)

    def traced(self, values: Arrays) -> tuple[Array, Verdict]:
        """Any JAX transformation can see through this."""
        return _plain(*self._static, *self._arguments, values)

    def plain(self, values: Arrays) -> Measured:
        vector, verdict = self._call(_plain, values)
        return Measured(np.asarray(vector, float), None, failure_of(self.plan, verdict))

    def forward(self, values: Arrays, directions: Arrays, duration: float = np.inf) -> Measured:
        """With the slopes along each direction, as (direction, entry of the vector).

        Whatever is measured more than `duration` after the start may be 0.
        """
        ends = self.plan.timetable.stops.end
        count = min(int(np.searchsorted(ends, ends[0] + duration, side="right")) + 1, len(ends))
        vector, slopes, verdict = self._call(_forward, values, directions, count=np.uint32(count))
        failure = failure_of(self.plan, verdict)
        return Measured(np.asarray(vector, float), np.asarray(slopes, float), failure)

    def reverse(self, values: Arrays, moved: list[str]) -> Measured:
        """With the function from weights on the vector to the gradient by the `moved` values."""
        vector, tape, verdict = self._call(_recorded, values, {key: values[key] for key in moved})

        def pull_back(weights: np.ndarray) -> Arrays:
            with _first_call(_played_back, self._static):
                return jax.device_get(_played_back(tape, weights.astype(float_type())))

        return Measured(np.asarray(vector, float), pull_back, failure_of(self.plan, verdict))

    def _call(self, function: Any, *values: Arrays, **keywords: Any) -> Any:
        own = jax.tree.map(lambda x: np.asarray(x, float_type()), values)
        with _first_call(function, self._static), without_garbage_collection():
            return function(*self._static, *self._arguments, *own, **keywords)


def entry_of(layout: Layout, values: Any, name: str) -> Array:
    """From `values[output]`, which has the species on its last axis if `name` names one."""
    whole = output_of(name)
    return values[whole] if name == whole else values[whole][..., layout.columns(whole).index(name)]


def class_sizes(edges: Any) -> np.ndarray:
    """The midpoint of each class. An open one is taken to be as wide as its neighbour."""
    edges = np.array(edges, float)
    for end, inner, next_inner in ((0, 1, 2), (-1, -2, -3)) if len(edges) > 2 else ():
        usual = edges[inner] - edges[next_inner]
        if abs(edges[end] - edges[inner]) > _OPEN * abs(usual):
            edges[end] = edges[inner] + usual
    return (edges[:-1] + edges[1:]) / 2


@contextlib.contextmanager
def _first_call(function: Any, static: Any) -> Iterator[None]:
    """Other threads wait for the first call of a program, or each would compile it."""
    lock, is_compiled = _compilation(function, static)
    with contextlib.nullcontext() if is_compiled.is_set() else lock:
        yield
        is_compiled.set()


@functools.lru_cache(maxsize=64)
def _compilation(function: Any, static: Any) -> tuple[threading.Lock, threading.Event]:
    return threading.Lock(), threading.Event()


def _measured(
    program: Program,
    measurements: tuple[Measurement, ...],
    timetable: Timetable,
    resolution: Resolution,
    inputs: Inputs,
    values: Mapping[str, Any],
    run: Callable[..., Outcome] = run_member,
) -> tuple[Array, Verdict]:
    own = {k: x for k, x in values.items() if not k.startswith(_OF_SAMPLING)}
    inputs = replaced(inputs, own)
    outcome, parts = run(program, timetable, resolution, inputs), []
    for name, output, is_index, selectivity, has_size_cv in measurements:
        seen = entry_of(program.blueprint.layout, outcome.outputs, output)
        if has_size_cv:
            seen = _scattered(program, outcome.outputs, output, values[SIZE_CV + name])
        seen *= values[CATCHABILITY + name] if is_index else 1.0
        if selectivity is not None:
            edges = dict(program.histograms)[output.removesuffix(HISTOGRAM)]
            sizes = jnp.asarray(class_sizes(edges), float_type())
            if isinstance(selectivity, str):
                distance = (sizes - values[MIDPOINT + name]) / values[WIDTH + name]
                seen *= jax.nn.sigmoid(_LOG_ODDS_OF_95 * distance)[None]
            else:
                seen *= _selected(program, timetable, inputs, selectivity, sizes)
        parts.append(seen.ravel())
    return jnp.concatenate(parts), outcome.verdict


def _scattered(program: Program, outputs: Mapping[str, Array], output: str, cv: Array) -> Array:
    """A histogram in which the sizes of a cohort are normal about its mean m, with the variance
    (cv m)² + width² / 12. This is the age-length key of stock assessment."""
    i_state = output.removesuffix(HISTOGRAM)
    cohort, own = next(
        (population.qualified("cohort"), name)
        for population in program.blueprint.layout.populations.values()
        for name in population.units
        if population.qualified(name) == i_state
    )
    number, mean, width = (outputs[f"{cohort}_{x}"] for x in ("number", own, f"{own}_width"))
    variance = (cv * mean) ** 2 + width**2 / 12
    sharpness = jnp.where(variance > vanishing(), variance, vanishing()) ** -0.5
    edges = np.array(dict(program.histograms)[i_state])
    is_finite = np.isfinite(edges)[None, :, None]
    finite = jnp.asarray(np.where(is_finite, edges[None, :, None], 0.0), float_type())
    z = jnp.clip((mean[:, None] - finite) * sharpness[:, None], -_FAR_TAIL, _FAR_TAIL)
    above = jnp.where(is_finite, jax.scipy.special.ndtr(z), 1.0 * (edges < 0)[None, :, None])
    return jnp.einsum("tkc,tc->tk", above[:, :-1] - above[:, 1:], number)


def _selected(
    program: Program, timetable: Timetable, inputs: Inputs, selectivity: Any, sizes: Array
) -> Array:
    """By time and class, since it may read parameters that are forced."""
    stops, times = timetable
    rows = jnp.where(stops.output, stops.row, len(times))
    pieces = jnp.zeros_like(times).at[rows].set(stops.next_piece, mode="drop")

    def share(time: Array, piece: Array, size: Array) -> Array:
        model = program.blueprint.rules(inputs.model, Clock(time, piece, inputs.key)).model
        found = as_scalar("The selectivity", call_user("selectivity", selectivity, model, size))
        return jnp.asarray(found, float_type())

    return jax.vmap(jax.vmap(share, (None, None, 0)), (0, 0, None))(times, pieces, sizes)


_plain = jax.jit(_measured, static_argnums=(0, 1))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _forward(*arguments: Any, count: Array) -> tuple[Array, Array, Verdict]:
    run, (values, directions) = functools.partial(run_forward, count=count), arguments[-2:]
    measured = functools.partial(_measured, *arguments[:-2], run=run)

    def slope(direction: Arrays) -> Any:
        moved = {key: values[key] for key in direction}
        return jax.jvp(lambda x: measured(values | x), (moved,), (direction,), True)

    return in_kernels(lambda: jax.vmap(slope, out_axes=(None, 0, None))(directions))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _recorded(*arguments: Any) -> tuple[Array, Any, Verdict]:
    measured, (values, moved) = functools.partial(_measured, *arguments[:-2]), arguments[-2:]
    return jax.vjp(lambda x: measured(values | x), moved, has_aux=True)


@jax.jit
def _played_back(tape: Any, weights: Array) -> Arrays:
    return tape(weights)[0]
