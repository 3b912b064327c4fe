import jax.numpy as jnp
import pytest

import ebtjax as ebt
from ebtjax.models import Daphnia


class Cannibal(Daphnia):
    @ebt.interaction()
    def threat(self, i, other, env):
        return jnp.exp(other.length - i.length)

    def mortality(self, i, env):
        return self.mu + i.threat


class Shaded(Cannibal):
    @ebt.interaction(above="length")
    def threat(self, other, env):
        return other.length


class Fished(Daphnia):
    def pulses(self):
        return [ebt.Pulse(at=[10.0], survival=0.5)]


class Warming(Daphnia):
    @ebt.derived()
    def warmth(self, env):
        return 1 + env.time

    def mortality(self, i, env):
        return self.mu * env.warmth


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (Daphnia(K=ebt.Noise(0.25, 0.01, every=1.0)), "K is noise"),
        (Cannibal(), "interaction 'threat'"),
        (Shaded(), "interaction 'threat'"),
        (Fished(), "listed times|has pulses"),
        (Warming(), "time"),
        (Daphnia(K=lambda t: 0.25 + t), "time"),
    ],
)
def test_models_out_of_reach_are_refused(model, words):
    for analyse in (
        lambda: ebt.life_history(model, {"food": 0.2}),
        lambda: ebt.equilibrium(model),
        lambda: ebt.stability(model),
        lambda: ebt.continuation(model, {"mu": (0.1, 0.2)}),
        lambda: ebt.boundary(model, "hopf", {"mu": (0.1, 0.2), "rho": (0.1, 1)}),
    ):
        with pytest.raises(ebt.InputError, match=words):
            analyse()
