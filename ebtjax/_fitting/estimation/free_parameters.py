"""The numbers that a fit estimates, and the unbounded coordinates in which it looks for them."""

import math
from collections.abc import Iterable, Mapping

import numpy as np

from ..._errors import InputError, advice, check_known, mention
from ..likelihood.experiment import Experiment, Target

Names = str | Iterable[str]
Bounds = Mapping[str, tuple[float | None, float | None]]


class FreeParameters:
    """Scalars, each inside its range. In arrays they lie along the last axis.

    A coordinate is a logarithm where the range has one end, a logit where it has two, and the
    value in units of the first guess where it has none.
    """

    def __init__(
        self, experiment: Experiment, free: Names, separate: Names, bounds: Bounds
    ) -> None:
        self.targets = _targets(experiment, _as_list(free), _as_list(separate))
        self.names = [target.name for target in self.targets]
        known = dict.fromkeys(name for target in self.targets for name in _aliases(target))
        check_known("free parameter", bounds, known, advice("`bounds=`"))
        ranges = [_range(target, bounds) for target in self.targets]
        self.lowest, self.highest, self.is_boxed = map(np.array, zip(*ranges, strict=True))
        self.guess = np.array([_guess(experiment, target) for target in self.targets])
        for name, x, (low, high, _) in zip(self.names, self.guess, ranges, strict=True):
            if not low < x < high:
                raise InputError(
                    f"The first guess of {name} is {x:g}, but it must lie between {low:g} and "
                    f"{high:g} and not at either end. Set a plausible value in the model, or for "
                    "an entry of the start in start=."
                )
        self.unit = np.where(self.guess != 0, np.abs(self.guess), 1.0)

    def __len__(self) -> int:
        return len(self.targets)

    def values(self, points: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            low, high, odds = self.lowest, self.highest, np.exp(-points)
            both = low + (high - low) / (1 + odds)
            return self._pick(both, low + np.exp(points), high - odds, points * self.unit)

    def points(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            above, below = np.log(values - self.lowest), -np.log(self.highest - values)
            return self._pick(above + below, above, below, values / self.unit)

    def slopes(self, values: np.ndarray) -> np.ndarray:
        """The derivative of each value by its coordinate."""
        with np.errstate(all="ignore"):
            above, below = values - self.lowest, self.highest - values
            return self._pick(above * below / (above + below), above, below, self.unit)

    def sizes(self, values: np.ndarray) -> np.ndarray:
        """What counts as a large change of each value."""
        return np.maximum(np.abs(values), self.unit)

    def scatter(self, count: int, spread: float) -> np.ndarray:
        """Points around the guess, or all over the range where the user has given both its ends."""
        from scipy.stats import qmc

        # The same design every time, so that a fit can be repeated.
        design = qmc.LatinHypercube(len(self), rng=0).random(count)
        around = self.points(self.guess) + math.log(spread) * (2 * design - 1)
        return np.where(self.is_boxed, np.log(design / (1 - design)), around)

    def in_words(self, values: np.ndarray) -> str:
        return ", ".join(f"{name}={x:.6g}" for name, x in zip(self.names, values, strict=True))

    def _pick(self, *choices: np.ndarray) -> np.ndarray:
        """From the forms for a range with both ends, the low one, the high one and neither."""
        low, high = np.isfinite(self.lowest), np.isfinite(self.highest)
        return np.select([low & high, low, high], choices[:3], choices[3])


def _as_list(names: Names) -> list[str]:
    if isinstance(names, Mapping):
        raise InputError("List only the names. The first guesses are the model's own values.")
    return [names] if isinstance(names, str) else list(dict.fromkeys(names))


def _targets(experiment: Experiment, free: list[str], separate: list[str]) -> list[Target]:
    if not free and not separate:
        example = mention("free", 'free=["mu", "start.food"]', "mu,start.food")
        raise InputError("Name at least one parameter to fit, as in " + example + ".")
    if separate and "" in experiment.start_times:
        raise InputError(
            advice('`separate=` needs several series. Add a column "series", or name it.')
        )
    targets = []
    for name in dict.fromkeys(free + separate):
        quantity, label = experiment.target(name)
        if label is None and name not in separate and quantity.key in experiment.series[0].known:
            raise InputError(
                f"{name} is free, but the data also set it in a column. Remove the column, or "
                + advice("list it in `separate=` to take the column as first guesses.")
            )
        labels = experiment.start_times if name in separate and label is None else [label]
        targets += [Target(element, k) for k in labels for element in quantity.elements()]
    return list({target.name: target for target in targets}.values())


def _aliases(target: Target) -> list[str]:
    """The names that cover a target, the most particular first."""
    whole = target._replace(quantity=target.quantity._replace(element=None))
    return [target.name, whole.name, target.quantity.name, target.quantity.key]


def _range(target: Target, bounds: Bounds) -> tuple[float, float, bool]:
    declared = target.quantity.declaration
    given = next((bounds[name] for name in _aliases(target) if name in bounds), (None, None))
    try:
        low, high = (math.nan if x is None else float(x) for x in given)
    except (TypeError, ValueError):
        raise InputError(f"The bounds of {target.name} must be (lowest, highest).") from None
    is_boxed = math.isfinite(low) and math.isfinite(high)
    low = np.nanmax([low, declared.minimum, 0.0 if declared.positive else -math.inf])
    high = np.nanmin([high, declared.maximum])
    if not low < high:
        raise InputError(
            f"The bounds {given} leave no room for {target.name}, which must be "
            f"{declared.range_in_words()}."
        )
    return float(low), float(high), is_boxed


def _guess(experiment: Experiment, target: Target) -> float:
    quantity = target.quantity
    known = next((s.known for s in experiment.series if s.label == target.series), {})
    return float(np.ravel(known.get(quantity.key, quantity.whole))[quantity.element or 0])
