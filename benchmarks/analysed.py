"""Small models on which the analyses are timed and checked, written as a user would."""

import jax.numpy as jnp

import ebtjax as ebt
from ebtjax.models import Daphnia


class TwoFoods(ebt.Model):
    """A consumer that divides its effort over two foods. Where s > 1, it pays to specialise."""

    x: float = ebt.parameter(0.3, "", "share of effort on the first food", maximum=1.0)
    s: float = ebt.parameter(1.5, "", "strength of the trade-off")
    K: float = ebt.parameter(4.0, "", "each food without consumers")

    i_state = {"age": "y"}
    environment = {"A": "", "B": ""}

    def start(self):
        return {"A": 1.0, "B": 1.0, "number": 1.0, "age": 0.0}

    def birth(self, env):
        return {"age": 0.0}

    def stages(self):
        return [ebt.Stage("juvenile"), ebt.Stage("adult", "age", above=1.0)]

    def growth(self, i, env):
        return {"age": 1.0}

    def mortality(self, i, env):
        return 0.5

    @ebt.total()
    def eats_A(self, i, env):
        return self.x**self.s * env.A

    @ebt.total()
    def eats_B(self, i, env):
        return (1 - self.x) ** self.s * env.B

    def fecundity(self, i, env):
        return i.eats_A + i.eats_B if i.adult else 0.0

    def dynamics(self, env):
        return {"A": self.K - env.A - env.eats_A, "B": self.K - env.B - env.eats_B}


class TwoMorphs(ebt.Model):
    """Two kinds of that consumer."""

    first: float = ebt.parameter(0.4, "", "x of one")
    second: float = ebt.parameter(0.65, "", "x of the other")
    s: float = ebt.parameter(1.5, "", "strength of the trade-off")

    environment = {"A": "", "B": ""}

    def populations(self):
        return {"one": TwoFoods(x=self.first, s=self.s), "other": TwoFoods(x=self.second, s=self.s)}

    def start(self):
        morphs = {"one": {"number": 5.0, "age": 0.0}, "other": {"number": 0.01, "age": 0.0}}
        return {"A": 1.0, "B": 1.0, **morphs}

    def dynamics(self, env):
        return {
            "A": 4 - env.A - env.one_eats_A - env.other_eats_A,
            "B": 4 - env.B - env.one_eats_B - env.other_eats_B,
        }


class Eggs(ebt.Model):
    """Eggs do not die, and hatch only if food is above 1. R0 is then food / 1.5."""

    first: float = ebt.parameter(2.0, "", "food at the start")

    i_state = {"development": ""}
    environment = {"food": ""}
    settings = ebt.Settings(cycle=0.1)

    def start(self):
        return {"food": self.first, "number": 1.0, "development": 0.0}

    def birth(self, env):
        return {"development": 0.0}

    def stages(self):
        return [ebt.Stage("egg"), ebt.Stage("adult", "development", above=1.0)]

    def growth(self, i, env):
        return {"development": env.food - i.development if i.egg else 0.0}

    def fecundity(self, i, env):
        return env.food if i.adult else 0.0

    def mortality(self, i, env):
        return 1.5 if i.adult else 0.0

    def dynamics(self, env):
        return {"food": 3 - env.food - env.food * env.number_adult}


class SprayedMedfly(ebt.Model):
    """Juveniles are sprayed every 11.6 days."""

    GROWTH_RATE = 0.0056131  # from the renewal equation on 14,848 phases of the spraying

    i_state = {"age": "d"}
    environment = {"poison": "1/d"}

    def start(self):
        return {"poison": 20.0, "number": 1.0, "age": 11.0}

    def birth(self, env):
        return {"age": 0.0}

    def stages(self):
        return [ebt.Stage("juvenile"), ebt.Stage("adult", "age", above=11.0)]

    def growth(self, i, env):
        return {"age": 1.0}

    def fecundity(self, i, env):
        return 47 * jnp.exp(-0.04 * (i.age - 11)) if i.adult else 0.0

    def mortality(self, i, env):
        return 0.00095 * jnp.exp(0.0581 * i.age) + (0.0 if i.adult else env.poison)

    def dynamics(self, env):
        return {"poison": -2 * env.poison}

    def pulses(self):
        return [ebt.Pulse(every=11.6, environment=lambda env: {"poison": 20.0})]


class Forest(ebt.Model):
    """Trees grow and set seed in the light that the taller ones leave."""

    seeds: float = ebt.parameter(0.02, "1/(m² y)", "seedlings for a crown's area in full light")

    i_state = {"height": "m"}

    def start(self):
        return {"number": 1.0, "height": 5.0}

    def birth(self, env):
        return {"height": 0.5}

    @ebt.total("m²")
    def crown(self, i, env):
        return 0.1 * i.height**2

    @ebt.interaction("m²", above="height")
    def shade(self, other, env):
        return other.crown

    def growth(self, i, env):
        return {"height": 0.05 * (30 - i.height) * jnp.exp(-i.shade / 200)}

    def mortality(self, i, env):
        return 0.05

    def fecundity(self, i, env):
        return self.seeds * i.crown * jnp.exp(-i.shade / 200)


class Cannibal(Daphnia):
    """Daphnia that eat those of about 40% of their own length."""

    mu = 0.12

    @ebt.interaction("1/d")
    def threat(self, i, other, env):
        mismatch = jnp.log(other.length / i.length / 2.5) / 0.4
        return 0.01 * other.length**2 * jnp.exp(-(mismatch**2))

    def mortality(self, i, env):
        return self.mu + i.threat
