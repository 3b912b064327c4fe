"""How run and compile time grow with a model's stages, i-states and populations."""

import functools
from typing import Any

import numpy as np

import ebtjax as ebt

from .timing import best_of, cost, timed

USUAL = {"stages": 2, "states": 2, "populations": 1}
_MEMBERS = 32


def run(quick: bool = False) -> dict:
    rows = []
    for births in ("pulsed", "continuous")[: 1 if quick else None]:
        cases = {"usual": USUAL}
        cases |= (
            {} if quick else {f"10 x {name}": USUAL | {name: 10 * n} for name, n in USUAL.items()}
        )
        rivals = {
            name: _sweep(community(births == "pulsed", **sizes)) for name, sizes in cases.items()
        }
        first = {name: timed(work).processor for name, work in rivals.items()}
        best = best_of(rivals, 1 if quick else 3)
        compiling = {name: first[name] - best[name].processor for name in rivals}
        rows += [
            {
                "births": births,
                "case": name,
                "ms per member": 1e3 * cost(best[name]) / _MEMBERS,
                "time over usual": cost(best[name]) / cost(best["usual"]),
                "compile s": compiling[name],
                "compile over usual": compiling[name] / compiling["usual"],
            }
            for name in rivals
        ]
    return {"sizes": rows}


def community(is_pulsed: bool, stages: int, states: int, populations: int) -> ebt.Model:
    """Grazers on one food. Each stage has its own growth and mortality."""
    stores = {f"store{k}": "" for k in range(states - 1)}
    names = [f"stage{k}" for k in range(stages)]

    class Grazer(ebt.Population):
        mu: float
        l_m: float
        i_state = {"length": "mm", **stores}

        def birth(self, env: Any) -> dict:
            return {"length": 0.6, **dict.fromkeys(stores, 1.0)}

        def stages(self) -> list:
            levels = np.linspace(0.6, 1.4, stages)
            later = zip(names[1:], levels[1:].tolist(), strict=True)
            return [ebt.Stage(names[0]), *(ebt.Stage(n, "length", above=x) for n, x in later)]

        def fed(self, env: Any) -> Any:
            return env.food / (0.164 + env.food)

        def growth(self, i: Any, env: Any) -> dict:
            pace = 0.11 - 0.02 * names.index(str(i.stage)) / stages
            rates = {n: 0.1 * (k + 1) / states * (i.length - i[n]) for k, n in enumerate(stores)}
            return {"length": pace * (self.l_m * self.fed(env) - i.length), **rates}

        def mortality(self, i: Any, env: Any) -> Any:
            return self.mu * (1.2 - 0.2 * names.index(str(i.stage)) / stages)

        def eggs(self, i: Any, env: Any) -> Any:
            return self.fed(env) * i.length**2 if i.stage == names[-1] else 0.0

        def fecundity(self, i: Any, env: Any) -> Any:
            return 0.0 if is_pulsed else self.eggs(i, env)

        def pulses(self) -> list:
            spawn = ebt.Pulse(every=10.0, offspring=lambda i, env: 10 * self.eggs(i, env))
            return [spawn] if is_pulsed else []

        @ebt.total()
        def grazing(self, i: Any, env: Any) -> Any:
            return 0.007 * self.fed(env) * i.length**2

    class Community(ebt.Model):
        mu: float = ebt.parameter(0.15, "1/d", "mortality")
        environment = {"food": ""}
        settings = ebt.Settings(cycle=0.5, capacity=32, tolerance=np.inf)

        def populations(self) -> dict:
            return {f"s{k}": Grazer(mu=self.mu, l_m=3.5 + 0.07 * k) for k in range(populations)}

        def start(self) -> dict:
            few = {"number": 1 / populations, "length": 2.0, **dict.fromkeys(stores, 1.0)}
            return {"food": 0.2, **dict.fromkeys(self.populations(), few)}

        def dynamics(self, env: Any) -> dict:
            grazing = sum(env[f"{name}_grazing"] for name in self.populations())
            return {"food": 0.5 * (0.25 - env.food) - grazing}

    return Community()


def _sweep(model: ebt.Model) -> Any:
    members = {"mu": np.linspace(0.14, 0.16, _MEMBERS)}
    return functools.partial(
        ebt.ensemble, model, members, np.arange(366.0), outputs=["food"], progress=False
    )
