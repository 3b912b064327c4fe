"""`fit`: maximum-likelihood estimates in one call."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any

from ..._errors import InputError, check_count, check_known
from ..._model.model import Model
from ..gradients.runs import batch_width
from ..likelihood.experiment import Experiment
from .free_parameters import FreeParameters
from .objective import Objective
from .result import Fit
from .search import multi_start

_METHODS = ("lm", "bfgs")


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
        options: those of `simulate`, such as `start`, `histogram` and `cycle`.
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
    parameters = FreeParameters(experiment, free, separate, _by_name("bounds", bounds))
    objective = Objective(experiment, parameters, _by_name("scales", scales), batch_width(starts))
    result = Fit(multi_start(objective, starts, spread, method, max_runs), method, max_runs, level)
    for message in result.warnings:
        warnings.warn(message, stacklevel=2)
    return result


def _by_name(option: str, given: Any) -> Mapping[str, Any]:
    if given is not None and not isinstance(given, Mapping):
        raise InputError(f"{option} must be a dict by name, not {given!r}.")
    return given or {}
