"""`ensemble`: one model, many parameter sets or starts, run as a vectorised sweep."""

import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from .._engine.state import State
from .._errors import InputError, advice, mention
from .._model.model import Model
from .._model.numbers import is_traced, is_tracing
from .._model.probe import as_arrays
from .blocks import Job, gathered
from .members import checked_members
from .progress import progress_bar
from .result import Ensemble, as_ensemble, heading_of
from .sweep import Summary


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
    sweep = job.sweep(table)
    if is_traced((table.values, table.start, sweep.plan.inputs)) or is_tracing():
        return as_ensemble(sweep, table, sweep.run_traced(table))
    refuse_beyond_memory(table.count * sweep.bytes_per_member)
    with progress_bar(table.count, progress) as advance:
        if client is None:
            outcome = sweep.run(table, on_chunk=advance)
        else:
            outcome = gathered(job, sweep, table, client, advance)
    runs = as_ensemble(sweep, table, outcome)
    if check and not runs.ok.all():
        warnings.warn(heading_of(runs), stacklevel=2)
    return runs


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
