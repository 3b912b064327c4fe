import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ebtjax as ebt


class Bucket(ebt.Model):
    rain: float = ebt.parameter(1.0, "mm/d", "rainfall", minimum=None)
    environment = {"water": "mm"}
    signed = ("water",)
    settings = ebt.Settings(cycle=0.5)

    def start(self):
        return {"water": 0.0}

    def dynamics(self, env):
        return {"water": self.rain}


def test_a_function_of_time():
    times = np.arange(3.0, 9)
    run = ebt.simulate(Bucket(rain=jnp.cos), times, cycle=0.1)
    np.testing.assert_allclose(run["water"], np.sin(times) - np.sin(3), atol=1e-5)
    np.testing.assert_allclose(run["rain"], np.cos(times))
    assert run.units["rain"] == "mm/d"


@pytest.mark.parametrize(
    ("interpolation", "weights"),
    [("linear", [0.15, 0.55, 0.85, 0.45]), ("step", [0.3, 0.8, 0.9, 0.0])],
)
def test_a_table_is_integrated_exactly_and_differentiated(interpolation, weights):
    def collected(values):
        table = ebt.Table([0, 0.3, 1.1, 2], values, interpolation=interpolation)
        run = ebt.simulate(Bucket(rain=table), [0, 1.1, 2], tolerance=np.inf)
        return run["water"][-1], run

    values = jnp.array([1.0, 5.0, -2.0, 3.0])
    slopes, run = jax.grad(collected, has_aux=True)(values)
    np.testing.assert_allclose(slopes, weights, atol=1e-12)
    np.testing.assert_allclose(run["water"][-1], np.dot(weights, values))
    np.testing.assert_allclose(run["rain"], [1, -2, 3])


def test_a_run_outside_the_table_is_refused():
    with pytest.raises(ebt.InputError, match="table for rain covers times 0 to 2"):
        ebt.simulate(Bucket(rain=ebt.Table([0, 2], [1, 1])), [0, 3])


@pytest.mark.parametrize("distribution", ["normal", "lognormal", "uniform"])
def test_noise_has_its_mean_and_sd_and_is_held_between_draws(distribution):
    noise = ebt.Noise(2.0, 0.5, every=0.7, distribution=distribution)
    run = ebt.simulate(Bucket(rain=noise), 0.7 * np.arange(-2000, 2000))
    assert run["rain"].mean() == pytest.approx(2.0, abs=0.03)
    assert run["rain"].std() == pytest.approx(0.5, abs=0.03)
    np.testing.assert_allclose(np.diff(run["water"]), 0.7 * run["rain"][:-1], atol=1e-8)


@pytest.mark.slow
def test_noise_depends_on_seed_and_member_alone():
    model, times = Bucket(rain=ebt.Noise(0.0, 1.0, every=1.0)), np.arange(6.0)
    water = ebt.ensemble(model, 21, times, seed=5)["water"]
    assert len(np.unique(water[:, -1])) == 21
    in_fours = ebt.ensemble(model, 21, times, seed=5, chunk=4)
    np.testing.assert_allclose(in_fours["water"], water, atol=1e-14)
    assert not np.allclose(ebt.ensemble(model, 21, times, seed=6)["water"], water)
    first = ebt.simulate(model, [0, 2.4], seed=5, cycle=0.3)
    second = ebt.simulate(model, [2.4, 5], seed=5, start=first.final)
    assert second["water"][-1] == pytest.approx(water[0, -1])


def test_forcing_that_leaves_the_parameters_range_fails():
    class Leaky(Bucket):
        leak: float = ebt.parameter(0.0, "1/d", "leak rate")

    with pytest.raises(ebt.SolverError, match=r"At time 2: the forcing of leak left"):
        ebt.simulate(Leaky(leak=jnp.cos), [0, 5])


def test_a_value_that_is_forced_only_after_the_last_time_cannot_fail_a_run():
    class Tank(ebt.Model):
        inlet: float = ebt.parameter(1.0, "", "inflow")
        environment = {"level": ""}
        settings = ebt.Settings(cycle=0.25)

        def dynamics(self, env):
            return {"level": 1 / self.inlet}

    def level(values):
        model = Tank(inlet=ebt.Table([0, 1, 2], values, interpolation="step"))
        return ebt.simulate(model, [0, 1], start={"level": 0.0})["level"][-1]

    assert jax.jit(level)(np.array([2.0, 0.0, 0.0])) == pytest.approx(0.5)
