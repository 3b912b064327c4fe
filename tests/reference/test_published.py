"""Models that others published, against EBTtool's output at tight settings."""

import importlib
from pathlib import Path

import pytest


@pytest.mark.parametrize(("name", "bound"), [("sea_bass", 1e-3), ("disease", 3e-3), ("deb", 2e-4)])
def test_a_published_model_agrees_with_ebttool(monkeypatch, name, bound):
    monkeypatch.syspath_prepend(Path(__file__).parents[2])  # benchmarks/ is never installed
    case = getattr(importlib.import_module("benchmarks.published.cases"), name)()
    assert case.error(case.simulate()) < bound
