"""Models that others published, against EBTtool's output at tight settings."""

import importlib
from pathlib import Path

import numpy as np
import pytest


@pytest.fixture
def cases(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2])  # benchmarks/ is never installed
    return importlib.import_module("benchmarks.published.cases")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "bound"),
    [
        ("sea_bass", 1e-3),
        ("deb", 2e-4),
        pytest.param("disease_by_flows", 3e-3, marks=pytest.mark.slow),
        pytest.param("declared_sea_bass", 1e-3, marks=pytest.mark.slow),
    ],
)
def test_a_published_model_agrees_with_ebttool(cases, name, bound):
    case = getattr(cases, name)()
    assert case.error(case.simulate()) < bound


@pytest.mark.slow
def test_the_disease_model_agrees_with_a_solution_on_grids(cases, monkeypatch):
    """That solution is of first order, and extrapolated. EBTtool's table is 3.3e-3 off it."""
    monkeypatch.syspath_prepend(Path(__file__).parent / "programs")
    on_grids = importlib.import_module("published").disease
    right = (2 * on_grids(100, 1000, 2000) - on_grids(100, 500, 1000)) * [1, 1000, 1000, 1, 1]
    case = cases.disease()
    run = case.simulate()
    ours = np.transpose([run[name] for name in case.outputs])
    assert np.max(np.abs(ours - right) / right.max(axis=0)) < 1e-3
