"""From a table to one list of the observed values. What cannot be used is refused."""

import os
import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..._errors import InputError, advice, check_known, unknown_name
from ..._model.fields import parameters_of
from ..._model.model import Model
from ..._model.probe import blueprint_of
from ..._model.start import START
from .distributions import FAMILIES, ErrorFamily

EXPOSURE = "exposure"
_CLASS_COLUMN = re.compile(r"(.+_histogram)\[(\d+)\]")


class Data(NamedTuple):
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


class Observations(NamedTuple):
    """One entry for each value that is not missing, ordered by series, output, class and time."""

    series: np.ndarray
    output: np.ndarray
    size_class: np.ndarray
    time: np.ndarray
    value: np.ndarray
    exposure: np.ndarray  # the factor from the model's output to what was observed

    def place(self, position: int) -> str:
        name, label = self.output[position], self.series[position]
        name += f"[{self.size_class[position]}]" if name.endswith("_histogram") else ""
        return f"{name} at time {self.time[position]:g}" + (f" of series {label}" if label else "")


def read_data(
    model: Model, data: Any, outputs: Iterable[str] | Mapping[str, str] | None, series: str | None
) -> Data:
    columns = _columns(data)
    if "time" not in columns:
        raise InputError(f'The data need a column "time", but have: {", ".join(columns)}.')
    check_known("column", [] if series is None else [series], columns, advice("`series=`"))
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
        times=times[used],
        labels=labels[used].astype(str),
        observed={name: x[used] for name, x in observed.items()},
        known={n: _numbers(columns, n)[used] for n in known if n not in chosen.values()},
        exposure=_numbers(columns, EXPOSURE)[used] if special != known else None,
    )


def families_of(data: Data, errors: str | Mapping[str, str]) -> dict[str, ErrorFamily]:
    names = errors if isinstance(errors, Mapping) else dict.fromkeys(data.observed, errors)
    check_known("observed output", names, data.observed, advice("`errors=`"))
    families = {}
    for output, values in data.observed.items():
        if output not in names:
            raise InputError(advice(f"`errors=` names no distribution for {output}. Add one."))
        if not isinstance(names[output], str) or names[output] not in FAMILIES:
            raise InputError(unknown_name("error distribution", names[output], FAMILIES))
        families[output] = FAMILIES[names[output]]
        _check_values(data, output, values, families[output])
    if data.exposure is not None and not any(family.counts for family in families.values()):
        raise InputError(
            f"The column {EXPOSURE} applies to counts, but no output has a poisson or "
            + advice("negative_binomial error. Choose one with `errors=`, or remove the column.")
        )
    return families


def collect(data: Data, families: Mapping[str, ErrorFamily], labels: list[str]) -> Observations:
    parts = []
    for label in labels:
        own = np.flatnonzero(data.labels == label)
        own = own[np.argsort(data.times[own], kind="stable")]
        for output, values in data.observed.items():
            classes, rows = np.nonzero(~np.isnan(values[own].T))
            rows, count = own[rows], len(rows)
            exposure = _exposure(data, rows) if families[output].counts else np.ones(count)
            names = np.full(count, label), np.full(count, output)
            parts.append((*names, classes, data.times[rows], values[rows, classes], exposure))
    return Observations(*map(np.concatenate, zip(*parts, strict=True)))


def output_names(model: Model) -> list[str]:
    blueprint = blueprint_of(model)
    populations = blueprint.layout.populations.values()
    histograms = [f"{p.qualified(name)}_histogram" for p in populations for name in p.units]
    names = [*blueprint.layout.sources, *blueprint.forced, *histograms]
    return [name for name in names if name != "time"]


def label_of(value: object) -> str:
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
        check_known("output", [output], available)
        check_known("column", [column], columns)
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
        if (rows := np.flatnonzero(has_value & ~is_given)).size:
            raise InputError(
                f"Row {rows[0]} (counting from 0) has an observation but no {name}. Fill it in, "
                "or remove the row."
            )
    if label := min(set(labels[has_label]) - set(labels[has_value]), default=None):
        raise InputError(f"There are no usable rows for series {label}: every value is missing.")
    return np.isfinite(times) & has_label


def _check_values(data: Data, output: str, values: np.ndarray, family: ErrorFamily) -> None:
    rows, classes = np.nonzero(~np.isnan(values) & ~family.allows(values))
    if not rows.size:
        return
    value, remedy = values[rows[0], classes[0]], "Write NaN for a missing value."
    if value == 0:
        remedy = advice(
            'For counts with zeros use `errors="negative_binomial"` or "poisson", else "normal".'
        )
    elif family.counts and 0 < value < np.inf:
        remedy = f"Give the counts themselves, and the sampled volume as a column {EXPOSURE}."
    others = f" (and in {rows.size - 1} more)" if rows.size > 1 else ""
    raise InputError(
        f"{output} is {value:g} in the row {data.place(rows[0])}{others}, but a {family.name} "
        f"error needs {family.needs}. " + remedy
    )


def _exposure(data: Data, rows: np.ndarray) -> np.ndarray:
    if data.exposure is None:
        return np.ones(len(rows))
    if (row := next((k for k in rows if not 0 < data.exposure[k] < np.inf), None)) is not None:
        raise InputError(
            f"{EXPOSURE} is {data.exposure[row]:g} {data.place(row)}, but a count needs a positive "
            "one. Fill it in, or write NaN for the count."
        )
    return data.exposure[rows]
