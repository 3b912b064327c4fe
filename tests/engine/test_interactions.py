import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import ebtjax as ebt


class Cannibal(ebt.Model):
    """Attacks fall with the victim's relative size, and satiation limits them."""

    i_state = {"length": "cm"}
    settings = ebt.Settings(cycle=0.02, capacity=4)

    def birth(self, env):
        return {"length": 1.0}

    def attack(self, hunter, victim):
        return 0.3 * hunter.length / (1 + (3 * victim.length / hunter.length) ** 4)

    @ebt.interaction("cm/d")
    def encounter(self, i, other, env):
        return self.attack(i, other) * other.length

    @ebt.interaction("1/d")
    def risk(self, i, other, env):
        return self.attack(other, i) / (1 + other.encounter)

    def growth(self, i, env):
        return {"length": i.encounter / (1 + i.encounter)}

    def mortality(self, i, env):
        return i.risk


def test_two_sided_interactions_match_the_equations_written_out():
    def rates(t, y):
        number, length = y[:3], y[3:]
        attack = 0.3 * length[:, None] / (1 + (3 * length[None, :] / length[:, None]) ** 4)
        encounter = attack @ (number * length)
        return [*(-number * ((number / (1 + encounter)) @ attack)), *(encounter / (1 + encounter))]

    start = {"number": [5.0, 1.0, 0.3], "length": [1.0, 3.0, 8.0]}
    expected = solve_ivp(
        rates, (0, 2), [*start["number"], *start["length"]], rtol=1e-10, atol=1e-12
    )
    cohorts = ebt.simulate(Cannibal(), [0, 2], start=start).final.cohorts()
    np.testing.assert_allclose(
        [*cohorts["number"], *cohorts["length"]], expected.y[:, -1], rtol=1e-5
    )


class Tree(ebt.Population):
    pace: float
    spread: float
    i_state = {"height": "m"}

    def birth(self, env):
        return {"height": 0.0}

    @ebt.total("m²")
    def crown(self, i, env):
        return self.spread

    @ebt.interaction("m²", among="all", above="height")
    def shade(self, other, env):
        return other.crown

    def growth(self, i, env):
        return {"height": self.pace}

    @ebt.total()
    def shading(self, i, env):
        return i.shade


class Wood(ebt.Model):
    pace: float = 1.0
    settings = ebt.Settings(cycle=0.1, capacity=40)

    def populations(self):
        return {"oak": Tree(pace=0.0, spread=3.0), "birch": Tree(pace=self.pace, spread=1.0)}

    def start(self):
        stand = ebt.density(lambda height: 1.0, height=(0.0, 1.0), cohorts=40)
        return {"oak": stand, "birch": stand}


@pytest.mark.slow
def test_shading_across_populations_while_one_overtakes_the_other():
    def shading(pace):
        run = ebt.simulate(Wood(pace=pace), [0, 0.31])
        return run["birch_shading"][1]

    # Half of all pairs of birches, and the pairs in which the oak is still the taller.
    value, slope = jax.value_and_grad(shading)(1.0)
    assert value == pytest.approx(0.5 + 3 * (1 - 0.31) ** 2 / 2, rel=1e-3)
    assert slope == pytest.approx(-3 * 0.31 * (1 - 0.31), rel=2e-2)


def test_a_one_sided_sum_builds_no_matrix():
    traced = jax.make_jaxpr(lambda: ebt.simulate(Wood(), [0, 1], capacity=997)["oak_shading"])()
    assert "997,997" not in str(traced) and "997,1994" not in str(traced) and "sort" in str(traced)
