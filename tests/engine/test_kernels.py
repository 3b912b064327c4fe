import jax
import jax.numpy as jnp
import numpy as np

from ebtjax._engine.compiling import kernels


def test_a_loop_that_is_cut_into_kernels_does_the_same(monkeypatch):
    monkeypatch.setattr(kernels, "_MOST_IN_ONE", 0)
    monkeypatch.setattr(kernels, "_MOST_LEFT_ALONE", 0)
    monkeypatch.setattr(kernels, "_KERNEL", 4)

    def shuffled(xp, cond, count, x, y, scale):
        def stir(x, y):
            inner = cond(count % 3 == 0, lambda z: xp.sin(z) * 2 + z, lambda z: z - 1, x + y)
            return inner * scale**2, x

        x, y = cond(count % 2 == 0, stir, lambda x, y: (y, x + xp.arange(3.0)), x, y)
        return (count + 1, x, y), (count, x.sum() + y.sum())

    def looped(loop, scale):
        def one_pass(state):
            carry, (place, entry) = shuffled(jnp, jax.lax.cond, *state[0], scale)
            return carry, state[1].at[place].set(entry)

        first = (jnp.zeros((), int), jnp.ones(3), jnp.zeros(3)), jnp.zeros(8)
        return loop(lambda state: state[0][0] < 8, one_pass, first)

    def by_hand(scale):
        carry, log = (0, np.ones(3), np.zeros(3)), []
        for _ in range(8):
            carry, entry = shuffled(
                np, lambda is_a, a, b, *x: (a if is_a else b)(*x), *carry, scale
            )
            log.append(entry[1])
        return carry, np.array(log)

    def slopes(scale):
        return kernels.in_kernels(
            lambda: jax.jacfwd(lambda x: looped(jax.lax.while_loop, x)[1])(scale)
        )

    values, slopes = jax.jit(lambda x: looped(kernels.while_loop, x)), jax.jit(slopes)
    assert all(f.lower(0.9).as_text().count("stablehlo.while") > 5 for f in (values, slopes))
    jax.tree.map(np.testing.assert_allclose, values(0.9), by_hand(0.9))
    np.testing.assert_allclose(slopes(0.9), by_hand(0.9 + 1e-20j)[1].imag / 1e-20)
