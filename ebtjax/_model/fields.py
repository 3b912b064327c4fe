"""Parameters and options: the fields of a model, with their units and allowed values."""

import dataclasses
import inspect
import math
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import numpy as np

from .._errors import InputError, ModelError, unknown_name, whole
from .forcing import Forcing, FunctionOfTime
from .network import Network, has_weights
from .numbers import is_traced
from .species import Each

_KEY = "ebtjax"


@dataclass(frozen=True)
class Parameter:
    """What a model declares about one of its parameters."""

    default: Any
    unit: str = ""
    description: str = ""
    minimum: float = -math.inf
    maximum: float = math.inf
    positive: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        return () if callable(self.default) else np.shape(self.default)

    def allows(self, values: Any) -> Any:
        inside = (abs(values) < math.inf) & (values >= self.minimum) & (values <= self.maximum)
        return inside & (values > 0) if self.positive else inside

    def range_in_words(self) -> str:
        bounds = ["finite"]
        if self.positive and self.minimum <= 0:
            bounds.append("above 0")
        elif self.minimum > -math.inf:
            bounds.append(f"at least {self.minimum:g}")
        if self.maximum < math.inf:
            bounds.append(f"at most {self.maximum:g}")
        return " and ".join(bounds)

    def check(self, name: str, value: Any) -> None:
        if isinstance(value, Forcing):
            value = value.known_values()
        value = value.values if isinstance(value, Each) else value
        if is_traced(value) or isinstance(value, eqx.Module):  # a network, or the whole model
            return
        values = np.asarray(value)
        if values.dtype.kind not in "fiub":
            raise InputError(f"Parameter {name} must be a number, not {value!r}.")
        refused = np.flatnonzero(~self.allows(values))
        if refused.size:
            position = f" (entry {refused[0]}, counting from 0)" if values.ndim else ""
            raise InputError(
                f"Parameter {name} = {values.flat[refused[0]]:g}{position} is out of range: it "
                f"must be {self.range_in_words()}. The range is set by ebt.parameter(minimum=, "
                "maximum=) in the model."
            )

    def field(self) -> Any:
        takes_network = self.default is dataclasses.MISSING or has_weights(self.default)
        return _field(self, converter=_as_leaf_or_network if takes_network else _as_leaf)


@dataclass(frozen=True)
class Option:
    """What a model declares about one of its options."""

    default: Any
    description: str = ""
    choices: tuple[Any, ...] = ()

    def check(self, name: str, value: Any) -> None:
        if is_traced(value):
            raise InputError(f"{name} is an option: it cannot be traced, swept or differentiated.")
        if self.choices and value not in self.choices:
            raise InputError(unknown_name(name, value, map(str, self.choices)))

    def field(self) -> Any:
        is_count = type(self.default) is int
        converter = (lambda value: _as_hashable(whole(value))) if is_count else _as_hashable
        return _field(self, static=True, converter=converter)


def parameter(
    default: Any,
    unit: str,
    description: str,
    *,
    minimum: float | None = 0.0,
    maximum: float | None = None,
    positive: bool = False,
) -> Any:
    """Declare a number that can be set, swept, fitted, differentiated or forced.

    Values must lie from `minimum` to `maximum` (`None` is no bound), and `positive` rules out 0.
    The default may also be an array, or an Equinox module that the model's methods call.
    """
    lowest = -math.inf if minimum is None else minimum
    highest = math.inf if maximum is None else maximum
    return Parameter(default, unit, description, lowest, highest, positive).field()


def option(default: Any, description: str, *, choices: tuple[Any, ...] = ()) -> Any:
    """Declare a fixed choice that plain Python can test. Each value compiles separately."""
    choices = choices or ((False, True) if isinstance(default, bool) else ())
    return Option(default, description, tuple(choices)).field()


def declared(cls: type) -> dict[str, Parameter | Option]:
    return {f.name: f.metadata[_KEY] for f in dataclasses.fields(cls) if _KEY in f.metadata}


def parameters_of(model: Any) -> dict[str, Parameter]:
    return {n: d for n, d in declared(type(model)).items() if isinstance(d, Parameter)}


def options_of(model: Any) -> dict[str, Option]:
    return {n: d for n, d in declared(type(model)).items() if isinstance(d, Option)}


def complete_fields(cls: type, reserved: frozenset[str]) -> None:
    """Turn a class body's plain values into fields, before the dataclass is made.

    A dataclass would silently ignore `mu = 0.1` in a subclass, for want of an annotation.
    """
    inherited: dict[str, Parameter | Option] = {}
    for base in reversed(cls.__mro__[1:]):
        if dataclasses.is_dataclass(base):
            inherited |= declared(base)
    annotations = cls.__annotations__ = inspect.get_annotations(cls)
    for name, value in list(vars(cls).items()):
        if isinstance(value, dataclasses.Field):
            if name in reserved:
                raise ModelError(
                    f"{cls.__name__}.{name}: the model interface uses the name {name!r} itself. "
                    f"Rename the parameter, for instance to {name}_value."
                )
            annotations.setdefault(name, Any)
        elif name in reserved:
            annotations.pop(name, None)
        elif name in inherited:
            annotations.setdefault(name, Any)
            setattr(cls, name, dataclasses.replace(inherited[name], default=value).field())
        elif name in annotations and "ClassVar" not in str(annotations[name]):
            is_option = value is None or isinstance(value, str | bool)
            setattr(cls, name, option(value, "") if is_option else Parameter(value).field())
    for name in [name for name in annotations if name not in vars(cls)]:
        if "ClassVar" not in str(annotations[name]):
            setattr(cls, name, Parameter(dataclasses.MISSING).field())


def _field(declaration: Parameter | Option, **keywords: Any) -> Any:
    if isinstance(declaration.default, int | float | str):
        keywords["default"] = declaration.default
    elif declaration.default is not dataclasses.MISSING:
        keywords["default_factory"] = lambda: declaration.default
    return eqx.field(metadata={_KEY: declaration}, kw_only=True, **keywords)


def _as_leaf(value: Any) -> Any:
    if isinstance(value, Forcing):
        return value
    if callable(value):
        return FunctionOfTime(value)
    if isinstance(value, int):
        return float(value)
    if isinstance(value, list | tuple) and not is_traced(value):
        return np.asarray(value)
    return value


def _as_leaf_or_network(value: Any) -> Any:
    if isinstance(value, Network):
        return value
    return Network(value) if has_weights(value) else _as_leaf(value)


def _as_hashable(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    return tuple(value) if isinstance(value, list) else value
