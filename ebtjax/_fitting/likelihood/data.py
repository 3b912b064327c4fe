"""Reads a table or mapping of observations, and refuses what cannot be used."""

import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._errors import InputError, advice, unknown_name
from ..._model.fields import parameters_of
from ..._model.model import Model
from ..._model.probe import blueprint_of
from ..._model.start import START

EXPOSURE = "exposure"
_CLASS_COLUMN = re.compile(r"(.+_histogram)\[(\d+)\]")


@dataclass(frozen=True)
class Data:
    """Columns of one length. Missing values are NaN.

    Attributes:
        labels: each row's series, or "" if there is only one.
        observed: by output, with the axes (row, size class).
        known: the values of parameters, or of the start, that were set for each series.
    """

    times: np.ndarray
    labels: np.ndarray
    observed: dict[str, np.ndarray]
    known: dict[str, np.ndarray]
    exposure: np.ndarray | None

    def place(self, row: int) -> str:
        series = f" of series {self.labels[row]}" if self.labels[row] else ""
        return f"at time {self.times[row]:g}{series}"


def read_data(
    model: Model, data: Any, outputs: Iterable[str] | Mapping[str, str] | None, series: str | None
) -> Data:
    columns = _columns(data)
    if "time" not in columns:
        raise InputError(f'The data need a column "time", but have: {", ".join(columns)}.')
    if series is not None and series not in columns:
        raise InputError(advice("`series=`: ") + unknown_name("column", series, columns))
    times = _numbers(columns, "time")
    labels = _labels(columns.pop(series or "series", None), len(times))
    del columns["time"]
    available = output_names(model)
    known = [n for n in columns if n not in available and _is_setting(model, n)]
    special = [*known, *([EXPOSURE] if EXPOSURE in columns and EXPOSURE not in known else [])]
    chosen = _chosen(model, [name for name in columns if name not in special], outputs)
    observed = {output: _numbers(columns, name, True) for output, name in chosen.items()}
    used = _usable_rows(times, labels, observed)
    return Data(
        times[used],
        labels[used].astype(str),
        {name: x[used] for name, x in observed.items()},
        {name: _numbers(columns, name)[used] for name in known if name not in chosen.values()},
        _numbers(columns, EXPOSURE)[used] if special != known else None,
    )


def output_names(model: Model) -> list[str]:
    blueprint = blueprint_of(model)
    populations = blueprint.layout.populations.values()
    histograms = [f"{p.qualified(name)}_histogram" for p in populations for name in p.units]
    names = [*blueprint.layout.sources, *blueprint.forced, *histograms]
    return [name for name in names if name != "time"]


def label_of(value: Any) -> str:
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)


def _columns(data: Any) -> dict[str, Any]:
    if isinstance(data, str | os.PathLike):
        raise InputError(f"Read the file first: ebtjax.io.read_table({os.fspath(data)!r}).")
    if not hasattr(data, "keys"):
        raise InputError(
            'The data must be a DataFrame, or a dict such as {"time": times, "number": counts}, '
            f"not a {type(data).__name__}."
        )
    columns = {str(name): data[name] for name in list(data.keys())}
    if "time" not in columns and getattr(getattr(data, "index", None), "name", None) == "time":
        columns["time"] = data.index
    lengths = {name: np.shape(x)[0] if np.ndim(x) else 1 for name, x in columns.items()}
    if len(set(lengths.values())) > 1 or not all(map(np.ndim, columns.values())):
        raise InputError(f"Every column needs a value for each row, but the lengths are {lengths}.")
    classes: dict[str, dict[int, np.ndarray]] = {}
    for match in filter(None, map(_CLASS_COLUMN.fullmatch, list(columns))):
        classes.setdefault(match[1], {})[int(match[2])] = _numbers(columns, match[0])
        del columns[match[0]]
    for name, parts in classes.items():
        if sorted(parts) != list(range(len(parts))):
            raise InputError(f"The columns {name}[k] must count from 0, not {sorted(parts)}.")
        columns[name] = np.stack([parts[k] for k in range(len(parts))], axis=1)
    return columns


def _numbers(columns: Mapping[str, Any], name: str, has_classes: bool = False) -> np.ndarray:
    import pandas

    column = columns[name]
    values = np.asarray(column)
    if values.dtype.kind in "mM":
        raise InputError(
            f"The column {name} holds dates or durations. Give numbers in the model's unit of "
            "time; ebtjax.io.read_table converts the dates of a file."
        )
    is_missing = pandas.isna(values) | np.ma.getmask(column)
    try:
        values = np.where(is_missing, np.nan, values.astype(object)).astype(float)
    except (TypeError, ValueError) as error:
        raise InputError(f"The column {name} must hold numbers or NaN: {error}.") from None
    if values.ndim > 1 + has_classes:
        raise InputError(f"The column {name} needs one value a row, but has shape {values.shape}.")
    return values[:, None] if has_classes and values.ndim == 1 else values


def _labels(column: Any, rows: int) -> np.ndarray:
    import pandas

    if column is None:
        return np.full(rows, "", object)
    values = np.asarray(column, object)
    return np.array([None if pandas.isna(x) or x == "" else label_of(x) for x in values], object)


def _is_setting(model: Model, name: str) -> bool:
    return name.startswith(START) or name.partition(".")[0] in parameters_of(model)


def _chosen(
    model: Model, columns: list[str], outputs: Iterable[str] | Mapping[str, str] | None
) -> dict[str, str]:
    """The column of each output."""
    names = columns if outputs is None else [outputs] if isinstance(outputs, str) else outputs
    chosen = dict(names) if isinstance(names, Mapping) else {name: name for name in names}
    available = output_names(model)
    for output, column in chosen.items():
        if outputs is None and output not in available:
            raise InputError(
                f"The column {output!r} is nothing that {type(model).__name__} reports. "
                + unknown_name("output", output, available)
                + advice(" To leave columns out, or to say which output each one holds, give ")
                + advice("`outputs=`. For a column of series give `series=`.")
            )
        if output not in available:
            raise InputError(unknown_name("output", output, available))
        if column not in columns:
            raise InputError(unknown_name("column", column, columns))
    if not chosen:
        raise InputError(f"The data hold no output. Add a column for any of: {available}.")
    return chosen


def _usable_rows(
    times: np.ndarray, labels: np.ndarray, observed: Mapping[str, np.ndarray]
) -> np.ndarray:
    for name, values in observed.items():
        if np.isnan(values).all():
            reason = "every value is missing" if len(values) else "the table is empty"
            raise InputError(f"There are no usable rows for {name}: {reason}.")
    has_value = np.any([~np.isnan(x).all(axis=1) for x in observed.values()], axis=0)
    has_label = np.array([label is not None for label in labels])
    for name, is_given in (("time", np.isfinite(times)), ("series", has_label)):
        for row in np.flatnonzero(has_value & ~is_given):
            raise InputError(
                f"Row {row} (counting from 0) has an observation but no {name}. Fill it in, or "
                "remove the row."
            )
    for label in set(labels[has_label]) - set(labels[has_value]):
        raise InputError(f"There are no usable rows for series {label}: every value is missing.")
    return np.isfinite(times) & has_label
