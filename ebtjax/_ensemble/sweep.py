"""Runs an ensemble's members, and then again those that need it, grouped by what they need."""

import collections
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from .._engine.checks.monitor import Verdict
from .._engine.loop.loop import Outcome
from .._engine.loop.start_checks import check_start_values
from .._engine.refinement.climb import Climb, Finding, Refiner, Trial
from .._engine.refinement.ladder import Ladder, Order, Rung
from .._engine.refinement.outcomes import Gathering, with_findings
from .._engine.run import RunInfo, unrefined
from .._errors import InputError, whole
from .._model.model import Model, with_values
from .._model.probe import as_arrays
from .batch import Batch, Chunk, Kept, Summary
from .members import Members, split_values
from .progress import Advance

_FIRST = Order(Rung(), Rung())
_HELD_BYTES = 2**27  # of the outputs of members that are refined together


class Sweep:
    """Everything about an ensemble but its members' values; `like` shows which of them vary.

    `summarise` is as in `simulated`. The other arguments are those of `ensemble`.
    """

    def __init__(
        self,
        model: Model,
        like: Members,
        times: Any,
        *,
        start: Any = None,
        summary: Summary | None = None,
        summarise: Callable[[np.ndarray], np.ndarray] | None = None,
        keep_final: bool = True,
        chunk: int | None = None,
        devices: Sequence[Any] | None = None,
        **options: Any,
    ) -> None:
        chunk = whole(chunk)
        if chunk is not None and (not isinstance(chunk, int) or chunk < 1):
            raise InputError(f"chunk must be a whole number of members, 1 or more, not {chunk!r}.")
        first = like.take(np.zeros(1, int))
        values, own_start = jax.tree.map(lambda x: x[0], (first.values, first.start))
        parameters, start_values = split_values(values)
        options |= {"start": start if own_start is None else own_start}
        self.ladder = Ladder(
            with_values(model, parameters), times, start_values=start_values, **options
        )
        self.plan, self.model = self.ladder.first, as_arrays(model)
        self.summarises, self.devices = summary is not None, list(devices or jax.local_devices())
        self._refiner = Refiner(self.ladder, is_lenient=summarise is not None)
        self._kept = Kept(keep_final, summary, RunInfo(self.plan) if summary else None)
        self._like, self._chunk, self._summarise = like, chunk, summarise
        self._batches: dict[Order, Batch] = {}
        self._planning = threading.Lock()  # a cluster's worker runs blocks side by side
        self.batch = self._batch(_FIRST)
        self.chunk, shapes = self.batch.chunk, self.batch.shapes()
        self.shapes = shapes._replace(refinement=jax.eval_shape(unrefined))

    @property
    def bytes_per_member(self) -> int:
        return sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(self.shapes))

    def run(self, members: Members, *, first: int = 0, advance: Advance | None = None) -> Outcome:
        """Host arrays for these members. `first` is the number of the first, which seeds noise."""
        check_start_values(self.plan.program.blueprint, split_values(members.values)[1])
        if isinstance(members.start, Mapping):
            check_start_values(self.plan.program.blueprint, members.start)
        gathering, findings = Gathering(self.shapes, members.count), {}
        size = self.chunk * max(16, _HELD_BYTES // max(self.batch.row_bytes, 1) // self.chunk)
        for begin in range(0, members.count, size):
            positions = np.arange(begin, min(begin + size, members.count))
            for done, found in self._refined(members, positions, first, gathering):
                findings |= found
                if advance:
                    advance(done, sum(finding.rung != Rung() for finding in found.values()))
        return with_findings(gathering.outcome, self.plan.times, findings)

    def _refined(
        self, members: Members, positions: np.ndarray, first: int, gathering: Gathering
    ) -> Iterator[tuple[int, dict[int, Finding]]]:
        """After each chunk, how many members are done, and the findings of those that had more than
        one run. The coarsest runs go first, so that the finer ones gather into full chunks."""
        waiting: dict[Order, Any] = collections.defaultdict(list, {_FIRST: positions})
        climbs: dict[int, Climb] = {}
        while waiting:
            order = min(waiting, key=lambda own: (own.judged, own.rung != own.judged))

            def goes_on(verdict: Verdict, is_first: bool = order == _FIRST) -> np.ndarray:
                return self._refiner.goes_on(verdict) | (not is_first)

            ordered = np.sort(waiting.pop(order))
            batch = self._batch(order)
            for chunk in batch.chunks(members, ordered, first, lambda v: bool(goes_on(v).any())):
                if order.rung == order.judged:
                    gathering.put(chunk.positions, chunk.outcome)
                judged, found = np.flatnonzero(goes_on(chunk.outcome.verdict)), {}
                for member, trial in self._trials(chunk, judged):
                    if member not in climbs:
                        climbs[member] = self._refiner.climb()
                        next(climbs[member])
                    try:
                        waiting[climbs[member].send(trial)].append(member)
                    except StopIteration as end:
                        found[member] = end.value
                        del climbs[member]
                yield len(chunk.positions) - len(judged) + len(found), found

    def _trials(self, chunk: Chunk, rows: np.ndarray) -> Iterator[tuple[int, Trial]]:
        if chunk.outputs is None or not len(rows):
            return
        outputs, verdict = chunk.outcome.outputs, chunk.outcome.verdict
        values = self._refiner.values(chunk.outputs, verdict)
        summaries = np.stack(list(outputs.values()), axis=1) if self.summarises else None
        for row in rows.tolist():
            summary = self._summarise and self._summarise(values[row])
            summary = summary if summaries is None else summaries[row : row + 1]
            own = Verdict(*(x[row] for x in verdict))
            yield int(chunk.positions[row]), Trial(own, values[row], summary)

    def _batch(self, order: Order) -> Batch:
        with self._planning:
            if order not in self._batches:
                plan = self.ladder.plan(order)
                # A chunk that suits the first try may be far too large for many more slots.
                chunk = self._chunk and max(1, self._chunk >> max(order.judged.doublings, 0))
                self._batches[order] = Batch(plan, self._kept, self._like, self.devices, chunk)
            return self._batches[order]
