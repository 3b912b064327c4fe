"""A fish that builds up reserves through the summer and spawns them in spring."""

from typing import Any

import jax.numpy as jnp

import ebtjax as ebt


class SeasonalFish(ebt.Model):
    """Planktivorous fish with irreversible and reserve mass, starvation and yearly spawning.

    The roach model of Persson et al. (1998), Theoretical Population Biology 54:270. Winter is
    skipped, so a year lasts one growing season. The optional cannibalism is in the spirit of
    Claessen et al. (2000). Its values are illustrative, as are `K`, `w_b`, `s`, `q_min`, `season`
    and the attack rate on zooplankton: with them each strong year class starves its parents.
    """

    rho: float = ebt.parameter(0.1, "1/d", "regrowth rate of the zooplankton")
    K: float = ebt.parameter(25.0, "1/L", "zooplankton density without fish", positive=True)
    w_prey: float = ebt.parameter(1.1e-5, "g", "mass of a zooplankter", positive=True)
    A_max: float = ebt.parameter(3e4, "L/d", "highest attack rate on zooplankton")
    w_opt: float = ebt.parameter(50.0, "g", "standard mass with that attack rate", positive=True)
    alpha: float = ebt.parameter(0.5, "", "size scaling of the attack rate")
    xi_1: float = ebt.parameter(4e-6, "d", "least handling time of a zooplankter")
    xi_2: float = ebt.parameter(8.19e-5, "d", "further handling time for a fish of 1 g")
    xi_3: float = ebt.parameter(0.68, "", "decline of handling time among small fish")
    xi_4: float = ebt.parameter(1.15e-3, "1/g", "rise of handling time among large fish")
    k_e: float = ebt.parameter(0.61, "", "assimilated share of the intake", maximum=1.0)
    m_1: float = ebt.parameter(0.033, "g/d", "maintenance of a fish of 1 g")
    m_2: float = ebt.parameter(0.77, "", "allometric exponent of maintenance")
    w_b: float = ebt.parameter(0.0014, "g", "mass of an egg", positive=True)
    x_f: float = ebt.parameter(5.0, "g", "irreversible mass at maturation", positive=True)
    q_j: float = ebt.parameter(0.742, "", "best condition of juveniles", positive=True)
    q_a: float = ebt.parameter(1.0, "", "best condition of adults", positive=True)
    q_s: float = ebt.parameter(0.2, "", "condition below which starvation kills")
    q_min: float = ebt.parameter(0.02, "", "condition that nobody survives", positive=True)
    k_r: float = ebt.parameter(0.5, "", "share of gonad mass that becomes larvae", maximum=1.0)
    mu: float = ebt.parameter(0.01, "1/d", "background mortality rate")
    s: float = ebt.parameter(0.2, "1/d", "scale of starvation mortality")
    beta: float = ebt.parameter(200.0, "L/d", "attack rate of a 1 g cannibal on its best victim")
    sigma: float = ebt.parameter(0.2, "", "allometric exponent of that attack rate")
    delta: float = ebt.parameter(0.06, "", "least victim length per own length", maximum=0.15)
    phi: float = ebt.parameter(0.2, "", "best such ratio", minimum=0.16, maximum=0.35)
    epsilon: float = ebt.parameter(0.45, "", "greatest such ratio", minimum=0.36)
    season: float = ebt.option(90.0, "days in the growing season")
    cannibalism: bool = ebt.option(False, "whether large fish eat small ones")

    i_state = {"irreversible": "g", "reserve": "g"}
    environment = {"zooplankton": "1/L"}
    time_unit, number_unit = "d", "1/L"
    settings = ebt.Settings(cycle=0.5, capacity=16, step_error=1e-3)

    def start(self) -> dict[str, Any]:
        return {"zooplankton": self.K, "number": 1e-3, **self.birth(None)}

    def birth(self, env: Any) -> dict[str, Any]:
        irreversible = self.w_b / (1 + self.q_j)
        return {"irreversible": irreversible, "reserve": self.q_j * irreversible}

    def stages(self) -> list[ebt.Stage | ebt.Limit]:
        return [
            ebt.Stage("juvenile"),
            ebt.Stage("adult", "irreversible", above=self.x_f, for_good=True),
            ebt.Limit(lambda i, env: self.condition(i), below=self.q_min),
        ]

    def condition(self, i: Any) -> Any:
        return i.reserve / i.irreversible

    def standard_mass(self, i: Any) -> Any:
        """What foraging depends on: the mass in good condition, without gonads."""
        return (1 + self.q_j) * i.irreversible

    def plankton_encounter(self, i: Any, env: Any) -> Any:
        """In grams a day."""
        size = self.standard_mass(i) / self.w_opt
        attack = self.A_max * jnp.exp(self.alpha * (jnp.log(size) + 1 - size))
        return attack * self.w_prey * env.zooplankton

    def attack(self, cannibal: Any, victim: Any) -> Any:
        lengths = jnp.cbrt(victim.irreversible / cannibal.irreversible)
        rising = (lengths - self.delta) / (self.phi - self.delta)
        falling = (self.epsilon - lengths) / (self.epsilon - self.phi)
        window = jnp.maximum(jnp.minimum(rising, falling), 0.0)
        return self.beta * self.standard_mass(cannibal) ** self.sigma * window

    @ebt.interaction("g/d")
    def victim_encounter(self, i: Any, other: Any, env: Any) -> Any:
        return self.attack(i, other) * (other.irreversible + other.reserve)

    @ebt.interaction("1/d")
    def risk(self, i: Any, other: Any, env: Any) -> Any:
        return self.attack(other, i) * self.searching(other, env)

    def encounter(self, i: Any, env: Any) -> Any:
        return self.plankton_encounter(i, env) + (i.victim_encounter if self.cannibalism else 0.0)

    def searching(self, i: Any, env: Any) -> Any:
        """The share of its time that a fish is not handling food."""
        w = self.standard_mass(i)
        handling = (self.xi_1 + self.xi_2 * w**-self.xi_3 * jnp.exp(self.xi_4 * w)) / self.w_prey
        return 1 / (1 + handling * self.encounter(i, env))

    def growth(self, i: Any, env: Any) -> dict[str, Any]:
        maintenance = self.m_1 * (i.irreversible + i.reserve) ** self.m_2
        surplus = self.k_e * self.encounter(i, env) * self.searching(i, env) - maintenance
        best = self.q_a if i.adult else self.q_j
        # Only reserves shrink, and the leaner a fish is the more of a surplus goes to them.
        building = self.condition(i) / ((1 + best) * best) * jnp.maximum(surplus, 0.0)
        return {"irreversible": building, "reserve": surplus - building}

    def mortality(self, i: Any, env: Any) -> Any:
        condition = jnp.maximum(self.condition(i), self.q_min / 2)  # a step may overrun the Limit
        starvation = self.s * jnp.maximum(self.q_s / condition - 1, 0.0)
        return self.mu + starvation + (i.risk if self.cannibalism else 0.0)

    def gonads(self, i: Any) -> Any:
        return jnp.maximum(i.reserve - self.q_j * i.irreversible, 0.0) if i.adult else 0.0

    def pulses(self) -> list[ebt.Pulse]:
        spawn = ebt.Pulse(
            every=self.season,
            offspring=lambda i, env: self.k_r * self.gonads(i) / self.w_b,
            change=lambda i, env: {"reserve": i.reserve - self.gonads(i)},
        )
        return [spawn]

    @ebt.total("g/L")
    def biomass(self, i: Any, env: Any) -> Any:
        return i.irreversible + i.reserve

    @ebt.total("1/(L d)")
    def grazing(self, i: Any, env: Any) -> Any:
        return self.plankton_encounter(i, env) * self.searching(i, env) / self.w_prey

    def dynamics(self, env: Any) -> dict[str, Any]:
        return {"zooplankton": self.rho * (self.K - env.zooplankton) - env.grazing}
