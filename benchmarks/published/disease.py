"""A size-structured consumer with a disease, after de Roos's PSPM-disease. See disease.md.

Infection is continuous in the original, as in `ebtjax.models.Disease`. Here it is
split off: one pulse in the middle of every interval `split` moves those who catch it in that time.
"""

import jax.numpy as jnp

import ebtjax as ebt

VOLUME = 1000.0  # L


class Consumer(ebt.Population):
    """One health class. `p` is the whole model, for its parameters."""

    p: ebt.Model
    i_state = {"x": ""}  # log(mass / mass at birth)

    def birth(self, env):
        return {"x": 0.0}

    def stages(self):
        return [
            ebt.Stage("juvenile"),
            ebt.Stage("adult", "x", above=jnp.log(self.p.s_m / self.p.s_b), for_good=True),
        ]

    def intake(self, i, env):
        p = self.p
        return (p.q if i.adult else 2 - p.q) * p.M * env.R / (p.H + env.R)

    def production(self, i, env):
        return self.p.sigma * self.intake(i, env) - self.maintenance(i)

    def growth(self, i, env):
        return {"x": 0.0 if i.adult else jnp.maximum(self.production(i, env), 0)}

    def mortality(self, i, env):
        return self.background(i) + jnp.maximum(-self.production(i, env), 0)

    def fecundity(self, i, env):
        eggs = jnp.maximum(self.production(i, env), 0) * self.p.s_m / self.p.s_b if i.adult else 0.0
        return {"S": eggs}

    @ebt.total("mg/L")
    def biomass(self, i, env):
        return (self.p.s_m if i.adult else self.p.s_b * jnp.exp(i.x)) / VOLUME

    @ebt.total("mg/(L d)")
    def grazing(self, i, env):
        return self.intake(i, env) * i.biomass


class Susceptible(Consumer):
    def maintenance(self, i):
        return self.p.T

    def background(self, i):
        return self.p.mu

    def pulses(self):
        dt = self.p.split

        # The exact solution of dI/dt = beta S I; 1 - exp(-beta I dt) is of first order.
        def caught(i, env):
            everyone = env.S_number + env.I_number
            more = env.I_number * jnp.expm1(self.p.beta * everyone / VOLUME * dt)
            return more / (everyone + more)

        return [ebt.Pulse(every=dt, offset=dt / 2, move=caught, to="I")]


class Infected(Consumer):
    def maintenance(self, i):
        return self.p.T + self.p.T_I + (self.p.T_IA if i.adult else self.p.T_IJ)

    def background(self, i):
        return self.p.mu + self.p.mu_I + (self.p.mu_IA if i.adult else self.p.mu_IJ)

    def pulses(self):
        return [
            ebt.Pulse(
                at=[200.0],
                stock=lambda env: {"number": self.p.introduced, "x": jnp.log(self.p.s_b)},
            )
        ]


class Disease(ebt.Model):
    rho: float = ebt.parameter(0.1, "1/d", "turnover of the resource")
    R_max: float = ebt.parameter(100.0, "mg/L", "resource without consumers")
    s_b: float = ebt.parameter(0.1, "mg", "mass at birth")
    s_m: float = ebt.parameter(1.0, "mg", "adult mass")
    M: float = ebt.parameter(1.0, "1/d", "greatest intake per mass")
    q: float = ebt.parameter(0.75, "", "adults' relative intake")
    H: float = ebt.parameter(3.0, "mg/L", "half saturation")
    sigma: float = ebt.parameter(0.5, "", "assimilation efficiency")
    T: float = ebt.parameter(0.1, "1/d", "maintenance")
    T_I: float = ebt.parameter(0.1, "1/d", "extra maintenance if infected")
    T_IJ: float = ebt.parameter(0.0, "1/d", "more of it for infected juveniles")
    T_IA: float = ebt.parameter(0.0, "1/d", "more of it for infected adults")
    mu: float = ebt.parameter(0.015, "1/d", "background mortality")
    mu_I: float = ebt.parameter(0.0, "1/d", "extra mortality if infected")
    mu_IJ: float = ebt.parameter(0.0, "1/d", "more of it for infected juveniles")
    mu_IA: float = ebt.parameter(0.0, "1/d", "more of it for infected adults")
    beta: float = ebt.parameter(1e-3, "L/d", "transmission")
    introduced: float = ebt.parameter(14000.0, "", "infected that are added on day 200")
    split: float = ebt.option(0.5, "days between the pulses of infection")

    environment = {"R": "mg/L"}
    time_unit = "d"
    settings = ebt.Settings(cycle=0.5)

    def populations(self):
        return {"S": Susceptible(p=self), "I": Infected(p=self)}

    def dynamics(self, env):
        return {"R": self.rho * (self.R_max - env.R) - env.S_grazing - env.I_grazing}
