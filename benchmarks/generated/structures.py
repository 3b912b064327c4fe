"""A few model structures that between them use every kind of threshold and pulse.

All that is drawn is a parameter, so the draws of one structure share a compiled program. Pulses,
outputs and the founders' ages lie on multiples of `BEAT`, so a threshold of age that is such a
multiple is reached exactly at a pulse or an output.
"""

from dataclasses import fields
from typing import Any

import jax.numpy as jnp
import numpy as np

import ebtjax as ebt

BEAT = 0.25
TIMES = np.arange(0.0, 8.5, 0.5)


def drawn(description: str) -> Any:
    return ebt.parameter(1.0, "", description)


class Breeder(ebt.Model):
    """Births are continuous or yearly, and crowding bounds them."""

    births: str = ebt.option("pulsed", "kind of birth", choices=("pulsed", "continuous"))
    eggs: float = drawn("newborns per breeder and year")
    harvest: float = drawn("share taken by a pulse")

    time_unit = "y"
    settings = ebt.Settings(cycle=0.1)

    def effort(self, i: Any, env: Any) -> Any:
        raise NotImplementedError

    def clutch(self, i: Any, env: Any) -> Any:
        return self.eggs * self.effort(i, env) / (1 + env.number / 20)

    def fecundity(self, i: Any, env: Any) -> Any:
        return self.clutch(i, env) if self.births == "continuous" else 0.0

    def spawning(self) -> list[ebt.Pulse]:
        return [ebt.Pulse(every=1.0, offspring=self.clutch)] if self.births == "pulsed" else []


class Ladder(Breeder):
    """Stages of age, short or long, with death rates far apart, a jump and a greatest age."""

    hatching: float = drawn("age at the end of the egg stage")
    larval_time: float = drawn("length of the larval stage")
    pupal_time: float = drawn("length of the pupal stage")
    oldest: float = drawn("greatest age")
    mu_egg: float = drawn("mortality of eggs")
    mu_larva: float = drawn("mortality of larvae")
    mu_pupa: float = drawn("mortality of pupae")
    mu_adult: float = drawn("mortality of adults")
    feeding: float = drawn("growth rate of larvae")
    kept: float = drawn("share of the mass that an adult keeps")

    i_state = {"age": "y", "mass": ""}
    environment = {"larva_years": "", "pupa_years": "", "catch": ""}

    def start(self) -> dict[str, Any]:
        founders = {"number": [3.0, 1.0], "age": [0.0, 6 * BEAT], "mass": [1.0, 1.5]}
        return dict.fromkeys(self.environment, 0.0) | founders

    def birth(self, env: Any) -> dict[str, Any]:
        return {"age": 0.0, "mass": 1.0}

    def stages(self) -> list[Any]:
        pupation = self.hatching + self.larval_time
        return [
            ebt.Stage("egg"),
            ebt.Stage("larva", "age", above=self.hatching),
            ebt.Stage("pupa", "age", above=pupation, for_good=True),
            ebt.Stage("adult", "age", above=pupation + self.pupal_time, jump=self.emergence),
            ebt.Limit("age", above=self.oldest),
        ]

    def emergence(self, i: Any, env: Any) -> dict[str, Any]:
        return {"mass": self.kept * i.mass}

    def growth(self, i: Any, env: Any) -> dict[str, Any]:
        return {"age": 1.0, "mass": self.feeding * (3 - i.mass) if i.larva else 0.0}

    def mortality(self, i: Any, env: Any) -> Any:
        return getattr(self, f"mu_{i.stage}")

    def effort(self, i: Any, env: Any) -> Any:
        return i.mass if i.adult else 0.0

    def dynamics(self, env: Any) -> dict[str, Any]:
        return {"larva_years": env.number_larva, "pupa_years": env.number_pupa, "catch": 0.0}

    def pulses(self) -> list[ebt.Pulse]:
        collecting = ebt.Pulse(
            every=1.0,
            offset=BEAT,
            survival=lambda i, env: 1 - self.harvest if i.larva else 1.0,
            environment=lambda env: {"catch": env.catch + self.harvest * env.number_larva},
        )
        return [*self.spawning(), collecting]


class Seasons(Breeder):
    """Windows in the year, short or long: an open season, a one-way stage and a killing frost."""

    opens: float = drawn("time of year at which fishing opens")
    open_time: float = drawn("length of the open season")
    spring: float = drawn("time of year around which the young settle")
    spring_time: float = drawn("length of that window")
    frost_time: float = drawn("length of the frost that ends each year")
    frail: float = drawn("age from which the frost kills")
    ripe: float = drawn("age at maturity")
    mu: float = drawn("natural mortality")
    fishing: float = drawn("mortality in the open season")

    i_state = {"age": "y"}
    environment = {"catch": "", "settled_years": ""}

    def start(self) -> dict[str, Any]:
        founders = {"number": [3.0, 1.0], "age": [0.0, 3 * BEAT]}
        return dict.fromkeys(self.environment, 0.0) | founders

    def birth(self, env: Any) -> dict[str, Any]:
        return {"age": 0.0}

    def stages(self) -> list[Any]:
        def season(i: Any, env: Any) -> Any:
            return env.time % 1

        def springlike(i: Any, env: Any) -> Any:
            return jnp.cos(2 * jnp.pi * (env.time - self.spring))

        def exposure(i: Any, env: Any) -> Any:
            return jnp.minimum(env.time % 1 - (1 - self.frost_time), i.age - self.frail)

        thaw = jnp.cos(jnp.pi * self.spring_time)
        return [
            ebt.Stage("drifting"),
            ebt.Stage("settled", springlike, above=thaw, for_good=True),
            ebt.Stage("adult", "age", above=self.ripe),
            ebt.Condition("opened", season, above=self.opens),
            ebt.Condition("not_closed", season, below=self.opens + self.open_time),
            ebt.Limit(exposure, above=0.0),
        ]

    def growth(self, i: Any, env: Any) -> dict[str, Any]:
        return {"age": 1.0}

    @ebt.total()
    def caught(self, i: Any, env: Any) -> Any:
        return self.fishing if i.opened and i.not_closed and not i.drifting else 0.0

    def mortality(self, i: Any, env: Any) -> Any:
        return self.mu + i.caught

    def effort(self, i: Any, env: Any) -> Any:
        return 1.0 if i.adult else 0.0

    def dynamics(self, env: Any) -> dict[str, Any]:
        return {"catch": env.caught, "settled_years": env.number_settled}

    def pulses(self) -> list[ebt.Pulse]:
        def survival(i: Any, env: Any) -> Any:
            return 1 - self.harvest if i.opened and i.adult else 1.0

        return [ebt.Pulse(every=1.0, offset=2 * BEAT, survival=survival), *self.spawning()]


class Shrinking(Breeder):
    """Grazers that grow and shrink with their food, back and forth over thresholds of size."""

    gamma: float = drawn("growth rate constant")
    adult_pace: float = drawn("growth of adults, relative to that of others")
    swing: float = drawn("relative amplitude of the supply of food")
    period: float = drawn("its period")
    medium: float = drawn("size at the end of the first stage")
    medium_range: float = drawn("range of sizes in the second stage")
    least: float = drawn("size below which individuals die")
    famine: float = drawn("food below which they starve")
    mu: float = drawn("background mortality")
    mu_medium: float = drawn("extra mortality in the second stage")
    mu_hungry: float = drawn("extra mortality in a famine")

    i_state = {"size": ""}
    environment = {"food": "", "medium_years": ""}

    def start(self) -> dict[str, Any]:
        return {"food": 1.0, "medium_years": 0.0, "number": [2.0, 1.0], "size": [0.3, 0.9]}

    def birth(self, env: Any) -> dict[str, Any]:
        return {"size": 0.3}

    def stages(self) -> list[Any]:
        return [
            ebt.Stage("small"),
            ebt.Stage("medium", "size", above=self.medium),
            ebt.Stage("adult", "size", above=self.medium + self.medium_range),
            ebt.Condition("hungry", "food", below=self.famine),
            ebt.Limit("size", below=self.least),
        ]

    def growth(self, i: Any, env: Any) -> dict[str, Any]:
        return {"size": self.gamma * (self.adult_pace if i.adult else 1.0) * (env.food - i.size)}

    def mortality(self, i: Any, env: Any) -> Any:
        return self.mu + self.mu_medium * i.medium + self.mu_hungry * i.hungry

    def effort(self, i: Any, env: Any) -> Any:
        return i.size if i.adult and not i.hungry else 0.0

    @ebt.total()
    def grazing(self, i: Any, env: Any) -> Any:
        return 0.1 * env.food * i.size**2

    def dynamics(self, env: Any) -> dict[str, Any]:
        supply = 1 + self.swing * jnp.sin(2 * jnp.pi * env.time / self.period)
        return {"food": 3 * (supply - env.food) - env.grazing, "medium_years": env.number_medium}

    def pulses(self) -> list[ebt.Pulse]:
        def cropped(i: Any, env: Any) -> dict[str, Any]:
            return {"size": (1 - self.harvest / 2) * i.size if i.adult else i.size}

        return [*self.spawning(), ebt.Pulse(every=3.0, offset=5 * BEAT, change=cropped)]


class _Sea(ebt.Population):
    eggs: float
    gamma: float
    largest: float
    mu: float
    births: str = ebt.option("pulsed", "kind of birth")

    i_state = {"size": ""}

    def birth(self, env: Any) -> dict[str, Any]:
        return {"size": 0.1}

    def stages(self) -> list[Any]:
        return [ebt.Limit("size", above=self.largest)]

    def growth(self, i: Any, env: Any) -> dict[str, Any]:
        return {"size": self.gamma * (2 - i.size)}

    def mortality(self, i: Any, env: Any) -> Any:
        return self.mu

    def clutch(self, i: Any, env: Any) -> dict[str, Any]:
        each = self.eggs * i.size / (1 + env.number / 5)
        return {"river": [0.7 * each, 0.3 * each]}

    def fecundity(self, i: Any, env: Any) -> Any:
        return self.clutch(i, env) if self.births == "continuous" else 0.0

    def pulses(self) -> list[ebt.Pulse]:
        is_pulsed = self.births == "pulsed"
        return [ebt.Pulse(every=1.0, offspring=self.clutch)] if is_pulsed else []

    @ebt.total()
    def mass(self, i: Any, env: Any) -> Any:
        return i.size**3


class _River(ebt.Population):
    gamma: float
    large_egg: float
    smolt_size: float
    kept: float
    leaving: float
    mu: float
    mu_fry: float
    fry_range: float

    i_state = {"size": ""}

    def birth(self, env: Any) -> list[dict[str, Any]]:
        return [{"size": 0.1}, {"size": self.large_egg}]

    def stages(self) -> list[Any]:
        def smolting(i: Any, env: Any) -> dict[str, Any]:
            return {"size": self.kept * i.size}

        smolt = ebt.Stage("smolt", "size", above=self.smolt_size, jump=smolting)
        return [ebt.Stage("parr"), smolt]

    def growth(self, i: Any, env: Any) -> dict[str, Any]:
        return {"size": self.gamma * (1 - i.size)}

    def mortality(self, i: Any, env: Any) -> Any:
        return self.mu + self.mu_fry * jnp.exp(-(i.size - 0.1) / self.fry_range)

    def pulses(self) -> list[ebt.Pulse]:
        def leaving(i: Any, env: Any) -> Any:
            return self.leaving if i.smolt else 0.0

        return [
            ebt.Pulse(every=1.0, offset=2 * BEAT, move=leaving, to="sea"),
            ebt.Pulse(at=[13 * BEAT], stock={"number": 1.0, "size": 0.4, "size_width": 0.2}),
        ]


class Migration(ebt.Model):
    """Two populations and states at birth, a wide start, steep mortality and a limit of size."""

    births: str = ebt.option("pulsed", "kind of birth", choices=("pulsed", "continuous"))
    eggs: float = drawn("newborns per unit of size and year")
    gamma: float = drawn("growth rate constant")
    large_egg: float = drawn("the larger size at birth")
    smolt_size: float = drawn("size at smolting")
    kept: float = drawn("share of the size that a smolt keeps")
    leaving: float = drawn("share of smolts that go to sea each year")
    largest: float = drawn("size at which fish die; they grow towards 2")
    mu: float = drawn("background mortality")
    mu_fry: float = drawn("extra mortality of the smallest")
    fry_range: float = drawn("range of sizes over which it fades")

    environment = {"mass_years": ""}
    time_unit = "y"
    settings = ebt.Settings(cycle=0.1)

    def populations(self) -> dict[str, ebt.Population]:
        def built(kind: type[ebt.Population]) -> ebt.Population:
            return kind(**{field.name: getattr(self, field.name) for field in fields(kind)})

        return {"river": built(_River), "sea": built(_Sea)}

    def start(self) -> dict[str, Any]:
        river = {"number": 2.0, "size": 0.4, "size_width": 0.5}
        return {"mass_years": 0.0, "river": river, "sea": {"number": 1.0, "size": 1.0}}

    def dynamics(self, env: Any) -> dict[str, Any]:
        return {"mass_years": env.sea_mass}
