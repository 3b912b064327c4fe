"""One start of `ebt.fit` beside SciPy's least squares with finite differences, as unknowns grow.

Daphnia's food and number are observed for 200 days, with 5% log-normal noise. The 3 unknowns are
those of `fitting.py`. The 41 and the 400 are the mortalities in a table over time, whose true
values rise and fall by 30%; their guess is flat. The 400 have a penalty on their bends. Both
rivals minimise the same sum of squares on the same compiled engine, with all scales given.
"""

import time
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import ebtjax as ebt
from ebtjax.models import Daphnia

from .fitting import OUTPUTS, SAME_OPTIMUM, TRUTH, daphnia

NOISE, DAYS, BEND = 0.05, 200, 0.002  # the last is the scale of the penalty


class Problem:
    def __init__(self, count: int) -> None:
        self.count, self.is_smooth = count, count > 100
        self.knots, self.times = np.linspace(0, DAYS, count), np.arange(DAYS + 1.0)
        self.truth = TRUTH["mu"] * (1 + 0.3 * np.sin(self.knots / 12))
        self.truth = np.array([*TRUTH.values()]) if count == len(TRUTH) else self.truth
        self.logs = jax.jit(lambda x: self._logs(jnp.exp(x)))

    def model(self, values: Any) -> Daphnia:
        if self.count == len(TRUTH):
            return daphnia(values)
        return daphnia([ebt.Table(self.knots, values), TRUTH["K"], TRUTH["l_j"]])

    def case(self, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """A first guess, and the logarithms of the data."""
        random, guess = np.random.default_rng(seed), np.full(self.count, TRUTH["mu"])
        exact = np.asarray(self.logs(np.log(self.truth)))
        if self.count == len(TRUTH):
            guess = self.truth * random.choice([0.75, 1.25], self.count)
        return guess, exact + random.normal(0, NOISE, exact.shape)

    def residuals(self, point: np.ndarray, data: np.ndarray) -> np.ndarray:
        gaps = (data - np.asarray(self.logs(point))).ravel() / NOISE
        gaps = gaps if np.isfinite(gaps).all() else np.full_like(gaps, 1e3)
        return np.append(gaps, np.diff(point, 2) / BEND) if self.is_smooth else gaps

    def ours(self, guess: np.ndarray, data: np.ndarray) -> np.ndarray:
        free = list(TRUTH) if self.count == len(TRUTH) else ["mu"]
        scales = dict.fromkeys(OUTPUTS, NOISE) | ({"mu": BEND} if self.is_smooth else {})
        table = {"time": self.times, **dict(zip(OUTPUTS, np.exp(data), strict=True))}
        with warnings.catch_warnings(action="ignore"):
            result = ebt.fit(
                self.model(guess), table, free, errors="lognormal", scales=scales,
                smooth=free * self.is_smooth, starts=1,
            )  # fmt: skip
        return np.log([*result.parameters.values()]) if result.ok else np.log(guess)

    def scipy(self, guess: np.ndarray, data: np.ndarray) -> np.ndarray:
        # Its default tolerance would cost it digits that `fit` does not compute either.
        return optimize.least_squares(self.residuals, np.log(guess), args=(data,), ftol=1e-6).x

    def _logs(self, values: Any) -> Any:
        run = ebt.simulate(self.model(values), self.times, outputs=OUTPUTS)
        return jnp.log(jnp.stack([run[name] for name in OUTPUTS]))


def race(count: int, cases: int) -> dict[str, Any]:
    """Processor times are medians over the cases in which both reach the same optimum."""
    problem, found = Problem(count), []
    began = time.process_time()
    first = problem.case(0)
    compiled, _ = time.process_time(), problem.ours(*first)
    figures = {
        "SciPy compiles, s": compiled - began,
        "first fit, s": time.process_time() - compiled,
    }
    for guess, data in map(problem.case, range(cases)):
        for method in (problem.ours, problem.scipy):
            began = time.process_time()
            point = method(guess, data)
            seconds = time.process_time() - began
            found.append((seconds, np.sum(problem.residuals(point, data) ** 2) / 2))
    seconds, costs = np.array(found).reshape(cases, 2, 2).T
    reached = costs <= costs.min(axis=0) + max(SAME_OPTIMUM, 1e-3 * count)
    ours, theirs = np.median(seconds[:, reached.all(axis=0)], axis=1)
    return {
        "unknowns": count,
        "cases": cases,
        "fit reaches the optimum": int(reached[0].sum()),
        "SciPy reaches it": int(reached[1].sum()),
        "fit, s": ours,
        "SciPy, s": theirs,
        "times as fast": theirs / ours,
    } | figures


def run(quick: bool = False) -> dict:
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1):  # or SciPy would be charged for threads that only wait
        cases = {3: 4, 41: 2, 400: 1} if quick else {3: 24, 41: 8, 400: 4}
        return {"time_to_optimum": [race(*pair) for pair in cases.items()]}
