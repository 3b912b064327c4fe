"""The programs make the reference tables again, to the accuracy that README.md states."""

import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

pytestmark = pytest.mark.slow

HERE = Path(__file__).parent
PUBLISHED = HERE.parents[1] / "benchmarks/published"


@pytest.fixture(scope="module")
def remade(tmp_path_factory):
    folder = tmp_path_factory.mktemp("remade")
    for name in ("ebtjax", "jax"):
        (folder / f"{name}.py").write_text("raise ImportError('A reference must do without it.')")
    command = [sys.executable, HERE / "programs", folder, "--quick"]
    subprocess.run(command, check=True, env=os.environ | {"PYTHONPATH": str(folder)})
    return folder


def numbers(tree):
    return [x for x in jax.tree.leaves(tree) if not isinstance(x, str)]


@pytest.mark.parametrize("name", ["daphnia.json", "salmon.json"])
def test_single_values(remade, name):
    ours, stored = (
        json.loads((folder / name).read_text(encoding="utf-8")) for folder in (remade, HERE)
    )
    assert jax.tree.structure(ours) == jax.tree.structure(stored)
    assert ours.pop("defaults", None) == stored.pop("defaults", None)
    for key, part in stored.pop("logistic_gradients", {}).items():
        largest = max(map(abs, part.values()))
        assert ours["logistic_gradients"][key] == pytest.approx(part, abs=1e-3 * largest)
    for key, part in stored.items():
        assert numbers(ours[key]) == pytest.approx(numbers(part), rel=1e-9)


@pytest.mark.parametrize(
    ("path", "bound"),
    [
        (HERE / "daphnia_default.csv", 1e-7),
        (HERE / "sweep_parameters.csv", 1e-12),
        (HERE / "sweep_solutions.csv", 1e-5),
        (PUBLISHED / "deb.csv", 1e-7),
        (PUBLISHED / "disease.csv", 3e-3),
        (PUBLISHED / "sea_bass.csv", 1e-4),
    ],
    ids=lambda value: getattr(value, "stem", ""),
)
def test_tables(remade, path, bound):
    ours, stored = pd.read_csv(remade / path.name), pd.read_csv(path)
    shared = stored[stored["time"] <= ours["time"].max()] if "time" in stored else stored
    assert (list(ours), len(ours)) == (list(stored), len(shared))
    assert np.max(np.abs(ours.to_numpy() - shared.to_numpy()) / stored.max().to_numpy()) < bound
