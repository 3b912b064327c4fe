"""The groups of options that commands share. An argument's name is its keyword in Python."""

import dataclasses
import math
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
from typer import Argument, Option

from .._data.calendars import calendar_of
from .._errors import InputError
from .._model.forcing import MOST_STEPS
from .._model.model import Model
from .loading import assignments, load_model, number
from .mistakes import note

if TYPE_CHECKING:
    import pandas


def flag(name: str, metavar: str, help: str) -> Any:
    """An option that takes a value, for use in `Annotated`."""
    return Option(name, metavar=metavar, help=help)


Many = list[str] | None  # the values of a flag that may be repeated
Json = Annotated[bool, Option("--json", help="Print the result as JSON.")]
StartTime = Annotated[
    float | None, flag("--from", "TIME", "The first time. Default: the start file's, or 0.")
]
Changes = Annotated[Many, flag("--set", "NAME=VALUE", "Change a parameter or option. Repeatable.")]


@dataclass(frozen=True, kw_only=True)
class ModelOptions:
    model: Annotated[
        str, Argument(metavar="MODEL", help="A name from `ebtjax models`, or file.py:Class.")
    ]
    changes: Changes = None

    def load(self) -> Model:
        model, start = load_model(self.model, self.changes or ())
        if start:
            raise InputError(
                f"This command has no start, so --set start.{min(start)} has no effect."
            )
        return model


@dataclass(frozen=True, kw_only=True)
class TimeOptions:
    until: Annotated[float, flag("--until", "TIME", "The last time, in the model's unit.")]
    every: Annotated[
        float | None,
        flag("--every", "TIME", "Between outputs. Default: 1, or 100 in a run shorter than 10."),
    ] = None
    start_time: StartTime = None

    def times(self, default_first: float = 0.0) -> np.ndarray:
        """From the first time in steps of `--every`, and always `--until` itself."""
        first = default_first if self.start_time is None else self.start_time
        span = self.until - first
        if not 0 < span < math.inf:
            raise InputError(f"--until {self.until:g} must lie after the first time, {first:g}.")
        every = self.every if self.every is not None else 1.0 if span >= 10 else span / 100
        if not 0 < every < math.inf:
            raise InputError(f"--every must be a positive length of time, not {every:g}.")
        if span / every > MOST_STEPS:
            raise InputError(
                f"That makes {span / every:.2g} output times, and the limit is {MOST_STEPS:.0e}. "
                "Raise --every."
            )
        steps = np.arange(max(1, math.ceil(span / every - 1e-6)), dtype=float)
        # Counting in the last decimal place gives 0.3 where 3 × 0.1 gives 0.30000000000000004.
        begin, step = Fraction(repr(float(first))), Fraction(f"{every:.15g}")
        scale = math.lcm(begin.denominator, step.denominator)
        if scale > 1e12:
            return np.append(first + every * steps, self.until)
        return np.append((float(begin * scale) + float(step * scale) * steps) / scale, self.until)


@dataclass(frozen=True, kw_only=True)
class Numerics:
    cycle: Annotated[
        float | None, flag("--cycle", "TIME", "The cohort cycle, and the longest step.")
    ] = None
    capacity: Annotated[
        str | None, flag("--capacity", "N", "Cohort slots; by population as prey=64,predator=32.")
    ] = None
    steps: Annotated[int | None, flag("--steps", "N", "Solver steps in each cycle.")] = None
    solver: Annotated[
        str | None, flag("--solver", "NAME", "ralston, rk4, rosenbrock, euler, tsit5 or kvaerno5.")
    ] = None
    controller: Annotated[
        float | None, flag("--rtol", "X", "Adapt the solver's steps to this relative error.")
    ] = None
    max_steps: Annotated[
        int | None, flag("--max-steps", "N", "The most adaptive steps within one step.")
    ] = None
    scheme: Annotated[
        str | None, flag("--scheme", "NAME", "width, or book to compare with other programs.")
    ] = None
    merge: Annotated[
        str | None, flag("--merge", "NAME", "Which cohorts make room: similar or age.")
    ] = None
    tolerance: Annotated[
        float | None, flag("--tolerance", "X", "The estimated error at which a run fails.")
    ] = None
    step_error: Annotated[
        float | None, flag("--step-error", "X", "Halve the steps whose estimated error is larger.")
    ] = None
    precision: Annotated[str, flag("--precision", "NAME", "float64 or float32.")] = "float64"

    def keywords(self) -> dict[str, Any]:
        """Those that were given, for `simulate`. `@command` has set the precision."""
        given = _given(self)
        del given["precision"]
        if self.capacity is not None:
            given["capacity"] = _capacity(self.capacity)
        if self.controller is not None:
            import diffrax

            if not 0 < self.controller < 1:
                raise InputError(f"--rtol must lie between 0 and 1, not {self.controller:g}.")
            given["controller"] = diffrax.PIDController(rtol=self.controller, atol=self.controller)
        return given


@dataclass(frozen=True, kw_only=True)
class NumericsOrAccuracy(Numerics):
    max_error: Annotated[
        float | None, flag("--max-error", "X", "Refine each run to this relative error.")
    ] = None
    max_work: Annotated[
        float | None, flag("--max-work", "N", "The budget for refining, in slots times steps.")
    ] = None


@dataclass(frozen=True, kw_only=True)
class TableOptions:
    """For tables that can be read in two ways. They hold for every table of the command."""

    separator: Annotated[
        str | None, flag("--separator", "CHAR", "Tables: between cells; also tab or space.")
    ] = None
    decimal: Annotated[str | None, flag("--decimal", "CHAR", "Tables: the decimal mark.")] = None
    encoding: Annotated[str | None, flag("--encoding", "NAME", "Tables: such as cp1250.")] = None
    sheet: Annotated[str | None, flag("--sheet", "NAME", "Tables: a workbook's sheet.")] = None
    header_line: Annotated[
        int | None, flag("--header-line", "N", "Tables: the header's line, from 1.")
    ] = None
    row_names: Annotated[
        bool | None, Option("--row-names/--no-row-names", help="Tables: rows begin with a name.")
    ] = None
    comments: Annotated[
        bool | None, Option("--comments/--no-comments", help="Tables: skip rows that begin with #.")
    ] = None
    time_column: Annotated[
        str | None, flag("--time-column", "NAME", "Tables: the column of times or dates.")
    ] = None
    origin: Annotated[
        str | None,
        flag(
            "--origin",
            "DATE",
            "Tables: the date of time 0. Default: the forcing's or data's first.",
        ),
    ] = None
    date_order: Annotated[str | None, flag("--date-order", "ORDER", "Tables: dmy, mdy or ymd.")] = (
        None
    )
    time_unit: Annotated[
        str | None, flag("--time-unit", "UNIT", "Tables: what dates become. Default: the model's.")
    ] = None
    memory_limit: Annotated[
        float | None, flag("--memory-limit", "BYTES", "Tables: the most that reading may take.")
    ] = None

    def keywords(self, *, timed: bool = True) -> dict[str, Any]:
        """Those that were given, for `read_table`; without `timed`, for a table with no times."""
        given = _given(self)
        if self.separator is not None:
            words = {"tab": "\t", "\\t": "\t", "space": " "}
            given["separator"] = words.get(self.separator, self.separator)
        about_time = () if timed else ("time_column", "origin", "date_order", "time_unit")
        return {name: value for name, value in given.items() if name not in about_time}

    def read(self, path: Path, model: Model, **options: Any) -> "pandas.DataFrame":
        """`read_table` for a table with times, whose dates become the model's unit of time."""
        from ..io._tables.inputs import read_timed

        table = read_timed(path, model, **self.keywords() | options)
        calendar = calendar_of(table)
        if calendar and not calendar.is_stated and (first := float(np.nanmin(table["time"]))):
            note(
                f"Time 0 is {calendar.origin_text}, the first date of the forcing, and {path} "
                f"begins at time {first:g}. --origin sets another."
            )
        return table


def _given(group: Any) -> dict[str, Any]:
    return {name: value for name, value in dataclasses.asdict(group).items() if value is not None}


def _capacity(text: str) -> float | dict[str, float]:
    def whole(part: str) -> float:
        value = number(part, "--capacity")
        return int(value) if value.is_integer() else value

    if "=" not in text:
        return whole(text)
    return {n: whole(x) for n, x in assignments(text.split(","), "--capacity", "prey=64").items()}
