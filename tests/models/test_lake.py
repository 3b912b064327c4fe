import math

import jax
import numpy as np
import pytest

from ebtjax._verify import cases
from ebtjax.models import Lake, responses

pytestmark = pytest.mark.slow

CASE = cases()["lake"]


def test_diatoms_bloom_in_spring_and_dinoflagellates_when_phosphorus_is_scarce():
    run = CASE.run()
    day = run["time"]
    assert 30 < day[run["diatoms"].argmax()] < 150
    assert 200 < day[run["dinoflagellates"].argmax()] < 310
    assert run["phosphorus"][(day > 200) & (day < 260)].max() < run["phosphorus"][-1] / 3


def test_a_closed_lake_keeps_its_phosphorus():
    run = CASE.run(Lake(flow=0.0))
    np.testing.assert_allclose(run["stored"], run["stored"][0], rtol=1e-4)


def test_without_life_the_layers_mix_and_nothing_else():
    lifeless = Lake(flow=0.0, g_diatom=0.0, g_dino=0.0, mixing_swing=0.0)
    run = CASE.run(lifeless)
    assert run["phosphorus"][-1] == pytest.approx(331 / 7, rel=1e-4)
    assert run["deep_phosphorus"][-1] == pytest.approx(331 / 7, rel=1e-4)


def test_the_seasons_have_the_values_of_the_notes():
    """Lentz (2010), notes on ecological modelling."""
    midwinter, midsummer = 355.0, 172.5
    assert responses.photoperiod(midwinter) == pytest.approx(9 / 24)
    assert responses.photoperiod(midsummer) == pytest.approx(15 / 24)
    assert responses.radiation(midwinter) == pytest.approx(0.7 * 306)
    assert responses.radiation(midsummer, 10) == pytest.approx(0.7 * 1049 * 0.29)
    assert responses.seasonal_temperature(np.arange(365.0)).mean() == pytest.approx(11.5)


def test_responses_have_their_defining_values():
    assert responses.q10(25.0, 3.0, reference=5.0) == pytest.approx(9)
    assert responses.hatching_time(10.0) == pytest.approx(12 * math.exp(-1.1))
    assert responses.monod(2.0, 2.0) == 0.5
    assert responses.steele(40.0, 40.0) == 1
    assert jax.grad(responses.steele)(40.0, 40.0) == pytest.approx(0, abs=1e-15)
    fed = responses.threshold_feeding(np.array([0.0, 1.0, 4.0]), 1.0, 3.0)
    np.testing.assert_array_equal(fed, [0, 0, 0.5])
