"""The standard sweep: its members, their reference solutions and the error measure.

The data and their origin are in `tests/reference/`.
"""

import json
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .interface import Baseline, Floats, Setting

REFERENCE = Path(__file__).resolve().parents[2] / "tests" / "reference"
DAYS = 365
START_FOOD, START_NUMBER, START_LENGTH = 0.15, 1.0, 2.0
PARAMETER_NAMES = ("nu", "F_h", "l_b", "l_j", "l_m", "gamma", "r_m", "mu", "K", "rho")


class Sweep(NamedTuple):
    """`mu` and `K` by member, `times` in days, and `food` and `number` by (member, time)."""

    mu: Floats
    K: Floats
    times: Floats
    food: Floats
    number: Floats


class Measurement(NamedTuple):
    """A baseline's errors over the sweep, and its mean processor time for one member."""

    median_error: float
    worst_error: float
    cpu_seconds: float


@cache
def load() -> Sweep:
    """The 16 members with their reference solutions, as read-only arrays."""
    mu, K = _columns("sweep_parameters.csv")
    _, times, food, number = _columns("sweep_solutions.csv").reshape(4, len(mu), DAYS + 1)
    return Sweep(mu, K, times[0], food, number)


def parameters(mu: float, K: float) -> list[float]:
    """All parameters of one member, in the order of `PARAMETER_NAMES`."""
    values = json.loads((REFERENCE / "daphnia.json").read_text(encoding="utf-8"))["defaults"] | {
        "mu": mu,
        "K": K,
    }
    return [float(values[name]) for name in PARAMETER_NAMES]


def errors(food: ArrayLike, number: ArrayLike) -> Floats:
    """The error of each member, given daily food and number by (member, time).

    It is the largest deviation from the reference over the reference's maximum, in food or in
    number, whichever is worse. A member with a value that is not finite has infinite error.
    """
    sweep = load()
    return np.maximum(_deviation(food, sweep.food), _deviation(number, sweep.number))


def measure(baseline: Baseline, setting: Setting, *, repeats: int = 1) -> Measurement:
    """Run the whole sweep; each member's time is its least in `repeats` runs."""
    sweep = load()
    runs = [
        min((baseline.solve(mu, K, setting) for _ in range(repeats)), key=lambda r: r.cpu_seconds)
        for mu, K in zip(sweep.mu, sweep.K, strict=True)
    ]
    food, number, seconds = zip(*runs, strict=True)
    error = errors(food, number)
    return Measurement(float(np.median(error)), float(error.max()), float(np.mean(seconds)))


def _columns(name: str) -> Floats:
    columns = np.loadtxt(REFERENCE / name, delimiter=",", skiprows=1).T.copy()
    columns.flags.writeable = False
    return columns


def _deviation(values: ArrayLike, reference: Floats) -> Floats:
    values = np.asarray(values, dtype=np.float64)
    if values.shape != reference.shape:
        raise ValueError(f"Expected (member, time) = {reference.shape}; got {values.shape}.")
    deviation = np.abs(values - reference).max(axis=1) / reference.max(axis=1)
    return np.where(np.isnan(deviation), np.inf, deviation)
