"""The one measure of error that every tool here reports, and the order that follows from it."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._model.numbers import rounding_error

Series = Mapping[str, Any]


def relative_error(values: Any, reference: Any) -> float:
    """The largest deviation, as a share of the reference's largest magnitude."""
    deviation = float(np.max(np.abs(np.asarray(values, float) - np.asarray(reference, float))))
    if deviation == 0:
        return 0.0
    scale = float(np.max(np.abs(reference)))
    return deviation / scale if scale > 0 and math.isfinite(deviation) else math.inf


def worst_error(values: Series, reference: Series) -> float:
    return max(relative_error(values[name], reference[name]) for name in reference)


def observed_order(coarse: float, fine: float) -> float:
    """From the errors at a cycle and at half of it; NaN if either is rounding or a failure."""
    if not all(rounding_error() < error < math.inf for error in (coarse, fine)):
        return math.nan
    return math.log2(coarse / fine)
