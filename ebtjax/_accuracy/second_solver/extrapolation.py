"""Ever finer runs of the second solver, their limit, and how accurate that is.

Where all individuals of a group are truly identical, only the ODE solver errs. The accuracy is
then the difference between runs at two tolerances.

Otherwise each run R_k has twice the pieces of the one before, and Richardson's extrapolation of a
second-order method gives L_k = R_k + (R_k - R_(k-1)) / 3. It is left out where the runs differ by
no more than the staircase that pieces make at a threshold. The accuracy is the largest of:

- |L_k - L_(k-1)| and |R_k - R_(k-1)| / 3;
- what is left of the staircase after smoothing;
- what may happen to newborns before they are as old as the youngest piece;
- the change in R_(k-1) when the pieces' edges move. A season or a harvest takes a piece whole or
  not at all, and runs that share their edges can agree in that error.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from ..._errors import SolverError
from .history import Solution, solve
from .system import FEWEST_PIECES, Problem

_RTOL, _TIGHT_RTOL = 1e-8, 1e-10
_RUNS = 3  # two extrapolations, to hold against each other


class Reference(NamedTuple):
    values: dict[str, np.ndarray]
    accuracies: dict[str, float]  # as a share of each output's largest magnitude
    pieces: int  # in the finest run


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
                return Reference(tight, gaps, 0)
            if len(runs) >= _RUNS:
                is_last = 2 * max(runs[-1].pieces, FEWEST_PIECES * refinement) > most_pieces
                values, accuracies = _extrapolated(runs[-3], runs[-2], runs[-1], moved=runs[-2])
                if is_last or all(accuracies[name] <= aim for name in outputs):
                    moved = solve(problem, refinement // 2, _RTOL, extra=1)
                    values, accuracies = _extrapolated(runs[-3], runs[-2], runs[-1], moved=moved)
                if is_last or all(accuracies[name] <= aim for name in outputs):
                    return Reference(values, accuracies, runs[-1].pieces)
            refinement *= 2


def _extrapolated(
    coarse: Solution, middle: Solution, fine: Solution, *, moved: Solution
) -> tuple[dict[str, np.ndarray], dict[str, float]]:
    values, accuracies = {}, {}
    for name, finest in fine.values.items():
        values[name] = _limit(middle, fine, name)
        doubts = (
            values[name] - _limit(coarse, middle, name),
            (finest - middle.values[name]) / 3,
            fine.grain[name],
            fine.unseen.get(name, np.zeros_like(finest)) / 2,
            moved.values[name] - middle.values[name],
        )
        accuracies[name] = max(_share(doubt, values[name], 10 * _RTOL) for doubt in doubts)
    return values, accuracies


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
