"""Designs: tables of members for `ensemble`."""

import math
import warnings
from collections.abc import Callable, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np

from .._errors import InputError, check_count, whole

MOST_VALUES = 250_000_000  # 2 GB

Quantile = Callable[[np.ndarray], np.ndarray]


def grid(axes: Mapping[str, Any] | None = None, /, **named: Any) -> dict[str, np.ndarray]:
    """Every combination of some values: `grid(mu=[0.1, 0.2], K=np.linspace(0.2, 0.5, 64))`.

    The last name varies fastest, so results reshape to the lengths of the axes, in their order.
    Names such as "start.food" go in a dict.
    """
    for name in set(axes or ()) & set(named):
        raise InputError(f"The grid has {name} twice. Keep one.")
    given = {**(axes or {}), **named}
    if not given:
        raise InputError("A grid needs values for one or more names, as grid(mu=[0.1, 0.2]).")
    for name, values in given.items():
        if isinstance(values, str) or np.isscalar(values) or not _length(values):
            raise InputError(f"The grid needs a list of one or more values for {name}.")
    shape = [len(values) for values in given.values()]
    check_size(math.prod(shape), len(shape))
    positions = np.indices(shape, sparse=True)
    return {
        name: np.asarray(values)[np.broadcast_to(position, shape).ravel()]
        for position, (name, values) in zip(positions, given.items(), strict=True)
    }


def latin_hypercube(
    ranges: Mapping[str, Any], count: int, *, seed: int = 0
) -> dict[str, np.ndarray]:
    """Random members, with exactly one in each of `count` equally likely slices of every range.

    Args:
        ranges: by name, `(lowest, highest)`, `(lowest, highest, "log")` for equal weight on each
            decade, or a SciPy distribution such as `scipy.stats.norm(0.1, 0.01)`.
    """
    from scipy.stats import qmc

    count, seed = whole(count), whole(seed)
    quantiles = checked_ranges(ranges, count, seed)
    return scaled(quantiles, qmc.LatinHypercube(len(ranges), rng=seed).random(count))


def sobol(ranges: Mapping[str, Any], count: int, *, seed: int = 0) -> dict[str, np.ndarray]:
    """Members from a scrambled Sobol sequence, which fills the ranges more evenly than chance.

    `ranges` are those of `latin_hypercube`. `count` should be a power of two.
    """
    count, seed = whole(count), whole(seed)
    quantiles = checked_ranges(ranges, count, seed)
    return scaled(quantiles, sobol_points(len(ranges), count, seed))


def sobol_points(dimensions: int, count: int, seed: int) -> np.ndarray:
    from scipy.stats import qmc

    power = (int(count) - 1).bit_length()
    if count != 2**power:
        warnings.warn(
            f"A Sobol design is balanced only at a power of two, such as {2**power}, not {count}.",
            stacklevel=3,
        )
    return qmc.Sobol(dimensions, bits=52, rng=seed).random_base2(power)[:count]


def scaled(quantiles: Mapping[str, Quantile], points: np.ndarray) -> dict[str, np.ndarray]:
    return {name: quantile(points[:, k]) for k, (name, quantile) in enumerate(quantiles.items())}


def checked_ranges(ranges: Mapping[str, Any], count: int, seed: int) -> dict[str, Quantile]:
    if not isinstance(ranges, Mapping) or not ranges:
        raise InputError('A design needs one or more ranges, as {"mu": (0.1, 0.2)}.')
    if not isinstance(count, Integral) or count < 1:
        raise InputError(f"A design needs a whole number of members, 1 or more, not {count!r}.")
    check_count("seed", seed, 0)
    check_size(int(count), len(ranges))
    return {name: _quantile(name, given) for name, given in ranges.items()}


def check_size(members: int, columns: int) -> None:
    if members * columns > MOST_VALUES:
        size, needed = (f"{float(min(x, 10**300)):.3g}" for x in (members, members * columns * 8))
        raise InputError(
            f"The design has {size} members, whose values alone take {needed} bytes. The limit "
            f"with {columns} column(s) is {MOST_VALUES // columns:.3g} members. Use fewer values, "
            "or cover the same ranges with a Sobol design."
        )


def _length(values: Any) -> int:
    try:
        return len(values)
    except TypeError:
        return 0


def _quantile(name: str, given: Any) -> Quantile:
    if hasattr(given, "ppf"):
        return given.ppf
    parts = list(given) if _length(given) else []
    is_log = parts[2:] == ["log"]
    if len(parts) != 2 + is_log or not all(isinstance(x, Real) for x in parts[:2]):
        raise InputError(
            f'The range of {name} must be (lowest, highest), (lowest, highest, "log") or a SciPy '
            f"distribution, not {given!r}."
        )
    low, high = map(float, parts[:2])
    if not -math.inf < low < high < math.inf:
        raise InputError(f"The range of {name} must be finite and run upwards: {low:g}, {high:g}.")
    if not is_log:
        return lambda share: np.clip(low + share * (high - low), low, high)
    if low <= 0:
        raise InputError(f"The logarithmic range of {name} must begin above 0, not at {low:g}.")
    return lambda share: np.clip(low * (high / low) ** share, low, high)
