import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ebtjax as ebt
from ebtjax.models import Daphnia, ThreeLevel

pytestmark = pytest.mark.slow


class Hopf(ebt.Model):
    """For a > 0, circles of radius √a and period 2π/3; below, the origin."""

    a: float = ebt.parameter(1.0, "", "", minimum=None)
    environment = {"x": "", "y": ""}
    signed = ("x", "y")
    settings = ebt.Settings(cycle=0.02)

    def start(self):
        return {"x": 0.5, "y": 0.0}

    def dynamics(self, env):
        gain = self.a - env.x**2 - env.y**2
        return {"x": gain * env.x - 3 * env.y, "y": gain * env.y + 3 * env.x}


class Allee(ebt.Model):
    """Zero is stable below r = 0, and x = 1 + √(1 + r) is so above r = -1."""

    r: float = ebt.parameter(0.0, "", "", minimum=None)
    environment = {"x": ""}
    settings = ebt.Settings(cycle=0.02)

    def start(self):
        return {"x": 1.0}

    def dynamics(self, env):
        return {"x": env.x * (self.r + 2 * env.x - jnp.square(env.x))}


def test_the_normal_form_of_a_hopf_point():
    found = ebt.attractors(Hopf(), {"a": [-1, -1e-3, 0.25, 4, 1e9]}, transient=40, steps=1)
    assert found.verdict.tolist() == ["steady", "undecided", "cycling", "cycling", "failed"]
    assert found.ok.tolist() == [True] * 4 + [False]
    assert_allclose(found.period, [np.nan, np.nan, *[2 * np.pi / 3] * 2, np.nan], rtol=1e-3)
    assert_allclose(found["x"].maximum[2:4], [0.5, 2], rtol=1e-3)
    assert_allclose(found["y"].mean[2:4], 0, atol=1e-3)
    assert "Lengthen the transient" in repr(found) and "failed: At time" in repr(found)


def test_a_sweep_with_carry_shows_hysteresis_and_lets_the_extinct_return():
    members = {"r": [0.5, -2, -0.5], "site": ["a", "b", "c"]}
    found = ebt.attractors(Allee(), members, transient=60, carry=True)
    assert found.parameters["r"].tolist() == [-2, -0.5, 0.5, 0.5, -0.5, -2]
    assert "".join(found.labels["site"]) == "".join(found.to_pandas()["site"]) == "bcaacb"
    assert found.verdict.tolist() == ["extinct"] * 2 + ["steady"] * 3 + ["extinct"]
    assert_allclose(found["x"].mean[2:5], 1 + np.sqrt([1.5, 1.5, 0.5]))
    assert found.to_pandas()["hysteresis"].tolist() == [False, True, False] * 2
    assert ebt.plot.attractors(found).get_xlabel() == "r"
    final = ebt.attractors(Allee(), members, transient=60, carry=True, invaders=0)
    assert final["x"].maximum[2] < 1e-30


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"transient": 0.1}, "too short"),
        ({"transient": -1}, "positive"),
        ({"transient": 9, "carry": True}, "values of a parameter"),
        ({"transient": 9, "outputs": ["z"]}, "Unknown output"),
    ],
)
def test_bad_input(options, words):
    with pytest.raises(ebt.InputError, match=words):
        ebt.attractors(Hopf(), **options)


def test_a_simulated_grid_agrees_with_daphnias_boundaries(daphnia_reference):
    # At the first mu, the two boundaries lie too close for points 5% from both.
    points, rows = daphnia_reference["logistic_boundaries"][1:], []
    for point in points:
        mu, exists, hopf = point["mu"], point["existence_K"], point["hopf_K"]
        inside = (1.05 * exists, 0.95 * hopf)
        rows += [(mu, 0.95 * exists, "extinct"), *((mu, K, "steady") for K in inside)]
        rows.append((mu, 1.05 * hopf, "cycling"))
    mu, capacities, expected = zip(*rows, strict=True)
    model, members = Daphnia(resource="logistic"), {"mu": mu, "K": capacities}
    found = ebt.attractors(model, members, transient=3000, duration=500)
    assert found.verdict.tolist() == list(expected)
    frequencies = [point["hopf_frequency"] for point in points]
    assert_allclose(2 * np.pi / found.period[3::4], frequencies, rtol=0.1)


def test_the_three_level_chain_has_two_states_above_its_fold():
    # PSPManalysis puts the fold at R_max = 8.85e-5. Below it, no state has predators.
    members = {"R_max": [6e-5, 1e-4, 1.2e-4, 1.7e-4]}
    found = ebt.attractors(ThreeLevel(), members, transient=4000, duration=2400, carry=True)
    verdict = found["predator"].verdict
    assert verdict[[0, 1, 4, 6, 7]].tolist() == [
        "extinct",
        "extinct",
        "steady",
        "steady",
        "extinct",
    ]
    assert found.hysteresis[[0, 1, 3]].tolist() == [False, True, False]
