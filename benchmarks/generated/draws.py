"""Draws the parameters of each structure. A draw depends on its seed and its index alone."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import ebtjax as ebt

from .moves import Guild, Moulting, Outbreak
from .structures import BEAT, Ladder, Migration, Seasons, Shrinking

Values = dict[str, float]


class Draw(NamedTuple):
    seed: int
    position: int
    structure: str
    model: ebt.Model
    # Relative changes of the parameters, along which the gradient is checked. It leaves out those
    # that were put exactly on a pulse, where the outputs jump.
    direction: Values


class _Dice:
    def __init__(self, seed: int, position: int) -> None:
        self.generator = np.random.default_rng([seed, position])

    def even(self, low: float, high: float) -> float:
        return float(self.generator.uniform(low, high))

    def wide(self, low: float, high: float) -> float:
        """Even over the orders of magnitude."""
        return math.exp(self.even(math.log(low), math.log(high)))

    def sometimes(self, special: float, usual: float) -> float:
        return special if self.even(0, 1) < 0.25 else usual

    def age(self, usual: float) -> float:
        """This age, or sometimes the next that is reached exactly at a pulse or an output."""
        return self.sometimes(BEAT * math.ceil(usual / BEAT), usual)

    def mortality(self, duration: float) -> float:
        """From slight to heavy, but such that one in 400 or more outlives the stage."""
        return self.wide(0.01, 6.0) / max(duration, 0.01)


def _ladder(dice: _Dice) -> Values:
    times = [
        dice.age(dice.wide(0.005, 0.7)),
        dice.age(dice.wide(0.005, 1.0)),
        dice.wide(0.005, 0.5),
    ]
    deaths = [dice.mortality(time) for time in times]
    return {
        **dict(zip(("hatching", "larval_time", "pupal_time"), times, strict=True)),
        **dict(zip(("mu_egg", "mu_larva", "mu_pupa"), deaths, strict=True)),
        "oldest": dice.age(sum(times) + dice.wide(0.05, 6.0)),
        "mu_adult": dice.wide(0.01, 2.0),
        "feeding": dice.wide(0.2, 2.0) / max(times[1], 0.05),
        "kept": dice.even(0.3, 1.0),
        "eggs": dice.wide(0.5, 20.0),
        "harvest": dice.sometimes(1.0, dice.even(0.0, 1.0)),
    }


def _seasons(dice: _Dice) -> Values:
    open_time = dice.wide(0.005, 0.4)
    return {
        "opens": dice.age(dice.even(0.02, 0.5)),
        "open_time": open_time,
        "fishing": dice.mortality(open_time) / 3,
        "spring": dice.even(0.0, 1.0),
        "spring_time": dice.wide(0.01, 0.6),
        "frost_time": dice.wide(0.005, 0.3),
        "frail": dice.even(1.0, 5.0),
        "ripe": dice.age(dice.wide(0.1, 2.0)),
        "mu": dice.wide(0.01, 2.0),
        "eggs": dice.wide(0.5, 10.0),
        "harvest": dice.even(0.0, 0.9),
    }


def _shrinking(dice: _Dice) -> Values:
    return {
        "gamma": dice.wide(0.3, 5.0),
        "adult_pace": dice.wide(0.2, 2.0),
        "swing": dice.even(0.0, 0.95),
        "period": dice.wide(0.5, 4.0),
        "medium": dice.even(0.32, 0.6),
        "medium_range": dice.wide(0.003, 0.3),
        "least": dice.even(0.1, 0.299),
        "famine": dice.even(0.2, 0.8),
        "mu": dice.wide(0.01, 1.0),
        "mu_medium": dice.wide(0.01, 10.0),
        "mu_hungry": dice.wide(0.01, 5.0),
        "eggs": dice.wide(0.5, 10.0),
        "harvest": dice.even(0.0, 1.0),
    }


def _migration(dice: _Dice) -> Values:
    gamma, fry_range = dice.wide(0.3, 2.0), dice.wide(0.005, 0.3)
    return {
        "gamma": gamma,
        "fry_range": fry_range,
        "mu_fry": dice.mortality(fry_range / gamma),
        "large_egg": dice.even(0.11, 0.6),
        "smolt_size": dice.even(0.3, 0.9),
        "kept": dice.even(0.6, 1.0),
        "leaving": dice.sometimes(1.0, dice.even(0.1, 1.0)),
        "largest": dice.sometimes(2.0, 2 - dice.wide(0.01, 0.9)),
        "mu": dice.wide(0.01, 1.0),
        "eggs": dice.wide(0.5, 10.0),
    }


def _outbreak(dice: _Dice) -> Values:
    return {
        "eggs": dice.wide(0.5, 10.0),
        "gamma": dice.wide(0.3, 3.0),
        "ripe": dice.even(0.25, 0.85),
        "mu": dice.wide(0.01, 1.0),
        "beta": dice.wide(0.3, 10.0),
        "shelter": dice.sometimes(0.0, dice.wide(0.1, 2.0)),
        "stunting": dice.sometimes(1.0, dice.even(0.0, 1.0)),
        "virulence": dice.wide(0.01, 2.0),
        "recovery": dice.sometimes(0.0, dice.wide(0.1, 5.0)),
        "kept": dice.sometimes(1.0, dice.even(0.6, 1.0)),
    }


def _moulting(dice: _Dice) -> Values:
    return {
        "eggs": dice.wide(0.5, 5.0),
        "feeding": dice.wide(0.3, 2.0),
        "full": dice.even(0.4, 1.2),
        "risk": dice.even(0.0, 0.4),
        "mu": dice.wide(0.01, 0.5),
        "damage": dice.wide(0.7, 4.0),
        "date": dice.sometimes(2 * BEAT, dice.even(0.0, 1.0)),
        "harvest": dice.even(0.0, 0.7),
    }


def _guild(dice: _Dice) -> Values:
    return {
        "eggs": dice.wide(0.5, 10.0),
        "gamma": dice.wide(0.3, 2.0),
        "spread": dice.even(1.1, 2.0),
        "ripe": dice.even(0.2, 0.8),
        "date": dice.sometimes(3 * BEAT, dice.even(0.0, 1.0)),
        "ratio": dice.wide(1.5, 8.0),
        "attack": dice.wide(0.01, 0.5),
        "mu": dice.wide(0.01, 1.0),
    }


_KINDS: dict[str, tuple[Callable[..., ebt.Model], Callable[[_Dice], Values]]] = {
    "ladder": (Ladder, _ladder),
    "seasons": (Seasons, _seasons),
    "shrinking": (Shrinking, _shrinking),
    "migration": (Migration, _migration),
    "outbreak": (Outbreak, _outbreak),
    "moulting": (Moulting, _moulting),
    "guild": (Guild, _guild),
}
STRUCTURES = tuple(f"{kind}-{births}" for kind in _KINDS for births in ("pulsed", "continuous"))
FAMILIES = {"thresholds": STRUCTURES[:8], "moves": STRUCTURES[8:]}


def draw(seed: int, position: int, family: str = "thresholds") -> Draw:
    """One model, with its own start and settings. A family's structures take turns."""
    structure, dice = FAMILIES[family][position % len(FAMILIES[family])], _Dice(seed, position)
    kind, births = structure.split("-")
    build, parameters = _KINDS[kind]
    values = parameters(dice)
    direction = {name: dice.even(-1.0, 1.0) for name, value in values.items() if value % BEAT}
    return Draw(seed, position, structure, build(births=births, **values), direction)
