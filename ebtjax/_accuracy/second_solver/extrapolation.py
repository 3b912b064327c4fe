"""Ever finer runs of the second solver, their limit, and how accurate that is.

Where all individuals of a group are truly identical, only the ODE solver errs. The accuracy is
then the difference between runs at two tolerances.

Otherwise each run has twice the pieces of the one before, and Richardson's extrapolation of a
second-order method gives L_k = R_k + (R_k - R_(k-1)) / 3. Pieces cross a threshold one by one, so
an output such as the number of adults is a staircase, up to half a step from the truth. No
extrapolation mends that, and none is made where the runs differ by no more than such steps. The
accuracy is the largest of |L_k - L_(k-1)|, |R_k - R_(k-1)| / 3, half a step of the staircase, and
what may happen to newborns before they are as old as the youngest piece.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from ..._errors import SolverError
from .history import FEWEST_PIECES, Problem, Solution, solve

_RTOL, _TIGHT_RTOL = 1e-8, 1e-10
_RUNS = 3  # two extrapolations, to hold against each other


class Reference(NamedTuple):
    values: dict[str, np.ndarray]
    accuracies: dict[str, float]  # as a share of each output's largest magnitude
    pieces: int  # in the finest run
    refinement: int


def reference_solution(
    problem: Problem, outputs: Sequence[str], aim: float, most_pieces: int
) -> Reference:
    """Refines until these outputs are accurate to `aim`, or the pieces would be too many."""
    with jax.enable_x64(True):
        runs: list[Solution] = []
        refinement = 1
        while True:
            try:
                runs.append(solve(problem, refinement, _RTOL))
            except SolverError:
                # A few large pulses of births can wreck a model that many small ones do not.
                if refinement >= 2**_RUNS or FEWEST_PIECES * refinement > most_pieces:
                    raise
                runs = []
            if runs and not runs[-1].pieces and not runs[-1].flickered:
                loose, tight = runs[-1].values, solve(problem, refinement, _TIGHT_RTOL).values
                gaps = {n: _share(tight[n] - loose[n], tight[n], _TIGHT_RTOL) for n in tight}
                return Reference(tight, gaps, 0, refinement)
            if len(runs) >= _RUNS:
                found = extrapolated(runs[-_RUNS:], refinement)
                size = max(found.pieces, FEWEST_PIECES * refinement)
                if all(found.accuracies[n] <= aim for n in outputs) or 2 * size > most_pieces:
                    return found
            refinement *= 2


def extrapolated(runs: Sequence[Solution], refinement: int) -> Reference:
    coarse, middle, fine = runs
    values, accuracies = {}, {}
    for name, finest in fine.values.items():
        values[name], before = _limit(middle, fine, name), _limit(coarse, middle, name)
        doubts = [values[name] - before, (finest - middle.values[name]) / 3, fine.grain[name] / 2]
        doubts += [fine.unseen[name] / 2] if name in fine.unseen else []
        accuracies[name] = max(_share(doubt, values[name], 10 * _RTOL) for doubt in doubts)
    return Reference(values, accuracies, fine.pieces, refinement)


def _limit(coarse: Solution, fine: Solution, name: str) -> np.ndarray:
    change = fine.values[name] - coarse.values[name]
    is_smooth = np.abs(change) > fine.grain[name] + coarse.grain[name]
    return fine.values[name] + np.where(is_smooth, change / 3, 0.0)


def _share(deviation: np.ndarray, values: np.ndarray, least: float) -> float:
    """The largest deviation over the largest value. Undefined values, such as 0/0, are left out."""
    known = np.isfinite(values)
    largest = np.abs(np.nan_to_num(deviation[known], nan=np.inf)).max(initial=0.0)
    scale = np.abs(values[known]).max(initial=0.0)
    return least if largest == 0 else max(least, largest / scale) if scale else np.inf
