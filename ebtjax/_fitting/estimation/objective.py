"""A fit as the optimiser sees it: predictions, residuals and their derivatives at a point."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..._errors import InputError, advice, check_known
from ..._model.numbers import float_type
from ..gradients.runs import Arrays, jacobians
from ..likelihood.distributions import ErrorFamily
from ..likelihood.experiment import Experiment, Series
from .free_parameters import FreeParameters

Scales = dict[str, float]
_LARGEST = 1e100  # sums of squares of such numbers are still finite


class Prediction(NamedTuple):
    """The model at one point. `failure` says what went wrong, if anything did."""

    point: np.ndarray
    values: np.ndarray
    means: np.ndarray  # one for each observation
    jacobian: np.ndarray  # (observation, free parameter), by the values and not the coordinates
    failure: str


class Objective:
    """Runs are made `width` at a time, so that any number of points needs one compiled program."""

    def __init__(
        self, experiment: Experiment, free: FreeParameters, scales: Mapping[str, float], width: int
    ) -> None:
        self.experiment, self.free, self.width = experiment, free, width
        self.observations, self.runs = experiment.observations, 0
        scaled = [name for name, family in experiment.families.items() if family.has_scale]
        self.given_scales = _checked_scales(scaled, scales)
        self.estimated_scales = [name for name in scaled if name not in scales]
        self.floors = self.by_output(lambda name, family, own: family.floor())
        count, needed = len(self.floors), len(free) + len(self.estimated_scales)
        if count < needed:
            raise InputError(
                f"There are {count} usable values, too few to estimate {needed} parameters and "
                "scales. Free fewer, or add data."
            )
        self._axes = {q.name: q for q, _ in free.targets}

    def evaluate(self, points: Sequence[np.ndarray] | np.ndarray) -> list[Prediction]:
        count, every = len(points), self.experiment.series
        points = np.resize(points, (-(-count // self.width), self.width, len(self.free)))
        values = self.free.values(points)
        runs = iter(jacobians([(s.plan, *self._arguments(s, x)) for x in values for s in every]))
        batches = zip(points, values, strict=True)
        self.runs += count
        return [at for pair in batches for at in self._joined(*pair, runs)][:count]

    def scales(self, at: Prediction) -> Scales:
        """The most likely scale of each error."""
        families, own = self.experiment.families, self.experiment.positions
        observed = self.observations.value
        return self.given_scales | {
            name: families[name].best_scale(observed[own[name]], at.means[own[name]])
            for name in self.estimated_scales
        }

    def log_likelihood(self, at: Prediction, scales: Scales) -> float:
        return float(self._each("log_density", at, scales).sum())

    def residuals(self, at: Prediction, scales: Scales) -> np.ndarray:
        return self._each("residuals", at, scales)

    def residual_jacobian(self, at: Prediction, scales: Scales) -> np.ndarray:
        return self._each("slopes", at, scales)[:, None] * at.jacobian

    def weighted_jacobian(self, at: Prediction, scales: Scales) -> np.ndarray:
        """The matrix A for which AᵀA is the Fisher information about the free parameters."""
        weights = self.by_output(
            lambda name, f, own: f.weights(at.means[own], scales.get(name, 1.0))
        )
        return weights[:, None] * at.jacobian

    def by_output(
        self, function: Callable[[str, ErrorFamily, np.ndarray], np.ndarray | float]
    ) -> np.ndarray:
        """A value for each observation, from `function(output, family, positions)`."""
        result = np.empty(len(self.observations.value))
        for name, own in self.experiment.positions.items():
            result[own] = function(name, self.experiment.families[name], own)
        return result

    def _each(self, method: str, at: Prediction, scales: Scales) -> np.ndarray:
        observed = self.observations.value
        return self.by_output(
            lambda name, f, own: getattr(f, method)(
                observed[own], at.means[own], scales.get(name, 1.0)
            )
        )

    def _joined(self, points: np.ndarray, values: np.ndarray, runs: Iterator) -> list[Prediction]:
        """One batch's predictions, from the next run of each series."""
        exposure = self.observations.exposure
        means = np.empty((len(points), len(exposure)))
        jacobian, failures = np.zeros((*means.shape, len(self.free))), [""] * len(points)
        for series in self.experiment.series:
            outputs, slopes, own = next(runs)
            means[:, series.positions] = self._pick(series, outputs, 1)
            slopes = self._pick(series, slopes, 2)
            for axis, column in self._columns(series).items():
                jacobian[:, series.positions, column] = slopes[:, list(self._axes).index(axis)]
            where = f"Series {series.label}. " if series.label else ""
            failures = [a or (b and where + b) for a, b in zip(failures, own, strict=True)]
        means *= exposure
        jacobian *= ((means > self.floors) * exposure)[..., None]
        rows = zip(points, values, np.maximum(means, self.floors), jacobian, failures, strict=True)
        return [_vetted(Prediction(*row)) for row in rows]

    def _columns(self, series: Series) -> dict[str, int]:
        """The column that sets each quantity in this series. Its own wins over a shared one."""
        targets = list(enumerate(self.free.targets))
        order = [(k, t) for label in (None, series.label) for k, t in targets if t.series == label]
        return {target.quantity.name: column for column, target in order}

    def _arguments(self, series: Series, values: np.ndarray) -> tuple[Arrays, Arrays]:
        """A batch of values, and the direction of each quantity."""
        assigned = [
            (target, column.reshape(-1, *(1,) * target.quantity.whole.ndim))
            for target, column in zip(self.free.targets, values.T, strict=True)
        ]
        axes, shapes = self._axes.values(), {n: x.shape for n, x in series.known.items()}
        shapes |= {q.key: q.whole.shape for q in axes}
        wholes = series.values(assigned)
        if not any(q.key in wholes for q in axes):  # a series in which nothing is free
            wholes |= {q.key: q.whole for q in axes}
        batch = {
            key: np.broadcast_to(x, (len(values), *shapes[key])).astype(float_type())
            for key, x in wholes.items()
        }
        directions = {
            key: np.array([q.mask if q.key == key else np.zeros(shapes[key]) for q in axes])
            for key in {q.key for q in axes} & set(batch)
        }
        return batch, {key: x.astype(float_type()) for key, x in directions.items()}

    def _pick(self, series: Series, outputs: Arrays, leading: int) -> np.ndarray:
        arrays = [outputs[name] for name in self.experiment.families]
        flat = [x.reshape(*x.shape[:leading], -1) for x in arrays]
        return np.concatenate(flat, axis=-1)[..., series.picks]


def _vetted(at: Prediction) -> Prediction:
    if at.failure:
        return at
    if not np.all(np.abs(at.means) < _LARGEST):
        return at._replace(failure="An output is not finite, or too large to compute with.")
    if not np.all(np.abs(at.jacobian) < _LARGEST):
        return at._replace(failure="A derivative is not finite; ebt.check_gradients says why.")
    return at


def _checked_scales(scaled: list[str], scales: Mapping[str, float]) -> Scales:
    check_known("output with a scale", scales, scaled, advice("`scales=`"))
    for name, scale in scales.items():
        if np.ndim(scale) or not 0 < scale < math.inf:
            raise InputError(f"The scale of {name} must be one positive number, not {scale}.")
    return {name: float(scale) for name, scale in scales.items()}
