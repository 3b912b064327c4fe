"""Values that an equation defines, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ebtjax as ebt


def egg(upkeep):
    """The root of x - 1 - upkeep sqrt(x)."""
    return ((upkeep + jnp.sqrt(upkeep**2 + 4)) / 2) ** 2


def solved(upkeep):
    return ebt.root(lambda reserve: reserve - 1 - upkeep * jnp.sqrt(reserve), 1.0, 100.0)


def test_a_root_has_its_value_and_derivatives_under_vmap():
    values = jnp.array([0.0, 0.3, 5.0])
    for transform in (lambda f: f, jax.grad, jax.hessian):
        found, exact = (jax.jit(jax.vmap(transform(f)))(values) for f in (solved, egg))
        np.testing.assert_allclose(found, exact, rtol=1e-12)


@pytest.mark.parametrize(
    "function", [lambda x: x + 1, lambda x: 1 / (x - 1.1), lambda x: jnp.where(x > 1.1, 1.0, -1.0)]
)
def test_where_there_is_no_root_none_is_made_up(function):
    assert np.isnan(ebt.root(function, 0.0, 3.0))


class Brood(ebt.Model):
    upkeep: float = 0.3
    i_constants = {"reserve": "J"}
    settings = ebt.Settings(cycle=0.5, capacity=4)

    @ebt.derived("J")
    def egg(self, env):
        return solved(self.upkeep)

    def birth(self, env):
        return {"reserve": solved(self.upkeep)}

    def inflow(self, env):
        return env.egg

    @ebt.total("J")
    def stored(self, i, env):
        return i.reserve

    def start(self):
        return {"number": 0.0, "reserve": 1.0}


@pytest.mark.slow
def test_a_root_in_birth_and_in_a_derived_value_carries_its_gradient():
    def stored(upkeep):
        return ebt.simulate(Brood(upkeep=upkeep), [0.0, 2.0])["stored"][1]

    exact = jax.value_and_grad(lambda upkeep: 2 * egg(upkeep) ** 2)(0.3)
    np.testing.assert_allclose(jax.value_and_grad(stored)(0.3), exact, rtol=1e-10)


def test_a_derived_value_follows_a_forced_parameter():
    run = ebt.simulate(Brood(upkeep=lambda time: 0.1 * time), [0.0, 2.0])
    np.testing.assert_allclose(run["egg"], egg(np.array([0.0, 0.2])), rtol=1e-12)
