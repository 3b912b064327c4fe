"""Takes many starts to their optima: least squares and the errors' scales in turn."""

import numpy as np

from ..._errors import SolverError
from ..._model.numbers import by_precision
from .descent import Climber, Round, descend
from .objective import Problem

# All in units of log-likelihood, where a gain g lies √(2g) standard errors away.
_AIM = 1e-5
_ENOUGH = 1e-3  # when the runs are used up
_ROUGH = 0.05  # when no step gains any more, since thresholds and mergers leave small bumps
AGREEMENT = 0.1

_ROUND = 30  # steps
_WINDOWS = (1 / 8, 1 / 4, 1 / 2)
_WINDOW_STEPS = 8


def search(problem: Problem, starts: int, spread: float, method: str, runs: int) -> list[Climber]:
    """The first start is the guess itself. Of several, so is the second."""
    unknowns = problem.unknowns
    guess = unknowns.points(unknowns.guess)
    points = np.vstack([guess, guess, unknowns.scatter(max(starts - 2, 1), spread)])[:starts]
    climbers = climbers_at(problem, points, np.ones(len(unknowns), bool))
    if climbers[0].at.failure:
        raise SolverError(
            f"{type(problem.experiment.model).__name__} fails at the first guess, "
            f"{unknowns.in_words(unknowns.guess)}. " + climbers[0].at.failure
        )
    _approach(climbers, method, runs)
    climb(climbers, method, runs, give_up=True)
    return climbers


def climbers_at(problem: Problem, points: np.ndarray, movable: np.ndarray) -> list[Climber]:
    climbers = [Climber(problem, at, movable) for at in problem.evaluate(points)]
    for climber in climbers:
        if climber.at.failure:
            climber.ending = "failed"
        else:
            climber.rescale()
    return climbers


def climb(climbers: list[Climber], method: str, most_runs: int, *, give_up: bool) -> None:
    """Go on until each has an ending. `give_up` stops those that crawl far below another."""
    everything = np.ones(len(climbers[0].at.means), bool)
    while active := [k for k, climber in enumerate(climbers) if not climber.ending]:
        before = [climbers[k].log_likelihood for k in active]
        descend(climbers, active, method, Round(everything, _AIM, _ROUND, most_runs))
        for k in active:
            climbers[k].rescale()
        lead = max(climber.log_likelihood for climber in climbers) if give_up else -np.inf
        for k, earlier in zip(active, before, strict=True):
            climbers[k].ending = _ending(climbers[k], earlier, lead, most_runs)


def best_of(climbers: list[Climber]) -> Climber:
    """The highest, or one that has converged if it is as good as that."""
    top = max(climber.log_likelihood for climber in climbers)
    peers = [climber for climber in climbers if climber.log_likelihood >= top - AGREEMENT]
    return max(peers, key=lambda climber: (climber.ending == "converged", climber.log_likelihood))


def _approach(climbers: list[Climber], method: str, most_runs: int) -> None:
    """Let every second start fit ever longer beginnings of the data.

    A wrong period puts late cycles out of phase, which is what makes the local optima. Over a
    short time it cannot.
    """
    active = [k for k in range(1, len(climbers), 2) if not climbers[k].ending]
    experiment = climbers[0].problem.experiment
    seen = experiment.observations
    elapsed = seen.time - np.array([experiment.starts[label] for label in seen.series])
    for share in _WINDOWS if active else ():
        used = elapsed <= share * elapsed.max()
        if np.sum(used & (elapsed > 0)) > 2 * len(climbers[0].movable):
            descend(climbers, active, method, Round(used, 0.01, _WINDOW_STEPS, most_runs // 2))
    for k in active:
        climbers[k].rescale()


def _ending(climber: Climber, earlier: float, lead: float, most_runs: int) -> str:
    (gain, step), progress = climber.prospect(), climber.log_likelihood - earlier
    if gain < _AIM:
        return "converged"
    if climber.runs >= most_runs:
        return "converged" if gain < _ENOUGH else "runs"
    if progress < 10 * _AIM:
        # Data without noise make the likelihood so steep that any bump is a large one.
        is_close = gain < _ROUGH or np.abs(step).max() < by_precision(1e-4, 1e-3)
        return "converged" if is_close else "stalled"
    behind = lead - climber.log_likelihood
    return "hopeless" if behind > 10 and progress < behind / 20 else ""
