"""The model with indeterminate growth, against PSPManalysis and a SciPy program."""

import json
from pathlib import Path

import numpy as np
import pytest

import ebtjax as ebt

pytestmark = pytest.mark.slow

FOLDER = Path(__file__).parents[3] / "benchmarks" / "published"
PEER = json.loads((FOLDER / "indeterminate_growth.json").read_text(encoding="utf-8"))
BOUNDS = {"q": (0.5, 1.5), "p": (0.5, 1.5)}


@pytest.fixture(scope="module")
def model(from_benchmarks):
    return from_benchmarks("published.indeterminate_growth").IndeterminateGrowth()


def test_the_singular_point(model):
    found = ebt.singular_strategy(model, ["q"])
    assert (found.kind, found.stable) == ("css", True)
    for right, error in ((PEER["singular_point"], 1e-3), (PEER["scipy"]["singular_point"], 1e-5)):
        assert found.traits["q"] == pytest.approx(right["q"], abs=1e-5)
        assert found["R"] == pytest.approx(right["R"], rel=1e-6)
        assert found.mutant_curvature[0, 0] == pytest.approx(right["R0_yy"], rel=error)
        assert found.resident_curvature[0, 0] == pytest.approx(right["R0_xx"], rel=error)


def test_gradients(model):
    for row in PEER["gradient"]:
        found = ebt.selection_gradient(model.replace(q=row["q"]), ["q"], stability=False)
        assert found["q"] == pytest.approx(row["dR0_dq"], rel=1e-3)
    both = ebt.selection_gradient(model, ["q", "p"], stability=False)
    assert both == pytest.approx(PEER["scipy"]["gradient_at_q1_p1"], rel=1e-6)


def test_the_curve_of_equal_fitness_lies_within_a_thousandth(model):
    for row in PEER["pip"]:
        mutants = {"q": row["mutant"] * np.array([1 - 1e-3, 1 + 1e-3])}
        R0 = ebt.invasion_fitness(model.replace(q=row["resident"]), mutants, stability=False)
        assert min(R0) < 1 < max(R0)


def test_an_unstable_resident_gets_a_warning(model):
    with pytest.warns(UserWarning, match="q = 1.1 is unstable.*attractor=True"):
        ebt.selection_gradient(model.replace(q=1.1), ["q"])


@pytest.mark.parametrize("traits", ["q", "qp"])
def test_trajectories(model, traits):
    rows = PEER["scipy"]["trajectory_" + "_".join(traits)][:4]
    course = ebt.evolution(
        model, list(traits), [0, *(row["time"] for row in rows)], stability=False
    )
    for name in traits:
        assert course[name][1:] == pytest.approx([row[name] for row in rows], abs=1e-5)


def test_two_traits_have_no_singular_point(model):
    """The reference trajectory ends at its bound, with p at 0.535."""
    near = model.replace(q=0.55, p=0.59)
    with pytest.raises(ebt.SolverError, match=r"No singular.*q = 0.5, p = 0.53\d+, where a bound"):
        ebt.singular_strategy(near, ["q", "p"], bounds={"q": (0.5, 0.6), "p": (0.5, 0.65)})
