import jax
import numpy as np
import pytest

import ebtjax as ebt
from ebtjax.models import Daphnia, LotkaVolterra, RedForest, ThreeLevel


@pytest.mark.slow
def test_daphnia_matches_the_reference(daphnia_reference):
    for case in daphnia_reference["equilibria"]:
        found = ebt.equilibrium(Daphnia(**case["changes"]))
        assert found.positive and found.absent == ()
        for name in ("food", "birth_rate", "number"):
            assert found[name] == pytest.approx(case[name], rel=1e-9)
        assert found["number_adult"] == pytest.approx(case["adults"], rel=1e-8)


def test_individuals_replace_themselves(daphnia_reference):
    life = ebt.life_history(Daphnia(), ebt.equilibrium(Daphnia()))
    assert pytest.approx(1, rel=1e-7) == life.R0
    expected = daphnia_reference["equilibria"][0]["age_at_maturity"]
    assert life.age_at_stage["adult"] == pytest.approx(expected, rel=1e-8)


@pytest.mark.slow
def test_red_forest():
    found = ebt.equilibrium(RedForest())
    # By quadrature over the mass of a tree, with the cover at which R0 is 1.
    expected = {"cover": 0.23661782, "birth_rate": 38.129337, "number": 1089.4096}
    assert {name: found[name] for name in expected} == pytest.approx(expected, rel=5e-8)


@pytest.mark.parametrize("volume", [1e-12, 1e12])
def test_no_unit_is_assumed(volume, daphnia_reference):
    """The model's own start is then wrong by the same factor."""
    expected = daphnia_reference["equilibria"][0]
    found = ebt.equilibrium(Daphnia(nu=0.007 * volume))
    assert found["number"] * volume == pytest.approx(expected["number"], rel=1e-8)
    found = ebt.equilibrium(Daphnia(nu=0.007 * volume, F_h=0.164 * volume, K=0.25 * volume))
    assert found["food"] / volume == pytest.approx(expected["food"], rel=1e-8)


@pytest.mark.parametrize("changes", [{"mu": 0.3}, {"K": 0.1}, {"r_m": 0.0}])
def test_no_positive_equilibrium_is_an_answer(changes):
    model = Daphnia(**changes)
    found = ebt.equilibrium(model)
    assert found.ok and not found.positive and found.absent == ("population",)
    assert found["number"] == 0 and found["food"] == pytest.approx(model.K)
    assert "no positive equilibrium" in repr(found)


def test_a_failure_is_no_answer():
    with pytest.raises(ebt.SolverError, match="never die"):
        ebt.equilibrium(Daphnia(mu=0.0))
    found = ebt.equilibrium(Daphnia(mu=0.0), check=False)
    assert not found.ok and not found.positive and np.isnan(found["food"])


@pytest.mark.slow
def test_three_level_prefers_the_upper_branch():
    # The numbers are those of PSPManalysis 0.3.9, good to about 1e-5.
    found = ebt.equilibrium(ThreeLevel())
    expected = {"resource": 1.561276e-4, "predator": 1.270327e-4, "birth_rate": 2.761292e-4}
    assert {name: found[name] for name in expected} == pytest.approx(expected, rel=1e-5)
    assert ebt.equilibrium(ThreeLevel(R_max=1e-4))["predator"] > 3.80864e-5  # that of the fold
    found = ebt.equilibrium(ThreeLevel(R_max=5e-5))
    assert found.absent == ("predator",)
    assert found["resource"] == pytest.approx(8.856903e-6, rel=1e-6)
    guess = {"resource": 9e-6, "predator": 0, "birth_rate": 1e-6}
    for R_max in (1e-4, 3e-4):  # predators persist at the first, and invade at the second
        found = ebt.equilibrium(ThreeLevel(R_max=R_max), guess=guess)
        assert found.message == "equilibrium without predator"


def test_without_a_structured_population():
    found = ebt.equilibrium(LotkaVolterra())
    assert dict(found) == pytest.approx({"prey": 25.0, "predator": 10.0})
    assert found.as_start() == pytest.approx(dict(found))


@pytest.mark.slow
def test_gradients(daphnia_reference):
    def number(values):
        return ebt.equilibrium(Daphnia(**values))["number"]

    values, case = {"mu": 0.05, "K": 0.25, "l_j": 1.4}, daphnia_reference["equilibria"][0]
    found = jax.grad(number)(values)
    # The food level does not depend on K, and the number is proportional to K - food.
    assert found["K"] == pytest.approx(case["number"] / (0.25 - case["food"]), rel=1e-8)
    for name in ("mu", "l_j"):
        up, down = (number(values | {name: values[name] + h}) for h in (1e-6, -1e-6))
        assert found[name] == pytest.approx((up - down) / 2e-6, rel=1e-6)
    assert jax.grad(number)(values | {"mu": 0.3})["K"] == 0
    assert np.isnan(jax.grad(number)(values | {"mu": 0.0})["K"])


@pytest.mark.slow
def test_vmap_keeps_members_apart(daphnia_reference):
    found = jax.vmap(lambda mu: ebt.equilibrium(Daphnia(mu=mu)))(np.array([0.05, 0.11, 0.3, 0.0]))
    foods = [case["food"] for case in daphnia_reference["equilibria"][:2]]
    np.testing.assert_allclose(found["food"], [*foods, 0.25, np.nan], rtol=1e-9)
    assert found.ok.tolist() == [True, True, True, False]
    assert "2 of 4 positive, 1 failed" in repr(found)


def test_new_values_do_not_recompile(caplog):
    ebt.equilibrium(Daphnia())
    with jax.log_compiles():
        ebt.equilibrium(Daphnia(mu=0.123, K=1))
    assert "Compiling" not in caplog.text


def test_cohorts_hold_the_distribution(daphnia_reference):
    case = daphnia_reference["equilibria"][1]
    table = ebt.equilibrium(Daphnia(mu=0.11)).to_pandas()
    assert table["number"].sum() == pytest.approx(case["number"], rel=1e-9)
    assert table["number"][table["stage"] == "adult"].sum() == pytest.approx(case["adults"])
    # With mu = gamma the mean length lies halfway from birth to the asymptote.
    mean = (0.6 + 3.5 * case["food"] / (0.164 + case["food"])) / 2
    assert np.average(table["length"], weights=table["number"]) == pytest.approx(mean, rel=1e-9)


def test_a_simulation_stays_at_the_equilibrium():
    found = ebt.equilibrium(Daphnia(mu=0.15))
    run = ebt.simulate(Daphnia(mu=0.15), np.arange(0.0, 101.0, 5.0), start=found.as_start())
    for name in ("food", "number", "number_adult"):
        np.testing.assert_allclose(run[name], found[name], rtol=1e-3)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"guess": {"fod": 0.1}}, "Did you mean 'food'"),
        ({"guess": {"food": -0.1}}, "one number that it can take"),
        ({"guess": 0.1}, "must be a dict"),
        ({"cycle": 0.1}, "does not apply"),
        ({"period": 365}, "does not apply"),
    ],
)
def test_bad_arguments(options, words):
    with pytest.raises(ebt.InputError, match=words):
        ebt.equilibrium(Daphnia(), **options)
