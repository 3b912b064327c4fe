"""The search from many starts, which come from a Latin hypercube (McKay et al. 1979).

All starts make a round at a time, so that the result does not depend on the number of cores.
"""

import numpy as np

from ..._errors import SolverError
from ..._model.numbers import by_precision
from ..likelihood.measurements import CATCHABILITY
from ..posterior.objective import Objective, Prediction
from ..threads import in_threads
from .descent import ENOUGH, ROUGH, Limits, LocalSearch, Status
from .scales import with_error_scales

METHODS = ("auto", "lm", "bfgs", "lbfgs")
_MANY = 100  # unknowns in one run, from which reverse mode repays the time to compile it
_MOST_RUNS = {"lm": 200, "bfgs": 200, "lbfgs": 2000}

# In units of log-likelihood.
_AIM, _FEW = 1e-5, 5  # the tolerance, which grows in proportion to the unknowns beyond a few
AGREEMENT = 0.1  # searches this close have found the same optimum
_LOOSE_AGREEMENT = 1.0  # with penalties, where searches end beside the top of their `height`
SURVEY_AIM = 0.02  # enough to tell which of several starts is worth the last digits
_FAR_BEHIND = 10  # such a search is given up if it would need over `_MOST_ROUNDS` to catch up

_ROUND_STEPS, _MOST_ROUNDS = 10, 20
_GRADIENT_STEPS = 0.2  # in a round, for each unknown: they then cost about as much as a Jacobian
_WINDOWS = (1 / 8, 1 / 4, 1 / 2)  # shares of the data's time
_WINDOW_STEPS, _WINDOW_AIM = 8, 0.1  # a window only has to find the right basin


def limits_for(objective: Objective, method: str, max_runs: int | None) -> Limits:
    count = objective.direction_count
    if method == "auto":
        method = "lbfgs" if count >= _MANY else "lm"
    steps = max(4 * _ROUND_STEPS, round(_GRADIENT_STEPS * count))
    return Limits(
        method=method,
        max_runs=max_runs or _MOST_RUNS[method],
        tolerance=min(_AIM * max(1.0, objective.free.is_in_run.sum() / _FEW), ENOUGH),
        steps=_ROUND_STEPS if method == "lm" else steps,
    )


def first_guess(objective: Objective) -> Prediction:
    """The run at the model's own values, with catchabilities and scales that suit the data."""
    free, experiment = objective.free, objective.experiment
    free.check_guess()
    at = objective.evaluate(free.points(free.guess))
    indices = [k for k, key in enumerate(free.keys) if key.startswith(CATCHABILITY)]
    if indices and not at.failure:
        seen = objective.observations
        for k in indices:
            own = experiment.positions[free.keys[k].removeprefix(CATCHABILITY)]
            label = free.targets[k].series
            own = own if label is None else own[seen.series[own] == label]
            observed, predicted = np.abs(seen.value[own]).sum(), np.abs(at.means[own]).sum()
            if observed and predicted:
                free.suggest(k, free.guess[k] * observed / predicted)
        at = objective.evaluate(free.points(free.guess))
    if at.failure:
        raise SolverError(
            f"{type(experiment.model).__name__} fails at the first guess, "
            f"{free.in_words(free.guess)}. " + at.failure
        )
    at = with_error_scales(objective, at, free.is_estimated)
    for column in objective.density.scale_columns.values():
        free.suggest(column, at.values[column])
    return at


def multi_start(
    objective: Objective, guess: Prediction, starts: int, spread: float, limits: Limits
) -> list[LocalSearch]:
    """The first start is the guess itself. Of several, so is the second."""
    free = objective.free

    def run(point: np.ndarray) -> Prediction:
        return with_error_scales(objective, objective.evaluate(point), free.is_estimated)

    scattered = in_threads(run, free.scatter(starts - 2, spread)) if starts > 2 else []
    firsts = [guess, guess, *scattered][:starts]
    searches = [LocalSearch(objective, at, free.is_estimated) for at in firsts]
    if searches[0].status == "failed":
        raise SolverError(f"The first guess, {free.in_words(free.guess)}, is impossible.")
    in_threads(lambda search: _approach(search, limits), searches[1::2])
    if starts > 1:
        optimise(searches, limits._replace(tolerance=SURVEY_AIM), give_up=True)
    unpolished = list(searches)
    while (best := best_of(searches)) in unpolished and best.status in ("", "converged"):
        unpolished.remove(best)
        best.status = ""
        optimise([best], limits)
    return searches


def optimise(searches: list[LocalSearch], limits: Limits, *, give_up: bool = False) -> None:
    """Go on until each has a status. `give_up` stops those that crawl far below another."""

    def one_round(search: LocalSearch) -> float:
        """Gives the height, before new scales take the search off its optimum."""
        search.descend(limits)
        gain, height = search.local.gain, search.height if give_up else 0.0
        search.rescale()
        search.is_stuck &= search.local.gain < gain + ENOUGH  # new scales may open a way
        search.status = _status(search, limits)
        return height

    heights = {search: search.height if give_up else 0.0 for search in searches}
    while active := [search for search in searches if not search.status]:
        earlier, heights = (
            heights,
            heights | dict(zip(active, in_threads(one_round, active), strict=True)),
        )
        for search in (search for search in active if not search.status):
            behind, progress = (
                max(heights.values()) - heights[search],
                heights[search] - earlier[search],
            )
            if behind > _FAR_BEHIND and progress < behind / _MOST_ROUNDS:
                search.status = "hopeless"


def best_of(searches: list[LocalSearch]) -> LocalSearch:
    """The highest, or one that has converged if it is as good as that."""
    top = max(search.height for search in searches)
    peers = [search for search in searches if search.height >= top - AGREEMENT]
    return max(peers, key=lambda search: (search.status == "converged", search.height))


def agreeing(searches: list[LocalSearch]) -> int:
    """How many have found the best optimum."""
    top, has_penalties = max(x.height for x in searches), searches[0].objective.density.penalties
    least = top - (_LOOSE_AGREEMENT if has_penalties else AGREEMENT)
    return sum(search.height >= least for search in searches)


def _approach(search: LocalSearch, limits: Limits) -> None:
    """Fit ever longer beginnings of the data.

    A wrong period puts late cycles out of phase, which is what makes the local optima. Over a
    short time it cannot.
    """
    if search.status:
        return
    elapsed = search.objective.experiment.elapsed
    needed = 2 * np.sum(~search.objective.density.is_integrated[search.columns])
    durations = [share * elapsed.max() for share in _WINDOWS]
    durations = [t for t in durations if np.sum((elapsed > 0) & (elapsed <= t)) > needed]
    steps = _WINDOW_STEPS if limits.method == "lm" else limits.steps
    limits = limits._replace(tolerance=_WINDOW_AIM, steps=steps, max_runs=limits.max_runs // 2)
    search.fit_beginnings(durations, limits)


def _status(search: LocalSearch, limits: Limits) -> Status:
    gain = search.local.gain
    if gain < limits.tolerance:
        return "converged"
    if search.is_stuck:
        # Data without noise make the likelihood so steep that any bump is a large one. So a step
        # that changes only the values' last trustworthy digits counts as convergence too.
        change = search.local.value_step / search.objective.free.sizes(search.at.values)
        is_close = gain < ROUGH or np.abs(change).max() < by_precision(1e-4, 1e-3)
        return "converged" if is_close else "stalled"
    if search.runs >= limits.max_runs:
        return "converged" if gain < ENOUGH else "runs"
    return ""
