"""Hard cases of the analyses: their time, and their error against another method."""

import functools
from typing import Any

import numpy as np

import ebtjax as ebt
from ebtjax.models import Daphnia, ThreeLevel

from .analysed import Cannibal, Eggs, Forest, SprayedMedfly
from .timing import best_of, timed

# A search with an obstacle, and an ordinary one of the same model.
SEARCHES = {
    "eggs that never hatch at the start's food": (Eggs(first=0.9), Eggs()),
    "Daphnia cannot persist": (Daphnia(mu=0.3), Daphnia(mu=0.15)),
    "the predator cannot persist": (ThreeLevel(R_max=3e-5), ThreeLevel(R_max=2e-4)),
    "neither it nor the consumer can": (ThreeLevel(R_max=5e-6), ThreeLevel(R_max=2e-4)),
    "the predator is just short of persisting": (ThreeLevel(R_max=8.5e-5), ThreeLevel(R_max=2e-4)),
}
# Each with a time by which a run has settled.
SIMULATED = {
    "forest": (Forest(), 1500.0),
    "cannibal": (Cannibal(), 600.0),
}


def search(hard: ebt.Model, ordinary: ebt.Model) -> dict[str, float]:
    models = {"hard": hard, "ordinary": ordinary}
    best = best_of({n: functools.partial(ebt.equilibrium, x) for n, x in models.items()}, 3)
    times = {f"{name} ms": 1e3 * seconds.processor for name, seconds in best.items()}
    return times | {"ratio": best["hard"].processor / best["ordinary"].processor}


def against_a_run(model: ebt.Model, duration: float) -> dict[str, float]:
    first, later = (timed(lambda: ebt.equilibrium(model)).processor for _ in range(2))
    found = ebt.equilibrium(model)
    run = ebt.simulate(model, [0, duration], max_error=3e-4)
    errors = [abs(found[name] / run[name][-1] - 1) for name in found]
    return {"first s": first, "later s": later, "largest deviation": float(np.max(errors))}


def sprayed_medfly() -> dict[str, float]:
    rates = []
    seconds = timed(lambda: rates.append(ebt.growth_rate(SprayedMedfly()))).processor
    return {"rate": rates[0], "error": rates[0] / SprayedMedfly.GROWTH_RATE - 1, "first s": seconds}


def run(quick: bool = False) -> dict[str, Any]:
    figures = {"searches": [{"case": name, **search(*pair)} for name, pair in SEARCHES.items()]}
    if quick:
        return figures
    runs = [{"model": name, **against_a_run(*case)} for name, case in SIMULATED.items()]
    return figures | {"equilibria against long runs": runs, "sprayed medfly": sprayed_medfly()}
