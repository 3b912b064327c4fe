"""The two classes that a user subclasses: a population's life history, and a whole model."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeVar

import equinox as eqx

from .._errors import InputError, mention, unknown_name
from .._text import aligned
from .fields import Parameter, complete_fields, declared, options_of, parameters_of
from .flow import Flow
from .forcing import Forcing
from .network import Network
from .pulse import Pulse
from .settings import Settings
from .stages import Threshold

_RESERVED = frozenset({
    "i_state", "i_constants", "number_unit", "birth", "growth", "mortality", "fecundity", "inflow",
    "stages", "pulses", "replace", "environment", "signed", "time_unit", "settings", "dynamics",
    "populations", "start",
})  # fmt: skip


class Population(eqx.Module):
    """The life history of one individual. The fields are its parameters.

    Every method speaks of a single individual `i` in an environment `env`, and reads their
    variables by name, as `i.length` or `env.food`.

    Attributes:
        i_state: the name and unit of each variable that develops.
        i_constants: the name and unit of each value that is set at birth and does not grow.
        number_unit: the unit in which individuals are counted.
    """

    i_state: ClassVar[Mapping[str, str]] = {}
    i_constants: ClassVar[Mapping[str, str]] = {}
    number_unit: ClassVar[str] = ""

    def birth(self, env: Any) -> Mapping[str, Any] | Sequence[Mapping[str, Any]]:
        """The state at birth, or a list of them."""
        return {}

    def stages(self) -> Sequence[Threshold]:
        """Each `Stage` in order, and any `Condition` or `Limit`."""
        return ()

    def growth(self, i: Any, env: Any) -> Mapping[str, Any]:
        """The rate of change of every i-state."""
        return {}

    def mortality(self, i: Any, env: Any) -> Any:
        """The instantaneous death rate."""
        return 0.0

    def fecundity(self, i: Any, env: Any) -> Any:
        """Newborns per unit of time: a number, or a list with one for each state at birth.

        A mapping from population names to either of these sends offspring to other populations.
        """
        return 0.0

    def inflow(self, env: Any) -> Any:
        """Newborns per unit of time that have no parent here, such as hatchlings from a pool."""
        return 0.0

    def pulses(self) -> Sequence[Pulse]:
        """Each `Pulse` that acts on this population or on the environment."""
        return ()

    def flows(self) -> Sequence[Flow]:
        """Each `Flow` by which individuals leave for another population or state."""
        return ()

    def replace(self, **changes: Any) -> Self:
        """A copy with some parameters or options changed."""
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        for name, value in changes.items():
            head, _, part = name.partition(".")
            fields[head] = _with_part(self, head, fields.get(head), part, value) if part else value
        return type(self)(**fields)

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        complete_fields(cls, _RESERVED)

    if not TYPE_CHECKING:

        def __new__(cls, *values: Any, **named: Any) -> Self:
            names = [field.name for field in dataclasses.fields(cls)]
            if values:
                raise InputError(f"Give the parameters of {cls.__name__} by name: {names}.")
            for name in named:
                if name not in names:
                    raise InputError(unknown_name(f"{cls.__name__} parameter", name, names))
            return super().__new__(cls)

    def __check_init__(self) -> None:
        for name, declaration in declared(type(self)).items():
            declaration.check(name, getattr(self, name))

    def __repr__(self) -> str:
        values = (f"{f.name}={_brief(getattr(self, f.name))}" for f in dataclasses.fields(self))
        return f"{type(self).__name__}({', '.join(values)})"


class Model(Population):
    """An environment and the populations that live in it. The fields are its parameters.

    A model of one population writes the life history in its own methods. A model of several
    returns them from `populations`, and a model of none has only `environment` and `dynamics`.

    Attributes:
        environment: the name and unit of each variable that `dynamics` or a pulse changes.
        signed: those of them that may be negative, and "mortality" if it may. Otherwise that is a
            failure.
        time_unit: the unit of time.
        settings: the default numerical settings.
    """

    environment: ClassVar[Mapping[str, str]] = {}
    signed: ClassVar[Sequence[str]] = ()
    time_unit: ClassVar[str] = ""
    settings: ClassVar[Settings] = Settings()

    def dynamics(self, env: Any) -> Mapping[str, Any]:
        """The rate of change of every variable of the environment."""
        return {}

    def populations(self) -> Mapping[str, Population]:
        """The structured populations by name, built from this model's parameters."""
        return {"": self} if self.i_state or self.i_constants else {}

    def start(self) -> Mapping[str, Any]:
        """The default start, such as `{"food": 0.15, "number": 1.0, "length": 2.0}`."""
        return {}

    def __str__(self) -> str:
        rows = [(n, p.unit, p.description) for n, p in parameters_of(self).items()]
        rows += [(n, "", option.description) for n, option in options_of(self).items()]
        cells = [(name, _brief(getattr(self, name)), unit, text) for name, unit, text in rows]
        lines = aligned(cells)
        summary = (type(self).__doc__ or "").strip().partition("\n")[0]
        own_docstring = summary and not summary.startswith(f"{type(self).__name__}(")
        return "\n".join([type(self).__name__ + (f": {summary}" if own_docstring else ""), *lines])

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))


AnyModel = TypeVar("AnyModel", bound=Population)


def value_of(model: Population, name: str) -> Any:
    """A parameter, or a part of a forced one such as "K.values" or "K.sd"."""
    head, _, part = name.partition(".")
    if head not in parameters_of(model):
        if head in options_of(model):
            remedy = mention("model option", "Set it in the model")
            raise InputError(f"{head} is an option, so it cannot vary here. " + remedy + ".")
        known = parameters_of(model)
        raise InputError(unknown_name(f"{type(model).__name__} parameter", head, known))
    value = getattr(model, head)
    if not part:
        return value
    parts = getattr(value, "parts", ())
    if part not in parts:
        raise InputError(unknown_name(f"part of {head}", part, parts))
    return getattr(value, part)


def declaration_of(model: Population, name: str) -> Parameter:
    """The unit and range of a parameter, or of a part of one."""
    head, _, part = name.partition(".")
    whole = parameters_of(model)[head]
    return {"sd": Parameter(0.0, whole.unit, minimum=0.0), "weights": Parameter(0.0)}.get(
        part, whole
    )


def with_values(model: AnyModel, values: Mapping[str, Any]) -> AnyModel:
    """Like `model.replace`, but quick and unchecked: for values that are traced or known good."""
    changed = _shallow_copy(model)
    for name, value in values.items():
        head, _, part = name.partition(".")
        new = _with_part(model, head, getattr(changed, head), part, value) if part else value
        object.__setattr__(changed, head, new)
    return changed


def forcings_of(model: Population) -> dict[str, Forcing]:
    values = {name: getattr(model, name) for name in parameters_of(model)}
    return {name: value for name, value in values.items() if isinstance(value, Forcing)}


def _with_part(model: Population, head: str, forcing: Any, part: str, value: Any) -> Any:
    value_of(model, f"{head}.{part}")
    changed = _shallow_copy(forcing)
    object.__setattr__(changed, part, value)
    return changed


def _shallow_copy(module: Any) -> Any:
    duplicate = object.__new__(type(module))
    vars(duplicate).update(vars(module))
    return duplicate


def _brief(value: Any) -> str:
    if isinstance(value, Forcing | Network):
        return type(value).__name__
    try:
        return repr(value) if isinstance(value, str | bool) else f"{float(value):.6g}"
    except (TypeError, ValueError):
        return " ".join(str(value).split())
