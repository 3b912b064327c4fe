"""`verify`, `convergence`, `cross-check` and `compare`."""

import dataclasses
import math
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import jax
import numpy as np
from typer import Argument, Exit

from .._accuracy.compare import check_table
from .._accuracy.compare import compare as compare_with
from .._accuracy.convergence import convergence as study
from .._accuracy.cross_check import cross_check as solve_twice
from .._data.calendars import calendar_of
from .._engine.plan import make_plan
from .._engine.simulate import simulate
from .._errors import InputError, check_known
from .._model.model import Model
from .command import command
from .ebttool import OUTPUTS_HELP, read_output
from .loading import assignments, names
from .options import Json, Many, Numerics, StartTime, TableOptions, TimeOptions, flag
from .report import PlotOptions, print_json
from .scenario import ScenarioOptions

if TYPE_CHECKING:
    import pandas


@command("ebtjax verify", "ebtjax verify daphnia chinook-food")
def verify(
    models: Annotated[
        Many, Argument(metavar="[MODEL]...", help="Built-in models. Default: all.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Check this installation against exact and published answers.

    Runs the built-in models at their default settings, and prints each one's error and the order
    at which it shrinks with the cycle. The exit status is 1 if any fails.
    """
    from .._verify import cases

    known, device, findings = cases(), jax.devices()[0].device_kind, {}
    check_known("model", models or (), known)
    row = "{:<22}{:<9}{:<7}{:<7}{:<8}{}".format
    if not as_json:
        print(f"JAX {jax.__version__} on {device}, in float64")
        print(row("model", "error", "bound", "order", "result", "against"), flush=True)
    for name in models or known:
        case, found = known[name], known[name].examine()
        about = {"bound": case.bound, "against": case.against, "changes": case.changes}
        findings[name] = dataclasses.asdict(found) | about
        if not as_json:
            order = "-" if math.isnan(found.order) else f"{found.order:.1f}"
            result = "FAILED" if found.failure else "ok"
            figures = f"{found.error:.1e}", f"{case.bound:.0e}", order
            changes = ", ".join(f"{key}={value}" for key, value in case.changes.items())
            against = f"{case.against}; with {changes}" if changes else case.against
            print(row(name, *figures, result, against), flush=True)
    failures = [f"{name}: {each['failure']}" for name, each in findings.items() if each["failure"]]
    if as_json:
        print_json({"ok": not failures, "device": device, "cases": findings})
    _fail_on(failures)


@command("ebtjax convergence daphnia --set mu=0.11 --until 365 --max-error 1e-4")
def convergence(
    scenario: ScenarioOptions,
    span: TimeOptions,
    numerics: Numerics,
    max_error: Annotated[float, flag("--max-error", "X", "The wanted relative error.")] = 1e-3,
    outputs: Annotated[
        Many, flag("--outputs", "NAMES", "What to judge. Default: environment and numbers.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Estimate a run's error, and recommend a cycle and capacity."""
    model, start, time, seed = scenario.load()
    options = numerics.keywords() | {"max_error": max_error, "outputs": names(outputs) or None}
    result = study(model, span.times(time), start=start, seed=seed, **options)
    if not as_json:
        print(result)
        return
    fields = ("ok", "error", "errors", "cycle_error", "capacity_error", "order", "message")
    recommended = {"cycle": result.cycle, "capacity": result.capacity}
    print_json({name: getattr(result, name) for name in fields} | {"recommended": recommended})


@command("ebtjax cross-check daphnia --set mu=0.11 --until 50 --outputs food,number")
def cross_check(
    scenario: ScenarioOptions,
    span: TimeOptions,
    numerics: Numerics,
    max_error: Annotated[
        float | None,
        flag("--max-error", "X", "The relative error that passes. Default: the tolerance."),
    ] = None,
    outputs: Annotated[Many, flag("--outputs", "NAMES", "What to judge. Default: all.")] = None,
    max_pieces: Annotated[
        int | None,
        flag("--max-pieces", "N", "The most small pulses into which births are cut."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Solve a model a second way, and show where a run differs.

    The exit status is 1 if the run fails, or differs by more than --max-error.
    """
    model, start, time, seed = scenario.load()
    options = numerics.keywords() | {"max_error": max_error, "max_pieces": max_pieces}
    result = solve_twice(
        model, span.times(time), start=start, seed=seed, outputs=names(outputs) or None, **options
    )
    if as_json:
        fields = ("ok", "message", "error", "errors", "accuracy", "accuracies", "worst_output")
        fields += ("worst_time", "times", "reference")
        print_json({name: getattr(result, name) for name in fields})
    else:
        print(result)
    if not result.ok:
        raise Exit(1)


@command(
    "ebtjax compare daphnia other.csv --column number=N --plot compare.png",
    "ebtjax compare daphnia ebttool.out --outputs food,number",
)
def compare(
    scenario: ScenarioOptions,
    path: Annotated[Path, Argument(metavar="TABLE", help="A table, or EBTtool's .out file.")],
    numerics: Numerics,
    picture: PlotOptions,
    columns: Annotated[
        Many, flag("--column", "OUTPUT=HEADER", "A column that is named differently. Repeatable.")
    ] = None,
    outputs: Annotated[Many, flag("--outputs", "NAMES", OUTPUTS_HELP)] = None,
    run: Annotated[
        int | None, flag("--run", "N", "Which run of a .out file: 0 is the first, -1 the last.")
    ] = None,
    start_time: StartTime = None,
    every: Annotated[
        float | None,
        flag("--every", "TIME", "The true interval, if the table's times are rounded."),
    ] = None,
    max_error: Annotated[
        float | None, flag("--max-error", "X", "Exit with status 1 if the error is above this.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Run a model at the times of another program's output, and compare the two."""
    from .. import plot

    picture.check()
    model, start, time, seed = scenario.load()
    renamed = assignments(columns, "--column", "number=N")
    if "time" in renamed:
        raise InputError(f"Name the column of times with --time-column {renamed['time']}.")
    if path.suffix.lower() == ".out":
        table = read_output(
            path, outputs, "--outputs", run=run, ignore_surplus=scenario.ignore_surplus
        )
    elif outputs is not None or run is not None:
        raise InputError("--outputs and --run are for EBTtool's .out files. Use --column.")
    else:
        table = _read_table(path, model, scenario.tables, renamed)
    check_table(model, table)
    if (calendar := calendar_of(table)) and not calendar.is_stated:
        time = time or float(np.nanmin(table["time"]))  # not the forcing's first date
    times = _times(table["time"], time if start_time is None else start_time, every)
    ours = simulate(model, times, start=start, seed=seed, **numerics.keywords())
    result = compare_with(ours, table, columns=renamed)
    if as_json:
        summary = result.to_pandas().set_index("output").to_dict("index")
        print_json({"error": result.error, "outputs": summary, "notes": result.notes})
    else:
        print(result)

    picture.draw(lambda: plot.compare(result))
    if max_error is not None and not result.error <= max_error:
        _fail_on([f"The error is above {max_error:g}."])


def _read_table(
    path: Path, model: Model, tables: TableOptions, renamed: Mapping[str, str]
) -> "pandas.DataFrame":
    known = make_plan(model, [0.0], cycle=1.0).program.outputs
    headers = [renamed.get(name, name) for name in known]
    return tables.read(path, model, names=headers, required=["time"])


def _times(listed: Any, first: float, every: float | None) -> np.ndarray:
    later = np.unique(listed[listed > first])
    if not later.size:
        raise InputError(f"The table has no time after the start, {first:g}. Set it with --from.")
    if every is None:
        return np.append(first, later)
    times = TimeOptions(until=later[-1] + every / 2, every=every).times(first)
    return times[:-1]


def _fail_on(failures: Sequence[str]) -> None:
    if failures:
        print(*failures, sep="\n", file=sys.stderr)
        raise Exit(1)
