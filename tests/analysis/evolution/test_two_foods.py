"""A model whose fitness has a closed form.

With efforts a(x) = xˢ and b(x) = (1 - x)ˢ, R0 = 2 exp(-1/2) (a A + b B). At x = 1/2 its second
derivative by the mutant is H = 4 s (s - 1), and the gradient's slope is H - 4 s² (1 - A/K).
"""

import json

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import ebtjax as ebt
from ebtjax._cli import main

pytestmark = pytest.mark.slow

LIFE = 2 * np.exp(-0.5)  # the time that a newborn can expect to spend as an adult


def R0(x, y, s=1.5):
    """Also gives the resident's birth rate, which is half its number."""

    def of(y, number):
        return LIFE * sum(4 * b**s / (1 + a**s * number) for a, b in ((x, y), (1 - x, 1 - y)))

    number = brentq(lambda number: of(x, number) - 1, 0, 1e3, xtol=1e-14)
    return of(y, number), number / 2


def slope(s):
    return 4 * s * (s - 1) - 4 * s**2 * (1 - 2**s / (8 * LIFE))


@pytest.fixture(scope="module")
def model(analysed):
    return analysed.TwoFoods()


def test_fitness_and_its_derivative(model):
    mutants = np.array([0.1, 0.3, 0.8])
    assert ebt.invasion_fitness(model, {"x": mutants}) == pytest.approx(
        R0(0.3, mutants)[0], rel=1e-9
    )
    right = (R0(0.3, 0.80001)[0] - R0(0.3, 0.79999)[0]) / 2e-5
    assert jax.grad(lambda y: ebt.invasion_fitness(model, {"x": y}))(0.8) == pytest.approx(right)


@pytest.mark.parametrize(("s", "kind"), [(0.7, "css"), (1.5, "branching"), (2.3, "repeller")])
def test_kinds(model, s, kind):
    found = ebt.singular_strategy(model.replace(s=s, x=0.45), ["x"])
    assert (found.kind, found.traits["x"]) == (kind, pytest.approx(0.5))
    assert found.mutant_curvature[0, 0] == pytest.approx(4 * s * (s - 1), rel=1e-6)
    assert found.jacobian[0, 0] == pytest.approx(slope(s), rel=1e-6)


def test_two_morphs_coexist_around_a_branching_point(analysed):
    run = ebt.simulate(analysed.TwoMorphs(), [0, 2000], cycle=0.125, capacity=64)
    numbers = [run["one_number"][-1], run["other_number"][-1]]
    # Both have an R0 of 1, which gives the foods, and those give the numbers.
    efforts = np.array([[0.4, 0.6], [0.65, 0.35]]) ** 1.5
    foods = np.linalg.solve(efforts, np.ones(2) / LIFE)
    assert numbers == pytest.approx(np.linalg.solve(efforts.T, 4 / foods - 1), rel=5e-3)
    pair = ebt.invasibility(analysed.TwoFoods(), {"x": (0.4, 0.65)}, count=2)
    assert pair.coexist[0, 1]


def test_the_curve_marks_where_the_kind_changes(model):
    first, second = ebt.singular_curve(model, ["x"], {"s": (0.5, 2.2)}, stability=False).points
    assert (first.kinds, first["s"]) == (("css", "branching"), pytest.approx(1, abs=1e-5))
    assert second.kinds == ("branching", "repeller")
    assert second["s"] == pytest.approx(brentq(slope, 1.5, 2.2), abs=1e-5)


def test_invasibility(model):
    found = ebt.invasibility(model, {"x": (0.1, 0.9)}, count=9)
    right = [R0(x, found.values)[0] for x in found.values]
    assert found.fitness == pytest.approx(np.array(right), rel=1e-9)


def test_a_trajectory_with_a_variance_stops_at_its_bound(model):
    def speed(_, x):
        return 0.1 * R0(*x, *x)[1] * (R0(*x, x + 1e-6)[0] - R0(*x, x - 1e-6)[0]) / 2e-6

    right = solve_ivp(speed, [0, 0.3], [0.3], rtol=1e-9, atol=0).y[0, -1]
    course = ebt.evolution(model, "x", [0, 0.3, 50], covariance=0.1, bounds={"x": (0.2, 0.45)})
    assert course["x"] == pytest.approx([0.3, right, 0.45], rel=1e-5)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda m: ebt.invasion_fitness(m, {"K": 5.0}), "K is no trait"),
        (lambda m: ebt.invasion_fitness(m, {"x": 1.5}), "x"),
        (lambda m: ebt.invasion_fitness(m, {"x": 0.5}, cycle=0.1), "only with attractor=True"),
        (lambda m: ebt.singular_strategy(m, ["x"], bounds={"x": (0.4, 0.6)}), "around the model"),
        (lambda m: ebt.singular_curve(m, ["x"], {"x": (0.1, 0.9)}), "x is a trait"),
        (lambda m: ebt.evolution(m, ["x", "s"], [0, 1], covariance=[[1, 2], [2, 1]]), "negative"),
    ],
)
def test_mistakes(model, call, words):
    with pytest.raises(ebt.InputError, match=words):
        call(model)


def test_no_resident(model):
    with pytest.raises(ebt.SolverError, match="no resident"):
        ebt.invasion_fitness(model.replace(K=0.5), {"x": 0.5})


@pytest.mark.parametrize(
    ("line", "read", "right"),
    [
        ("invasion-fitness --mutant x=0.8", lambda x: x["fitness"], R0(0.3, 0.8)[0]),
        ("singular-strategy --traits x", lambda x: x["mutant_curvature"][0][0], 3),
        ("singular-curve --traits x --range s=0.8:1.6", lambda x: x["points"][0]["values"]["s"], 1),
        ("invasibility --range x=0.3:0.8 --count 6", lambda x: x["fitness"][0][5], R0(0.3, 0.8)[0]),
        ("evolution --traits x --until 20 --covariance 2", lambda x: x["values"]["x"][-1], 0.5),
    ],
)
def test_commands_and_their_plots(model, line, read, right, tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(ebt.models.BUILT_IN, "two-foods", type(model))
    command, *flags = line.split()
    assert main([command, "two-foods", *flags, "--json", "--plot", str(tmp_path / "a.png")]) == 0
    assert read(json.loads(capsys.readouterr().out)) == pytest.approx(right, rel=1e-4)
    assert (tmp_path / "a.png").exists()
