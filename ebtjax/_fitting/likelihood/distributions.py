"""The distributions of an observation around the model's value.

With deviance residuals r = sign(y - m) √(2 (log p(y | y) - log p(y | m))), maximum likelihood in
any of them is least squares (McCullagh & Nelder 1989, Generalized Linear Models, section 2.4).

Densities work on JAX and NumPy arrays alike. All else serves the optimiser, in NumPy.
"""

import abc
import math
from types import ModuleType
from typing import Any, ClassVar

import jax.numpy as jnp
import jax.scipy.special
import numpy as np

from ..._model.numbers import by_precision, vanishing

_HALF_LOG_TWO_PI = math.log(2 * math.pi) / 2

Values = np.ndarray | jax.Array | float


class ErrorFamily(abc.ABC):
    name: ClassVar[str]
    has_scale: ClassVar[bool] = True
    counts: ClassVar[bool] = False
    needs: ClassVar[str] = "finite values"

    def floor(self) -> float:
        """Predictions are raised to this, so that an impossible value is only very unlikely."""
        return -math.inf

    def allows(self, observed: np.ndarray) -> np.ndarray:
        return np.isfinite(observed)

    def least_scale(self, observed: np.ndarray) -> float:
        """Data without noise would take the scale to 0, and the likelihood to infinity."""
        return by_precision(1e-8, 1e-4)

    @abc.abstractmethod
    def log_density(self, observed: np.ndarray, mean: Values, scale: Values) -> Values: ...

    @abc.abstractmethod
    def weights(self, mean: np.ndarray, scale: float) -> np.ndarray:
        """The root of the Fisher information about the mean."""

    @abc.abstractmethod
    def residuals(self, observed: np.ndarray, mean: np.ndarray, scale: float) -> np.ndarray:
        """Deviance residuals: but for a constant, the log-likelihood is -Σ residual² / 2."""

    def slopes(self, observed: np.ndarray, mean: np.ndarray, scale: float) -> np.ndarray:
        """The derivative of each residual by its mean."""
        return -self.weights(mean, scale)

    def best_scale(self, observed: np.ndarray, mean: np.ndarray) -> float:
        spread = math.sqrt(np.mean(self.residuals(observed, mean, 1.0) ** 2))
        return max(spread, self.least_scale(observed))


class Normal(ErrorFamily):
    name = "normal"

    def least_scale(self, observed: np.ndarray) -> float:
        return super().least_scale(observed) * (float(np.abs(observed).max()) or 1.0)

    def log_density(self, observed: np.ndarray, mean: Values, scale: Values) -> Values:
        log = _numpy(mean, scale).log
        return -(((observed - mean) / scale) ** 2) / 2 - log(scale) - _HALF_LOG_TWO_PI

    def weights(self, mean: np.ndarray, scale: float) -> np.ndarray:
        return np.ones_like(mean) / scale

    def residuals(self, observed: np.ndarray, mean: np.ndarray, scale: float) -> np.ndarray:
        return (observed - mean) / scale


class LogNormal(ErrorFamily):
    """The model gives the median, and the scale is the standard deviation of the logarithm."""

    name, needs = "lognormal", "values above 0"

    def floor(self) -> float:
        return vanishing()

    def allows(self, observed: np.ndarray) -> np.ndarray:
        return np.isfinite(observed) & (observed > 0)

    def log_density(self, observed: np.ndarray, mean: Values, scale: Values) -> Values:
        logs = np.log(observed)
        return Normal().log_density(logs, _numpy(mean).log(mean), scale) - logs

    def weights(self, mean: np.ndarray, scale: float) -> np.ndarray:
        return 1 / (mean * scale)

    def residuals(self, observed: np.ndarray, mean: np.ndarray, scale: float) -> np.ndarray:
        return np.log(observed / mean) / scale


class Poisson(ErrorFamily):
    name, has_scale, counts, needs = "poisson", False, True, "whole numbers, 0 or more"

    def floor(self) -> float:
        return 1e-9  # each individual that is counted against it costs 21 in log-likelihood

    def allows(self, observed: np.ndarray) -> np.ndarray:
        return np.isfinite(observed) & (observed >= 0) & (observed == np.round(observed))

    def log_density(self, observed: np.ndarray, mean: Values, scale: Values) -> Values:
        return observed * _numpy(mean).log(mean) - mean - _log_gamma(observed + 1)

    def weights(self, mean: np.ndarray, scale: float) -> np.ndarray:
        return mean**-0.5

    def residuals(self, observed: np.ndarray, mean: np.ndarray, scale: float) -> np.ndarray:
        from scipy.special import xlogy

        half = xlogy(observed, observed / mean) - self._excess(observed, mean, scale)
        exact = np.sign(observed - mean) * np.sqrt(2 * np.maximum(half, 0.0))
        is_close = np.abs(observed - mean) < 1e-5 * mean  # where the two terms cancel
        return np.where(is_close, (observed - mean) * self.weights(mean, scale), exact)

    def slopes(self, observed: np.ndarray, mean: np.ndarray, scale: float) -> np.ndarray:
        residuals, weights = self.residuals(observed, mean, scale), self.weights(mean, scale)
        pearson = (observed - mean) * weights
        return -weights * np.divide(pearson, residuals, np.ones_like(mean), where=residuals != 0)

    def _excess(self, observed: np.ndarray, mean: np.ndarray, scale: float) -> np.ndarray:
        return observed - mean


class NegativeBinomial(Poisson):
    """The variance is mean + (scale · mean)², so the usual size or k is 1 / scale²."""

    name, has_scale = "negative_binomial", True

    def least_scale(self, observed: np.ndarray) -> float:
        return 1e-4  # as good as Poisson; below it the gamma functions cancel to rounding

    def log_density(self, observed: np.ndarray, mean: Values, scale: Values) -> Values:
        xp, size = _numpy(mean, scale), scale**-2.0
        ways = _log_gamma(observed + size) - _log_gamma(size) - _log_gamma(observed + 1)
        return ways - size * xp.log1p(mean / size) - observed * xp.log1p(size / mean)

    def weights(self, mean: np.ndarray, scale: float) -> np.ndarray:
        return (mean + (scale * mean) ** 2) ** -0.5

    def best_scale(self, observed: np.ndarray, mean: np.ndarray) -> float:
        from scipy.optimize import minimize_scalar

        def cost(log_scale: float) -> float:
            return -float(np.sum(self.log_density(observed, mean, math.exp(log_scale))))

        # The cost is flat towards 0, where a search that starts blind would lose its way.
        grid = np.linspace(math.log(self.least_scale(observed)), math.log(100), 15)
        best = int(np.argmin([cost(x) for x in grid]))
        bounds = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
        found: Any = minimize_scalar(cost, bounds=bounds, method="bounded")
        return math.exp(found.x)

    def _excess(self, observed: np.ndarray, mean: np.ndarray, scale: float) -> np.ndarray:
        size = scale**-2.0
        return (observed + size) * np.log1p((observed - mean) / (mean + size))


FAMILIES = {f.name: f for f in (Normal(), LogNormal(), Poisson(), NegativeBinomial())}


def _numpy(*values: Values) -> ModuleType:
    return jnp if any(isinstance(value, jax.Array) for value in values) else np


def _log_gamma(value: Values) -> Values:
    from scipy.special import gammaln

    return jax.scipy.special.gammaln(value) if isinstance(value, jax.Array) else gammaln(value)
