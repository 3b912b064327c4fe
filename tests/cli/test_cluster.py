"""A real cluster of worker processes on loopback, which cannot import the models."""

import json
import socket
from pathlib import Path

import dask
import numpy as np
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose, assert_array_equal

import ebtjax as ebt
from ebtjax._cli.loading import load_model
from ebtjax.io._stores.store import Store


@pytest.fixture(scope="module")
def client():
    addresses = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    options = {"threads_per_worker": 1, "scheduler_kwargs": {"dashboard": False}}
    with LocalCluster(n_workers=2, **addresses, **options) as cluster, Client(cluster) as client:
        yield client


@pytest.mark.slow
def test_a_users_file_gives_the_local_result(cli, client, pond):
    Path("mine.py").write_text(pond.read_text(encoding="utf-8"))
    line = "sweep mine.py:Decay --grid k=0.1:1:40 --noise inflow_rate=1:0.5 --set inflow_rate=9"
    line += " --until 2 --summary final:stock --json"
    remote = json.loads(cli(f"{line} --scheduler {client.scheduler.address}").out)
    assert remote == json.loads(cli(line).out)
    assert remote["failures"] == {}


@pytest.mark.slow
def test_losing_a_worker_loses_nothing(client, pond, tmp_path, monkeypatch):
    class Slower(type(load_model(f"{pond}:Decay")[0])):
        share: float = ebt.parameter(0.5, "", "of the loss")

        def dynamics(self, env):
            return {"stock": self.share * super().dynamics(env)["stock"]}

    write, before = Store.write, set(client.nthreads())

    def write_and_kill(store, rows, runs):
        write(store, rows, runs)
        if rows.start == 16:
            client.restart_workers([min(before)])

    monkeypatch.setattr(Store, "write", write_and_kill)
    members, times = {"k": np.linspace(0.1, 1, 320)}, [0, 1, 2]
    found = ebt.io.stream(Slower(), members, times, tmp_path / "a.zarr", client=client, block=16)
    assert before - set(client.nthreads())
    assert found["stock"].dtype == np.float64
    assert_array_equal(found["stock"], ebt.ensemble(Slower(), members, times)["stock"])
    assert_allclose(found["stock"][:, -1], 2 * np.exp(-members["k"]), rtol=1e-7)


def test_a_scheduler_that_does_not_answer(cli):
    with socket.socket() as silent, dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}):
        silent.bind(("127.0.0.1", 0))
        address = "tcp://{}:{}".format(*silent.getsockname())
        outcome = cli(f"sweep DECAY --grid k=1,2 --until 1 --scheduler {address}", status=1)
    assert "No Dask scheduler answers" in outcome.err
