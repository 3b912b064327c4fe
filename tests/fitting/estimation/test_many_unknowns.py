"""Curves and networks, against linear algebra and the rate that made the data."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import ebtjax as ebt
from ebtjax import plot

DAYS = 120
BENDS = np.diff(np.eye(DAYS), 2, axis=0)


@pytest.fixture(scope="module")
def model(tank):
    table = ebt.Table(np.arange(DAYS + 1), np.ones(DAYS + 1), interpolation="step")
    return tank.replace(feed=table)


@pytest.fixture(scope="module")
def data(tank):
    (start, matrix), days = tank.response(DAYS), np.arange(DAYS + 1.0)
    noise = np.random.default_rng(0).normal(0, 0.3, DAYS + 1)
    return {"time": days, "mass": start + matrix @ (1 + np.sin(days[:-1] / 10)) + noise}


def penalised(tank, data, scale, bend):
    """The curve, its covariance, minus the restricted log-likelihood, and the hat's trace."""
    start, matrix = tank.response(DAYS)
    gaps, information = data["mass"] - start, matrix.T @ matrix / scale**2
    covariance = np.linalg.inv(information + BENDS.T @ BENDS / bend**2)
    curve = covariance @ matrix.T @ gaps / scale**2
    height = stats.norm.logpdf(gaps, matrix @ curve, scale).sum()
    height += stats.norm.logpdf(BENDS @ curve, 0, bend).sum() + np.linalg.slogdet(covariance)[1] / 2
    return curve, covariance, -height, np.trace(covariance @ information)


@pytest.mark.parametrize(("method", "used"), [("auto", "lbfgs"), ("lm", "lm")])
def test_a_curve_is_the_penalised_least_squares_one(tank, model, data, method, used):
    found = optimize.minimize(lambda x: penalised(tank, data, *np.exp(x))[2], [-1, -4], tol=1e-4)
    expected, covariance, _, count = penalised(tank, data, *np.exp(found.x))
    names = [f"feed[0:{DAYS}]"]
    result = ebt.fit(model, data, names, smooth=["feed"], method=method, starts=1)
    curve, errors = result.curve("feed"), np.sqrt(np.diag(covariance))
    assert result.ok and not result.warnings and result.method == used
    assert list(result.scales.values()) == pytest.approx(np.exp(found.x), rel=0.01)
    assert np.abs((curve["estimate"] - expected) / errors).max() < 0.03
    np.testing.assert_allclose(curve["standard_error"], errors, rtol=0.01)
    assert result.aic == pytest.approx(2 * (count + 1 - result.log_likelihood), abs=0.1)
    assert f"feed.values: {DAYS} values" in repr(result)
    line = plot.curve(result, "feed").lines[0]
    np.testing.assert_array_equal(line.get_ydata(), curve["estimate"])


def test_a_profile_within_a_curve_is_its_parabola(tank, model, data):
    scales, names = {"mass": 0.3, "feed": 0.01}, [f"feed[0:{DAYS}]"]
    result = ebt.fit(model, data, names, smooth=["feed"], scales=scales, method="lm", starts=1)
    curve, covariance, *_ = penalised(tank, data, 0.3, 0.01)
    profile = result.profile("feed.values[50]", [curve[50] + 2 * covariance[50, 50] ** 0.5])
    assert profile.maximum - profile.log_likelihood[1] == pytest.approx(2, abs=1e-3)


def test_a_curve_that_the_data_cannot_resolve_is_named_once(model, data):
    sparse = {"time": np.tile(data["time"], 3), "mass": np.tile(data["mass"], 3)}
    sparse["mass"][sparse["time"] % 2 == 1] = np.nan
    with pytest.warns(UserWarning, match="smooth="):
        result = ebt.fit(
            model, sparse, [f"feed[0:{DAYS}]"], scales={"mass": 0.3}, method="lm", starts=1
        )
    assert len(result.warnings) < 8 and np.isinf(result.curve("feed")["standard_error"]).all()
    with pytest.raises(ebt.SolverError, match=r"do not determine feed\.values"):
        result.ensemble()


NETWORK = eqx.nn.MLP("scalar", "scalar", 4, 1, jnp.tanh, key=jax.random.key(0))


class Learnt(ebt.Model):
    rate: eqx.nn.MLP = ebt.parameter(NETWORK, "1/d", "growth rate by stock")
    environment = {"stock": "g"}
    settings = ebt.Settings(cycle=0.25, step_error=np.inf)

    def start(self):
        return {"stock": 5.0}

    def dynamics(self, env):
        return {"stock": env.stock * self.rate(env.stock / 40 - 1) / 4}


def test_a_network_learns_the_logistic_rate(noisy):
    priors = {"rate": stats.norm(0, 1)}
    result = ebt.fit(Learnt(), noisy, ["rate"], priors=priors, starts=1)
    stocks = np.linspace(10, 78, 8)
    learnt = jax.vmap(result.model.rate)(stocks / 40 - 1) / 4
    assert result.ok and not result.warnings
    np.testing.assert_allclose(learnt, 0.4 * (1 - stocks / 80), atol=0.03)
