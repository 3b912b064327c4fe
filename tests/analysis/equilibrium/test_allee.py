"""Populations that cannot invade, but persist once they are numerous."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import ebtjax as ebt

pytestmark = pytest.mark.slow


class TwoSexes(ebt.Model):
    """Females breed in proportion to their food and to their chance of meeting a male."""

    eggs = ebt.parameter(20.0, "1/y", "greatest fecundity")
    area = ebt.parameter(1.0, "", "multiplies every number")
    i_state, i_constants = {"age": "y"}, {"is_male": ""}
    environment = {"food": ""}
    settings = ebt.Settings(cycle=0.1)

    def start(self):
        return {"food": 1.0, "number": 1.0, "age": 0.0, "is_male": 0.0}

    def birth(self, env):
        return [{"age": 0.0, "is_male": sex} for sex in (0.0, 1.0)]

    def growth(self, i, env):
        return {"age": 1.0}

    def mortality(self, i, env):
        return 1.0

    @ebt.total("")
    def males(self, i, env):
        return i.is_male

    def fecundity(self, i, env):
        mated = (1 - i.is_male) * env.males / (self.area + env.males)
        return [self.eggs * env.food * mated / 2] * 2

    def dynamics(self, env):
        return {"food": 1 - env.food - env.food * env.number / (2 * self.area)}


def males_by_hand(eggs):
    """Food is 1 / (1 + M), so a female replaces herself where eggs M / 2 = (1 + M)²."""
    return np.sort(np.roots([1, 2 - eggs / 2, 1]))


@pytest.mark.parametrize("area", [1.0, 1e-11, 3e4, 1e12])
@pytest.mark.parametrize("eggs", [8.01, 20.0, 2000.0])
def test_the_upper_equilibrium_is_found_in_any_unit(eggs, area):
    found = ebt.equilibrium(TwoSexes(eggs=eggs, area=area))
    assert found["males"] / area == pytest.approx(males_by_hand(eggs)[1], rel=1e-7)


def test_beyond_the_fold_the_message_claims_no_more_than_is_known():
    found = ebt.equilibrium(TwoSexes(eggs=7.99))
    assert found.absent == ("population",) and "cannot invade" in found.message


@pytest.mark.parametrize("which", [0, 1])
def test_a_guess_need_not_give_the_totals(which):
    males = males_by_hand(20.0)[which]
    found = ebt.equilibrium(TwoSexes(), guess={"birth_rate": 2.2 * males, "food": 1 / (1 + males)})
    assert found["males"] == pytest.approx(males, rel=1e-8)


def test_a_guess_that_would_have_no_effect_is_refused():
    with pytest.raises(ebt.InputError, match="food, males, birth_rate"):
        ebt.equilibrium(TwoSexes(), guess={"number": 10.0})


def test_continuation_finds_a_branch_that_meets_no_other():
    (fold,) = ebt.continuation(TwoSexes(), {"eggs": (1, 30)}, stability=False).points
    assert (fold.kind, fold["eggs"], fold["males"]) == ("fold", pytest.approx(8), pytest.approx(1))


class Spawners(ebt.Model):
    """Annual fish whose eggs are fertilised only in a crowd, and die in too large a one."""

    area = ebt.parameter(1.0, "", "multiplies every number")
    i_state = {"age": "y"}
    settings = ebt.Settings(cycle=1.0, capacity=2)

    def start(self):
        return {"number": 1.0, "age": 0.0}

    def birth(self, env):
        return {"age": 0.0}

    def growth(self, i, env):
        return {"age": 1.0}

    def pulses(self):
        def spawn(i, env):
            density = env.number / self.area
            return 5 * density / (1 + density) * jnp.exp(-density / 2)

        return [ebt.Pulse(every=1.0, offspring=spawn, survival=0.0)]


@pytest.mark.parametrize("area", [1e-9, 1e-2, 10.0, 1e4, 1e11])
def test_a_start_outside_the_basin_of_a_yearly_map(area):
    upper = brentq(lambda x: 5 * x / (1 + x) * np.exp(-x / 2) - 1, 1, 10)
    assert ebt.equilibrium(Spawners(area=area))["number"] / area == pytest.approx(upper, rel=1e-8)


class Huddlers(ebt.Model):
    """Company helps only beyond some number, which a rare population gives no sign of."""

    help = ebt.parameter(5.0, "", "the greatest gain in fecundity")
    half = ebt.parameter(1.0, "", "the number that gives half of it")
    jam = ebt.parameter(10.0, "", "the number at which they get in each other's way")
    eat = ebt.parameter(1.0, "", "grazing rate")
    hill, power = ebt.parameter(2.0, "", "of the help"), ebt.parameter(1.0, "", "of the jam")
    i_state, environment = {"age": ""}, {"food": ""}

    def start(self):
        return {"food": 1.0, "number": 1.0, "age": 0.0}

    def birth(self, env):
        return {"age": 0.0}

    def growth(self, i, env):
        return {"age": 1.0}

    def mortality(self, i, env):
        return 1.0

    def R0(self, number, food):
        company = 1 + self.help / (1 + (self.half / number) ** self.hill)
        return 0.5 * food * company * jnp.exp(-((number / self.jam) ** self.power))

    def fecundity(self, i, env):
        return self.R0(env.number + 1e-30, env.food)

    def dynamics(self, env):
        return {"food": 1 - env.food - self.eat * env.food * env.number}


def test_the_quick_look_at_the_absent_misses_no_equilibrium():
    rng, numbers, verdicts = np.random.default_rng(1), np.geomspace(1e-6, 1e6, 2000), []
    for _ in range(200):
        help, half, jam, eat = 10 ** rng.uniform([0, -3, -2, -4], [1.5, 3, 4, 2])
        shapes = {"hill": rng.choice([1.0, 2.0, 4.0]), "power": rng.choice([1.0, 2.0])}
        model = Huddlers(help=help, half=half, jam=jam, eat=eat, **shapes)
        best = np.max(model.R0(numbers, 1 / (1 + eat * numbers)))
        verdicts.append((bool(ebt.equilibrium(model).positive), bool(best > 1)))
    assert set(verdicts) == {(True, True), (False, False)}
