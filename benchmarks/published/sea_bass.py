"""European sea bass under seasonal temperature, after Dye et al. See sea_bass.md."""

import jax.numpy as jnp

import ebtjax as ebt

P = ebt.parameter
YEAR, DECISION = 250.0, 200.0  # days


def ramp(value, low, half):
    """A cubic spline that rises from 0 at `low` through 1/2 at `half` to 1."""
    z = jnp.clip(1.5 * (value - low) / (half - low), 0, 3)
    cube = lambda u: jnp.maximum(u, 0) ** 3
    return (z**3 - 3 * cube(z - 1) + 3 * cube(z - 2)) / 6


def warmth(temperature, mass, q, q_e, top, top_e, best, best_e):
    """The factor, at most 1, by which temperature scales a rate."""
    lethal, optimum, log_q = top * mass**top_e, best * mass**best_e, jnp.log(q * mass**q_e)
    span = lethal - optimum
    x = (span * log_q * (1 + jnp.sqrt(1 + 40 / ((span + 2) * log_q)))) ** 2 / 400
    v = (lethal - temperature) / span
    return v**x * jnp.exp(x * (1 - v))


class SeaBass(ebt.Model):
    T_mean: float = P(12.85, "°C", "mean temperature")
    T_swing: float = P(5.3, "°C", "its amplitude")
    T_shift: float = P(187.0, "d", "its phase")
    egg_days: float = P(7.0, "d", "age at hatching")
    feeding_age: float = P(13.0, "d", "age at first feeding")
    w_birth: float = P(5.71e-4, "g", "mass of an egg")
    l_mature: float = P(42.0, "cm", "length at maturation")
    q_starve: float = P(0.2, "", "condition below which fish starve")
    q_juvenile: float = P(0.8, "", "juveniles' target condition")
    q_adult: float = P(1.2, "", "adults' target condition")
    q_spawn: float = P(0.8, "", "condition needed to spawn")
    mu: float = P(0.01, "1/d", "background mortality")
    mu_starve: float = P(0.2, "1/d", "scale of starvation mortality")
    mu_egg: float = P(0.3, "1/d", "mortality of eggs")
    mu_yolk: float = P(0.0, "1/d", "mortality of yolk-sac larvae")
    assimilation: float = P(0.65, "", "share of food that is assimilated")
    egg_yield: float = P(0.5, "", "share of gonads that becomes eggs")
    length_c: float = P(3.68, "cm", "length at 1 g")
    length_e: float = P(0.366, "", "its exponent")
    upkeep_c: float = P(0.03, "g/d", "maintenance at 1 g")
    upkeep_e: float = P(0.79, "", "its exponent")
    intake_c: float = P(0.3, "m³/d", "clearance at 1 g")
    intake_e: float = P(0.549, "", "its exponent")
    upkeep_T: tuple = P(
        (1.8, 0.077, 34.0, -0.044, 24.75, -0.03), "", "arguments of warmth", minimum=None
    )
    intake_T: tuple = P(
        (2.16, 0.07, 34.5, -0.042, 28.5, -0.044), "", "arguments of warmth", minimum=None
    )
    r_plankton: float = P(0.05, "1/d", "turnover of plankton")
    K_plankton: float = P(1.0, "g/m³", "plankton without fish")
    r_shrimp: float = P(0.05, "1/d", "turnover of shrimp")
    K_shrimp: float = P(2.25, "g/m³", "shrimp without fish")
    prey_fish: float = P(0.5, "g/m³", "prey fish, constant")

    i_state = {"age": "d", "bone": "g", "fat": "g", "gonads": "g"}
    i_constants = {"spawner": ""}
    environment = {"plankton": "g/m³", "shrimp": "g/m³"}
    time_unit = "d"
    settings = ebt.Settings(cycle=1.0, capacity=16)

    def start(self):
        first = {
            "number": 35.41217,
            "age": 1.0,
            "bone": 0.0003172222,
            "fat": 0.0002537778,
            "gonads": 0.0,
        }
        return {"plankton": 0.8, "shrimp": 0.8, "spawner": 0.0, **first}

    def birth(self, env):
        bone = self.w_birth / (1 + self.q_juvenile)
        return {
            "age": 0.0,
            "bone": bone,
            "fat": self.q_juvenile * bone,
            "gonads": 0.0,
            "spawner": 0.0,
        }

    def mass(self, i):
        return (1 + self.q_juvenile) * i.bone

    def length(self, i):
        return self.length_c * self.mass(i) ** self.length_e

    def condition(self, i):
        return (i.fat + i.gonads) / i.bone

    def stages(self):
        bone = (self.l_mature / self.length_c) ** (1 / self.length_e) / (1 + self.q_juvenile)
        larva = ebt.Condition("larva", "age", below=self.feeding_age)
        return [ebt.Stage("juvenile"), ebt.Stage("adult", "bone", above=bone), larva]

    @ebt.derived("°C")
    def temperature(self, env):
        return self.T_mean + self.T_swing * jnp.sin(2 * jnp.pi * (env.time + self.T_shift) / YEAR)

    def feeding(self, i):
        return ramp(i.age, self.feeding_age, self.feeding_age + 5)

    def diet(self, i):
        """The shares of plankton, shrimp and fish."""
        length = self.length(i)
        plankton, fish = 1 - ramp(length, 5.0, 10.0), ramp(length, 30.0, 35.0) / 2
        return plankton, 1 - plankton - fish, fish

    def intake(self, i, env):
        plankton, shrimp, fish = self.diet(i)
        food = plankton * env.plankton + shrimp * env.shrimp + fish * self.prey_fish
        m = self.mass(i)
        return (
            self.feeding(i)
            * food
            * self.intake_c
            * m**self.intake_e
            * warmth(env.temperature, m, *self.intake_T)
        )

    def lives_on_gonads(self, i):
        return (i.fat <= self.q_starve * i.bone) & (i.gonads >= 1e-6)

    def is_ready(self, i):
        return self.condition(i) >= self.q_spawn

    def dates(self):
        return DECISION, 0.0

    def growth(self, i, env):
        m = self.mass(i)
        upkeep = (
            self.feeding(i)
            * self.upkeep_c
            * m**self.upkeep_e
            * warmth(env.temperature, m, *self.upkeep_T)
        )
        net = self.assimilation * self.intake(i, env) - upkeep
        gain, loss = jnp.maximum(net, 0), jnp.minimum(net, 0)
        q = self.q_adult if i.adult else self.q_juvenile
        kappa = jnp.minimum(self.condition(i) / q, 1) ** 2 / (1 + q)
        stored = (1 - kappa) * gain
        drawn = i.spawner * jnp.where(self.lives_on_gonads(i), loss, 0.0)
        gonads = i.spawner * stored + drawn
        return {"age": 1.0, "bone": kappa * gain, "fat": stored + loss - gonads, "gonads": gonads}

    def mortality(self, i, env):
        hatched, feeding = ramp(i.age, self.egg_days, self.egg_days + 5), self.feeding(i)
        early = hatched * self.mu_yolk + (1 - hatched) * self.mu_egg
        starving = self.mu_starve * jnp.maximum(
            self.q_starve / jnp.maximum(self.condition(i), 1e-6) - 1, 0
        )
        later = feeding * (self.mu + starving) + (1 - feeding) * self.mu_yolk
        return early if i.larva else later

    @ebt.total("g/m³")
    def biomass(self, i, env):
        return i.bone + i.fat + i.gonads

    @ebt.total("g/(m³ d)")
    def on_plankton(self, i, env):
        return self.diet(i)[0] * self.intake(i, env)

    @ebt.total("g/(m³ d)")
    def on_shrimp(self, i, env):
        return self.diet(i)[1] * self.intake(i, env)

    def dynamics(self, env):
        return {
            "plankton": self.r_plankton * (self.K_plankton - env.plankton) - env.on_plankton,
            "shrimp": self.r_shrimp * (self.K_shrimp - env.shrimp) - env.on_shrimp,
        }

    def pulses(self):
        def decide(i, env):
            if not i.adult:
                return {"spawner": 0.0, "fat": i.fat, "gonads": i.gonads}
            ready = self.is_ready(i)
            kept = jnp.where(ready, self.q_spawn * i.bone, i.fat)
            return {"spawner": jnp.where(ready, 1.0, 0.0), "fat": kept, "gonads": i.fat - kept}

        decision, spawning = self.dates()
        return [
            ebt.Pulse(every=YEAR, offset=decision, change=decide),
            ebt.Pulse(
                every=YEAR,
                offset=spawning,
                offspring=lambda i, env: self.egg_yield * jnp.maximum(i.gonads, 0) / self.w_birth,
                change=lambda i, env: {"gonads": 0.0, "spawner": 0.0},
            ),
        ]


class DeclaredSeaBass(SeaBass):
    """The same, with every switch declared and its dates as parameters."""

    decision: float = P(DECISION, "d", "day of the year on which adults decide to spawn")
    spawning: float = P(YEAR, "d", "day of the year on which they spawn")

    def stages(self):
        return [
            *super().stages(),
            ebt.Condition("lean", lambda i, env: i.fat / i.bone, below=self.q_starve),
            ebt.Condition("ripe", "gonads", above=1e-6),
            ebt.Condition("ready", lambda i, env: self.condition(i), above=self.q_spawn),
        ]

    def lives_on_gonads(self, i):
        return i.lean and i.ripe

    def is_ready(self, i):
        return i.ready

    def dates(self):
        return self.decision, self.spawning
