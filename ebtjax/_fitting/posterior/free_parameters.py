"""The numbers that a fit estimates, and the unbounded coordinates in which it looks for them."""

import math
import re
from collections.abc import Mapping, Sequence

import numpy as np

from ..._errors import InputError, advice, check_known
from ..._model.forcing import Noise
from ..gradients.runs import Arrays
from ..likelihood.distributions import Values, array_module
from ..likelihood.experiment import Experiment, Series, Target
from ..likelihood.sampling import SCALE, Names, as_list

Bounds = Mapping[str, tuple[float | None, float | None]]
WEIGHTS = ".weights"
LONG = 12  # an array with more elements is treated as one thing, in starts and in reports
_WELL_INSIDE = 0.1  # of a range
_LEAST_SLOPE = 1e-100  # so that one can divide by it, even on a bound
_SLICE = re.compile(r"(.+)\[(\d*):(\d*)\](@.*)?")


class FreeParameters:
    """Scalars, each inside its range. In arrays they lie along the last axis, in columns.

    A coordinate is a logarithm where the range has one end, a logit where it has two, and the
    value in units of the first guess where it has none.

    Args:
        given: the values of those that are not estimated, by name.
        supports: the lowest and highest value that priors allow for each.

    Attributes:
        is_draw: for the values of the parameters that are random.
        is_in_run: for those that a run reads. The rest are the hyperparameters: the scales of
            errors and of smoothness, and the mean and standard deviation of random effects.
    """

    def __init__(
        self,
        experiment: Experiment,
        targets: Sequence[Target],
        given: Mapping[str, float],
        bounds: Bounds,
        supports: np.ndarray,
    ) -> None:
        self.targets, self.names = list(targets), [target.name for target in targets]
        self.keys = np.array([target.quantity.key for target in targets])
        parts = {
            part: np.isin(self.keys, [f"{name}.{part}" for name in experiment.random])
            for part in ("mean", "sd", "values")
        }
        self.is_estimated = np.array([name not in given for name in self.names])
        self.is_scale = np.char.startswith(self.keys, SCALE) | parts["sd"]
        self.is_draw, self.is_in_run = parts["values"], ~(self.is_scale | parts["mean"])
        self.is_weight = np.char.endswith(self.keys, WEIGHTS)

        open_to = [t for t, own in zip(targets, self.is_estimated, strict=True) if own]
        known = dict.fromkeys(name for target in open_to for name in target.aliases)
        check_known("free parameter", bounds, known, advice("`bounds=`"))
        ranges = [_range(own, bounds, ends) for own, ends in zip(targets, supports, strict=True)]
        self.lowest, self.highest, self.is_boxed = map(np.array, zip(*ranges, strict=True))
        self.guess = np.array([given.get(t.name, _guess(experiment, t)) for t in targets], float)
        self.unit = np.where(self.guess != 0, np.abs(self.guess), 1.0)
        self.unit[self.is_weight] = 1.0
        for name in experiment.random:
            self._fit_for_draws(self.keys == f"{name}.values", getattr(experiment.model, name))
        for column in np.flatnonzero(np.isin(self.keys, list(experiment.extras))):
            self.suggest(int(column), self.guess[column])
        self._gathers = {series.label: self._gather(series) for series in experiment.series}

    def __len__(self) -> int:
        return len(self.targets)

    def check_guess(self) -> None:
        is_inside = (self.lowest < self.guess) & (self.guess < self.highest)
        if (outside := np.flatnonzero(self.is_estimated & ~is_inside)).size:
            k = outside[0]
            raise InputError(
                f"The first guess of {self.names[k]} is {self.guess[k]:g}, but it must lie between "
                f"{self.lowest[k]:g} and {self.highest[k]:g} and not at either end. Set a "
                "plausible value in the model, or for an entry of the start in start=."
            )

    def check_spread(self, column: int) -> None:
        if not self.guess[column] > 0:
            raise InputError(
                f"{self.names[column]} is {self.guess[column]:g}, but noise that is random needs a "
                "standard deviation above 0. Give it a plausible one, as a first guess."
            )

    def suggest(self, column: int, value: float) -> None:
        """Take a first guess that the user has not made, as far as the range allows."""
        if self.is_estimated[column]:
            low, high = self.lowest[column], self.highest[column]
            self.guess[column] = self.inside(column, value, _WELL_INSIDE)
            self.unit[column] = abs(self.guess[column]) or min(high - low, 1.0)

    def inside(self, column: int, value: float, share: float = 1e-6) -> float:
        """The value, or one just inside its range."""
        low, high = self.lowest[column], self.highest[column]
        if low < value < high:
            return value
        end = low if value <= low else high
        margin = share * min(high - low, abs(end) or 1.0)
        return end + margin if value <= low else end - margin

    def values(self, points: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            low, high, odds = self.lowest, self.highest, np.exp(-points)
            both = low + (high - low) / (1 + odds)
            found = self._pick(both, low + np.exp(points), high - odds, points * self.unit)
        return np.where(self.is_estimated, found, self.guess)

    def points(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            above, below = np.log(values - self.lowest), -np.log(self.highest - values)
            found = self._pick(above + below, above, below, values / self.unit)
        return np.where(self.is_estimated, found, 0.0)

    def slopes(self, points: np.ndarray) -> np.ndarray:
        """The derivative of each value by its coordinate."""
        with np.errstate(all="ignore"):
            both = (self.highest - self.lowest) / (2 + 2 * np.cosh(points))
            found = self._pick(both, np.exp(points), np.exp(-points), self.unit)
        return np.maximum(found, _LEAST_SLOPE)

    def sizes(self, values: np.ndarray) -> np.ndarray:
        """What counts as a large change of each value."""
        return np.maximum(np.abs(values), self.unit)

    def wholes(self, series: Series, values: Values) -> Arrays:
        """All that is set in one series, by name: whole parameters, with any leading axes."""
        xp, found = array_module(values), dict(series.known)
        for key, (base, columns) in self._gathers[series.label].items():
            base = base.reshape((1,) * (values.ndim - 1) + base.shape)
            is_set = (columns >= 0).reshape(base.shape)
            found[key] = xp.where(is_set, values[..., columns], base)
        return found

    def columns(self, series: Series) -> dict[str, np.ndarray]:
        """For each whole that is set in a series, the column of each element, or -1."""
        return {key: columns for key, (_, columns) in self._gathers[series.label].items()}

    def scatter(self, count: int, spread: float) -> np.ndarray:
        """Points around the guess, or all over the range where the user has given both its ends.

        A long array moves as one, since a rough start is a poor one, and so do random effects.
        """
        groups: dict[object, int] = {}
        moved, own = np.flatnonzero(self.is_estimated & ~self.is_scale), np.zeros(len(self), int)
        for k in moved:
            quantity, series = self.targets[k]
            is_curve = quantity.whole.size > LONG and not self.is_weight[k]
            is_joined = is_curve or self.is_draw[k] or not self.is_in_run[k]
            group = (quantity.key.rpartition(".")[0] or quantity.key, series) if is_joined else k
            own[k] = groups.setdefault(group, len(groups))
        # The same design every time, so that a fit can be repeated.
        random = np.random.default_rng(0)
        strata = random.permuted(np.tile(np.arange(count)[:, None], len(groups)), axis=0)
        design = ((strata + random.random(strata.shape)) / count)[:, own]
        points = np.tile(self.points(self.guess), (count, 1))
        around = points + math.log(spread) * (2 * design - 1)
        points[:, moved] = np.where(self.is_boxed, np.log(design / (1 - design)), around)[:, moved]
        return points

    def in_words(self, values: np.ndarray) -> str:
        shown = np.flatnonzero(self.is_estimated & ~self.is_scale & ~self.is_draw)
        words = [f"{self.names[k]}={values[k]:.6g}" for k in shown[:LONG]]
        return ", ".join(words + ["..."] * (len(shown) > LONG)) or "the model's values"

    def _pick(self, *choices: np.ndarray) -> np.ndarray:
        """From the forms for a range with both ends, the low one, the high one and neither."""
        low, high = np.isfinite(self.lowest), np.isfinite(self.highest)
        return np.where(low, np.where(high, *choices[:2]), np.where(high, *choices[2:]))

    def _fit_for_draws(self, own: np.ndarray, noise: Noise) -> None:
        """Their coordinates are those in which they are normal. A run checks their range."""
        self.lowest[own] = 0.0 if noise.distribution == "lognormal" else -math.inf
        self.highest[own], self.is_boxed[own] = math.inf, False
        self.unit[own] = max(abs(noise.mean), noise.sd) or 1.0

    def _gather(self, series: Series) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """A value of its own wins over a shared one."""
        found = {}
        for label in (None, series.label):
            for column, (quantity, own) in enumerate(self.targets):
                if own == label:
                    if quantity.key not in found:
                        base = np.asarray(series.known.get(quantity.key, quantity.whole))
                        found[quantity.key] = (base, np.full(base.shape, -1))
                    found[quantity.key][1].flat[quantity.element or 0] = column
        return found


def targets_of(experiment: Experiment, name: str) -> list[Target]:
    """The single numbers that a name stands for. "F.values[0:40]" are the first forty."""
    part = _SLICE.fullmatch(str(name))
    quantity, label = experiment.target(part[1] + (part[4] or "") if part else name)
    elements = quantity.elements()
    if part:
        first, last = int(part[2] or 0), int(part[3] or len(elements))
        if not first < last <= len(elements):
            raise InputError(
                f"There is no {name}: {quantity.key} has {len(elements)} values, counted from 0."
            )
        elements = elements[first:last]
    return [Target(element, label) for element in elements]


def free_targets(experiment: Experiment, free: Names, separate: Names) -> list[Target]:
    free, separate = as_list(free), as_list(separate)
    if separate and "" in experiment.start_times:
        raise InputError(
            advice('`separate=` needs several series. Add a column "series", or name it.')
        )
    targets = []
    for name in dict.fromkeys(free + separate):
        own = targets_of(experiment, name)
        (quantity, label), is_separate = own[0], name in separate
        if label is None and not is_separate and quantity.key in experiment.series[0].known:
            raise InputError(
                f"{name} is free, but the data also set it in a column. Remove the column, or "
                + advice("list it in `separate=` to take the column as first guesses.")
            )
        if quantity.key.startswith(SCALE) and (is_separate or label is not None):
            raise InputError(f"All series share {quantity.key}. Give each its own column instead.")
        labels = experiment.start_times if is_separate and label is None else [label]
        targets += [target._replace(series=k) for k in labels for target in own]
    return list({target.name: target for target in targets}.values())


def _range(target: Target, bounds: Bounds, support: np.ndarray) -> tuple[float, float, bool]:
    declared = target.quantity.declaration
    given = next((bounds[name] for name in target.aliases if name in bounds), (None, None))
    try:
        low, high = (
            end if x is None or math.isnan(x) else float(x)
            for x, end in zip(given, (-math.inf, math.inf), strict=True)
        )
    except (TypeError, ValueError):
        raise InputError(f"The bounds of {target.name} must be (lowest, highest).") from None
    is_boxed = math.isfinite(low) and math.isfinite(high)
    low = max(low, support[0], declared.minimum, 0.0 if declared.positive else -math.inf)
    high = min(high, support[1], declared.maximum)
    if not low < high:
        narrowing = f"The bounds {given} leave" if any(given) else "The prior leaves"
        also = f", and has a prior from {support[0]:g} to {support[1]:g}"
        raise InputError(
            f"{narrowing} no room for {target.name}, which must be {declared.range_in_words()}"
            + (also if np.isfinite(support).any() else "")
            + "."
        )
    return float(low), float(high), is_boxed


def _guess(experiment: Experiment, target: Target) -> float:
    quantity = target.quantity
    known = next((s.known for s in experiment.series if s.label == target.series), {})
    return float(np.ravel(known.get(quantity.key, quantity.whole))[quantity.element or 0])
