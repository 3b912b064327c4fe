"""`likelihood`: the log-likelihood of data as a plain JAX function."""

import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._errors import InputError
from .._model.model import Model
from .._model.numbers import float_type
from .estimation.laplace import Laplace
from .estimation.search import limits_for
from .estimation.stencil import marginal_cost
from .likelihood.experiment import Experiment
from .likelihood.measurements import SIZE_CV
from .likelihood.sampling import SCALE, Sampling, as_list, by_name
from .posterior.density import Density, smoothed
from .posterior.free_parameters import targets_of
from .posterior.objective import Objective
from .threads import serial_algebra

_SLOPE_WIDTH = 0.02  # of the differences for the marginal likelihood, in standard errors


def likelihood(
    model: Model,
    data: Any,
    *,
    errors: str | Mapping[str, str] = "normal",
    priors: Mapping[str, Any] | None = None,
    smooth: Iterable[str] = (),
    random: Iterable[str] = (),
    index: Iterable[str] = (),
    totals: Mapping[str, float | str] | None = None,
    selectivity: Mapping[str, Any] | None = None,
    size_cv: Mapping[str, float] | None = None,
    detection_limits: Mapping[str, float | str] | None = None,
    outputs: Iterable[str] | Mapping[str, Any] | None = None,
    series: str | None = None,
    start_time: float | Mapping[Any, float] | None = None,
    **options: Any,
) -> Callable[[Mapping[str, Any]], Array]:
    """The function from a dict of values to the log-likelihood. The arguments are those of `fit`.

    `log_likelihood({"mu": 0.1, "start.food": 0.2, "K@pond1": 0.3, "scale.number": 0.1})` needs
    each scale, catchability and logistic selectivity; all else defaults to the model's value. It
    adds any priors and penalties. It works under `jit`, `vmap` and `grad`, and is -inf where a
    value is out of its range or the run fails.

    The draws of `random` noise are integrated out, unless they are given, as "P.values". That takes
    a search, which works under `grad` but not under `jit` or `vmap`.
    """
    sampling = Sampling(errors, as_list(index), totals, selectivity, size_cv, detection_limits)
    experiment = Experiment(
        model, data, sampling, random=random, outputs=outputs, series=series,
        start_time=start_time, options=options,
    )  # fmt: skip
    smooth, priors = smoothed(experiment, smooth), by_name("priors", priors)

    @functools.lru_cache(maxsize=16)
    def function_of(names: tuple[str, ...]) -> _Function:
        return _Function(experiment, names, smooth, priors)

    def log_likelihood(values: Mapping[str, Any]) -> Array:
        if not isinstance(values, Mapping):
            raise InputError('The log-likelihood takes a dict of values, such as {"mu": 0.1}.')
        return function_of(tuple(values))(values)

    return log_likelihood


class _Function:
    """The log-likelihood, for one set of names."""

    def __init__(
        self,
        experiment: Experiment,
        names: tuple[str, ...],
        smooth: list[str],
        priors: Mapping[str, Any],
    ) -> None:
        named = {name: targets_of(experiment, name) for name in names}
        self._targets = dict(sorted(named.items(), key=lambda pair: -len(pair[1])))  # widest first
        targets = [target for own in self._targets.values() for target in own]
        _require_extras(experiment, {target.quantity.key for target in targets})
        self._density = density = Density(
            experiment, targets, {}, smooth=smooth, priors=priors, bounds={}
        )
        free, places = density.free, {name: k for k, name in enumerate(density.free.names)}
        self._columns = {n: np.array([places[t.name] for t in x]) for n, x in self._targets.items()}
        self._is_given = np.isin(free.names, [target.name for target in targets])
        self._is_positive = free.is_scale | [t.quantity.declaration.positive for t in free.targets]
        density.is_integrated = free.is_draw & ~self._is_given
        free.is_estimated = self._is_given | density.is_integrated
        self._marginal = jax.custom_jvp(lambda values: self._integrated(values, False)[0])
        self._marginal.defjvp(self._marginal_jvp)

    def __call__(self, given: Mapping[str, Any]) -> Array:
        values = jnp.asarray(self._density.free.guess, float_type())
        for name, columns in self._columns.items():
            value, (quantity, _) = jnp.asarray(given[name], float_type()), self._targets[name][0]
            is_whole = len(columns) == quantity.whole.size
            shape = quantity.whole.shape if is_whole else (len(columns),) * (len(columns) > 1)
            if value.shape != shape and (value.ndim or len(columns) > 1):
                raise InputError(
                    f"{name} has shape {value.shape}, not {shape}. For many values use vmap."
                )
            values = values.at[columns].set(value.ravel())
        return self._marginal(values) if self._density.is_integrated.any() else self._joint(values)

    def _in_range(self, values: Any) -> Any:
        free = self._density.free
        is_inside = (values >= free.lowest) & (values <= free.highest)
        return (is_inside & ((values > 0) | ~self._is_positive)).all()

    def _joint(self, values: Array) -> Array:
        density, means, is_valid = self._density, [], self._in_range(values)
        for series in density.experiment.series:
            vector, verdict = series.run.traced(density.run_values(series, values))
            means.append(series.expectation.means(vector))
            is_valid &= verdict.cause == 0
        total = density.log_likelihood(values, jnp.concatenate(means))
        total += density.log_penalty(values) + density.log_prior(values)
        return jnp.where(is_valid, total, -jnp.inf)

    @functools.cached_property
    def _laplace(self) -> Laplace:
        objective = Objective(self._density)
        return Laplace(objective, self._is_given, limits_for(objective, "auto", None))

    @serial_algebra()
    def _integrated(self, traced: Array, with_slopes: bool) -> tuple[Array, np.ndarray]:
        try:
            values = np.asarray(traced, float)
        except jax.errors.TracerArrayConversionError:
            name = self._density.experiment.random[0]
            raise InputError(
                "Random effects cannot be integrated out under jit, vmap or a second derivative. "
                f'Call the function plainly, or give the draws as "{name}.values" and sample them.'
            ) from None
        free, laplace = self._density.free, self._laplace
        height, slopes = -np.inf, np.full(len(values), np.nan)
        if self._in_range(values):
            mode = laplace.mode(free.points(values))
            height = -marginal_cost(mode)
            if with_slopes and np.isfinite(height):
                stencil = laplace.stencil(mode, laplace.linearised(mode), _SLOPE_WIDTH)
                slopes[:] = np.nan if stencil.is_blocked else 0.0
                slopes[laplace.outer] -= stencil.gradient / mode.at.slopes[laplace.outer]
        return jnp.asarray(height, float_type()), slopes.astype(float_type())

    def _marginal_jvp(self, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        height, slopes = self._integrated(primals[0], True)
        return height, jnp.dot(slopes, tangents[0])


def _require_extras(experiment: Experiment, keys: set[str]) -> None:
    for key in (
        key for key in experiment.extras if key not in keys and not key.startswith(SIZE_CV)
    ):
        name = key.partition(".")[2]
        family = experiment.families.get(name)
        subject = f"The {family.name} error of {name}" if family and key == SCALE + name else name
        raise InputError(f'{subject} needs one number as "{key}".')
