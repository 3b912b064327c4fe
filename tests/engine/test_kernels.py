import jax
import jax.numpy as jnp
import numpy as np

from ebtjax._engine.compiling import kernels


def test_a_loop_that_is_cut_into_kernels_does_the_same(monkeypatch):
    monkeypatch.setattr(kernels, "_MOST_IN_ONE", 0)
    monkeypatch.setattr(kernels, "_KERNEL", 4)

    def shuffled(xp, cond, count, x, y, scale):
        def stir(x, y):
            inner = cond(count % 3 == 0, lambda z: xp.sin(z) * 2 + z, lambda z: z - 1, x + y)
            return inner * scale**2, x

        x, y = cond(count % 2 == 0, stir, lambda x, y: (y, x + xp.arange(3.0)), x, y)
        return (count + 1, x, y), (count, x.sum() + y.sum())

    @jax.jit
    def looped(scale):
        return kernels.while_loop(
            lambda carry: carry[0] < 8,
            lambda carry: shuffled(jnp, jax.lax.cond, *carry, scale),
            lambda log, entry: log.at[entry[0]].set(entry[1]),
            (jnp.zeros((), int), jnp.ones(3), jnp.zeros(3)),
            jnp.zeros(8),
        )

    carry, log = (0, np.ones(3), np.zeros(3)), []
    for _ in range(8):
        carry, entry = shuffled(np, lambda flag, a, b, *x: (a if flag else b)(*x), *carry, 0.9)
        log.append(entry[1])
    assert looped.lower(0.9).as_text().count("stablehlo.while") > 5
    jax.tree.map(np.testing.assert_allclose, looped(0.9), (carry, np.array(log)))
