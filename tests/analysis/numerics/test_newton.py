"""The shared Newton iteration and finite differences, against closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest

from ebtjax._analysis.numerics.derivatives import difference_quotient
from ebtjax._analysis.numerics.newton import Step, newton, newton_step

in_both_loops = pytest.mark.parametrize("compiled", [True, False])


def root_of_two(noise=0.0, is_full=True):
    def take_step(now):
        step = -(now.state**2 - 2 + noise * (-1.0) ** now.steps) / (2 * now.state)
        return Step(now.state + step, size=abs(step), is_full=np.bool_(is_full))

    return take_step


@in_both_loops
def test_it_converges_quadratically(compiled):
    found = newton(root_of_two(), np.float64(1), compiled=compiled)
    assert found.converged and found.steps == 5
    assert found.state == pytest.approx(np.sqrt(2), rel=1e-15)


@in_both_loops
@pytest.mark.parametrize(("noise", "converges"), [(1e-8, True), (1e-5, False)])
def test_a_stall_counts_only_at_the_size_of_rounding(compiled, noise, converges):
    found = newton(root_of_two(noise), np.float64(1), most_steps=20, compiled=compiled)
    assert found.converged == converges


@in_both_loops
def test_a_step_that_is_not_full_proves_nothing(compiled):
    found = newton(root_of_two(is_full=False), np.float64(1), most_steps=20, compiled=compiled)
    assert not found.converged and found.steps == 20


def test_a_step_is_free_of_units_and_leaves_held_unknowns():
    rows, scale = np.array([1e150, 1.0, 1e-150]), np.array([1e-100, 1.0, 1e100])
    matrix = rows[:, None] * np.array([[1.0, 5, 2], [7, 7, 7], [3, 5, 4]]) / scale
    step = newton_step(matrix, -rows * [5, 9, 11], jnp.array([True, False, True]), scale)
    assert np.asarray(step) / scale == pytest.approx([1, 0, 2])


@pytest.mark.parametrize(("back", "ahead", "slope"), [(0, 1, 6.5), (1, 0, 5.5), (1, 1, 6.0)])
def test_differences_use_the_sides_that_are_allowed(back, ahead, slope):
    assert difference_quotient(lambda side: (3 + 0.5 * side) ** 2, 0.5, back, ahead) == slope
