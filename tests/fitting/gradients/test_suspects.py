"""A jump is found however deep it lies in the model's own code, and never in JAX's."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ebtjax as ebt
from ebtjax._fitting.gradients.suspects import find_suspects


def switch(x):
    return jnp.where(x > 1.0, 2.0, 1.0)


def bends(x):
    line = jnp.interp(x, jnp.arange(3.0), jnp.arange(3.0))
    return jax.lax.fori_loop(0, 2, lambda k, y: jnp.where(k < 1, y, jnp.clip(y, 0, 1)), line)


def model_with(function):
    class Tank(ebt.Model):
        speed: float = ebt.parameter(0.23, "1/d", "how fast it fills")
        environment = {"level": "", "spilt": ""}
        settings = ebt.Settings(cycle=0.05)

        def start(self):
            return {"level": 0.0, "spilt": 0.0}

        def dynamics(self, env):
            return {"level": self.speed, "spilt": function(env.level)}

    return Tank()


@pytest.mark.parametrize(
    "wrap",
    [
        lambda f: f,
        jax.jit,
        eqx.filter_jit,
        jax.checkpoint,
        lambda f: jax.jit(lambda x: 2 * jax.jit(f)(x)),
        lambda f: lambda x: jax.lax.cond(True, f, jnp.sin, x),
        lambda f: lambda x: jax.lax.map(f, jnp.stack([x, x])).sum(),
    ],
)
def test_only_the_users_comparison_is_quoted(wrap):
    (line,) = find_suspects(model_with(wrap(switch))).jumps
    assert line.endswith("in switch: return jnp.where(x > 1.0, 2.0, 1.0)")
    assert find_suspects(model_with(wrap(bends))) == ([], [])


def test_a_stopped_gradient_under_jit_is_quoted():
    (line,) = find_suspects(model_with(jax.jit(lambda x: jax.lax.stop_gradient(x)))).stops
    assert "stop_gradient" in line


def test_the_gradient_check_names_a_jump_under_jit():
    check = ebt.check_gradients(model_with(jax.jit(switch)), np.arange(11.0), ["speed"])
    assert check["speed"].cause == "hidden jump" and "x > 1.0" in check.message
