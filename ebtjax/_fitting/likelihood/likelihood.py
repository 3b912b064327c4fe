"""`likelihood`: the log-likelihood of data as a plain JAX function."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..._errors import InputError, check_known
from ..._model.model import Model
from ..._model.numbers import float_type
from ..gradients.runs import outputs_at
from .experiment import Experiment, Target

SCALE = "scale."


def likelihood(
    model: Model,
    data: Any,
    *,
    errors: str | Mapping[str, str] = "normal",
    outputs: Iterable[str] | Mapping[str, str] | None = None,
    series: str | None = None,
    start_time: float | Mapping[Any, float] | None = None,
    **options: Any,
) -> Callable[[Mapping[str, Any]], Array]:
    """The function from a dict of values to the log-likelihood. The arguments are those of `fit`.

    `log_likelihood({"mu": 0.1, "start.food": 0.2, "K@pond1": 0.3, "scale.number": 0.1})` needs
    the scale of each error that has one; all else defaults to the model's value. It works under
    `jit`, `vmap` and `grad`, and is -inf where a value is out of its range or the run fails.
    """
    experiment = Experiment(
        model, data, errors=errors, outputs=outputs, series=series, start_time=start_time,
        options=options,
    )  # fmt: skip

    def log_likelihood(values: Mapping[str, Any]) -> Array:
        if not isinstance(values, Mapping):
            raise InputError('The log-likelihood takes a dict of values, such as {"mu": 0.1}.')
        arrays = {name: jnp.asarray(value, float_type()) for name, value in values.items()}
        scales = _take_scales(experiment, arrays)
        assigned = [_assignment(experiment, name, value) for name, value in arrays.items()]
        means, checks = _predictions(experiment, assigned)
        checks += [_in_range(*pair) for pair in assigned] + [x > 0 for x in scales.values()]
        total = jnp.zeros((), float_type())
        for name, family in experiment.families.items():
            own = experiment.positions[name]
            mean = jnp.maximum(means[own], family.floor())
            observed = experiment.observations.value[own]
            total += jnp.sum(family.log_density(observed, mean, scales.get(name, 1.0)))
        return jnp.where(jnp.all(jnp.array(checks)), total, -jnp.inf)

    return log_likelihood


def _take_scales(experiment: Experiment, arrays: dict[str, Array]) -> dict[str, Array]:
    needed = {SCALE + name: name for name, f in experiment.families.items() if f.has_scale}
    check_known("scale", [name for name in arrays if str(name).startswith(SCALE)], needed)
    for name, output in needed.items():
        if name not in arrays or arrays[name].ndim:
            family = experiment.families[output].name
            raise InputError(f'The {family} error of {output} needs one number as "{name}".')
    return {output: arrays.pop(name) for name, output in needed.items()}


def _assignment(experiment: Experiment, name: str, value: Array) -> tuple[Target, Array]:
    target = experiment.target(name)
    shape = target.quantity.whole.shape if target.quantity.element is None else ()
    if value.shape != shape and (value.ndim or target.quantity.whole.size > 1):
        raise InputError(f"{name} has shape {value.shape}, not {shape}. For many values use vmap.")
    return target, value


def _in_range(target: Target, value: Array) -> Array:
    limits = target.quantity.declaration
    inside = (value >= limits.minimum) & (value <= limits.maximum)
    return jnp.all(inside & (value > 0) if limits.positive else inside)


def _predictions(
    experiment: Experiment, assigned: list[tuple[Target, Array]]
) -> tuple[Array, list[Array]]:
    """The model's value for each observation, and whether each series ran well."""
    means, went_well = [], []
    for series in experiment.series:
        outputs, verdict = outputs_at(series.plan, series.values(assigned))
        joined = jnp.concatenate([outputs[name].ravel() for name in experiment.families])
        means.append(joined[series.picks])
        went_well.append(verdict.cause == 0)
    return jnp.concatenate(means) * experiment.observations.exposure, went_well
