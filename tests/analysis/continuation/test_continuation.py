import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import minimize_scalar

import ebtjax as ebt
from ebtjax.models import Daphnia, HarvestedLogistic, Medfly, RosenzweigMacArthur, ThreeLevel


def three_level_by_hand(resource):
    """R_max on the branch with predators, which hold the vulnerable mass at one level."""
    h, mass = resource / (resource + 1.5e-5), 0.01 / 2495
    escape, maturity = (np.log((300 * h - 7) / (300 * h - x)) / 0.006 for x in (27, 110))

    def total(power, first, last, predation):
        def integrand(age):
            length = 300 * h - (300 * h - 7) * np.exp(-0.006 * age)
            return length**power * np.exp(-0.01 * age - predation * min(age, escape))

        return quad(integrand, first, last, epsabs=0, epsrel=1e-12)[0]

    predation = np.log(0.003 * h * total(2, maturity, 5000, 0)) / escape
    births = mass / (9e-6 * total(3, 0, escape, predation))
    area = total(2, 0, escape, predation) + total(2, escape, 5000, predation)
    return resource + 1e-4 * h * births * area / 0.1


@pytest.mark.slow
def test_three_level_diagram():
    found = ebt.continuation(ThreeLevel(), {"R_max": (1e-6, 4e-4)}, stability=False)
    consumer, fold, predator = found.points
    assert (consumer.invader, fold.kind, predator.invader) == (
        ("population",),
        "fold",
        ("predator",),
    )
    # The numbers are those of PSPManalysis 0.3.9.
    assert consumer["R_max"] == pytest.approx(8.856903e-6, rel=1e-6)
    assert predator["R_max"] == pytest.approx(2.536023e-4, rel=1e-6)
    assert predator["birth_rate"] == pytest.approx(2.333335e-6, rel=1e-5)
    exact = minimize_scalar(three_level_by_hand, bounds=(1e-5, 2e-5), options={"xatol": 1e-13})
    assert fold["R_max"] == pytest.approx(exact.fun, rel=1e-9)
    assert fold["resource"] == pytest.approx(exact.x, rel=1e-6)
    assert fold["R_max"] == pytest.approx(8.848147e-5, rel=1e-4)  # PSPManalysis stops just short
    assert [b.absent for b in found.branches] == [(), ("predator",), ("predator", "population")]
    both = found.branches[0]
    by_hand = [three_level_by_hand(resource) for resource in both["resource"][::20]]
    np.testing.assert_allclose(both["R_max"][::20], by_hand, rtol=1e-7)


def test_rosenzweig_macarthur():
    found = ebt.continuation(RosenzweigMacArthur(), {"K": (0.01, 0.5)})
    (invasion, hopf), food = found.points, 0.164 * 0.1 / (0.5 - 0.1)
    assert invasion["K"] == pytest.approx(food, rel=1e-9)
    assert hopf["K"] == pytest.approx(0.164 + 2 * food, rel=1e-9)
    determinant = 0.5 * (1 - food / hopf["K"]) * 0.1 * 0.164 / (0.164 + food)
    assert hopf.frequency == pytest.approx(np.sqrt(determinant))
    both, alone = found.branches
    assert np.array_equal(both.stable, both["K"] <= hopf["K"])
    assert np.array_equal(alone.stable, alone["K"] <= food * (1 + 1e-8))
    assert len(found.to_pandas()) == len(both) + len(alone)
    (curve,) = ebt.boundary(
        RosenzweigMacArthur(), "hopf", {"mu": (0.05, 0.4), "K": (0.01, 0.8)}
    ).branches
    np.testing.assert_allclose(curve["K"], 0.164 + 0.328 * curve["mu"] / (0.5 - curve["mu"]))
    assert (curve["mu"].min(), curve["K"].max()) == pytest.approx((0.05, 0.8))


def test_the_maximum_yield_is_a_quarter_of_r_times_k():
    by_quota = ebt.continuation(HarvestedLogistic(), {"H": (1, 200)})
    (fold,) = by_quota.points
    assert (fold.kind, fold["H"], fold["stock"]) == ("fold", pytest.approx(125), pytest.approx(500))
    stocked = by_quota.branches[0]
    assert np.array_equal(stocked.stable, stocked["stock"] >= fold["stock"])
    by_effort = ebt.continuation(HarvestedLogistic(), {"h": (0, 1)})
    assert by_effort.points[0]["h"] == pytest.approx(0.5)
    stocked = by_effort.branches[0]
    np.testing.assert_allclose(
        stocked["harvest"], 1000 * stocked["h"] * (1 - 2 * stocked["h"]), atol=1e-6
    )
    (curve,) = ebt.boundary(HarvestedLogistic(), "fold", {"r": (0.1, 1), "H": (1, 200)}).branches
    np.testing.assert_allclose(curve["H"], curve["r"] * 1000 / 4)


@pytest.mark.slow
def test_a_population_without_feedback_has_only_its_empty_branch():
    found = ebt.continuation(Medfly(), {"mu_0": (0.1, 1)}, stability=False, step=0.3)
    ((empty,), (invasion,)) = found.branches, found.points
    assert empty.absent == invasion.invader == ("population",)
    assert pytest.approx(1) == ebt.life_history(Medfly(mu_0=invasion["mu_0"]), {}).R0


def book_determinant(rate, food, births, K, mu=0.05):
    """det U of the book's equation 4.58 on logistic food, with the sign of its equation B3."""
    h, slope = food / (0.164 + food), 0.164 / (food * (0.164 + food))
    maturity = np.log((3.5 * h - 0.6) / (3.5 * h - 1.4)) / 0.11

    def moment(power, decay, first):
        terms = np.polynomial.polynomial.polypow([3.5 * h, 0.6 - 3.5 * h], power)
        decays = decay + 0.11 * np.arange(power + 1)
        return np.sum(terms * np.exp(-decays * first) / decays)

    def response(first):
        grown = (moment(1, mu, first) - moment(1, mu + rate + 0.11, first)) / (rate + 0.11)
        return births * slope * (h * moment(2, mu, first) + 2 * 0.11 * 3.5 * h * h * grown)

    sooner = -np.expm1(-(rate + 0.11) * maturity) / (rate + 0.11)
    edge = 3.5 * h * h * 1.4**2 / (3.5 * h - 1.4) * births * np.exp(-mu * maturity) * sooner * slope
    u11, u21 = h * moment(2, mu + rate, maturity) - 1, -0.007 * h * moment(2, mu + rate, 0)
    u22 = 0.5 * (1 - 2 * food / K) - rate - 0.007 * response(0)
    return u11 * u22 / (u21 * (response(maturity) + edge)) - 1


@pytest.mark.slow
def test_a_stable_window_just_after_an_invasion(daphnia_reference):
    case = daphnia_reference["logistic_boundaries"][0]
    found = ebt.continuation(Daphnia(resource="logistic"), {"K": (0.1, 0.15)}, step=0.1)
    assert [point.kind for point in found.points] == ["invasion", "hopf", "hopf", "hopf"]
    expected = [case["existence_K"], case["hopf_K"]]
    assert [point["K"] for point in found.points[:2]] == pytest.approx(expected)
    for p in found.points[1:]:
        assert abs(book_determinant(1j * p.frequency, p["food"], p["birth_rate"], p["K"])) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["existence", "hopf"])
def test_figure_4_6(kind, daphnia_reference):
    ranges = {"mu": (0.08, 0.3), "K": (0.1, 0.8)}
    found = ebt.boundary(Daphnia(resource="logistic"), kind, ranges, step=0.2)
    for case in daphnia_reference["logistic_boundaries"][1:]:
        (point,) = found.at(mu=case["mu"])
        assert point["K"] == pytest.approx(case[f"{kind}_K"], rel=1e-7)
        assert point.frequency == pytest.approx(case["hopf_frequency"] * (kind == "hopf"))
    assert found.branches[0].stable.all()


@pytest.mark.parametrize(
    ("ranges", "words"),
    [
        ({"k": (0.1, 0.2)}, "Did you mean 'K'"),
        ({"K": (0.2, 0.1)}, "lowest, highest"),
        ({"K": (0.0, 0.1)}, "out of range"),
        ({"resource": (0, 1)}, "is an option"),
        ("K", "range of one parameter"),
    ],
)
def test_bad_ranges(ranges, words):
    with pytest.raises(ebt.InputError, match=words):
        ebt.continuation(Daphnia(), ranges)
