"""Bands from a fit, against the delta method on the closed form."""

import numpy as np
import pytest
from scipy import optimize, stats

import ebtjax as ebt

AHEAD = np.array([0.0, 6, 12, 40])


def test_bands_are_those_of_the_delta_method(fitted, noisy, exact, times):
    best, covariance = optimize.curve_fit(exact, times, noisy["stock"], [0.4, 80])
    slopes = optimize.approx_fprime(best, lambda x: exact(AHEAD[1:], *x))
    reach = stats.t.ppf(0.95, len(times) - 2) * np.sqrt(np.diag(slopes @ covariance @ slopes.T))
    runs = fitted.ensemble(AHEAD, draws=4000)
    low, high = np.quantile(runs["stock"][:, 1:], [0.05, 0.95], axis=0) - exact(AHEAD[1:], *best)
    np.testing.assert_allclose([-low, high], [reach, reach], rtol=0.08)
    assert np.array_equal(fitted.draws(4000)["K"], runs.parameters["K"])


def test_posterior_samples_and_scenarios_are_run_as_given(fitted, exact):
    samples = {"r": np.linspace(0.2, 0.5, 4000), "scale.stock": np.ones(4000)}
    runs = fitted.ensemble(AHEAD, draws=samples | {"K": np.full(4000, 50.0)})
    np.testing.assert_allclose(runs["stock"], exact(AHEAD, samples["r"][:, None], 50), rtol=1e-4)
    runs = fitted.ensemble(AHEAD, draws=samples, changes={"K": 30.0})
    np.testing.assert_allclose(runs["stock"], exact(AHEAD, samples["r"][:, None], 30), rtol=1e-4)


@pytest.mark.parametrize(
    ("draws", "message"),
    [
        ({"h": [0.1]}, "hold h, which the fit did not estimate"),
        ({"r": [0.1], "K": [1, 2]}, "same number of values"),
        ({"r": np.ones((2, 5))}, "Join the chains"),
        (0, "draws must be a whole number"),
    ],
)
def test_bad_draws_are_named(fitted, draws, message):
    with pytest.raises(ebt.InputError, match=message):
        fitted.ensemble(draws=draws)


def test_draws_along_a_bent_ridge_get_a_warning(growth, noisy):
    """The data fix r - h, which is far from a straight line in the logarithms of both."""
    with pytest.warns(UserWarning):
        priors = {"h": stats.norm(0.3, 0.3)}
        result = ebt.fit(growth.replace(h=0.2), noisy, ["r", "K", "h"], priors=priors, starts=1)
    with pytest.warns(UserWarning, match="bands from them are too wide"):
        result.draws()
