"""Normal densities for the elements of an array: smoothness, and the draws of noise.

With x the elements or their logarithms, each has residuals r = (D x - centre) / spread that are
standard normal and independent. For noise D is the identity. For smoothness it takes second
differences, as in a P-spline (Eilers & Marx 1996, Statistical Science 11: 89).
"""

import abc

import numpy as np

from ..._errors import InputError, advice
from ..._model.forcing import Table
from ..likelihood.distributions import HALF_LOG_TWO_PI, Values, array_module
from ..likelihood.experiment import Experiment
from ..likelihood.sampling import SCALE
from .free_parameters import FreeParameters


class Penalty(abc.ABC):
    """Its density is that of x, so no factor is added for the logarithm.

    Attributes:
        scale: the column of the value that sets its spread.
    """

    def __init__(self, columns: np.ndarray, scale: int, matrix: np.ndarray, is_log: bool) -> None:
        self.columns, self.scale, self.matrix, self.is_log = columns, scale, matrix, is_log
        self._gram = matrix.T @ matrix

    def spread(self, values: Values) -> Values:
        return values[self.scale]

    @abc.abstractmethod
    def centre(self, values: Values) -> Values: ...

    def residuals(self, values: Values) -> Values:
        x = values[self.columns]
        x = array_module(x).log(x) if self.is_log else x
        return (self.matrix @ x - self.centre(values)) / self.spread(values)

    def log_density(self, values: Values) -> Values:
        r, log_spread = self.residuals(values), array_module(values).log(self.spread(values))
        return -(r @ r) / 2 - len(r) * (log_spread + HALF_LOG_TWO_PI)

    def link_slopes(self, values: np.ndarray) -> np.ndarray:
        """Of x by its own values."""
        return 1 / values[self.columns] if self.is_log else np.ones(len(self.columns))

    def gradient(self, values: np.ndarray) -> np.ndarray:
        """Of |r|² / 2, by its own values."""
        return self.residuals(values) @ self.matrix * self.link_slopes(values) / self.spread(values)

    def information(self, values: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """About the coordinates of its own values, which have these `slopes`."""
        rates = slopes * self.link_slopes(values) / self.spread(values)
        return self._gram * np.outer(rates, rates)


class Smoothness(Penalty):
    """For evenly spaced elements, the scale is the standard deviation of a second difference."""

    def __init__(self, columns: np.ndarray, scale: int, places: np.ndarray, is_log: bool) -> None:
        gaps = np.diff(places) / np.diff(places).mean()
        slopes = np.diff(np.eye(len(places)), axis=0) / gaps[:, None]
        matrix = np.diff(slopes, axis=0) / np.sqrt((gaps[1:] + gaps[:-1]) / 2)[:, None]
        super().__init__(columns, scale, matrix, is_log)

    def centre(self, values: Values) -> Values:
        return 0.0


class RandomEffects(Penalty):
    """Log-normal draws have the spread σ = √log(1 + (sd / mean)²) about log mean - σ² / 2."""

    def __init__(self, columns: np.ndarray, scale: int, mean: int, is_log: bool) -> None:
        super().__init__(columns, scale, np.eye(len(columns)), is_log)
        self.mean = mean

    def spread(self, values: Values) -> Values:
        xp, sd = array_module(values), values[self.scale]
        return xp.sqrt(xp.log1p((sd / values[self.mean]) ** 2)) if self.is_log else sd

    def centre(self, values: Values) -> Values:
        xp, mean = array_module(values), values[self.mean]
        return xp.log(mean) - self.spread(values) ** 2 / 2 if self.is_log else mean


def penalties_of(experiment: Experiment, free: FreeParameters, smooth: list[str]) -> list[Penalty]:
    found: list[Penalty] = []
    for name in experiment.random:
        is_log = getattr(experiment.model, name).distribution == "lognormal"
        for series in experiment.series:
            columns = free.columns(series)
            draws, mean, sd = (columns[f"{name}.{part}"] for part in ("values", "mean", "sd"))
            met = experiment.met(name, series)
            found.append(RandomEffects(draws[met], int(sd), int(mean), is_log))
            if is_log:
                free.lowest[mean] = max(free.lowest[mean], 0.0)
            free.check_spread(int(sd))
    for key in smooth:
        own = np.flatnonzero(free.keys == key)
        for series in dict.fromkeys(free.targets[k].series for k in own):
            columns = [int(k) for k in own if free.targets[k].series == series]
            found.append(_smoothness(experiment, free, key, columns))
    return found


def _smoothness(
    experiment: Experiment, free: FreeParameters, key: str, columns: list[int]
) -> Smoothness:
    quantity = free.targets[columns[0]].quantity
    if quantity.whole.ndim != 1 or len(columns) < 3:
        raise InputError(
            advice(f"`smooth=` needs a row of three or more unknown values, which {key} is not. ")
            + "Make it an array or an ebt.Table."
        )
    if free.is_draw[columns[0]] or free.is_weight[columns[0]]:
        raise InputError(advice(f"`smooth=` names {key}, whose values are no curve. Remove it."))
    elements = [free.targets[k].quantity.element or 0 for k in columns]
    forcing = getattr(experiment.model, key.partition(".")[0], None)
    places = np.array(forcing.times if isinstance(forcing, Table) else range(quantity.whole.size))
    declared = quantity.declaration
    is_log = declared.positive or declared.minimum >= 0
    scale = free.names.index(SCALE + key)
    # Summed twice over n elements, such differences bend the curve by about its own size.
    free.suggest(scale, 2 * (1.0 if is_log else free.unit[columns].mean()) / len(columns) ** 1.5)
    return Smoothness(
        columns=np.array(columns)[np.argsort(elements)],
        scale=scale,
        places=places[np.sort(elements)].astype(float),
        is_log=is_log,
    )
