"""Holds one draw's values, or its gradient, to the second solver."""

from pathlib import Path
from typing import Any, Literal, NamedTuple

import jax
import numpy as np

import ebtjax as ebt
from ebtjax._accuracy.cross_check import CrossCheck, held_against
from ebtjax._accuracy.measures import relative_error
from ebtjax._accuracy.second_solver.extrapolation import reference_solution
from ebtjax._accuracy.second_solver.system import Problem
from ebtjax._engine.run import curves_of
from ebtjax._model.model import with_values
from ebtjax._model.probe import blueprint_of

from .draws import Draw
from .references import finer_run, reference_of
from .structures import TIMES

_FEW_PIECES = 256  # the second solver goes further only while the verdict is open
MAX_PIECES = 1024
_EDGE = 1e-3  # times each parameter's share in the draw's direction
_JUMP = 30 * _EDGE  # more than a smooth output changes by
_NOTHING = 1e-9  # in these models, whose numbers are near 1: rounding, where the truth is 0
# The relative change for differences. Pieces make outputs rough, so they need a longer one.
_EXACT_CHANGE, _ROUGH_CHANGE = 1e-4, 1e-2
_LEAST_SENSITIVITY = (
    0.1  # a derivative's error is measured against at least this share of the value
)


class Verdict(NamedTuple):
    """`wrong` is a run that is `ok`, yet further off than the tolerance and the doubt together.

    `undecided` is one that differs by more than the tolerance, but perhaps by the second solver's
    fault. `doubt` is that solver's estimated error. A run `on an edge` is that far off too, but the
    true outputs jump right there.
    """

    outcome: Literal["right", "wrong", "on an edge", "undecided", "refused"]
    error: float = np.nan
    doubt: float = np.nan
    detail: str = ""
    judge: str = "second solver"
    refined: bool = False


def judge_values(
    drawn: Draw, max_pieces: int = MAX_PIECES, kept_in: Path | None = None, **options: Any
) -> Verdict:
    """Every output at every time. `options` are those of `simulate`.

    Where the second solver cannot decide with `max_pieces`, a much finer run does.
    """
    run = ebt.simulate(drawn.model, TIMES, check=False, **options)
    if not run.ok:
        return Verdict("refused", detail=run.cause)
    allowed = options.get("max_error", run.settings.tolerance)
    # With births in pulses the second solver needs few pieces, or none.
    most = max(max_pieces, _FEW_PIECES * drawn.structure.endswith("pulsed"))
    verdict = Verdict("undecided")
    for pieces in sorted({min(_FEW_PIECES, most), most} - {0}):
        try:
            found = reference_of(drawn, pieces, kept_in)
        except ebt.SolverError:
            break
        findings = _findings(held_against(run, found, curves_of(run), allowed))
        verdict = _verdict(findings, allowed)
        # Two methods seldom agree closely by chance, however cautious the estimate of accuracy.
        is_clear = all(error + min(error, doubt) < allowed for error, doubt, _ in findings)
        if is_clear or verdict.outcome == "wrong" or not found.pieces:
            break
    if verdict.outcome == "undecided":
        finer = held_against(run, finer_run(drawn, run.settings), curves_of(run), allowed)
        verdict = _verdict(_findings(finer), allowed)._replace(judge="finer run")
    if verdict.outcome == "wrong" and _jumps_nearby(drawn, run, verdict.error):
        verdict = verdict._replace(outcome="on an edge")
    return verdict._replace(refined=bool(run.refined))


def _jumps_nearby(drawn: Draw, run: ebt.Run, error: float) -> bool:
    """Whether the true outputs move by about as much when the parameters change in their fourth
    digit, as when a cohort crosses a threshold just as an output or a pulse is due."""
    if not drawn.structure.endswith("pulsed"):
        return False
    below, above = (
        reference_of(drawn._replace(model=_moved(drawn, side * _EDGE)), _FEW_PIECES).values
        for side in (-1, 1)
    )
    return max(relative_error(below[name], above[name]) for name in curves_of(run)) > max(
        error / 2, _JUMP
    )


def _moved(drawn: Draw, distance: Any) -> ebt.Model:
    factors = {name: 1 + distance * share for name, share in drawn.direction.items()}
    return with_values(drawn.model, {n: getattr(drawn.model, n) * f for n, f in factors.items()})


def judge_gradient(drawn: Draw, max_pieces: int = MAX_PIECES, **options: Any) -> Verdict:
    """The derivative of the environment along the draw's direction, against central differences.

    The variables of the environment sum over time, so they do not jump when a cohort changes stage.
    """
    layout = blueprint_of(drawn.model).layout
    names = [column for name in layout.variables for column in layout.columns(name)]

    def engine(distance: Any) -> tuple[dict[str, Any], ebt.Run]:
        run = ebt.simulate(_moved(drawn, distance), TIMES, check=False, **options)
        return {name: run[name] for name in names}, run

    _, slopes, run = jax.jvp(engine, (0.0,), (1.0,), has_aux=True)
    if not run.ok:
        return Verdict("refused", detail=run.cause)

    def solved(distance: float, pieces: int) -> Any:
        problem = Problem(_moved(drawn, distance), TIMES, {}, drawn.model.settings.cycle or 0)
        return reference_solution(problem, names, 0.0, pieces)

    def differences(change: float, pieces: int) -> dict[str, np.ndarray]:
        up, down = (solved(side * change, pieces).values for side in (1, -1))
        return {name: (up[name] - down[name]) / (2 * change) for name in names}

    try:
        centre = solved(0.0, _FEW_PIECES)
        change = _ROUGH_CHANGE if centre.pieces else _EXACT_CHANGE
        # Both the change and the pieces differ, so their gap shows either error.
        rough, fine = differences(2 * change, max_pieces // 4), differences(change, max_pieces // 2)
    except ebt.SolverError as error:
        return Verdict("undecided", detail=str(error))
    findings = []
    for name in names:
        sizes = np.abs(fine[name]).max(), _LEAST_SENSITIVITY * np.abs(centre.values[name]).max()
        scale = max(*sizes, _NOTHING / run.settings.tolerance)
        gaps = np.nan_to_num(np.abs(np.asarray(slopes[name]) - fine[name]), nan=np.inf)
        k = int(np.argmax(gaps))
        doubt = 2 * np.abs(fine[name] - rough[name]).max() / scale
        where = _where(f"the slope of {name}", TIMES[k], slopes[name][k], fine[name][k])
        findings.append((float(gaps[k]) / scale, float(doubt), where))
    return _verdict(findings, run.settings.tolerance)


def _findings(check: CrossCheck) -> list[tuple[float, float, str]]:
    return [
        (
            row["error"],
            row["accuracy"],
            _where(*(row[k] for k in ("output", "time", "run", "reference"))),
        )
        for row in check.to_pandas().to_dict("records")
        if not abs(row["run"] - row["reference"]) < _NOTHING
    ]


def _where(name: str, time: float, ours: float, theirs: float) -> str:
    return f"{name} at time {time:g} is {ours:.5g}, against {theirs:.5g}"


def _verdict(findings: list[tuple[float, float, str]], tolerance: float) -> Verdict:
    """From the error, the doubt and the place of each output."""
    certain = [finding for finding in findings if finding[0] > tolerance + finding[1]]
    if certain:
        return Verdict("wrong", *max(certain))
    worst = max(findings, default=(0.0, 0.0, ""))
    return Verdict("undecided" if worst[0] > tolerance else "right", *worst)
