"""Mutants among residents that cycle, or whose life has pulses and flows."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import ebtjax as ebt

pytestmark = pytest.mark.slow


def intake(half, food):
    return half**0.5 * food / (half + food)


class Grazer(ebt.Model):
    """Age changes nothing, so this is the model of Rosenzweig and MacArthur, on its cycle."""

    half = ebt.parameter(0.3, "", "half-saturation density; a lower one costs greatest intake")
    i_state, environment = {"age": ""}, {"food": ""}

    def start(self):
        return {"food": 0.5, "number": 0.3, "age": 0.0}

    def birth(self, env):
        return {"age": 0.0}

    def growth(self, i, env):
        return {"age": 1.0}

    def mortality(self, i, env):
        return 0.2

    def fecundity(self, i, env):
        return intake(self.half, env.food)

    def dynamics(self, env):
        return {"food": env.food * (1 - env.food / 1.2) - env.number * intake(self.half, env.food)}


def test_fitness_on_a_cycle():
    """At the unstable equilibrium both signs would be the other way."""
    mutants = np.array([0.2, 0.5])

    def rates(_, y):
        food, number, own = y[0], y[1], intake(0.3, y[0])
        gains = intake(mutants, food) - 0.2
        return [food * (1 - food / 1.2) - number * own, (own - 0.2) * number, *gains]

    def trough(_, y):
        return intake(0.3, y[0]) - 0.2

    trough.direction = 1
    cycle = solve_ivp(rates, [0, 400], [0.5, 0.3, 0, 0], events=trough, rtol=1e-9, atol=1e-12)
    right = np.diff(cycle.y_events[0][-2:, 2:], axis=0)[0] / np.diff(cycle.t_events[0])[-1]
    settings = {"cycle": 0.125, "capacity": 32, "solver": "rk4"}
    found = ebt.invasion_fitness(Grazer(), {"half": mutants}, attractor=True, **settings)
    assert found == pytest.approx(right, rel=2e-3)


class Annual(ebt.Model):
    """A harvest, and at the same instant births that depend on how many it has left."""

    eggs = ebt.parameter(6.0, "", "at low density")
    crowding = ebt.parameter(1.0, "", "how strongly that falls with the number")
    date = ebt.parameter(0.5, "", "of the harvest and the births")
    i_state = {"age": ""}
    settings = ebt.Settings(cycle=0.25, capacity=8)

    def start(self):
        return {"number": 1.0, "age": 0.0}

    def birth(self, env):
        return {"age": 0.0}

    def growth(self, i, env):
        return {"age": 1.0}

    def pulses(self):
        def spawn(i, env):
            return self.eggs * jnp.exp(-self.crowding * env.number)

        when = {"every": 1.0, "offset": self.date}
        return [ebt.Pulse(**when, survival=0.5), ebt.Pulse(**when, offspring=spawn, survival=0.0)]


def test_a_mutant_sees_the_pulses_in_the_order_that_the_resident_does():
    """The harvest leaves ln 3 residents, so the mutant multiplies by eggs / 2 × 3^-crowding."""
    found = ebt.invasion_fitness(Annual(), {"eggs": 5.0, "crowding": 0.5})
    assert found == pytest.approx(np.log(2.5 / 3**0.5), rel=1e-3)
