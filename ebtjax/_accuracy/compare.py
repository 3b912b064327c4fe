"""`compare`: a run against the output table of another program."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .._data.calendars import check_calendars
from .._data.long import long_columns, spelled_as, widened
from .._data.observed import refuse_ambiguous_text, without_r_marks
from .._engine.run import Run, curves_of
from .._errors import InputError, SolverError, mention, unknown_name
from .._model.model import Model
from .measures import relative_error

if TYPE_CHECKING:
    import pandas


@dataclass(frozen=True)
class Pair:
    """One output of both programs, at the times that have a value in each."""

    times: np.ndarray
    ours: np.ndarray
    theirs: np.ndarray
    unit: str

    @property
    def deviation(self) -> np.ndarray:
        """The run minus the table, as a share of the table's largest magnitude."""
        with np.errstate(divide="ignore", invalid="ignore"):
            shares = (self.ours - self.theirs) / np.abs(self.theirs).max()
        return np.where(self.ours == self.theirs, 0.0, shares)


@dataclass(frozen=True)
class Comparison:
    """How far a run is from a table. `ebtjax.plot.compare` draws it.

    Attributes:
        pairs: by output, the `times`, `ours`, `theirs` and `deviation`.
        notes: what was left out or adjusted to line the two up.
    """

    model_name: str
    time_unit: str
    pairs: dict[str, Pair]
    notes: tuple[str, ...]

    @property
    def errors(self) -> dict[str, float]:
        """Each output's largest deviation, as a share of its largest magnitude in the table."""
        return {name: relative_error(p.ours, p.theirs) for name, p in self.pairs.items()}

    @property
    def error(self) -> float:
        return max(self.errors.values())

    def to_pandas(self) -> "pandas.DataFrame":
        """One row for each output: its error and when, the root mean square, and the mean."""
        import pandas

        rows = {
            name: {
                "error": self.errors[name],
                "at_time": pair.times[np.argmax(np.abs(pair.deviation))],
                "rms": np.sqrt(np.mean(pair.deviation**2)),
                "bias": np.mean(pair.deviation),
                "points": len(pair.times),
            }
            for name, pair in self.pairs.items()
        }
        return pandas.DataFrame([{"output": name} | row for name, row in rows.items()])

    def __repr__(self) -> str:
        formats: Any = dict.fromkeys(("error", "rms", "bias"), "{:.1e}".format)
        formats["at_time"] = "{:g}".format
        summary = self.to_pandas().to_string(index=False, formatters=formats)
        heading = f"{self.model_name} against the table: error {self.error:.1e}"
        return "\n".join([heading, summary, *self.notes])


def compare(run: Run, table: Any, *, columns: Mapping[str, str] | None = None) -> Comparison:
    """Hold a run against another program's output, at the times that both have.

    Nothing is interpolated, so run the model at the table's times. Of rows with the same time the
    last counts, as the state after a pulse. Missing values are left out.

    Args:
        table: a DataFrame or a dict of columns with one called "time", or another run. It may be
            long, with a column that names the outputs and one of values.
        columns: the table's name for each output that it calls differently, and for "time".
    """
    _check_run(run)
    found, ignored = _columns(run, table, dict(columns or {}))
    rows, positions, notes = _line_up(run.times, found.pop("time"))
    pairs = {}
    for name, column in found.items():
        known = ~np.isnan(column[rows])
        if not known.any():
            raise InputError(f"The table has no value of {name} at any time of the run.")
        at = positions[known]
        ours = np.asarray(run[name], float)[at]
        pairs[name] = Pair(run.times[at], ours, column[rows][known], run.units[name])
    if ignored:
        notes.append(f"Columns that match no output: {', '.join(ignored)}.")
    return Comparison(type(run.model).__name__, run.units["time"], pairs, tuple(notes))


def check_table(model: Model, table: Any) -> None:
    """Refuse a table that no single run of the model can be held against."""
    check_calendars(model, table)
    name = getattr(table, "attrs", {}).get("parameter")
    if name and name in table and len(np.unique(table[name])) > 1:
        raise InputError(
            "The table is of a bifurcation run, in which a parameter changes. Draw it with the "
            "attractors, as in "
            + mention("beside attractors", "plot.attractors(result, beside=table)")
            + "."
        )


def _check_run(run: Any) -> None:
    if not isinstance(run, Run) or np.ndim(run.status):
        raise InputError("compare takes one run: from ebt.simulate, or runs.member(0).")
    if not run.ok:
        raise SolverError("The run failed, so it cannot be compared. " + run.message)


def _columns(
    run: Run, table: Any, renamed: dict[str, str]
) -> tuple[dict[str, np.ndarray], list[str]]:
    """The table's columns under the run's names, and the headers that are left over."""
    if isinstance(table, str | os.PathLike) or not hasattr(table, "keys"):
        raise InputError(
            "compare takes a DataFrame or a dict of columns. Read a file with "
            "ebtjax.io.read_table, or EBTtool's output with ebtjax.io.read_out."
        )
    outputs = curves_of(run)
    if isinstance(table, Run):
        _check_run(table)
        headers = ["time", *curves_of(table)]
    else:
        check_table(run.model, table)
        names = [renamed.get(name, name) for name in outputs]
        table = _in_columns(table, names, renamed.get("time", "time"))
        headers = list(table.keys())
    for name, header in renamed.items():
        if name not in ("time", *outputs):
            raise InputError(f"columns: {unknown_name('output', name, outputs)}")
        if header not in headers:
            raise InputError(f"columns: {unknown_name('column', header, map(str, headers))}")
    free = [header for header in headers if header not in renamed.values()]
    chosen = {name: name for name in ("time", *outputs) if name in free} | renamed
    if "time" not in chosen or len(chosen) < 2:
        raise InputError(
            f"The table needs a column for time and one for any of {', '.join(outputs)}, but has "
            f"{', '.join(map(str, headers))}. Match them up, as in "
            + mention("columns", 'columns={"time": "t"}', "OUTPUT=HEADER")
            + "."
        )
    found = {name: _numbers(table[header], header) for name, header in chosen.items()}
    if len({column.shape for column in found.values()}) > 1:
        raise InputError("The table's columns must all have one value for each time.")
    return found, [str(header) for header in free if header not in chosen.values()]


def _in_columns(table: Any, names: list[str], time: str) -> Any:
    columns = {header: table[header] for header in list(table.keys())}
    found = long_columns(columns, lambda label: spelled_as(label, names) in names, [time])
    if found is None or time not in columns:
        return table
    times, labels = _numbers(columns[time], time), np.asarray(columns[found.variable], str)
    for label in np.unique(labels):  # sorting the rows would hide that there are several runs
        _check_times(times[labels == label])
    return widened(columns, found, names, keys=[time])


def _check_times(times: np.ndarray) -> None:
    if not np.isfinite(times).all() or np.any(np.diff(times) < 0):
        raise InputError(
            "The table's times must be finite and must not turn back. If it holds several runs "
            "or members, pick one."
        )


def _numbers(column: Any, header: str) -> np.ndarray:
    refuse_ambiguous_text(column, header)
    try:
        if np.asarray(column).dtype.kind not in "mM" and np.ndim(column) == 1:
            return np.asarray(without_r_marks(column), float)
    except (TypeError, ValueError):
        pass
    raise InputError(f"The column {header} must hold plain numbers, one for each time.")


def _line_up(ours: np.ndarray, theirs: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The rows of the table and the positions in the run that are at the same time."""
    _check_times(theirs)
    last = np.flatnonzero(np.diff(theirs, append=np.inf) > 0)
    nearest = np.searchsorted((ours[:-1] + ours[1:]) / 2, theirs[last])
    offsets = np.abs(ours[nearest] - theirs[last])
    exact = 1e-12 * np.abs(ours).max()
    gap = min(np.diff(times).min(initial=np.inf) for times in (ours, theirs[last]))
    matches = offsets <= max(exact, min(_printing_error(theirs), gap / 20))
    if not np.any(matches & (nearest > 0)):
        raise InputError(
            "The table and the run share no time after the start. Run the model at the table's "
            'times, as in ebt.simulate(model, np.unique(table["time"])).'
        )
    notes = []
    if repeats := len(theirs) - len(last):
        notes.append(f"Rows left out because a later one has the same time: {repeats}.")
    if not matches.all():
        notes.append(f"Rows left out because the run lacks their time: {np.sum(~matches)}.")
    if (shift := offsets[matches].max()) > exact:
        notes.append(f"The table's times were taken as rounded, by up to {shift:.1g}.")
    return last[matches], nearest[matches], notes


def _printing_error(times: np.ndarray) -> float:
    """Half of the last decimal that the times show. Programs print two at the least."""
    decimals = next((d for d in range(2, 12) if np.all(np.round(times, d) == times)), 12)
    return 0.5001 * 10.0**-decimals
