import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq

import ebtjax as ebt
from ebtjax.models import ChinookSize, Coho, Daphnia, Medfly


def integral(function, lower, upper):
    return quad(function, lower, upper, epsabs=0, epsrel=1e-12, limit=200)[0]


class ByHand:
    """Daphnia at constant food, from the closed forms of the book's section 4.4."""

    def __init__(self, food, mu=0.05, l_j=1.4):
        self.mu, self.h = mu, food / (0.164 + food)
        self.maturity = np.log((3.5 * self.h - 0.6) / (3.5 * self.h - l_j)) / 0.11

    def length(self, age):
        return 3.5 * self.h - (3.5 * self.h - 0.6) * np.exp(-0.11 * age)

    def offspring(self, rate=0.0, since=0.0):
        first, top = max(since, self.maturity), 3.5 * self.h
        terms = (top**2, -2 * top * (top - 0.6), (top - 0.6) ** 2)
        decays = self.mu + rate + 0.11 * np.arange(3)
        return self.h * np.sum(terms * np.exp(-decays * first) / decays)

    def growth_rate(self):
        return brentq(lambda r: self.offspring(r) - 1, -self.mu + 1e-9, 2, xtol=1e-15)


def test_daphnia_matches_the_reference(daphnia_reference):
    for case in daphnia_reference["constant_food"]:
        life = ebt.life_history(Daphnia(), {"food": case["food"]})
        assert pytest.approx(case["R0"], rel=1e-9) == life.R0
        assert life.growth_rate == pytest.approx(case["growth_rate"], rel=1e-9)
        assert life.age_at_stage["adult"] == pytest.approx(case["age_at_maturity"], rel=1e-9)


@pytest.mark.parametrize(("food", "mu"), [(0.11, 0.2), (0.11, 1.0), (0.2, 1e-3), (1.0, 5.0)])
def test_declining_and_long_lived_daphnia(food, mu):
    life, exact = ebt.life_history(Daphnia(mu=mu), {"food": food}), ByHand(food, mu)
    assert pytest.approx(exact.offspring(), rel=1e-7, abs=0) == life.R0
    assert life.growth_rate == pytest.approx(exact.growth_rate(), rel=1e-8)


def test_those_who_never_mature_have_no_offspring():
    life = ebt.life_history(Daphnia(), {"food": 0.1})
    assert (life.R0, life.growth_rate, life.age_at_stage["adult"]) == (0, -np.inf, np.inf)
    assert np.isnan(life.at_first_reproduction["age"])
    assert "R0" in repr(life)


def test_table_and_expectations_follow_the_closed_forms():
    life, exact = ebt.life_history(Daphnia(), {"food": 0.2}), ByHand(0.2)
    ages, rate = np.array([0.0, 3.0, 20.0, 150.0]), exact.growth_rate()
    table, decay = life.to_pandas(ages), rate + 0.05
    to_come = np.array([exact.offspring(rate, age) for age in ages])
    expected = {
        "length": exact.length(ages),
        "survival": np.exp(-0.05 * ages),
        "cumulative_offspring": [exact.offspring() - exact.offspring(0, age) for age in ages],
        "reproductive_value": to_come * np.exp(decay * ages),
        "stable_distribution": decay * np.exp(-decay * ages),
    }
    for name, values in expected.items():
        np.testing.assert_allclose(table[name], values, rtol=1e-8, err_msg=name)
    growth = 0.11 * (3.5 * exact.h - exact.length(ages))
    np.testing.assert_allclose(
        table["length_density"][:3], (expected["stable_distribution"] / growth)[:3]
    )
    assert list(table["stage"]) == ["juvenile", "juvenile", "adult", "adult"]
    slope = (exact.offspring(rate + 1e-6) - exact.offspring(rate - 1e-6)) / 2e-6
    assert life.generation_time == pytest.approx(-slope, rel=1e-7)
    at_death = 3.5 * exact.h - (3.5 * exact.h - 0.6) * 0.05 / 0.16
    assert life.at_death == pytest.approx({"age": 20.0, "length": at_death}, rel=1e-9)

    def childless(age):
        return np.exp(-integral(lambda a: exact.h * exact.length(a) ** 2, exact.maturity, age))

    first = exact.maturity + integral(childless, exact.maturity, 60)
    assert life.at_first_reproduction["age"] == pytest.approx(first, rel=1e-9)


@pytest.mark.slow
def test_derivatives_see_the_threshold():
    life = ebt.life_history(Daphnia(), {"food": 0.2})
    values = {"food": 0.2, "mu": 0.05, "l_j": 1.4}
    for of, exact in (("R0", ByHand.offspring), ("growth_rate", ByHand.growth_rate)):
        found = life.derivatives(of)
        for name, value in values.items():
            up, down = (exact(ByHand(**values | {name: value + h})) for h in (1e-6, -1e-6))
            assert found[name] == pytest.approx((up - down) / 2e-6, rel=1e-7)
        assert found["K"] == 0
    reverse = jax.grad(lambda l_j: ebt.life_history(Daphnia(l_j=l_j), {"food": 0.2}).growth_rate)
    assert reverse(1.4) == pytest.approx(life.derivatives()["l_j"], rel=1e-12)
    with pytest.raises(ebt.InputError, match="first derivatives only"):
        jax.grad(reverse)(1.4)


@pytest.mark.slow
def test_medfly_matches_pspmanalysis_and_quadrature():
    life = ebt.life_history(Medfly())
    assert life.growth_rate == pytest.approx(0.41905662, abs=1e-8)
    assert life.generation_time == pytest.approx(13.16725978, abs=1e-6)
    found = life.derivatives()
    # PSPManalysis takes differences, which leaves an error of up to 7e-6 in its derivatives.
    published = [0.00161586, -0.16459366, -0.03198198, -1.52635956, -0.01132532]
    np.testing.assert_allclose(list(found.values()), published, rtol=1e-5)

    def weighted(factor):
        def integrand(a):
            hazard = 0.00095 * np.expm1(0.0581 * a) / 0.0581
            return factor(a) * 47 * np.exp(-0.04 * (a - 11) - hazard - 0.41905662 * a)

        return integral(integrand, 11, 150)

    by_mu_0 = -weighted(lambda a: np.expm1(0.0581 * a) / 0.0581) / weighted(lambda a: a)
    assert found["mu_0"] == pytest.approx(by_mu_0, rel=1e-8)


def test_chinook_multiplier(salmon_reference):
    life, expected = ebt.life_history(ChinookSize()), salmon_reference["chinook_size"]
    assert life.multiplier == pytest.approx(expected["yearly_multiplier"], rel=1e-9)
    assert pytest.approx(expected["R0"], rel=1e-9) == life.R0


@pytest.mark.slow
def test_coho_spawn_at_the_age_of_their_threshold():
    life = ebt.life_history(Coho())
    assert pytest.approx(100 * np.exp(-4.4), rel=1e-9) == life.R0
    assert life.multiplier**3 == pytest.approx(life.R0, rel=1e-9)
    assert life.generation_time == pytest.approx(3)
    classes = np.exp([0, -3, -4.2]) / life.multiplier ** np.arange(3)
    table = life.to_pandas([0, 1, 2, 3])
    np.testing.assert_allclose(table["stable_distribution"], [*classes / classes.sum(), 0])
    np.testing.assert_allclose(table["cumulative_offspring"], [0, 0, 0, life.R0])


class Morphs(ebt.Model):
    """Two sizes at birth, a jump at maturity, and a fecundity with a root and a corner."""

    unit = ebt.parameter(1.0, "", "the unit of size")
    hidden = ebt.parameter(0.0, "", "a jump in mortality that is not declared")
    i_state = {"size": ""}

    def birth(self, env):
        return [{"size": 0.0}, {"size": 0.5 * self.unit}]

    def stages(self):
        def halve(i, env):
            return {"size": i.size / 2}

        return [
            ebt.Stage("young"),
            ebt.Stage("grown", "size", above=self.unit, jump=halve),
            ebt.Condition("large", "size", above=2 * self.unit),
            ebt.Limit("size", above=5 * self.unit),
        ]

    def growth(self, i, env):
        return {"size": self.unit}

    def mortality(self, i, env):
        return 0.3 + self.hidden * (i.size > 3 * self.unit)

    def fecundity(self, i, env):
        x = i.size / self.unit
        return [jnp.sqrt(x - 2) if i.large else 0.0, jnp.maximum(x - 1.3, 0) if i.grown else 0.0]


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1.0, 1e-9, 1e9])
def test_several_states_at_birth_in_any_unit(unit):
    def leading(rate):
        decay = 0.3 + rate
        small = integral(lambda x: np.sqrt(x - 2) * np.exp(-decay * (x - 0.5)), 2, 5)
        large = integral(lambda x: (x - 1.3) * np.exp(-decay * (x - 0.5)), 1.3, 5)
        return small * np.exp(-decay) + large * np.exp(-decay / 2)

    life = ebt.life_history(Morphs(unit=unit), birth_state=1)
    assert pytest.approx(leading(0), rel=1e-8) == life.R0
    assert life.growth_rate == pytest.approx(brentq(lambda r: leading(r) - 1, 0, 2), rel=1e-8)
    assert life.age_at_stage["grown"] == pytest.approx(0.5)
    assert life.at_death["age"] == pytest.approx(-np.expm1(-0.3 * 5) / 0.3)
    assert life.to_pandas([0.0])["reproductive_value"][0] == pytest.approx(1)


@pytest.mark.slow
def test_a_hidden_jump_gets_no_derivatives():
    with pytest.raises(ebt.InputError, match=r"jumps at age 3\.5"):
        ebt.life_history(Morphs(hidden=0.1)).derivatives()


def test_immortals_are_a_failure():
    with pytest.raises(ebt.SolverError, match="never die"):
        ebt.life_history(Daphnia(mu=0.0), {"food": 0.2})


@pytest.mark.parametrize(
    ("environment", "options", "words"),
    [
        ({}, {}, "give its value"),
        ({"fod": 0.2}, {}, "Did you mean 'food'"),
        ({"food": -1.0}, {}, "cannot be -1"),
        ({"food": [0.1, 0.2]}, {}, "one number"),
        (0.2, {}, "must be a dict"),
        ({"food": 0.2}, {"birth_state": 1}, "from 0 to 0"),
        ({"food": 0.2}, {"population": "fish"}, "Unknown population"),
    ],
)
def test_bad_arguments(environment, options, words):
    with pytest.raises(ebt.InputError, match=words):
        ebt.life_history(Daphnia(), environment, **options)
