"""Streamed stores across upgrades.

stored/upgraded.zip was written by the first release. Never write it anew. It holds finished.zarr
and unfinished.zarr, which `stream` below made; the second was stopped after one block.
"""

import dataclasses
import json
import shutil
import zipfile
from pathlib import Path

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import ebtjax as ebt
from ebtjax._ensemble.sweep import Sweep
from ebtjax.io._stores import identity as _identity
from ebtjax.models import HarvestedLogistic

RATES, TIMES = np.array([0.1, -1.0, 0.3, 0.4]), np.arange(3.0)  # a negative mortality fails
NUMBERS = 10 * np.exp(-np.outer(RATES, TIMES))


def fry(deaths=lambda mu: 1.0 * mu, cycle=0.05):
    class Fry(ebt.Model):
        mu: float = ebt.parameter(0.1, "1/d", "", minimum=-1)
        i_state = {"length": "mm"}
        settings = ebt.Settings(cycle=cycle, capacity=4)

        def start(self):
            return {"number": 10.0, "length": 5.0}

        def birth(self, env):
            return {"length": 1.0}

        def growth(self, i, env):
            return {"length": 1.0}

        def mortality(self, i, env):
            return deaths(self.mu)

    return Fry()


FRY = fry()


def stream(path, model=FRY, **options):
    usual = {"block": 2, "keep_final": True, "check": False, "histogram": {"length": [0, 6.5, 9]}}
    return ebt.io.stream(model, {"mu": RATES}, TIMES, path, **usual | options)


def contents(path):
    return {x: (x.read_bytes(), x.stat().st_mtime_ns) for x in path.rglob("*") if x.is_file()}


def unfinish(path):
    (path / "progress/checksum/c/1").unlink()
    (path / "number/c/1/0").write_bytes(b"cut")


@pytest.fixture
def first_release(tmp_path):
    zipfile.ZipFile(Path(__file__).parents[1] / "stored/upgraded.zip").extractall(tmp_path)
    return tmp_path


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    stream(path := tmp_path_factory.mktemp("store") / "a.zarr")
    return path


@pytest.fixture
def store(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "a.zarr")


@pytest.fixture
def upgrade(monkeypatch):
    """Pretend to other versions, whose engine multiplies every output by `factor`."""

    def upgrade(factor=1.0, **versions):
        software, run, firsts = _identity.software() | {"jax": "99"} | versions, Sweep.run, []

        def other_run(self, members, **options):
            firsts.append(options["first"])
            outcome = run(self, members, **options)
            return outcome._replace(outputs={n: factor * x for n, x in outcome.outputs.items()})

        monkeypatch.setattr(_identity, "software", lambda: software)
        monkeypatch.setattr(_identity, "tracing_digest", lambda: "other")
        monkeypatch.setattr(Sweep, "run", other_run)
        return firsts

    return upgrade


def assert_refused(path, words, **options):
    before = contents(path)
    with pytest.raises(ebt.InputError, match=words):
        stream(path, **options)
    assert contents(path) == before


def assert_complete(found):
    assert (found["status"].values == 0).tolist() == [True, False, True, True]
    assert_allclose(found["number"][[0, 2, 3]], NUMBERS[[0, 2, 3]], rtol=1e-4)


def test_a_finished_store_of_the_first_release_is_not_touched(first_release):
    before = contents(path := first_release / "finished.zarr")
    assert_complete(stream(path))
    with pytest.warns(UserWarning, match="The store is kept|keeps its own settings"):
        stream(path, overwrite=True)
    assert contents(path) == before


def test_an_unfinished_store_of_the_first_release_goes_on(first_release):
    path = first_release / "unfinished.zarr"
    first = xr.open_zarr(path)["number"][:2].values
    assert_complete(found := stream(path))
    assert_array_equal(found["number"][:2], first)
    (entry,) = json.loads(found.resumed)
    assert (entry["members"], entry["versions"]) == (2, _identity.software())
    assert json.loads(found.versions)["jax"] == "0.10.2"
    assert_allclose(ebt.io.load_state(path)[3].cohorts()["number"], NUMBERS[3, -1], rtol=1e-4)
    # From now on it knows its model, to the last digit.
    assert_refused(path, r"model \(mortality\) changed", model=fry(lambda mu: 1.000001 * mu))


@pytest.mark.parametrize("name", ["finished.zarr", "unfinished.zarr"])
def test_the_first_releases_store_refuses_other_work(first_release, name):
    path, other = first_release / name, fry(lambda mu: 1.1 * mu)
    assert_refused(path, r"differs by 0\.0\d+ .* Either the code", model=other, overwrite=True)
    assert_refused(path, "histogram of length changed", histogram={"length": [0, 6.6, 9]})
    assert_refused(path, r"setting cycle changed \(0.05 there, 0.1 here", cycle=0.1)


def test_a_known_model_needs_no_computing_to_return_a_store(store, upgrade):
    before, firsts = contents(store), upgrade(factor=2)
    assert_complete(stream(store, overwrite=True))
    assert (contents(store), firsts) == (before, [])


def test_values_may_move_a_little_and_are_compared_once(store, upgrade):
    unfinish(store)
    firsts = upgrade(factor=1 + 1e-5)
    assert_complete(found := stream(store))
    (entry,) = json.loads(found.resumed)
    assert (entry["versions"]["jax"], entry["deviation"]) == ("99", pytest.approx(1e-5, rel=0.1))
    unfinish(store)
    assert stream(store).resumed == found.resumed
    assert firsts == [0, 2, 2]


def test_a_coarse_run_may_move_by_its_own_error(tmp_path, upgrade):
    class Decay(ebt.Model):
        mu: float = ebt.parameter(0.1, "1/d", "", minimum=-1)
        environment = {"stock": "g"}
        settings = ebt.Settings(cycle=0.5, solver="euler", tolerance=1.0)

        def start(self):
            return {"stock": 1.0}

        def dynamics(self, env):
            return {"stock": -abs(self.mu) * env.stock}

    # Euler's method is off by 0.95**4 - exp(-0.2) = 0.004 in the first member.
    options = {"histogram": None, "summary": lambda run: {"last": run["stock"][-1]}}
    stream(path := tmp_path / "a.zarr", Decay(), **options)
    (path / "progress/checksum/c/1").unlink()
    upgrade(factor=1.004)
    (entry,) = json.loads(stream(path, Decay(), **options).resumed)
    assert entry["deviation"] == pytest.approx(0.004, rel=0.1)


@pytest.mark.parametrize(("factor", "size"), [(1.25, "0.2"), (np.nan, "inf")])
def test_a_disagreement_is_measured_and_loses_nothing(store, upgrade, factor, size):
    unfinish(store)
    upgrade(factor)
    words = f"jax .* there, 99 here.* member 0 differs by {size} .* The model is the same"
    assert_refused(store, words, overwrite=True)


def test_a_changed_model_is_refused_after_an_upgrade(store, upgrade):
    upgrade()
    for deaths, words in [
        (lambda mu: 1.000001 * mu, r"model \(mortality\) changed"),
        (lambda mu: mu * mu, r"Either the code of the model \(mortality\)"),
        (lambda mu: -mu, "3 fail, and in the store 1 do"),
    ]:
        assert_refused(store, words, model=fry(deaths), overwrite=True)
    assert_refused(store, "setting cycle changed", model=fry(cycle=0.1))


def test_a_model_that_is_traced_otherwise_is_judged_by_its_values(store, upgrade):
    upgrade()
    with pytest.warns(UserWarning, match=r"\(mortality\) is traced otherwise"):
        assert_complete(stream(store, fry(lambda mu: (mu + mu) / 2)))


def test_overwrite_still_replaces_what_the_call_changes(store, upgrade):
    upgrade()
    assert stream(store, seed=1, overwrite=True).seed == 1


def test_a_store_without_a_whole_block(first_release, store, upgrade):
    upgrade()
    for path in (store, first_release / "unfinished.zarr"):
        for chunk in path.glob("number/c/*/0"):
            chunk.write_bytes(b"")
    assert_complete(stream(store))
    assert_refused(first_release / "unfinished.zarr", "every block is damaged", overwrite=True)


def test_a_default_capacity_gives_way_to_the_stores(store, upgrade, monkeypatch):
    unfinish(store)
    upgrade()
    monkeypatch.setattr(type(FRY), "settings", FRY.settings.replace(capacity=16))
    assert_refused(store, "setting capacity changed", capacity=16)
    assert_complete(stream(store))
    assert_allclose(ebt.io.load_state(store)[3].cohorts()["number"], NUMBERS[3, -1], rtol=1e-4)


def test_a_built_in_models_defaults_give_way_to_the_stores(tmp_path, upgrade, monkeypatch):
    def sweep(model, **options):
        return ebt.io.stream(model, 3, [0, 1], path, block=2, **options)

    path, old = tmp_path / "a.zarr", HarvestedLogistic()
    whole = sweep(old).load()
    (path / "progress/checksum/c/1").unlink()
    upgrade()
    monkeypatch.setattr(HarvestedLogistic, "settings", ebt.Settings(cycle=0.5, solver="euler"))
    build = HarvestedLogistic.__init__
    monkeypatch.setattr(
        HarvestedLogistic, "__init__", lambda self, **x: build(self, **{"r": 2 * old.r} | x)
    )
    with pytest.raises(ebt.InputError, match="setting cycle changed"):
        sweep(HarvestedLogistic(), cycle=0.5)
    with pytest.raises(ebt.InputError, match="parameter r changed"):
        sweep(HarvestedLogistic(r=3 * old.r))
    assert HarvestedLogistic().r != old.r
    xr.testing.assert_equal(sweep(HarvestedLogistic()), whole)


def test_a_new_setting_that_reshapes_the_final_states(store, upgrade, monkeypatch):
    upgrade()
    describe, build = _identity.describe_settings, Sweep.__init__

    def wider(self, *arguments, **options):
        build(self, *arguments, **options | {"capacity": 7})
        settings = self.plan.settings.replace(capacity=options.get("capacity"))
        self.plan = dataclasses.replace(self.plan, settings=settings)

    monkeypatch.setattr(_identity, "describe_settings", lambda x: describe(x) | {"new": 1})
    monkeypatch.setattr(Sweep, "__init__", wider)
    assert_complete(stream(store))
    unfinish(store)
    assert_refused(store, "arrays of other shapes", overwrite=True)


def test_diffrax_may_print_a_controller_otherwise():
    def is_respelled(stored):
        wanted = " ".join(repr(diffrax.PIDController(rtol=1e-4, atol=1e-5)).split())
        return _identity.is_respelled(_identity.Difference("setting", "controller", stored, wanted))

    assert is_respelled("PIDController(atol=1e-05, rtol=0.0001, gone=3)")
    assert not is_respelled("PIDController(atol=1e-05, rtol=0.001)")


@pytest.mark.parametrize(
    "summaries",
    [
        [lambda run, k=k: {"x": run["number"][k]} for k in (1, 2)],
        [lambda run, k=k: {"x": k * jax.tree.leaves(run.final)[0].sum()} for k in (1, 2)],
        [lambda run, f=f: {"x": f(run["length_histogram"])} for f in (jnp.min, jnp.max)],
    ],
)
def test_a_changed_summary_is_named(tmp_path, summaries):
    stream(path := tmp_path / "a.zarr", summary=summaries[0], keep_final=False)
    assert_refused(path, "code of the summary changed", summary=summaries[1], keep_final=False)
