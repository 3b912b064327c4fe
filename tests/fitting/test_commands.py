import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from ebtjax._cli import main

GROWTH = f"{Path(__file__).parent / 'conftest.py'}:Growth"
DATA = "counts.csv --time-column day --outputs stock=weight --only plot=4 --until 22"


@pytest.fixture(autouse=True)
def counts(tmp_path, monkeypatch, noisy):
    monkeypatch.chdir(tmp_path)
    rows = [f"{t:g};{x:.6f};4".replace(".", ",") for t, x in zip(*noisy.values(), strict=True)]
    Path("counts.csv").write_text("\n".join(["Day;weight;plot", *rows, "30;1;4", "3;999;5"]))


def fit(arguments):
    return main(["fit", GROWTH, *DATA.split(), "--starts", "1", *arguments.split()])


def test_fit_prints_and_writes_the_estimates(capsys, exact, noisy):
    best, _ = optimize.curve_fit(exact, noisy["time"], noisy["stock"], [0.4, 80])
    assert fit("--free r,K --bounds K=10: --out e.csv --residuals r.csv --plot f.png") == 0
    assert "converged" in capsys.readouterr().out
    np.testing.assert_allclose(pd.read_csv("e.csv")["estimate"], best, rtol=1e-4)
    assert len(pd.read_csv("r.csv")) == 20 and Path("f.png").stat().st_size > 5000
    assert fit("--free r,K --out e.csv") == 1
    assert "--overwrite" in capsys.readouterr().err
    assert fit("--free r --free K --errors stock=normal --profile K --json") == 0
    facts = json.loads(capsys.readouterr().out)
    assert facts["parameters"]["K"] == pytest.approx(best[1], rel=1e-4)
    assert facts["profile_intervals"]["K"][0] < best[1] < facts["profile_intervals"]["K"][1]


def test_priors_indices_and_limits_reach_the_fit(capsys, exact, noisy):
    def cost(x):
        law = stats.norm(x[1] * exact(noisy["time"], x[0]), 2)
        data = np.where(noisy["stock"] <= 10, law.logcdf(10), law.logpdf(noisy["stock"])).sum()
        return -data - stats.norm.logpdf(x[0], 0.5, 0.02)

    flags = "--priors r=norm(0.5,scale=0.02) --index stock --detection-limits stock=10"
    assert fit(f"--free r --scales stock=2 {flags} --json") == 0
    found = json.loads(capsys.readouterr().out)["parameters"]
    assert list(found.values()) == pytest.approx(optimize.minimize(cost, [0.4, 1]).x, rel=1e-3)


def test_noise_is_integrated_out(capsys):
    """Observed directly, with a known error, the draws have the variance that is left over."""
    seen = np.random.default_rng(0).normal(1, 0.5, 20)
    pd.DataFrame({"time": np.arange(20), "idle": seen}).to_csv("idle.csv", index=False)
    flags = "--noise idle=0.2:1 --random idle --free idle --scales idle=0.1 --step-error inf --json"
    assert main(["fit", GROWTH, "idle.csv", "--starts", "1", *flags.split()]) == 0
    found = json.loads(capsys.readouterr().out)["parameters"]
    expected = {"idle.mean": seen.mean(), "idle.sd": np.sqrt(seen.var() - 0.01)}
    assert found == pytest.approx(expected, rel=2e-3)


def test_an_unconverged_fit_exits_with_1(capsys):
    assert fit("--free r,K --set K=10 --max-runs 2") == 1
    printed = capsys.readouterr().out
    assert "NOT CONVERGED" in printed and "--max-runs" in printed


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--free rr", "Did you mean 'r'"),
        ("--free r --bounds r=1", "LOW:HIGH"),
        ("--free r --only site=1", "Unknown column 'site'"),
        ("--free r --errors poisson", "whole numbers"),
        ("--free r --priors r=0.4", "takes a distribution with numbers"),
        ("--free r --priors r=normal(0.4,1)", "Did you mean 'norm'"),
        ("--free r --priors r=gamma()", "gamma(a, loc=0, scale=1)"),
        ("--free r --random r", "--noise"),
        ("", "at least one parameter"),
    ],
)
def test_mistakes_get_a_message(capsys, arguments, message):
    assert fit(arguments) == 1
    assert message in capsys.readouterr().err


def test_check_gradients(capsys):
    assert main(["check-gradients", GROWTH, "--until", "10", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["parameters"]["r"]["error"] < 1e-3
    model = f"{Path(__file__).parent / 'gradients/test_check.py'}:Decay"
    arguments = ["--until", "20", "--set", "slip=stop", "--parameters", "rate"]
    assert main(["check-gradients", model, *arguments]) == 1
    assert "stop_gradient(rate)" in capsys.readouterr().out
