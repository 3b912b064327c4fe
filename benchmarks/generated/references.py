"""What a draw's run is held against: the second solver's solution, or a much finer run."""

import json
import math
from pathlib import Path

import numpy as np

import ebtjax as ebt
from ebtjax._accuracy.measures import relative_error
from ebtjax._accuracy.second_solver.extrapolation import Reference, reference_solution
from ebtjax._accuracy.second_solver.system import Problem
from ebtjax._engine.loop.outputs import choose_outputs
from ebtjax._engine.refinement.ladder import Rung, settings_at
from ebtjax._engine.run import curves_of
from ebtjax._model.probe import blueprint_of

from .draws import Draw
from .structures import TIMES

_AIM = 1e-3  # the accuracy at which it stops refining
_FINER_WORK = 2**23  # slots times steps; a run that is twice as fine is made whatever it takes


def reference_of(drawn: Draw, pieces: int, folder: Path | None = None) -> Reference:
    """The second solver takes most of the time, so its solutions can be kept in a folder."""
    path = folder and folder / f"{drawn.structure}-{drawn.seed}-{drawn.position}-{pieces}.json"
    if path and path.exists():
        values, accuracies, used = json.loads(path.read_text(encoding="utf-8"))
        return Reference({name: np.array(x) for name, x in values.items()}, accuracies, used)
    problem = Problem(drawn.model, TIMES, {}, drawn.model.settings.cycle or 0)
    blueprint = blueprint_of(drawn.model)
    names = [x for name in choose_outputs(blueprint, None) for x in blueprint.layout.columns(name)]
    found = reference_solution(problem, names, _AIM, pieces)
    if path:
        path.parent.mkdir(parents=True, exist_ok=True)
        values = {name: x.tolist() for name, x in found.values.items()}
        path.write_text(json.dumps([values, found.accuracies, found.pieces]), encoding="utf-8")
    return found


def finer_run(drawn: Draw, settings: ebt.Settings) -> Reference:
    """Two to eight times as fine in cycle and capacity, and extrapolated at second order."""
    slots = settings.capacity
    slots = slots if isinstance(slots, int) else sum(slots.values())
    work = slots * TIMES[-1] / float(settings.cycle or 0)
    rungs = int(np.clip(math.log(_FINER_WORK / work, 4), 1, 3))
    settings = settings.replace(step_error=settings.allowed_step_error, tolerance=math.inf)
    coarse, fine = (
        ebt.simulate(drawn.model, TIMES, settings=settings_at(settings, Rung(k, k)))
        for k in (0, rungs)
    )
    values = {n: fine[n] + (fine[n] - coarse[n]) / (4**rungs - 1) for n in curves_of(fine)}
    return Reference(values, {n: relative_error(fine[n], x) for n, x in values.items()}, 0)
