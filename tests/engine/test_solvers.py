import diffrax
import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import ebtjax as ebt
from ebtjax.models import Daphnia

pytestmark = pytest.mark.slow


class Logistic(ebt.Model):
    rate: float = 1.0
    environment = {"x": ""}
    settings = ebt.Settings(cycle=0.1)

    def start(self):
        return {"x": 0.1}

    def dynamics(self, env):
        return {"x": self.rate * env.x * (1 - env.x)}


def logistic_error(**settings):
    return abs(ebt.simulate(Logistic(), [0, 2], **settings)["x"][1] - 1 / (1 + 9 * np.exp(-2)))


@pytest.mark.parametrize(
    ("solver", "controller", "order"),
    [
        ("euler", None, 1),
        (diffrax.Heun(), diffrax.ConstantStepSize(), 2),
        ("ralston", None, 3),
        ("rk4", None, 4),
    ],
)
def test_order_of_fixed_steps(solver, controller, order):
    coarse, fine = (logistic_error(solver=solver, controller=controller, steps=n) for n in (2, 4))
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.1)


def test_an_adaptive_solver_meets_its_tolerance_in_any_unit():
    class Tiny(Logistic):
        def dynamics(self, env):
            return {"x": env.x * (1 - 1e12 * env.x)}

    tight = diffrax.PIDController(rtol=1e-10, atol=1e-10)
    run = ebt.simulate(
        Tiny(), [0, 8], start={"x": 1e-13}, cycle=4, solver="tsit5", controller=tight
    )
    assert run["x"][1] == pytest.approx(1e-12 / (1 + 9 * np.exp(-8)), rel=1e-8, abs=0)


def test_a_stiff_model_fails_loudly_unless_the_solver_is_implicit():
    """Fast regrowth pins the food to K, so the consumers live in a constant environment."""
    stiff, times = Daphnia(rho=1e5, r_m=0.0, nu=0.001), np.arange(4.0)
    options = {"start": {"food": 0.2, "number": 1.0, "length": 0.6}, "capacity": 4, "cycle": 0.5}
    with pytest.raises(ebt.SolverError, match="kvaerno5"):
        ebt.simulate(stiff, times, **options)
    run = ebt.simulate(stiff, times, solver=diffrax.Kvaerno3(), **options)
    ultimate = 3.5 * 0.25 / 0.414
    length = ultimate - (ultimate - 0.6) * np.exp(-0.33)
    np.testing.assert_allclose(run.final.cohorts()["length"], [length], rtol=1e-5)


def test_a_solver_that_gives_up_stalls_no_other_member():
    with pytest.warns(UserWarning, match=r"1 of 2 members failed \(1 solver\)"):
        runs = ebt.ensemble(Logistic(), {"rate": [1e7, 1.0]}, np.arange(50), solver="tsit5")
    assert runs.failure_time[0] == pytest.approx(0.1)
    np.testing.assert_allclose(runs["x"][1], 1 / (1 + 9 * np.exp(-runs.times)), rtol=1e-6)


def test_gradients_through_a_stock_solver():
    def last(rate):
        return ebt.simulate(Logistic(rate=rate), [0, 2], solver="tsit5", cycle=2, max_steps=16)[
            "x"
        ][1]

    x = 1 / (1 + 9 * np.exp(-2))
    assert jax.jacfwd(last)(1.0) == pytest.approx(2 * x * (1 - x), rel=1e-4)
    assert jax.grad(last)(1.0) == pytest.approx(2 * x * (1 - x), rel=1e-4)


class Frail(Daphnia):
    def mortality(self, i, env):
        return self.mu / i.length


def table_3_2(cycles, cycle):
    """The book's equations, written out for `Frail` on semi-chemostat food."""
    food, number, length = 0.15, np.array([1.0]), np.array([2.0])

    def rates(t, y):
        food, n0, b0, (number, length) = *y[:3], np.split(y[3:], 2)
        fed = food / (0.164 + food)
        births = fed * np.sum(number * length**2 * (length > 1.4))
        surface = np.sum(number * length**2) + (n0 * (0.6 + b0 / n0) ** 2 if n0 > 0 else 0)
        return [
            0.5 * (0.25 - food) - 0.007 * fed * surface,
            -0.05 / 0.6 * n0 + 0.05 / 0.6**2 * b0 + births,
            0.11 * (3.5 * fed - 0.6) * n0 - 0.11 * b0 - 0.05 / 0.6 * b0,
            *(-0.05 / length * number),
            *(0.11 * (3.5 * fed - length)),
        ]

    for _ in range(cycles):
        y = solve_ivp(rates, (0, cycle), [food, 0, 0, *number, *length], rtol=1e-11, atol=1e-13).y
        food, n0, b0, (number, length) = *y[:3, -1], np.split(y[3:, -1], 2)
        number, length = np.append(n0, number), np.append(0.6 + b0 / n0, length)
    return food, number, length


def test_the_books_scheme_is_table_3_2():
    tight = diffrax.PIDController(rtol=1e-10, atol=1e-10)
    options = {"scheme": "book", "cycle": 1.0, "capacity": 24, "solver": "tsit5", "steps": 2}
    final = ebt.simulate(Frail(), [0, 20], controller=tight, **options).final
    food, number, length = table_3_2(20, 1.0)
    assert length[:-1].max() > 1.4  # some have matured
    np.testing.assert_allclose(final.environment["food"], food, rtol=1e-6)
    np.testing.assert_allclose(final.cohorts()["number"], number, rtol=1e-6)
    np.testing.assert_allclose(final.cohorts()["length"], length, rtol=1e-6)


def test_differentiating_the_books_scheme_warns():
    def number(mu):
        return ebt.simulate(Daphnia(mu=mu), [0, 1], scheme="book")["number"][1]

    with pytest.warns(UserWarning, match="miss every threshold"):
        jax.eval_shape(jax.jacfwd(number), 0.1)


def test_steps_are_halved_for_the_members_that_need_it():
    rates, times = np.array([1.0, 40.0, 200.0]), np.arange(0, 2.1, 0.5)
    exact = 1 / (1 + 9 * np.exp(-np.outer(rates, times)))
    fixed = ebt.ensemble(Logistic(), {"rate": rates}, times, step_error=np.inf, check=False)
    adapted = ebt.ensemble(Logistic(), {"rate": rates}, times, step_error=1e-4)
    assert fixed.ok.tolist() == [True, False, False]
    np.testing.assert_allclose(adapted["x"], exact, atol=3e-4)
    np.testing.assert_allclose(adapted["x"][0], fixed["x"][0], rtol=1e-14)

    def last(rate):
        return ebt.simulate(Logistic(rate=rate), [0, 0.1], step_error=1e-5)["x"][1]

    x = 1 / (1 + 9 * np.exp(-4))
    assert jax.grad(last)(40.0) == pytest.approx(0.1 * x * (1 - x), rel=1e-3)
