import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

SWEEP = "sweep DECAY --until 2 --every 1"


def test_a_table_gives_rows_by_member_and_time_and_a_table_of_members(cli):
    Path("in.csv").write_text("id;K;note\n7;0,25;=1+1\n9;1000;b\n3;1;c\n")
    outcome = cli(
        f"{SWEEP} --table in.csv --label id --step-error inf --out out.csv --plot out.png"
    )
    assert "1 of 3 members failed (1 " in outcome.err and "'note'" in outcome.err
    table, members = pd.read_csv("out.csv"), pd.read_csv("out.members.csv")
    assert list(table) == ["member", "time", "stock"]
    assert table["member"].tolist() == [0, 0, 0, 1, 1, 1, 2, 2, 2]
    assert_allclose(table["stock"][2::3], 2 * np.exp([-0.5, np.nan, -2]), rtol=1e-6)
    assert members[["id", "k", "note"]].values.tolist()[0] == [7, 0.25, "'=1+1"]
    assert (members["status"] == "ok").tolist() == [True, False, True]


def test_the_table_of_members_is_not_overwritten_either(cli):
    Path("out.members.csv").write_text("mine")
    assert "out.members.csv exists" in cli(f"{SWEEP} --grid k=1,2 --out out.csv", status=1).err
    assert not Path("out.csv").exists()


def test_a_sweep_in_which_all_fail_is_an_error(cli):
    assert (
        "2 of 2 members failed" in cli(f"{SWEEP} --grid k=1e3,2e3 --step-error inf", status=1).err
    )


@pytest.mark.parametrize("name", ["out.nc", "out.zarr"])
def test_a_grid_into_a_dataset(cli, name):
    grid = "--grid k=0.01:1:3:log --grid start.stock=1:7:7"
    assert cli(f"{SWEEP} {grid} --out {name} --plot map.png --save-state end.npz").err == ""
    k, first = np.repeat([0.01, 0.1, 1], 7), np.tile(np.arange(1, 8), 3)
    with xr.open_dataset(name, engine="zarr" if "zarr" in name else None) as found:
        assert_allclose(found["k"], k)
        assert_allclose(found["stock"][:, -1], first * np.exp(-2 * k), rtol=1e-6)
    line = "sweep DECAY --start end.npz --replicates 21 --until 4 --every 1 --json"
    later = np.array(json.loads(cli(line).out)["outputs"]["stock"])
    assert_allclose(later[:, -1], first * np.exp(-2 * k - 1), rtol=1e-6)


@pytest.mark.parametrize("design", ["--sobol", "--latin-hypercube"])
def test_a_sample_with_summaries(cli, design):
    summary = "--summary mean:stock,max:stock --after 1"
    cli(f"{SWEEP} {design} 8 --range k=0:0.8 {summary} --out out.csv --plot out.png")
    table = pd.read_csv("out.csv")
    assert sorted(table["k"] // 0.1) == list(range(8))
    assert_allclose(table["max_stock"], 2 * np.exp(-table["k"]), rtol=1e-6)
    assert_allclose(table["mean_stock"], np.exp(-table["k"]) + np.exp(-2 * table["k"]), rtol=1e-6)


def test_sobol_indices_of_a_sum(cli):
    ranges = "--range start.stock=0:1 --range inflow_rate=0:1"
    line = f"sobol-indices DECAY --set k=0 --until 2 {ranges} --summary final:stock --count 256"
    found = json.loads(cli(f"{line} --json --plot indices.png").out)
    assert_allclose([row["total"] for row in found], [1 / 5, 4 / 5], atol=0.02)


def test_attractors(cli):
    line = "attractors DECAY --grid inflow_rate=0,1 --transient 40"
    members = json.loads(cli(f"{line} --json --out a.csv --plot a.png").out)["members"]
    assert [each["verdict"] for each in members] == ["extinct", "steady"]
    assert members[1]["stock_mean"] == pytest.approx(2)
    assert "1 extinct, 1 steady" in cli(line).out


def test_attractors_start_where_the_forcing_does(cli):
    Path("k.csv").write_text("time,k\n100,4\n120,4\n")
    line = "attractors DECAY --forcing k.csv --set inflow_rate=2 --transient 10 --json"
    assert "covers times 100 to 120" in cli(line, status=1).err
    (member,) = json.loads(cli(f"{line} --from 100").out)["members"]
    assert member["stock_mean"] == pytest.approx(2 / 4)
