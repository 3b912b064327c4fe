import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad

import ebtjax as ebt

pytestmark = pytest.mark.slow


class Pond(ebt.Model):
    """Fish that spawn each year from the age of one, in numbers that fall with crowding."""

    eggs = ebt.parameter(20.0, "", "eggs of a lone fish")
    i_state = {"age": "y"}
    settings = ebt.Settings(cycle=0.5, capacity=4)

    def start(self):
        return {"number": 1.0, "age": 0.0}

    def birth(self, env):
        return {"age": 0.0}

    def growth(self, i, env):
        return {"age": 1.0}

    def mortality(self, i, env):
        return 1.0

    def pulses(self):
        def spawn(i, env):
            return self.eggs * jnp.exp(-env.number)

        return [ebt.Pulse(every=1.0, offspring=spawn, survival=lambda i, env: i.age < 1.5)]


def by_hand(eggs):
    """With x the number before spawning and s the survival, 1 = (s + s²) eggs exp(-x)."""
    s = np.exp(-1)
    before = np.log(eggs * (s + s * s))
    each = eggs * np.exp(-before)
    slope = s * each * (1 - before)
    return before / s, np.linalg.eigvals([[slope, slope], [s, 0]])


@pytest.mark.parametrize("eggs", [4.0, 20.0, 2000.0])
def test_the_fixed_point_and_its_multipliers(eggs):
    found, (number, multipliers) = ebt.stability(Pond(eggs=eggs)), by_hand(eggs)
    assert found.equilibrium["number"] == pytest.approx(number, rel=1e-8)
    np.testing.assert_allclose(np.sort(found.multipliers), np.sort(multipliers), atol=1e-7)
    assert found.stable == (np.abs(multipliers).max() < 1)
    np.testing.assert_allclose(found.equilibrium.to_pandas()["age"], [0, 1], atol=1e-9)


def test_a_population_that_cannot_persist():
    found, s = ebt.stability(Pond(eggs=1.5)), np.exp(-1)
    assert found.equilibrium.absent == ("population",) and found.equilibrium["number"] == 0
    assert found.multipliers[0] == pytest.approx(np.roots([1, -1.5 * s, -1.5 * s * s]).max())


class Semelparous(Pond):
    def pulses(self):
        def offspring(i, env):
            return self.eggs * (i.age > 2.5)

        return [ebt.Pulse(every=1.0, offspring=offspring, survival=lambda i, env: i.age < 2.5)]


def test_year_classes_that_the_start_leaves_empty():
    found = ebt.stability(Semelparous(eggs=40.0))
    np.testing.assert_allclose(np.abs(found.multipliers), [40 ** (1 / 3) / np.e] * 3)


class Season(ebt.Model):
    r = ebt.parameter(0.5, "1/y", "growth rate")
    trend = ebt.parameter(0.0, "1/y", "rise of the crowding")
    environment = {"stock": "t"}
    settings = ebt.Settings(cycle=0.01, solver="rk4")

    def start(self):
        return {"stock": 0.1}

    def dynamics(self, env):
        crowding = 2 + jnp.sin(2 * jnp.pi * env.time) + self.trend * env.time
        return {"stock": env.stock * (self.r - crowding * env.stock)}


def seasonal_stock(r):
    """The inverse of a logistic stock obeys a linear equation."""
    weighted = quad(lambda t: (2 + np.sin(2 * np.pi * t)) * np.exp(r * t), 0, 1)[0]
    return np.expm1(r) / weighted


def test_a_forced_model():
    found = ebt.stability(Season(), period=1)
    assert found.equilibrium["stock"] == pytest.approx(seasonal_stock(0.5), rel=1e-8)
    assert found.eigenvalues == pytest.approx([-0.5], rel=1e-7)
    slope = jax.grad(lambda r: ebt.equilibrium(Season(r=r), period=1)["stock"])(0.5)
    assert slope == pytest.approx((seasonal_stock(0.5001) - seasonal_stock(0.4999)) / 2e-4)


def test_continuation_of_a_forced_model():
    stocked = ebt.continuation(Season(), {"r": (0.1, 1)}, period=1, step=0.3).branches[0]
    np.testing.assert_allclose(stocked["stock"], [*map(seasonal_stock, stocked["r"])], rtol=1e-7)


def test_time_is_never_ignored():
    with pytest.raises(ebt.InputError, match="pass period="):
        ebt.equilibrium(Season())
    with pytest.raises(ebt.SolverError, match="does not repeat"):
        ebt.equilibrium(Season(trend=1e-4), period=1)
    with pytest.raises(ebt.InputError, match="multiple of that"):
        ebt.equilibrium(Pond(), period=1.5)
    with pytest.raises(ebt.InputError, match="pass period="):
        ebt.continuation(Season(), {"r": (0.1, 1)})
    with pytest.raises(ebt.SolverError, match="does not repeat"):
        ebt.continuation(Season(trend=1e-4), {"r": (0.1, 1)}, period=1)
