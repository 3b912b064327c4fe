"""The rates as one graph, and the elementary functions in it, against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import subjaxprs

import ebtjax as ebt
from ebtjax._engine.compiling import elementary

EDGES = [0.0, -0.0, 1.0, -1.0, -2.5, np.inf, -np.inf]


@jax.jit
def power(x, p):
    return elementary.power(x, p, elementary.log_of_base(x))


def test_exp_and_log_are_right_to_the_last_places():
    rng = np.random.default_rng(0)
    x = np.concatenate([rng.uniform(-700, 709.7, 5000), rng.normal(size=5000), EDGES, [np.nan]])
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(
            jax.jit(elementary.exp)(x), np.exp(x), rtol=3 * np.finfo(float).eps
        )
        x = np.concatenate([np.exp(x), 1 + 1e-9 * x, x])
        np.testing.assert_allclose(
            jax.jit(elementary.log)(x), np.log(x), rtol=3 * np.finfo(float).eps
        )
    np.testing.assert_array_equal(jax.jit(elementary.exp)(np.array([-1e3, 0, 710])), [0, 1, np.inf])


@pytest.mark.parametrize("p", [0.0, 1.0, 2.0, 3.0, -1.0, -2.0, 0.7, -0.7])
def test_powers_of_zero_negative_and_infinite_bases_keep_their_meaning(p):
    x = np.array([0.0, 1.0, -1.0, -2.5, np.inf, 1e-200, 3.7e55])
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(power(x, p), x**p, rtol=1e-12)


@pytest.mark.parametrize(("x", "p"), [(0.0, 1.0), (0.0, 2.5), (-2.0, 3.0), (1.7, -0.3)])
def test_slopes_of_powers(x, p):
    by_base, by_exponent = jax.grad(power, (0, 1))(x, p)
    assert by_base == pytest.approx(p * x ** (p - 1))
    assert by_exponent == pytest.approx(x**p * np.log(abs(x)) if x else 0)


class Fish(ebt.Model):
    b: float = 0.7
    i_state = {"mass": "", "age": ""}
    settings = ebt.Settings(cycle=0.05, capacity=4)

    def start(self):
        return {"number": 1.0, "mass": 1.0, "age": 0.0}

    def birth(self, env):
        return {"mass": 1.0, "age": 0.0}

    def stages(self):
        larva = ebt.Condition("larva", "age", below=3.0)
        return [ebt.Stage("young"), ebt.Stage("adult", "mass", above=9.0), larva]

    def growth(self, i, env):
        return {"mass": (0.1 if i.young else 0.05) * jnp.tanh(i.mass**self.b), "age": 1.0}

    def mortality(self, i, env):
        return 0.3 if i.larva else 0.01


def test_a_rate_is_computed_once_in_each_stage_of_the_solver():
    def count(jaxpr):
        own = sum(equation.primitive.name == "tanh" for equation in jaxpr.eqns)
        return own + sum(map(count, subjaxprs(jaxpr)))

    traced = jax.make_jaxpr(lambda b: ebt.simulate(Fish(b=b), np.arange(5))["number"])(0.7)
    assert count(traced.jaxpr) == 3


def test_rates_may_use_any_of_jax(capsys):
    class Varied(Fish):
        table: tuple = (1.0, 3.0, 4.0)

        def growth(self, i, env):
            return {"mass": 0.0, "age": 1.0}

        def mortality(self, i, env):
            jax.debug.print("seen at {}", env.time)
            curve = jnp.interp(i.age, jnp.arange(3.0), jnp.asarray(self.table))
            looped = jax.lax.fori_loop(0, 3, lambda _, x: x + i.age, 0.0)
            chosen = jax.lax.cond(env.time >= 0, jax.nn.relu, jnp.negative, i.age)
            return curve + looped + chosen + jnp.sum(jnp.asarray(self.table) * i.age)

    run = ebt.simulate(Varied(), [0, 1])
    assert run["number"][-1] == pytest.approx(np.exp(-(2 + (3 + 1 + 8) / 2)), rel=1e-9)
    jax.effects_barrier()
    assert "seen at 0.5" in capsys.readouterr().out
