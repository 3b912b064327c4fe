"""The models with flows, a root and many species. `test_built_in.py` checks their values."""

import importlib
from pathlib import Path

import numpy as np
import pytest

import ebtjax as ebt
from ebtjax._verify import cases
from ebtjax.models import Disease, FishCommunity, StandardDEB


def test_an_egg_has_the_reserve_of_the_closed_form():
    """If maturity is kept up like structure, it is in proportion to it (Kooijman 2009)."""
    from scipy.integrate import quad

    m = StandardDEB(k_J=1200 / 4400)
    E_m, L_m = m.p_Am / m.v, m.kappa * m.p_Am / m.p_M
    g = m.E_G / (m.kappa * E_m)
    l_b, x_b = (m.E_Hb * m.kappa / ((1 - m.kappa) * m.E_G)) ** (1 / 3) / L_m, g / (m.e_b + g)
    beta = quad(lambda x: x ** (1 / 3) / (1 - x), 0, x_b, epsabs=1e-13)[0]
    scaled = (3 * g / (3 * g * x_b ** (1 / 3) / l_b - beta)) ** 3
    assert m.egg_reserve(None) == pytest.approx(scaled * g * E_m * L_m**3, rel=1e-6)


@pytest.mark.slow
def test_the_size_spectrum_holds_every_fish():
    run = ebt.simulate(FishCommunity(), [0.0, 0.5], settings=FishCommunity.settings)
    lines = ebt.plot.size_spectrum(run).lines
    middles = lines[0].get_xdata()
    factor = np.sqrt(middles[1] / middles[0])
    numbers = [line.get_ydata() @ (middles * (factor - 1 / factor)) for line in lines]
    np.testing.assert_allclose(numbers[:-1], run["fish_number"][-1], rtol=1e-9)
    assert len(ebt.plot.time_series(run, "fish_mass")[0].lines) == 12


@pytest.mark.slow
def test_merging_the_giants_by_age_does_not_pass_in_silence():
    """Their eggs are then off by half."""
    with pytest.raises(ebt.SolverError, match="max_error"):
        ebt.simulate(
            FishCommunity(), range(6), settings=FishCommunity.settings.replace(merge="age")
        )


@pytest.mark.slow
def test_the_stored_community_is_that_of_the_separate_program(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "reference/programs")
    found = importlib.import_module("fish_community").extrapolated(years=2)[-1]
    stored = [own[0] for own in cases()["fish-community"].answer(None).values()]
    np.testing.assert_allclose(found, stored, rtol=2e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "end", "names"),
    [
        (Disease(), 12.0, ["beta", "recovery", "q"]),  # nobody recovers, yet that has a slope
        (StandardDEB(), 30.0, ["E_Hb", "e_b", "supply"]),
        (FishCommunity(), 1.0, ["beta", "F"]),
    ],
    ids=["disease", "standard-deb", "fish-community"],
)
def test_gradients_pass_the_check(model, end, names):
    check = ebt.check_gradients(model, np.linspace(0.0, end, 11), names)
    assert check.ok, check
