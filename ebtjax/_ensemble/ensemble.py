"""`ensemble`: one model, many parameter sets or starts, run as a vectorised sweep."""

import dataclasses
import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from .._engine.simulate import (
    asks_accuracy,
    outside_transformations,
    plain_values,
    without_settings,
)
from .._engine.state import State
from .._errors import InputError, advice, mention
from .._model.model import Model
from .._model.numbers import is_traced, is_tracing
from .._model.probe import as_arrays
from .batch import Summary
from .blocks import Job, gathered
from .members import Members, checked_members
from .progress import progress_bar
from .result import Ensemble, as_ensemble, heading_of


def ensemble(
    model: Model,
    members: Any,
    times: Any,
    *,
    start: State | Mapping[str, Any] | Sequence[Any] | None = None,
    summary: Summary | None = None,
    keep_final: bool = True,
    chunk: int | None = None,
    devices: Sequence[Any] | None = None,
    client: Any = None,
    progress: bool | None = None,
    check: bool = True,
    **options: Any,
) -> Ensemble:
    """Run a model once for each row of `members`, in chunks over every core or device.

    Each member is refined by itself, as in `simulate`, and only it pays for that.
    A member that fails has NaN outputs from then on, and neither stops nor changes the others.

    Args:
        members: a mapping or DataFrame with one value for each member in every column. Columns
            are parameters, entries of the start ("start.food"), parts of a forcing ("K.values",
            "K.sd") or text labels. A plain count gives members that differ only in their noise.
        start: one start for all, a list with one for each, or an earlier ensemble's `final`.
        summary: a function of one member's `Run` that returns a dict of numbers. It runs on the
            device, and only its values are kept.
        keep_final: whether to keep each member's last state.
        chunk: how many members run together; by default chosen for the device.
        devices: the JAX devices to use; by default all.
        client: a `distributed.Client`, whose workers then compute in place of this process.
        progress: whether to show a bar; by default only on a terminal or in a notebook.
        check: whether to warn when members fail.
        options: any other keyword of `simulate`. Each member draws its own noise from `seed`.
    """
    table = checked_members(as_arrays(model), members, start)
    options |= {"summary": summary, "keep_final": keep_final, "chunk": chunk, "devices": devices}
    job = Job(model, times, start if table.start is None else None, options)
    if is_traced((model, table.values, table.start, start, options)) or is_tracing():
        sweep = _with_chosen_settings(job, table).sweep(table)
        return as_ensemble(sweep, table, sweep.batch.run_traced(table))
    sweep = job.sweep(table)
    refuse_beyond_memory(table.count * sweep.bytes_per_member)
    with progress_bar(table.count, progress) as advance:
        if client is None:
            outcome = sweep.run(table, advance=advance)
        else:
            outcome = gathered(job, sweep, table, client, advance)
    runs = as_ensemble(sweep, table, outcome)
    if check and not runs.ok.all():
        warnings.warn(heading_of(runs), stacklevel=2)
    return runs


def _with_chosen_settings(job: Job, table: Members) -> Job:
    """Under a transformation all members share one setting, which must do for the hardest."""
    if not asks_accuracy(job.model, job.options):
        return job
    model, start, options, values, starts = plain_values(
        (job.model, job.start, dict(job.options), table.values, table.start)
    )
    plain = dataclasses.replace(table, values=values, start=starts)
    with outside_transformations():
        sweep = Job(model, job.times, start, options).sweep(plain)
        runs = as_ensemble(sweep, plain, sweep.run(plain))
    if not runs.ok.all():
        warnings.warn(heading_of(runs), stacklevel=3)
    chosen = without_settings(job.options) | {"settings": runs.settings}
    return dataclasses.replace(job, options=chosen)


def refuse_beyond_memory(needed: int) -> None:
    try:
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return  # the system does not say; NumPy's own refusal remains
    if needed > 0.8 * memory:
        raise InputError(
            f"The result would take {needed / 1e9:.3g} GB, and this machine has "
            f"{memory / 1e9:.3g} GB. "
            + advice("Keep less with `outputs=`, `summary=`")
            + mention("Python only", ", keep_final=False")
            + " or fewer times, or "
            + mention("streaming", "stream the result to a Zarr store")
            + "."
        )
