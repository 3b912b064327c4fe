"""Long tables, in which one column names the variable and another holds its value."""

import re
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._errors import InputError

if TYPE_CHECKING:
    import pandas

# These headers settle the choice where several columns could serve.
_VARIABLE_HEADERS = ("variable", "name", "output", "parameter")
_VALUE_HEADERS = ("value", "result", "measurement", "observed")
_NUMERAL = re.compile(r"[-+−]?[.,]?\d[\d.,\s]*(?:e[-+]?\d+)?", re.IGNORECASE)


class LongColumns(NamedTuple):
    variable: str
    value: str


def long_columns(
    columns: Any, is_wanted: Callable[[str], bool], besides: Collection[str]
) -> LongColumns | None:
    """The two columns of a long table; None if a wanted variable has a column, or none is named.

    `besides` are columns with another job, such as time.
    """
    free = {name: np.asarray(columns[name]) for name in columns if name not in besides}
    if any(is_wanted(str(name)) for name in free):
        return None
    words = {
        name: {cell for cell in cells if isinstance(cell, str)}
        for name, cells in free.items()
        if cells.ndim == 1 and cells.dtype.kind in "OU"
    }
    naming = [name for name, own in words.items() if any(map(is_wanted, own))]
    if not naming:
        return None
    variable = _only(naming, _VARIABLE_HEADERS, "names the variable")
    numeric = [
        name
        for name, cells in free.items()
        if name != variable
        and cells.ndim == 1
        and (cells.dtype.kind in "fiu" or any(map(_NUMERAL.fullmatch, map(str, cells))))
    ]
    if not numeric:
        raise InputError(f"The column {variable!r} names variables. Add one with their values.")
    return LongColumns(variable, _only(numeric, _VALUE_HEADERS, "holds the values"))


def spelled_as(label: str, names: Collection[str]) -> str:
    """The name that a label stands for whatever its case, or else the label."""
    label = label.strip()
    alike = [name for name in names if name.casefold() == label.casefold()]
    return alike[0] if len(alike) == 1 else label


def spread(table: Any, found: LongColumns, names: Collection[str]) -> "pandas.DataFrame":
    """A column for each variable. Every row stays where it is, with its one value."""
    return _spread(table, found, names)[0]


def widened(
    table: Any, found: LongColumns, names: Collection[str], keys: Iterable[str] | None = None
) -> "pandas.DataFrame":
    """Like `spread`, with the rows joined that agree in `keys`, by default all other columns.

    Repeated values of a variable keep their own rows. Rows come in the order of the first key.
    """
    wide, variables = _spread(table, found, names)
    keys = [name for name in wide if name not in set(variables)] if keys is None else list(keys)
    columns = [wide[key] for key in keys]
    how: dict[str, Any] = {"dropna": False, "observed": True, "sort": False}
    # Counted from the end, so that the last row at a time has every variable's last value.
    repeat = -wide.groupby([*columns, variables], **how).cumcount(ascending=False)
    group = wide.groupby([*columns, repeat], **how).ngroup()
    order = np.lexsort([repeat, *(column.factorize(sort=True)[0] for column in columns[:1])])
    return wide.iloc[order].groupby(group.to_numpy()[order], sort=False).first()


def _spread(
    table: Any, found: LongColumns, names: Collection[str]
) -> tuple["pandas.DataFrame", "pandas.Series"]:
    import pandas

    try:
        table = pandas.DataFrame(dict(table)) if isinstance(table, Mapping) else table
    except ValueError:
        raise InputError("Every column of a long table needs one value for each row.") from None
    if not table.index.is_unique:
        table = table.reset_index(drop=True)
    labels, values = table[found.variable].astype(object), table[found.value]
    is_named = labels.notna() & (labels != "")
    if (stray := values[~is_named].dropna()).size:
        raise InputError(
            f"The value {stray.iloc[0]} has no name in the column {found.variable!r}. Fill it in, "
            "or remove the row."
        )
    variables = labels[is_named].map(lambda label: spelled_as(str(label), names))
    rest = table[is_named].drop(columns=list(found))
    if twice := [name for name in variables.unique() if name in rest]:
        raise InputError(f"{twice[0]!r} is both a column and a variable. Rename one.")
    own = {name: values[is_named].where(variables == name) for name in variables.unique()}
    wide = pandas.concat([rest, pandas.DataFrame(own)], axis=1)
    wide.attrs = table.attrs
    return wide, variables


def _only(candidates: list[Any], usual: tuple[str, ...], job: str) -> Any:
    chosen = [name for name in candidates if str(name).strip().lower() in usual] or candidates
    if len(chosen) > 1:
        raise InputError(
            f"This is a long table, but which of the columns {', '.join(map(repr, chosen))} {job}? "
            f"Call that one {usual[0]!r}."
        )
    return chosen[0]
