"""Daphnia against solutions from a separate C program; see tests/reference."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.signal import find_peaks

import ebtjax as ebt
from ebtjax.models import Daphnia

DAYS = np.arange(366.0)


def error(run, reference):
    deviations = [
        np.abs(run[name] - reference[name]).max(-1) / reference[name].max(-1)
        for name in ("food", "number")
    ]
    return np.maximum(*deviations)


@pytest.fixture(scope="module")
def sweep(reference_folder):
    table = pd.read_csv(reference_folder / "sweep_solutions.csv")
    solutions = {name: table[name].to_numpy().reshape(16, 366) for name in ("food", "number")}
    return pd.read_csv(reference_folder / "sweep_parameters.csv"), solutions


def test_standard_sweep_at_default_settings(sweep):
    members, solutions = sweep
    errors = error(ebt.ensemble(Daphnia(resource="logistic"), members, DAYS), solutions)
    assert np.median(errors) < 1e-3
    assert errors.max() < 1e-2


@pytest.mark.slow
def test_halving_the_cycle_shows_second_order(sweep):
    members, solutions = sweep
    model, options = Daphnia(resource="logistic"), {"outputs": ["food", "number"], "capacity": 512}
    coarse, fine = (
        np.median(error(ebt.ensemble(model, members, DAYS, cycle=cycle, **options), solutions))
        for cycle in (0.5, 0.25)
    )
    assert 1.8 < np.log2(coarse / fine) < 2.8


def test_default_daphnia_cycles_accurately(reference_folder):
    table = pd.read_csv(reference_folder / "daphnia_default.csv")
    assert error(ebt.simulate(Daphnia(), DAYS), {n: table[n].to_numpy() for n in table}) < 5e-3


def test_figure_4_7():
    """Of de Roos & Persson (2004). `run` in reference/programs/daphnia.py gives these figures."""
    times = np.append(0, np.arange(900, 1200, 0.25))
    run = ebt.simulate(Daphnia(mu=0.11, K=0.25, resource="logistic"), times)
    food, number = np.asarray(run["food"][1:]), np.asarray(run["number"][1:])
    peaks = times[1:][find_peaks(number, prominence=2)[0]]
    assert np.diff(peaks).mean() == pytest.approx(25.9, abs=0.05)
    assert (food.min(), food.max()) == pytest.approx((0.1007, 0.1523), abs=1.5e-4)
    assert (number.min(), number.max()) == pytest.approx((5.61, 11.75), abs=0.015)


@pytest.mark.slow
def test_gradients_in_both_modes(daphnia_reference):
    reference = daphnia_reference["logistic_gradients"]
    names = list(reference["at"])

    def summaries(values):
        model = Daphnia(resource="logistic", **dict(zip(names, values, strict=True)))
        run = ebt.simulate(model, DAYS[:201], outputs=["food", "number"])
        return jnp.array([run["number"][1:].mean(), run["food"][-1]])

    at = jnp.array([reference["at"][name] for name in names])
    slopes = jax.jacfwd(summaries)(at)
    for row, key in zip(slopes, ("mean_number_days_1_to_200", "food_day_200"), strict=True):
        expected = np.array([reference[key][name] for name in names])
        # The reference is good to 1e-3 of its largest entry.
        np.testing.assert_allclose(row, expected, rtol=0.01, atol=1e-3 * np.abs(expected).max())

    reverse = jax.grad(lambda values: summaries(values)[0])(at)
    np.testing.assert_allclose(reverse, slopes[0], rtol=1e-8)
