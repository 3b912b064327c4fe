"""Model structures that between them use flows, every kind of event, and many species."""

from typing import Any

import jax.numpy as jnp

import ebtjax as ebt

from .structures import Breeder, drawn


class _Well(ebt.Population):
    model: "Outbreak"

    i_state = {"size": ""}

    def birth(self, env: Any) -> dict[str, Any]:
        return {"size": 0.2}

    def stages(self) -> list[Any]:
        return [ebt.Stage("young"), ebt.Stage("adult", "size", above=self.model.ripe)]

    def growth(self, i: Any, env: Any) -> dict[str, Any]:
        return {"size": self.model.gamma * (1 - i.size)}

    def mortality(self, i: Any, env: Any) -> Any:
        return self.model.mu

    def clutch(self, i: Any, env: Any) -> dict[str, Any]:
        crowding = 1 + (env.well_number + env.ill_number) / 10
        return {"well": self.model.eggs * i.size / crowding if i.adult else 0.0}

    def fecundity(self, i: Any, env: Any) -> Any:
        return self.clutch(i, env) if self.model.births == "continuous" else 0.0

    def pulses(self) -> list[ebt.Pulse]:
        is_pulsed = self.model.births == "pulsed"
        return [ebt.Pulse(every=1.0, offspring=self.clutch)] if is_pulsed else []

    def flows(self) -> list[ebt.Flow]:
        def infection(i: Any, env: Any) -> Any:
            share = env.ill_number / (env.well_number + env.ill_number)
            return self.model.beta * share * (1.0 if i.adult else self.model.shelter)

        return [ebt.Flow(rate=infection, to="ill")]


class _Ill(_Well):
    def growth(self, i: Any, env: Any) -> dict[str, Any]:
        return {"size": self.model.stunting * super().growth(i, env)["size"]}

    def mortality(self, i: Any, env: Any) -> Any:
        return self.model.mu + self.model.virulence

    def flows(self) -> list[ebt.Flow]:
        def wasted(i: Any, env: Any) -> dict[str, Any]:
            return {"size": self.model.kept * i.size}

        return [ebt.Flow(rate=self.model.recovery, to="well", arrival=wasted)]


class Outbreak(ebt.Model):
    """Flows both ways, at rates that depend on the stage, into other growth and another size."""

    births: str = ebt.option("pulsed", "kind of birth", choices=("pulsed", "continuous"))
    eggs: float = drawn("newborns per unit of size and year")
    gamma: float = drawn("growth rate constant")
    ripe: float = drawn("size at maturity")
    mu: float = drawn("background mortality")
    beta: float = drawn("transmission")
    shelter: float = drawn("relative exposure of the young")
    stunting: float = drawn("relative growth of the ill")
    virulence: float = drawn("their extra mortality")
    recovery: float = drawn("their rate of recovery")
    kept: float = drawn("share of the size that they keep when they recover")

    environment = {"ill_years": ""}
    settings = ebt.Settings(cycle=0.1, capacity=64)

    def populations(self) -> dict[str, ebt.Population]:
        return {"well": _Well(model=self), "ill": _Ill(model=self)}

    def start(self) -> dict[str, Any]:
        well = {"number": [3.0, 1.0], "size": [0.2, 0.9]}
        return {"ill_years": 0.0, "well": well, "ill": {"number": 0.2, "size": 0.5}}

    def dynamics(self, env: Any) -> dict[str, Any]:
        return {"ill_years": env.ill_number}


class Moulting(Breeder):
    """Moults that each individual sets off, a cull that the environment does, and a drawn date."""

    feeding: float = drawn("growth of the reserve")
    full: float = drawn("reserve that sets off a moult")
    risk: float = drawn("share that dies in a moult")
    mu: float = drawn("background mortality")
    damage: float = drawn("grazing that sets off a cull")
    date: float = drawn("time of year of a harvest")

    i_state, i_constants = {"reserve": ""}, {"size": ""}
    environment = {"grazed": "", "size_years": ""}

    def start(self) -> dict[str, Any]:
        founders = {"number": [3.0, 1.0], "reserve": [0.0, 0.1], "size": [0.2, 0.7]}
        return dict.fromkeys(self.environment, 0.0) | founders

    def birth(self, env: Any) -> dict[str, Any]:
        return {"reserve": 0.0, "size": 0.2}

    def growth(self, i: Any, env: Any) -> dict[str, Any]:
        return {"reserve": self.feeding * (1.5 - i.reserve)}

    def mortality(self, i: Any, env: Any) -> Any:
        return self.mu

    def effort(self, i: Any, env: Any) -> Any:
        return i.size

    @ebt.total()
    def bulk(self, i: Any, env: Any) -> Any:
        return i.size

    def dynamics(self, env: Any) -> dict[str, Any]:
        return {"grazed": env.bulk / (1 + env.bulk), "size_years": env.bulk}

    def pulses(self) -> list[ebt.Pulse]:
        def moulted(i: Any, env: Any) -> dict[str, Any]:
            return {"reserve": 0.0, "size": i.size + (1 - i.size) / 3}

        return [
            *self.spawning(),
            ebt.Pulse(when="reserve", above=self.full, survival=1 - self.risk, change=moulted),
            ebt.Pulse(when="grazed", above=self.damage, survival=0.6, environment={"grazed": 0.0}),
            ebt.Pulse(
                every=1.0, offset=self.date, survival=lambda i, env: 1 - self.harvest * i.size
            ),
        ]


class _Species(ebt.Population):
    model: "Guild"
    largest: float
    date: float

    i_state = {"size": ""}

    def birth(self, env: Any) -> dict[str, Any]:
        return {"size": 0.1}

    def stages(self) -> list[Any]:
        ripe = self.model.ripe * self.largest
        return [ebt.Stage("young"), ebt.Stage("adult", "size", above=ripe)]

    def growth(self, i: Any, env: Any) -> dict[str, Any]:
        return {"size": self.model.gamma * (self.largest - i.size)}

    def preference(self, ratio: Any) -> Any:
        return jnp.exp(-(jnp.log(ratio / self.model.ratio) ** 2) / 0.5)

    @ebt.interaction(predators="size")
    def risk(self, other: Any, env: Any) -> Any:
        return self.model.attack * other.size

    def mortality(self, i: Any, env: Any) -> Any:
        return self.model.mu + i.risk

    def clutch(self, i: Any, env: Any) -> Any:
        return self.model.eggs * i.size / (1 + env.number / 5) if i.adult else 0.0

    def fecundity(self, i: Any, env: Any) -> Any:
        return self.clutch(i, env) if self.model.births == "continuous" else 0.0

    def pulses(self) -> list[ebt.Pulse]:
        spawning = ebt.Pulse(every=1.0, offset=self.date, offspring=self.clutch)
        return [spawning] if self.model.births == "pulsed" else []


class Guild(ebt.Model):
    """Three species with their own thresholds and spawning dates, which eat each other by size."""

    births: str = ebt.option("pulsed", "kind of birth", choices=("pulsed", "continuous"))
    eggs: float = drawn("newborns per unit of size and year")
    gamma: float = drawn("growth rate constant")
    spread: float = drawn("ratio of successive species' greatest sizes")
    ripe: float = drawn("size at maturity, over the greatest")
    date: float = drawn("time of year at which the last species spawns")
    ratio: float = drawn("preferred size of predator over prey")
    attack: float = drawn("attack rate per unit of size")
    mu: float = drawn("background mortality")

    environment = {"adult_years": ""}
    settings = ebt.Settings(cycle=0.1, capacity=64)

    def populations(self) -> dict[str, ebt.Population]:
        rank = jnp.arange(3.0)
        largest, dates = ebt.each(self.spread**rank), ebt.each(self.date * (1 + rank) / 3)
        return {"fish": _Species(model=self, largest=largest, date=dates)}

    def start(self) -> dict[str, Any]:
        fish = {"number": [3.0, 1.0, 0.5], "size": [0.9, 0.5, 0.7]}
        return {"adult_years": ebt.each([0.0] * 3), "fish": fish}

    def dynamics(self, env: Any) -> dict[str, Any]:
        return {"adult_years": env.fish_number_adult}
