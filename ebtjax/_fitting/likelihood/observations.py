"""From a table to one list of the observed values. What cannot be used is refused."""

import os
import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..._engine.loop.outputs import output_of
from ..._errors import InputError, advice, check_known, unknown_name
from ..._model.fields import parameters_of
from ..._model.model import Model
from ..._model.probe import blueprint_of
from ..._model.start import START
from .distributions import ErrorFamily

EXPOSURE = "exposure"
_CLASS_COLUMN = re.compile(r"(.+)\[(\d+)\]")
_ROUNDED = 0.02  # proportions that were rounded add up to within this of 1

Outputs = Iterable[str] | Mapping[str, str | Iterable[str]] | None


class Data(NamedTuple):
    """Columns of one length. Missing values are NaN.

    An observed quantity has the name of its output, or where several observe one, of its column.

    Attributes:
        labels: each row's series, or "" if there is only one.
        observed: by name, with the axes (row, size class).
        outputs, columns: the output and the column of each of those.
        known: the values of parameters, or of the start, that were set for each series.
        besides: further columns that were asked for.
    """

    times: np.ndarray
    labels: np.ndarray
    observed: dict[str, np.ndarray]
    outputs: dict[str, str]
    columns: dict[str, str]
    known: dict[str, np.ndarray]
    besides: dict[str, np.ndarray]
    exposure: np.ndarray | None

    def place(self, row: int) -> str:
        series = f" of series {self.labels[row]}" if self.labels[row] else ""
        return f"at time {self.times[row]:g}{series}"

    def aliases(self, name: str) -> tuple[str, ...]:
        """What an option may call an observed quantity, the most particular first."""
        return name, self.columns[name], self.outputs[name], output_of(self.outputs[name])

    def by_observed(self, option: str, given: Mapping[str, Any]) -> dict[str, Any]:
        """An option's values by observed quantity, whether it names outputs or columns."""
        aliases = {name: self.aliases(name) for name in self.observed}
        known = dict.fromkeys(alias for own in aliases.values() for alias in own)
        check_known("observed output", given, known, advice(f"`{option}=`"))
        found = {name: [given[x] for x in own if x in given] for name, own in aliases.items()}
        return {name: values[0] for name, values in found.items() if values}


class Protocol(NamedTuple):
    """What the values of one observed quantity are.

    Attributes:
        lengths: for totals, each row's length of time.
        limits: each row's limit of detection.
        factors: the known selectivity of each class.
        size_cv: how sizes scatter within a cohort, as a share of their mean.
    """

    family: type[ErrorFamily]
    lengths: np.ndarray | None
    limits: np.ndarray | None
    factors: np.ndarray
    size_cv: float | None

    @property
    def has_exposure(self) -> bool:
        return self.family.counts and not self.family.is_composition


class Observations(NamedTuple):
    """One entry for each value that is not missing, ordered by series, name, class and time."""

    series: np.ndarray
    output: np.ndarray  # the name of the observed quantity
    size_class: np.ndarray
    time: np.ndarray
    end: np.ndarray  # of the interval of a total; else the time
    value: np.ndarray
    exposure: np.ndarray
    factor: np.ndarray  # from the model's output to what was observed
    limit: np.ndarray  # of detection, or NaN
    sample: np.ndarray  # one number for all classes in a row
    size: np.ndarray  # of the sample, in a composition; else NaN

    def place(self, position: int) -> str:
        name, label = self.output[position], self.series[position]
        name += f"[{self.size_class[position]}]" * self.size_class[self.output == name].any().item()
        return f"{name} at time {self.time[position]:g}" + (f" of series {label}" if label else "")

    def take(self, positions: Any) -> "Observations":
        return Observations(*(column[positions] for column in self))


def read_data(
    model: Model, data: Any, outputs: Outputs, series: str | None, besides: Collection[str] = ()
) -> Data:
    columns = _columns(data, [x for name, x in pairs_of(outputs) if name.endswith("_histogram")])
    columns, outputs = _by_species(model, columns, outputs)
    if "time" not in columns:
        raise InputError(f'The data need a column "time", but have: {", ".join(columns)}.')
    check_known("column", [] if series is None else [series], columns, advice("`series=`"))
    check_known("column", besides, columns)
    times = _numbers(columns, "time")
    labels = _labels(columns.pop(series or "series", None), len(times))
    del columns["time"]
    reported = output_names(model)
    available = [*reported, *besides, *(column for _, column in pairs_of(outputs))]
    known = [n for n in columns if n not in available and _is_setting(model, n)]
    has_exposure = EXPOSURE in columns and EXPOSURE not in known
    special = [*known, *besides, *[EXPOSURE] * has_exposure]
    chosen = _chosen(model, reported, [name for name in columns if name not in special], outputs)
    observed = {name: _numbers(columns, column, True) for name, (_, column) in chosen.items()}
    used = _usable_rows(times, labels, observed)
    return Data(
        times=times[used],
        labels=labels[used].astype(str),
        observed={name: x[used] for name, x in observed.items()},
        outputs={name: output for name, (output, _) in chosen.items()},
        columns={name: column for name, (_, column) in chosen.items()},
        known={name: _numbers(columns, name)[used] for name in known},
        besides={name: _numbers(columns, name)[used] for name in besides},
        exposure=_numbers(columns, EXPOSURE)[used] if has_exposure else None,
    )


def pairs_of(outputs: Outputs) -> list[tuple[str, str]]:
    """Each output that is named, with each of its columns."""
    names = [outputs] if isinstance(outputs, str) else () if outputs is None else outputs
    if not isinstance(names, Mapping):
        return [(name, name) for name in dict.fromkeys(names)]
    is_many = {output: isinstance(own, list | tuple) for output, own in names.items()}
    return [(n, str(x)) for n, own in names.items() for x in (own if is_many[n] else [own])]


def collect(data: Data, protocols: Mapping[str, Protocol], labels: list[str]) -> Observations:
    usable = {name: _usable_values(data, name, own) for name, own in protocols.items()}
    parts = []
    for label in labels:
        own = np.flatnonzero(data.labels == label)
        own = own[np.argsort(data.times[own], kind="stable")]
        for k, (name, protocol) in enumerate(protocols.items()):
            values, (family, lengths, limits, factors, _) = usable[name], protocol
            classes, rows = np.nonzero(~np.isnan(values[own].T))
            rows, ones = own[rows], np.ones(len(rows))
            exposure = _exposure(data, rows) if protocol.has_exposure else ones
            part = Observations(
                series=np.full(len(rows), label),
                output=np.full(len(rows), name),
                size_class=classes,
                time=data.times[rows],
                end=data.times[rows] + (0.0 if lengths is None else lengths[rows]),
                value=values[rows, classes],
                exposure=exposure,
                factor=exposure * factors[classes],
                limit=np.nan * ones if limits is None else limits[rows],
                sample=k * len(data.times) + rows,
                size=np.nansum(values, axis=1)[rows] if family.is_composition else np.nan * ones,
            )
            parts.append(part)
    return Observations(*map(np.concatenate, zip(*parts, strict=True)))


def output_names(model: Model) -> list[str]:
    blueprint = blueprint_of(model)
    populations = blueprint.layout.populations.values()
    histograms = [f"{p.qualified(name)}_histogram" for p in populations for name in p.units]
    names = [*blueprint.layout.sources, *blueprint.forced, *histograms]
    return [own for name in names if name != "time" for own in blueprint.layout.columns(name)]


def label_of(value: object) -> str:
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)


def _columns(data: Any, named: Collection[str]) -> dict[str, Any]:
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
        if match[1].endswith("_histogram") or match[1] in named:
            classes.setdefault(match[1], {})[int(match[2])] = _numbers(columns, match[0])
            del columns[match[0]]
    for name, parts in classes.items():
        if sorted(parts) != list(range(len(parts))):
            raise InputError(f"The columns {name}[k] must count from 0, not {sorted(parts)}.")
        columns[name] = np.stack([parts[k] for k in range(len(parts))], axis=1)
    return columns


def _by_species(
    model: Model, columns: dict[str, Any], outputs: Outputs
) -> tuple[dict[str, Any], Outputs]:
    """With a column and an output for each species, where a name stands for all of them."""
    entries, pairs = blueprint_of(model).layout.columns, []
    for output, column in pairs_of(list(columns) if outputs is None else outputs):
        names = entries(output)
        if names == [output]:
            pairs.append((output, column))
            continue
        headers = [column + name.removeprefix(output) for name in names]
        if column in columns and np.shape(columns[column])[1:] == (len(names),):
            columns |= zip(headers, np.asarray(columns.pop(column)).T, strict=True)
        if column in columns or not set(headers) & set(columns):
            raise InputError(
                f"{output} has a value for each species. Name the one that was observed, as in "
                f"{names[0]}. For their sum, add an ebt.derived value to the model."
            )
        pairs += [pair for pair in zip(names, headers, strict=True) if pair[1] in columns]
    chosen = {output: [x for name, x in pairs if name == output] for output, _ in pairs}
    return columns, None if outputs is None else chosen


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
    model: Model, available: list[str], columns: list[str], outputs: Outputs
) -> dict[str, tuple[str, str]]:
    """The output and the column of each observed quantity."""
    pairs = pairs_of(columns if outputs is None else outputs)
    shared = [output for output, _ in pairs]
    chosen = {pair[shared.count(pair[0]) > 1]: pair for pair in pairs}
    if len(chosen) < len(pairs):
        raise InputError(advice("`outputs=` gives one name to two observed columns. Rename one."))
    for output, column in pairs:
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


def _usable_values(data: Data, name: str, protocol: Protocol) -> np.ndarray:
    """Checked, and without the samples of a composition that hold nobody."""
    values, family, limits = data.observed[name], protocol.family, protocol.limits
    if limits is not None:
        values = np.where(values <= limits[:, None], limits[:, None], values)
    _check_values(data, name, values, family)
    if limits is not None and not np.any((values != limits[:, None]) & ~np.isnan(values)):
        raise InputError(
            f"Every value of {name} is at or below its limit of detection, so none has a size. "
            + advice("Check `detection_limits=`, or leave the column out.")
        )
    if not family.is_composition:
        return values
    sizes = np.nansum(values, axis=1, keepdims=True)
    if values.shape[1] < 2 or not sizes.any():
        raise InputError(f"The composition {name} needs two or more classes, and some counts.")
    if np.all(np.abs(sizes[sizes > 0] - 1) < _ROUNDED) and np.nanmax(values % 1) > 0:
        raise InputError(
            f"The rows of {name} add up to 1, but a {family.name} error needs counts. Multiply "
            "each row by the number that was measured, or by its effective sample size."
        )
    return np.where(sizes > 0, values, np.nan)


def _check_values(data: Data, output: str, values: np.ndarray, family: type[ErrorFamily]) -> None:
    rows, classes = np.nonzero(~np.isnan(values) & ~family.allows(values))
    if not rows.size:
        return
    value, remedy = values[rows[0], classes[0]], "Write NaN for a missing value."
    if value == 0:
        remedy = advice(
            'For counts with zeros use `errors="negative_binomial"` or "poisson". For values '
            "too small to measure, give `detection_limits=`."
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
