"""What differs between an ensemble's members, checked against the model."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import jax
import numpy as np

from .._engine.state import State
from .._errors import InputError, whole
from .._model.fields import declared
from .._model.model import Model, declaration_of, value_of
from .._model.numbers import as_floats, is_traced
from .._model.probe import blueprint_of
from .._model.start import START, flat_start


@dataclass(frozen=True)
class Members:
    """Arrays whose first axis runs over the members.

    Attributes:
        values: parameters by name, and entries of the start as "start.food".
        labels: columns of text or categories, which only go along to the result.
        start: each member's whole start, if they have their own.
    """

    count: int
    values: Mapping[str, Any]
    labels: Mapping[str, np.ndarray] = field(default_factory=dict)
    start: State | Mapping[str, Any] | None = None

    def take(self, rows: Any) -> "Members":
        values, labels, start = jax.tree.map(
            lambda x: x[rows], (self.values, self.labels, self.start)
        )
        return Members(len(rows), values, labels, start)


def checked_members(model: Model, table: Any, start: Any = None) -> Members:
    """From a mapping or DataFrame of columns, or a count. `start` is kept if it is per member."""
    table = whole(table)
    counts = {"members": int(table)} if isinstance(table, Integral) else {}
    if not counts and not hasattr(table, "items"):
        raise InputError('members must be a table such as {"mu": [0.1, 0.2]}, or a count.')
    values, labels = {}, {}
    for name, column in ({} if isinstance(table, Integral) else table).items():
        name = str(name)
        is_category = str(getattr(column, "dtype", "")) == "category"
        column = jax.numpy.asarray(column) if is_traced(column) else np.asarray(column)
        if column.ndim == 0:
            raise InputError(
                f"{name} needs one value for each member. To give all the same, set it in the "
                "model or the start."
            )
        counts[name] = len(column)
        if not _is_known(model, name) and (is_category or _is_text(column)):
            labels[name] = column.astype(str)
        else:
            values[name] = _checked_column(model, name, column)
    own_start = _members_starts(model, start)
    if own_start is not None:
        counts["start"] = len(jax.tree.leaves(own_start)[0])
    if len(set(counts.values())) != 1 or min(counts.values()) < 1:
        raise InputError(
            f"An ensemble needs one or more members, and the same number in every column, not "
            f"{counts}. For every combination of some values, use ebt.grid."
        )
    return Members(min(counts.values()), values, labels, own_start)


def split_values(values: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The parameters, and the entries of the start without their prefix."""
    entries = {n.removeprefix(START): v for n, v in values.items() if n.startswith(START)}
    return {n: v for n, v in values.items() if not n.startswith(START)}, entries


def _is_known(model: Model, name: str) -> bool:
    return name.startswith(START) or name.partition(".")[0] in declared(type(model))


def _is_text(column: Any) -> bool:
    if column.dtype.kind not in "OUST":
        return False
    try:
        column.astype(float)  # numbers as text under an unknown name are a slip, not labels
    except (TypeError, ValueError):
        return True
    return False


def _checked_column(model: Model, name: str, column: Any) -> Any:
    if name.startswith(START):
        layout = blueprint_of(model).layout
        return next(iter(flat_start(layout, {name.removeprefix(START): column}).values()))
    current = value_of(model, name)
    part = name.partition(".")[2]
    own, column = declaration_of(model, name), as_floats(column, name)
    shape = np.shape(current) if part else own.shape
    if column.shape[1:] != shape:
        raise InputError(f"{name} must have shape {('members', *shape)}, not {column.shape}.")
    if part != "sd":
        own.check(name, column)
    elif not is_traced(column) and not np.all(column >= 0):
        raise InputError(f"{name} is a standard deviation, and must be 0 or more.")
    return column


def _members_starts(model: Model, start: Any) -> State | dict[str, Any] | None:
    if isinstance(start, State):
        return None if start.members is None else start
    if not isinstance(start, list | tuple):
        return None
    if not all(isinstance(each, State) for each in start):
        start = [flat_start(blueprint_of(model).layout, each) for each in start]
    try:
        return jax.tree.map(lambda *each: np.stack(each), *start)
    except (TypeError, ValueError):
        raise InputError(
            "The members' starts must all have the same entries and the same number of cohorts. "
            "Pad the shorter ones with cohorts of number 0."
        ) from None
