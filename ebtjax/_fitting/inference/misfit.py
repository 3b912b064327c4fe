"""Signs in the residuals that the errors are not as assumed, at odds of about 1 in 1000.

Of n sound residuals, the autocorrelation at lag 1 has a standard deviation of 1 / √n, and the mean
square one of √(2 / n).
"""

from collections.abc import Iterator

import numpy as np

from ..._errors import advice
from ..estimation.descent import LocalSearch
from ..posterior.cholesky import Cholesky

_LEAST_CORRELATION, _LEAST_EXCESS = 0.3, 1.5  # less hardly changes the errors, however significant


def misfit(best: LocalSearch) -> Iterator[str]:
    objective, seen = best.objective, best.objective.observations
    residuals, columns = objective.residuals(best.at), objective.density.scale_columns
    for name, own in objective.experiment.positions.items():
        family, r = objective.experiment.families[name], residuals[own]
        series = seen.series[own]
        follows = (np.diff(seen.size_class[own]) == 0) & (series[1:] == series[:-1])
        is_telling = best.at.means[own] > 1 if family.counts else np.ones(len(r), bool)
        # A class that is always empty has the same small residual every time.
        is_paired = is_telling | (not family.is_composition)
        if lagged := _correlation(r * is_paired, follows, int(is_paired.sum())):
            remedy = advice(" `random=` can allow for noise in the dynamics.")
            yield (
                f"Successive residuals of {name} are correlated ({lagged:.2f}): the model misses "
                "some of the pattern, and the standard errors are too small."
                + ("" if objective.experiment.random else remedy)
            )
        telling = r[is_telling]
        if (name in columns and objective.free.is_estimated[columns[name]]) or not telling.size:
            continue
        if (excess := np.mean(telling**2)) > max(_LEAST_EXCESS, 1 + 6 / np.sqrt(len(telling))):
            yield (
                f"{name} varies {excess:.1f} times as much as its {family.name} error allows, so "
                f"the standard errors are too small. {family.remedy}"
            )
    yield from _dependent_draws(best)


def _dependent_draws(best: LocalSearch) -> Iterator[str]:
    """The most likely draws are smoothed where the data say little, which correlates them. So
    this takes one sample of them, which is white if the model is right (Thygesen et al. 2017,
    Environmental and Ecological Statistics 24: 317)."""
    objective, free = best.objective, best.objective.free
    if not objective.experiment.random:
        return
    point, random = best.at.point.copy(), np.random.default_rng(0)
    factor = Cholesky(best.local.information)
    point[best.columns] += factor.unwhitened(random.standard_normal(len(best.columns)))
    for penalty in objective.density.penalties:
        r, first = penalty.residuals(free.values(point)), penalty.columns[0]
        if free.is_draw[first] and (lagged := _correlation(r, np.ones(len(r) - 1, bool), len(r))):
            name = free.targets[first].quantity.key.removesuffix(".values")
            yield (
                f"Successive draws of {name} are correlated ({lagged:.2f}), but noise is taken to "
                "be independent, so the standard errors are too small. Draw it less often, or "
                "model what drives it."
            )


def _correlation(r: np.ndarray, follows: np.ndarray, count: int) -> float:
    """At lag 1, or 0 if it is too small to mention."""
    lagged = float(np.sum((r[1:] * r[:-1])[follows]) / (r @ r or 1.0))
    is_clear = lagged > max(_LEAST_CORRELATION, 3.1 / np.sqrt(count or 1)) and r @ r > 0.01 * count
    return lagged if is_clear else 0.0
