"""Tables read for a model: members, a start and forcing. No column goes unused in silence."""

import difflib
import re
import warnings
from collections.abc import Collection, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._data.calendars import TIME_UNITS, Calendar, calendar_of, dated, forcing_calendars, unit_of
from ..._data.long import long_columns, spelled_as, spread
from ..._errors import InputError, advice, check_known, mention, unknown_name
from ..._model.fields import Parameter, options_of, parameters_of
from ..._model.forcing import Noise, Table
from ..._model.model import Model, forcings_of
from ..._model.probe import blueprint_of
from ..._model.species import SPECIES
from ..._model.start import START, cohort_keys
from .._files.decode import FilePath
from .read import locate_row, read_table
from .totals import warn_of_totals

if TYPE_CHECKING:
    import pandas as pd

_RESULT_COLUMNS = ("member", "status", "failure_time")
_AMOUNT = Parameter(0.0, minimum=0.0)


def read_members(
    path: FilePath, model: Model, *, labels: Iterable[str] = (), **options: Any
) -> "pd.DataFrame":
    """Read the members of an ensemble, one a row. Labels become categorical columns.

    Args:
        labels: columns that change nothing, and go along to the result as text.
        options: any keyword of `read_table`.
    """
    ranges = scalar_parameters(model)
    for name, forcing in forcings_of(model).items():
        if isinstance(forcing, Noise):
            ranges |= {f"{name}.mean": parameters_of(model)[name], f"{name}.sd": _AMOUNT}
    ranges |= {START + name: allowed for name, allowed in _start_ranges(model).items()}
    labels, fixed = [labels] if isinstance(labels, str) else list(labels), options_of(model)
    if name := min(set(labels) & {*ranges, *fixed}, default=None):
        raise InputError(f"{name} belongs to the model, so it cannot be a label.")
    table = read_table(
        path, names=ranges, text=[*labels, *fixed], required=labels, allow_missing=labels, **options
    )
    if name := next((name for name in fixed if name in table), None):
        raise InputError(
            f"{path}: {name} is an option, so it cannot differ between members. Remove the column. "
            + mention("model option", "Set it in the model")
            + "."
        )
    if "member" in table and np.array_equal(table["member"], np.arange(len(table))):
        del table["member"]  # the result counts them in the same way
    remedy = " To keep it as a label, pass `labels={name!r}`."
    _account_for(table, [*ranges, *labels, *fixed], "is only a label", remedy)
    warn_of_totals(table, "member")
    _check_ranges(table, ranges)
    table = table.rename(columns={n: f"table_{n}" for n in _RESULT_COLUMNS if n not in ranges})
    texts = [name for name in table if name not in ranges]
    return table.fillna(dict.fromkeys(texts, "")).astype(dict.fromkeys(texts, "category"))


def read_start(path: FilePath, model: Model, **options: Any) -> dict[str, Any]:
    """Read a start from a table with a row for each cohort. It takes the keywords of `read_table`.

    The columns are `number`, the i-states, and any variables of the environment. With several
    populations they are `prey_number`, `prey_length` and so on, and the shorter leave cells empty.
    """
    layout, ranges = blueprint_of(model).layout, _start_ranges(model)
    named = [own.qualified("stage") for own in layout.populations.values()]
    named += [own.qualified(SPECIES) for own in layout.populations.values() if own.species]
    ranges = {name: allowed for name, allowed in ranges.items() if name not in named}
    table = read_table(path, names=ranges, text=named, **options)
    _account_for(table, [*ranges, *named], "is not used")
    warn_of_totals(table, "cohort")
    start: dict[str, Any] = {}
    for name in (name for name in layout.variables if name in table):
        given = table[[name]].dropna()
        _check_ranges(given, ranges)
        if layout.shape(name) == (len(given),):
            start[name] = given.to_numpy()[:, 0]
            continue
        if len(np.unique(given)) != 1:
            raise InputError(f"{path}: {name} needs one value, in one row or the same in all.")
        start[name] = float(given.to_numpy()[0, 0])
    for population in layout.populations.values():
        own = [name for name in map(population.qualified, cohort_keys(population)) if name in table]
        cohorts = table[own].dropna(how="all")
        if len(gaps := np.argwhere(cohorts.isna().to_numpy())):
            place = locate_row(table, cohorts.index.tolist()[gaps[0, 0]])
            raise InputError(f"{place}: the cohort has no {own[gaps[0, 1]]}. Fill it in.")
        _check_ranges(cohorts, ranges)
        start |= {name: np.array(list(cohorts[name])) for name in own}
    if not start:
        raise InputError(f"{path} has none of the start's columns: {', '.join(ranges)}.")
    return start


def read_forcing(
    path: FilePath,
    model: Model,
    *,
    interpolation: str = "linear",
    columns: Mapping[str, str] | None = None,
    **options: Any,
) -> dict[str, Table]:
    """Read parameters that follow a table of times, for `model.replace(**forcing)`.

    A parameter's empty cells are interpolated over. It takes the keywords of `read_table`.

    Args:
        columns: the header of each parameter to read, and of "time". By default, all columns that
            are named after a parameter are read, and others get a warning.
    """
    ranges = scalar_parameters(model)
    if not isinstance(columns, Mapping | None):
        raise InputError(f'columns must be a dict such as {{"K": "chlorophyll"}}, not {columns!r}.')
    chosen = dict(columns or {})
    check_known("parameter", chosen, ["time", *ranges], mention("forcing columns", "columns"))
    if "time" in chosen:
        options["time_column"] = chosen.pop("time")
    headers = chosen or {name: name for name in ranges}
    names = list(headers.values())
    table = _in_models_unit(
        path, model, names=names, required=["time"], allow_missing=names, **options
    )
    if found := long_columns(table, lambda label: spelled_as(label, names) in names, ["time"]):
        table = spread(table, found, names)
    check_known("column", chosen.values(), map(str, table), str(path))
    if not chosen:
        _pass_over_others(table, ranges)
    headers = {name: header for name, header in headers.items() if header in table}
    _count_like(table, [x for name, x in forcing_calendars(model).items() if name not in headers])
    table = table.sort_values("time", kind="stable")
    forcing = {}
    for name in headers:
        rows: Any = table[["time", headers[name]]].set_axis(["time", name], axis=1).dropna()
        _check_ranges(rows, ranges)
        if len(twice := rows.index[rows.duplicated("time")]):
            raise InputError(f"{locate_row(rows, twice[0])}: {name} has this time twice. Keep one.")
        if len(rows) < 2:
            raise InputError(f"{path}: {name} needs values at two or more times.")
        own = Table(rows["time"], rows[name], interpolation=interpolation)
        forcing[name] = dated(own, calendar_of(table))
    return forcing


def read_timed(path: FilePath, model: Model, **options: Any) -> "pd.DataFrame":
    """`read_table`, with dates in the model's unit of time and counted as its forcing's are.

    `time_unit` and `origin` overrule that.
    """
    table = _in_models_unit(path, model, **options)
    _count_like(table, forcing_calendars(model).values())
    return table


def _in_models_unit(path: FilePath, model: Model, **options: Any) -> "pd.DataFrame":
    unit = options.pop("time_unit", None) or unit_of(model)
    table = read_table(path, time_unit=unit or "day", **options)
    if calendar_of(table) and unit is None:
        raise InputError(
            f"{path} has dates, but the model's unit of time, {model.time_unit!r}, is none of "
            f"{', '.join(TIME_UNITS)}. " + advice("Say which it is, as `time_unit='day'`.")
        )
    return table


def _count_like(table: "pd.DataFrame", others: Iterable[Calendar | None]) -> None:
    """Move a table's time 0 to that of other tables, unless the user has chosen it."""
    own, common = calendar_of(table), next(filter(None, others), None)
    if own is None or common is None or own.is_stated or common.unit != own.unit:
        return
    if (own.origin.tzinfo is None) != (common.origin.tzinfo is None):
        raise InputError(
            f"Of {table.attrs['source']} and the forcing, only one has dates with a time zone. If "
            + advice(f"both are in one zone, pass `origin={common.origin.date().isoformat()!r}`.")
        )
    table["time"] += common.time_of(own.origin)
    table.attrs.update(common.as_attrs().items())


def scalar_parameters(model: Model) -> dict[str, Parameter]:
    return {name: each for name, each in parameters_of(model).items() if not each.shape}


def _start_ranges(model: Model) -> dict[str, Parameter]:
    layout, free = blueprint_of(model).layout, Parameter(0.0)
    ranges = {name: free if name in layout.signed else _AMOUNT for name in layout.variables}
    for population in layout.populations.values():
        keys = [key for key in cohort_keys(population) if key != "stage"]
        ranges |= {population.qualified(key): _AMOUNT if key == "number" else free for key in keys}
    return ranges


def _account_for(
    table: "pd.DataFrame", known: Collection[str], fate: str, remedy: str = ""
) -> None:
    """Refuse other columns that hold numbers or resemble a known one, and warn of the rest."""
    for name in [name for name in table if name not in known and table[name].dropna().empty]:
        del table[name]  # with no values, it has nothing to lose
    source = table.attrs["source"]
    for name in (str(name) for name in table if name not in known):
        if table[name].dtype.kind in "fiu" or _is_slip(name, known):
            hint = f" For the start, write {START}{name}." if START + name in known else ""
            problem = unknown_name("column", name, known) + hint
            other_way = advice(remedy.format(name=name))
            raise InputError(f"{source}: {problem} Rename or remove it." + other_way)
        warnings.warn(f"{source}: the text in column {name!r} {fate}.", stacklevel=3)


def _pass_over_others(table: "pd.DataFrame", known: Collection[str]) -> None:
    """A logger's file has many columns. Only one that may be a parameter mistyped is refused."""
    source, used = table.attrs["source"], [name for name in known if name in table]
    others = [str(n) for n in table if n not in ("time", *known) and not table[n].dropna().empty]
    if slips := [name for name in others if _is_slip(name, known)]:
        problem = unknown_name("column", slips[0], known)
        raise InputError(
            f"{source}: {problem} Rename it, or choose the columns to read, as in "
            + _columns_option(used[0] if used else "NAME", used[0] if used else "HEADER")
        )
    if not used:
        raise InputError(
            f"{source} has no column of a parameter: {', '.join(known)}. Rename one, or say which "
            "it is, as in " + _columns_option("NAME", others[0] if others else "HEADER")
        )
    if others:
        warnings.warn(
            f"{source}: only {', '.join(used)} is read as forcing, and not {', '.join(others)}. To "
            "choose the columns, pass " + _columns_option(used[0], used[0]),
            stacklevel=3,
        )


def _columns_option(name: str, header: str) -> str:
    return mention("forcing column", f'columns={{"{name}": "{header}"}}', f"{name}={header}") + "."


def _is_slip(header: str, known: Collection[str]) -> bool:
    """Whether a header is a known name but for a slip of a key, or a unit after it."""
    lower, header = [name.lower() for name in known], header.lower()
    is_near = difflib.get_close_matches(header, lower, n=1, cutoff=0.8)
    return bool(is_near) or re.split(r" ?[(\[]", header)[0] in lower


def _check_ranges(table: Any, ranges: Mapping[str, Parameter]) -> None:
    for name in (name for name in table if name in ranges):
        if len(bad := table.index[~ranges[name].allows(table[name].to_numpy())]):
            raise InputError(
                f"{locate_row(table, bad[0])}: {name} = {table[name][bad[0]]:g} is out of range. "
                f"It must be {ranges[name].range_in_words()}."
            )
