"""How results print, and give their values by name."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._errors import UnknownNameError, unknown_name
from .._model.numbers import is_traced
from .._text import aligned


def number(value: Any, unit: str = "") -> str:
    if is_traced(value):
        return "traced"
    values = np.asarray(value)
    if values.ndim:
        known = values[~np.isnan(values)]
        text = f"{known.min():.6g} to {known.max():.6g}" if known.size else "no values"
    else:
        text = f"{values[()]:.7g}"
    return f"{text} {unit}".rstrip()


def per(time_unit: str) -> str:
    return f"1/{time_unit}" if time_unit else ""


def lines(heading: str, rows: Iterable[Sequence[str]]) -> str:
    """A heading over aligned columns."""
    return "\n".join([heading, *aligned(list(rows))])


@dataclass(frozen=True, eq=False, repr=False)
class Values:
    """A result that holds parameters and outputs by name."""

    _values: Mapping[str, Any]

    def keys(self) -> list[str]:
        return list(self._values)

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __getitem__(self, name: str) -> Any:
        if name not in self._values:
            raise UnknownNameError(unknown_name("parameter or output", name, self._values))
        return self._values[name]

    def _under(self, heading: str) -> str:
        return lines(heading, [(name, number(self[name])) for name in self])
