"""The distributions of observations y around the model's values m.

Each gives its log-density, the score d log p / dm, and the root of the Fisher information about m.
With these, maximum likelihood in any of them is iterated least squares (McCullagh & Nelder 1989,
Generalized Linear Models, section 2.5).

Densities work on JAX and NumPy arrays alike. All else serves the optimiser, in NumPy.
"""

import abc
import functools
import math
from types import ModuleType
from typing import Any, ClassVar

import jax.numpy as jnp
import jax.scipy.special
import numpy as np

from ..._model.numbers import by_precision, vanishing

HALF_LOG_TWO_PI = math.log(2 * math.pi) / 2
_SERIES_TERMS = 24  # of the information in a Dirichlet-multinomial count

Values = Any  # a NumPy or JAX array, or a number


class ErrorFamily(abc.ABC):
    """The errors of one observed quantity.

    Args:
        sizes: for a composition, the size of the sample to which each count belongs.
        limits: each observation's limit of detection, or NaN.
    """

    name: ClassVar[str]
    has_scale: ClassVar[bool] = True
    counts: ClassVar[bool] = False
    is_composition: ClassVar[bool] = False
    needs: ClassVar[str] = "finite values"
    remedy: ClassVar[str] = "Estimate its scale."  # for data that vary too much

    def __init__(self, observed: np.ndarray, sizes: np.ndarray, limits: np.ndarray) -> None:
        self.observed, self.sizes, self.limits = observed, sizes, limits
        self.is_below = observed <= limits

    @classmethod
    def floor(cls) -> float:
        """Predictions are raised to this, so that an impossible value is only very unlikely."""
        return -math.inf

    @classmethod
    def allows(cls, observed: np.ndarray) -> np.ndarray:
        return np.isfinite(observed)

    def least_scale(self) -> float:
        """Data without noise would take the scale to 0, and the likelihood to infinity."""
        return by_precision(1e-8, 1e-4)

    @functools.cached_property
    def is_gaussian(self) -> bool:
        """Whether the log-density is -residual² / 2 - log scale, but for a constant."""
        return False

    @abc.abstractmethod
    def log_density(self, mean: Values, scale: Values) -> Values: ...

    @abc.abstractmethod
    def score(self, mean: np.ndarray, scale: float) -> np.ndarray: ...

    @abc.abstractmethod
    def weights(self, mean: np.ndarray, scale: float) -> np.ndarray:
        """The root of the Fisher information about the mean."""

    @abc.abstractmethod
    def residuals(self, mean: np.ndarray, scale: float) -> np.ndarray:
        """About standard normal, if the errors are as assumed."""


class Normal(ErrorFamily):
    """With z = (y - m) / scale. A value below its limit has the probability Φ(z) at y = limit."""

    name = "normal"

    def __init__(self, observed: np.ndarray, sizes: np.ndarray, limits: np.ndarray) -> None:
        super().__init__(observed, sizes, limits)
        self._known = np.where(self.is_below, limits, observed)
        self._log_slopes = np.log(self._slope(self._known))

    def least_scale(self) -> float:
        return super().least_scale() * (float(np.abs(self._known).max()) or 1.0)

    @functools.cached_property
    def is_gaussian(self) -> bool:
        return not self.is_below.any()

    def log_density(self, mean: Values, scale: Values) -> Values:
        xp, z = array_module(mean, scale), self._z(mean, scale)
        exact = self._log_slopes - z**2 / 2 - xp.log(scale) - HALF_LOG_TWO_PI
        if self.is_gaussian:
            return exact
        return xp.where(self.is_below, _special(z).log_ndtr(z), exact)

    def score(self, mean: np.ndarray, scale: float) -> np.ndarray:
        return self.residuals(mean, scale) * self._slope(mean) / scale

    def weights(self, mean: np.ndarray, scale: float) -> np.ndarray:
        if self.is_gaussian:
            return self._slope(mean) / scale
        r = self.residuals(mean, scale)
        curvature = np.where(self.is_below, np.clip(r * (r - self._z(mean, scale)), 0, 1), 1.0)
        return np.sqrt(curvature) * self._slope(mean) / scale

    def residuals(self, mean: np.ndarray, scale: float) -> np.ndarray:
        """Below the limit, the expected residual: -φ(z) / Φ(z)."""
        z = self._z(mean, scale)
        if self.is_gaussian:
            return z
        expected = -math.sqrt(2 / math.pi) / _special(z).erfcx(-z / math.sqrt(2))
        return np.where(self.is_below, expected, z)

    def _z(self, mean: Values, scale: Values) -> Values:
        return (self._known - mean) / scale

    def _slope(self, value: np.ndarray) -> np.ndarray:
        """Of the transformation under which the errors are normal."""
        return np.ones_like(value)


class LogNormal(Normal):
    """The model gives the median, and the scale is the standard deviation of the logarithm."""

    name, needs = "lognormal", "values above 0"

    @classmethod
    def floor(cls) -> float:
        return vanishing()

    @classmethod
    def allows(cls, observed: np.ndarray) -> np.ndarray:
        return np.isfinite(observed) & (observed > 0)

    def least_scale(self) -> float:
        return ErrorFamily.least_scale(self)

    def _z(self, mean: Values, scale: Values) -> Values:
        return (np.log(self._known) - array_module(mean).log(mean)) / scale

    def _slope(self, value: np.ndarray) -> np.ndarray:
        return 1 / value


class Poisson(ErrorFamily):
    name, has_scale, counts, needs = "poisson", False, True, "whole numbers, 0 or more"
    remedy = 'Try "negative_binomial".'

    @classmethod
    def floor(cls) -> float:
        return 1e-9  # each individual that is counted against it costs 21 in log-likelihood

    @classmethod
    def allows(cls, observed: np.ndarray) -> np.ndarray:
        return np.isfinite(observed) & (observed >= 0) & (observed == np.round(observed))

    def least_scale(self) -> float:
        return 1e-4  # as good as none; below it the gamma functions cancel to rounding

    def log_density(self, mean: Values, scale: Values) -> Values:
        y = self.observed
        return y * array_module(mean).log(mean) - mean - _log_gamma(y + 1)

    def score(self, mean: np.ndarray, scale: float) -> np.ndarray:
        return (self.observed - mean) * self.weights(mean, scale) ** 2

    def weights(self, mean: np.ndarray, scale: float) -> np.ndarray:
        return mean**-0.5

    def residuals(self, mean: np.ndarray, scale: float) -> np.ndarray:
        """Deviance residuals: sign(y - m) √(2 (log p(y | y) - log p(y | m)))."""
        y = self.observed
        half = _special(y).xlogy(y, y / mean) - self._excess(mean, scale)
        return np.sign(y - mean) * np.sqrt(2 * np.maximum(half, 0.0))

    def _excess(self, mean: np.ndarray, scale: float) -> np.ndarray:
        return self.observed - mean


class NegativeBinomial(Poisson):
    """The variance is mean + (scale · mean)², so the usual size or k is 1 / scale²."""

    name, has_scale, remedy = "negative_binomial", True, ErrorFamily.remedy

    def log_density(self, mean: Values, scale: Values) -> Values:
        xp, size, y = array_module(mean, scale), scale**-2.0, self.observed
        ways = _log_gamma(y + size) - _log_gamma(size) - _log_gamma(y + 1)
        return ways - size * xp.log1p(mean / size) - y * xp.log1p(size / mean)

    def weights(self, mean: np.ndarray, scale: float) -> np.ndarray:
        return (mean + (scale * mean) ** 2) ** -0.5

    def _excess(self, mean: np.ndarray, scale: float) -> np.ndarray:
        size = scale**-2.0
        return (self.observed + size) * np.log1p((self.observed - mean) / (mean + size))


class Multinomial(Poisson):
    """Counts in classes, whose means have been scaled to add up to the sample's size N.

    Score and information are then those of Poisson counts. What belongs to a whole sample is
    shared out among its counts.
    """

    name, is_composition, needs = "multinomial", True, "counts, 0 or more"
    remedy = 'Try "dirichlet_multinomial".'

    @classmethod
    def allows(cls, observed: np.ndarray) -> np.ndarray:
        return np.isfinite(observed) & (observed >= 0)  # effective sizes need not be whole

    def log_density(self, mean: Values, scale: Values) -> Values:
        y, n = self.observed, self.sizes
        ways = y / n * _log_gamma(n + 1) - _log_gamma(y + 1)
        return ways + y * array_module(mean).log(mean / n)


class DirichletMultinomial(Multinomial):
    """Each sample's proportions are drawn from a Dirichlet distribution with α = A m / N.

    A is 1 / scale². A sample then tells as much as N (1 + A) / (N + A) independent individuals.
    """

    name, has_scale, remedy = "dirichlet_multinomial", True, ErrorFamily.remedy

    def log_density(self, mean: Values, scale: Values) -> Values:
        y, n, whole = self.observed, self.sizes, scale**-2.0
        sample = _log_gamma(n + 1) + _log_gamma(whole) - _log_gamma(n + whole)
        alpha = whole * mean / n
        return y / n * sample + _log_gamma(y + alpha) - _log_gamma(alpha) - _log_gamma(y + 1)

    def score(self, mean: np.ndarray, scale: float) -> np.ndarray:
        rate, digamma = scale**-2.0 / self.sizes, _special(mean).digamma
        return rate * (digamma(self.observed + rate * mean) - digamma(rate * mean))

    def weights(self, mean: np.ndarray, scale: float) -> np.ndarray:
        """The counts are negative binomial ones, given their sum. With ρ = N / (N + A), the
        information of those about α is ρ / α Σ_j j! ρ^j / ((j + 1) (α + 1) ... (α + j))."""
        whole, j = scale**-2.0, np.arange(1, _SERIES_TERMS)[:, None]
        alpha, rho = whole * mean / self.sizes, self.sizes / (self.sizes + whole)
        series = 1 + np.sum(np.cumprod(j * rho / (alpha + j), axis=0) / (j + 1), axis=0)
        return np.sqrt(series * self._efficiency(scale) / mean)

    def residuals(self, mean: np.ndarray, scale: float) -> np.ndarray:
        return super().residuals(mean, scale) * np.sqrt(self._efficiency(scale))

    def _efficiency(self, scale: float) -> np.ndarray:
        return (1 + scale**2) / (1 + self.sizes * scale**2)


FAMILIES: dict[str, type[ErrorFamily]] = {
    family.name: family
    for family in (Normal, LogNormal, Poisson, NegativeBinomial, Multinomial, DirichletMultinomial)
}


def array_module(*values: Values) -> ModuleType:
    return np if all(isinstance(value, np.ndarray | float | int) for value in values) else jnp


def _special(value: Values) -> ModuleType:
    import scipy.special

    return scipy.special if array_module(value) is np else jax.scipy.special


def _log_gamma(value: Values) -> Values:
    return _special(value).gammaln(value)
