"""Each usual slip is refused before compiling, with a message that says what to write."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ebtjax as ebt
from ebtjax.models import Daphnia


def variant(**members):
    return type(Daphnia)("Mine", (Daphnia,), members)


def stages(*later):
    return {"stages": lambda self: [ebt.Stage("juvenile"), *(make(self) for make in later)]}


SLIPS = {
    r"Python's if.*ebt\.Stage[\s\S]*i\.length > 1": {
        "mortality": lambda self, i, env: 0.1 if i.length > 1 else 0.2
    },
    "jnp.exp in place of np.exp": {"mortality": lambda self, i, env: np.exp(-i.length)},
    "jnp.exp in place of math.exp": {"mortality": lambda self, i, env: math.exp(-self.mu)},
    r"Write x\*\*2": {"mortality": lambda self, i, env: i.length ^ 2},
    r"write jnp.maximum\(x, 0\)": {"mortality": lambda self, i, env: jnp.max(i.length, 0)},
    "no value for the i-state 'length'": {"growth": lambda self, i, env: {}},
    "Unknown i-state 'lenght'. Did you mean 'length'": {"birth": lambda self, env: {"lenght": 1}},
    'must return a dict, as in {"length"': {"growth": lambda self, i, env: 0.1},
    "'size'.*Choose from: length": {"mortality": lambda self, i, env: i.size},
    r"Write self\.mu\.": {"mortality": lambda self, i, env: env.mu},
    r"Write env\.food\.": {"mortality": lambda self, i, env: i.food},
    "Mine.mortality uses a method as a number": {"mortality": lambda self, i, env: self.grazing},
    "Read a total from env": {"mortality": lambda self, i, env: 0.1 * self.grazing},
    "Did you mean 'food'": {"mortality": lambda self, i, env: env.foods},
    "Unknown stage 'adlut'": {"fecundity": lambda self, i, env: 1.0 * (i.stage == "adlut")},
    r"single number, not shape \(2,\)": {"mortality": lambda self, i, env: jnp.ones(2)},
    "returned nothing": {"fecundity": lambda self, i, env: 1.0 if i.adult else None},
    r"function of \(i, env\)": {"mortality": lambda self, i: 0.1},
    "one number for each state at birth: 2": {"birth": lambda self, env: [{"length": 1}] * 2},
    "no value for the variable of the environment 'food'": {"dynamics": lambda self, env: {}},
    "circular: grazing needs grazing": {"grazing": lambda self, i, env: env.grazing},
    "two things called 'food'": {"food": ebt.derived()(lambda self, env: 1.0)},
    "Stage is the one before any threshold": {
        "stages": lambda self: [ebt.Stage("adult", "length", above=1.0)]
    },
    "is a comparison": stages(lambda m: ebt.Stage("adult", lambda i, e: i.length > 1, above=0)),
    "needs what is measured and one level": stages(lambda m: ebt.Stage("adult", "length")),
    "Unknown population 'sea'": {"pulses": lambda self: ebt.Pulse(every=1, move=1, to="sea")},
    "belongs to no population": {"i_state": {}},
    "mortallity is never used. Did you mean 'mortality'": {"mortallity": lambda self, i, env: 1.0},
    "pulse is never used. Did you mean 'pulses'": {"pulse": lambda self: []},
    "MU is never used. Did you mean 'mu'": {"MU": 0.3},
}


@pytest.mark.parametrize("message", SLIPS)
def test_slips_in_a_model(message):
    with pytest.raises(ebt.ModelError, match=message):
        ebt.simulate(variant(**SLIPS[message])(), [0, 1])


def test_a_variable_that_is_read_from_self():
    with pytest.raises(AttributeError) as caught:
        ebt.simulate(variant(mortality=lambda self, i, env: self.length)(), [0, 1])
    assert "Write i.length." in caught.value.__notes__


def test_a_rate_under_another_name_is_not_left_out_in_silence():
    class Barren(ebt.Model):
        i_state = {"age": "y"}

        def reproduction(self, i, env):
            return 1.0

    with pytest.warns(UserWarning, match="no 'fecundity'"), pytest.raises(ebt.ModelError):
        ebt.simulate(Barren(), [0, 1])


def test_a_name_that_is_used_is_no_misspelling():
    mine = variant(
        inflows=lambda self: 2.0,
        inflow=lambda self, env: self.inflows(),
        stage=lambda self: 1.0,
        mortality=lambda self, i, env: (lambda: self.stage())(),
        births=ebt.derived()(lambda self, env: env.birth_rate),
    )
    assert "births" in jax.eval_shape(lambda: ebt.simulate(mine(), [0, 1]))


def test_a_models_own_exception_comes_through():
    with pytest.raises(ZeroDivisionError):
        ebt.simulate(variant(mortality=lambda self, i, env: 1 / 0)(), [0, 1])


def test_a_subclass_changes_a_default_and_keeps_its_declaration():
    mine = variant(mu=0.2, resource="logistic")
    assert (mine().mu, mine().resource, Daphnia().mu) == (0.2, "logistic", 0.05)
    assert "1/d" in next(line for line in str(mine()).splitlines() if line.startswith("  mu"))
    with pytest.raises(ebt.InputError, match="at least 0"):
        mine().replace(mu=-1)
    with pytest.raises(ebt.ModelError, match="uses the name 'growth' itself"):
        variant(growth=ebt.parameter(1.0, "", ""))


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"Mu": 0.1}, "Did you mean 'mu'"),
        ({"K": 0}, "K = 0 is out of range.*above 0"),
        ({"mu": math.nan}, "must be finite"),
        ({"mu": "0.1"}, "must be a number"),
        ({"resource": "logistik"}, "Did you mean 'logistic'"),
        ({"K": ebt.Table([0, 1], [1, -1])}, "K = -1"),
    ],
)
def test_bad_parameters(values, message):
    with pytest.raises(ebt.InputError, match=message):
        Daphnia(**values)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"times": [0, 2, 1]}, "2 is followed by 1"),
        ({"times": [0, math.nan]}, "finite"),
        ({"times": 365}, "list of numbers"),
        ({"times": [0, 1e12]}, "limit is"),
        ({"model": Daphnia}, r"Write Daphnia\(\)"),
        ({"model": Daphnia(mu=[0.1, 0.2])}, "ebt.ensemble"),
        ({"cycle": -1}, "positive"),
        ({"cylce": 1}, "Did you mean 'cycle'"),
        ({"capacity": 1.5}, "whole number"),
        ({"solver": "rk45"}, "Did you mean 'rk4'"),
        ({"outputs": ["numbr"]}, "Did you mean 'number'"),
        ({"histogram": {"length": [2, 1]}}, "increasing"),
        ({"start": {"length": [1.0]}}, "gives no number"),
        ({"start": {"number": [1, 2], "length": [1, 2, 3]}}, "one for each cohort"),
        ({"start": {"food": -1}}, "cannot be negative"),
        ({"start": {"fod": 1}}, "Did you mean 'food'"),
        ({"seed": -1}, "seed"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ebt.InputError, match=message):
        ebt.simulate(**{"model": Daphnia(), "times": [0, 1], **arguments})


def test_traced_times():
    with pytest.raises(ebt.InputError, match="known before tracing"):
        jax.jit(lambda times: ebt.simulate(Daphnia(), times))(np.arange(3.0))
