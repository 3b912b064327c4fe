"""What differs between machines: code pages, the compile cache, XLA's flags, and callers from R."""

import ast
import io
import json
import os
import subprocess
import sys
import zlib
from pathlib import Path

import diffrax
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ebtjax as ebt
from ebtjax import _configure
from ebtjax._cache import tidy
from ebtjax._cli import COMMANDS, main
from ebtjax._text import spell_out_signs

ROOT = Path(__file__).parents[1]
WHOLE = zlib.compress(np.random.default_rng(0).bytes(1000))


class Decay(ebt.Model):
    k: float = 0.5
    halves: int = ebt.option(1, "how often the start is halved")
    environment = {"stock": "g/m²"}
    settings = ebt.Settings(cycle=0.01)

    def start(self):
        return {"stock": 2.0 / np.prod([2 for _ in range(self.halves)])}

    def dynamics(self, env):
        return {"stock": -self.k * env.stock}


def python(script, **environment):
    command, environment = [sys.executable, "-c", script], os.environ | environment
    done = subprocess.run(command, env=environment, capture_output=True, encoding="latin-1")
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.parametrize("encoding", ["cp1250", "cp932", "ascii"])
def test_commands_print_in_any_code_page(monkeypatch, encoding):
    stream = io.TextIOWrapper(io.BytesIO(), encoding)
    monkeypatch.setattr(sys, "stdout", stream)
    lines = [["models", name] for name in ebt.models.BUILT_IN if name in ("daphnia", "lake")]
    assert {main(words) for words in [*lines, *([name, "--help"] for name in COMMANDS)]} == {0}
    stream.flush()
    printed = stream.buffer.getvalue().decode(encoding)
    assert "mm2" in printed and "\\u" not in printed


def test_only_signs_that_the_code_page_lacks_are_spelled_out():
    stream = io.TextIOWrapper(io.BytesIO(), "cp1250", write_through=True)
    spell_out_signs(stream)
    stream.write("č 20 °C m⁻² λ Δρ ñ ≤ 魚")
    assert stream.buffer.getvalue().decode("cp1250") == "č 20 °C m-2 lambda Deltarho n <= \\u9b5a"


def test_no_file_is_read_in_the_machines_own_encoding():
    """The package writes none so either. The tests write ASCII, or name an encoding."""
    careless = []
    for folder in ("ebtjax", "tests"):
        methods = ("read_text", "write_text") if folder == "ebtjax" else ("read_text",)
        for path in (ROOT / folder).rglob("*.py"):
            careless += [
                f"{path}, line {node.lineno}"
                for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
                if isinstance(node, ast.Call)
                and getattr(node.func, "attr", "") in methods
                and "encoding" not in [keyword.arg for keyword in node.keywords]
            ]
    assert careless == []


def entry(folder, number, content, used=1e9):
    path = folder / f"jit_f-{number:064x}-cache"
    path.write_bytes(content)
    os.utime(path, (used, 1e9))
    return path


def test_damaged_entries_of_the_cache_are_removed(tmp_path):
    contents = [WHOLE, b"a format of the future", WHOLE[:500], b"", bytes(100)]
    paths = [entry(tmp_path, k, content) for k, content in enumerate(contents)]
    tidy(tmp_path, 1e9)
    assert [path.exists() for path in paths] == [True, True, False, False, False]
    entry(tmp_path, 0, WHOLE[:-1])  # after it was found whole
    tidy(tmp_path, 1e9)
    assert not paths[0].exists()


def test_the_longest_unused_entries_go_and_no_other_file(tmp_path):
    paths = [entry(tmp_path, k, WHOLE, used) for k, used in enumerate([1.3e9, 1.1e9, 1.2e9])]
    (mine := tmp_path / "my-cache").write_bytes(bytes(9999))
    for whole_ones, kept in ((2, [True, False, True]), (1, [True, False, False])):
        tidy(tmp_path, whole_ones * len(WHOLE))
        assert [path.exists() for path in paths] == kept
    assert mine.exists()
    with pytest.raises(ebt.InputError, match="cache_limit is in bytes"):
        ebt.configure(cache_limit="2 GB")


def test_a_process_with_a_file_of_flags_a_cut_entry_and_a_code_page(tmp_path):
    (flags := tmp_path / "flags.txt").write_bytes(b"--xla_force_host_platform_device_count=3\r\n")
    script = """
import ebtjax, jax
ebtjax.configure()
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
print(len(jax.devices()), jax.jit(lambda x: 2 * x)(4.0), "m\\u00b2")
"""
    environment = {"XLA_FLAGS": str(flags), "XDG_CACHE_HOME": str(tmp_path)}
    environment |= {"PYTHONIOENCODING": "cp1250", "JAX_COMPILATION_CACHE_DIR": ""}
    assert python(script, **environment).stdout.split() == ["3", "8.0", "m2"]
    (path,) = tmp_path.glob("ebtjax/*lambda*-cache")
    path.write_bytes(path.read_bytes()[:50])
    assert "cache" not in python(script, **environment).stderr
    assert path.stat().st_size > 50


def test_the_users_own_flags_are_kept(monkeypatch, tmp_path):
    monkeypatch.setenv("XLA_FLAGS", "--xla_backend_extra_options=mine=1 --other")
    _configure._add_backend_options()
    first, second = os.environ["XLA_FLAGS"].split()
    assert "while_loop" in first and first.endswith(",mine=1") and second == "--other"
    monkeypatch.setenv("XLA_FLAGS", str(tmp_path / "absent"))
    with pytest.raises(ebt.InputError, match="XLA_FLAGS"):
        ebt.configure()


def test_an_ensemble_keeps_the_precision_of_its_context():
    rates = np.linspace(0.1, 0.9, 40)
    jax.config.update("jax_enable_x64", False)
    try:
        with jax.enable_x64():
            stock = ebt.ensemble(Decay(), {"k": rates}, [0, 1])["stock"]
    finally:
        jax.config.update("jax_enable_x64", True)
    assert stock.dtype == np.float64
    assert_allclose(stock[:, 1], np.exp(-rates), rtol=1e-7)


def test_an_implicit_solver_with_constant_steps():
    constant = {"controller": diffrax.ConstantStepSize()}
    with pytest.raises(ebt.InputError, match=r"Kvaerno5 is implicit.*rosenbrock"):
        ebt.simulate(Decay(), [0, 1], solver="kvaerno5", **constant)
    own = diffrax.ImplicitEuler(root_finder=diffrax.VeryChord(rtol=1e-12, atol=1e-12))
    run = ebt.simulate(Decay(), [0, 1], solver=own, **constant)
    assert run["stock"][1] == pytest.approx(1.005**-100, rel=1e-8)


def test_whole_numbers_may_be_doubles(tmp_path):
    assert json.dumps(vars(ebt.Settings(capacity={"a": 64.0}, steps=2.0, max_steps=9.0))) == (
        json.dumps(vars(ebt.Settings(capacity={"a": 64}, steps=2, max_steps=9)))
    )
    for design in (ebt.latin_hypercube, ebt.sobol):
        assert_allclose(
            design({"k": (0, 1)}, 4.0, seed=1.0)["k"], design({"k": (0, 1)}, 4, seed=1)["k"]
        )
    assert len(ebt.density(lambda x: x, cohorts=4.0, length=(0, 1))["number"]) == 4
    runs = ebt.ensemble(Decay(halves=1.0), 3.0, [0, 1], seed=2.0, chunk=16.0, capacity=64.0)
    assert runs.member(2.0)["stock"][1] == pytest.approx(np.exp(-0.5))
    assert runs.final[2.0].environment["stock"] == pytest.approx(np.exp(-0.5))
    (path := tmp_path / "a.isf").write_bytes(b"0 2\n\n10 0.5\n")
    state = ebt.io.read_isf(path, environ_dim=2.0, i_state_dim=1.0, population_nr=1.0)
    assert state.populations[0].i_states.tolist() == [[0.5]]
    for wrong in ({"capacity": 64.5}, {"seed": 0.5}, {"steps": np.nan}):
        with pytest.raises(ebt.InputError, match="whole number"):
            ebt.simulate(Decay(), [0, 1], **wrong)


def test_numpyro_differentiates_a_likelihood():
    from numpyro import distributions, factor, sample
    from numpyro.infer.util import log_density

    data = {"time": [0, 1], "stock": [1.0, 0.5]}
    log_likelihood = ebt.likelihood(Decay(), data)

    def posterior():
        k = sample("k", distributions.Exponential(1.0))
        factor("data", log_likelihood({"k": k, "scale.stock": 1.0}))

    slope = jax.jacfwd(lambda k: log_density(posterior, (), {}, {"k": k})[0])(0.3)
    assert slope == pytest.approx(-1 + (np.exp(-0.3) - 0.5) * np.exp(-0.3), rel=1e-6)
