"""The second solver against closed forms, and the verdicts of `cross_check`."""

import dataclasses
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ebtjax as ebt
from ebtjax._accuracy.second_solver.extrapolation import reference_solution
from ebtjax._accuracy.second_solver.system import Problem
from ebtjax._cli import main
from ebtjax.models import HarvestedLogistic

pytestmark = pytest.mark.slow

ONE = {"number": 1.0, "age": 0.0}


def solved(model, times, start, *, most_pieces=256, **more):
    problem = Problem(model, np.array(times, float), start, time_scale=0.25, **more)
    return reference_solution(problem, ["number"] if model.i_state else [], 1e-6, most_pieces)


class Ageing(ebt.Model):
    i_state = {"age": "y"}

    def birth(self, env):
        return {"age": 0.0}

    def growth(self, i, env):
        return {"age": 1.0}


def test_short_stages_seasons_and_limits_are_exact():
    class Brief(Ageing):
        environment = {"eggs": ""}

        def stages(self):
            def season(i, env):
                return env.time % 1

            return [
                ebt.Stage("young"),
                ebt.Stage("spawning", "age", above=1.01, for_good=True),
                ebt.Stage("spent", "age", above=1.03, jump=lambda i, env: {"age": i.age + 10}),
                ebt.Condition("opened", season, above=0.30),
                ebt.Condition("not_closed", season, below=0.32),
                ebt.Condition("new_year", season, below=1e-4),
                ebt.Limit(lambda i, env: (env.time + 0.1) % 7, above=6.9999),
            ]

        def mortality(self, i, env):
            return 100.0 if i.new_year else 0.3 if i.opened and i.not_closed else 0.0

        def dynamics(self, env):
            return {"eggs": 1000 * env.number_spawning}

        @ebt.total("y")
        def years(self, i, env):
            return i.age

    found = solved(Brief(), [0, 6.7, 9], ONE | {"eggs": 0.0})
    left = np.exp(-7 * (0.006 + 0.01))
    assert_allclose(found.values["number"], [1, left, 0], rtol=1e-8)
    assert_allclose(found.values["years"][1], 16.7 * left, rtol=1e-8)
    assert_allclose(found.values["eggs"][1], 20 * np.exp(-0.026), rtol=1e-8)
    assert found.pieces == 0 and max(found.accuracies.values()) < 1e-8


def test_shrinking_leaves_only_reversible_stages_and_rates_stay_in_their_range():
    class Shrinking(ebt.Model):
        i_state, environment = {"size": ""}, {"roots": ""}

        def birth(self, env):
            return {"size": 0.0}

        def stages(self):
            return [
                ebt.Stage("small"),
                ebt.Stage("ripe", "size", above=0.25, for_good=True),
                ebt.Stage("large", "size", above=1.0),
            ]

        def growth(self, i, env):
            return {"size": 2 - env.time}

        @ebt.total()
        def root(self, i, env):
            return jnp.sqrt(i.size - 1) if i.large else 0.0

        def dynamics(self, env):
            return {"roots": env.root}

    found = solved(Shrinking(), [0, 2, 4], {"number": 1.0, "size": 0.0, "roots": 0.0}).values
    assert_allclose([found["number_large"], found["number_ripe"]], [[0, 1, 0], [0, 0, 1]])
    assert_allclose(found["roots"][-1], np.pi / np.sqrt(2), rtol=1e-7)  # half an ellipse


class Eggs(Ageing):
    death: float = ebt.parameter(3.0, "1/y", "mortality of eggs")
    hatching: float = ebt.parameter(0.3, "y", "age at hatching")
    supply: float = ebt.parameter(1.0, "1/y", "inflow")
    eggs: float = ebt.parameter(0.0, "1/y", "fecundity")

    def stages(self):
        return [ebt.Stage("egg"), ebt.Stage("fish", "age", above=self.hatching)]

    def inflow(self, env):
        return self.supply

    def fecundity(self, i, env):
        return self.eggs

    def mortality(self, i, env):
        return self.death if i.egg else 0.5


@pytest.mark.parametrize(("death", "hatching", "bound"), [(3.0, 0.3, 1e-4), (100.0, 0.003, 1e-2)])
def test_the_stated_accuracy_covers_the_error(death, hatching, bound):
    found = solved(Eggs(death=death, hatching=hatching), [0, 2], ONE | {"number": 0.0})
    hatched = np.exp(-death * hatching)
    eggs, fish = (1 - hatched) / death, hatched * (1 - np.exp(-0.5 * (2 - hatching))) / 0.5
    for name, right in ("number", eggs + fish), ("number_fish", fish), ("number_egg", eggs):
        value = found.values[name][-1]
        assert abs(value - right) <= found.accuracies[name] * value
    assert found.accuracies["number_fish"] < bound


def test_a_cut_through_a_piece_shows_in_the_accuracy():
    class Frost(Ageing):
        def stages(self):
            return [ebt.Limit("time", below=0.5 + 0.4 / 256)]  # 0.4 of a piece past an edge

        def inflow(self, env):
            return 1.0

    found = solved(Frost(), [0, 1], ONE)
    error = abs(found.values["number"][-1] / (0.5 - 0.4 / 256) - 1)
    assert error <= found.accuracies["number"] < 1e-2


def test_births_and_widths_are_extrapolated():
    start = {"number": 1.0, "age": 1.0, "age_width": 2.0}
    model = Eggs(death=0.5, hatching=2.5, supply=0.0, eggs=1.5)
    found = solved(model, [0, 1], start, histogram={"age": [0, 1, 2, 9]})
    assert_allclose(found.values["number"][-1], np.e, rtol=1e-6)
    assert found.accuracies["number"] < 1e-4
    old = np.exp(-0.5)
    assert_allclose(found.values["number_fish"][-1], old / 4, rtol=1e-6)
    assert_allclose(found.values["age_histogram"][-1], [np.e - old, old / 2, old / 2], rtol=1e-4)


def test_every_effect_of_a_pulse_with_two_populations_and_states_at_birth():
    class Sea(ebt.Population):
        i_state, i_constants = {"age": "y"}, {"tag": ""}

        def birth(self, env):
            return [{"age": 0.0, "tag": 0.0}, {"age": 0.0, "tag": env.catch + 7}]

        def growth(self, i, env):
            return {"age": 1.0}

        @ebt.total()
        def marks(self, i, env):
            return i.tag + 100 * i.age

    class River(Sea):
        def pulses(self):
            leave = ebt.Pulse(
                every=1.0,
                offspring=lambda i, env: {"sea": [i.age == 1, 2.0]},
                survival=0.5,
                change={"age": 5.0},
                move=0.25,
                to="sea",
                arrival=lambda i, env: {"tag": i.tag + 1},
                environment=lambda env: {"catch": env.number / 2},
            )
            return [
                leave,
                ebt.Pulse(at=[1], stock=lambda env: ONE | {"number": env.catch, "tag": 3}),
            ]

    class Both(ebt.Model):
        environment = {"catch": ""}

        def populations(self):
            return {"river": River(), "sea": Sea()}

        def dynamics(self, env):
            return {"catch": 0.0}

    river, sea = ({"number": number, "age": 0.0, "tag": 0.0} for number in (8.0, 0.0))
    found = solved(Both(), [0, 1], {"catch": 0.0, "river": river, "sea": sea}).values
    last = {name: values[-1] for name, values in found.items()}
    assert (last["catch"], last["river_number"], last["sea_number"]) == (4, 3 + 4, 1 + 8 + 16)
    assert (last["river_marks"], last["sea_marks"]) == (3 * 500 + 4 * 3, 501 + 16 * 7)


def test_interactions_derived_values_and_forcing():
    class Stand(Ageing):
        risk: float = ebt.parameter(1.0, "", "forced")
        luck: float = ebt.parameter(1.0, "", "forced")
        environment = {"sum": ""}

        @ebt.interaction(above="age")
        def elders(self, other, env):
            return 1.0

        @ebt.interaction()
        def gaps(self, i, other, env):
            return (other.age - i.age) ** 2 * other.elders

        @ebt.total()
        def felt(self, i, env):
            return i.gaps

        @ebt.derived()
        def mean_felt(self, env):
            return env.felt / env.number

        def mortality(self, i, env):
            return self.risk

        def dynamics(self, env):
            return {"sum": self.luck}

    model = Stand(
        risk=ebt.Table([0, 0.7, 2], [1.0, 3.0, 0.0], interpolation="step"),
        luck=ebt.Noise(1.0, 0.1, every=1.0),
    )
    found = solved(model, [0, 1, 2], {"number": [2.0, 4.0], "age": [0.0, 3.0], "sum": 0.0}).values
    left = np.exp(-np.array([0, 1.6, 4.6]))
    # The young have 4 + 2/2 elders and the old 4/2, and each pair is 3 years apart.
    assert_allclose(found["mean_felt"], 9 * 8 * (5 + 2) / 6 * left**2, rtol=1e-8)
    assert_allclose(np.diff(found["sum"]), found["luck"][:2], rtol=1e-9)
    assert_allclose(found["risk"], [1, 3, 0])


def test_a_condition_that_undoes_itself_holds_the_level():
    class Fishery(Ageing):
        environment = {"stock": ""}

        def stages(self):
            return [ebt.Condition("open", "stock", above=1.0)]

        @ebt.total()
        def catch(self, i, env):
            return 3.0 if i.open else 0.0

        def dynamics(self, env):
            return {"stock": 1 - env.catch}

    found = solved(Fishery(), [0, 2], ONE | {"stock": 0.0})
    assert found.values["stock"][-1] == pytest.approx(1, abs=1e-3)


def test_a_rate_that_is_not_finite_is_reported_with_its_time():
    class Broken(ebt.Model):
        environment = {"x": ""}

        def dynamics(self, env):
            return {"x": jnp.sqrt(1.5 - env.time)}

    with pytest.raises(ebt.SolverError, match=r"time 1\.5: a rate is not finite"):
        solved(Broken(), [0, 2], {"x": 0.0})


TIMES = np.arange(11.0)
STOCK = 1000 / (1 + np.exp(-0.5 * TIMES) * 2 / 3)


def test_the_verdict_says_where_a_run_differs():
    check = ebt.cross_check(HarvestedLogistic(), TIMES, cycle=1.0, outputs=["stock"])
    assert_allclose(check.reference["stock"], STOCK, rtol=1e-9)
    deviations = np.abs(check.run["stock"] - STOCK) / STOCK.max()
    assert check.ok and check.error == pytest.approx(deviations.max(), rel=1e-4)
    assert (check.worst_output, check.worst_time) == ("stock", deviations.argmax())
    assert check.to_pandas()["reference"][0] == pytest.approx(STOCK[deviations.argmax()])
    strict = dataclasses.replace(check, max_error=1e-7)
    assert not strict.ok and f"at time {deviations.argmax()}, stock is" in strict.message
    rough = dataclasses.replace(strict, accuracies={"stock": 0.1})
    assert not rough.ok and "Raise max_pieces" in str(rough)
    with pytest.raises(ebt.InputError, match="Did you mean 'stock'"):
        check.reference["stok"]

    later = ebt.cross_check(
        HarvestedLogistic(), TIMES + 10, start=check.run.final, cycle=1.0, outputs=["stock"]
    )
    odds = 1000 / check.run["stock"][-1] - 1
    assert_allclose(later.reference["stock"], 1000 / (1 + np.exp(-0.5 * TIMES) * odds), rtol=1e-9)


def test_the_command_exits_with_1_if_the_run_differs(capsys):
    words = ["cross-check", "harvested-logistic", "--until=10", "--cycle=1", "--outputs=stock"]
    assert main([*words, "--json"]) == 0
    assert_allclose(json.loads(capsys.readouterr().out)["reference"]["stock"], STOCK, rtol=1e-9)
    assert main([*words, "--max-error", "1e-8"]) == 1
    assert "The run is off" in capsys.readouterr().out


def test_bad_input_is_refused():
    for options in {"max_error": 0}, {"max_pieces": 0.5}:
        with pytest.raises(ebt.InputError, match=next(iter(options))):
            ebt.cross_check(HarvestedLogistic(), TIMES, **options)
    with pytest.raises(ebt.InputError, match="under jit"):
        jax.grad(lambda r: ebt.cross_check(HarvestedLogistic(r=r), TIMES).error)(0.5)
