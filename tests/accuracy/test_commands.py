import dataclasses
import json

import numpy as np
import pytest

from ebtjax import _verify as verify
from ebtjax._cli import main

TIMES = np.arange(25) / 8
STOCK = 1000 / (1 + np.exp(-0.5 * TIMES) * 2 / 3)


def test_verify_prints_error_and_order(capsys):
    assert main(["verify", "harvested-logistic"]) == 0
    name, error, _, order, result, *against = capsys.readouterr().out.splitlines()[-1].split()
    assert against[-2:] == ["with", "h=0.4"]
    assert (name, order, result) == ("harvested-logistic", "3.0", "ok")
    assert float(error) < 1e-6


def test_verify_exits_with_1_on_a_wrong_answer(capsys, monkeypatch):
    case = verify.cases()["harvested-logistic"]
    wrong = dataclasses.replace(case, model=case.model.replace(r=0.51))
    monkeypatch.setattr(verify, "cases", lambda: {"wrong": wrong, "right": case})
    assert main(["verify", "--json"]) == 1
    out, err = capsys.readouterr()
    assert [bool(case["failure"]) for case in json.loads(out)["cases"].values()] == [True, False]
    assert err.startswith("wrong: The error is above")


def test_convergence_recommends_a_shorter_cycle(capsys):
    words = "convergence harvested-logistic --until 10 --cycle 0.5 --max-error 1e-6 --json"
    assert main(words.split()) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["error"] > 1e-6
    assert result["recommended"]["cycle"] < 0.5


def test_compare_reads_a_table_draws_and_holds_a_limit(tmp_path, capsys):
    table, picture = tmp_path / "other.csv", tmp_path / "other.png"
    np.savetxt(table, np.c_[TIMES, 1.01 * STOCK][1:], delimiter=",", header="Time,N", comments="")
    words = ["compare", "harvested-logistic", str(table), "--column", "stock=N"]
    assert main([*words, "--json", "--plot", str(picture)]) == 0
    assert json.loads(capsys.readouterr().out)["error"] == pytest.approx(1 / 101, rel=1e-4)
    assert picture.read_bytes().startswith(b"\x89PNG")
    assert main([*words, "--max-error", "1e-3"]) == 1


def test_compare_reads_ebttool_output_with_rounded_times(tmp_path, capsys):
    table = tmp_path / "other.out"
    np.savetxt(table, np.c_[TIMES, STOCK], fmt=["%.2f", "%.9e"], delimiter="\t")
    words = ["compare", "harvested-logistic", str(table)]
    assert main([*words, "--outputs", "stock", "--every", "0.125", "--max-error", "1e-7"]) == 0
    assert main(words) == 1
    assert "--outputs" in capsys.readouterr().err


def test_an_unknown_model_is_refused_before_any_run(capsys):
    assert main(["verify", "dafnia"]) == 1
    assert "Did you mean 'daphnia'" in capsys.readouterr().err
