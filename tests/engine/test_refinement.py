"""Runs that choose their own settings. Expected values are closed forms or SciPy's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp

import ebtjax as ebt
from ebtjax._accuracy.measures import relative_error

pytestmark = pytest.mark.slow

TIMES = np.arange(0.0, 4.1, 0.5)


class Eggs(ebt.Model):
    """Eggs arrive at a rate of 1, and hatch at a fixed age."""

    mu_egg: float = 1.0
    hatching: float = 0.7
    i_state = {"age": "y"}

    def start(self):
        return {"number": 0.0, "age": 0.0}

    def birth(self, env):
        return {"age": 0.0}

    def stages(self):
        return [ebt.Stage("egg"), ebt.Stage("fish", "age", above=self.hatching)]

    def growth(self, i, env):
        return {"age": 1.0}

    def inflow(self, env):
        return 1.0

    def mortality(self, i, env):
        return self.mu_egg if i.egg else 0.5


def fish(mu_egg=1.0, hatching=0.7):
    return np.exp(-mu_egg * hatching) * 2 * (1 - np.exp(-0.5 * np.maximum(TIMES - hatching, 0)))


class Logistic(ebt.Model):
    rate: float = 1.0
    environment = {"x": ""}

    def start(self):
        return {"x": 0.1}

    def dynamics(self, env):
        return {"x": self.rate * env.x * (1 - env.x)}


class Lorenz(ebt.Model):
    environment = {"x": "", "y": "", "z": ""}
    signed = ("x", "y")

    def start(self):
        return {"x": 1.0, "y": 1.0, "z": 20.0}

    def dynamics(self, env):
        x, y, z = env.x, env.y, env.z
        return {"x": 10 * (y - x), "y": x * (28 - z) - y, "z": x * y - 8 / 3 * z}


def test_a_model_needs_no_settings_and_its_settings_repeat_the_run():
    run = ebt.simulate(Eggs(), TIMES)
    assert relative_error(run["number_fish"], fish()) < 1e-3
    assert 0 < run.error <= 1e-3 and "estimated error" in repr(run)
    again = ebt.simulate(Eggs(), TIMES, settings=run.settings)
    assert_array_equal(again["number_fish"], run["number_fish"])
    saved = run.to_xarray()
    assert saved["error"] == run.error and saved["cycle"] == run.settings.cycle


@pytest.mark.parametrize("max_error", [1e-2, 1e-5, 1e-8])
def test_the_error_is_within_what_was_asked_for(max_error):
    run = ebt.simulate(Logistic(rate=6.0), TIMES, max_error=max_error)
    assert relative_error(run["x"], 1 / (1 + 9 * np.exp(-6 * TIMES))) <= max_error
    assert run.error <= max_error


def test_outputs_that_cut_the_steps_short_do_not_hide_their_error():
    times = np.linspace(0, 4, 41)
    run = ebt.simulate(Logistic(rate=3.0), times, cycle=2.0, max_error=1e-6, step_error=np.inf)
    assert relative_error(run["x"], 1 / (1 + 9 * np.exp(-3 * times))) < 1e-6


def test_pulses_that_cut_the_cycle_short_do_not_hide_its_error():
    class Visited(Eggs):
        def pulses(self):
            return [ebt.Pulse(every=0.25, survival=1.0)]

    run = ebt.simulate(Visited(mu_egg=3.0), TIMES, cycle=4.0, capacity=32, max_error=1e-3)
    assert relative_error(run["number_fish"], fish(3.0)) < 1e-3


def test_grad_chooses_settings_and_jit_says_how_to():
    def last(rate, **options):
        return ebt.simulate(Logistic(rate=rate), TIMES, **options)["x"][-1]

    x = 1 / (1 + 9 * np.exp(-4))
    assert jax.grad(last)(1.0) == pytest.approx(4 * x * (1 - x), rel=1e-3)
    with pytest.raises(ebt.InputError, match=r"settings=run\.settings"):
        jax.jit(last)(1.0)
    settings = ebt.simulate(Logistic(), TIMES).settings
    assert jax.jit(lambda rate: last(rate, settings=settings))(1.0) == pytest.approx(x, rel=1e-3)


def test_settings_with_many_steps_in_a_cycle_can_be_differentiated():
    class Forced(Logistic):
        signed = ("x",)

        def dynamics(self, env):
            return {"x": self.rate * jnp.cos(40 * env.time)}

    run = ebt.simulate(Forced(), [0, 60], cycle=2.0, max_error=1e-2, step_error=1e-4)

    def last(rate):
        return ebt.simulate(Forced(rate=rate), [0, 60], settings=run.settings)["x"][1]

    assert jax.jvp(last, (1.0,), (1.0,))[1] == pytest.approx(np.sin(2400) / 40, abs=1e-3)


def test_heavy_mortality_in_a_short_stage_is_resolved_or_refused():
    model, right = Eggs(mu_egg=100.0, hatching=0.02), fish(100.0, 0.02)
    run = ebt.simulate(model, TIMES, cycle=0.1, steps=20)
    assert run.refined and relative_error(run["number_fish"], right) < 0.02
    fixed = {"cycle": 0.1, "capacity": 128}
    with pytest.raises(ebt.SolverError, match=r"cycle is too long.*max_error=1e-2"):
        ebt.simulate(model, TIMES, **fixed)
    mended = ebt.simulate(model, TIMES, max_error=1e-2, **fixed)
    assert relative_error(mended["number_fish"], right) < 1e-2


def test_each_member_is_refined_by_itself(capsys):
    members = {
        "mu_egg": np.array([1.0, 12.0, 0.5, 6.0]),
        "hatching": np.array([0.7, 0.3, 0.9, 0.2]),
    }
    runs = ebt.ensemble(Eggs(), members, TIMES, progress=True)
    for k, own in enumerate(zip(*members.values(), strict=True)):
        assert relative_error(runs["number_fish"][k], fish(*own)) < 1e-3
    assert runs.refined.tolist() == [False, True, False, True]
    assert "2 refined" in repr(runs) and "2 refined" in capsys.readouterr().err
    table = runs.members_table()
    assert table["cycle"][1] == runs.member(1).settings.cycle < table["cycle"][0]
    assert_array_equal(table["error"], runs.error)
    others = ebt.ensemble(Eggs(), {name: x[::-1][:3] for name, x in members.items()}, TIMES)
    assert_array_equal(others["number_fish"][::-1], runs["number_fish"][1:])
    # Members with different numbers of slots share one final state, and each can go on.
    assert runs.final[0].cohorts()["number"].sum() == pytest.approx(runs["number"][0, -1])
    later = ebt.simulate(Eggs(), [4.0, 6.0], start=runs.final[0], settings=runs.member(0).settings)
    assert later["number_fish"][1] == pytest.approx(
        np.exp(-0.7) * 2 * (1 - np.exp(-2.65)), rel=1e-3
    )


def test_a_stream_saves_the_estimates_and_resumes_to_the_same_values(tmp_path):
    members, path = {"rate": np.linspace(0.5, 8, 6)}, tmp_path / "sweep.zarr"
    runs = ebt.ensemble(Logistic(), members, TIMES, max_error=1e-6)
    ebt.io.stream(Logistic(), members, TIMES, path, max_error=1e-6, block=2)
    (path / "progress" / "checksum" / "c" / "1").unlink()
    found = ebt.io.stream(Logistic(), members, TIMES, path, max_error=1e-6, block=2)
    assert_array_equal(found["x"], runs["x"])
    assert_array_equal(found["error"], runs.error)
    assert_allclose(found["x"], 1 / (1 + 9 * np.exp(-np.outer(members["rate"], TIMES))), atol=1e-6)
    with pytest.raises(ebt.InputError, match="max_error changed"):
        ebt.io.stream(Logistic(), members, TIMES, path, max_error=1e-7, block=2)


@pytest.mark.parametrize("is_the_models", [True, False])
def test_a_density_is_cut_finer_unless_it_was_edited(is_the_models):
    def columns(edge):
        return ebt.density(lambda age: 3 * jnp.exp(-3 * age), age=(0.0, edge), cohorts=4)

    class Ageing(Eggs):
        def start(self):
            return columns(3 * self.hatching)

        def inflow(self, env):
            return 0.0

    times, start = np.linspace(0, 0.6, 7), None if is_the_models else columns(2.1)
    run = ebt.simulate(Ageing(mu_egg=0.5), times, start=start, max_error=1e-4)
    eggs = np.exp(-0.5 * times) * (1 - np.exp(-3 * (0.7 - times)))
    assert relative_error(run["number_egg"], eggs) < 1e-4
    if start:
        start["number"] *= 2
        edited = ebt.simulate(Ageing(mu_egg=0.5), times, start=start, settings=run.settings)
        assert edited["number"][0] == pytest.approx(2 * (1 - np.exp(-6.3)))


def test_a_rejected_step_leaves_no_trace_in_a_gradient():
    class Draining(Logistic):
        def dynamics(self, env):
            return {"x": -self.rate * env.x * jnp.sqrt(env.x)}

    def last(rate):  # the first try overshoots to where the root is undefined
        return ebt.simulate(Draining(rate=rate), [0, 1], cycle=1.0, step_error=1e-7)["x"][1]

    right = -1 / (0.1**-0.5 + 20) ** 3
    assert jax.jacfwd(last)(40.0) == pytest.approx(right, rel=1e-3)
    assert jax.grad(last)(40.0) == pytest.approx(right, rel=1e-3)

    def summed(shared, rates):
        members = {"start.x": [0.1, 0.0001]} | ({} if rates is None else {"rate": rates})
        runs = ebt.ensemble(Draining(rate=shared), members, [0, 1], cycle=1.0, step_error=1e-7)
        return runs["x"][:, 1].sum()

    slopes = jax.grad(summed, argnums=1)(1.0, jnp.array([40.0, 40.0]))
    assert_allclose(slopes, [right, -1 / 120**3], rtol=1e-3)
    gentle = -1 / (0.1**-0.5 + 0.5) ** 3 - 1 / 100.5**3
    assert jax.grad(summed)(1.0, None) == pytest.approx(gentle, rel=1e-3)


def test_a_chaotic_run_says_up_to_what_time_it_holds():
    def rates(_, state):
        x, y, z = state
        return [10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z]

    times = np.arange(0.0, 40.1, 0.5)
    run = ebt.simulate(Lorenz(), times, max_work=3e5, check=False)
    assert run.cause == "budget" and "max_work=" in run.message and 3 < run.failure_time < 25
    held = times < run.failure_time
    assert_array_equal(np.isnan(run["z"]), ~held)
    right = solve_ivp(rates, (0, 40), [1, 1, 20], "DOP853", times, rtol=1e-13, atol=1e-13).y[2]
    assert relative_error(run["z"][held], right[held]) < 3e-3


def test_a_run_whose_prey_crashes_is_checked_though_nobody_asked():
    class Predation(ebt.Model):
        environment = {"prey": "", "predator": ""}
        settings = ebt.Settings(cycle=0.25)

        def start(self):
            return {"prey": 12.0, "predator": 1.0}

        def dynamics(self, env):
            return {
                "prey": env.prey * (1 - env.predator),
                "predator": env.predator * (env.prey - 1),
            }

    def rates(_, logs):
        return [1 - np.exp(logs[1]), np.exp(logs[0]) - 1]

    times = np.arange(0.0, 50.1, 0.25)
    right = solve_ivp(rates, (0, 50), np.log([12, 1]), "DOP853", times, rtol=1e-11, atol=1e-11)
    run = ebt.simulate(Predation(), times)
    assert run.refined and relative_error(run["prey"], np.exp(right.y[0])) < 0.02


def test_a_fast_environment_is_stepped_implicitly():
    class Fast(Logistic):
        environment = {"x": "", "follower": ""}
        settings = ebt.Settings(cycle=0.05)

        def start(self):
            return {"x": 0.1, "follower": 0.0}

        def dynamics(self, env):
            return super().dynamics(env) | {"follower": 1e7 * (env.x**2 - env.follower)}

    run = ebt.simulate(Fast(), TIMES)
    assert run.settings.solver == "rosenbrock"
    assert_allclose(run["follower"][1:], (1 + 9 * np.exp(-TIMES[1:])) ** -2.0, rtol=1e-3)
    with pytest.raises(ebt.SolverError, match="rosenbrock"):
        ebt.simulate(Fast(), TIMES, solver="ralston")


def test_rosenbrock_is_of_third_order_and_has_gradients():
    def last(rate, steps):
        options = {"cycle": 0.5, "steps": steps, "solver": "rosenbrock", "step_error": np.inf}
        return ebt.simulate(Logistic(rate=rate), [0, 2], **options)["x"][1]

    x = 1 / (1 + 9 * np.exp(-2))
    assert np.log2(abs(last(1.0, 8) - x) / abs(last(1.0, 16) - x)) == pytest.approx(3, abs=0.15)
    assert jax.grad(last)(1.0, 16) == pytest.approx(2 * x * (1 - x), rel=1e-5)


def test_too_few_slots_are_added_unless_the_call_states_them():
    class Few(Eggs):
        settings = ebt.Settings(cycle=0.02, capacity=4)

    run = ebt.simulate(Few(), TIMES)
    assert run.settings.capacity > 4 and relative_error(run["number_fish"], fish()) < 0.02
    assert ebt.simulate(Few(), TIMES, capacity=4, check=False).cause == "capacity"
    assert ebt.simulate(Few(), TIMES, max_work=10, check=False).cause == "budget"


def test_a_fault_of_the_model_is_reported_as_that():
    class Undefined(Eggs):
        settings = ebt.Settings(cycle=0.1)

        def mortality(self, i, env):
            return jnp.sqrt(2.05 - i.age)

    run = ebt.simulate(Undefined(), TIMES, check=False)
    assert run.cause == "non-finite" and not run.refined
    assert run.failure_time == pytest.approx(2.1, abs=0.11)


def test_attractors_need_the_range_of_a_cycle_but_not_its_phase():
    class Circle(ebt.Model):
        environment = {"x": "", "y": ""}
        signed = ("x", "y")

        def start(self):
            return {"x": 0.5, "y": 0.0}

        def dynamics(self, env):
            gain = 4 - env.x**2 - env.y**2
            return {"x": gain * env.x - 3 * env.y, "y": gain * env.y + 3 * env.x}

    found = ebt.attractors(Circle(), transient=40, max_error=1e-4)
    assert found.verdict.tolist() == ["cycling"] and found.error[0] <= 1e-4
    assert found["x"].maximum[0] == pytest.approx(2, rel=1e-3)


def test_a_fit_checks_its_settings_again_at_the_optimum():
    data = {"time": TIMES, "x": 1 / (1 + 9 * np.exp(-5 * TIMES))}
    options = {"scales": {"x": 0.01}, "starts": 1, "max_error": 1e-6}
    fit = ebt.fit(Logistic(rate=0.3), data, ["rate"], **options)
    assert fit.parameters["rate"] == pytest.approx(5, rel=2e-5) and fit.error <= 1e-6
    assert (
        fit.settings.cycle < ebt.simulate(Logistic(rate=0.3), TIMES, max_error=1e-6).settings.cycle
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_error": 0}, "relative error"),
        ({"max_error": "1e-3"}, "relative error"),
        ({"max_work": -1}, "must be positive"),
        ({"settings": {"cycle": 1}}, "must be an ebt.Settings"),
        ({"cycle": 1, "capacity": 10**9}, "the limit is"),
        ({"cycle": 1, "steps": 10**12}, "limit"),
    ],
)
def test_impossible_requests_are_refused_at_once(options, message):
    with pytest.raises(ebt.InputError, match=message):
        ebt.simulate(Eggs(), TIMES, **options)
