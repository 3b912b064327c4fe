"""Observations in any of the forms that people keep, as the one form that a fit reads."""

import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np

from .._errors import InputError
from .._model.fields import parameters_of
from .._model.model import Model
from .._model.probe import blueprint_of
from .._model.start import START
from .calendars import check_calendars
from .classes import class_headers, size_class, with_histograms
from .long import long_columns, spelled_as, widened

HISTOGRAM = "_histogram"
_R_MISSING = -(2**31)  # R's NA among whole numbers, which reticulate passes on as it is
_MAY_BE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}\.\d{3}")


def without_r_marks(column: Any) -> Any:
    """The column itself, or if it has R's mark for a missing integer, a copy with NaN there."""
    values = np.asarray(column)
    if values.dtype.kind != "i" or not np.any(values == np.int64(_R_MISSING)):
        return column
    return np.where(values == _R_MISSING, np.nan, values)


def refuse_ambiguous_text(column: Any, header: str) -> None:
    """`read_table` leaves 1.500 as text in a column that it was not asked for; `float` guesses."""
    cells = np.ravel(column)
    for cell in cells if cells.dtype.kind in "OU" else ():
        if isinstance(cell, str) and _MAY_BE_THOUSANDS.fullmatch(cell):
            raise InputError(
                f"The column {header} is text, and '{cell}' may mean {float(cell):g} or "
                f"{cell.replace('.', '')}. Convert it to numbers, or give read_table its decimal=."
            )


def is_column_of(header: str, names: Collection[str]) -> bool:
    """Whether a header gives one of these outputs, or a class of one that is a histogram."""
    i_states = [name.removesuffix(HISTOGRAM) for name in names if name.endswith(HISTOGRAM)]
    is_class = bool(i_states) and size_class(header, i_states) is not None
    return is_class or spelled_as(header.partition("[")[0], names) in names or header in names


def in_columns(
    model: Model,
    data: Any,
    outputs: Iterable[str] | Mapping[str, str],
    besides: Collection[str],
    options: Mapping[str, Any],
) -> tuple[Any, Mapping[str, Any]]:
    """The data with a column for each output and class, and a run's options with their edges.

    Args:
        outputs: those that may be observed, or the column of each.
        besides: columns that have another job, such as that of the series.
    """
    if not hasattr(data, "keys"):
        return data, options  # the reader of columns says what is wrong
    check_calendars(model, data)
    if "time" not in data and getattr(getattr(data, "index", None), "name", None) == "time":
        data = data.reset_index()
    names: Any = [outputs] if isinstance(outputs, str) else outputs
    names = list(names.values() if isinstance(names, Mapping) else names)
    blueprint = blueprint_of(model)
    units = {
        population.qualified(name): unit
        for population in blueprint.layout.populations.values()
        for name, unit in population.units.items()
    }
    headers = {str(header): header for header in list(data.keys())}
    settings = [h for h in headers if h.startswith(START) or h in parameters_of(model)]
    besides = {"time", *besides, *settings} - {*names}
    given_columns = {name: data[header] for name, header in headers.items()}
    columns = {name: without_r_marks(column) for name, column in given_columns.items()}
    if any(columns[name] is not column for name, column in given_columns.items()):
        data = columns
    if "time" in columns and (
        found := long_columns(columns, lambda x: is_column_of(x, names), besides)
    ):
        data = columns = dict(widened({"time": columns["time"]} | columns, found, names))
    free = [h for h in columns if h not in {*besides, *names, *blueprint.layout.sources}]
    wanted = {name: unit for name, unit in units.items() if name + HISTOGRAM in names}
    classes = [own for own in class_headers(free, units) if own.i_state in (None, *wanted)]
    used = [h for h in columns if h in settings or h == "exposure" or is_column_of(h, names)]
    for header in used + [own.header for own in classes if wanted]:
        refuse_ambiguous_text(columns[header], header)
    given = options.get("histogram") or {}
    if not (wanted and classes and isinstance(given, Mapping)):
        return data, options
    columns, edges = with_histograms(columns, classes, wanted, given)
    return columns, {**options, "histogram": edges}
