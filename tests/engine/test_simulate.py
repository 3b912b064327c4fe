"""Ordinary cases that trip other programs, and properties that every run must have."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import ebtjax as ebt
from ebtjax._engine.loop.legs import run_leg
from ebtjax.models import Daphnia

DAYS = np.arange(101.0)


def daphnia(**changes):
    return Daphnia(resource="logistic", **{"mu": 0.13, **changes})


@pytest.fixture(scope="module")
def usual():
    return ebt.simulate(daphnia(), DAYS)


def test_new_values_times_and_starts_do_not_recompile(usual):
    compiled = run_leg._cache_size()
    start = {"food": np.float32(0.2), "number": 2, "length": jnp.asarray(1.0)}
    ebt.simulate(daphnia(mu=jnp.asarray(0.1), r_m=1, nu=np.float64(0.005)), DAYS + 7)
    assert run_leg._cache_size() == compiled
    ebt.simulate(daphnia(), DAYS, start=start)
    compiled = run_leg._cache_size()
    ebt.simulate(daphnia(), DAYS, start={"food": 0.1, "number": 1.5, "length": 0.9})
    assert run_leg._cache_size() == compiled


def test_other_durations_cycles_steps_and_output_times_compile_nothing(usual, caplog):
    members = {"mu": [0.12, 0.14]}
    ebt.ensemble(daphnia(), members, DAYS)
    with jax.log_compiles():
        for times, options in [
            (np.arange(1500.0), {}),
            ([0, 0.3, 7], {"steps": 3}),
            (DAYS, {"cycle": 0.7}),
            (DAYS, {"cycle": 0.4, "capacity": 64}),
        ]:
            ebt.simulate(daphnia(), times, **options)
            ebt.ensemble(daphnia(), members, times, **options)
    assert [record.message for record in caplog.records if "Compiling" in record.message] == []


def test_times_that_only_rounding_tells_apart_each_get_a_row():
    run = ebt.simulate(daphnia(r_m=0), [0, 1, 1 + 1e-13, 2])
    np.testing.assert_allclose(run["number"], np.exp(-0.13 * run.times), rtol=1e-11)


def test_configuring_too_late_or_never_gets_a_warning(monkeypatch):
    jnp.zeros(1)
    monkeypatch.delenv("XLA_FLAGS")
    with pytest.warns(UserWarning, match=r"Call ebtjax.configure\(\) at the top"):
        ebt.simulate(daphnia(), DAYS)
    with pytest.warns(UserWarning, match="too late"):
        ebt.configure()


def test_no_births_at_all():
    run = ebt.simulate(daphnia(r_m=0), DAYS)
    np.testing.assert_allclose(run["number"], np.exp(-0.13 * DAYS), rtol=1e-12)


@pytest.mark.slow
def test_extinction_underflows_quietly_with_finite_gradients():
    def outputs(mu):
        run = ebt.simulate(daphnia(mu=mu, r_m=0.1), [0, 1500], outputs=["food", "number"])
        return run["food"][-1] + run["number"][-1], run

    slope, run = jax.grad(outputs, has_aux=True)(0.6)
    assert run["number"][-1] == 0
    assert run["food"][-1] == pytest.approx(0.25)
    assert slope == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("ultimate", [0.6, 0.5])
def test_zero_or_negative_growth_at_birth(ultimate):
    """Food stays at K, and all are adult, so number and the first two moments obey closed ODEs."""
    model = daphnia(nu=0, K=0.15, F_h=0.15, l_m=2 * ultimate, l_j=0.1, r_m=0.5)

    def moments(t, y):
        births = 0.25 * y[2]
        growth = 0.11 * np.array([0, ultimate * y[0] - y[1], 2 * (ultimate * y[1] - y[2])])
        return births * 0.6 ** np.arange(3) + growth - 0.13 * y

    expected = solve_ivp(moments, (0, 100), [1, 2, 4], t_eval=DAYS, rtol=1e-10, atol=1e-12).y[0]
    np.testing.assert_allclose(ebt.simulate(model, DAYS)["number"], expected, rtol=2e-4)


def test_zero_mortality_over_a_long_run_loses_nobody():
    times = np.arange(0, 5001, 50.0)
    run = ebt.simulate(daphnia(mu=0), times)
    assert np.all(np.diff(run["number"]) >= -1e-9)
    # Once growth has stalled below l_j there are no births, and food balances the grazing.
    food, number = float(run["food"][-1]), float(run["number"][-1])
    assert run["birth_rate"][-1] == 0
    assert number == pytest.approx(float(run["number"][50]), rel=1e-12)
    satiation = food / (0.164 + food)
    grazing = number * 0.007 * satiation * (3.5 * satiation) ** 2
    assert grazing == pytest.approx(0.5 * food * (1 - food / 0.25), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("merge", ["age", "similar"])
@pytest.mark.parametrize(("count", "size"), [(1e12, 1e-6), (1e-12, 1e-6), (1e-12, 1e6)])
def test_no_cut_off_assumes_a_unit(count, size, merge):
    def rescaled(count, size):
        lengths = {"l_b": 0.6 * size, "l_j": 1.4 * size, "l_m": 3.5 * size}
        model = daphnia(nu=0.007 / count / size**2, r_m=1 / size**2, **lengths)
        start = {"food": 0.15, "number": count, "length": 2 * size}
        return ebt.simulate(model, DAYS, start=start, merge=merge)["number"] / count

    np.testing.assert_allclose(rescaled(count, size), rescaled(1.0, 1.0), rtol=1e-9)


def test_a_start_in_2019(usual):
    np.testing.assert_allclose(ebt.simulate(daphnia(), 2019.3 + DAYS)["food"], usual["food"], 1e-10)


def test_output_off_the_cycle():
    """Without consumers the food is logistic. The last time is no multiple of the cycle."""
    times = np.append(np.sort(np.random.default_rng(0).uniform(0, 10, 12)), [30.123, 30.1231])
    run = ebt.simulate(daphnia(nu=0, r_m=0), times)
    since = times - times[0]
    np.testing.assert_allclose(run["food"], 0.25 / (1 + 2 / 3 * np.exp(-0.5 * since)), rtol=1e-5)
    np.testing.assert_allclose(run["number"], np.exp(-0.13 * since), rtol=1e-12)
    assert run.final.time == 30.1231


def test_a_run_split_in_two_equals_the_whole():
    times = np.append(0, np.arange(0.3, 200))
    whole = ebt.simulate(daphnia(), times)
    first = ebt.simulate(daphnia(), times[:101])
    second = ebt.simulate(daphnia(), times[100:], start=first.final)
    for name in whole:
        np.testing.assert_allclose(second[name], whole[name][100:], rtol=1e-11)
    with pytest.raises(ebt.InputError, match=r"state at time 99\.3.*as_start"):
        ebt.simulate(daphnia(), times, start=first.final)
    fewer = ebt.simulate(daphnia(), times[100:], start=first.final, capacity=32)
    np.testing.assert_allclose(fewer["number"], whole["number"][100:], rtol=0.01)


class Drifters(ebt.Model):
    """Crosses thresholds of every kind, with no births or deaths to speak of."""

    pace: float = 1.0
    i_state = {"x": ""}
    environment = {"wind": ""}
    signed = ("wind",)
    settings = ebt.Settings(cycle=0.1, capacity=12)

    def birth(self, env):
        return {"x": 0.0}

    def stages(self):
        return [ebt.Stage("a"), ebt.Stage("b", "x", above=1.0), ebt.Stage("c", "x", above=2.0)]

    def growth(self, i, env):
        return {"x": self.pace * env.wind * (0.5 if i.c else 1.0)}

    def dynamics(self, env):
        return {"wind": jnp.cos(env.time) / (1 + env.number_b)}


def test_number_is_conserved_and_halves_equal_the_whole():
    rng = np.random.default_rng(1)
    for _ in range(10):
        number, x, width = rng.uniform(0, [[2], [3], [0.3]], (3, 4))
        shared = {"wind": rng.normal() / 3, "x": np.tile(x, 2), "x_width": np.tile(width, 2)}
        whole, halves = (
            ebt.simulate(Drifters(), np.arange(11), start={**shared, "number": np.append(*parts)})
            for parts in ((number, 0 * number), (number / 2, number / 2))
        )
        np.testing.assert_allclose(whole["number"], number.sum(), rtol=1e-12)
        by_stage = whole["number_a"] + whole["number_b"] + whole["number_c"]
        np.testing.assert_allclose(by_stage, number.sum(), rtol=1e-12)
        np.testing.assert_allclose(halves["wind"], whole["wind"], rtol=1e-9, atol=1e-12)


@pytest.mark.slow
def test_capacity_either_suffices_or_is_reported():
    rng = np.random.default_rng(2)
    for mu, K in rng.uniform([0.1, 0.2], [0.18, 0.26], (6, 2)):
        model = daphnia(mu=mu, K=K)
        ample = ebt.simulate(model, DAYS, capacity=208)["number"]  # nothing is ever merged
        np.testing.assert_allclose(ebt.simulate(model, DAYS)["number"], ample, rtol=1e-3)
        with pytest.raises(ebt.SolverError, match=r"capacity is too small.*Raise capacity="):
            ebt.simulate(model, DAYS, capacity=8)


def test_density_start_cohorts_and_histogram():
    model = daphnia(nu=0, r_m=0, K=0.15, F_h=0.15)
    start = ebt.density(lambda length: np.exp(-length), length=(0.5, 3.0), cohorts=50)
    edges = np.array([0, 1, 1.4, 2, np.inf])
    run = ebt.simulate(model, [0, 5], start=start, histogram={"length": edges}, cohorts=True)
    at_first = np.clip(1.75 + (edges - 1.75) * np.exp(0.55), 0.5, 3)  # growth, run backwards
    expected = -np.diff(np.exp(-at_first)) * np.exp(-0.65)
    np.testing.assert_allclose(run["length_histogram"][1], expected, rtol=2e-3, atol=1e-12)
    np.testing.assert_allclose(run["number_adult"][1], expected[2:].sum(), rtol=2e-3)
    lengths = (run["cohort_number"] * run["cohort_length"])[0].sum()
    assert lengths == pytest.approx(1.5 * np.exp(-0.5) - 4 * np.exp(-3), rel=1e-10)
    dataset = run.to_xarray()
    assert dataset["length_histogram"].dims == ("time", "length_class")
    assert dataset["food"].attrs["units"] == "mgC/L"
    assert list(run.to_pandas().columns[:3]) == ["time", "food", "number"]


@pytest.mark.slow
def test_simulation_and_gradient_lower_for_cuda_without_callbacks():
    def mean_number(mu):
        return ebt.simulate(daphnia(mu=mu), DAYS)["number"].mean()

    batched = jax.jit(jax.vmap(jax.value_and_grad(mean_number)))
    exported = jax.export.export(batched, platforms=["cuda"])(jnp.full(4, 0.1))
    assert exported.platforms == ("cuda",)
    assert "custom_call" not in exported.mlir_module()  # as a host callback would be
