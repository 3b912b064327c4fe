"""Models at the edge of what cohorts can describe, each against a closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ebtjax as ebt

pytestmark = pytest.mark.slow


class Ageing(ebt.Model):
    i_state = {"age": "y"}
    settings = ebt.Settings(cycle=0.1, capacity=64)

    def start(self):
        return {"number": 1.0, "age": 0.0}

    def birth(self, env):
        return {"age": 0.0}

    def growth(self, i, env):
        return {"age": 1.0}


@pytest.mark.parametrize("is_pulsed", [False, True])
def test_merged_cohorts_stay_below_the_asymptote(is_pulsed):
    class Fish(ebt.Model):
        i_state = {"length": "cm"}
        settings = ebt.Settings(cycle=0.1, capacity=32)

        def start(self):
            return {"number": 0.0, "length": 0.0}

        def birth(self, env):
            return {"length": 0.0}

        def stages(self):
            return [ebt.Limit("length", above=100.0)]

        def inflow(self, env):
            return 0.0 if is_pulsed else 1.0

        def pulses(self):
            return [ebt.Pulse(every=0.5, stock={"number": 0.5, "length": 0.0})] * is_pulsed

        def growth(self, i, env):
            return {"length": 0.3 * (100 - i.length)}

    run = ebt.simulate(Fish(), [0, 40], histogram={"length": [0, 100, 200]})
    assert_allclose(run["length_histogram"][-1], [40, 0], atol=1e-6)


def test_daily_pulses_do_not_stop_an_age_in_float32():
    class Daily(Ageing):
        def pulses(self):
            return [ebt.Pulse(every=1 / 365, survival=1.0)]

        @ebt.total("y")
        def years(self, i, env):
            return i.age

    with jax.enable_x64(False), pytest.warns(UserWarning, match="float32"):
        assert ebt.simulate(Daily(), [0, 40], capacity=4)["years"][-1] == pytest.approx(40, 1e-3)


def test_each_state_at_birth_has_its_own_slots_and_a_crowded_start_is_merged():
    class Two(Ageing):
        i_constants = {"kind": ""}

        def birth(self, env):
            return [{"age": 0.0, "kind": 0.0}, {"age": 0.0, "kind": 1.0}]

        @ebt.total()
        def squares(self, i, env):
            return i.age**2

    kind, ages = np.repeat([0, 1], 30), np.tile(np.arange(30.0), 2)
    start = {"number": np.ones(60), "age": ages, "kind": 1.0 * kind, "birth_state": kind}
    for capacity, error in ((40, 1e-12), (20, 2e-3)):
        run = ebt.simulate(Two(), [0, 1], start=start, capacity=capacity)
        assert run["number"][1] == pytest.approx(60)
        assert run["squares"][1] == pytest.approx(np.sum((ages + 1) ** 2), rel=error)


def test_derivatives_at_a_full_harvest_and_of_an_absent_species():
    class Harvested(Ageing):
        share: float = 1.0

        def pulses(self):
            return [ebt.Pulse(at=[0.5], survival=1 - self.share)]

        def fecundity(self, i, env):
            return 10 * self.share if self.breeds else 0.0

        breeds: bool = ebt.option(False, "", choices=(False, True))

    def left(share):
        return ebt.simulate(Harvested(share=share), [0, 1])["number"][1]

    def absent(share):
        model, start = Harvested(share=share, breeds=True), {"number": 0.0}
        return ebt.simulate(model, [0, 60], start=start, tolerance=np.inf)["number"][1]

    assert jax.grad(left)(1.0) == pytest.approx(-1)
    assert jax.jvp(absent, (0.9,), (1.0,)) == (0, 0)


def test_a_step_does_not_skip_the_few_who_outlive_heavy_early_mortality():
    class Fry(Ageing):
        def mortality(self, i, env):
            return 500 * jnp.exp(-i.age / 0.006)

    assert ebt.simulate(Fry(), [0, 1])["number"][1] == pytest.approx(np.exp(-3), rel=0.01)


@pytest.mark.parametrize("width", [0.0, 0.5])
def test_a_window_in_time_that_also_reads_the_age(width):
    class Frost(Ageing):
        def stages(self):
            def exposure(i, env):
                return jnp.minimum(env.time % 1 - 0.98, i.age - 0.99)

            return [ebt.Limit(exposure, above=0.0)]

    start = {"number": 1.0, "age": 0.0} | ({"age": 0.2, "age_width": width} if width else {})
    left = ebt.simulate(Frost(), [0, 1.2], start=start)["number"][1]
    assert left == pytest.approx(0.04 / width if width else 0.0, abs=4e-3)


def test_births_that_stop_with_the_season_end_their_cohort():
    class Spring(Ageing):
        def stages(self):
            spring = ebt.Condition("spring", lambda i, env: env.time % 1, below=0.13)
            return [ebt.Stage("young"), ebt.Stage("old", "age", above=0.88), spring]

        def fecundity(self, i, env):
            return 1.0 if i.old and i.spring else 0.0

    run = ebt.simulate(Spring(), [0, 1], start={"number": 1.0, "age": 1.0}, cycle=0.1, capacity=64)
    assert run["number_young"][1] == pytest.approx(0.01, rel=1e-6)


def test_growth_from_a_tiny_egg_wherever_its_parent_matures():
    class Volume(ebt.Model):
        puberty: float = 0.002
        i_state = {"V": ""}

        def start(self):
            return {"number": 1.0, "V": 1e-6}

        def birth(self, env):
            return {"V": 1e-6}

        def stages(self):
            return [ebt.Stage("juvenile"), ebt.Stage("adult", "V", above=self.puberty)]

        def growth(self, i, env):
            return {"V": 0.33 * i.V ** (2 / 3)}

        def fecundity(self, i, env):
            return 1.0 if i.adult else 0.0

    ages = np.linspace(1.0, 1.05, 16)
    members = {"puberty": (0.01 + 0.11 * ages) ** 3}
    runs = ebt.ensemble(Volume(), members, [0.0, 2.0], cycle=0.05, capacity=64)
    assert_allclose(runs["number"][:, 1], 3 - ages, rtol=2e-3)


def test_survivors_are_not_merged_before_the_threshold_that_decides_their_fate():
    class Hatching(Ageing):
        def stages(self):
            return [ebt.Stage("egg"), ebt.Stage("fish", "age", above=0.02)]

        def inflow(self, env):
            return 1.0

        def mortality(self, i, env):
            return 100.0 if i.egg else 0.5

    run = ebt.simulate(Hatching(), [0, 10], start={"number": 0.0}, cycle=0.001, capacity=64)
    assert run["number_fish"][1] == pytest.approx(2 * np.exp(-2) * (1 - np.exp(-4.99)), rel=2e-3)
