import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ebtjax as ebt

TIMES = np.linspace(0, 2, 5)


class Drift(ebt.Model):
    """Ten individuals, spread evenly over 2 mm, that grow at a fixed rate."""

    i_state = {"length": "mm"}
    time_unit, number_unit = "d", "1/L"
    settings = ebt.Settings(cycle=0.5, capacity=2)

    def start(self):
        return {"number": 10.0, "length": 2.0, "length_width": 2.0}

    def birth(self, env):
        return {"length": 1.0}

    def growth(self, i, env):
        return {"length": 1.0}


class Ramp(ebt.Model):
    a: float = ebt.parameter(1.0, "g/d", "")
    b: float = ebt.parameter(1.0, "", "")
    environment = {"x": "g"}
    time_unit = "d"
    settings = ebt.Settings(cycle=0.5)

    def start(self):
        return {"x": 0.0}

    def dynamics(self, env):
        return {"x": self.a / self.b}


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def runs():
    return ebt.ensemble(Ramp(), ebt.grid(a=[1, 10, 100], b=[0, 1, 2]), TIMES, check=False)


@pytest.mark.parametrize("option", [{"cohorts": True}, {"histogram": {"length": [1, 2, 2.5, 5]}}])
def test_the_distribution_is_a_density(option):
    ax = ebt.plot.distribution(ebt.simulate(Drift(), TIMES, **option))
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("time (d)", "length (mm)")
    assert_allclose(ax.collections[0].get_array()[1, 0], 5)


def test_time_series_use_the_given_axes(runs):
    given = plt.subplots()[1]
    assert ebt.plot.time_series(runs.member(4), ax=given) == [given]
    assert_allclose(given.lines[0].get_ydata(), 10 * TIMES)
    assert given.get_ylabel() == "x (g)"


def test_a_crowded_default_plot_keeps_the_population_and_drops_the_tally():
    class Crowded(Drift):
        environment = dict.fromkeys(["tally", *"abcde"], "")

        def start(self):
            return super().start() | dict.fromkeys(self.environment, 1.0)

        def dynamics(self, env):
            return {"tally": env.number} | {name: -getattr(env, name) for name in "abcde"}

    axes = ebt.plot.time_series(ebt.simulate(Crowded(), TIMES))
    assert [ax.get_ylabel() for ax in axes] == [*"abcde", "number (1/L)"]


def test_bands_leave_out_failures_and_say_so(runs):
    (ax,) = ebt.plot.bands(runs)
    assert_allclose(ax.lines[0].get_ydata(), 7.5 * TIMES)
    assert ax.get_title("left") == "6 members; 3 failed"


def test_a_map_puts_each_member_in_its_cell(runs):
    ax = ebt.plot.parameter_map(runs)
    cells = ax.collections[0].get_array().filled(np.nan)
    assert_allclose(cells, 1.5 * np.outer([np.nan, 1, 0.5], [1, 10, 100]))
    assert (ax.get_xlabel(), ax.get_xscale(), ax.get_yscale()) == ("a (g/d)", "log", "linear")


def test_what_cannot_be_drawn_is_explained(runs):
    with pytest.raises(ebt.InputError, match="histogram= or cohorts=True"):
        ebt.plot.distribution(runs.member(4))
    with pytest.raises(ebt.InputError, match="ensemble"):
        ebt.plot.bands(runs.member(4))
    with pytest.raises(ebt.InputError, match="Choose from: a, b"):
        ebt.plot.parameter_map(runs, x="c")
