"""How well `ebt.fit` recovers Daphnia's parameters, and how fast beside SciPy's optimisers.

The data are food and number every second day for 200 days, made at a cycle 16 times as fine as
the one that is fitted, with log-normal noise. Each first guess is 25% off, up or down at random.
For many unknowns, mortality is a table over time: see `many_unknowns.py`.
"""

import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy import optimize

import ebtjax as ebt
from ebtjax.models import Daphnia

TRUTH = {"mu": 0.13, "K": 0.25, "l_j": 1.4}
OUTPUTS = ("food", "number")
TIMES = np.arange(0.0, 201.0, 2.0)
NOISE = 0.1
SAME_OPTIMUM = 0.01  # in log-likelihood


def daphnia(values: Any) -> Daphnia:
    return Daphnia(resource="logistic", **dict(zip(TRUTH, values, strict=True)))


def replicates(count: int) -> list[tuple[np.ndarray, dict[str, np.ndarray]]]:
    """First guesses and data."""
    truth, random = np.array([*TRUTH.values()]), np.random.default_rng(2024)
    exact = ebt.simulate(daphnia(truth), TIMES, cycle=daphnia(truth).settings.cycle / 16)
    cases = []
    for _ in range(count):
        data = {n: np.asarray(exact[n]) * random.lognormal(0, NOISE, TIMES.size) for n in OUTPUTS}
        cases.append((truth * random.choice([0.75, 1.25], len(truth)), data | {"time": TIMES}))
    return cases


def fit(guess: np.ndarray, data: dict[str, np.ndarray], **options: Any) -> Any:
    with warnings.catch_warnings(action="ignore"):
        return ebt.fit(daphnia(guess), data, list(TRUTH), errors="lognormal", **options)


def coverage(count: int) -> dict[str, Any]:
    """A fit that does not converge counts as a miss."""
    fits = [fit(*case) for case in replicates(count)]
    figures: dict[str, Any] = {"replicates": count, "converged": sum(f.ok for f in fits)}
    for name, truth in TRUTH.items():
        estimates = np.array([f.parameters[name] for f in fits])
        low, high = np.array([f.intervals[name] for f in fits]).T
        figures[name] = {
            "coverage": float(np.mean((low <= truth) & (truth <= high))),
            "relative_bias": float(estimates.mean() / truth - 1),
            "standard_deviation": float(estimates.std(ddof=1)),
            "mean_standard_error": float(np.nanmean([f.standard_errors[name] for f in fits])),
        }
    return figures


@jax.jit
def _log_outputs(log_values: Any) -> Any:
    run = ebt.simulate(daphnia(jax.numpy.exp(log_values)), TIMES, outputs=OUTPUTS)
    return jax.numpy.log(jax.numpy.stack([run[name] for name in OUTPUTS]))


class Rival:
    """The same likelihood on the same compiled engine, without its derivatives."""

    def __init__(self, data: dict[str, np.ndarray]) -> None:
        self.logs, self.runs = np.log([data[name] for name in OUTPUTS]), 0

    def residuals(self, log_values: np.ndarray) -> np.ndarray:
        self.runs += 1
        gaps = self.logs - np.asarray(_log_outputs(log_values))
        return gaps if np.isfinite(gaps).all() else np.full_like(gaps, 1e3)

    def cost(self, log_values: np.ndarray) -> float:
        """Minus the log-likelihood, with each output's scale at its best."""
        variances = np.mean(self.residuals(log_values) ** 2, axis=1)
        return float(TIMES.size / 2 * np.sum(np.log(2 * np.pi * variances) + 1) + self.logs.sum())


def nelder_mead(guess: np.ndarray, data: dict[str, np.ndarray]) -> tuple[float, int]:
    rival = Rival(data)
    # Stopping on the log-likelihood alone spares it digits that the others do not compute either.
    options = {"fatol": 1e-3, "xatol": np.inf, "maxfev": 2000}
    found = optimize.minimize(rival.cost, np.log(guess), method="Nelder-Mead", options=options)
    return -found.fun, rival.runs


def finite_differences(guess: np.ndarray, data: dict[str, np.ndarray]) -> tuple[float, int]:
    rival, point, scales = Rival(data), np.log(guess), np.ones((len(OUTPUTS), 1))
    for _ in range(2):  # the second time with each output's own scale
        point = optimize.least_squares(
            lambda x, scales=scales: (rival.residuals(x) / scales).ravel(), point, ftol=1e-6
        ).x
        scales = np.sqrt(np.mean(rival.residuals(point) ** 2, axis=1, keepdims=True))
    return -rival.cost(point), rival.runs


def _ours(**options: Any) -> Callable[..., tuple[float, int]]:
    def method(guess: np.ndarray, data: dict[str, np.ndarray]) -> tuple[float, int]:
        result = fit(guess, data, **options)
        return result.log_likelihood, result.run_count

    return method


METHODS = {
    "ebtjax, defaults (8 starts)": _ours(),
    "ebtjax, 1 start": _ours(starts=1),
    "ebtjax, BFGS, 1 start": _ours(starts=1, method="bfgs"),
    "SciPy Nelder-Mead": nelder_mead,
    "SciPy least_squares, finite differences": finite_differences,
}


def race(count: int) -> dict[str, Any]:
    """Processor times and runs: medians over the cases in which a method reached the optimum."""
    cases, first, results = replicates(count), {}, []
    for name, method in METHODS.items():
        first[name] = _timed(method, cases[0])[2]
        results.append([_timed(method, case) for case in cases])
    heights, runs, seconds = np.moveaxis(np.array(results), 2, 0)
    reached = heights >= heights.max(axis=0) - SAME_OPTIMUM
    figures: dict[str, Any] = {"cases": count}
    for k, name in enumerate(METHODS):
        own = reached[k]
        figures[name] = {
            "reached_the_optimum": int(own.sum()),
            "seconds": float(np.median(seconds[k, own])) if own.any() else None,
            "runs": float(np.median(runs[k, own])) if own.any() else None,
            "first_call_seconds": first[name],  # less what an earlier method has compiled for it
        }
    return figures


def _timed(method: Callable[..., tuple[float, int]], case: Any) -> tuple[float, int, float]:
    began = time.process_time()
    return *method(*case), time.process_time() - began


def run(quick: bool = False) -> dict:
    return {"time_to_optimum": race(3 if quick else 24), "coverage": coverage(3 if quick else 200)}
