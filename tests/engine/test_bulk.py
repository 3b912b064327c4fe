import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ebtjax._engine.compiling.bulk import split_if_bulky


@pytest.mark.parametrize(
    ("size", "split"),
    [
        (1000, []),
        (17000, ["grad"]),
        (36000, ["jacfwd", "grad"]),
        (72000, ["run", "jacfwd", "grad"]),
    ],
)
def test_only_large_loops_are_split_and_no_derivative_changes(size, split):
    def fourth_power(x):
        def step(carried, _):
            return {"x": split_if_bulky(carried, size)["x"] ** 2}, None

        return jax.lax.scan(step, {"x": x}, length=2)[0]["x"]

    modes = {
        "run": fourth_power,
        "jacfwd": jax.jacfwd(fourth_power),
        "grad": jax.grad(fourth_power),
    }
    assert [name for name, f in modes.items() if "sort" in jax.jit(f).lower(1.0).as_text()] == split
    x = jnp.array([-2.0, 0.0, 3.0])
    found = jax.jit(
        jax.vmap(lambda x: [f(x) for f in (*modes.values(), jax.hessian(fourth_power))])
    )
    np.testing.assert_allclose(found(x), [x**4, 4 * x**3, 4 * x**3, 12 * x**2])
