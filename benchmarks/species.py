"""How compile time and run time grow with the number of species."""

from typing import Any

import numpy as np

import ebtjax as ebt
from ebtjax.models import FishCommunity

from .timing import best_of, cost, timed


class Grazer(ebt.Population):
    l_m: float
    i_state = {"length": "mm"}

    def birth(self, env: Any) -> dict[str, Any]:
        return {"length": 0.6}

    def stages(self) -> list[ebt.Stage]:
        return [ebt.Stage("juvenile"), ebt.Stage("adult", "length", above=0.4 * self.l_m)]

    def fed(self, env: Any) -> Any:
        return env.food / (0.164 + env.food)

    def growth(self, i: Any, env: Any) -> dict[str, Any]:
        return {"length": 0.11 * (self.l_m * self.fed(env) - i.length)}

    def mortality(self, i: Any, env: Any) -> Any:
        return 0.15

    def fecundity(self, i: Any, env: Any) -> Any:
        return self.fed(env) * i.length**2 if i.adult else 0.0

    @ebt.total()
    def grazing(self, i: Any, env: Any) -> Any:
        return 0.007 * self.fed(env) * i.length**2


class Grazers(ebt.Model):
    """Water fleas of different sizes on one food. A single species is a plain population."""

    species: int = ebt.option(1, "how many")
    environment = {"food": ""}
    settings = ebt.Settings(cycle=0.5, capacity=64, merge="age")

    def populations(self) -> dict[str, ebt.Population]:
        sizes = np.linspace(3.5, 4.3, self.species)
        return {"flea": Grazer(l_m=ebt.each(sizes) if self.species > 1 else 3.5)}

    def start(self) -> dict[str, Any]:
        return {"food": 0.2, "flea": {"number": 1 / self.species, "length": 2.0}}

    def dynamics(self, env: Any) -> dict[str, Any]:
        return {"food": 0.5 * (0.25 - env.food) - env.flea_grazing.sum()}


def run(quick: bool = False) -> dict:
    ebt.simulate(ebt.models.Medfly(), [0, 1])  # so that the first case does not pay for imports
    return {
        "grazers": _rows(Grazers, np.arange(366.0), (1, 12) if quick else (1, 12, 100)),
        "fish": _rows(FishCommunity, np.arange(6.0), (2,) if quick else (3, 12, 100)),
    }


def _rows(kind: Any, times: np.ndarray, counts: tuple[int, ...]) -> list[dict]:
    def work(model: ebt.Model) -> Any:
        return lambda: ebt.simulate(model, times, settings=model.settings)

    rivals = {count: work(kind(species=count)) for count in counts}
    first = {count: cost(timed(own)) for count, own in rivals.items()}
    later = {count: cost(x) for count, x in best_of(rivals, 3).items()}
    return [
        {
            "species": count,
            "compile s": first[count] - later[count],
            "run ms": 1e3 * later[count],
            "compile over first": (first[count] - later[count])
            / (first[counts[0]] - later[counts[0]]),
            "run over first": later[count] / later[counts[0]],
        }
        for count in counts
    ]
