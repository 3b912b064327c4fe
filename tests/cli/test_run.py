import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose


def outputs(cli, line):
    found = json.loads(cli(f"{line} --json").out)
    return {"time": found["time"]} | found["outputs"]


def test_csv_has_time_and_then_the_outputs(cli):
    assert cli("run DECAY --until 2 --every 1 --set k=0.25 --out run.csv").err == ""
    table = pd.read_csv("run.csv")
    assert list(table) == ["time", "stock"]
    assert_allclose(table["stock"], 2 * np.exp(-0.25 * np.arange(3)), rtol=1e-8)


@pytest.mark.parametrize("name", ["run.nc", "run.zarr"])
def test_datasets_carry_units_and_a_version(cli, name):
    cli(f"run DECAY --until 2 --every 1 --out {name}")
    assert "--overwrite" in cli(f"run DECAY --until 2 --every 1 --out {name}", status=1).err
    cli(f"run DECAY --from 5 --until 7 --every 1 --set start.stock=1 --out {name} --overwrite")
    with xr.open_dataset(name, engine="zarr" if "zarr" in name else None) as found:
        assert (found.format_version, found["stock"].units) == (1, "g")
        assert_allclose(found["stock"].sel(time=7), np.exp(-1), rtol=1e-7)


@pytest.mark.parametrize(
    ("flag", "name"), [("--out", "a.csv"), ("--plot", "a.png"), ("--save-state", "a.npz")]
)
def test_a_file_is_refused_before_the_work(cli, flag, name):
    Path(name).write_text("mine")
    assert "exists already" in cli(f"run DECAY --until 1 --set k=1e9 {flag} {name}", status=1).err
    assert Path(name).read_text(encoding="utf-8") == "mine"


def test_a_folder_that_is_no_store_is_never_replaced(cli):
    Path("a.zarr").mkdir()
    Path("a.zarr/notes.txt").write_text("mine")
    for command in ("run DECAY", "sweep DECAY --grid k=1,2"):
        assert "no Zarr store" in cli(f"{command} --until 1 --out a.zarr --overwrite", 1).err
    assert Path("a.zarr/notes.txt").exists()


def test_a_saved_state_goes_on_from_its_time(cli):
    cli("run DECAY --until 2 --every 1 --save-state half.npz")
    found = outputs(cli, "run DECAY --start half.npz --until 4 --every 1")
    assert found["time"] == [2, 3, 4]
    assert_allclose(found["stock"][-1], 2 * np.exp(-2), rtol=1e-7)
    assert "cohorts to --start" in cli("run DECAY --start half.npz --from 0 --until 4", 1).err
    changed = outputs(cli, "run DECAY --start half.npz --set start.stock=7 --until 4 --every 1")
    assert_allclose(changed["stock"][-1], 7 * np.exp(-1), rtol=1e-7)


@pytest.mark.parametrize(
    ("name", "text", "first"),
    [
        ("start.csv", "Number;Length;food\n2;1,5;3\n4;2,5;\n", 0),
        ("start.isf", "10 3\n\n2 1.5\n4 2.5", 10),
    ],
)
def test_a_start_from_a_file(cli, name, text, first):
    Path(name).write_text(text)
    line = f"run FRY --start {name} --until {first + 2} --every 1 --histogram length=0,4,8"
    cli(f"{line} --out run.csv --plot run.png")
    last = pd.read_csv("run.csv").iloc[-1]
    expected = np.array([2 * 3.5 + 4 * 4.5, 2, 4]) * np.exp(-0.2)
    assert_allclose(last[["extent", "length_0_to_4", "length_4_to_8"]], expected, rtol=1e-7)
    assert last["food"] == 3
    assert Path("run.png").read_bytes().startswith(b"\x89PNG")


def test_forcing_from_dates(cli):
    Path("in.csv").write_text("Date;Inflow_rate\n01.03.2024;0\n03.03.2024;4\n28.02.2024;9\n")
    line = "run DECAY --set k=0 --forcing in.csv --origin 2024-03-01 --until 2 --every 1"
    assert_allclose(outputs(cli, line)["stock"], [2, 3, 6])
    assert "Both --set" in cli(f"{line} --set inflow_rate=1", status=1).err
