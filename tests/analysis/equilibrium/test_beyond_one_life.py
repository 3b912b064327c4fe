"""Interactions, flows, events and species, whose equilibria come from the period map."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import fsolve

import ebtjax as ebt

pytestmark = pytest.mark.slow


def test_a_shaded_forest(analysed):
    """The taller are the older, so one life and the shade above it solve a boundary problem."""

    def ends(unknowns):
        births, all_crowns = unknowns

        def rates(age, y):
            light, crown = np.exp(-y[1] / 200), 0.1 * y[0] ** 2 * np.exp(-0.05 * age)
            return [0.05 * (30 - y[0]) * light, -births * crown, 0.02 * crown * light]

        last = solve_ivp(rates, [0, 500], [0.5, all_crowns, 0], rtol=1e-9, atol=1e-9).y[:, -1]
        return [last[1], last[2] - 1]

    found = ebt.equilibrium(analysed.Forest(), cycle=2.0, capacity=96)
    assert [found["birth_rate"], found["crown"]] == pytest.approx(fsolve(ends, [3, 360]), rel=1e-3)


class Well(ebt.Population):
    beta: float
    i_state = {"length": ""}
    largest, death = 4.0, 0.3

    def birth(self, env):
        return {"length": 1.0}

    def growth(self, i, env):
        return {"length": 0.5 * (self.largest - i.length)}

    def mortality(self, i, env):
        return self.death

    @ebt.total()
    def size(self, i, env):
        return i.length

    def fecundity(self, i, env):
        return {"well": 0.5 * i.length * jnp.exp(-(env.well_size + env.ill_size) / 10)}

    def flows(self):
        return [ebt.Flow(rate=lambda i, env: self.beta * env.ill_number, to="ill")]


class Ill(Well):
    largest, death = 2.0, 0.6

    def flows(self):
        return []


class Epidemic(ebt.Model):
    beta = ebt.parameter(0.5, "", "transmission")

    def populations(self):
        return {"well": Well(beta=self.beta), "ill": Ill(beta=self.beta)}

    def start(self):
        return {"well": {"number": 3.0, "length": 2.0}, "ill": {"number": 0.5, "length": 2.0}}


def test_an_epidemic_and_its_eigenvalues():
    """Every rate is linear in length, so numbers and summed lengths obey four equations."""

    def rates(y):
        well, well_size, ill, ill_size = y
        births = 0.5 * (well_size + ill_size) * jnp.exp(-(well_size + ill_size) / 10)
        of_well = jnp.array([births - 0.3 * well, births + 2 * well - 0.8 * well_size])
        of_ill, caught = jnp.array([-0.6 * ill, ill - 1.1 * ill_size]), 0.5 * ill * y[:2]
        return jnp.append(of_well - caught, of_ill + caught)

    right = fsolve(jax.jit(rates), [1.2, 2, 2, 4])
    roots = np.linalg.eigvals(jax.jit(jax.jacfwd(rates))(right))
    found = ebt.stability(Epidemic(), cycle=0.5, step_error=1e-4, capacity=32, count=12)
    ours = [found.equilibrium[f"{n}_{x}"] for n in ("well", "ill") for x in ("number", "size")]
    assert ours == pytest.approx(right, rel=1e-3) and found.stable
    assert np.abs(found.eigenvalues - roots[np.argmax(roots.imag)]).min() < 2e-3


class Growing(ebt.Population):
    i_state = {"size": ""}
    speed = 1.0

    def birth(self, env):
        return {"size": 0.0}

    def growth(self, i, env):
        return {"size": self.speed}

    def mortality(self, i, env):
        return 0.5

    def inflow(self, env):
        return self.speed

    @ebt.total()
    def bulk(self, i, env):
        return i.size

    def flows(self):
        return [ebt.Flow(rate=0.5, to="stunted")] if self.speed else []


class Stunted(Growing):
    speed = 0.0


class Stunting(ebt.Model):
    def populations(self):
        return {"healthy": Growing(), "stunted": Stunted()}

    def start(self):
        """Nobody ever joins the stunted of the start."""
        return {"healthy": {"number": 1.0, "size": 0.0}, "stunted": {"number": 1.0, "size": -3.0}}


def test_those_who_stop_growing_on_arrival_have_a_stable_equilibrium():
    """Both have the density exp(-size), and the stunted recover at their death rate."""
    found = ebt.stability(Stunting(), cycle=0.125, capacity=32, tolerance=0.2)
    ours = [
        found.equilibrium[f"{n}_{x}"] for n in ("healthy", "stunted") for x in ("number", "bulk")
    ]
    assert ours == pytest.approx([1.0] * 4, rel=3e-3)
    assert found.stable and found.eigenvalues[0] == pytest.approx(-0.5, rel=1e-2)


class Harvested(ebt.Model):
    every = ebt.parameter(2.0, "", "between harvests")
    date = ebt.parameter(0.5, "", "of one of them")
    environment = {"N": ""}
    settings = ebt.Settings(cycle=0.125, solver="rk4")

    def start(self):
        return {"N": 0.5}

    def dynamics(self, env):
        return {"N": env.N * (1 - env.N)}

    def pulses(self):
        return [ebt.Pulse(every=self.every, offset=self.date, environment=self.halved)]

    def halved(self, env):
        return {"N": env.N / 2}


class Quota(Harvested):
    def pulses(self):
        return [ebt.Pulse(when="N", above=0.8, environment=self.halved)]


def test_a_pulse_whose_times_are_parameters():
    every = 2.5
    left = (np.exp(every) / 2 - 1) / (np.exp(every) - 1)
    right = 1 / (1 + (1 / left - 1) * np.exp(0.5 - every))
    assert ebt.equilibrium(Harvested(every=every))["N"] == pytest.approx(right, rel=1e-5)


def test_the_period_cannot_vary():
    with pytest.raises(ebt.InputError, match="every sets the interval"):
        ebt.continuation(Harvested(), {"every": (1, 3)})
    with pytest.raises(ebt.InputError, match="cannot be traced"):
        jax.grad(lambda every: ebt.equilibrium(Harvested(every=every))["N"])(2.0)


def test_a_state_that_a_pulse_keeps_runs_from_is_no_equilibrium():
    with pytest.raises(ebt.SolverError, match="beyond the level of a Pulse"):
        ebt.equilibrium(Quota())


class Feeder(ebt.Population):
    mu: float
    i_state = {"age": ""}

    def birth(self, env):
        return {"age": 0.0}

    def growth(self, i, env):
        return {"age": 1.0}

    def mortality(self, i, env):
        return self.mu

    def fecundity(self, i, env):
        return env.food[i.species] * (1 - jnp.exp(-i.age))


class Community(ebt.Model):
    environment = {"food": ""}

    def populations(self):
        return {"fish": Feeder(mu=ebt.each([0.5, 1.2], ["cod", "eel"]))}

    def start(self):
        fish = {"number": [1.0, 1.0], "age": [0.0, 0.0], "species": [0, 1]}
        return {"food": ebt.each([1.0, 1.0], ["cod", "eel"]), "fish": fish}

    def dynamics(self, env):
        return {"food": 2 - env.food - env.food * env.fish_number}


def test_one_species_of_many_may_be_absent():
    """Each needs the food μ (μ + 1), which for the second is more than there is."""
    found = ebt.equilibrium(Community(), cycle=0.125, capacity=44, tolerance=0.2)
    assert found.absent == ("fish[eel]",) and found["food[eel]"] == pytest.approx(2)
    assert found["fish_number"] == pytest.approx([2 / 0.75 - 1, 0], rel=1e-3)
    assert set(found.to_pandas()["species"]) == {"cod"}
    assert found.as_start()["food"] == pytest.approx([0.75, 2], rel=1e-3)
