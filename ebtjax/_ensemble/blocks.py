"""Computes an ensemble in blocks of members, in this process or on a Dask cluster."""

import contextlib
import itertools
import pickle
import threading
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from .._configure import configure
from .._engine.loop.loop import Outcome
from .._engine.refinement.outcomes import Gathering
from .._errors import InputError, SolverError, advice, import_extra
from .._model.model import Model
from .._model.numbers import float_type
from .digest import digest_of, model_fingerprints, software, summary_fingerprint
from .expressions import Fingerprint
from .members import Members
from .progress import Advance
from .sweep import Sweep

_BLOCK_BYTES = 2**25
_LARGEST_BLOCK = 4096
_QUEUED_PER_THREAD = 2
SUMMARY = "the summary"  # among the names of a model's functions

Blocks = Iterator[tuple[range, Outcome]]


@dataclass(frozen=True)
class Job:
    """What a process needs to build a `Sweep`. `start` is the one that all members share."""

    model: Model
    times: Any
    start: Any
    options: Mapping[str, Any]

    def sweep(self, like: Members) -> Sweep:
        return Sweep(self.model, like, self.times, start=self.start, **self.options)

    def fingerprints(self, sweep: Sweep, like: Members) -> dict[str, Fingerprint]:
        """Of the model's functions and the summary, by name."""
        found = model_fingerprints(sweep)
        if summary := self.options.get("summary"):
            bare = replace(self, options={**self.options, "summary": None, "keep_final": True})
            found[SUMMARY] = summary_fingerprint(sweep, summary, lambda: bare.sweep(like))
        return found


def block_size(sweep: Sweep, members: int, client: Any) -> int:
    """Whole chunks: enough to keep the cores busy, and few enough for a kill to cost little."""
    fewest = 1 if client else 16
    chunks = max(fewest, min(_LARGEST_BLOCK, members // 64) // sweep.chunk)
    if sweep.devices[0].platform != "cpu":
        return sweep.chunk * len(sweep.devices)
    return sweep.chunk * max(1, min(chunks, _BLOCK_BYTES // sweep.bytes_per_member // sweep.chunk))


@contextlib.contextmanager
def computed_blocks(
    job: Job,
    sweep: Sweep,
    members: Members,
    blocks: Sequence[range],
    client: Any,
    advance: Advance,
) -> Iterator[Blocks]:
    """Each block with its outcome, in any order. Leaving the context cancels the rest."""
    if client is None:
        yield (
            (rows, sweep.run(members.take(np.array(rows)), first=rows.start, advance=advance))
            for rows in blocks
        )
    else:
        with contextlib.closing(_on_cluster(job, sweep, members, blocks, client, advance)) as each:
            yield each


def gathered(job: Job, sweep: Sweep, members: Members, client: Any, advance: Advance) -> Outcome:
    """Like `sweep.run`, on a cluster."""
    size = block_size(sweep, members.count, client)
    blocks = [range(members.count)[k : k + size] for k in range(0, members.count, size)]
    whole = Gathering(sweep.shapes, members.count)
    with computed_blocks(job, sweep, members, blocks, client, advance) as outcomes:
        for rows, outcome in outcomes:
            whole.put(slice(rows.start, rows.stop), outcome)
    return whole.outcome


def _on_cluster(
    job: Job,
    sweep: Sweep,
    members: Members,
    blocks: Sequence[range],
    client: Any,
    advance: Advance,
) -> Any:
    distributed = import_extra("distributed", "cluster")
    from .shipping import shipped  # it needs cloudpickle, which comes with distributed

    if not isinstance(client, distributed.Client):
        raise InputError(f"client must be a distributed.Client, not {client!r}.")
    if job.options.get("devices"):
        raise InputError("Each worker uses its own devices. Leave out devices=.")
    order = (str(float_type()), shipped(job), _code_digest(job, sweep, members))
    waiting, running = iter(blocks), {}
    try:
        while True:
            # Asked each time, since workers come and go. Few results wait, so memory stays flat.
            room = _QUEUED_PER_THREAD * max(1, sum(client.nthreads().values())) - len(running)
            for rows in itertools.islice(waiting, max(room, 0)):
                part = pickle.dumps(members.take(np.array(rows)))
                running[client.submit(run_block, *order, part, rows.start, pure=False)] = rows
            if not running:
                return
            for future in distributed.wait(list(running), return_when="FIRST_COMPLETED").done:
                leaves, rows = future.result(), running.pop(future)
                outcome = jax.tree.structure(sweep.shapes).unflatten(leaves)
                advance(len(rows), int(outcome.refinement.is_refined.sum()))
                yield rows, outcome
    except distributed.KilledWorker as error:
        raise SolverError(
            "The same block was on several workers as they died. "
            + advice("If they lack memory, lower `block=`.")
        ) from error
    finally:
        with contextlib.suppress(Exception):  # the scheduler may be gone
            client.cancel(list(running))


def _code_digest(job: Job, sweep: Sweep, like: Members) -> str:
    return digest_of(repr((software(), sorted(job.fingerprints(sweep, like).items()))))


_last_sweep: dict[tuple[str, bytes, str], Sweep] = {}
_building = threading.Lock()


def run_block(precision: str, job: bytes, code: str, members: bytes, first: int) -> list[Any]:
    """On a worker. The job comes as bytes, so that its arrays are made after `configure`."""
    with _building:
        configure(precision=precision)
        part, key = pickle.loads(members), (precision, job, code)
        if key not in _last_sweep:
            arrived = pickle.loads(job)
            sweep = arrived.sweep(part)
            if _code_digest(arrived, sweep, part) != code:
                raise InputError(
                    "A worker has other software than this process, or other code for the model. "
                    "Give the workers the same versions of ebtjax, JAX, diffrax and the model's "
                    "own packages."
                )
            _last_sweep.clear()
            _last_sweep[key] = sweep
        sweep = _last_sweep[key]
    return jax.tree.leaves(sweep.run(part, first=first))
