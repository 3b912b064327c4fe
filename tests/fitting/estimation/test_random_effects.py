"""Laplace's approximation is exact for a linear Gaussian model, so the Kalman filter must agree."""

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import ebtjax as ebt

pytestmark = pytest.mark.slow

DAYS = 60
NAMES = ["loss", "feed.mean", "feed.sd", "scale.mass"]


def kalman(observed, loss, mean, sd, scale):
    """The log-likelihood, and the mean and variance of the last mass."""
    keep, gain = np.exp(-loss), -np.expm1(-loss) / loss
    x, variance, total = 2.0, 0.0, 0.0
    for day, y in enumerate(observed):
        if day:
            x, variance = keep * x + gain * mean, keep**2 * variance + (gain * sd) ** 2
        if not np.isnan(y):
            spread = variance + scale**2
            total -= ((y - x) ** 2 / spread + np.log(2 * np.pi * spread)) / 2
            x, variance = x + variance / spread * (y - x), variance * scale**2 / spread
    return total, x, variance


def maximum(function, guess):
    """The best values, the height there, and the standard errors from the curvature."""
    found = optimize.minimize(
        lambda x: -function(np.exp(x)), np.log(guess), jac="3-point", tol=1e-9
    )
    best = np.exp(found.x)
    steps = np.diag(1e-3 * best)
    corners = [(p, q) for p in (1, -1) for q in (1, -1)]
    sums = [
        [sum(p * q * function(best + p * a + q * b) for p, q in corners) for a in steps]
        for b in steps
    ]
    return best, -found.fun, np.sqrt(np.diag(np.linalg.inv(-np.array(sums) / 4))) * 1e-3 * best


def observations(tank, seed, mean=1.0):
    random, (start, matrix) = np.random.default_rng(seed), tank.response(DAYS)
    mass = start + matrix @ random.normal(mean, 0.5, DAYS) + random.normal(0, 0.3, DAYS + 1)
    mass[[7, 8, 30]] = np.nan
    return {"time": np.arange(DAYS + 1.0), "mass": mass}


@pytest.fixture(scope="module")
def data(tank):
    return observations(tank, 0)


@pytest.fixture(scope="module")
def model(tank):
    return tank.replace(loss=0.5, feed=ebt.Noise(1.4, 0.2, every=1))


@pytest.fixture(scope="module")
def result(model, data):
    return ebt.fit(model, data, ["loss", "feed"], random=["feed"], starts=1)


@pytest.fixture(scope="module")
def function(model, data):
    return ebt.likelihood(model, data, random=["feed"])


@pytest.mark.parametrize("values", [(0.3, 1, 0.5, 0.3), (0.8, -2, 3, 0.01), (0.05, 0.2, 0.01, 2)])
def test_the_likelihood_is_the_kalman_filters(function, data, values):
    expected = kalman(data["mass"], *values)[0]
    assert function(dict(zip(NAMES, values, strict=True))) == pytest.approx(expected, abs=1e-6)


def test_its_gradient_is_too(function, data):
    values = np.array([0.35, 1.1, 0.4, 0.25])
    found = jax.grad(lambda x: function(dict(zip(NAMES, x, strict=True))))(values)
    expected = optimize.approx_fprime(values, lambda x: kalman(data["mass"], *x)[0])
    np.testing.assert_allclose(found, expected, rtol=1e-3)
    assert function({"scale.mass": 0.3, "feed.sd": -1.0}) == -np.inf
    for transformed in (jax.jit, jax.hessian):
        with pytest.raises(ebt.InputError, match=r'give the draws as "feed\.values"'):
            transformed(lambda x: function(dict(zip(NAMES, x, strict=True))))(values)


def test_with_the_draws_given_it_is_their_joint_density(function, data, tank):
    draws, (start, matrix) = np.linspace(0, 2, DAYS + 1), tank.response(DAYS, 0.5)
    expected = np.nansum(stats.norm.logpdf(data["mass"], start + matrix @ draws[:-1], 0.3))
    expected += stats.norm.logpdf(draws, 1.4, 0.2).sum()
    found = jax.jit(function)({"feed.values": draws, "scale.mass": 0.3})
    assert found == pytest.approx(expected, abs=1e-6)


def test_a_fit_finds_the_filters_maximum_and_curvature(result, data):
    best, height, errors = maximum(lambda x: kalman(data["mass"], *x)[0], [0.3, 1, 0.5, 0.3])
    found = [*(result.parameters[name] for name in NAMES[:3]), result.scales["mass"]]
    assert result.ok and not result.warnings
    assert result.log_likelihood == pytest.approx(kalman(data["mass"], *found)[0], abs=1e-6)
    assert result.log_likelihood == pytest.approx(height, abs=1e-4)
    assert result.aic == pytest.approx(8 - 2 * height, abs=1e-3)
    assert np.abs((found - best) / errors).max() < 0.02
    assert [result.standard_errors[n] for n in NAMES[:3]] == pytest.approx(errors[:3], rel=0.03)
    assert "feed.values: 61 random draws" in repr(result)


def test_the_profile_is_the_filters(result, data):
    def height(sd):
        return maximum(lambda x: kalman(data["mass"], *x[:2], sd, x[2])[0], [0.3, 1, 0.3])[1]

    profile = result.profile("feed.sd", [0.3, 0.7])
    assert profile.log_likelihood[[0, 2]] == pytest.approx([height(0.3), height(0.7)], abs=1e-3)


def test_draws_and_forecasts_are_those_of_the_conditional_normal(tank, data):
    model, scales = (
        tank.replace(feed=ebt.Noise(1.0, 0.5, every=1)),
        {"mass": 0.3, "feed.sd": 0.5},
    )
    result = ebt.fit(model, data, random=["feed"], scales=scales, starts=1)
    (start, matrix), seen = tank.response(DAYS), ~np.isnan(data["mass"])
    covariance = np.linalg.inv(matrix[seen].T @ matrix[seen] / 0.09 + np.eye(DAYS) / 0.25)
    means = 1 + covariance @ matrix[seen].T @ (data["mass"] - start - matrix.sum(1))[seen] / 0.09
    curve = result.curve("feed")[:DAYS]
    np.testing.assert_array_equal(curve["time"], np.arange(DAYS))
    np.testing.assert_allclose(curve["estimate"], means, atol=1e-6)
    np.testing.assert_allclose(curve["high"], means + 1.96 * np.diag(covariance) ** 0.5, atol=1e-4)

    runs = result.ensemble([0, DAYS, DAYS + 5], draws=1000)
    for column, ahead in ((1, 0), (2, 5)):
        _, mean, variance = kalman([*data["mass"], *[np.nan] * ahead], 0.3, 1, 0.5, 0.3)
        assert runs["mass"][:, column].mean() == pytest.approx(
            mean, abs=4 * (variance / 1e3) ** 0.5
        )
        assert runs["mass"][:, column].std() == pytest.approx(variance**0.5, rel=0.1)


def test_series_have_their_own_draws_and_many_unknowns_keep_their_errors(tank, model):
    parts = [observations(tank, seed, 1 + seed) for seed in range(3)]
    data = {name: np.concatenate([own[name] for own in parts]) for name in parts[0]}
    data["series"] = np.repeat(np.arange(3), DAYS + 1)

    def total(x):
        each = zip(parts, x[:-1].reshape(3, 3), strict=True)
        return sum(kalman(own["mass"], *values, x[-1])[0] for own, values in each)

    best, height, errors = maximum(total, [0.3, 2, 0.5] * 3 + [0.3])
    result = ebt.fit(model, data, separate=NAMES[:3], random=["feed"], starts=1)
    names = [f"{name}@{k}" for k in range(3) for name in NAMES[:3]]
    assert result.log_likelihood == pytest.approx(height, abs=1e-3)
    assert [result.parameters[n] for n in names] == pytest.approx(best[:-1], rel=5e-3)
    assert [result.standard_errors[n] for n in names] == pytest.approx(errors[:-1], rel=0.05)


def test_a_short_series_gets_new_draws_from_its_own_end_on(tank, data):
    both = {"time": np.append(data["time"], np.arange(1, 21))}
    both["mass"] = np.append(data["mass"], data["mass"][:20])
    both["series"] = np.repeat(["long", "short"], [DAYS + 1, 20])
    model, starts = tank.replace(feed=ebt.Noise(1.0, 0.5, every=1)), {"long": 0, "short": 1}
    scales = {"mass": 0.3, "feed.sd": 0.5}
    result = ebt.fit(model, both, random=["feed"], scales=scales, start_time=starts, starts=1)
    assert result.curve("feed", series="short")["time"].tolist() == list(range(1, 21))
    run = result.simulate(np.arange(1, DAYS + 1.0), series="short")
    np.testing.assert_allclose(run["feed"][:20], result.curve("feed", series="short")["estimate"])
    assert run["feed"][20:].std() == pytest.approx(0.5, rel=0.3)
    assert result.draws(8, series="short")["feed.values"].shape == (8, 20)


def test_lognormal_noise_that_is_observed_is_normal_in_its_logarithm(tank):
    seen = np.random.default_rng(1).lognormal(0.5, 0.5, 30)
    model = tank.replace(feed=ebt.Noise(1.0, 0.2, every=1, distribution="lognormal"))
    result = ebt.fit(
        model, {"time": np.arange(30) + 0.5, "feed": seen}, ["feed"], random=["feed"],
        errors="lognormal", scales={"feed": 0.2}, starts=1, start_time=0,
    )  # fmt: skip
    centre, spread = np.log(seen).mean(), np.log(seen).std()
    draws = stats.lognorm(np.sqrt(spread**2 - 0.04), scale=np.exp(centre))
    assert list(result.parameters.values()) == pytest.approx([draws.mean(), draws.std()], rel=5e-3)
    expected = stats.lognorm.logpdf(seen, spread, scale=np.exp(centre)).sum()
    assert result.log_likelihood == pytest.approx(expected, abs=1e-4)


def test_noise_that_is_absent_or_has_a_memory_is_pointed_out(tank, model):
    (start, matrix), days = tank.response(DAYS), np.arange(DAYS + 1.0)
    zigzag = {"time": days, "mass": start + matrix.sum(axis=1) + 0.3 * (-1) ** days}
    with pytest.warns(UserWarning, match=r"feed\.sd cannot be told from 0"):
        result = ebt.fit(model, zigzag, ["loss", "feed"], random=["feed"], starts=1)
    assert result.ok and result.parameters["loss"] == pytest.approx(0.3, rel=0.2)
    waves = {"time": days, "mass": start + matrix @ (1 + np.sin(days[:-1] / 4))}
    with pytest.warns(UserWarning, match="Successive draws of feed are correlated"):
        ebt.fit(model.replace(loss=0.3), waves, random=["feed"], scales={"mass": 0.05}, starts=1)
