import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import ebtjax as ebt
from ebtjax._engine.loop.legs import run_leg
from ebtjax._ensemble.batch import chunk_for
from ebtjax._ensemble.members import checked_members
from ebtjax._ensemble.sweep import Sweep

TIMES = np.arange(5.0)


class Decay(ebt.Model):
    mu: float = ebt.parameter(0.5, "1/d", "mortality rate")
    births: float = ebt.parameter(0.0, "1/d", "fecundity", minimum=None)
    edge: float = ebt.parameter(100.0, "d", "age at which mortality is undefined")
    drain: float = ebt.parameter(0.0, "1/d", "loss of food")
    turnover: float = ebt.parameter(0.0, "1/d", "renewal of food")
    i_state = {"age": "d"}
    environment = {"food": ""}
    settings = ebt.Settings(cycle=0.1, capacity=48)

    def start(self):
        return {"food": 1.0, "number": 1.0, "age": 0.0}

    def birth(self, env):
        return {"age": 0.0}

    def growth(self, i, env):
        return {"age": 1.0}

    def mortality(self, i, env):
        return self.mu + 0 * jnp.sqrt(self.edge - i.age)

    def fecundity(self, i, env):
        return self.births

    def dynamics(self, env):
        return {"food": self.turnover * (2 - env.food) - self.drain}


def test_parameters_and_starts_vary_and_nothing_recompiles():
    for count in (37, 3):
        mu, founders = np.random.default_rng(count).uniform(0, 1, (2, count))
        table = pd.DataFrame({"mu": mu, "start.number": founders, "site": "pond"})
        compiled = run_leg._cache_size()
        runs = ebt.ensemble(Decay(), table, TIMES)
        np.testing.assert_allclose(runs["number"], founders[:, None] * np.exp(-np.outer(mu, TIMES)))
    assert run_leg._cache_size() == compiled
    assert list(runs.members_table().columns[:2]) == ["member", "site"]
    assert list(runs.to_pandas().columns[:3]) == ["member", "time", "food"]
    assert runs.to_xarray()["mu"].attrs["units"] == "1/d"
    assert runs.member(2).model.mu == mu[2]


def test_each_failure_has_its_time_and_cause_and_leaves_the_others_alone():
    table = {
        "births": [0.2, 0.2, 0.2, -0.1, 0.2],
        "edge": [100, 2.55, 100, 100, 100],
        "drain": [0, 0, 0.8, 0, 0],
        "turnover": [0, 0, 0, 0, 15],
    }
    with pytest.warns(UserWarning, match="4 of 5 members failed"):
        runs = ebt.ensemble(Decay(), table, TIMES, step_error=np.inf)
    assert list(runs.cause) == ["ok", "non-finite", "negative", "negative", "step"]
    assert runs.failures == {"non-finite": 1, "negative": 2, "step": 1}
    np.testing.assert_allclose(runs.failure_time, [np.nan, 2.6, 1.3, 0.1, 0.1])
    np.testing.assert_array_equal(np.isnan(runs["number"][1]), TIMES > 2.6)
    assert "(food)" in runs.member(2).message
    assert "(fecundity)" in runs.member(3).message
    alone = ebt.ensemble(
        Decay(), {name: column[:1] for name, column in table.items()}, TIMES, step_error=np.inf
    )
    np.testing.assert_array_equal(runs["number"][0], alone["number"][0])
    np.testing.assert_allclose(runs["number"][0], np.exp(-0.3 * TIMES), rtol=1e-4)


class Plain(ebt.Model):
    mu: float = 0.5
    environment = {"x": ""}
    settings = ebt.Settings(cycle=0.01)

    def start(self):
        return {"x": 1.0}

    def dynamics(self, env):
        return {"x": -self.mu * env.x}


def test_own_starts_resuming_and_summaries():
    mu = np.array([0.1, 0.2, 0.3])
    first = ebt.ensemble(Plain(), {"mu": mu}, TIMES, start=[{"x": x} for x in (1, 2, 3)])
    last = ebt.ensemble(
        Plain(), {"mu": mu}, TIMES + 4, start=first.final, summary=lambda run: {"end": run["x"][-1]}
    )
    np.testing.assert_allclose(last["end"], [1, 2, 3] * np.exp(-8 * mu))
    assert list(last.to_pandas().columns) == ["member", "mu", "end", "status", "failure_time"]


def test_gradients_through_an_ensemble_and_of_a_failed_run():
    mu = jnp.array([0.1, 0.2, 500.0])

    def ends(mu):
        return ebt.ensemble(Plain(), {"mu": mu}, TIMES, step_error=np.inf)["x"][:, -1].sum()

    slopes = jax.grad(ends)(mu)
    np.testing.assert_allclose(slopes, [-4 * np.exp(-0.4), -4 * np.exp(-0.8), np.nan], rtol=1e-6)


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"nu": [0.1]}, "Did you mean 'mu'"),
        ({"mu": [0.1, -1]}, r"mu = -1 \(entry 1.*at least 0"),
        ({"mu": [0.1, np.nan]}, "must be finite"),
        ({"mu": [0.1, 0.2], "drain": [0.1]}, "same number in every column"),
        ({"mu": 0.1}, "one value for each member"),
        ({"mu": []}, "one or more members"),
        ({"start.fod": [1.0]}, "Did you mean 'food'"),
        ({"start.number": [1.0, -1.0]}, "cannot be negative"),
        (10**12, "would take .* GB.*summary="),
    ],
)
def test_bad_members_are_refused(members, message):
    with pytest.raises(ebt.InputError, match=message):
        ebt.ensemble(Decay(), members, TIMES)


def test_an_accelerator_gets_large_chunks_that_fit_its_memory():
    gpu = [type("Device", (), {"platform": "gpu"})]
    assert chunk_for(gpu, 10**6, 10**4) > 100 * chunk_for(jax.devices("cpu"), 10**6, 10**4)
    assert chunk_for(gpu, 10**6, 10**7) * 10**7 < 2**30


@pytest.mark.slow
def test_a_chunk_is_sized_by_its_working_memory_though_only_a_summary_is_kept():
    members, times = checked_members(Decay(), {"mu": np.ones(10**5)}), np.arange(10.0**5)
    sweep = Sweep(Decay(), members, times, summary=lambda run: {"last": run["number"][-1]})
    assert sweep.bytes_per_member < 10**4
    assert sweep.batch.working_bytes() > 8 * len(times)


@pytest.mark.slow
def test_several_devices_give_one_devices_results_and_importing_changes_nothing():
    script = """
import os, jax, numpy as np, ebtjax as ebt
from ebtjax.models import LotkaVolterra
assert not jax.config.jax_enable_x64 and "XLA_FLAGS" not in os.environ
jax.config.update("jax_num_cpu_devices", 3)
ebt.configure(cache=False)
name = next(iter(LotkaVolterra.environment))
members = {"start." + name: np.linspace(1, 2, 100)}
one, three = (
    ebt.ensemble(LotkaVolterra(), members, np.arange(5), devices=devices)[name]
    for devices in (jax.devices()[:1], None)
)
assert len(jax.devices()) == 3 and np.array_equal(one, three) and one.std() > 0
"""
    environment = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    subprocess.run([sys.executable, "-c", script], check=True, env=environment)


@pytest.mark.slow
def test_negative_mortality_is_a_failure_unless_declared():
    class Slip(Decay):
        def mortality(self, i, env):
            return -self.mu

    class Intended(Slip):
        signed = ("mortality",)

    with pytest.raises(ebt.SolverError, match=r"negative numbers \(mortality\)"):
        ebt.simulate(Slip(), [0, 1])
    assert ebt.simulate(Intended(), [0, 1])["number"][1] == pytest.approx(np.exp(0.5))
