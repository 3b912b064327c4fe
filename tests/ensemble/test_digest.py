import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ebtjax as ebt
from ebtjax._engine.plan import make_plan
from ebtjax._ensemble.digest import model_fingerprints
from ebtjax._ensemble.expressions import fingerprints


def fingerprint(function):
    return fingerprints(lambda x: {"f": function(**x)}, {"a": 1.0, "b": 2.0})["f"]


def of_model(**changes):
    given = {"level": 2.0, "every": 1.0, "survival": 0.5, "side": "above", "good": False} | changes

    class Fish(ebt.Model):
        g: float = 1.0
        i_state = {"length": "mm"}
        settings = ebt.Settings(cycle=0.5)

        def start(self):
            return {"number": given.get("number", 1.0), "length": 1.0}

        def birth(self, env):
            return {"length": 1.0}

        def stages(self):
            adult = ebt.Stage("adult", "length", above=given["level"], for_good=given["good"])
            return [ebt.Stage("young"), adult]

        @ebt.interaction(**{given["side"]: "length"})
        def shade(self, other, env):
            return other.length

        def growth(self, i, env):
            return {"length": self.g / (1 + i.shade)}

        def mortality(self, i, env):
            return given.get("mu", 0.1) if i.adult else 0.2

        def pulses(self):
            return [ebt.Pulse(every=given["every"], survival=given["survival"])]

    model = Fish(g=lambda t: given.get("slope", 2.0) * t)
    return model_fingerprints(types.SimpleNamespace(plan=make_plan(model, [0, 1])))


@pytest.mark.parametrize(
    ("change", "name"),
    [
        ({"mu": 0.11}, "mortality"),
        ({"level": 2.1}, "stages"),
        ({"good": True}, "stages"),
        ({"every": 2.0}, "pulses"),
        ({"survival": 0.6}, "pulses"),
        ({"side": "below"}, "shade"),
        ({"number": 2.0}, "start"),
        ({"slope": 3.0}, "forcing of g"),
    ],
)
def test_a_change_shows_in_its_function(change, name):
    old, new = of_model(), of_model(**change)
    changed = {key for key in old if old[key] != new[key]}
    assert changed - ({"growth"} if "slope" in change else set()) == {name}


def test_only_the_expression_counts():
    def roundabout(a, b):
        jnp.sin(b)
        return jax.jit(jnp.exp)(a) * b

    assert fingerprint(roundabout) == fingerprint(lambda a, b: jnp.exp(a) * b)
    assert fingerprint(roundabout) != fingerprint(lambda a, b: jnp.exp(b) * a)


@pytest.mark.parametrize(
    "make",
    [
        lambda k: lambda a, b: jax.lax.fori_loop(0, 3, lambda _, x: k * x, a),
        lambda k: lambda a, b: jax.lax.cond(a > b, lambda: k * a, lambda: b),
        lambda k: lambda a, b: jnp.interp(a, np.arange(3.0), np.array([0, k, 1])),
    ],
)
def test_constants_count_wherever_they_are(make):
    one, again, other = (fingerprint(make(k)) for k in (2.0, 2.0, 2.5))
    assert one == again
    assert (one.form == other.form, one.whole == other.whole) == (True, False)
