"""How each column was sampled, from the keywords that `fit` and `likelihood` have for that."""

from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from ..._errors import InputError, advice, unknown_name
from ..._model.fields import Parameter
from ..._model.model import Model
from ..gradients.quantities import VariedQuantity
from .distributions import FAMILIES, ErrorFamily
from .measurements import (
    CATCHABILITY,
    HISTOGRAM,
    LOGISTIC,
    MIDPOINT,
    SIZE_CV,
    WIDTH,
    Measurement,
    class_sizes,
)
from .observations import EXPOSURE, Data, Protocol
from .totals import running_total

SCALE = "scale."
Names = str | Iterable[str]
_POSITIVE = Parameter(1.0, positive=True, minimum=0.0)


class Sampling(NamedTuple):
    """The keywords as they were given."""

    errors: str | Mapping[str, str]
    indices: Names
    totals: Mapping[str, Any] | None
    selectivity: Mapping[str, Any] | None
    size_cv: Mapping[str, float] | None
    detection_limits: Mapping[str, Any] | None

    def columns(self) -> list[str]:
        """Those of the data that hold lengths of intervals, or limits."""
        given = [by_name("totals", self.totals), by_name("detection_limits", self.detection_limits)]
        return [x for own in given for x in own.values() if isinstance(x, str)]


def by_name(option: str, given: Any) -> Mapping[str, Any]:
    if given is not None and not isinstance(given, Mapping):
        raise InputError(advice(f"`{option}=` must be a dict by name, not ") + f"{given!r}.")
    return given or {}


def as_list(names: Names) -> list[str]:
    if isinstance(names, Mapping):
        raise InputError("List only the names. The first guesses are the model's own values.")
    return [names] if isinstance(names, str) else list(dict.fromkeys(names))


def sampled(
    model: Model, data: Data, sampling: Sampling
) -> tuple[dict[str, Protocol], tuple[Measurement, ...]]:
    """For each observed quantity: what its rows mean, and what the compiled run must measure."""
    errors = sampling.errors
    errors = errors if isinstance(errors, Mapping) else dict.fromkeys(data.observed, errors)
    errors, indices, lengths, limits, selectivities, cvs = (
        data.by_observed(option, by_name(option, given))
        for option, given in {
            "errors": errors,
            "index": dict.fromkeys(as_list(sampling.indices)),
            "totals": sampling.totals,
            "detection_limits": sampling.detection_limits,
            "selectivity": sampling.selectivity,
            "size_cv": sampling.size_cv,
        }.items()
    )
    protocols, measurements = {}, []
    for name, output in data.outputs.items():
        family = _family(name, errors)
        _check_combination(name, output, family, name in indices, name in lengths, name in limits)
        curve, factors = _selectivity(model, data, name, selectivities.get(name))
        protocols[name] = Protocol(
            family=family,
            lengths=_by_row(data, name, "totals", lengths.get(name)),
            limits=_by_row(data, name, "detection_limits", limits.get(name)),
            factors=factors,
            size_cv=_size_cv(name, output, cvs[name]) if name in cvs else None,
        )
        output = running_total(model, output) if name in lengths else output
        measurements.append(Measurement(name, output, name in indices, curve, name in cvs))
    if data.exposure is not None and not any(own.has_exposure for own in protocols.values()):
        raise InputError(
            f"The column {EXPOSURE} applies to counts, but no output has a poisson or "
            + advice("negative_binomial error. Choose one with `errors=`, or remove the column.")
        )
    return protocols, tuple(measurements)


def parameters_of_sampling(
    data: Data, protocol: Protocol, measurement: Measurement, edges: Mapping[str, Any]
) -> list[VariedQuantity]:
    """Its catchability, scatter of sizes and selectivity, with first guesses."""
    name, found = measurement.name, []
    if measurement.is_index:
        found.append(VariedQuantity(CATCHABILITY + name, None, np.array(1.0), _POSITIVE))
    if protocol.size_cv is not None:
        found.append(VariedQuantity(SIZE_CV + name, None, np.array(protocol.size_cv), _POSITIVE))
    if measurement.selectivity == LOGISTIC:
        # Selection usually rises where the pooled counts do.
        sizes = class_sizes(edges[measurement.output.removesuffix(HISTOGRAM)])
        pooled = np.nansum(data.observed[name], axis=0)
        middle = sizes[np.argmax(pooled >= pooled.max() / 2)]
        found.append(VariedQuantity(MIDPOINT + name, None, np.array(middle), Parameter(0.0)))
        found.append(VariedQuantity(WIDTH + name, None, np.array(np.ptp(sizes) / 4), _POSITIVE))
    return found


def scale_of(name: str) -> VariedQuantity:
    return VariedQuantity(SCALE + name, None, np.array(1.0), _POSITIVE)


def _family(name: str, errors: Mapping[str, Any]) -> type[ErrorFamily]:
    if name not in errors:
        raise InputError(advice(f"`errors=` names no distribution for {name}. Add one."))
    if not isinstance(errors[name], str) or errors[name] not in FAMILIES:
        raise InputError(unknown_name("error distribution", errors[name], FAMILIES))
    return FAMILIES[errors[name]]


def _check_combination(
    name: str,
    output: str,
    family: type[ErrorFamily],
    is_index: bool,
    is_total: bool,
    has_limit: bool,
) -> None:
    has_classes = output.endswith(HISTOGRAM)
    if family.is_composition and not has_classes:
        raise InputError(
            f"A {family.name} error is for counts in classes, which {name} does not have. "
            + advice("Give `errors=` a distribution for each output.")
        )
    if family.is_composition and is_index:
        raise InputError(
            advice(f"Only the proportions of {name} count already. Remove it from `index=`.")
        )
    if is_total and has_classes:
        raise InputError(
            advice(f"`totals=` cannot add up the classes of {name}. Remove it there, and give ")
            + "each sample the middle of its interval as its time."
        )
    if has_limit and family.counts:
        raise InputError(
            advice(f"`detection_limits=` is for normal and lognormal errors, and {name} has a ")
            + f"{family.name} one. Write 0 where none were counted."
        )


def _by_row(data: Data, name: str, option: str, given: Any) -> np.ndarray | None:
    """From one number, or the name of a column. A row may have no limit, but needs a length."""
    if given is None:
        return None
    try:
        values = data.besides[given] if isinstance(given, str) else float(given)
    except (TypeError, ValueError):
        raise InputError(
            advice(f"`{option}=` needs a number or a column for {name}, not ") + f"{given!r}."
        ) from None
    values = np.broadcast_to(values, data.times.shape)
    is_bad = ~((values > 0) & (values < np.inf)) if option == "totals" else np.isinf(values)
    if (rows := np.flatnonzero(is_bad & ~np.isnan(data.observed[name]).all(axis=1))).size:
        demand = "a positive length of time" if option == "totals" else "a finite limit"
        raise InputError(
            advice(f"`{option}=` needs {demand} for {name}, but has {values[rows[0]]:g} ")
            + f"{data.place(rows[0])}."
        )
    return values


def _size_cv(name: str, output: str, given: Any) -> float:
    if not output.endswith(HISTOGRAM):
        raise InputError(advice(f"`size_cv=` is for histograms, which {name} is not. Remove it."))
    if not isinstance(given, Real) or not 0 < float(given) < 1:
        raise InputError(
            advice(f"`size_cv=` needs a share between 0 and 1 for {name}, such as 0.1, not ")
            + f"{given!r}."
        )
    return float(given)


def _selectivity(model: Model, data: Data, name: str, given: Any) -> tuple[Any, np.ndarray]:
    """The curve that the run computes, and the known factor on each class."""
    classes = data.observed[name].shape[1]
    if given is None:
        return None, np.ones(classes)
    if not data.outputs[name].endswith(HISTOGRAM) or classes < 2:
        raise InputError(
            advice(f"`selectivity=` weights classes, which {name} does not have. Add an ")
            + "ebt.total of what the gear selects to the model, and observe that."
        )
    if isinstance(given, str) and given != LOGISTIC:
        methods = [n for n in dir(model) if n not in dir(Model) and _is_method(model, n)]
        if given not in methods:
            raise InputError(unknown_name("selectivity", given, [LOGISTIC, *methods]))
        return getattr(type(model), given), np.ones(classes)
    if isinstance(given, str) or callable(given):
        return given, np.ones(classes)
    factors = np.asarray(given)
    is_valid = factors.dtype.kind in "fiu" and np.all((factors >= 0) & (factors < np.inf))
    if factors.shape != (classes,) or not is_valid:
        raise InputError(
            f'The selectivity of {name} must be "{LOGISTIC}", a method of the model, or a number '
            f"of 0 or more for each of its {classes} classes, not {given!r}."
        )
    return None, factors.astype(float)


def _is_method(model: Model, name: str) -> bool:
    return not name.startswith("_") and callable(getattr(type(model), name, None))
