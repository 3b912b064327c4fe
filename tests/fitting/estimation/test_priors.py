"""The mode and curvature of a posterior, against SciPy on the closed form."""

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import ebtjax as ebt

PRIORS = {"r": stats.lognorm(0.03, scale=0.45), "scale.stock": stats.gamma(20, scale=0.2)}


@pytest.fixture(scope="module")
def posterior(noisy, exact):
    def height(r, K, scale):
        data = stats.norm.logpdf(noisy["stock"], exact(noisy["time"], r, K), scale).sum()
        return data + PRIORS["r"].logpdf(r) + PRIORS["scale.stock"].logpdf(scale)

    return height


def mode(height, guess):
    found = optimize.minimize(lambda x: -height(*np.exp(x)), np.log(guess), jac="3-point")
    return np.exp(found.x), -found.fun


@pytest.mark.parametrize("library", ["scipy", "numpyro"])
def test_fits_profiles_and_likelihoods_take_priors(growth, noisy, exact, posterior, library):
    priors = PRIORS
    if library == "numpyro":
        laws = pytest.importorskip("numpyro.distributions")
        priors = {"r": laws.LogNormal(np.log(0.45), 0.03), "scale.stock": laws.Gamma(20.0, 5.0)}
    (r, K, scale), top = mode(posterior, [0.4, 80, 2])
    result = ebt.fit(growth, noisy, ["r", "K"], priors=priors, starts=1)
    assert [*result.parameters.values(), result.scales["stock"]] == pytest.approx(
        [r, K, scale], 1e-3
    )
    plain = stats.norm.logpdf(noisy["stock"], exact(noisy["time"], r, K), scale).sum()
    assert result.log_likelihood == pytest.approx(plain, abs=0.01) and "Priors on r" in repr(result)
    profile = result.profile("K", [77.0])
    expected = mode(lambda r, scale: posterior(r, 77, scale), [0.4, 2])[1]
    assert [profile.maximum, profile.log_likelihood[0]] == pytest.approx([top, expected], abs=1e-3)

    function = ebt.likelihood(growth, noisy, priors=priors)
    along = jax.jit(lambda r: jax.jvp(lambda x: function({"r": x, "scale.stock": 2}), [r], [1.0]))
    slope = (posterior(0.42 + 1e-6, 80, 2) - posterior(0.42 - 1e-6, 80, 2)) / 2e-6
    assert along(0.42) == pytest.approx((posterior(0.42, 80, 2), slope), rel=1e-4)


def test_a_prior_settles_what_the_data_cannot(growth, noisy):
    priors = {"idle": stats.norm(3, 0.5), "K": stats.uniform(50, 25)}
    with pytest.warns(UserWarning) as caught:
        result = ebt.fit(growth.replace(K=60), noisy, ["r", "K", "idle"], priors=priors, starts=1)
    assert (result.parameters["idle"], result.standard_errors["idle"]) == pytest.approx(
        (3, 0.5), 5e-3
    )
    assert any("K is at the end of its range, 75" in str(own.message) for own in caught)
