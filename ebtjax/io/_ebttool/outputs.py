"""EBTtool's output tables (.out), of ordinary runs and of bifurcation runs.

After time and the outputs, a bifurcation run adds its parameter (`FileOut` in ebtutils.c). Its
files of statistics (ebtbifstats.c) go on with a period, each population's mean number of cohorts,
and the cohort cycle if that adapts. They have a row for each value of the parameter, and the
.minmax.out has two.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._errors import InputError, advice, check_count
from .._files.decode import MEMORY_LIMIT, FilePath, error_at
from .states import Record, name_all, read_records, take

if TYPE_CHECKING:
    import pandas as pd

_STATISTICS = {
    ".minmax": ("minimum", "maximum"),
    ".avg": ("mean",),
    ".gavg": ("geometric mean",),
    ".var": ("variation",),
}
_LEAST_AFTER_PARAMETER = 2  # in a file of statistics: the period, and one population's cohorts
_PRINTING_ERROR = 1e-6  # relative: values have seven digits or more
_LARGEST_GAP = 100  # in steps, where rows have been taken out


def read_out(
    path: FilePath,
    *,
    outputs: int | Sequence[str] | Mapping[str, int],
    parameter: str | None = None,
    run: int | None = None,
    ignore_surplus: bool = False,
    memory_limit: float = MEMORY_LIMIT,
) -> "pd.DataFrame":
    """Read an output table (.out) into a column `time` and one for each output.

    A bifurcation run's parameter gets a column too. Its .minmax.out, .avg.out, .gavg.out and
    .var.out also get `statistic`, `cycle_period`, and `extra[0]` and on for what follows.

    Args:
        outputs: the names of all outputs in order, or their count; or to pick some, a dict that
            gives each name's k in EBTtool's `output[k]`.
        parameter: the name for the column of a bifurcation run's parameter.
        run: EBTtool appends each run to the file. If time turns back, this must choose one: 0 is
            the first and -1 the last.
        ignore_surplus: whether to drop what follows the outputs, unless `parameter` is given.
    """
    import pandas as pd

    places = _places(outputs, parameter)
    records = _one_run(path, run, memory_limit)
    named, width = 1 + max(places.values(), default=0), len(records[0][1])
    if width < named or (ignore_surplus and parameter is None):
        width = named
    meaning = f"time and {named - 1} outputs" if width == named else f"as in line {records[0][0]}"
    table = np.array([take(each, width, path, meaning, ignore_surplus) for each in records])
    columns: dict[str, Any] = {"time": table[:, 0]} | {n: table[:, k] for n, k in places.items()}
    attrs = {"source": str(path)}
    statistics = _STATISTICS.get(Path(Path(path).stem).suffix.lower())
    if width == named and parameter is None:
        place = None
    elif isinstance(outputs, Mapping):
        place = _sought_parameter(table, named, path, bool(statistics), parameter is not None)
    else:
        place = _checked_parameter(table, named, path, records[0][0], statistics, parameter)
    if place is not None:
        attrs["parameter"] = parameter or "parameter"
        more = {attrs["parameter"]: table[:, place]} | _statistics(table, place, statistics, path)
        if twice := [name for name in more if name in columns]:
            raise InputError(f"{path} has its own column {twice[0]!r}. Rename that output.")
        columns |= more
    frame = pd.DataFrame(columns)
    frame.attrs.update(attrs.items())
    return frame


def _places(outputs: Any, parameter: str | None) -> dict[str, int]:
    """The column of each output, where time is column 0."""
    if not isinstance(outputs, Mapping):
        outputs = {name: k for k, name in enumerate(name_all(outputs, "outputs"))}
    if "time" in (*outputs, parameter):
        raise InputError("Leave 'time' out of outputs: it is always the first column.")
    return {name: 1 + check_count(f"The index of {name}", k, 0) for name, k in outputs.items()}


def _one_run(path: FilePath, run: int | None, memory_limit: float) -> list[Record]:
    records = [record for record in read_records(path, memory_limit) if record[1]]
    if not records:
        raise InputError(f"{path} is empty. Check that the run has started.")
    turns = [i for i in range(1, len(records)) if records[i][1][0] < records[i - 1][1][0]]
    if turns and run is None:
        raise error_at(
            path,
            records[turns[0]][0],
            f"time turns back, so the file holds {len(turns) + 1} runs. "
            + advice("Pass `run=0` for the first or `run=-1` for the last."),
        )
    spans = list(zip([0, *turns], [*turns, len(records)], strict=True))
    if run is not None and run not in range(-len(spans), len(spans)):
        cause = advice(f"holds {len(spans)} run(s), counted from 0, so no `run={run}`.")
        raise InputError(f"{path} " + cause)
    return records[slice(*spans[int(run or 0)])]


def _count_of_steps(column: np.ndarray) -> int | None:
    """How often a column changes, if it moves one way in equal steps or ratios; else None."""
    values = column[np.append(True, np.diff(column) != 0)]
    steps = np.diff(values)
    if not np.isfinite(column).all() or not (np.all(steps > 0) or np.all(steps < 0)):
        return None
    scales = [(np.abs(steps), np.abs(values).max())]
    if np.all(values > 0) or np.all(values < 0):
        scales.append((np.abs(np.diff(np.log(np.abs(values)))), 1.0))
    for lengths, size in scales if steps.size else ():
        multiples = np.round(lengths / lengths.min())
        step = lengths.sum() / multiples.sum()
        # Steps as small as the rounding would fit any column.
        slack = min(2 * _PRINTING_ERROR * size, step / 100)
        if multiples.max() <= _LARGEST_GAP and np.abs(lengths - multiples * step).max() <= slack:
            return steps.size
    return None if steps.size else 0


def _may_be_parameter(table: np.ndarray, place: int, is_statistics: bool) -> bool:
    after = table.shape[1] - 1 - place
    if not (after >= _LEAST_AFTER_PARAMETER if is_statistics else after == 0):
        return False
    steps = _count_of_steps(table[:, place])
    return steps == len(np.unique(table[:, 0])) - 1 if is_statistics else steps is not None


def _checked_parameter(
    table: np.ndarray,
    place: int,
    path: FilePath,
    line: int,
    statistics: tuple[str, ...] | None,
    name: str | None,
) -> int:
    """The column after the outputs, which a wrong count of them must not make the parameter."""
    width = table.shape[1]
    is_statistics = statistics is not None or width > place + 1
    is_evident = name is not None or statistics or np.any(table[:, place] != table[0, place])
    if is_evident and _may_be_parameter(table, place, is_statistics):
        return place
    cause = f"expected {place} value(s) (time and {place - 1} outputs), but found {width}"
    if width == place:
        cause = f"time and {place - 1} outputs fill the line, and no parameter follows"
    else:
        cause += ", and the next is no bifurcation parameter, which moves in equal steps"
    fitting = [
        k - 1
        for k in range(1, width)
        if _may_be_parameter(table, k, statistics is not None) and np.ptp(table[:, k])
    ]
    remedy = "Check the outputs, or pass `ignore_surplus=True` to drop the rest of each line."
    if fitting:
        remedy = f"The file fits a bifurcation run with {fitting[-1]} outputs."
    elif name is not None:
        remedy = "Check the outputs, and that this is a bifurcation run."
    raise error_at(path, line, cause + ". " + advice(remedy))


def _sought_parameter(
    table: np.ndarray, first: int, path: FilePath, is_statistics: bool, is_wanted: bool
) -> int | None:
    """Where the count of outputs is not known."""
    if not (is_statistics or is_wanted):
        return None
    found = [k for k in range(first, table.shape[1]) if _may_be_parameter(table, k, is_statistics)]
    # A model may report the parameter among its outputs as well.
    if not found or any(np.any(table[:, k] != table[:, found[-1]]) for k in found):
        problem = "more than one column may be" if found else "no column is"
        raise InputError(
            f"In {path}, {problem} a bifurcation parameter, which moves in equal steps. Name all "
            "the outputs in order, or give their count."
        )
    return found[-1]


def _statistics(
    table: np.ndarray, place: int, statistics: tuple[str, ...] | None, path: FilePath
) -> dict[str, Any]:
    """The columns that follow the parameter, and what each row holds."""
    after = list(table[:, place + 1 :].T)
    names = ["cycle_period", *(f"extra[{k}]" for k in range(len(after) - 1))]
    columns: dict[str, Any] = dict(zip(names, after, strict=False))
    if statistics is None:
        return columns
    times, rows = np.unique(table[:, 0], return_counts=True)
    if len(statistics) > 1 and (odd := times[rows != len(statistics)]).size:
        raise InputError(
            f"{path} needs a row of minima and one of maxima at each time, but not so at "
            f"{odd[0]:g}. Restore the row, or remove that time."
        )
    return {"statistic": np.resize(statistics, len(table))} | columns
