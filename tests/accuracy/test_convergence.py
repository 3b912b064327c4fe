import numpy as np
import pandas as pd
import pytest

import ebtjax as ebt
from ebtjax._accuracy.measures import relative_error, worst_error
from ebtjax.models import Daphnia, HarvestedLogistic

YEARS = np.arange(11.0)


def true_error(model, **settings):
    stock = ebt.simulate(model, YEARS, tolerance=np.inf, **settings)["stock"]
    return relative_error(stock, 1000 / (1 + np.exp(-model.r * YEARS) * 2 / 3))


@pytest.mark.slow
def test_the_estimate_is_within_a_factor_of_three_on_the_standard_sweep(reference_folder):
    members = pd.read_csv(reference_folder / "sweep_parameters.csv")
    solutions = pd.read_csv(reference_folder / "sweep_solutions.csv").groupby("member")
    days, ratios = np.arange(366.0), []
    for member, solution in solutions:
        model = Daphnia(resource="logistic", **members.loc[member])
        run = ebt.simulate(model, days, outputs=["food", "number"])
        error = worst_error(run, {name: solution[name] for name in run})
        ratios.append(ebt.convergence(model, days).error / error)
    assert len(ratios) == 16
    assert 1 / 3 < min(ratios) <= max(ratios) < 3


def test_error_order_and_advice_hold_against_a_closed_form():
    model = HarvestedLogistic()
    study = ebt.convergence(model, YEARS, cycle=0.5, max_error=1e-6)
    assert study.error == pytest.approx(true_error(model, cycle=0.5), rel=0.02)
    assert study.order == pytest.approx(3, abs=0.2)
    assert not study.ok
    assert study.capacity is None
    assert 1e-6 / 20 < true_error(model, cycle=study.cycle) < 1e-6
    assert f"use cycle={study.cycle}" in study.message


def test_a_run_that_is_accurate_enough_keeps_its_settings():
    study = ebt.convergence(HarvestedLogistic(), YEARS, cycle=0.5)
    assert study.ok
    assert study.cycle == 0.5


def test_a_run_that_breaks_down_gets_settings_that_work():
    model = HarvestedLogistic(r=10.0)
    study = ebt.convergence(model, YEARS, cycle=0.5, step_error=np.inf)
    assert study.error == np.inf
    assert "The run fails" in repr(study)
    assert true_error(model, cycle=study.cycle) < 1e-3


def test_a_model_that_fails_at_any_cycle_is_reported():
    with pytest.raises(ebt.SolverError, match="fails even at cycle"):
        ebt.convergence(HarvestedLogistic(r=1e6), YEARS, cycle=0.5, step_error=np.inf)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_error": 0}, "relative error"),
        ({"max_error": np.nan}, "relative error"),
        ({"outputs": ["stok"]}, "Did you mean 'stock'"),
        ({"outputs": []}, "at least one"),
        ({"cohorts": True}, "takes no cohorts"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(ebt.InputError, match=message):
        ebt.convergence(HarvestedLogistic(), YEARS, **options)
