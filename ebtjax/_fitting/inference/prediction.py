"""Sets of the unknowns that are as plausible as the estimates, as the members of an ensemble.

They are drawn from the normal approximation, or come from the user's own sampler.
"""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._errors import InputError, SolverError, advice
from ..._text import listed
from ..estimation.descent import LocalSearch
from ..posterior.free_parameters import targets_of
from ..threads import in_threads, serial_algebra
from .uncertainty import Uncertainty

_VAGUE = 1.5  # a coordinate with a larger error is on a bound, or close to one
_TRIED = 8  # draws that are held against the data
_WORST = 3.0  # the squared error of the linearised run, in units of its own variance


@serial_algebra()
def normal_draws(best: LocalSearch, uncertainty: Uncertainty, count: int, seed: Any) -> np.ndarray:
    """The values, as (draw, column). They are normal in their coordinates, which keeps them in
    range; near a bound they are normal themselves, and reflected at it."""
    free, at = best.objective.free, best.at
    if (unknown := np.flatnonzero(np.isinf(uncertainty.errors))).size:
        names = dict.fromkeys(free.targets[k].quantity.key for k in unknown)
        raise SolverError(
            f"The data do not determine {listed(names)}, so there is nothing to draw from. Fix "
            + advice("what is not needed, or give it `priors=`.")
        )
    random = np.random.default_rng(seed)
    strengths, axes = np.linalg.eigh(uncertainty.correlations)
    normal = random.standard_normal((count, len(free))) @ (axes * np.sqrt(strengths.clip(0))).T
    if np.isfinite(freedom := uncertainty.freedom):
        normal /= np.sqrt(random.chisquare(freedom, (count, 1)) / freedom)
    changes, slopes = normal * uncertainty.errors, at.slopes
    plain = at.values + changes
    plain = np.where(plain < free.lowest, 2 * free.lowest - plain, plain)
    plain = np.where(plain > free.highest, 2 * free.highest - plain, plain)
    is_plain = (uncertainty.errors > _VAGUE * slopes) & ~best.objective.density.is_integrated
    bent = free.values(at.point + changes / slopes)
    values = np.where(is_plain, np.clip(plain, free.lowest, free.highest), bent)
    _warn_if_far_from_linear(best, values[:_TRIED], changes[:_TRIED] / slopes)
    return values


def given_draws(best: LocalSearch, samples: Mapping[str, Any]) -> np.ndarray:
    """The values, as (draw, column). What the samples leave out stays at its estimate."""
    experiment, free = best.objective.experiment, best.objective.free
    arrays = {str(name): np.asarray(x, float) for name, x in samples.items()}
    counts = {len(x) if x.ndim else 0 for x in arrays.values()}
    if len(counts) != 1 or 0 in counts:
        raise InputError("The draws need the same number of values under every name, one or more.")
    values = np.tile(best.at.values, (counts.pop(), 1))
    for name, column in arrays.items():
        names = [target.name for target in targets_of(experiment, name)]
        if strays := [own for own in names if own not in free.names]:
            raise InputError(f"The draws hold {strays[0]}, which the fit did not estimate.")
        if column[0].size != len(names):
            raise InputError(
                f"Each draw of {name} needs {len(names)} value(s), not the shape {column.shape[1:]}"
                ". Join the chains of a sampler end to end."
            )
        values[:, [*map(free.names.index, names)]] = column.reshape(len(values), -1)
    return values


def _warn_if_far_from_linear(best: LocalSearch, values: np.ndarray, steps: np.ndarray) -> None:
    """The approximation takes the run to be linear over the range of the draws."""
    objective, at = best.objective, best.at
    free, weights = objective.free, objective.weights(at)
    inside = np.array([[*map(free.inside, range(len(free)), own)] for own in values])
    runs = in_threads(lambda own: objective.evaluate(free.points(own), ()), inside)
    expected = np.mean(np.sum((steps @ at.jacobian.T * weights) ** 2, axis=1))
    found = [np.inf if x.failure else np.sum(((x.means - at.means) * weights) ** 2) for x in runs]
    if (ratio := np.median(found) / (expected or 1.0)) > _WORST and len(values) == _TRIED:
        warnings.warn(
            f"Where there are data, these draws spread {np.sqrt(ratio):.2g} times as far as the "
            "data allow, so bands from them are too wide: the model is far from linear in its "
            "unknowns. For true bands, sample the posterior of ebt.likelihood and pass its draws.",
            stacklevel=5,
        )
