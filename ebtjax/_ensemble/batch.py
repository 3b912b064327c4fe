"""One plan, compiled to run any members in chunks of one size on every core or device."""

import collections
import functools
import math
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._configure import core_count
from .._engine.checks.monitor import Verdict
from .._engine.loop.legs import (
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
from .._engine.loop.loop import Inputs, Outcome, run_member, until_failure
from .._engine.loop.outputs import row_size, unpack
from .._engine.loop.timetable import Timetable
from .._engine.plan import Plan
from .._engine.program import Program, Resolution
from .._engine.run import Run, RunInfo, run_fields
from .._engine.state import State, world_of
from .._errors import InputError
from .._model.numbers import as_floats, float_type
from .members import Members, split_values

Summary = Callable[[Run], Mapping[str, Any]]

_CPU_CHUNK = 16
_CPU_VALUES = 4096  # in a chunk's cohorts; with many more its arrays leave the fastest caches
_CPU_SLOTS = 512  # in one array of a chunk
_LEAST_CHUNK, _ACCELERATOR_CHUNK = 256, 16384
_CHUNK_BYTES = 2**29


@dataclass(frozen=True)
class Kept:
    """What leaves the device."""

    final: bool
    summary: Summary | None
    info: RunInfo | None  # only with a summary, for it holds the times


class Chunk(NamedTuple):
    """Some members' results, on the host."""

    positions: np.ndarray
    outcome: Outcome
    outputs: Mapping[str, np.ndarray] | None  # also those behind a summary, if they were wanted


class Batch:
    """`like` shows which values vary between the members, and how many there may be."""

    def __init__(
        self, plan: Plan, kept: Kept, like: Members, devices: Sequence[Any], chunk: int | None
    ) -> None:
        self.plan, self._kept, self._devices = plan, kept, devices
        self._legs = list(legs_of(plan.program, plan.timetable))
        self._like, on_cpu = like.take(np.zeros(1, int)), _cpu_chunk(plan.program)
        self._runners: list[Callable[..., tuple[Outcome, Any]]] = []
        self._compiling, self.chunk = threading.Lock(), chunk or on_cpu
        if chunk is None:
            # On the CPU the loop itself takes little memory, and asking would compile it twice.
            working = self.row_bytes if devices[0].platform == "cpu" else self.working_bytes()
            self.chunk = chunk_for(devices, like.count, working, on_cpu)

    @property
    def row_bytes(self) -> int:
        """Of all of one member's outputs, whether they are kept or only summarised."""
        return len(self.plan.times) * row_size(self.plan.program) * float_type().itemsize

    def working_bytes(self) -> int:
        """What a member takes on the device: in the loop by the compiler's account, in the rows of
        all legs, and twice more in them for a summary."""
        use = self._compiled(_LEAST_CHUNK, self._devices[0])[1].memory_analysis()
        held = use.argument_size_in_bytes + use.temp_size_in_bytes
        held += len(self._legs) * use.output_size_in_bytes
        return held // _LEAST_CHUNK + 2 * bool(self._kept.summary) * self.row_bytes

    def run_traced(self, members: Members) -> Outcome:
        """All members under one `vmap`, inside a caller's `jit` or `grad`."""
        plan, varying = self.plan, _varying(members, np.arange(members.count), 0)
        shared = (plan.timetable, plan.resolution, plan.inputs)
        return _run_traced(plan.program, self._kept, *shared, varying)

    def chunks(
        self,
        members: Members,
        positions: np.ndarray,
        first: int,
        wants_outputs: Callable[[Verdict], bool],
    ) -> Iterator[Chunk]:
        """Runs the members at these positions. `first` numbers member 0, and so seeds noise."""
        begins = range(0, len(positions), self.chunk)
        with self._compiling:  # before the threads begin, which would else each do so
            needed = self._devices[len(self._runners) : len(begins)]
            self._runners += map(self._runner, needed)

        def run_one(begin: int) -> Chunk:
            own = positions[begin : begin + self.chunk]
            # The last chunk is filled up with its last member, so that all share one shape.
            rows = own[np.minimum(np.arange(self.chunk), len(own) - 1)]
            run = self._runners[begin // self.chunk % len(self._runners)]
            found = run(_varying(members, rows, first), wants_outputs)
            return Chunk(own, *jax.tree.map(lambda x: np.asarray(x)[: len(own)], found))

        return _in_threads(run_one, begins, _thread_count(self._devices))

    def shapes(self) -> Outcome:
        """What is kept of one member."""
        plan, program = self.plan, self.plan.program
        varying = _varying(self._like, np.zeros(1, int), 0)
        shared = (plan.timetable.first, plan.resolution, plan.inputs)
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

    def _runner(self, device: Any) -> Callable[..., tuple[Outcome, Any]]:
        plan, kept = self.plan, self._kept
        start, leg, shared = self._compiled(self.chunk, device)
        legs = [own._replace(stops=jax.device_put(own.stops, device)) for own in self._legs]

        def run(varying: Varying, wants_outputs: Callable[[Verdict], bool]) -> tuple[Outcome, Any]:
            first, key = start(*shared, varying)
            go_on = functools.partial(leg, shared[-1].model, varying.parameters, key)
            rows, world, verdict = run_legs(go_on, first, legs)
            fetched = functools.partial(on_host, plan.program, plan.timetable, legs, rows)
            if kept.summary is None:
                outcome = fetched(world if kept.final else None, verdict)
                return outcome, outcome.outputs
            found = Outcome(joined(legs, rows, jnp), world, verdict)
            times = plan.timetable.times
            outcome = _summaries(plan.program, kept, times, shared[-1], varying, found)
            is_wanted = wants_outputs(jax.device_get(verdict))
            return outcome, fetched(None, verdict).outputs if is_wanted else None

        return run

    @without_garbage_collection()
    def _compiled(self, size: int, device: Any) -> tuple[Any, Any, Any]:
        plan, varying = self.plan, _varying(self._like, np.zeros(size, int), 0)
        shared = jax.device_put((plan.timetable.first, plan.resolution, plan.inputs), device)
        start = start_members.lower(plan.program, *shared, varying).compile()
        first, key = start(*shared, varying)
        arguments = (shared[-1].model, varying.parameters, key, first, *self._legs[0][:2])
        return start, run_leg.lower(plan.program, *arguments).compile(), shared


def _varying(members: Members, rows: np.ndarray, first: int) -> Varying:
    start = world_of(members.start) if isinstance(members.start, State) else members.start
    values, start = jax.tree.map(lambda x: as_floats(x[rows], "A value"), (members.values, start))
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
    kept: Kept,
    timetable: Timetable,
    resolution: Resolution,
    shared: Inputs,
    varying: Varying,
) -> Outcome:
    def run_one(own: Varying) -> Outcome:
        inputs = own.inputs(shared)
        return _kept_of(kept, inputs, run_member(program, timetable, resolution, inputs))

    return jax.vmap(run_one)(varying)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _summaries(
    program: Program, kept: Kept, times: Any, shared: Inputs, varying: Varying, found: Any
) -> Outcome:
    """`found` has rows in place of outputs."""

    def of_one(own: Varying, outcome: Outcome) -> Outcome:
        outputs = until_failure(program, outcome.outputs, times, outcome.verdict.time)
        return _kept_of(kept, own.inputs(shared), outcome._replace(outputs=outputs))

    return jax.vmap(of_one)(varying, found)


def _kept_of(kept: Kept, inputs: Inputs, outcome: Outcome) -> Outcome:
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
    function: Callable[[int], Chunk], items: Iterable[int], threads: int
) -> Iterator[Chunk]:
    """Like `map`, with only a few items queued, so that Ctrl-C takes effect at once."""
    queued: collections.deque[Future[Chunk]] = collections.deque()
    is_double = float_type() == np.float64

    def in_callers_precision(item: int) -> Chunk:
        with jax.enable_x64(is_double):  # a thread does not inherit the caller's context
            return function(item)

    with ThreadPoolExecutor(threads) as pool:
        for item in items:
            queued.append(pool.submit(in_callers_precision, item))
            if len(queued) > 3 * threads:
                yield queued.popleft().result()
        while queued:
            yield queued.popleft().result()
