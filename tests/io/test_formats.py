"""The files in stored/ were written by the first release. Never write them anew.

They hold Fry with mu = 0.1 and 0.2 at times 0, 1 and 2.
"""

from pathlib import Path

import jax
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import ebtjax as ebt
from ebtjax import io
from ebtjax.models import Daphnia

STORED = Path(__file__).parent / "stored"
NUMBERS = 10 * np.exp(-np.outer([0.1, 0.2], [0, 1, 2]))


class Fry(ebt.Model):
    g: float = ebt.parameter(1.0, "mm/d", "growth rate")
    mu: float = ebt.parameter(0.1, "1/d", 'the "mortality" rate, #2')
    i_state = {"length": "mm"}
    environment = {"food": "g"}
    time_unit = "d"
    settings = ebt.Settings(cycle=0.05, capacity=4)

    def start(self):
        return {"food": 1.0, "number": 10.0, "length": 5.0}

    def birth(self, env):
        return {"length": 1.0}

    def growth(self, i, env):
        return {"length": self.g}

    def mortality(self, i, env):
        return self.mu

    def inflow(self, env):
        return 0.0 * self.g

    def dynamics(self, env):
        return {"food": 0.0}


@pytest.fixture(scope="module")
def run():
    return ebt.simulate(Fry(), [2, 3, 4], start=io.load_state(STORED / "state.npz"))


def test_a_stored_state_goes_on(run):
    assert_allclose(run["number"][-1], 10 * np.exp(-0.4), rtol=1e-7)
    assert_allclose(run.final.cohorts()["length"], [9])


@pytest.mark.parametrize("name", ["states.npz", "streamed.zarr"])
def test_stored_states_of_an_ensemble(name):
    state = io.load_state(STORED / name)
    assert (state.members, state.time) == (2, 2)
    assert_allclose(state[1].cohorts()["number"], NUMBERS[1, 2], rtol=1e-7)


@pytest.mark.parametrize("name", ["sweep.nc", "streamed.zarr"])
def test_stored_datasets(name):
    with xr.open_dataset(STORED / name, engine="zarr" if "zarr" in name else None) as found:
        assert_allclose(found["number"], NUMBERS, rtol=1e-7)
        assert (found.format_version, found["mu"].values.tolist()) == (1, [0.1, 0.2])


def test_stored_tables():
    assert_allclose(io.read_table(STORED / "sweep.csv")["number"], NUMBERS.ravel(), rtol=1e-7)
    assert io.read_table(STORED / "sweep.members.csv")["status"].tolist() == ["ok", "ok"]


def test_a_state_comes_back_exactly(run, tmp_path):
    io.save_state(run.final, tmp_path / "a.npz")
    loaded = io.load_state(tmp_path / "a.npz")
    jax.tree.map(assert_array_equal, loaded, run.final)
    later = [ebt.simulate(Fry(), [4, 5, 6], start=x)["number"] for x in (loaded, run.final)]
    assert_array_equal(*later)


def test_a_file_that_is_no_state_is_refused(tmp_path):
    path, whole = tmp_path / "a.npz", (STORED / "state.npz").read_bytes()
    for content in (b"", b"number,length", whole[:-40], whole[:99] + b"xxxx" + whole[103:]):
        path.write_bytes(content)
        with pytest.raises(ebt.InputError, match="damaged"):
            io.load_state(path)
    np.savez(path, header=np.array({"pickled": 1}))
    with pytest.raises(ebt.InputError, match="damaged"):
        io.load_state(path)
    np.savez(path, header='{"format": "ebtjax state", "format_version": 99}')
    with pytest.raises(ebt.InputError, match="Upgrade"):
        io.load_state(path)


def test_to_ebttool_and_back(run, tmp_path):
    files = {"isf": tmp_path / "a.isf", "cvf": tmp_path / "a.cvf"}
    io.write_ebttool(Fry(mu=0.3), run.final, times=[4, 6, 8], parameters=["mu", "g"], **files)
    found = io.read_ebttool(Fry(), **files)
    assert (found.model.mu, found.model.g, found.options) == (0.3, 1, {"cycle": 0.05})
    assert found.times.tolist() == [4, 6, 8]
    assert_allclose(np.hstack(list(found.start.values())), [1, 10 * np.exp(-0.4), 9], rtol=1e-7)


def test_ebttool_columns_can_be_ordered_and_skipped(saved):
    path = saved("3 7 0.2\n\n5 40 1.5\n", "a.isf")
    with pytest.raises(ebt.InputError, match="expected 2"):
        io.read_ebttool(Daphnia(), isf=path)
    orders = {"environment": [None, "food"], "i_states": [None, "length"]}
    start = io.read_ebttool(Daphnia(), isf=path, **orders).start
    assert start == {"food": 0.2, "number": [5], "length": [1.5]}
    empty = io.read_ebttool(Daphnia(), isf=saved("0 1\n\n0 0", "b.isf"))
    assert empty.start == {"food": 1, "number": 0}


def test_parameters_are_never_matched_by_position_unasked(saved):
    path = saved('1e-8\n0.5\n1e-8\n10\n1\n0\n0\n0\n0\n"deaths" 0.3\n"growth" 2\n', "a.cvf")
    with pytest.raises(ebt.InputError, match="'deaths' does not tell"):
        io.read_ebttool(Fry(), cvf=path)
    assert io.read_ebttool(Fry(), cvf=path, parameters=["mu", None]).model.mu == 0.3


def test_ebttool_files_of_two_populations(disease_files):
    class Host(ebt.Population):
        i_state, i_constants = {"age": "", "mass": ""}, {"founded": ""}

        def birth(self, env):
            return {"age": 0.0, "mass": 0.1, "founded": 0.0}

        def growth(self, i, env):
            return {"age": 1.0, "mass": 0.1}

    class Disease(ebt.Model):
        Q: float = 1.0
        environment = {"resource": ""}

        def populations(self):
            return {"healthy": Host(), "infected": Host()}

        def dynamics(self, env):
            return {"resource": 0.0}

    order = [*[None] * 5, "Q", *[None] * 11]
    found = io.read_ebttool(Disease(), parameters=order, ignore_surplus=True, **disease_files)
    assert (found.model.Q, found.options["cycle"], found.times[-1]) == (0.75, 0.05, 2000)
    assert found.start["resource"] == float(
        disease_files["isf"].read_text(encoding="utf-8").split()[1]
    )
