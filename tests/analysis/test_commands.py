import json

import pandas
import pytest

from ebtjax._cli import main

pytestmark = pytest.mark.slow

FILLING = """
import ebtjax as ebt

class Filling(ebt.Model):
    rate: float = 1.0
    environment = {"x": ""}

    def start(self):
        return {"x": 1.0}

    def dynamics(self, env):
        return {"x": self.rate}
"""


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(line, status=0):
        found, printed = main(line.split()), capsys.readouterr()
        assert found == status, printed.err
        assert (tmp_path / "a.png").exists() == ("a.png" in line) or "--json" in line
        return json.loads(printed.out) if "--json" in line else printed.out + printed.err

    return run


def test_life_history(cli, daphnia_reference):
    text = cli("life-history daphnia --at food=0.25 --derivatives --out life.csv --plot a.png")
    assert "31.05143" in text and "l_j" in text  # R0, as in daphnia.json
    assert pandas.read_csv("life.csv")["survival"][0] == 1
    found = cli("life-history daphnia --at food=0.25 --json")
    assert found["R0"] == pytest.approx(daphnia_reference["constant_food"][2]["R0"])


def test_equilibrium(cli, daphnia_reference):
    case = daphnia_reference["equilibria"][0]  # the printed food is its own, rounded
    assert "0.1095767 mgC/L" in cli("equilibrium daphnia --out cohorts.csv --plot a.png")
    assert pandas.read_csv("cohorts.csv")["number"].sum() == pytest.approx(case["number"])
    assert cli("equilibrium daphnia --set mu=0.3 --json")["absent"] == ["population"]


def test_stability(cli, daphnia_reference):
    # The period is 2π over the imaginary part of the reference's eigenvalue.
    assert "stable, oscillating with period 24.1" in cli(
        "stability daphnia --set mu=0.11 --plot a.png"
    )
    leading = cli("stability daphnia --set mu=0.11 --json")["eigenvalues"][0]
    expected = daphnia_reference["equilibria"][1]["leading_eigenvalue"]
    assert [leading["real"], leading["imag"]] == pytest.approx(expected)


def test_continuation(cli):
    line = "continuation rosenzweig-macarthur --range K=0.01:0.5"
    # The closed form of the Hopf point: K = F_h + 2 F, with F the food at equilibrium.
    assert "K = 0.246 mgC/L" in cli(f"{line} --show consumer --out curve.csv --plot a.png")
    assert set(pandas.read_csv("curve.csv")["stable"]) == {True, False}
    assert [point["kind"] for point in cli(f"{line} --json")["points"]] == ["invasion", "hopf"]


def test_boundary(cli):
    line = "boundary rosenzweig-macarthur existence --range mu=0.1:0.3 --range K=0.01:0.5"
    assert "Existence boundary" in cli(f"{line} --plot a.png")
    foods = cli(f"{line} --json")["branches"][0]["values"]["K"]
    # The closed form: K = F_h mu / (0.5 - mu), where the consumer just replaces itself.
    assert (min(foods), max(foods)) == pytest.approx((0.041, 0.246))


def test_mistakes(cli):
    assert "NAME=LOW:HIGH once" in cli("continuation daphnia --range K=0.1", status=1)
    assert "Individuals read food" in cli("life-history daphnia", status=1)


@pytest.mark.parametrize(
    "line", ["equilibrium MODEL", "continuation MODEL --range K=900:1100"], ids=["point", "curve"]
)
def test_a_wrong_period_is_explained_with_its_flag(cli, line):
    line = line.replace("MODEL", "harvested-logistic --set oscillating=yes")
    assert "pass --period for" in cli(line, status=1)
    assert "true period as --period;" in cli(f"{line} --period 7", status=1)


def test_a_failed_search_names_the_flag_for_a_guess(cli, tmp_path):
    (tmp_path / "filling.py").write_text(FILLING)
    for line in ("equilibrium filling.py", "continuation filling.py --range rate=1:2"):
        assert "Pass --guess with" in cli(line, status=1)
