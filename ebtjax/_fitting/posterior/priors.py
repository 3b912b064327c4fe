"""Priors by name, from SciPy or NumPyro, with their first two derivatives."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._errors import InputError, advice
from ..._model.numbers import float_type
from ..likelihood.distributions import Values
from ..likelihood.experiment import Experiment, Target
from .free_parameters import targets_of

_STEP = 1e-4  # of central differences, as a share of the distribution's width


class Prior:
    """One distribution for each of some columns, or one whose parameters have a value for each."""

    def __init__(self, name: str, distribution: Any, columns: np.ndarray) -> None:
        self.name, self.distribution, self.columns = name, distribution, columns
        self._is_numpyro = hasattr(distribution, "log_prob")
        ends = _numpyro_support if self._is_numpyro else _scipy_support
        try:
            self.support = np.array([np.broadcast_to(x, columns.shape) for x in ends(distribution)])
        except (AttributeError, TypeError):
            raise InputError(
                f"The prior of {name} must be a continuous distribution of one variable, with its "
                "parameters given, as scipy.stats.norm(0.2, 0.05) or "
                f"numpyro.distributions.Normal(0.2, 0.05), not {distribution!r}."
            ) from None
        except ValueError:
            raise InputError(
                f"The parameters of the prior of {name} need one value, or {len(columns)}."
            ) from None
        if not np.all(self.support[0] < self.support[1]):
            raise InputError(f"The prior of {name} has invalid parameters, such as a scale of 0.")

    def log_density(self, values: Values) -> Values:
        """Of each of its own values, in NumPy or JAX."""
        if not isinstance(values, jax.Array):
            return self.derivatives(values)[0]
        if self._is_numpyro:
            return self.distribution.log_prob(values)
        return _on_host(self, 0, values)

    def derivatives(self, values: np.ndarray) -> np.ndarray:
        """The log-density of each value, and its first and second derivative."""
        if self._is_numpyro:
            return np.array(_by_autodiff(self.distribution, values.astype(float_type())), float)
        room = np.minimum(values - self.support[0], self.support[1] - values)
        step = _STEP * np.minimum(self._width, np.where(room > 0, room, np.inf))
        with np.errstate(all="ignore"):
            low, at, high = self.distribution.logpdf(
                np.stack([values - step, values, values + step])
            )
            return np.array([at, (high - low) / (2 * step), (high - 2 * at + low) / step**2])

    @functools.cached_property
    def _width(self) -> np.ndarray:
        quantile = getattr(self.distribution, "ppf", None) or self.distribution.icdf
        return quantile(0.75) - quantile(0.25)


def priors_of(
    experiment: Experiment, targets: Sequence[Target], priors: Mapping[str, Any]
) -> list[Prior]:
    """Where two names cover one value, the more particular holds."""
    places: dict[str, list[int]] = {}
    for column, target in enumerate(targets):
        for alias in dict.fromkeys([target.name, target.quantity.name]):
            places.setdefault(alias, []).append(column)
    covered = {}
    for name in priors:
        covered[name] = [
            k for own in targets_of(experiment, name) for k in places.get(own.name, ())
        ]
        if not covered[name]:
            raise InputError(
                advice(f"`priors=` names {name}, which is not among the unknowns. Add it to ")
                + "them, or remove its prior."
            )
    widest_first = sorted(covered, key=lambda name: -len(covered[name]))
    owners = {column: name for name in widest_first for column in covered[name]}
    groups: dict[tuple[str, str | None], list[int]] = {}
    for column, name in sorted(owners.items()):
        groups.setdefault((name, targets[column].series), []).append(column)
    return [Prior(name, priors[name], np.array(own)) for (name, _), own in groups.items()]


def _scipy_support(distribution: Any) -> tuple[Any, Any]:
    # A family that was not called would pass for its standard member.
    if callable(distribution) or "discrete" in str(type(distribution).__mro__).lower():
        raise TypeError
    return distribution.support()


def _numpyro_support(distribution: Any) -> tuple[Any, Any]:
    if isinstance(distribution, type) or distribution.event_shape or distribution.is_discrete:
        raise TypeError
    ends = {"lower_bound": -math.inf, "upper_bound": math.inf}
    low, high = (np.asarray(getattr(distribution.support, n, x), float) for n, x in ends.items())
    return np.broadcast_to(low, np.broadcast_shapes(low.shape, distribution.batch_shape)), high


@jax.jit
def _by_autodiff(distribution: Any, values: jax.Array) -> tuple[jax.Array, ...]:
    def with_slope(x: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jax.jvp(distribution.log_prob, (x,), (jnp.ones_like(x),))

    (density, slope), (_, curvature) = jax.jvp(with_slope, (values,), (jnp.ones_like(values),))
    return density, slope, curvature


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _on_host(prior: Prior, order: int, values: jax.Array) -> jax.Array:
    """A derivative of a SciPy log-density, under any transformation of JAX."""

    def on_host(x: Any) -> np.ndarray:
        return prior.derivatives(np.asarray(x, float))[order].astype(x.dtype)

    like = jax.ShapeDtypeStruct(values.shape, values.dtype)
    return jax.pure_callback(on_host, like, values, vmap_method="expand_dims")


@_on_host.defjvp
def _(prior: Prior, order: int, primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    return _on_host(prior, order, *primals), _on_host(prior, order + 1, *primals) * tangents[0]
