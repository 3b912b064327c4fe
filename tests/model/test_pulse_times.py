"""When a pulse occurs."""

import numpy as np
import pytest

import ebtjax as ebt
from ebtjax.models import Daphnia

WHEN = {
    "shifted": {"every": 1, "offset": 3},
    "late": {"every": 2, "first": 3},
    "ended": {"every": 2, "offset": 1, "last": 4},
    "rounded": {"every": 0.1, "first": 0.1, "last": 0.3},
    "past": {"every": 1, "last": -5},
    "future": {"every": 1, "first": 50},
}


class Counters(ebt.Model):
    environment = dict.fromkeys(WHEN, "")

    def start(self):
        return dict.fromkeys(WHEN, 0.0)

    def dynamics(self, env):
        return dict.fromkeys(WHEN, 0.0)

    def pulses(self):
        return [
            ebt.Pulse(**when, environment=lambda env, name=name: {name: env[name] + 1})
            for name, when in WHEN.items()
        ]


def test_first_and_last_bound_a_regular_pulse():
    run = ebt.simulate(Counters(), np.arange(7), cycle=1.0)
    assert {name: run[name].tolist() for name in WHEN} == {
        "shifted": [0, 1, 2, 3, 4, 5, 6],
        "late": [0, 0, 0, 1, 1, 2, 2],
        "ended": [0, 1, 1, 2, 2, 2, 2],
        "rounded": [0, 3, 3, 3, 3, 3, 3],
        "past": [0] * 7,
        "future": [0] * 7,
    }


@pytest.mark.parametrize(
    ("when", "words"),
    [
        ({"at": [1], "first": 1}, "go with every"),
        ({"every": 1, "first": 3, "last": 2}, "before its first"),
        ({"every": 1, "last": np.nan}, "finite numbers"),
        ({"every": 1, "offset": 0.25, "first": 3}, "Leave offset out"),
    ],
)
def test_times_that_disagree_are_refused(when, words):
    with pytest.raises(ebt.ModelError, match=words):
        ebt.Pulse(**when)


def test_a_bounded_pulse_is_not_periodic():
    class Fished(Daphnia):
        def pulses(self):
            return [ebt.Pulse(every=10, first=30, survival=0.5)]

    with pytest.raises(ebt.InputError, match="first or last time"):
        ebt.equilibrium(Fished())
