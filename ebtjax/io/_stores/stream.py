"""`stream`: an ensemble that goes to disk as it is computed, and can be resumed."""

import contextlib
import shutil
import warnings
from collections.abc import Iterator
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._engine.checks.monitor import Verdict
from ..._engine.checks.status import explain
from ..._engine.loop.loop import Outcome, Refinement
from ..._engine.loop.start_checks import check_start_values
from ..._engine.refinement.ladder import Rung
from ..._engine.run import accuracy_columns
from ..._ensemble.blocks import Job, block_size, computed_blocks
from ..._ensemble.members import checked_members, split_values
from ..._ensemble.progress import progress_bar
from ..._ensemble.result import Ensemble, as_ensemble
from ..._errors import InputError, advice, import_extra, whole
from ..._model.model import Model
from ..._model.probe import as_arrays
from .._files.atomic import atomic_store, check_store_target
from .._files.decode import FilePath
from .._files.lock import sole_writer
from .admission import Admitted, admitted
from .identity import Facts, Work, identity
from .store import blank, create

if TYPE_CHECKING:
    import xarray

_RESUME = "The finished members are kept: repeat the same sweep to resume."


def stream(
    model: Model,
    members: Any,
    times: Any,
    path: FilePath,
    *,
    client: Any = None,
    block: int | None = None,
    overwrite: bool = False,
    start: Any = None,
    keep_final: bool = False,
    progress: bool | None = None,
    check: bool = True,
    **options: Any,
) -> "xarray.Dataset":
    """Run an ensemble into a Zarr store, in memory that does not grow with its results.

    The same call resumes an unfinished store, and returns a finished one at once. A store made by
    other work is refused. After an upgrade, some members may be computed again, and must agree with
    the store. The result is `xarray.open_zarr(path)`, read as it is used.

    Args:
        client: a `distributed.Client` whose workers compute. Only this process writes.
        block: how many members are stored together, and so the most that a kill can cost here.
        overwrite: whether to replace a store that was made by other work. An upgrade alone never
            makes it other work.
        keep_final: whether to store each member's last state, for `load_state(path)`. No member
            then gets more slots than `capacity`, since all must fit the same arrays.
        start, progress, check, options: as for `ensemble`.
    """
    runs, dataset = filled(
        model, members, times, path, client=client, block=block, overwrite=overwrite, start=start,
        keep_final=keep_final, progress=progress, **options,
    )  # fmt: skip
    if check and runs.failures:
        warnings.warn(failures_in_words(runs), stacklevel=2)
    return dataset


def filled(
    model: Model,
    members: Any,
    times: Any,
    path: FilePath,
    *,
    client: Any,
    block: int | None,
    overwrite: bool,
    start: Any,
    progress: bool | None = None,
    **options: Any,
) -> tuple[Ensemble, "xarray.Dataset"]:
    """The finished store, also as an ensemble whose outputs are read when they are used."""
    xarray, _ = import_extra("xarray", "zarr"), import_extra("zarr", "zarr")
    block = whole(block)
    if block is not None and (not isinstance(block, Integral) or block < 1):
        given = advice(f"`block={block!r}`.")
        raise InputError("A block is a whole number of members, 1 or more, not " + given)
    target = check_store_target(path, overwrite=True)
    table = checked_members(as_arrays(model), members, start)
    # A store's arrays have one width, so those of cohorts cannot take in more slots.
    options["keeps_capacity"] = bool(options.get("keep_final") or options.get("cohorts"))
    job = Job(model, times, start if table.start is None else None, options)
    sweep = job.sweep(table)
    check_start_values(sweep.plan.program.blueprint, split_values(table.values)[1])
    size = int(block or block_size(sweep, table.count, client))
    refined = np.zeros(table.count, bool)
    with _opened(path, target, Work(job, table, sweep), size, overwrite) as found, _resumable(path):
        store, (job, _, sweep), blocks = found
        with (
            progress_bar(table.count, progress, table.count - sum(map(len, blocks))) as advance,
            computed_blocks(job, sweep, table, blocks, client, advance) as outcomes,
        ):
            for rows, outcome in outcomes:
                store.write(rows, as_ensemble(sweep, table.take(np.array(rows)), outcome))
                refined[rows.start : rows.stop] = outcome.refinement.is_refined
    dataset = xarray.open_zarr(target, chunks=None, decode_timedelta=False)
    status = dataset["status"].values
    verdict = Verdict(status, np.zeros_like(status), dataset["failure_time"].variable)
    outputs = {name: dataset[name].variable for name in sweep.shapes.outputs}
    error = np.broadcast_to(np.nan, table.count)
    if columns := list(accuracy_columns(blank(sweep, table))):
        error, refined = dataset[columns[0]].values, dataset[columns[1]].values != 0
    rungs = np.broadcast_to(np.int8(0), (table.count, len(Rung._fields)))
    outcome = Outcome(outputs, None, verdict, Refinement(error, refined, rungs))
    return as_ensemble(sweep, table, outcome), dataset


def failures_in_words(runs: Ensemble) -> str:
    """A store keeps each failure's cause and time, but not its subject."""
    failed, first = runs.failures, int(np.argmin(runs.ok))
    causes = ", ".join(f"{count} {cause}" for cause, count in failed.items())
    reason = explain(int(runs.status[first]), "a variable", float(runs.failure_time[first]))
    count = sum(failed.values())
    return f"{count} of {len(runs)} members failed ({causes}). Member {first}: " + reason


@contextlib.contextmanager
def _opened(
    path: FilePath, target: Path, work: Work, block: int, overwrite: bool
) -> Iterator[Admitted]:
    """The locked store, which is made anew if there is none to go on with."""
    with sole_writer(path, target):
        facts, exists = identity(work), target.exists() and any(target.iterdir())
        found = admitted(target, work, facts, overwrite=overwrite) if exists else None
        if found is None:
            _begin(path, work, block, facts, overwrite or exists)
            found = admitted(target, work, facts, overwrite=False)
        if found is None:  # on a drive without locks
            raise InputError(f"Another process has replaced {path}. Repeat the sweep.")
        yield found


def _begin(path: FilePath, work: Work, block: int, facts: Facts, overwrite: bool) -> None:
    _, table, sweep = work
    needed = table.count * sweep.bytes_per_member
    free = shutil.disk_usage(Path(path).expanduser().resolve().parent).free
    if needed > 2 * free:  # compression seldom halves a result
        raise InputError(
            f"The result would take about {needed / 1e9:.3g} GB, and the disk of {path} has "
            f"{free / 1e9:.3g} GB free. "
            + advice("Keep less with `outputs=`, `summary=` or fewer times.")
        )
    with atomic_store(path, overwrite=overwrite) as draft:
        create(draft, blank(sweep, table), table, min(block, table.count), facts)


@contextlib.contextmanager
def _resumable(path: FilePath) -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt as stop:
        stop.add_note(_RESUME)
        raise
    except OSError as error:
        if not error.strerror:
            raise
        raise OSError(error.errno, f"{error.strerror}. {_RESUME[:-1]}", str(path)) from error
