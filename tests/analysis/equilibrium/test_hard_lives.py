"""Trial lives that never end, that shrink, or that barely pass a threshold."""

import numpy as np
import pytest
from scipy.optimize import brentq

import ebtjax as ebt
from ebtjax._analysis.life_history.collocation import IN_EQUILIBRIUM
from ebtjax._analysis.life_history.individual import Individual
from ebtjax._analysis.life_history.integration import Status, lifetimes
from ebtjax._analysis.structure import structure_of
from ebtjax.models import Daphnia

pytestmark = pytest.mark.slow


def test_a_life_that_never_ends_is_soon_known_for_that(analysed):
    assert ebt.equilibrium(analysed.Eggs(first=0.9))["food"] == pytest.approx(1.5, rel=1e-9)
    structure, parameters = structure_of(analysed.Eggs())
    life = lifetimes(Individual(structure, "", parameters, np.array([0.9])), IN_EQUILIBRIUM)
    assert life.status[0] == Status.IMMORTAL and life.control.tries[0] < 40


@pytest.mark.parametrize("mu", [0.01, 0.001])
def test_daphnia_that_barely_matures(mu):
    """Its length then tends to l_j itself, so satiation is l_j / l_m and every adult is of l_j."""
    m = Daphnia(mu=mu)
    found, satiation = ebt.equilibrium(m), m.l_j / m.l_m
    food, gap = m.F_h * satiation / (1 - satiation), m.l_j - m.l_b
    area = m.l_j**2 / mu - 2 * m.l_j * gap / (mu + m.gamma) + gap**2 / (mu + 2 * m.gamma)
    births = m.rho * (m.K - food) / (m.nu * satiation * area)
    adults = births / (m.r_m * satiation * m.l_j**2)
    ours = [found[name] for name in ("food", "birth_rate", "number_adult")]
    assert ours == pytest.approx([food, births, adults], rel=1e-6)


class Shrinker(ebt.Model):
    """Below R = 0.2 individuals shrink for ever."""

    R_max = ebt.parameter(0.1, "", "resource without consumers")
    i_state, environment = {"size": ""}, {"R": ""}

    def start(self):
        return {"R": 0.25, "number": 1.0, "size": 0.5}

    def birth(self, env):
        return {"size": 0.05}

    def stages(self):
        return [ebt.Stage("juvenile"), ebt.Stage("adult", "size", above=1.0)]

    @ebt.total()
    def intake(self, i, env):
        return env.R * i.size**1.0

    def growth(self, i, env):
        return {"size": 0.0 if i.adult else 0.5 * i.intake - 0.1 * i.size}

    def fecundity(self, i, env):
        return 20 * (0.5 * i.intake - 0.1 * i.size) if i.adult else 0.0

    def mortality(self, i, env):
        return 0.01

    def dynamics(self, env):
        return {"R": 0.1 * (self.R_max - env.R) - env.intake}


def test_the_branch_on_which_individuals_would_shrink_is_kept():
    diagram = ebt.continuation(Shrinker(), {"R_max": (0.1, 2.0)}, stability=False)
    (empty,) = [branch for branch in diagram.branches if branch.absent]
    assert (empty["R_max"].min(), empty["R_max"].max()) == pytest.approx((0.1, 2.0))
    # With the growth rate g, R0 = 20^(-0.01/g) × 20 g / 0.01.
    g = brentq(lambda g: 20 ** (-0.01 / g) * 2000 * g - 1, 1e-3, 1)
    assert diagram.points[0]["R_max"] == pytest.approx(2 * (g + 0.1))
