"""From the vector that a run measures to the expected value of each observation in a series.

With v the vector, the amount behind an observation is a = factor · (v[last] - v[first]), where the
second term is for totals over an interval. In a composition, the amounts of a sample of size N are
then scaled to m = N a / Σa. Elsewhere m = a. Last, m is raised to the floor of its errors.
"""

from typing import Any

import jax
import numpy as np

from ..._model.numbers import vanishing
from .distributions import Values, array_module
from .observations import Observations


class Expectation:
    """`last` and `first` are places in the vector; the second counts only for totals."""

    def __init__(
        self, seen: Observations, last: np.ndarray, first: np.ndarray, floors: np.ndarray
    ) -> None:
        self._last, self._first, self._floors = last, first, floors
        self._factor, self._deduction = seen.factor, seen.factor * (seen.end > seen.time)
        self._is_share, self._sizes = np.isfinite(seen.size), np.nan_to_num(seen.size)
        self._samples = np.unique(seen.sample, return_inverse=True)[1]
        self._has_shares = bool(self._is_share.any())

    def means(self, vector: Values) -> Values:
        xp, amounts = array_module(vector), self._amounts(vector)
        return xp.maximum(amounts * self._scaling(amounts)[0], self._floors)

    def slopes(self, vector: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Those of the means, as (observation, direction), from those of the vector."""
        rates, shares = self._linearised(vector)
        changes = self._amounts(slopes)
        if self._has_shares:
            changes -= shares * np.array([self._in_sample(own) for own in changes])
        return (changes * rates).T

    def weights(self, vector: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """The transpose of `slopes`: weights on the vector, from weights on the means."""
        rates, shares = self._linearised(vector)
        own = scores * rates - self._in_sample(scores * rates * shares)
        added = np.bincount(self._last, own * self._factor, len(vector))
        return added - np.bincount(self._first, own * self._deduction, len(vector))

    def _amounts(self, vector: Values) -> Values:
        return self._factor * vector[..., self._last] - self._deduction * vector[..., self._first]

    def _scaling(self, amounts: Values) -> tuple[Any, Any]:
        """m / a, and a / Σa in compositions."""
        if not self._has_shares:
            return 1.0, 0.0
        xp = array_module(amounts)
        sums = self._in_sample(amounts)
        inverse = self._is_share / xp.where(sums > vanishing(), sums, 1.0)
        return xp.where(self._is_share, self._sizes * inverse, 1.0), amounts * inverse

    def _linearised(self, vector: np.ndarray) -> tuple[np.ndarray, Any]:
        amounts = self._amounts(vector)
        scaling, shares = self._scaling(amounts)
        return scaling * (amounts * scaling > self._floors), shares

    def _in_sample(self, values: Values) -> Values:
        """For each observation, the sum over its sample."""
        if isinstance(values, jax.Array):
            return jax.ops.segment_sum(values, self._samples, len(values))[self._samples]
        return np.bincount(self._samples, values)[self._samples]
