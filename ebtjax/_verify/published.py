"""Most built-in models, against published figures, closed forms and SciPy."""

import math

import numpy as np

from .. import models
from .._accuracy.measures import Series
from . import answers
from .case import Case

_FISH = ("zooplankton", "number", "biomass")
# Every 20 days, by a separate C program at a cycle of 1/128 day; good to 1e-5.
_DAPHNIA = {
    "food": [0.15, 0.131057, 0.143021, 0.138477, 0.133755, 0.131316, 0.131091, 0.131845, 0.13252],
    "number": [1.0, 9.971104, 8.401676, 7.643865, 7.646457, 7.912181, 8.12158, 8.188116, 8.15919],
}
# On days 100, 300 and 500, by PSPManalysis 0.3.9; good to about 2e-3.
_THREE_LEVEL = {
    "resource": [1.34093e-4, 1.82513e-4, 1.23877e-4],
    "predator": [1.42679e-4, 1.16809e-4, 1.36516e-4],
    "mass_adult": [2.09177e-4, 1.38040e-4, 2.15943e-4],
}
_MEDFLY = {"growth_rate": 0.41905662}
_RED_FOREST = {"cover": 0.23661782, "birth_rate": 38.129337, "number": 1089.4096}
_LAKE = {"budget": 4 * (45 + 2 + 1 + 1) + 3 * 45}  # both layers at the start, in mgP/m²


def _late_growth_rate(outputs: Series) -> Series:
    return {"growth_rate": np.diff(np.log(outputs["number"]))[-1] / np.diff(outputs["time"])[-1]}


def _lotka_volterra_invariant(outputs: Series) -> Series:
    m, prey, predator = models.LotkaVolterra(), outputs["prey"], outputs["predator"]
    return {"invariant": prey**m.m * predator**m.r * np.exp(-m.a * (m.c * prey + predator))}


def _harvested_stock(m: models.HarvestedLogistic, times: np.ndarray) -> Series:
    rate, level = m.r - m.h, m.K * (1 - m.h / m.r)
    return {"stock": level / (1 + (level / 600 - 1) * np.exp(-rate * times))}


def cases() -> dict[str, Case]:
    blowfly, fish, exact = models.Blowfly(), models.SeasonalFish(), models.ExactProblem()
    consumer, stock = models.RosenzweigMacArthur(), models.HarvestedLogistic(h=0.4)
    return {
        "daphnia": Case(
            model=models.Daphnia(mu=0.126667, K=0.24, resource="logistic"),
            against="a separate C program", every=20.0, until=160.0, bound=1e-3,
            answer=lambda times: _DAPHNIA,
        ),
        "medfly": Case(
            model=models.Medfly(), against="growth rate, by PSPManalysis",
            every=100.0, until=400.0, bound=1e-3, least_order=1.5,
            answer=lambda times: _MEDFLY, summary=_late_growth_rate,
        ),
        "blowfly": Case(
            model=blowfly, against="the delay equation, by SciPy",
            every=2.0, until=200.0, bound=1e-3, least_order=1.5,
            answer=lambda times: answers.blowfly(blowfly, times),
        ),
        "three-level": Case(
            model=models.ThreeLevel(), against="a run of PSPManalysis",
            every=100.0, until=500.0, bound=5e-3, is_rough=True,
            answer=lambda times: _THREE_LEVEL,
            summary=lambda outputs: {name: outputs[name][1::2] for name in _THREE_LEVEL},
        ),
        "red-forest": Case(
            model=models.RedForest(), against="equilibrium, by quadrature",
            every=400.0, until=2400.0, bound=1e-3, answer=lambda times: _RED_FOREST,
            summary=lambda outputs: {name: outputs[name][-1] for name in _RED_FOREST},
        ),
        "seasonal-fish": Case(
            model=fish, against="the second solver", every=10.0, until=900.0, bound=1e-3,
            answer=lambda times: answers.by_second_solver(fish, _FISH, times),
        ),
        "lake": Case(
            model=models.Lake(), against="the phosphorus budget",
            every=4.0, until=364.0, bound=1e-3, least_order=1.5, answer=lambda times: _LAKE,
            summary=lambda x: {"budget": x["stored"] - x["imported"] + x["exported"]},
        ),
        "exact-problem": Case(
            model=exact, against="the exact solution",
            every=0.4, until=8.0, bound=1e-3, least_order=1.8,
            answer=lambda t: {"number": exact.exact_number(t), "feedback": exact.exact_feedback(t)},
        ),
        "lotka-volterra": Case(
            model=models.LotkaVolterra(), against="its conserved quantity",
            every=0.8, until=48.0, bound=1e-3, least_order=2.5,
            answer=lambda times: {"invariant": math.sqrt(40) * 5 * math.exp(-1.3)},
            summary=_lotka_volterra_invariant,
        ),
        "rosenzweig-macarthur": Case(
            model=consumer, against="the second solver",
            every=4.0, until=364.0, bound=1e-3, least_order=2.5,
            answer=lambda times: answers.by_second_solver(consumer, ("food", "consumer"), times),
        ),
        "harvested-logistic": Case(
            model=stock, against="the closed form",
            every=0.8, until=48.0, bound=1e-6, least_order=2.5,
            answer=lambda times: _harvested_stock(stock, times),
        ),
    }  # fmt: skip
