"""`fit`: the most likely values, with their errors, in one call."""

import math
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

from .._engine.refinement.ladder import finest
from .._engine.run import Run
from .._errors import InputError, advice, check_count, check_known
from .._model.model import Model
from .estimation.descent import Limits, LocalSearch
from .estimation.laplace import Laplace
from .estimation.marginal import maximise
from .estimation.search import METHODS, SURVEY_AIM, best_of, first_guess, limits_for, multi_start
from .estimation.stencil import marginal_cost
from .inference.result import Fit
from .likelihood.experiment import Experiment
from .likelihood.sampling import Sampling, as_list, by_name
from .posterior.density import Density, given_scales, smoothed
from .posterior.free_parameters import free_targets
from .posterior.objective import Objective
from .threads import serial_algebra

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
    priors: Mapping[str, Any] | None = None,
    smooth: Iterable[str] = (),
    random: Iterable[str] = (),
    index: Iterable[str] = (),
    totals: Mapping[str, float | str] | None = None,
    selectivity: Mapping[str, Any] | None = None,
    size_cv: Mapping[str, float] | None = None,
    detection_limits: Mapping[str, float | str] | None = None,
    outputs: Iterable[str] | Mapping[str, Any] | None = None,
    series: str | None = None,
    start_time: float | Mapping[Any, float] | None = None,
    method: str = "auto",
    starts: int = 8,
    spread: float = 1.5,
    max_runs: int | None = None,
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
        errors: "normal", "lognormal", "poisson" or "negative_binomial"; for the proportions in
            classes "multinomial" or "dirichlet_multinomial"; or a dict with one for each output.
        scales: those that are known: of an output's error, of a smooth array, or as "P.sd" of
            random noise. The rest are estimated.
        bounds: `(lowest, highest)` by name, to narrow the declared range.
        priors: SciPy or NumPyro distributions by name. The fit then finds the posterior's mode.
        smooth: arrays or tables to estimate as curves, with a penalty on their bends.
        random: parameters that are `ebt.Noise`. Their draws are integrated out by Laplace's
            approximation, and their standard deviation is estimated.
        index: the outputs to which the data are only proportional.
        totals: by output, the length of time over which each value was added up from its own time
            on; a number or a column.
        selectivity: by histogram, the share of each class that is sampled: "logistic" to estimate
            it, the name of a method of the model that takes a size, or a number for each class.
        size_cv: by histogram, how the sizes within a cohort scatter, as a share of their mean.
            To estimate it, list "size_cv.<histogram>" in `free`.
        detection_limits: by output, a number or a column. A value at or below it only says so much.
        outputs: the outputs to fit, or a dict that gives each one's column or columns. By default
            all columns.
        series: the column of series, if it has another name.
        start_time: when the run starts, or a dict by series. By default the data's first time.
        method: "lm" for Levenberg-Marquardt in forward mode, or "lbfgs" for limited-memory BFGS in
            reverse mode; "auto" chooses by the number of unknowns. "bfgs" uses forward mode.
        starts: how many starts to make, on all cores.
        spread: the factor by which starts may differ from the guess. Where `bounds` gives both
            ends, they cover that range.
        max_runs: the most runs for one start; by default 200, or 2000 in reverse mode.
        level: the confidence of the intervals.
        options: those of `simulate`, such as `start`, `histogram` and `max_error`. With the
            last, settings are chosen at the first guess and stay fixed. They are checked again at
            the optimum, and the search is repeated if that needs finer ones.
    """
    check_known("method", [method], METHODS)
    starts = check_count("starts", starts)
    max_runs = None if max_runs is None else check_count("max_runs", max_runs)
    if not 1 < spread < float("inf"):
        raise InputError(f"spread is a factor, so it must be above 1, not {spread}.")
    if not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level}.")
    sampling = Sampling(errors, as_list(index), totals, selectivity, size_cv, detection_limits)
    experiment = Experiment(
        model, data, sampling, random=random, outputs=outputs, series=series,
        start_time=start_time, options=options,
    )  # fmt: skip
    smooth, free, separate = smoothed(experiment, smooth), as_list(free), as_list(separate)
    budget = {"max_error": experiment.max_error, "max_work": options.get("max_work")}

    @serial_algebra()
    def searched() -> tuple[Fit, list[Run]]:
        """Also the runs at the optimum, if they are to be accurate."""
        density = Density(
            experiment,
            free_targets(experiment, free, separate),
            given_scales(experiment, by_name("scales", scales)),
            smooth=smooth,
            priors=by_name("priors", priors),
            bounds=by_name("bounds", bounds),
        )
        objective = Objective(density)
        objective.check_size()
        limits = limits_for(objective, method, max_runs)
        best, searches = _estimate(objective, starts, spread, limits)
        checked, own = experiment.series if experiment.max_error else [], experiment.options
        values = [(series, density.run_values(series, best.at.values)) for series in checked]
        runs = [experiment.run_of(*pair, **{**own, **budget}) for pair in values]
        return Fit(best, searches, limits, level), runs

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


def _estimate(
    objective: Objective, starts: int, spread: float, limits: Limits
) -> tuple[LocalSearch, list[LocalSearch]]:
    """The optimum, and where each start ended."""
    guess = first_guess(objective)
    if not objective.experiment.random:
        searches = multi_start(objective, guess, starts, spread, limits)
        return best_of(searches), searches
    # The joint mode of parameters and draws is cheap to find, and usually close to the optimum.
    rough = limits._replace(tolerance=SURVEY_AIM, max_runs=math.ceil(limits.max_runs / 2))
    searches = multi_start(objective, guess, starts, spread, rough)
    laplace, best = Laplace(objective, objective.free.is_estimated, limits), best_of(searches)
    if best.status != "converged":
        best = min(map(laplace.mode, [best.at.point, guess.point]), key=marginal_cost)
    return maximise(laplace, best.at.point), searches
