"""Models that others published, against EBTtool's output at tight settings."""

import importlib
from pathlib import Path

import numpy as np
import pytest

from ebtjax._accuracy.measures import relative_error
from ebtjax._verify import cases as verified


@pytest.fixture
def cases(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2])  # benchmarks/ is never installed
    return importlib.import_module("benchmarks.published.cases")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "bound"),
    [("sea_bass", 1e-3), ("deb", 2e-4), ("declared_sea_bass", 1e-3)],
)
def test_a_published_model_agrees_with_ebttool(cases, name, bound):
    case = getattr(cases, name)()
    assert case.error(case.simulate()) < bound


@pytest.mark.slow
def test_the_disease_model_agrees_with_a_solution_on_grids(cases, monkeypatch):
    """That solution is of first order, and extrapolated. EBTtool's table is 3.3e-3 off it in the
    biomass of the infected, so only its other columns are held against the model with flows."""
    monkeypatch.syspath_prepend(Path(__file__).parent / "programs")
    on_grids = importlib.import_module("published").disease
    per_litre = 2 * on_grids(100, 1000, 2000) - on_grids(100, 500, 1000)
    stored = np.transpose(list(verified()["disease"].answer(None).values()))
    np.testing.assert_allclose(stored, per_litre[::10], rtol=1e-5)
    for case, volume in ((cases.disease(), 1000), (cases.disease_by_flows(), 1)):
        run, right = case.simulate(), per_litre * [1, volume, volume, 1, 1]
        ours = np.transpose([run[name] for name in case.outputs])
        assert np.max(np.abs(ours - right) / right.max(axis=0)) < 1e-3
    for name in ("R", "S_number", "I_number", "S_biomass"):
        assert relative_error(run[name], case.answer[name].to_numpy()) < 3e-3
