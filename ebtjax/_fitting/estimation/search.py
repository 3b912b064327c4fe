"""Multi-start maximum likelihood, by block coordinate ascent.

Each local search alternates between a round of least squares at fixed scales of the errors and the
most likely scales at fixed parameters. Starts come from a Latin hypercube (McKay et al. 1979).
"""

import numpy as np

from ..._errors import SolverError
from ..._model.numbers import by_precision
from .descent import Limits, LocalSearch, Status, descend
from .objective import Objective

# All in units of log-likelihood, where a gain g lies √(2g) standard errors away.
_AIM = 1e-5
_ENOUGH = 1e-3  # when the runs are used up
_ROUGH = 0.05  # when no step gains any more, since thresholds and mergers leave small bumps
AGREEMENT = 0.1  # searches this close have found the same optimum
_FAR_BEHIND = 10  # such a search is given up if it would need over `_MOST_ROUNDS` to catch up

_ROUND_STEPS, _MOST_ROUNDS = 30, 20
_WINDOWS = (1 / 8, 1 / 4, 1 / 2)  # shares of the data's time
_WINDOW_STEPS, _WINDOW_AIM = 8, 0.01  # a window only has to find the right basin


def multi_start(
    objective: Objective, starts: int, spread: float, method: str, runs: int
) -> list[LocalSearch]:
    """The first start is the guess itself. Of several, so is the second."""
    free = objective.free
    guess = free.points(free.guess)
    points = np.vstack([guess, guess, free.scatter(max(starts - 2, 1), spread)])[:starts]
    movable = np.ones(len(free), bool)
    searches = [LocalSearch(objective, at, movable) for at in objective.evaluate(points)]
    if searches[0].at.failure:
        raise SolverError(
            f"{type(objective.experiment.model).__name__} fails at the first guess, "
            f"{free.in_words(free.guess)}. " + searches[0].at.failure
        )
    _approach(searches, method, runs)
    optimise(searches, method, runs, give_up=True)
    return searches


def optimise(searches: list[LocalSearch], method: str, max_runs: int, *, give_up: bool) -> None:
    """Go on until each has a status. `give_up` stops those that crawl far below another."""
    limits = Limits(tolerance=_AIM, steps=_ROUND_STEPS, max_runs=max_runs)
    while active := [k for k, search in enumerate(searches) if not search.status]:
        before = [searches[k].log_likelihood for k in active]
        descend(searches, active, method, limits)
        for k in active:
            searches[k].rescale()
        lead = max(search.log_likelihood for search in searches) if give_up else -np.inf
        for k, earlier in zip(active, before, strict=True):
            searches[k].status = _status(searches[k], earlier, lead, max_runs)


def best_of(searches: list[LocalSearch]) -> LocalSearch:
    """The highest, or one that has converged if it is as good as that."""
    top = max(search.log_likelihood for search in searches)
    peers = [search for search in searches if search.log_likelihood >= top - AGREEMENT]
    return max(peers, key=lambda search: (search.status == "converged", search.log_likelihood))


def _approach(searches: list[LocalSearch], method: str, max_runs: int) -> None:
    """Let every second start fit ever longer beginnings of the data.

    A wrong period puts late cycles out of phase, which is what makes the local optima. Over a
    short time it cannot.
    """
    active = [k for k in range(1, len(searches), 2) if not searches[k].status]
    experiment = searches[0].objective.experiment
    seen = experiment.observations
    elapsed = seen.time - np.array([experiment.start_times[label] for label in seen.series])
    limits = Limits(tolerance=_WINDOW_AIM, steps=_WINDOW_STEPS, max_runs=max_runs // 2)
    for share in _WINDOWS if active else ():
        used = elapsed <= share * elapsed.max()
        if np.sum(used & (elapsed > 0)) > 2 * len(searches[0].movable):
            descend(searches, active, method, limits._replace(used=used))
    for k in active:
        searches[k].rescale()


def _status(search: LocalSearch, earlier: float, lead: float, max_runs: int) -> Status:
    (gain, step), progress = search.predicted_gain(), search.log_likelihood - earlier
    if gain < _AIM:
        return "converged"
    if search.runs >= max_runs:
        return "converged" if gain < _ENOUGH else "runs"
    if progress < 10 * _AIM:
        # Data without noise make the likelihood so steep that any bump is a large one. So a step
        # that changes only the values' last trustworthy digits counts as convergence too.
        is_close = gain < _ROUGH or np.abs(step).max() < by_precision(1e-4, 1e-3)
        return "converged" if is_close else "stalled"
    behind = lead - search.log_likelihood
    return "hopeless" if behind > _FAR_BEHIND and progress < behind / _MOST_ROUNDS else ""
