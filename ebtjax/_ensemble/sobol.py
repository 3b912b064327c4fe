"""Sobol indices: the share of a summary's variance that each parameter accounts for."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._errors import InputError, SolverError, UnknownNameError, advice, unknown_name, whole
from .._model.forcing import Noise
from .._model.model import Model, forcings_of
from .._model.numbers import rounding_margin
from .._model.probe import as_arrays
from .batch import Summary
from .designs import check_size, checked_ranges, scaled, sobol_points
from .ensemble import ensemble
from .result import Ensemble, heading_of

if TYPE_CHECKING:
    import pandas

_RESAMPLES = 1000
_FEWEST_POINTS = 16


class Indices(NamedTuple):
    """One parameter's share of the variance: alone, and with all its interactions."""

    first_order: float
    first_order_low: float
    first_order_high: float
    total: float
    total_low: float
    total_high: float


@dataclass(frozen=True, eq=False, repr=False)
class SobolIndices:
    """`result["mean_number", "mu"].total`, by the name of a summary and of a parameter.

    A summary that does not vary has NaN for its indices.

    Attributes:
        level: the confidence level of the intervals.
        runs: the ensemble behind the indices.
    """

    _indices: Mapping[str, Mapping[str, Indices]]
    level: float
    runs: Ensemble

    def __getitem__(self, key: tuple[str, str]) -> Indices:
        if not isinstance(key, tuple) or len(key) != 2:
            raise UnknownNameError('Give a summary and a parameter, as result["mean", "mu"].')
        found: Any = self._indices
        for kind, name in zip(("summary", "parameter"), key, strict=True):
            if name not in found:
                raise UnknownNameError(unknown_name(kind, name, found))
            found = found[name]
        return found

    def to_pandas(self) -> "pandas.DataFrame":
        """One row for each summary and parameter."""
        import pandas

        rows = [(s, p, *each) for s, own in self._indices.items() for p, each in own.items()]
        return pandas.DataFrame(rows, columns=["summary", "parameter", *Indices._fields])

    def __repr__(self) -> str:
        lines = [f"Sobol indices from {len(self.runs)} runs, with {100 * self.level:g}% intervals"]
        for summary, own in self._indices.items():
            width = max(len(summary) - 2, *map(len, own))
            lines.append(f"{summary:<{width + 2}}  {'first order':<26}total")
            for name, each in own.items():
                cells = ("{:6.3f} ({:6.3f}, {:6.3f})".format(*x) for x in (each[:3], each[3:]))
                lines.append(f"  {name:<{width}} {'   '.join(cells)}")
        return "\n".join(lines)


def sobol_indices(
    model: Model,
    ranges: Mapping[str, Any],
    times: Any,
    *,
    summary: Summary,
    count: int = 1024,
    level: float = 0.95,
    seed: int = 0,
    **options: Any,
) -> SobolIndices:
    """First-order and total indices, from `count * (len(ranges) + 2)` runs.

    They are SciPy's estimates after Saltelli et al. (2010), with percentile bootstrap intervals.

    Args:
        ranges: the independent distributions of the parameters, as for `latin_hypercube`.
        summary: a function of one member's `Run` that returns a dict of numbers.
        count: the number of base points, a power of two.
        options: any other keyword of `ensemble`.
    """
    count, seed = whole(count), whole(seed)
    quantiles = checked_ranges(ranges, count, seed)
    _check(as_arrays(model), count, level)
    size = len(quantiles)
    check_size(count * (size + 2), size)
    a, b = np.hsplit(sobol_points(2 * size, count, seed), 2)
    mixed = [np.where(np.arange(size) == k, b, a) for k in range(size)]
    members = scaled(quantiles, np.concatenate([a, b, *mixed]))
    options |= {"summary": summary, "keep_final": False, "check": False}
    runs = ensemble(model, members, times, **options)
    if runs.failures:
        raise SolverError(
            heading_of(runs)
            + " Leaving members out would bias the indices: mend this, or narrow the ranges."
        )
    indices = {}
    for name in runs:
        values = np.asarray(runs[name], float).reshape(size + 2, count)
        if not np.isfinite(values).all():
            raise SolverError(f"The summary {name} is not finite for every member. Redefine it.")
        columns = _with_intervals(values, level, seed).T.tolist()
        indices[name] = {p: Indices(*x) for p, x in zip(quantiles, columns, strict=True)}
    return SobolIndices(indices, level, runs)


def _check(model: Model, count: int, level: float) -> None:
    if count < _FEWEST_POINTS or count & (count - 1):
        raise InputError(
            advice(f"Use a power of two from {_FEWEST_POINTS} up, not `count={count}`.")
        )
    if not 0 < level < 1:
        raise InputError(
            advice(f"The confidence level must lie between 0 and 1, not `level={level}`.")
        )
    for name, forcing in forcings_of(model).items():
        if isinstance(forcing, Noise):
            raise InputError(
                f"The noise in {name} would count towards every parameter's total index. Fix "
                f"{name}, or force it with a table."
            )


def _with_intervals(values: np.ndarray, level: float, seed: int) -> np.ndarray:
    """The fields of `Indices` by parameter. The rows of `values` are A, B, and each mixture."""
    from scipy import stats

    size, count = len(values) - 2, values.shape[1]
    spread = np.ptp(values[:2])
    if spread <= rounding_margin() * np.abs(values).max():
        return np.full((len(Indices._fields), size), np.nan)
    values = values / spread

    def estimate(points: np.ndarray) -> np.ndarray:
        f = values[:, None, points]
        found = stats.sobol_indices(func={"f_A": f[0], "f_B": f[1], "f_AB": f[2:]}, n=count)
        return np.reshape([found.first_order, found.total_order], (2, size))

    random = np.random.default_rng(seed)
    resampled = [estimate(random.integers(count, size=count)) for _ in range(_RESAMPLES)]
    bounds = np.quantile(resampled, [(1 - level) / 2, (1 + level) / 2], axis=0)
    return np.stack([estimate(np.arange(count)), *bounds], axis=1).reshape(-1, size)
