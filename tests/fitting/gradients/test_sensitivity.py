import numpy as np
import pytest

import ebtjax as ebt


def test_derivatives_match_the_closed_form(growth, exact, times):
    result = ebt.sensitivity(growth, times, ["r", "K", "start.stock", "h"])
    room, decay = 1 - exact(times) / 80, exact(times) / 5 * np.exp(-0.4 * times)
    np.testing.assert_allclose(result["stock", "r"], 0.4 * times * room, atol=1e-5)
    np.testing.assert_allclose(result["tenth", "K"], 1 - decay, atol=1e-5)
    np.testing.assert_allclose(result["stock", "start.stock"], decay, atol=1e-5)
    assert not result["stock", "h"].any()
    table = result.to_pandas().query("output == 'tenth'")
    np.testing.assert_allclose(table["K"], 1 - decay, atol=1e-5)
    assert "start.stock" in repr(result)


def test_finite_changes_match_the_closed_form(growth, exact, times):
    result = ebt.sensitivity(growth, times, ["r", "K"], change=[-0.2, 0.2])
    expected = [(exact(times, 0.4 * (1 + x)) / exact(times) - 1) / x for x in (-0.2, 0.2)]
    np.testing.assert_allclose(result["stock", "r"], expected, atol=1e-5)
    table = result.to_pandas().query("output == 'stock' and change == 0.2")
    np.testing.assert_allclose(table["r"], expected[1], atol=1e-5)
    single = ebt.sensitivity(growth, times, ["r", "K"], change=0.2)
    np.testing.assert_allclose(single["stock", "r"], expected[1], atol=1e-5)


def test_a_start_keeps_following_its_parameter(growth, times):
    class Proportional(type(growth)):
        def start(self):
            return {"stock": self.K / 16}

    result = ebt.sensitivity(Proportional(), times, ["K", "start.stock"])
    np.testing.assert_allclose(result["stock", "K"], 1.0, rtol=1e-9)


def test_an_output_of_zero_has_no_relative_change(growth, times):
    result = ebt.sensitivity(growth, times, ["r", "K", "start.stock", "h"], start={"stock": 0.0})
    assert np.isnan(result["stock", "r"]).all()


def test_bad_requests_are_named(growth, times):
    with pytest.raises(ebt.InputError, match=r"\+500% takes r out of its range"):
        ebt.sensitivity(growth, times, ["r", "K"], change=5)
    with pytest.raises(ebt.InputError, match="other than 0"):
        ebt.sensitivity(growth, times, change=0)
    with pytest.raises(ebt.InputError, match="finite changes"):
        ebt.sensitivity(growth, times, scheme="book")
    with pytest.raises(ebt.SolverError, match="with K changed by -100%"):
        ebt.sensitivity(growth, times, ["r", "K"], change=-0.9999999, step_error=np.inf)
