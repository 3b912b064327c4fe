"""Refuses a misspelt name in a model's class, which would silently leave a default in force."""

import dataclasses
import difflib
import warnings
from collections.abc import Iterator
from types import CodeType
from typing import Any

from .._errors import ModelError
from .model import Model, Population
from .quantities import quantities_of

_LEAST_LIKENESS = 0.8
# What else people call the methods whose default does nothing.
_SYNONYMS = {
    **dict.fromkeys(["reproduction", "fertility", "births", "birth_rate"], "fecundity"),
    **dict.fromkeys(["death", "deaths", "death_rate", "mortality_rate", "survival"], "mortality"),
    **dict.fromkeys(["recruitment", "immigration"], "inflow"),
}


def refuse_misspellings(owner: Population) -> None:
    """A suspect is a name that nothing reads, and that is very like an inherited one."""
    classes = [cls for cls in type(owner).__mro__ if cls not in Model.__mro__]
    read = {name for cls in classes for value in vars(cls).values() for name in _names_in(value)}
    fields = {field.name for field in dataclasses.fields(owner)}
    harmless = read | fields | set(quantities_of(owner))
    for cls in classes:
        inherited = {name for base in cls.__bases__ for name in dir(base)}
        meant = {name.lower(): name for name in sorted(inherited) if not name.startswith("_")}
        for name in sorted(set(vars(cls)) - inherited - harmless):
            nearest = difflib.get_close_matches(name.lower(), meant, 1, _LEAST_LIKENESS)
            if nearest == ["flows"] and "Flow" not in _names_in(vars(cls)[name]):
                continue  # a river has a flow too
            if nearest and not name.startswith("_") and meant[nearest[0]] not in vars(cls):
                raise ModelError(
                    f"{cls.__name__}.{name} is never used. Did you mean {meant[nearest[0]]!r}? If "
                    "not, rename it or begin it with an underscore."
                )
            # Only a warning, since such a name may well be that of a helper for other classes.
            usual = _SYNONYMS.get(name)
            if usual and not any(usual in vars(own) for own in classes):
                warnings.warn(
                    f"{cls.__name__}.{name} is never used, and there is no {usual!r}, so that rate "
                    f"is 0. Write a method {usual}, or begin {name} with an underscore.",
                    stacklevel=2,
                )


def _names_in(value: Any) -> Iterator[str]:
    """The attributes and strings in a method's code, and in that of the functions inside it."""
    for wrapped in ("fget", "func", "__wrapped__", "__code__"):
        if hasattr(value, wrapped):
            yield from _names_in(getattr(value, wrapped))
    if isinstance(value, CodeType):
        yield from value.co_names
        for constant in value.co_consts:
            yield from [constant] if isinstance(constant, str) else _names_in(constant)
