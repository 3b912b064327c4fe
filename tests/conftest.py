import json
from pathlib import Path

import jax
import matplotlib
import pytest

import ebtjax as ebt

ebt.configure()
jax.config.update("jax_numpy_rank_promotion", "raise")
matplotlib.use("Agg")

REFERENCE = Path(__file__).parent / "reference"


@pytest.fixture(scope="session")
def reference_folder():
    return REFERENCE


@pytest.fixture(scope="session")
def daphnia_reference():
    return json.loads((REFERENCE / "daphnia.json").read_text(encoding="utf-8"))


@pytest.fixture(scope="session")
def salmon_reference():
    return json.loads((REFERENCE / "salmon.json").read_text(encoding="utf-8"))
