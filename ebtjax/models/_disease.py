"""A size-structured consumer with a disease: a template for flows between populations."""

from typing import Any

import jax.numpy as jnp

import ebtjax as ebt


class Disease(ebt.Model):
    """A consumer whose infected individuals pay more for maintenance.

    After de Roos's PSPM-disease, with the consumer of de Roos, Metz & Persson (2013).
    """

    rho: float = ebt.parameter(0.1, "1/d", "turnover of the resource")
    R_max: float = ebt.parameter(100.0, "mg/L", "resource without consumers")
    s_b: float = ebt.parameter(0.1, "mg", "mass at birth", positive=True)
    s_m: float = ebt.parameter(1.0, "mg", "adult mass", positive=True)
    M: float = ebt.parameter(1.0, "1/d", "greatest intake per mass")
    q: float = ebt.parameter(0.75, "", "adults' relative intake; juveniles have 2 - q", maximum=2)
    H: float = ebt.parameter(3.0, "mg/L", "half-saturation resource density", positive=True)
    sigma: float = ebt.parameter(0.5, "", "assimilation efficiency", maximum=1.0)
    T: float = ebt.parameter(0.1, "1/d", "maintenance per mass")
    T_I: float = ebt.parameter(0.1, "1/d", "extra maintenance of the infected")
    mu: float = ebt.parameter(0.015, "1/d", "background mortality")
    mu_I: float = ebt.parameter(0.0, "1/d", "extra mortality of the infected")
    beta: float = ebt.parameter(1e-3, "L/d", "transmission")
    recovery: float = ebt.parameter(0.0, "1/d", "rate at which the infected become susceptible")

    environment = {"R": "mg/L"}
    time_unit = "d"
    settings = ebt.Settings(cycle=0.25, capacity=128)

    def populations(self) -> dict[str, ebt.Population]:
        return {"S": Susceptible(model=self), "I": Infected(model=self)}

    def start(self) -> dict[str, Any]:
        grown = jnp.log(self.s_m / self.s_b)
        healthy = {"number": [25.0, 32.0], "x": [0.4 * grown, 1.1 * grown], "x_width": [1.3, 0.0]}
        infected = {"number": 14.0, "x": 0.3 * grown, "x_width": 1.1}
        return {"R": 1.25, "S": healthy, "I": infected}

    def dynamics(self, env: Any) -> dict[str, Any]:
        return {"R": self.rho * (self.R_max - env.R) - env.S_grazing - env.I_grazing}


class Susceptible(ebt.Population):
    model: Disease

    i_state = {"x": ""}  # the logarithm of mass over mass at birth
    number_unit = "1/L"

    def birth(self, env: Any) -> dict[str, Any]:
        return {"x": 0.0}

    def stages(self) -> list[ebt.Stage]:
        grown = jnp.log(self.model.s_m / self.model.s_b)
        return [ebt.Stage("juvenile"), ebt.Stage("adult", "x", above=grown, for_good=True)]

    def intake(self, i: Any, env: Any) -> Any:
        m = self.model
        return (m.q if i.adult else 2 - m.q) * m.M * env.R / (m.H + env.R)

    def production(self, i: Any, env: Any) -> Any:
        return self.model.sigma * self.intake(i, env) - self.model.T

    def growth(self, i: Any, env: Any) -> dict[str, Any]:
        return {"x": 0.0 if i.adult else jnp.maximum(self.production(i, env), 0)}

    def mortality(self, i: Any, env: Any) -> Any:
        return self.model.mu + jnp.maximum(-self.production(i, env), 0)

    def fecundity(self, i: Any, env: Any) -> Any:
        eggs = jnp.maximum(self.production(i, env), 0) * self.model.s_m / self.model.s_b
        return {"S": eggs if i.adult else 0.0}

    def flows(self) -> list[ebt.Flow]:
        return [ebt.Flow(rate=lambda i, env: self.model.beta * env.I_number, to="I")]

    @ebt.total("mg/L")
    def biomass(self, i: Any, env: Any) -> Any:
        return self.model.s_m if i.adult else self.model.s_b * jnp.exp(i.x)

    @ebt.total("mg/(L d)")
    def grazing(self, i: Any, env: Any) -> Any:
        return self.intake(i, env) * i.biomass


class Infected(Susceptible):
    def production(self, i: Any, env: Any) -> Any:
        return super().production(i, env) - self.model.T_I

    def mortality(self, i: Any, env: Any) -> Any:
        return super().mortality(i, env) + self.model.mu_I

    def flows(self) -> list[ebt.Flow]:
        return [ebt.Flow(rate=self.model.recovery, to="S")]
