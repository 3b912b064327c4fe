"""Fits of a model with a closed form, against SciPy on that closed form."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import ebtjax as ebt

FREE = ["r", "K"]


def most_likely(log_likelihood, guess):
    options = {"xatol": 1e-9, "fatol": 1e-12, "maxiter": 20000, "maxfev": 20000}
    found = optimize.minimize(
        lambda x: -log_likelihood(*np.exp(x)), np.log(guess), method="Nelder-Mead", options=options
    )
    return np.exp(found.x), -found.fun


def values(by_name):
    return list(by_name.values())


def test_normal_errors_match_curve_fit(fitted, noisy, exact, times):
    best, covariance = optimize.curve_fit(exact, times, noisy["stock"], [0.4, 80])
    errors = np.sqrt(np.diag(covariance))
    assert fitted.ok and not fitted.warnings
    assert values(fitted.parameters) == pytest.approx(best, rel=1e-4)
    assert values(fitted.standard_errors) == pytest.approx(errors, rel=1e-3)
    assert fitted.correlations["r"]["K"] == pytest.approx(covariance[0, 1] / errors.prod(), 1e-3)
    interval = stats.t.interval(0.95, len(times) - 2, best[1], errors[1])
    assert fitted.intervals["K"] == pytest.approx(interval, rel=1e-4)
    residuals = noisy["stock"] - exact(times, *best)
    scale = np.sqrt(np.mean(residuals**2))
    assert fitted.scales["stock"] == pytest.approx(scale, rel=1e-4)
    assert fitted.aic == pytest.approx(6 - 2 * stats.norm.logpdf(residuals, 0, scale).sum(), 1e-5)
    np.testing.assert_allclose(fitted.residuals["residual"], residuals / scale, atol=2e-3)
    assert fitted.parameters["K"] == fitted.model.K
    np.testing.assert_allclose(fitted.simulate()["stock"], exact(times, *best), rtol=1e-4)
    assert fitted.to_pandas()["unit"].tolist() == ["1/d", "g"]
    assert "run from time 0: converged" in repr(fitted)


DENSITIES = {
    "lognormal": lambda y, mean, s: stats.lognorm.logpdf(y, s, scale=mean),
    "poisson": lambda y, mean, s: stats.poisson.logpmf(y, mean),
    "negative_binomial": lambda y, mean, s: stats.nbinom.logpmf(y, s**-2, 1 / (1 + mean * s**2)),
}


@pytest.mark.parametrize("method", ["lm", "bfgs"])
@pytest.mark.parametrize("errors", DENSITIES)
def test_each_error_reaches_the_maximum_of_scipys_density(growth, exact, times, errors, method):
    random, density = np.random.default_rng(2), DENSITIES[errors]
    spread = 1.0 if errors == "poisson" else random.gamma(10, 0.1, times.size)
    counts = random.poisson(exact(times) * spread)
    counts[0] = errors == "lognormal"
    best, height = most_likely(
        lambda r, K, s=1.0: density(counts, exact(times, r, K), s).sum(),
        [0.4, 80] + [0.3] * (errors != "poisson"),
    )
    data, guess = {"time": times, "stock": counts}, growth.replace(r=0.3, K=100)
    result = ebt.fit(guess, data, FREE, errors=errors, method=method, starts=1)
    assert result.ok
    assert values(result.parameters) + values(result.scales) == pytest.approx(best, rel=2e-3)
    assert result.log_likelihood == pytest.approx(height, abs=1e-4)


@pytest.mark.parametrize("errors", ["poisson", "negative_binomial"])
def test_errors_of_counts_follow_the_fisher_information(growth, exact, times, errors):
    volume, random = np.linspace(0.5, 4, times.size), np.random.default_rng(3)
    spread = 1.0 if errors == "poisson" else random.gamma(20, 0.05, times.size)
    data = {"time": times, "stock": random.poisson(volume * exact(times) * spread)}
    result = ebt.fit(growth, data | {"exposure": volume}, FREE, errors=errors, starts=1)
    best = np.array(values(result.parameters))
    slopes = optimize.approx_fprime(best, lambda x: volume * exact(times, *x))
    mean = volume * exact(times, *best)
    variance = mean + (result.scales.get("stock", 0) * mean) ** 2
    expected = np.sqrt(np.diag(np.linalg.inv(slopes.T / variance @ slopes)))
    assert values(result.standard_errors) == pytest.approx(expected, rel=1e-3)
    assert np.abs(slopes.T @ ((data["stock"] - mean) / variance) * expected).max() < 0.01


def test_several_outputs_with_gaps_repeats_and_any_order(growth, exact, times):
    random, t = np.random.default_rng(4), np.concatenate([times, times[3:9]])
    stock = exact(t) + random.normal(0, 5, t.size)
    tenth = exact(t) / 10 * random.lognormal(0, 0.03, t.size)
    stock[[0, 4, 5]], tenth[[5, 11]] = np.nan, np.nan

    def log_likelihood(r, K, s1, s2):
        normal = stats.norm.logpdf(stock, exact(t, r, K), s1)
        return np.nansum(normal) + np.nansum(DENSITIES["lognormal"](tenth, exact(t, r, K) / 10, s2))

    best, height = most_likely(log_likelihood, [0.4, 80, 5, 0.03])
    table = pd.DataFrame({"time": t, "stock": stock, "survey": tenth, "note": "fine"})
    result = ebt.fit(
        growth, table.convert_dtypes().sample(frac=1, random_state=0), FREE, starts=1,
        outputs={"stock": "stock", "tenth": "survey"},
        errors={"stock": "normal", "tenth": "lognormal"},
    )  # fmt: skip
    assert values(result.parameters) + values(result.scales) == pytest.approx(best, rel=1e-3)
    assert result.log_likelihood == pytest.approx(height, abs=1e-4)
    assert len(result.residuals) == 2 * t.size - 5


def test_series_share_some_values_and_have_others_set_or_fitted(growth, exact, times):
    def both(_, r, first_a, first_b):
        return np.concatenate([exact(times, r, 50, first_a), exact(times, r, 90, first_b)])

    stock = both(None, 0.4, 3, 9) + np.random.default_rng(5).normal(0, 1, 2 * times.size)
    best, covariance = optimize.curve_fit(both, None, stock, [0.4, 3, 9])
    data = {"time": np.concatenate([times, times + 100]), "stock": stock}
    data |= {"pond": np.repeat([1.0, 2.0], times.size), "K": np.repeat([50, 90], times.size)}
    result = ebt.fit(
        growth, data, ["r"], separate=["start.stock"], series="pond", start_time={1: 0, 2: 100},
        starts=1,
    )  # fmt: skip
    assert list(result.parameters) == ["r", "start.stock@1", "start.stock@2"]
    assert values(result.parameters) == pytest.approx(best, rel=1e-3)
    assert values(result.standard_errors) == pytest.approx(np.sqrt(np.diag(covariance)), rel=2e-3)
    assert result.models["2"].K == 90
    assert result.simulate(series=2)["stock"][0] == pytest.approx(best[2], rel=1e-3)
    with pytest.raises(ebt.InputError, match="different models"):
        _ = result.model
    with pytest.raises(ebt.InputError, match="starts at 100"):
        result.simulate(times, series=2)


def test_a_value_free_in_one_series_leaves_the_other_alone(growth, exact, times):
    data = {"time": np.tile(times, 2), "series": np.repeat(["a", "b"], times.size)}
    data["stock"] = np.concatenate([exact(times), exact(times, K=60)])
    result = ebt.fit(growth, data, ["K@b"], scales={"stock": 0.5}, starts=1)
    assert pytest.approx((80, 60), rel=1e-4) == (result.models["a"].K, result.models["b"].K)
    # With one unknown and a known scale the profile is close to the parabola.
    assert result.profile("K@b").interval == pytest.approx(result.intervals["K@b"], abs=2e-3)


def test_a_run_goes_on_from_a_state_at_its_time(growth, exact, times):
    state = ebt.simulate(growth, [0, 3]).final
    data = {"time": times[1:] + 3, "stock": exact(times[1:], 0.3, 80, exact(3))}
    result = ebt.fit(growth, data, ["r"], start=state, scales={"stock": 0.1}, starts=1)
    assert result.parameters["r"] == pytest.approx(0.3, rel=1e-4) and not result.warnings


def test_values_of_a_forcing_table_are_fitted(growth, times):
    def declining(t, early, late):
        return 5 * np.exp(-early * np.minimum(t, 10) - late * np.maximum(t - 10, 0))

    model = growth.replace(r=0, h=ebt.Table([0, 10, 22], [0.1] * 3, interpolation="step"))
    data = {"time": times, "stock": declining(times, 0.05, 0.2)}
    result = ebt.fit(model, data, ["h.values[0]", "h.values[1]"], scales={"stock": 0.01}, starts=1)
    assert result.model.h.values == pytest.approx([0.05, 0.2, 0.1], rel=1e-4)


def test_the_run_starts_at_the_first_time_unless_told(growth, exact, times):
    data = {"time": times[1:], "stock": exact(times[1:])}
    options = {"starts": 1, "scales": {"stock": 0.1}}
    told = ebt.fit(growth.replace(r=0.3), data, FREE, start_time=0, **options)
    assert told.parameters["r"] == pytest.approx(0.4, rel=1e-4)
    data = {"time": times + 1, "stock": exact(times)}
    with pytest.warns(UserWarning, match="starts at the data's first time, 1"):
        untold = ebt.fit(growth.replace(r=0.3), data, FREE, **options)
    assert untold.parameters["r"] == pytest.approx(0.4, rel=1e-4)


def test_other_data_and_guesses_do_not_recompile(fitted, growth, noisy, caplog):
    stock = np.where(noisy["time"] == 3, np.nan, 2 * noisy["stock"])
    with jax.log_compiles(), warnings.catch_warnings(action="ignore"):
        result = ebt.fit(growth, noisy | {"stock": stock}, FREE, errors="lognormal", starts=1)
    assert result.ok
    assert "Compiling" not in caplog.text


def test_an_optimum_beyond_a_bound_ends_on_it(growth, noisy, exact, times):
    with pytest.warns(UserWarning) as caught:
        result = ebt.fit(growth.replace(K=60), noisy, FREE, bounds={"K": (None, 75)}, starts=1)
    (r,), _ = optimize.curve_fit(lambda t, r: exact(t, r, 75), times, noisy["stock"], [0.4])
    assert any("K is at the end of its range, 75" in str(w.message) for w in caught)
    assert result.ok and result.parameters["K"] <= 75 == result.intervals["K"][1]
    assert values(result.parameters) == pytest.approx([r, 75], rel=1e-3)
    assert 70 < result.profile("K").interval[0] < result.profile("K").interval[1] == 75


def test_parameters_that_cannot_be_told_apart_are_named(growth, noisy, fitted):
    with pytest.warns(UserWarning) as caught:
        result = ebt.fit(growth, noisy, ["r", "K", "boost", "idle"], starts=1)
    messages = " ".join(str(w.message) for w in caught)
    assert "cannot tell r and boost apart" in messages and "idle has no effect" in messages
    errors = result.standard_errors
    assert errors["r"] == errors["boost"] == errors["idle"] == np.inf
    assert errors["K"] == pytest.approx(fitted.standard_errors["K"], rel=1e-2)
    assert result.profile("boost").interval[1] == np.inf


def test_an_unfinished_fit_says_so(growth, noisy):
    with pytest.warns(UserWarning, match="did not converge.*max_runs"):
        result = ebt.fit(growth.replace(r=1.5, K=10), noisy, FREE, starts=1, max_runs=2)
    assert not result.ok and "NOT CONVERGED" in repr(result)
    assert result.message.startswith("The fit did not converge")
    assert np.isnan(result.standard_errors["r"])
    with pytest.raises(ebt.SolverError, match="did not converge"):
        result.profile("r")


def test_errors_that_are_not_as_assumed_are_pointed_out(growth, exact, times):
    wild = np.random.default_rng(6).poisson(exact(times) * np.tile([0.5, 1.5], 10))
    with pytest.warns(UserWarning, match="negative_binomial"):
        ebt.fit(growth, {"time": times, "stock": wild}, FREE, errors="poisson", starts=1)
    with pytest.warns(UserWarning, match="residuals of stock are correlated"):
        ebt.fit(
            growth, {"time": times, "stock": exact(times) + 9 * np.sin(times / 2)}, FREE, starts=1
        )


def test_profile_matches_that_of_the_closed_form(fitted, noisy, exact, times):
    def height(K):
        (r,), _ = optimize.curve_fit(lambda t, r: exact(t, r, K), times, noisy["stock"], [0.4])
        residuals = noisy["stock"] - exact(times, r, K)
        return stats.norm.logpdf(residuals, 0, np.sqrt(np.mean(residuals**2))).sum()

    profile, best = fitted.profile("K"), fitted.parameters["K"]
    np.testing.assert_allclose(profile.log_likelihood, [*map(height, profile.values)], atol=1e-3)
    cut = height(best) - stats.chi2.ppf(0.95, 1) / 2
    ends = [optimize.brentq(lambda K: height(K) - cut, best, best + d) - best for d in (-9, 9)]
    assert np.array(profile.interval) - best == pytest.approx(ends, rel=0.01)
    chosen = fitted.profile("K", [70.0])
    assert chosen.log_likelihood[0] == pytest.approx(height(70), abs=1e-3)
    assert np.isnan(chosen.interval[1])


class Wave(ebt.Model):
    """height = sin(frequency · t). Runs fail above the frequency `limit`."""

    frequency: float = ebt.parameter(1.0, "1/d", "angular frequency")
    limit: float = ebt.parameter(2.0, "1/d", "highest frequency")
    environment = {"height": "m"}
    signed = ("height",)
    settings = ebt.Settings(cycle=0.05)

    def start(self):
        return {"height": 0.0}

    def dynamics(self, env):
        guard = 0 * jnp.sqrt(self.limit - self.frequency)
        return {"height": self.frequency * jnp.cos(self.frequency * env.time) + guard}


@pytest.fixture(scope="module")
def wave():
    t = np.arange(0, 60.0, 0.5)
    return {"time": t, "height": np.sin(1.3 * t) + np.random.default_rng(7).normal(0, 0.1, t.size)}


def test_many_starts_escape_local_optima_and_failed_ones_are_dropped(wave):
    with pytest.warns(UserWarning, match="correlated"):
        assert abs(ebt.fit(Wave(), wave, "frequency", starts=1).parameters["frequency"] - 1.3) > 0.2
    result = ebt.fit(Wave(), wave, "frequency", starts=12, bounds={"frequency": (0.5, 3)})
    assert result.ok and result.parameters["frequency"] == pytest.approx(1.3, abs=2e-3)
    # Of ten starts spread evenly from 0.5 to 3, four lie above the limit.
    assert (result.starts, result.failed) == (12, 4) and 2 <= result.agreed <= 8


def test_failed_runs_in_the_way_are_no_convergence(wave):
    with pytest.warns(UserWarning, match="did not converge.*Runs fail.*not finite"):
        result = ebt.fit(Wave(frequency=1.28, limit=1.29), wave, "frequency", starts=1)
    assert not result.ok and 1.28 < result.parameters["frequency"] <= 1.29


def test_a_first_guess_that_fails_is_named(wave):
    with pytest.raises(ebt.SolverError, match=r"first guess, frequency=2\.5\..*not finite"):
        ebt.fit(Wave(frequency=2.5), wave, "frequency", starts=1)
