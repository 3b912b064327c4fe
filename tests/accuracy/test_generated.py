"""The generator of life histories, and the second solver on its draws."""

import importlib
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ebtjax._accuracy.second_solver.history import solve
from ebtjax._accuracy.second_solver.system import Problem
from ebtjax._model.probe import blueprint_of


@pytest.fixture
def generated(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2])  # benchmarks/ is never installed
    return importlib.import_module("benchmarks.generated")


def test_a_draw_can_be_rebuilt_and_shares_its_structure(generated):
    for position, structure in enumerate(generated.FAMILIES["thresholds"]):
        first, again, other = (generated.draw(seed, position) for seed in (3, 3, 4))
        assert first.structure == structure and first.direction == again.direction
        assert first.model.eggs == again.model.eggs != other.model.eggs
        assert blueprint_of(first.model) is blueprint_of(other.model)


@pytest.mark.slow
def test_the_second_solver_finds_the_same_events_with_any_step(generated):
    """Rounding at a threshold must not be taken for a flicker, which would blur the next events."""
    for position in range(4, 200, 8):
        model = generated.draw(1, position).model
        long, short = (
            solve(Problem(model, generated.TIMES, {}, scale), 1, 1e-10) for scale in (0.1, 0.03)
        )
        assert not long.flickered and not short.flickered
        for name, values in short.values.items():
            assert_allclose(long.values[name], values, atol=1e-6 * np.abs(values).max())


@pytest.mark.slow
@pytest.mark.parametrize("first", [0, 2, 4])
def test_draws_with_births_in_pulses_agree_with_the_second_solver(generated, first):
    draws = [generated.draw(0, first + 8 * k) for k in range(12)]
    assert [generated.judge_values(drawn, 0).outcome for drawn in draws] == ["right"] * 12


@pytest.mark.slow
def test_the_gradients_of_draws_agree_with_the_second_solver(generated):
    draws = [generated.draw(0, 8 * k) for k in range(4)]
    assert [generated.judge_gradient(drawn).outcome for drawn in draws] == ["right"] * 4


@pytest.mark.slow
def test_draws_with_continuous_births_agree_with_a_much_finer_run(generated):
    """These need no other capacity, and so share two compiled programs."""
    draws = [generated.draw(0, position) for position in (19, 27, 35, 51, 59, 83)]
    assert [generated.judge_values(drawn, 0).outcome for drawn in draws] == ["right"] * 6


@pytest.mark.slow
@pytest.mark.parametrize("positions", [[0], [2, 8, 14], [4, 10, 16]], ids=str)
def test_draws_with_flows_events_and_species_agree_with_the_second_solver(generated, positions):
    draws = [generated.draw(0, position, "moves") for position in positions]
    assert {generated.judge_values(drawn, 256).outcome for drawn in draws} == {"right"}
