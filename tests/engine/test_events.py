"""Cohorts without width cross thresholds one by one, in their true order. Against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ebtjax as ebt
from ebtjax.models import SeasonalFish

ONE = {"number": 1.0, "age": 0.0}


class Ageing(ebt.Model):
    first: float = 1.01
    second: float = 1.03
    i_state = {"age": "y"}
    settings = ebt.Settings(cycle=0.25, capacity=4)

    def birth(self, env):
        return {"age": 0.0}

    def growth(self, i, env):
        return {"age": 1.0}


def hazard_and_slopes(kind, until, start=ONE):
    def hazard(levels):
        run = ebt.simulate(kind(first=levels[0], second=levels[1]), [0, until], start=start)
        return -jnp.log(run["number"][-1]), -jnp.log(run["number"][-1])

    return jax.jit(jax.jacfwd(hazard, has_aux=True))


def test_a_stage_that_is_shorter_than_a_step():
    class Brief(Ageing):
        def stages(self):
            return [
                ebt.Stage("young"),
                ebt.Stage("spawning", "age", above=self.first, for_good=True),
                ebt.Stage("spent", "age", above=self.second, jump=lambda i, env: {"age": 0.0}),
                ebt.Limit("age", above=1.6),
            ]

        def growth(self, i, env):
            return {"age": 0.5 if i.spawning else 1.0}

        def mortality(self, i, env):
            return 3.0 if i.spawning else 0.0

    found = hazard_and_slopes(Brief, 2.0)
    # Inside one step, across two, and with either end right on a stop.
    for levels in [1.01, 1.03], [0.99, 1.01], [1.0, 1.02], [0.96, 0.98], [1.0, 1.0 + 1e-7]:
        slopes, hazard = found(jnp.array(levels))
        assert hazard == pytest.approx(6 * (levels[1] - levels[0]), abs=1e-8)
        np.testing.assert_allclose(slopes, [-6, 6], rtol=1e-6)


@pytest.mark.slow
def test_two_cohorts_that_cross_two_thresholds_at_once_keep_their_own_derivatives():
    class Classes(Ageing):
        def stages(self):
            return [
                ebt.Stage("a"),
                ebt.Stage("b", "age", above=self.first),
                ebt.Stage("c", "age", above=self.second),
            ]

        def mortality(self, i, env):
            return 1.0 * i.b + 3.0 * i.c

    def exact(levels):
        young, old = 1.5 - levels[0], (levels[1] - 1.2) + 3 * (2.7 - levels[1])
        return -jnp.log(jnp.exp(-young) + jnp.exp(-old))

    levels, start = jnp.array([1.0, 2.2]), {"number": [1.0, 1.0], "age": [0.0, 1.2]}
    slopes, hazard = hazard_and_slopes(Classes, 1.5, start)(levels)
    assert hazard == pytest.approx(float(exact(levels)), rel=1e-8)
    np.testing.assert_allclose(slopes, jax.grad(exact)(levels), rtol=1e-6)


def test_two_seasons_that_overlap_within_a_step():
    class Window(Ageing):
        def stages(self):
            return [
                ebt.Condition("opened", lambda i, env: (env.time - self.first) % 1, below=0.5),
                ebt.Condition("early", lambda i, env: env.time % 1, below=self.second),
            ]

        def mortality(self, i, env):
            return 0.3 if i.opened and i.early else 0.0

    slopes, hazard = hazard_and_slopes(Window, 20.0)(jnp.array([0.3, 0.32]))
    assert hazard == pytest.approx(20 * 0.3 * 0.02, rel=1e-7)
    np.testing.assert_allclose(slopes, [-6, 6], rtol=1e-6)


@pytest.mark.parametrize("width", [None, 0.1])
def test_a_limit_on_the_time_of_year_kills_though_no_stop_is_in_its_window(width):
    class December(Ageing):
        def stages(self):
            return [ebt.Limit(lambda i, env: env.time % 1, above=0.92)]

    start = ONE | ({"age_width": width} if width else {})
    run = ebt.simulate(December(), [0, 0.75, 1], start=start)
    np.testing.assert_array_equal(run["number"], [1, 1, 0])


def test_a_threshold_that_comes_and_goes_within_a_step():
    class Flood(Ageing):
        environment = {"water": "m"}

        def dynamics(self, env):
            return {"water": 2 * (0.6 - env.time)}

        def stages(self):
            return [ebt.Condition("wet", "water", above=0.36 - 0.05**2)]

        def mortality(self, i, env):
            return 2.0 * i.wet

    run = ebt.simulate(Flood(), [0, 1], start=ONE | {"water": 0.0})
    assert run["number"][-1] == pytest.approx(np.exp(-0.2), rel=1e-7)


def test_a_condition_that_undoes_itself_holds_the_stock_near_its_level():
    class Quota(Ageing):
        signed = ("mortality",)

        def stages(self):
            return [ebt.Condition("open", "number", above=2.0)]

        def mortality(self, i, env):
            return 0.2 if i.open else -0.2

    run = ebt.simulate(Quota(), np.arange(0, 20, 0.25), start=ONE)
    np.testing.assert_allclose(run["number"][16:], 2, rtol=np.expm1(0.2 * 0.25))


def test_a_relay_that_bounces_ever_faster_comes_to_rest():
    class Relay(Ageing):
        i_state = {"age": "", "pace": ""}

        def birth(self, env):
            return {"age": 0.0, "pace": 0.0}

        def stages(self):
            return [ebt.Condition("high", "age", above=1.0)]

        def growth(self, i, env):
            return {"age": i.pace, "pace": (-1.0 if i.high else 1.0) - i.pace}

    final = ebt.simulate(Relay(), [0, 60], start=ONE | {"pace": 0.0}, cycle=0.1).final
    assert final.cohorts()["age"] == pytest.approx([1], abs=0.02)


def test_a_member_does_not_feel_the_crossings_of_its_neighbours():
    class Maturing(Ageing):
        def stages(self):
            return [ebt.Stage("young"), ebt.Stage("adult", "age", above=self.first)]

        def growth(self, i, env):
            return {"age": 0.3 * i.age**0.8 if i.adult else 1 + i.age}

        @ebt.total()
        def ages(self, i, env):
            return i.age

    levels = np.random.default_rng(0).uniform(0.1, 3, 16)
    mixed, alike = (
        ebt.ensemble(Maturing(), {"first": x}, [0, 2], start=ONE, steps=4)["ages"][:, -1]
        for x in (levels, np.full(16, levels[5]))
    )
    assert mixed[5] == alike[0]
    np.testing.assert_allclose(mixed, (levels**0.2 + 0.06 * (2 - np.log1p(levels))) ** 5, rtol=1e-4)


@pytest.mark.slow
def test_events_lower_for_cuda_without_the_tricks_for_the_cpu():
    def number(mu):
        return ebt.simulate(SeasonalFish(mu=mu), [0, 100])["number"][-1]

    batched = jax.jit(jax.vmap(jax.value_and_grad(number)))
    module = jax.export.export(batched, platforms=["cuda"])(jnp.full(4, 0.01)).mlir_module()
    assert "stablehlo.exponential" in module
    assert "custom_call" not in module and "round_nearest_even" not in module


def test_a_forcing_that_jumps_moves_the_stages_in_that_instant():
    class Legal(Ageing):
        def stages(self):
            return [ebt.Stage("small"), ebt.Stage("legal", "age", above=self.first)]

    model = Legal(first=ebt.Table([0, 1, 2, 3], [5.0, 0.5, 5.0, 5.0], interpolation="step"))
    np.testing.assert_array_equal(
        ebt.simulate(model, [0, 1, 2], start=ONE)["number_legal"], [0, 1, 0]
    )


def test_a_saved_state_of_point_cohorts_goes_on_exactly(tmp_path):
    class Breeding(Ageing):
        settings = ebt.Settings(cycle=0.25, capacity=4, tolerance=np.inf)  # it merges old adults

        def stages(self):
            return [ebt.Stage("young"), ebt.Stage("adult", "age", above=1.1, for_good=True)]

        def pulses(self):
            return ebt.Pulse(every=1.0, offspring=lambda i, env: 0.5 * i.adult, survival=0.8)

    whole = ebt.simulate(Breeding(), [0, 8.5, 12], start=ONE)
    ebt.io.save_state(ebt.simulate(Breeding(), [0, 8.5], start=ONE).final, tmp_path / "a.npz")
    rest = ebt.simulate(Breeding(), [8.5, 12], start=ebt.io.load_state(tmp_path / "a.npz"))
    jax.tree.map(np.testing.assert_array_equal, rest.final, whole.final)
    leslie = np.linalg.matrix_power(np.array([[0, 0.5], [0.8, 0.8]]), 12)
    assert rest["number"][-1] == pytest.approx(leslie[:, 0].sum(), rel=1e-12)
