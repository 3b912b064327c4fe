"""Fits and gradients of models with cohorts, against answers from outside ebtjax."""

import numpy as np
import pandas as pd
import pytest

import ebtjax as ebt
from ebtjax.models import Daphnia

pytestmark = pytest.mark.slow

FREE = ["mu", "K", "l_j"]


def test_daphnia_is_recovered_from_guesses_a_quarter_off(reference_folder):
    """The data are the reference's, from another program at a cycle of 1/128 day."""
    truth = pd.read_csv(reference_folder / "sweep_parameters.csv").iloc[0]
    table = pd.read_csv(reference_folder / "sweep_solutions.csv").query("member == 0")[:201:2]
    noise = np.random.default_rng(0).lognormal(0, 0.05, (len(table), 2))
    data = (table[["food", "number"]] * noise).assign(time=table["time"])
    guess = Daphnia(resource="logistic", mu=1.25 * truth.mu, K=0.75 * truth.K, l_j=1.25 * 1.4)
    result = ebt.fit(guess, data, FREE, errors="lognormal")
    assert result.ok and result.agreed > 1 and not result.warnings
    for name, value in zip(FREE, (truth.mu, truth.K, 1.4), strict=True):
        assert abs(result.parameters[name] - value) < 3 * result.standard_errors[name] < value / 20
    assert list(result.scales.values()) == pytest.approx([0.05, 0.05], rel=0.2)


@pytest.fixture(scope="module")
def reference(daphnia_reference):
    return daphnia_reference["logistic_gradients"]


def derivatives(reference, output, name):
    model, times = Daphnia(resource="logistic", **reference["at"]), np.arange(201.0)
    relative = ebt.sensitivity(model, times, FREE)[output, name]
    return relative * ebt.simulate(model, times)[output] / reference["at"][name]


def test_daphnia_passes_the_check(reference):
    model = Daphnia(resource="logistic", **reference["at"])
    assert ebt.check_gradients(model, np.arange(201.0), FREE).ok


@pytest.mark.parametrize("name", FREE)
def test_gradient_of_the_mean_number_matches_the_reference(reference, name):
    expected = reference["mean_number_days_1_to_200"][name]
    assert derivatives(reference, "number", name)[1:].mean() == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("name", FREE)
def test_gradient_of_the_last_food_matches_the_reference(reference, name):
    expected = reference["food_day_200"][name]
    assert derivatives(reference, "food", name)[-1] == pytest.approx(expected, rel=0.01)


class Stream(ebt.Model):
    """A steady inflow at length 0, so the density is arrivals / speed · exp(-mu length / speed)."""

    speed: float = ebt.parameter(0.8, "mm/d", "growth rate")
    mu: float = ebt.parameter(0.4, "1/d", "mortality rate")
    i_state = {"length": "mm"}
    settings = ebt.Settings(cycle=0.1, capacity=96, merge="age")

    def start(self):
        return {"number": 0.0, "length": 0.0}

    def birth(self, env):
        return {"length": 0.0}

    def inflow(self, env):
        return 2000.0

    def growth(self, i, env):
        return {"length": self.speed}

    def mortality(self, i, env):
        return self.mu


def test_size_class_counts():
    times, edges = np.arange(0.0, 9), np.array([0, 1.3, 2.7, 4.4, np.inf])
    ages = np.minimum(edges[None, :] / 1.0, times[:, None])
    counts = np.random.default_rng(0).poisson(-np.diff(2000 / 0.3 * np.exp(-0.3 * ages)) + 0.0)
    options = {"errors": "poisson", "histogram": {"length": edges}, "starts": 1}
    data = {"time": times, "length_histogram": counts}
    result = ebt.fit(Stream(), data, ["speed", "mu"], **options)
    assert result.ok and not result.warnings
    for name, value in {"speed": 1.0, "mu": 0.3}.items():
        assert abs(result.parameters[name] - value) < 3 * result.standard_errors[name] < value / 20
    counts[1, 3] = 1  # nobody can be that long yet
    columns = {f"length_histogram[{k}]": counts[:, k] for k in range(4)}
    with pytest.warns(UserWarning, match=r"gives 0.*length_histogram\[3\] at time 1"):
        again = ebt.fit(Stream(), {"time": times} | columns, ["speed", "mu"], **options)
    assert again.parameters == pytest.approx(result.parameters, rel=1e-3)
