"""A row that sums up the others, as spreadsheets have at the foot of a table."""

import re
import warnings
from typing import Any

import numpy as np

from .read import locate_row

_LABEL = re.compile(
    r"(?:grand |sub-?)?(?:totals?|sum|mean|average|summe|gesamt|totaal|totale|somme)\W*"
    r"|total .+|.+ total",
    re.IGNORECASE,
)
_LEAST_SUMMED = 3  # in a grid such as 0.1, 0.2, 0.3 the third is the sum of the first two


def warn_of_totals(table: Any, meaning: str) -> None:
    """The row is kept, since a site may be called Total. `meaning` is what a row is taken for."""
    numbers = table.select_dtypes("number")
    labels = table.drop(columns=numbers.columns)
    is_labelled = labels.map(lambda x: isinstance(x, str) and bool(_LABEL.fullmatch(x)))
    rows = list(table.index[is_labelled.to_numpy(bool).any(axis=1)])
    if not rows and _ends_in_sums(numbers.to_numpy(float), labels.isna().to_numpy(bool)):
        rows = [table.index[-1]]
    if rows:
        more = f" So do {len(rows) - 1} more." if len(rows) > 1 else ""
        warnings.warn(
            f"{locate_row(table, rows[0])}: this row looks like a total or a mean of others, but "
            f"is read as a {meaning}.{more} If it is none, remove it or begin it with #.",
            stacklevel=3,
        )


def _ends_in_sums(numbers: np.ndarray, is_blank: np.ndarray) -> bool:
    last, others = numbers[-1], numbers[:-1]
    if len(others) < 2 or not np.any(last):
        return False
    lacks_label = (is_blank[-1] & ~is_blank[:-1].any(axis=0)).any()
    is_sum, is_mean = (
        np.allclose(last, x, rtol=1e-6, atol=0) for x in (others.sum(axis=0), others.mean(axis=0))
    )
    return bool((is_sum or is_mean) if lacks_label else is_sum and len(others) >= _LEAST_SUMMED)
