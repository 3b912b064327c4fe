"""Tables read for a model: members, a start and forcing. No column goes unused in silence."""

import difflib
import warnings
from collections.abc import Collection, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._errors import InputError, advice, mention, unknown_name
from ..._model.fields import Parameter, options_of, parameters_of
from ..._model.forcing import Noise, Table
from ..._model.model import Model, forcings_of
from ..._model.probe import blueprint_of
from ..._model.start import START, cohort_keys
from .._files.decode import FilePath
from .dates import TIME_UNITS
from .read import locate_row, read_table

if TYPE_CHECKING:
    import pandas as pd

_SHORT_UNITS = {"s": "second", "min": "minute", "h": "hour", "d": "day", "wk": "week"}
_SHORT_UNITS |= dict.fromkeys(("y", "yr", "a"), "year")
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
    stages = [population.qualified("stage") for population in layout.populations.values()]
    table = read_table(path, names=ranges, text=stages, **options)
    _account_for(table, [*ranges, *stages], "is not used")
    start: dict[str, Any] = {}
    for name in (name for name in layout.variables if name in table):
        given = table[[name]].dropna()
        _check_ranges(given, ranges)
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
    path: FilePath, model: Model, *, interpolation: str = "linear", **options: Any
) -> dict[str, Table]:
    """Read parameters that follow a table of times, for `model.replace(**forcing)`.

    A parameter's empty cells are interpolated over. It takes the keywords of `read_table`.
    """
    ranges = scalar_parameters(model)
    table = read_timed(
        path, model, names=ranges, required=["time"], allow_missing=list(ranges), **options
    )
    _account_for(table, ["time", *ranges], "is not used")
    table = table.sort_values("time", kind="stable")
    forcing = {}
    for name in (name for name in ranges if name in table):
        rows: Any = table[["time", name]].dropna()
        _check_ranges(rows, ranges)
        if len(twice := rows.index[rows.duplicated("time")]):
            raise InputError(f"{locate_row(rows, twice[0])}: {name} has this time twice. Keep one.")
        if len(rows) < 2:
            raise InputError(f"{path}: {name} needs values at two or more times.")
        forcing[name] = Table(rows["time"], rows[name], interpolation=interpolation)
    if not forcing:
        raise InputError(f"{path} has no column of a parameter: {', '.join(ranges)}.")
    return forcing


def read_timed(path: FilePath, model: Model, **options: Any) -> "pd.DataFrame":
    """`read_table`, with dates in the model's unit of time unless `time_unit` says otherwise."""
    unit = model.time_unit.lower()
    unit = _SHORT_UNITS.get(unit, unit.removesuffix("s"))
    known: dict[str, Any] = {"time_unit": unit} if unit in TIME_UNITS else {}
    table = read_table(path, **known | options)
    if "origin" in table.attrs and "time_unit" not in known | options:
        raise InputError(
            f"{path} has dates, but the model's unit of time, {model.time_unit!r}, is none of "
            f"{', '.join(TIME_UNITS)}. " + advice("Say which it is, as `time_unit='day'`.")
        )
    return table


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
    source, lower = table.attrs["source"], [name.lower() for name in known]
    for name in (str(name) for name in table if name not in known):
        is_near = difflib.get_close_matches(name.lower(), lower, n=1, cutoff=0.8)  # a slip of a key
        if table[name].dtype.kind in "fiu" or is_near:
            hint = f" For the start, write {START}{name}." if START + name in known else ""
            problem = unknown_name("column", name, known) + hint
            other_way = advice(remedy.format(name=name))
            raise InputError(f"{source}: {problem} Rename or remove it." + other_way)
        warnings.warn(f"{source}: the text in column {name!r} {fate}.", stacklevel=3)


def _check_ranges(table: Any, ranges: Mapping[str, Parameter]) -> None:
    for name in (name for name in table if name in ranges):
        if len(bad := table.index[~ranges[name].allows(table[name].to_numpy())]):
            raise InputError(
                f"{locate_row(table, bad[0])}: {name} = {table[name][bad[0]]:g} is out of range. "
                f"It must be {ranges[name].range_in_words()}."
            )
