"""`ebtjax fit` and `ebtjax check-gradients`."""

import copy
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

from .._errors import InputError, check_known, unknown_name
from .._fitting import fit as fitting
from .._fitting.gradients import check
from .._fitting.inference import result
from .._fitting.likelihood.observations import EXPOSURE, label_of, output_names, pairs_of
from .._model.model import Model
from ..io._stores.results import TABLES
from .command import command
from .dates import start_times, time_in
from .designs import axis_values
from .loading import assignments, names, number
from .mistakes import in_flags
from .options import Json, Many, Numerics, NumericsOrAccuracy, TableOptions, TimeOptions, flag
from .priors import distribution
from .report import TableOutput, check_output, print_json
from .scenario import ScenarioOptions

_WARNED_OF = ("starts", "max_runs", "random", "smooth", "scales", "size_cv", "step_error")
_FLAGS = {"start_time": "--from"} | {name: "--" + name.replace("_", "-") for name in _WARNED_OF}
_LISTS = ("free", "separate", "smooth", "random", "index")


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
    until: Annotated[str, flag("--until", "TIME", "The last time or date to use.")] = "inf"

    def columns(self) -> dict[str, list[str]] | None:
        found: dict[str, list[str]] = {}
        for name, _, column in (item.partition("=") for item in names(self.outputs)):
            found.setdefault(name.strip(), []).append(column.strip() or name)
        return found or None

    def read(self, model: Model, tables: TableOptions, besides: list[str]) -> Any:
        wanted, series = assignments(self.only, "--only", "set=4"), self.series or "series"
        observed = [column for _, column in pairs_of(self.columns())] or output_names(model)
        numeric = [*observed, *besides, EXPOSURE]
        table: Any = tables.read(self.data, model, names=numeric, text=[series], required=["time"])
        for column, value in wanted.items():
            check_known("column", [column], map(str, table), "--only")
            labels = table[column].map(label_of)
            if not (labels == value).any():
                raise InputError(f"--only: {unknown_name(column, value, labels.unique()[:20])}")
            table = table[labels == value]
        spent = [column for column in wanted if column not in (series, *dir(model))]
        return table[~(table["time"] > time_in(table, self.until, "--until"))].drop(columns=spent)


@dataclass(frozen=True, kw_only=True)
class FitOptions:
    free: Annotated[Many, flag("--free", "NAMES", "What to estimate, as mu,K,start.food.")] = None
    separate: Annotated[Many, flag("--separate", "NAMES", "What to estimate by series.")] = None
    errors: Annotated[
        Many,
        flag(
            "--errors",
            "NAME",
            "normal (the default), lognormal, poisson, negative_binomial, multinomial or "
            "dirichlet_multinomial; by output as food=lognormal,number=poisson.",
        ),
    ] = None
    scales: Annotated[Many, flag("--scales", "OUTPUT=X", "Scales of errors that are known.")] = None
    bounds: Annotated[Many, flag("--bounds", "NAME=LOW:HIGH", "Narrow a range.")] = None
    priors: Annotated[
        Many,
        flag("--priors", "NAME=LAW", "A SciPy distribution, as 'mu=norm(0.1, 0.02)'. Repeatable."),
    ] = None
    smooth: Annotated[Many, flag("--smooth", "NAMES", "Arrays or tables to fit as curves.")] = None
    random: Annotated[
        Many, flag("--random", "NAMES", "Parameters with --noise whose draws are integrated out.")
    ] = None
    index: Annotated[
        Many, flag("--index", "NAMES", "Outputs to which the data are only proportional.")
    ] = None
    totals: Annotated[
        Many, flag("--totals", "OUTPUT=TIME", "Values that add up over this time, or a column's.")
    ] = None
    selectivity: Annotated[
        Many, flag("--selectivity", "OUTPUT=NAME", "Of a histogram: logistic, or a model's method.")
    ] = None
    size_cv: Annotated[
        Many, flag("--size-cv", "OUTPUT=X", "How the sizes of a cohort scatter in a histogram.")
    ] = None
    detection_limits: Annotated[
        Many, flag("--detection-limits", "OUTPUT=X", "The least that is measured, or its column.")
    ] = None
    histogram: Annotated[
        Many, flag("--histogram", "NAME=EDGES", "Size classes, as length=0,1,2,4 or length=0:4:9.")
    ] = None
    start_time: Annotated[
        Many,
        flag(
            "--from",
            "TIME",
            "When runs start: a time or a date; by series as north=0,south=14; or first (the "
            "default), for each series' own first time.",
        ),
    ] = None
    method: Annotated[str, flag("--method", "NAME", "auto, lm, lbfgs or bfgs.")] = "auto"
    starts: Annotated[int, flag("--starts", "N", "How many starts to make.")] = 8
    spread: Annotated[float, flag("--spread", "X", "The factor by which starts differ.")] = 1.5
    max_runs: Annotated[int | None, flag("--max-runs", "N", "The most runs for one start.")] = None
    level: Annotated[float, flag("--level", "X", "The confidence of intervals.")] = 0.95

    def keywords(self) -> dict[str, Any]:
        errors = names(self.errors) or ["normal"]
        is_one = len(errors) == 1 and "=" not in errors[0]
        priors = assignments(self.priors, "--priors", "'mu=norm(0.1, 0.02)'")
        gear = assignments(names(self.selectivity), "--selectivity", "length_histogram=logistic")
        bounds = assignments(names(self.bounds), "--bounds", "mu=0.05:0.2")
        edges = assignments(self.histogram, "--histogram", "length=0,1,2,4")
        return vars(self) | {
            **{key: names(getattr(self, key)) for key in _LISTS},
            "errors": errors[0] if is_one else assignments(errors, "--errors", "food=lognormal"),
            "scales": _numbers(self.scales, "--scales", "number=0.1"),
            "size_cv": _numbers(self.size_cv, "--size-cv", "length_histogram=0.1"),
            "totals": _numbers_or_columns(self.totals, "--totals", "catch=1"),
            "detection_limits": _numbers_or_columns(
                self.detection_limits, "--detection-limits", "food=0.01"
            ),
            "priors": {name: distribution(text) for name, text in priors.items()},
            "selectivity": gear,
            "bounds": {name: _ends(text) for name, text in bounds.items()},
            "histogram": {
                name: axis_values(text, f"--histogram {name}") for name, text in edges.items()
            },
        }


@command(
    "ebtjax fit daphnia counts.csv --free mu,K --errors lognormal --plot fit.png",
    "ebtjax fit daphnia ponds.csv --series pond --free mu --separate K,start.number",
    "ebtjax fit blowfly counts.csv --free P,delta --noise P=4:2:lognormal --random P",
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
    besides = [*keywords["totals"].values(), *keywords["detection_limits"].values()]
    data = observed.read(model, scenario.tables, [x for x in besides if isinstance(x, str)])
    keywords["start_time"] = start_times(data, observed.series, options.start_time, time)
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


def _numbers(items: Many, flag: str, example: str) -> dict[str, float]:
    return {name: number(x, flag) for name, x in assignments(names(items), flag, example).items()}


def _numbers_or_columns(items: Many, flag: str, example: str) -> dict[str, float | str]:
    given = assignments(names(items), flag, example)
    return {name: x if x[:1].isalpha() else number(x, flag) for name, x in given.items()}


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
