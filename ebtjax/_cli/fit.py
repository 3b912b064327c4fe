"""`ebtjax fit` and `ebtjax check-gradients`."""

import copy
import math
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

from .._errors import InputError, check_known, unknown_name
from .._fitting.estimation import fit as fitting
from .._fitting.estimation import result
from .._fitting.gradients import check
from .._fitting.likelihood.observations import EXPOSURE, label_of, output_names
from .._model.model import Model
from ..io._stores.results import TABLES
from .command import command
from .designs import axis_values
from .loading import assignments, names, number
from .mistakes import in_flags
from .options import Json, Many, Numerics, NumericsOrAccuracy, TableOptions, TimeOptions, flag
from .report import TableOutput, check_output, print_json
from .scenario import ScenarioOptions

_FLAGS = {"starts": "--starts", "max_runs": "--max-runs", "start_time": "--from"}


@dataclass(frozen=True, kw_only=True)
class DataOptions:
    data: Annotated[
        Path, Argument(metavar="DATA", help="A table with a time and a column for each output.")
    ]
    outputs: Annotated[
        Many, flag("--outputs", "NAMES", "Which to fit, as food or number=COLUMN. Default: all.")
    ] = None
    series: Annotated[
        str | None, flag("--series", "COLUMN", "What tells runs apart. Default: series.")
    ] = None
    only: Annotated[Many, flag("--only", "COLUMN=VALUE", "Keep only these rows.")] = None
    until: Annotated[float, flag("--until", "TIME", "Leave later rows out.")] = math.inf

    def columns(self) -> dict[str, str] | None:
        pairs = (item.partition("=") for item in names(self.outputs))
        return {name.strip(): column.strip() or name for name, _, column in pairs} or None

    def read(self, model: Model, tables: TableOptions) -> Any:
        wanted, series = assignments(self.only, "--only", "set=4"), self.series or "series"
        numeric = [*(self.columns() or {n: n for n in output_names(model)}).values(), EXPOSURE]
        table: Any = tables.read(self.data, model, names=numeric, text=[series], required=["time"])
        for column, value in wanted.items():
            check_known("column", [column], map(str, table), "--only")
            labels = table[column].map(label_of)
            if not (labels == value).any():
                raise InputError(f"--only: {unknown_name(column, value, labels.unique()[:20])}")
            table = table[labels == value]
        spent = [column for column in wanted if column not in (series, *dir(model))]
        return table[~(table["time"] > self.until)].drop(columns=spent)


@dataclass(frozen=True, kw_only=True)
class FitOptions:
    free: Annotated[Many, flag("--free", "NAMES", "What to estimate, as mu,K,start.food.")] = None
    separate: Annotated[Many, flag("--separate", "NAMES", "What to estimate by series.")] = None
    errors: Annotated[
        Many,
        flag(
            "--errors",
            "NAME",
            "normal (the default), lognormal, poisson or negative_binomial; by output as "
            "food=lognormal,number=poisson.",
        ),
    ] = None
    scales: Annotated[Many, flag("--scales", "OUTPUT=X", "Scales of errors that are known.")] = None
    bounds: Annotated[Many, flag("--bounds", "NAME=LOW:HIGH", "Narrow a range.")] = None
    histogram: Annotated[
        Many, flag("--histogram", "NAME=EDGES", "Size classes, as length=0,1,2,4 or length=0:4:9.")
    ] = None
    start_time: Annotated[
        float | None, flag("--from", "TIME", "When runs start. Default: the first time.")
    ] = None
    method: Annotated[str, flag("--method", "NAME", "lm (Levenberg-Marquardt) or bfgs.")] = "lm"
    starts: Annotated[int, flag("--starts", "N", "How many starts to make.")] = 8
    spread: Annotated[float, flag("--spread", "X", "The factor by which starts differ.")] = 1.5
    max_runs: Annotated[int, flag("--max-runs", "N", "The most runs for one start.")] = 200
    level: Annotated[float, flag("--level", "X", "The confidence of intervals.")] = 0.95

    def keywords(self) -> dict[str, Any]:
        errors = names(self.errors) or ["normal"]
        is_one = len(errors) == 1 and "=" not in errors[0]
        scales = assignments(names(self.scales), "--scales", "number=0.1")
        bounds = assignments(names(self.bounds), "--bounds", "mu=0.05:0.2")
        edges = assignments(self.histogram, "--histogram", "length=0,1,2,4")
        return vars(self) | {
            "free": names(self.free),
            "separate": names(self.separate),
            "errors": errors[0] if is_one else assignments(errors, "--errors", "food=lognormal"),
            "scales": {name: number(text, "--scales") for name, text in scales.items()},
            "bounds": {name: _ends(text) for name, text in bounds.items()},
            "histogram": {
                name: axis_values(text, f"--histogram {name}") for name, text in edges.items()
            },
        }


@command(
    "ebtjax fit daphnia counts.csv --free mu,K --errors lognormal --plot fit.png",
    "ebtjax fit daphnia ponds.csv --series pond --free mu --separate K,start.number",
)
def fit(
    scenario: ScenarioOptions,
    observed: DataOptions,
    options: FitOptions,
    numerics: NumericsOrAccuracy,
    output: TableOutput,
    residuals: Annotated[
        Path | None, flag("--residuals", "FILE", "Write a table of predictions and residuals.")
    ] = None,
    profiles: Annotated[
        Many, flag("--profile", "NAMES", "Find intervals by profile likelihood too.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Estimate parameters from a table of observations.

    The model's values, with any --set, are the first guess. --out writes the estimates. The exit
    status is 1 if the fit did not converge.
    """
    output.check()
    check_output(residuals, "--residuals", TABLES, overwrite=output.overwrite)
    if residuals and output.out and residuals.resolve() == output.out.resolve():
        raise InputError("--out and --residuals name the same file. Give each its own.")
    model, start, time, seed = scenario.load()
    keywords = options.keywords() | numerics.keywords() | {"start": start, "seed": seed}
    if time and options.start_time is None:
        keywords["start_time"] = time
    data = observed.read(model, scenario.tables)
    with warnings.catch_warnings(record=True) as caught:
        found = fitting.fit(
            model, data, outputs=observed.columns(), series=observed.series, **keywords
        )
    for warning in caught:
        if as_json or str(warning.message) not in found.warnings:  # the table holds its own
            warnings.warn(warning.message, stacklevel=1)
    _write(found, output, residuals)
    _report(found, names(profiles) if found.ok else [], as_json)
    if not found.ok:
        raise Exit(1)


@command("ebtjax check-gradients my.py:Model --until 100")
def check_gradients(
    scenario: ScenarioOptions,
    times: TimeOptions,
    numerics: Numerics,
    parameters: Annotated[
        Many, flag("--parameters", "NAMES", "As mu,K,start.food. Default: all.")
    ] = None,
    outputs: Annotated[Many, flag("--outputs", "NAMES", "Which to compare. Default: all.")] = None,
    max_error: Annotated[float, flag("--max-error", "X", "The relative error that passes.")] = 0.02,
    reverse: Annotated[bool, Option("--reverse", help="Check reverse mode too.")] = False,
    as_json: Json = False,
) -> None:
    """Compare a model's gradients with finite differences.

    A mismatch gets its likely cause, and the exit status is then 1.
    """
    model, start, time, seed = scenario.load()
    found = check.check_gradients(
        model, times.times(time), names(parameters) or None, max_error=max_error, reverse=reverse,
        outputs=names(outputs) or None, start=start, seed=seed, **numerics.keywords(),
    )  # fmt: skip
    if as_json:
        findings = {name: finding._asdict() for name, finding in found.findings.items()}
        print_json({"ok": found.ok, "parameters": findings, "message": found.message})
    else:
        print(found)
    if not found.ok:
        raise Exit(1)


def _ends(text: str) -> tuple[float | None, ...]:
    if text.count(":") != 1:
        raise InputError(f"--bounds takes LOW:HIGH, of which one may be left out, not {text!r}.")
    return tuple(number(end, "--bounds") if end else None for end in text.split(":"))


def _write(found: result.Fit, output: TableOutput, residuals: Path | None) -> None:
    from .. import io, plot

    output.write(lambda: found.to_pandas().assign(converged=found.ok))
    if residuals:
        io.write_table(found.residuals, residuals, overwrite=output.overwrite)
    output.draw(lambda: plot.fit(found))


def _report(found: result.Fit, profiled: list[str], as_json: bool) -> None:
    if not as_json:
        shown = copy.copy(found)
        shown.warnings = [in_flags(text, _FLAGS) for text in found.warnings]
        print(shown, flush=True)
        for name in profiled:
            print(found.profile(name), flush=True)
        return
    fields = (
        "ok", "message", "parameters", "standard_errors", "intervals", "level", "errors", "scales",
        "log_likelihood", "aic", "starts", "agreed", "failed", "warnings", "error",
    )  # fmt: skip
    facts = {name: getattr(found, name) for name in fields}
    facts["correlations"] = found.correlations.to_dict()
    try:
        facts["profile_intervals"] = {name: found.profile(name).interval for name in profiled}
    finally:  # a mistyped name must not lose the fit
        print_json(facts)
