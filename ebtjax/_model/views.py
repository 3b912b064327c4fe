"""The `i` and `env` that a model's functions receive: named, read-only values."""

from collections.abc import Callable, Collection
from typing import Any, NamedTuple

from .._errors import ModelError, unknown_name


class Case(NamedTuple):
    """The discrete side of an individual: its stage's position and the conditions that hold."""

    stage: int = 0
    conditions: frozenset[str] = frozenset()


class _MissingNameError(ModelError, AttributeError):
    pass


class View:
    """Looks each name up when it is read, so only what a function uses is ever computed."""

    __slots__ = ("_kind", "_lookup", "_names")

    def __init__(self, kind: str, names: Collection[str], lookup: Callable[[str], Any]) -> None:
        self._kind, self._names, self._lookup = kind, names, lookup

    def __getattr__(self, name: str) -> Any:
        if name not in self._names:
            raise _MissingNameError(unknown_name(self._kind, name, self._names))
        return self._lookup(name)

    __getitem__ = __getattr__

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __repr__(self) -> str:
        return f"<{', '.join(self._names)}>"


class StageName(str):
    """A stage's name, which refuses comparison with a misspelt one."""

    known: tuple[str, ...]

    def __new__(cls, name: str, known: tuple[str, ...]) -> "StageName":
        self = super().__new__(cls, name)
        self.known = known
        return self

    def __eq__(self, other: object) -> bool:
        if other not in self.known:
            raise ModelError(unknown_name("stage", other, self.known))
        return str(self) == str(other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = str.__hash__
