import shutil

import jax
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import ebtjax as ebt
from ebtjax._ensemble.sweep import Sweep

MEMBERS = {"k": np.linspace(0.1, 1, 40), "site": ["Å", "b"] * 20}
TIMES = [0, 1, 2]


def decay(loss=lambda x: x):
    class Decay(ebt.Model):
        k: float = ebt.parameter(0.5, "1/d", "")
        supply: float = ebt.parameter(0.0, "g/d", "")
        environment = {"stock": "g"}
        time_unit = "d"
        settings = ebt.Settings(cycle=0.01)

        def start(self):
            return {"stock": 2.0}

        def dynamics(self, env):
            return {"stock": self.supply - self.k * loss(env.stock)}

    return Decay


Decay = decay()


def stream(path, model=None, members=MEMBERS, times=TIMES, **options):
    options = {"block": 16, "keep_final": True} | options
    return ebt.io.stream(model or Decay(), members, times, path, **options)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    stream(path := tmp_path_factory.mktemp("store") / "a.zarr")
    return path


@pytest.fixture
def store(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "a.zarr")


@pytest.mark.filterwarnings("error")
def test_plain_xarray_finds_what_the_ensemble_has_in_memory(finished):
    found, runs = xr.open_zarr(finished), ebt.ensemble(Decay(), MEMBERS, TIMES)
    assert_allclose(found["stock"][:, -1], 2 * np.exp(-2 * MEMBERS["k"]), rtol=1e-6)
    assert (found["stock"].dims, found["k"].units) == (("member", "time"), "1/d")
    assert set(found.coords) == {"member", "time", "k", "site"}
    assert found["site"].values.tolist() == MEMBERS["site"]
    assert found.attrs == runs.to_xarray().attrs | {"format": "ebtjax result", "format_version": 1}
    jax.tree.map(assert_array_equal, ebt.io.load_state(finished), runs.final)


@pytest.mark.parametrize("damage", ["cut", "empty", "gone", "swapped"])
@pytest.mark.parametrize("chunk", ["stock/c/1/0", "stock/c/2/0", "progress/checksum/c/1"])
def test_only_a_damaged_block_is_computed_again(store, finished, monkeypatch, chunk, damage):
    file, firsts, run = store / chunk, [], Sweep.run
    other = (store / chunk.replace("/1", "/0").replace("/2", "/0")).read_bytes()
    file.write_bytes({"cut": file.read_bytes()[:-3], "swapped": other}.get(damage, b""))
    if damage == "gone":
        file.unlink()
    monkeypatch.setattr(Sweep, "run", lambda *a, **k: firsts.append(k["first"]) or run(*a, **k))
    assert_array_equal(
        stream(store, overwrite=damage == "gone")["stock"], xr.open_zarr(finished)["stock"]
    )
    assert firsts == [32 if "2" in chunk else 16]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"model": Decay(supply=1)}, r"parameter supply changed \(0.0 there, 1.0 here"),
        ({"model": decay(lambda x: x * x)()}, "code of the model"),
        ({"members": MEMBERS | {"k": MEMBERS["k"][::-1]}}, "design's column k"),
        ({"times": [0, 1.5, 2]}, "times changed"),
        ({"cycle": 0.02}, "setting cycle"),
        ({"seed": 1}, "seed"),
        ({"start": {"stock": 3}}, "start"),
        ({"summary": lambda run: {"last": run["stock"][-1]}}, "outputs"),
    ],
)
def test_other_work_is_refused_by_name(finished, change, words):
    with pytest.raises(ebt.InputError, match=words):
        stream(finished, **change)


def test_overwrite_replaces_other_work_and_failures_are_counted(store):
    with pytest.warns(UserWarning, match="1 of 2 members failed"):
        found = stream(store, members={"k": [1, 1e9]}, overwrite=True, steps=1)
    assert (found["status"].values != 0).tolist() == [False, True]
    assert [path.name for path in store.parent.iterdir()] == ["a.zarr"]


def test_noise_does_not_depend_on_the_blocks(tmp_path):
    model = Decay(supply=ebt.Noise(9, 1, every=0.5))
    found = stream(tmp_path / "a.zarr", model, 20, block=7)["stock"]
    assert_array_equal(found, ebt.ensemble(model, 20, TIMES)["stock"])
    assert len(np.unique(found[:, -1])) == 20


def test_a_result_beyond_the_disk_is_refused(tmp_path, monkeypatch):
    usage = shutil.disk_usage(tmp_path)._replace(free=100)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage)
    with pytest.raises(ebt.InputError, match="GB free"):
        stream(tmp_path / "a.zarr")
    assert not list(tmp_path.iterdir())
