"""`density` against integrals in closed form."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ebtjax as ebt


def moments(start):
    number, x, width = start["number"], start["x"], start["x_width"]
    return number.sum(), number @ x, number @ (x**2 + width**2 / 12)


@pytest.mark.parametrize("power", [1, 1.5, 2, 3])
def test_a_power_law_over_six_decades(power):
    start = ebt.density(lambda x: x**-power, x=(1e-3, 1e3))

    def integral(k):
        return math.log(1e6) if k == power - 1 else (1e3 ** (p := k + 1 - power) - 1e-3**p) / p

    assert_allclose(moments(start)[:2], [integral(0), integral(1)], rtol=1e-7)
    assert_allclose(moments(start)[2], integral(2), rtol=1e-2)
    # A rate that bends needs narrow cohorts, and not only right totals.
    assert_allclose(start["number"] @ start["x"] ** 0.75, integral(0.75), rtol=1e-2)
    assert np.all(np.abs(start["x"] - 500.0005) + start["x_width"] / 2 <= 499.9995 + 1e-9)


@pytest.mark.parametrize(
    ("function", "number", "mean", "variance"),
    [
        (lambda x: np.exp(-(((x - 37.3) / 0.002) ** 2) / 2), 0.002 * math.tau**0.5, 37.3, 4e-6),
        (lambda x: 5.0 if 61.23 < x < 61.25 else 0.0, 0.1, 61.24, 0.02**2 / 12),
        (lambda x: math.exp(-500 * x), 1 / 500, 1 / 500, 1 / 500**2),
        (lambda x: x**-0.5, 20, 100 / 3, 8000 / 9),
    ],
)
def test_narrow_and_singular_densities(function, number, mean, variance):
    start = ebt.density(function, x=(0, 100))
    found, total, squares = moments(start)
    assert_allclose([found, total / found], [number, mean], rtol=1e-5)
    assert_allclose(squares / found - (total / found) ** 2, variance, rtol=2e-2)
    assert start["number"].max() < number / 10


def test_a_gentle_density_has_equal_classes_and_other_i_states_follow():
    start = ebt.density(np.exp, x=(0, 1), cohorts=10, double=lambda x: 2 * x, tag=1.0)
    assert_allclose(start["number"], np.diff(np.exp(np.linspace(0, 1, 11))), rtol=1e-12)
    assert_allclose(start["x_width"], 0.1, rtol=2e-2)
    assert_allclose(start["double_width"], 2 * start["x_width"], rtol=1e-12)
    assert start["tag"] == 1


def test_traced_functions_and_ranges_have_the_right_gradients():
    def totals(scale, lowest):
        steep = ebt.density(lambda x: scale * x**-2.0, x=(lowest, 1e3))
        peak = ebt.density(lambda x: jnp.exp(-((x - scale) ** 2) / 0.02), x=(0.0, 20.0))
        flat = ebt.density(lambda x: scale, x=(0.0, 3.0))
        return jnp.array([*moments(steep)[:2], moments(peak)[1], moments(flat)[2]])

    area = math.sqrt(0.02 * math.pi)
    by_scale, by_lowest = jax.jit(jax.jacrev(totals, (0, 1)))(2.0, 1e-3)
    assert_allclose(by_scale, [1e3 - 1e-3, math.log(1e6), area, 9], rtol=1e-5)
    assert_allclose(by_lowest, [-2e6, -2e3, 0, 0], rtol=1e-5)


def test_a_density_that_cannot_be_summed_is_refused():
    with pytest.raises(ebt.InputError, match="no finite sum"):
        ebt.density(lambda x: 1 / x, x=(0, 1))
    with pytest.raises(ebt.InputError, match="not finite everywhere"):
        ebt.density(lambda x: math.nan if x > 0.5 else 1.0, x=(0, 1))
    with pytest.warns(UserWarning, match="narrow the range of x"):
        ebt.density(lambda x: 0.0, x=(0, 1))
