import jax.numpy as jnp
import pytest

import ebtjax as ebt
from ebtjax._model.probe import blueprint_of
from ebtjax.models import Daphnia, Disease, FishCommunity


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


def pulsed(**effects):
    return type("Pulsed", (Daphnia,), {"pulses": lambda self: [ebt.Pulse(**effects)]})()


class Dated(Daphnia):
    def pulses(self):
        return [ebt.Pulse(every=10.0, offset=self.l_j, survival=0.5)]


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (Cannibal(), "interaction 'threat'"),
        (Shaded(), "interaction 'threat'"),
        (Disease(), "a Flow"),
        (Dated(), "time is a parameter"),
        (pulsed(when="food", above=0.2, survival=0.5), "set off"),
        (pulsed(when="length", above=2.0, change={"length": 1.0}), "set off"),
        (pulsed(every=1.0, divide=2.0), "divides"),
        (FishCommunity(species=2), "interaction"),
    ],
)
def test_what_one_life_history_cannot_follow_is_not_passed_over(model, words):
    first = next(iter(blueprint_of(model).populations))
    with pytest.raises(ebt.InputError, match=words):
        ebt.life_history(model, population=first)
