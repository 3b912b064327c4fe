"""`ebtjax sweep` and `ebtjax sobol-indices`: many members at once."""

import contextlib
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import numpy as np

from .. import io
from .._ensemble import sobol
from .._ensemble.ensemble import ensemble
from .._ensemble.result import Ensemble, heading_of
from .._errors import InputError, SolverError, import_extra
from ..io._files.atomic import check_target
from ..io._stores.results import TABLES, members_path
from ..io._stores.stream import failures_in_words, filled
from ..io._tables.write import SHEET_ROWS
from .command import command
from .designs import DesignOptions, Ranges, SummaryOptions, parse_ranges, refuse_set_twice
from .mistakes import note
from .options import Json, NumericsOrAccuracy, TimeOptions, flag
from .report import TableOutput, print_json
from .run import ResultOptions, described
from .scenario import ScenarioOptions

_MOST_DRAWN = 10**8


@command(
    "ebtjax sweep daphnia --table members.csv --set resource=logistic --until 365 --out sweep.csv",
    "ebtjax sweep daphnia --grid mu=0.1:0.18:64 --grid K=0.2:0.4:64 --until 365 --plot map.png",
    "ebtjax sweep daphnia --sobol 65536 --range mu=0.1:0.2 --until 365 --out sweep.zarr",
)
def sweep(
    design: DesignOptions,
    when: TimeOptions,
    result: ResultOptions,
    summaries: SummaryOptions,
    scenario: ScenarioOptions,
    numerics: NumericsOrAccuracy,
    scheduler: Annotated[
        str | None, flag("--scheduler", "ADDRESS", "Compute on the workers of a Dask cluster.")
    ] = None,
    chunk: Annotated[
        int | None, flag("--chunk", "N", "Members that are computed together.")
    ] = None,
    block: Annotated[
        int | None, flag("--block", "N", "Members that .zarr stores together.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Simulate a table, a grid or a sample of parameter sets.

    Beside a table such as sweep.csv, sweep.members.csv holds each member's values and status.
    A .zarr store is written as the members finish, and the same command resumes it.
    """
    result.check()
    model, start, first, seed = scenario.load()
    members, times = design.members(model, scenario), when.times(first)
    summary = summaries.function(times)
    if summaries.after is not None and summary is None and result.plot is None:
        raise InputError("--after goes with --summary or --plot. The output always has every time.")
    if block is not None and result.suffix != ".zarr":
        raise InputError("--block goes with an --out that ends in .zarr.")
    if summary is None:
        _check_room(result, members, times)
    if result.plot and summary and isinstance(members, int):
        raise InputError("Replicates are drawn over time, so --plot cannot go with --summary.")
    options = result.keywords() | numerics.keywords()
    options |= {"start": start, "seed": seed, "summary": summary, "chunk": chunk}
    options["keep_final"] = result.keep_final is not None
    with _connected(scheduler) as client:
        if result.out and result.suffix == ".zarr":
            options |= {"client": client, "block": block, "overwrite": result.overwrite}
            runs = filled(model, members, times, result.out, **options)[0]
            if result.keep_final:
                state = io.load_state(result.out)
                io.save_state(state, result.keep_final, overwrite=result.overwrite)
        else:
            runs = ensemble(model, members, times, client=client, check=False, **options)
            result.write(runs)
    _report(runs, result.out if result.suffix == ".zarr" else None, as_json)
    result.draw(lambda: _picture(runs, options["outputs"], summaries.after))


@command(
    "ebtjax sobol-indices daphnia --range mu=0.1:0.2 --range K=0.2:0.4 --until 365 \\",
    "    --summary mean:number --after 200",
)
def sobol_indices(
    when: TimeOptions,
    summaries: SummaryOptions,
    output: TableOutput,
    scenario: ScenarioOptions,
    numerics: NumericsOrAccuracy,
    ranges: Ranges = None,
    count: Annotated[int, flag("--count", "N", "Base points, a power of two.")] = 1024,
    level: Annotated[float, flag("--level", "X", "The confidence level.")] = 0.95,
    as_json: Json = False,
) -> None:
    """Find the share of a summary's variance that each parameter accounts for."""
    from .. import plot

    output.check()
    model, start, first, seed = scenario.load()
    times, parsed = when.times(first), parse_ranges(ranges)
    summary = summaries.function(times)
    if summary is None or not parsed:
        raise InputError("Give one or more --range, and a --summary such as mean:number.")
    refuse_set_twice(parsed, model, scenario)
    options = {"start": start, "seed": seed, "count": count, "level": level} | numerics.keywords()
    found = sobol.sobol_indices(model, parsed, times, summary=summary, **options)
    output.write(found.to_pandas)
    output.draw(lambda: plot.sobol_indices(found))
    if as_json:
        print_json(found.to_pandas().to_dict("records"))
    else:
        print(repr(found))


def _check_room(result: ResultOptions, members: int | dict[str, Any], times: np.ndarray) -> None:
    """For a sweep that keeps every time."""
    rows = len(times) * (members if isinstance(members, int) else len(next(iter(members.values()))))
    if result.out and result.suffix in TABLES:
        check_target(members_path(result.out), overwrite=result.overwrite)
    if result.suffix == ".xlsx" and rows > (room := SHEET_ROWS - 1):  # the header takes one
        raise InputError(f"A sheet holds {room:,} rows, not {rows:,}. Write a .csv or .nc.")
    if result.plot and rows > _MOST_DRAWN:
        raise InputError(
            f"--plot would need {rows:.2g} values of an output at once, and the limit is "
            f"{_MOST_DRAWN:.0e}. Add --summary, or leave out --plot."
        )


@contextlib.contextmanager
def _connected(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    try:
        client = import_extra("distributed", "cluster").Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {address}: {error}") from None
    with client:
        if not client.nthreads():
            note(f"The cluster at {address} has no workers yet. Waiting for them.")
        yield client


def _report(runs: Ensemble, store: Path | None, as_json: bool) -> None:
    """What is in a store is not read back, for it may be larger than memory."""
    refined = int(np.sum(runs.refined))
    text = f"{len(runs)} members are in {store}" + (f", {refined} refined" if refined else "")
    text = text if store else repr(runs)
    if runs.failures:
        message = failures_in_words(runs) if store else heading_of(runs)
        text = text.removeprefix(f"{message}\n")
        if not np.any(runs.ok):
            raise SolverError(message)
        warnings.warn(message, stacklevel=1)
    counts = {"count": len(runs), "failures": runs.failures, "refined": refined}
    if not as_json:
        print(text)
    elif store:
        print_json(counts | {"store": str(store)})
    else:
        print_json(described(runs) | counts | {"members": runs.members_table().to_dict("list")})


def _picture(runs: Ensemble, outputs: list[str] | None, after: float | None) -> Any:
    """A map where that shows every parameter that varies, or else the members over time."""
    from .. import plot

    if np.ndim(runs[runs.keys()[0]]) == 1:
        return plot.parameter_map(runs, runs.keys()[0])
    varying = sum(np.ptp(values) > 0 for values in runs.parameters.values())
    if len(runs) <= 20:
        return plot.time_series(runs, outputs)
    if varying in (1, 2):
        return plot.parameter_map(runs, outputs[0] if outputs else None, after=after)
    return plot.bands(runs, outputs)
