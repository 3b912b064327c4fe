"""Pulses whose times come from parameters, the environment or each individual's state."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ebtjax as ebt
from ebtjax._accuracy.measures import relative_error


class Fishery(ebt.Model):
    """Each year a share is caught, the larger the bigger the fish are by then."""

    opening: float = 0.3
    i_state = {"size": ""}
    settings = ebt.Settings(cycle=0.5, capacity=4)

    def birth(self, env):
        return {"size": 0.0}

    def growth(self, i, env):
        return {"size": 1.0}

    def pulses(self):
        return [
            ebt.Pulse(every=1.0, offset=self.opening, survival=lambda i, env: jnp.exp(-i.size / 9)),
            ebt.Pulse(at=[2.0], change=lambda i, env: {"size": 2 * i.size}),
        ]

    def start(self):
        return {"number": 1.0, "size": 0.0}


def left_by_the_fishery(opening):
    dates = opening + jnp.arange(-1.0, 5.0)
    sizes = jnp.where(dates > 2, dates + 2, dates)
    return jnp.exp(-jnp.sum(jnp.where((dates > 0) & (dates <= 4), sizes, 0.0)) / 9)


def test_the_date_of_a_pulse_can_be_swept():
    dates = np.array([0.0, 0.3, 0.5, 0.99, 1.0])
    runs = ebt.ensemble(Fishery(), {"opening": dates}, [0.0, 4.0])
    np.testing.assert_allclose(runs["number"][:, 1], jax.vmap(left_by_the_fishery)(dates), 1e-9)


@pytest.mark.slow
def test_the_date_of_a_pulse_has_a_derivative_also_on_a_stop():
    def left(date):
        return ebt.simulate(Fishery(opening=date), [0.0, 4.0])["number"][1]

    dates = jnp.array([0.3, 0.5])
    exact = jax.vmap(jax.grad(left_by_the_fishery))(dates)
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(left)))(dates), exact, rtol=1e-8)


class Coppice(ebt.Model):
    """The stand is halved whenever its wood reaches the quota."""

    quota: float = 2.0
    i_state, environment = {"mass": ""}, {"felled": ""}
    settings = ebt.Settings(cycle=0.25, capacity=4)

    def birth(self, env):
        return {"mass": 1.0}

    def growth(self, i, env):
        return {"mass": 0.5 * i.mass}

    def dynamics(self, env):
        return {"felled": 0.0}

    @ebt.total()
    def wood(self, i, env):
        return i.mass

    def pulses(self):
        def sold(env):
            return {"felled": env.felled + env.wood / 2}

        return [
            ebt.Pulse(when=lambda env: env.wood, above=self.quota, survival=0.5, environment=sold)
        ]

    def start(self):
        return {"number": 1.0, "mass": 1.0, "felled": 0.0}


def test_the_environment_sets_off_a_pulse_again_and_again():
    def at_the_end(quota):
        run = ebt.simulate(Coppice(quota=quota), [0.0, 10.0])
        return jnp.stack([run["wood"][1], run["felled"][1]])

    value, slope = jax.jvp(at_the_end, (2.0,), (1.0,))
    harvests = np.floor(np.log2(np.exp(5.0) / 2.0)) + 1
    np.testing.assert_allclose(value, [np.exp(5.0) / 2**harvests, harvests], rtol=5e-4)
    np.testing.assert_allclose(slope, [0.0, harvests / 2], atol=2e-3)


class Cells(ebt.Model):
    """They divide in two on reaching twice their size at birth."""

    rate: float = 0.5
    reset: float = 0.5
    i_state = {"mass": ""}
    settings = ebt.Settings(cycle=0.1, capacity=64)

    def birth(self, env):
        return {"mass": 1.0}

    def growth(self, i, env):
        return {"mass": self.rate}

    def mortality(self, i, env):
        return 0.1

    def pulses(self):
        def halved(i, env):
            return {"mass": self.reset * i.mass}

        return [ebt.Pulse(when="mass", above=2.0, divide=2.0, change=halved)]

    def start(self):
        return {"number": 1.0, "mass": 1.5, "mass_width": 1.0}


def cells(rate, times):
    """A share of the first cells has divided once more than the others."""
    rounds, share = jnp.divmod(rate * times, 1.0)
    return 2**rounds * (1 + share) * jnp.exp(-0.1 * times)


HOURS = np.linspace(0.0, 7.0, 11)


def test_each_cell_divides_by_its_own_size():
    def number(rate):
        return ebt.simulate(Cells(rate=rate), HOURS)["number"]

    value, slope = jax.jvp(number, (0.5,), (1.0,))
    exact, exact_slope = jax.jvp(lambda rate: cells(rate, HOURS), (0.5,), (1.0,))
    assert relative_error(value, exact) < 1e-3
    assert relative_error(slope, exact_slope) < 1e-2


@pytest.mark.slow
def test_a_cell_far_past_the_level_divides_until_it_is_below():
    run = ebt.simulate(Cells(), [0.0, 1.0], start={"number": 1.0, "mass": 4.5, "mass_width": 0.1})
    np.testing.assert_allclose(run["number"], [4.0, 4.0 * np.exp(-0.1)], rtol=1e-9)


def test_a_pulse_that_leaves_the_individual_on_its_level_fails_the_run():
    assert ebt.simulate(Cells(reset=1.0), HOURS, check=False).cause == "endless"


class Hens(ebt.Model):
    """A clutch of three is laid whenever the buffer is full."""

    i_state = {"buffer": ""}
    settings = ebt.Settings(cycle=0.25, capacity=16)

    def birth(self, env):
        return {"buffer": -0.5}

    def growth(self, i, env):
        return {"buffer": 0.7}

    def pulses(self):
        return [ebt.Pulse(when="buffer", above=1.0, offspring=3.0, change={"buffer": 0.0})]

    def start(self):
        return {"number": 1.0, "buffer": 0.0}


@pytest.mark.slow
def test_identical_individuals_lay_each_clutch_at_one_instant():
    def family(time, first_clutch):
        clutches = np.arange(first_clutch, time, 1 / 0.7)
        return 1 + sum(3 * family(time, laid + 1.5 / 0.7) for laid in clutches)

    times = np.array([0.0, 1.4, 1.45, 3.0, 4.0, 6.0, 8.0])
    right = [family(time, 1 / 0.7) for time in times]
    check = ebt.cross_check(Hens(), times)
    np.testing.assert_allclose([check.run["number"], check.reference["number"]], [right] * 2, 1e-9)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"when": "buffer"}, "one level"),
        ({"when": "buffer", "above": 1.0, "every": 1.0}, "either every"),
        ({"when": "buffer", "above": 1.0, "stock": {"number": 1.0}}, "no stock="),
        ({"when": lambda i, env: env.number, "above": 1.0}, "reads nothing of i"),
        ({"when": lambda env: env.number > 1, "above": 1.0}, "is a comparison"),
    ],
)
def test_a_faulty_trigger_is_refused(keywords, message):
    class Faulty(Hens):
        def pulses(self):
            return [ebt.Pulse(survival=0.5, **keywords)]

    with pytest.raises(ebt.ModelError, match=message):
        ebt.simulate(Faulty(), [0, 1])
