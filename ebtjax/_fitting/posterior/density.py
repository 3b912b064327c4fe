"""The log-density of data and unknowns together, in NumPy or in JAX."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..._errors import InputError, advice, check_known
from ..gradients.runs import Arrays
from ..likelihood.distributions import Values
from ..likelihood.experiment import Experiment, Series, Target
from ..likelihood.measurements import SIZE_CV
from ..likelihood.sampling import SCALE, Names, as_list, scale_of
from .free_parameters import Bounds, FreeParameters, targets_of
from .penalties import penalties_of
from .priors import priors_of


class Density:
    """To the `targets` it adds what else is unknown: scales, catchabilities, random effects.

    Args:
        given: the values of those that are not estimated, by name.
        smooth: from `smoothed`.

    Attributes:
        is_integrated: for the columns that have a penalty, which Laplace's method integrates out.
    """

    def __init__(
        self,
        experiment: Experiment,
        targets: Sequence[Target],
        given: Mapping[str, float],
        *,
        smooth: list[str],
        priors: Mapping[str, Any],
        bounds: Bounds,
    ) -> None:
        self.experiment = experiment
        targets, given = _completed(experiment, targets, given, smooth)
        self.priors = priors_of(experiment, targets, priors)
        supports = np.tile([-math.inf, math.inf], (len(targets), 1))
        for prior in self.priors:
            supports[prior.columns] = prior.support.T
        self.free = FreeParameters(experiment, targets, given, bounds, supports)
        self.penalties = penalties_of(experiment, self.free, smooth)
        self.is_integrated = np.zeros(len(targets), bool)
        for penalty in self.penalties:
            self.is_integrated[penalty.columns] = self.free.is_estimated[penalty.columns]
        scaled = [name for name, family in experiment.families.items() if family.has_scale]
        self.scale_columns = {name: self.free.names.index(SCALE + name) for name in scaled}
        self._not_in_run = set(self.free.keys[~self.free.is_in_run])

    def scale(self, name: str, values: Values) -> Values:
        """Of an observed quantity's errors."""
        return values[self.scale_columns[name]] if name in self.scale_columns else 1.0

    def run_values(self, series: Series, values: Values) -> Arrays:
        wholes = self.free.wholes(series, values)
        return {key: x for key, x in wholes.items() if key not in self._not_in_run}

    def log_likelihood(self, values: Values, means: Values, used: Any = None) -> Values:
        """Of all observations, or of those that are `used`."""
        total = 0.0
        for name, own in self.experiment.positions.items():
            each = self.experiment.families[name].log_density(means[own], self.scale(name, values))
            total += (each if used is None else each[used[own]]).sum()
        return total

    def log_penalty(self, values: Values) -> Values:
        return sum(penalty.log_density(values) for penalty in self.penalties)

    def log_prior(self, values: Values) -> Values:
        return sum(prior.log_density(values[prior.columns]).sum() for prior in self.priors)


def smoothed(experiment: Experiment, smooth: Names) -> list[str]:
    """The whole arrays that are named. Each gets a scale among the experiment's extras."""
    if isinstance(smooth, Mapping):
        raise InputError(advice("List only the names in `smooth=`. `scales=` can give a scale."))
    keys = [targets_of(experiment, name)[0].quantity.key for name in as_list(smooth)]
    experiment.extras |= {SCALE + key: scale_of(key) for key in keys}
    return list(dict.fromkeys(keys))


def given_scales(experiment: Experiment, scales: Mapping[str, Any]) -> dict[str, float]:
    """By the names of their columns, from those of outputs, of arrays and of spreads of noise."""
    table, columns = experiment.table, {}
    for key in (key for key in experiment.extras if key.startswith(SCALE)):
        name = key.removeprefix(SCALE)
        is_observed = name in table.observed
        others = table.aliases(name) if is_observed else ()
        for alias in dict.fromkeys(others or [name.removesuffix(".values")]):
            columns.setdefault(alias, []).append(key)
        columns[name] = [key]
    columns |= {f"{name}.sd": [f"{name}.sd"] for name in experiment.random}
    check_known("output with a scale", scales, columns, advice("`scales=`"))
    for name, scale in scales.items():
        if not isinstance(scale, int | float | np.number) or not 0 < scale < math.inf:
            raise InputError(f"The scale of {name} must be one positive number, not {scale}.")
    widest_first = sorted(scales, key=lambda name: -len(columns[name]))
    return {key: float(scales[name]) for name in widest_first for key in columns[name]}


def _completed(
    experiment: Experiment, targets: Sequence[Target], given: Mapping[str, float], smooth: list[str]
) -> tuple[list[Target], dict[str, float]]:
    found, given = {target.name: target for target in targets}, dict(given)
    named = {target.quantity.key for target in targets}
    added = [own for key in smooth if key not in named for own in targets_of(experiment, key)]
    for series in experiment.series:
        mark = series.label if len(experiment.series) > 1 else None
        for key in [f"{name}.{part}" for name in experiment.random for part in ("mean", "sd")]:
            own = experiment.target(key)
            own = own._replace(series=mark) if key in series.known else own
            if not {own.name, own._replace(series=series.label).name} & set(found):
                added.append(own)
                if key.endswith(".mean") or key in series.known:
                    given.setdefault(own.name, float(series.known.get(key, own.quantity.whole)))
        for quantity in experiment.extras.values():
            if Target(quantity, series.label).name not in found:
                added.append(Target(quantity))
                if quantity.key.startswith(SIZE_CV) and quantity.key not in found:
                    given[quantity.key] = float(quantity.whole)
        added += [own for name in experiment.random for own in experiment.draws(name, series)]
    return list((found | {own.name: own for own in added}).values()), given
