"""The processor time of adaptive dynamics, on the model with indeterminate growth."""

from typing import Any

import numpy as np

import ebtjax as ebt

from .published.indeterminate_growth import IndeterminateGrowth
from .timing import best_of, timed


def run(quick: bool = False) -> list[dict[str, Any]]:
    model, count, span = IndeterminateGrowth(), 20 if quick else 100, {"q": (0.5, 1.0)}
    plot = f"invasibility plot of {count} × {count}"
    calls = {
        plot: lambda: ebt.invasibility(model, span, count=count, stability=False),
        f"{plot}, with each resident's stability": lambda: ebt.invasibility(
            model, span, count=count
        ),
        "singular strategy": lambda: ebt.singular_strategy(model, ["q"]),
        "trajectory of one trait": lambda: ebt.evolution(model, ["q"], np.linspace(0, 1, 21)),
    }
    first = {name: timed(call).processor for name, call in calls.items()}
    best = best_of(calls, 1 if quick else 3)
    return [{"call": n, "first s": first[n], "later s": best[n].processor} for n in calls]
