"""Data as people keep it, through `fit` and `compare`. The expected values are closed forms."""

import json
from pathlib import Path

import numpy as np
import pytest

DAYS = np.arange(0, 11, 2)
FIT = "--free k --starts 1 --json"
# An inflow of 5 until April, and of 1 from May on.
INFLOW = "date,inflow_rate\n2024-01-01,5\n2024-04-01,5\n2024-05-01,1\n2024-12-31,1\n"


def rows(first, values, prefix=""):
    pairs = zip(DAYS, values, strict=True)
    return "".join(f"{prefix}{np.datetime64(first) + day},{x}\n" for day, x in pairs)


def estimate(outcome, name="k"):
    return json.loads(outcome.out)["parameters"][name]


@pytest.fixture
def june(cli):
    Path("in.csv").write_text(INFLOW, encoding="utf-8")
    stock = 1 / 0.3 + (2 - 1 / 0.3) * np.exp(-0.3 * DAYS)
    Path("june.csv").write_text("date,stock\n" + rows("2024-06-01", stock), encoding="utf-8")


def test_dated_files_share_an_origin(cli, june):
    done = cli(f"fit DECAY june.csv --forcing in.csv {FIT}")
    assert estimate(done) == pytest.approx(0.3, rel=1e-4)
    assert "Time 0 is 2024-01-01" in done.err and "time 152" in done.err
    done = cli("compare DECAY june.csv --forcing in.csv --set k=0.3 --json")
    assert json.loads(done.out)["error"] < 1e-6


def test_dates_that_cannot_be_aligned(cli, june):
    Path("days.csv").write_text("time,stock\n0,2\n1,2\n", encoding="utf-8")
    Path("utc.csv").write_text("date,stock\n2024-06-01T00:00Z,2\n", encoding="utf-8")
    for command in ("fit DECAY days.csv --free k", "compare DECAY days.csv", "fit DECAY utc.csv"):
        assert "--origin '2024-01-01'" in cli(f"{command} --forcing in.csv", 1).err
    assert "is a date" in cli("fit DECAY days.csv --free k --from 2024-01-01", 1).err


def test_a_column_of_the_forcing_is_chosen(cli):
    Path("in.csv").write_text("time,rain,wind\n0,1,7\n9,1,8\n", encoding="utf-8")
    line = "run DECAY --set k=0 --forcing in.csv --until 2 --every 1 --json"
    assert "--forcing-column NAME=rain" in cli(line, 1).err
    done = cli(line + " --forcing-column inflow_rate=rain")
    assert json.loads(done.out)["outputs"]["stock"] == pytest.approx([2, 3, 4])


def test_series_that_begin_on_different_dates(cli):
    stock = 2 * np.exp(-0.3 * DAYS)
    text = "pond,date,stock\n" + rows("2024-05-01", stock, "a,") + rows("2024-05-09", stock, "b,")
    Path("ponds.csv").write_text(text, encoding="utf-8")
    line = f"fit DECAY ponds.csv --series pond {FIT}"
    for given in ("", "--from first", "--from a=0,b=2024-05-09 --until 2024-05-19"):
        done = cli(f"{line} {given}")
        assert estimate(done) == pytest.approx(0.3, rel=1e-4)
        assert ("--from first" in done.err) == (not given)
    assert "Unknown series 'c'" in cli(f"{line} --from c=0", 1).err


def test_long_tables(cli):
    number = 10 * np.exp(-0.2 * DAYS)
    text = "variable,date,value\n" + rows("2024-05-01", number, "Number,")
    text += rows("2024-05-02", number * np.exp(-0.2) * (6 + DAYS), "extent,")
    Path("long.csv").write_text(text, encoding="utf-8")
    outputs = json.loads(cli("compare FRY long.csv --set mu=0.2 --json").out)["outputs"]
    assert {name: (x["points"], x["error"] < 1e-6) for name, x in outputs.items()} == {
        "number": (6, True),
        "extent": (6, True),
    }
    done = cli("fit FRY long.csv --free mu --starts 1 --json")
    assert estimate(done, "mu") == pytest.approx(0.2, rel=1e-4)
    Path("long.csv").write_text(text + rows("2024-05-01", number, "Number,"), encoding="utf-8")
    assert "several runs" in cli("compare FRY long.csv", 1).err


def test_length_frequencies_and_the_histogram_that_run_writes(cli):
    classes = "--histogram length=4.5,6.5,9.5"
    cli(f"run FRY --set mu=0.2 --until 4 --every 1 --outputs food --out own.csv {classes}")
    counts = [(t, 10 * np.exp(-0.2 * t)) for t in range(5)]  # of length 5 + t
    text = "".join(f"{t},{n * (t < 2)},{n * (t >= 2)}\n" for t, n in counts)
    Path("typed.csv").write_text("time,4.5-6.5,6.5-9.5\n" + text, encoding="utf-8")
    for arguments in (f"own.csv {classes}", "own.csv --outputs length_histogram", "typed.csv"):
        done = cli(f"fit FRY {arguments} --free mu --starts 1 --json")
        assert estimate(done, "mu") == pytest.approx(0.2, rel=1e-4)
