"""A compiled ensemble, which runs any members in chunks of one size on every core or device."""

import collections
import functools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._configure import core_count
from .._engine.legs import (
    Varying,
    finish_all,
    joined,
    legs_of,
    on_host,
    run_leg,
    run_legs,
    start_members,
    without_garbage_collection,
)
from .._engine.loop import Inputs, Outcome, run_member, until_failure
from .._engine.outputs import row_size, unpack
from .._engine.plan import Plan, make_plan
from .._engine.program import Program
from .._engine.run import Run, RunInfo, run_fields
from .._engine.start_checks import check_start_values
from .._engine.state import State, world_of
from .._engine.timetable import Timetable
from .._errors import InputError
from .._model.model import Model, with_values
from .._model.numbers import as_floats, float_type
from .._model.probe import as_arrays
from .members import Members, split_values

Summary = Callable[[Run], Mapping[str, Any]]

_CPU_CHUNK = 16
_CPU_VALUES = 4096  # in a chunk's cohorts; with many more its arrays leave the fastest caches
_CPU_SLOTS = 512  # in one array of a chunk
_LEAST_CHUNK, _ACCELERATOR_CHUNK = 256, 16384
_CHUNK_BYTES = 2**29


@dataclass(frozen=True)
class _Kept:
    """What leaves the device."""

    final: bool
    summary: Summary | None
    info: RunInfo | None  # only with a summary, for it holds the times


class Sweep:
    """Everything about an ensemble but its members' values; `like` shows which of them vary.

    The other arguments are those of `ensemble`.
    """

    def __init__(
        self,
        model: Model,
        like: Members,
        times: Any,
        *,
        start: Any = None,
        summary: Summary | None = None,
        keep_final: bool = True,
        chunk: int | None = None,
        devices: Sequence[Any] | None = None,
        **options: Any,
    ) -> None:
        if chunk is not None and (not isinstance(chunk, int) or chunk < 1):
            raise InputError(f"chunk must be a whole number of members, 1 or more, not {chunk!r}.")
        first = like.take(np.zeros(1, int))
        values, own_start = jax.tree.map(lambda x: x[0], (first.values, first.start))
        parameters, start_values = split_values(values)
        start = start if own_start is None else own_start
        self.plan: Plan = make_plan(
            with_values(model, parameters), times, start=start, start_values=start_values, **options
        )
        self.model, self.summarises = as_arrays(model), summary is not None
        self._kept = _Kept(keep_final, summary, RunInfo(self.plan) if summary else None)
        self.devices = list(devices or jax.local_devices())
        self._legs = list(legs_of(self.plan.program, self.plan.timetable))
        self._like, on_cpu = first, _cpu_chunk(self.plan.program)
        self.shapes, self.chunk = self._shapes(), chunk or on_cpu
        if chunk is None:
            # On the CPU the loop itself takes little memory, and asking would compile it twice.
            is_cpu = self.devices[0].platform == "cpu"
            working = self._row_bytes() if is_cpu else self.working_bytes()
            self.chunk = chunk_for(self.devices, like.count, working, on_cpu)

    @property
    def bytes_per_member(self) -> int:
        return sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(self.shapes))

    def working_bytes(self) -> int:
        """What a member takes on the device: in the loop by the compiler's account, in the rows of
        all legs, and twice more in them for a summary."""
        use = self._compiled(self._like, _LEAST_CHUNK, self.devices[0])[1].memory_analysis()
        held = use.argument_size_in_bytes + use.temp_size_in_bytes
        held += len(self._legs) * use.output_size_in_bytes
        return held // _LEAST_CHUNK + 2 * self.summarises * self._row_bytes()

    def run_traced(self, members: Members) -> Outcome:
        """All members under one `vmap`, inside a caller's `jit` or `grad`."""
        plan, varying = self.plan, self._varying(members, np.arange(members.count), 0)
        shared = (plan.timetable, plan.tolerance, plan.inputs)
        return _run_traced(plan.program, self._kept, *shared, varying)

    def run(
        self, members: Members, *, first: int = 0, on_chunk: Callable[[int], None] | None = None
    ) -> Outcome:
        """Host arrays for these members. `first` is the number of the first, which seeds noise."""
        check_start_values(self.plan.program.blueprint, split_values(members.values)[1])
        if isinstance(members.start, Mapping):
            check_start_values(self.plan.program.blueprint, members.start)
        result = jax.tree.map(lambda x: np.empty((members.count, *x.shape), x.dtype), self.shapes)
        targets, begins = jax.tree.leaves(result), range(0, members.count, self.chunk)
        compiled = [self._runner(members, device) for device in self.devices[: len(begins)]]

        def run_one(begin: int) -> int:
            count = min(self.chunk, members.count - begin)
            # The last chunk is filled up with its last member, so that all share one shape.
            rows = np.minimum(np.arange(begin, begin + self.chunk), members.count - 1)
            function = compiled[begin // self.chunk % len(compiled)]
            outcome = function(self._varying(members, rows, first))
            for target, values in zip(targets, jax.tree.leaves(outcome), strict=True):
                target[begin : begin + count] = np.asarray(values)[:count]
            return count

        for count in _in_threads(run_one, begins, _thread_count(self.devices)):
            if on_chunk:
                on_chunk(count)
        return result

    def _runner(self, members: Members, device: Any) -> Callable[[Varying], Outcome]:
        """Compiles before the threads begin, which would else each do so."""
        plan, kept = self.plan, self._kept
        start, leg, shared = self._compiled(members, self.chunk, device)
        legs = [own._replace(stops=jax.device_put(own.stops, device)) for own in self._legs]
        is_double = float_type() == np.float64

        def run(varying: Varying) -> Outcome:
            with jax.enable_x64(is_double):  # a thread does not inherit the caller's context
                first, key = start(*shared, varying)
                go_on = functools.partial(leg, shared[-1].model, varying.parameters, key)
                rows, world, verdict = run_legs(go_on, first, legs)
                world = world if kept.final or kept.summary else None
                if kept.summary is None:
                    return on_host(plan.program, plan.timetable, legs, rows, world, verdict)
                found = Outcome(joined(legs, rows, jnp), world, verdict)
                times = plan.timetable.times
                return _summaries(plan.program, kept, times, shared[-1], varying, found)

        return run

    @without_garbage_collection()
    def _compiled(self, members: Members, size: int, device: Any) -> tuple[Any, Any, Any]:
        plan, varying = self.plan, self._varying(members, np.zeros(size, int), 0)
        shared = jax.device_put((plan.timetable.first, plan.tolerance, plan.inputs), device)
        start = start_members.lower(plan.program, *shared, varying).compile()
        first, key = start(*shared, varying)
        arguments = (shared[-1].model, varying.parameters, key, first, *self._legs[0][:2])
        return start, run_leg.lower(plan.program, *arguments).compile(), shared

    def _shapes(self) -> Outcome:
        """What is kept of one member."""
        plan, program = self.plan, self.plan.program
        varying = self._varying(self._like, np.zeros(1, int), 0)
        shared = (plan.timetable.first, plan.tolerance, plan.inputs)
        first, _ = start_members.eval_shape(program, *shared, varying)
        world, verdict = finish_all.eval_shape(program, first)
        rows = jax.ShapeDtypeStruct((1, len(plan.times), row_size(program)), float_type())
        if self._kept.summary:
            given = (plan.timetable.times, plan.inputs, varying, Outcome(rows, world, verdict))
            kept = _summaries.eval_shape(program, self._kept, *given)
        else:
            outputs = unpack(program, np.broadcast_to(np.zeros((), rows.dtype), rows.shape))
            kept = Outcome(outputs, world if self._kept.final else None, verdict)
        return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), kept)

    def _row_bytes(self) -> int:
        """Of all of one member's outputs, whether they are kept or only summarised."""
        return len(self.plan.times) * row_size(self.plan.program) * float_type().itemsize

    @staticmethod
    def _varying(members: Members, rows: np.ndarray, first: int) -> Varying:
        start = world_of(members.start) if isinstance(members.start, State) else members.start
        values, start = jax.tree.map(
            lambda x: as_floats(x[rows], "A value"), (members.values, start)
        )
        return Varying(*split_values(values), start, (first + rows).astype(np.uint32))


def chunk_for(
    devices: Sequence[Any], members: int, bytes_per_member: int, on_cpu: int = _CPU_CHUNK
) -> int:
    """On a CPU a fixed size, so that no count recompiles; elsewhere enough to fill the device."""
    fitting = _power_of_two(_CHUNK_BYTES // max(bytes_per_member, 1))
    if devices[0].platform == "cpu":
        return min(on_cpu, fitting)
    needed = 2 ** math.ceil(math.log2(max(_LEAST_CHUNK, members / len(devices))))
    return min(_ACCELERATOR_CHUNK, needed, fitting)


def _cpu_chunk(program: Program) -> int:
    """A model of many arrays works on few at a time, and needs members to pay for its dispatch."""
    slots = max((capacity for _, capacity in program.capacities), default=1)
    least = min(_CPU_CHUNK // 2, _CPU_SLOTS // slots)
    return min(_CPU_CHUNK, _power_of_two(max(least, _CPU_VALUES // max(program.cohort_values, 1))))


def _power_of_two(most: int) -> int:
    return 2 ** int(math.log2(max(1, most)))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _run_traced(
    program: Program,
    kept: _Kept,
    timetable: Timetable,
    tolerance: Any,
    shared: Inputs,
    varying: Varying,
) -> Outcome:
    def run_one(own: Varying) -> Outcome:
        inputs = own.inputs(shared)
        return _kept_of(kept, inputs, run_member(program, timetable, tolerance, inputs))

    return jax.vmap(run_one)(varying)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _summaries(
    program: Program, kept: _Kept, times: Any, shared: Inputs, varying: Varying, found: Any
) -> Outcome:
    """`found` has rows in place of outputs."""

    def of_one(own: Varying, outcome: Outcome) -> Outcome:
        outputs = until_failure(program, outcome.outputs, times, outcome.verdict.time)
        return _kept_of(kept, own.inputs(shared), outcome._replace(outputs=outputs))

    return jax.vmap(of_one)(varying, found)


def _kept_of(kept: _Kept, inputs: Inputs, outcome: Outcome) -> Outcome:
    if kept.summary and kept.info:
        run = Run(**run_fields(kept.info, inputs, outcome))
        outcome = outcome._replace(outputs=_summarised(kept.summary, run))
    return outcome if kept.final else outcome._replace(world=None)


def _summarised(summary: Summary, run: Run) -> dict[str, Any]:
    values = summary(run)
    if not isinstance(values, Mapping) or not values or any(map(jnp.ndim, values.values())):
        raise InputError(
            "summary must return a dict of single numbers, as in "
            'lambda run: {"mean_number": run["number"].mean()}.'
        )
    valid = jnp.where(run.ok, 1.0, jnp.nan)
    return {name: jnp.asarray(value, float_type()) * valid for name, value in values.items()}


def _thread_count(devices: Sequence[Any]) -> int:
    """XLA releases the GIL, so threads fill the cores. A second for each keeps it fed."""
    if devices[0].platform != "cpu":
        return 2 * len(devices)
    return 2 * core_count()


def _in_threads(
    function: Callable[[int], int], items: Iterable[int], threads: int
) -> Iterator[int]:
    """Like `map`, with only a few items queued, so that Ctrl-C takes effect at once."""
    queued: collections.deque[Future[int]] = collections.deque()
    with ThreadPoolExecutor(threads) as pool:
        for item in items:
            queued.append(pool.submit(function, item))
            if len(queued) > 3 * threads:
                yield queued.popleft().result()
        while queued:
            yield queued.popleft().result()
