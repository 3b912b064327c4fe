"""`fit`: maximum-likelihood estimates in one call."""

import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from ..._engine.refinement.ladder import finest
from ..._engine.run import Run
from ..._errors import InputError, advice, check_count, check_known
from ..._model.model import Model
from ..gradients.runs import batch_width
from ..likelihood.experiment import Experiment
from .free_parameters import FreeParameters
from .objective import Objective
from .result import Fit
from .search import best_of, multi_start

_METHODS = ("lm", "bfgs")
_MOST_REPEATS = 2  # of the search, because its optimum needs finer settings than its first guess


def fit(
    model: Model,
    data: Any,
    free: Iterable[str] = (),
    *,
    separate: Iterable[str] = (),
    errors: str | Mapping[str, str] = "normal",
    scales: Mapping[str, float] | None = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    outputs: Iterable[str] | Mapping[str, str] | None = None,
    series: str | None = None,
    start_time: float | Mapping[Any, float] | None = None,
    method: str = "lm",
    starts: int = 8,
    spread: float = 1.5,
    max_runs: int = 200,
    level: float = 0.95,
    **options: Any,
) -> Fit:
    """Fit a model to observations. The model's own values are the first guess.

    Args:
        data: a DataFrame or dict with "time" and a column for each observed output, in which NaN
            is missing. A column "series" tells runs apart, one named after a parameter or an
            entry of the start sets it for each run, and "exposure" is the volume that was counted.
        free: what to estimate, such as "mu", "K.values" or "start.food".
        separate: what to estimate in each series on its own.
        errors: "normal", "lognormal", "poisson" or "negative_binomial", or one for each output.
        scales: the scales of errors that are known, by output. The rest are estimated.
        bounds: `(lowest, highest)` by name, to narrow the declared range.
        outputs: the outputs to fit, or a dict that gives each one's column. By default all columns.
        series: the column of series, if it has another name.
        start_time: when the run starts, or a dict by series. By default the data's first time.
        method: "lm" for Levenberg-Marquardt, or "bfgs".
        starts: how many starts to make, in vectorised batches.
        spread: the factor by which starts may differ from the guess. Where `bounds` gives both
            ends, they cover that range.
        max_runs: the most runs for one start.
        level: the confidence of the intervals.
        options: those of `simulate`, such as `start`, `histogram` and `max_error`. With the
            last, settings are chosen at the first guess and stay fixed. They are checked again at
            the optimum, and the search is repeated if that needs finer ones.
    """
    check_known("method", [method], _METHODS)
    check_count("starts", starts)
    check_count("max_runs", max_runs)
    if not 1 < spread < float("inf"):
        raise InputError(f"spread is a factor, so it must be above 1, not {spread}.")
    if not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level}.")
    experiment = Experiment(
        model, data, errors=errors, outputs=outputs, series=series, start_time=start_time,
        options=options,
    )  # fmt: skip
    free, separate = (list(x) if isinstance(x, Iterator) else x for x in (free, separate))
    budget = {"max_error": experiment.max_error, "max_work": options.get("max_work")}

    def searched() -> tuple[Fit, list[Run]]:
        """Also the runs at the optimum, if they are to be accurate."""
        parameters = FreeParameters(experiment, free, separate, _by_name("bounds", bounds))
        objective = Objective(
            experiment, parameters, _by_name("scales", scales), batch_width(starts)
        )
        searches = multi_start(objective, starts, spread, method, max_runs)
        assigned = list(zip(parameters.targets, best_of(searches).at.values, strict=True))
        checked = experiment.series if experiment.max_error else []
        own = {**experiment.options, **budget}
        runs = [experiment.run_of(series, series.values(assigned), **own) for series in checked]
        return Fit(searches, method, max_runs, level), runs

    result, runs = searched()
    for _ in range(_MOST_REPEATS):
        if all(run.ok for run in runs) and any(run.refined for run in runs):
            experiment.use(finest([run.settings for run in runs]))
            result, runs = searched()
    if any(run.refined or not run.ok for run in runs):
        failure = next((run.message for run in runs if not run.ok), "It needs finer settings.")
        result.warnings.append(
            advice(f"The run at the optimum is not within `max_error={experiment.max_error:g}`. ")
            + failure
            + " Fit again, with the estimates as the first guess."
        )
    elif runs:
        result.error = max(float(run.error) for run in runs)
    for message in result.warnings:
        warnings.warn(message, stacklevel=2)
    return result


def _by_name(option: str, given: Any) -> Mapping[str, Any]:
    if given is not None and not isinstance(given, Mapping):
        raise InputError(f"{option} must be a dict by name, not {given!r}.")
    return given or {}
