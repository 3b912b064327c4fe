"""Array parameters and outputs by species, against the closed form of their decline."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ebtjax as ebt
from ebtjax import plot
from ebtjax._cli import main

pytestmark = pytest.mark.slow

NAMES, FIRST, TRUE = ["cod", "ling", "hake"], np.array([30.0, 20, 10]), np.array([0.3, 0.1, 0.5])
TIMES = np.arange(6.0)
EXACT = FIRST * np.exp(-TRUE * TIMES[:, None])


class Fish(ebt.Population):
    mu: float
    i_state = {"age": "y"}

    def birth(self, env):
        return {"age": 0.0}

    def growth(self, i, env):
        return {"age": 1.0}

    def mortality(self, i, env):
        return self.mu


class Sea(ebt.Model):
    mu: np.ndarray = ebt.parameter(np.full(3, 0.2), "1/y", "mortality rates")
    settings = ebt.Settings(cycle=0.05, capacity=2, step_error=np.inf)

    def populations(self):
        return {"fish": Fish(mu=ebt.each(self.mu, NAMES))}

    def start(self):
        return {"fish": {"number": FIRST, "age": 0.0}}


@pytest.mark.parametrize(
    ("columns", "outputs"),
    [
        ({f"fish_number[{name}]": EXACT[:, k] for k, name in enumerate(NAMES)}, None),
        ({f"fish_number[{name}]": EXACT[:, k] for k, name in enumerate(NAMES)}, ["fish_number"]),
        ({"fish_number": EXACT}, None),
        ({"seen": EXACT}, {"fish_number": "seen"}),
    ],
)
def test_an_array_is_fitted_to_every_species(columns, outputs):
    options = {"errors": {"fish_number": "lognormal"}, "scales": {"fish_number": 0.1}, "starts": 1}
    result = ebt.fit(Sea(), {"time": TIMES} | columns, ["mu"], outputs=outputs, **options)
    np.testing.assert_allclose(result.model.mu, TRUE, rtol=1e-4)
    errors = result.curve("mu")["standard_error"]
    np.testing.assert_allclose(errors, 0.1 / np.linalg.norm(TIMES), rtol=1e-4)


def test_one_species_is_observed_as_totals():
    totals = -np.diff(EXACT[:, 1]) / TRUE[1]
    data, names = (
        {"time": TIMES[:-1], "fish_number[ling]": totals},
        ["mu[1]", "start.fish_number[1]"],
    )
    options = {"totals": {"fish_number": 1}, "scales": {"fish_number": 0.1}, "starts": 1}
    result = ebt.fit(Sea(), data, names, start={"fish_number": [1, 9, 1]}, **options)
    assert list(result.parameters.values()) == pytest.approx([0.1, 20], rel=1e-4)


def test_the_likelihood_and_the_command_take_one_species(tmp_path, capsys):
    data = {"time": TIMES, "fish_number[hake]": EXACT[:, 2] + 0.1}
    found = ebt.likelihood(Sea(), data)({"mu": TRUE, "scale.fish_number[hake]": 0.2})
    assert found == pytest.approx(6 * stats.norm.logpdf(0.1, 0, 0.2), rel=1e-4)
    with pytest.raises(ebt.InputError, match=r"each species.*fish_number\[cod\]"):
        ebt.likelihood(Sea(), {"time": TIMES, "fish_number": EXACT[:, 0]})
    pd.DataFrame(data | {"fish_number[hake]": EXACT[:, 2]}).to_csv(tmp_path / "d.csv", index=False)
    arguments = ["--free", "mu[2]", "--scales", "fish_number=0.1", "--out", str(tmp_path / "e.csv")]
    assert main(["fit", f"{__file__}:Sea", str(tmp_path / "d.csv"), *arguments]) == 0
    assert pd.read_csv(tmp_path / "e.csv")["estimate"][0] == pytest.approx(0.5, rel=1e-4)


def test_sensitivities_and_the_check_know_the_species():
    result = ebt.sensitivity(Sea(mu=TRUE), TIMES, ["mu", "mu[0]"], outputs=["fish_number"])
    np.testing.assert_allclose(result["fish_number", "mu"], -TRUE * TIMES[:, None], rtol=1e-4)
    np.testing.assert_allclose(result["fish_number[cod]", "mu[0]"], -0.3 * TIMES, rtol=1e-4)
    assert not result["fish_number[ling]", "mu[0]"].any() and len(result.to_pandas()) == 18
    assert len(plot.sensitivity(result).lines[0].get_ydata()) == 6
    assert ebt.check_gradients(Sea(mu=TRUE), TIMES, ["mu", "mu[0]"], outputs=["fish_number[cod]"])
