import jax
import numpy as np
import pytest
from scipy.optimize import brentq, newton
from scipy.special import lambertw

import ebtjax as ebt
from ebtjax.models import Blowfly, Daphnia, LotkaVolterra

pytestmark = pytest.mark.slow


def test_daphnia_matches_the_reference(daphnia_reference):
    for case in daphnia_reference["equilibria"]:
        found = ebt.stability(Daphnia(**case["changes"]), count=1)
        expected = complex(*case["leading_eigenvalue"])
        np.testing.assert_allclose(found.eigenvalues, [expected, expected.conjugate()], atol=1e-8)
        assert found.verdict == ("unstable" if expected.real > 0 else "stable")
        assert found.period == pytest.approx(2 * np.pi / expected.imag)


@pytest.mark.parametrize(("P", "tau"), [(8.0, 15.0), (0.3, 15.0), (1.0, 2.0), (300.0, 100.0)])
def test_no_root_of_the_delay_equation_is_missed(P, tau):
    """λ + δ = δ (1 - ln(P/δ)) exp(-λτ) has one root on each branch of Lambert's W."""
    gain = 0.2 * (1 - np.log(P / 0.2))
    roots = lambertw(gain * tau * np.exp(0.2 * tau), np.arange(-40, 40)) / tau - 0.2
    found = ebt.stability(Blowfly(P=P, tau=tau), count=12)
    expected = roots[roots.real > found.bound + 1e-9]
    if not expected.size:
        assert found.stable and found.eigenvalues == pytest.approx([-0.2])
        return
    assert len(found.eigenvalues) >= min(12, np.sum(roots.real > -0.17))
    by_frequency = [x[np.argsort(x.imag)] for x in (found.eigenvalues, expected)]
    np.testing.assert_allclose(*by_frequency, atol=1e-8)
    assert np.all(np.diff(found.eigenvalues.real) <= 0)


def test_an_extinct_population_declines_at_its_growth_rate():
    found = ebt.stability(Daphnia(mu=0.3), count=1)
    rate = ebt.life_history(Daphnia(mu=0.3), {"food": 0.25}).growth_rate
    assert found.stable and found.period == np.inf
    assert found.eigenvalues[0] == pytest.approx(rate, rel=1e-8)
    assert "cannot invade" in repr(found)


def test_lotka_volterra_is_neutral():
    found = ebt.stability(LotkaVolterra())
    assert found.verdict == "neutral"
    assert found.period == pytest.approx(2 * np.pi / np.sqrt(0.5))


class Beetle(ebt.Population):
    """The food sets the size of the egg, the growth of the larva, and the adult's size for good."""

    i_state = {"size": ""}

    def birth(self, env):
        return {"size": 0.3 * env.food}

    def stages(self):
        adult = ebt.Stage("adult", "size", above=1.0, jump=lambda i, env: {"size": env.food})
        return [ebt.Stage("larva"), adult]

    def growth(self, i, env):
        return {"size": env.food if i.larva else 0.0}

    def mortality(self, i, env):
        return 0.5

    def fecundity(self, i, env):
        return 8 * i.size if i.adult else 0.0


class Granary(ebt.Model):
    environment = {"food": ""}

    def populations(self):
        return {"beetle": Beetle()}

    def dynamics(self, env):
        return {"food": 0.4 * (1 - env.food) - env.beetle_number_adult}


def test_a_delay_a_jump_and_a_birth_that_all_depend_on_the_food():
    """Against the delay equations for the adults and their births, linearised by hand."""
    food = brentq(lambda f: 16 * f * np.exp(-0.5 * (1 / f - 0.3)) - 1, 0.05, 1, xtol=1e-15)

    def characteristic(rate):
        lag, fading = np.exp(-rate * (1 / food - 0.3)), 0.5 / (rate + 0.5)
        sooner = (0.3 * lag + (1 - lag) / rate) / food
        maturing = fading * lag / food + (rate + 0.5) * sooner
        return (rate + 0.4) * (1 - fading * lag) + 0.4 * (1 - food) * fading * maturing

    found = ebt.stability(Granary())
    assert found.equilibrium["food"] == pytest.approx(food, rel=1e-9)
    assert len(found.eigenvalues) >= 4
    for root in found.eigenvalues:
        assert newton(characteristic, root + 0.01, tol=1e-13) == pytest.approx(root, abs=1e-8)


def test_bad_arguments():
    with pytest.raises(ebt.InputError, match="whole number"):
        ebt.stability(Daphnia(), count=0)
    with pytest.raises(ebt.InputError, match="no check="):
        ebt.stability(Daphnia(), check=False)
    with pytest.raises(ebt.InputError, match="cannot run under"):
        jax.grad(lambda mu: ebt.stability(Daphnia(mu=mu)).period)(0.1)
