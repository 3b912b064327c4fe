"""The flags that make members and summarise them."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import jax.numpy as jnp
import numpy as np

from .. import io
from .._engine.run import Run
from .._ensemble.designs import check_size, grid, latin_hypercube, sobol
from .._errors import InputError, check_known
from .._model.model import Model, forcings_of
from .loading import assignments, names, number, numbers
from .options import Many, flag
from .scenario import ScenarioOptions

Ranges = Annotated[
    Many, flag("--range", "NAME=LOW:HIGH", "A range to sample; add :log for decades. Repeatable.")
]


@dataclass(frozen=True, kw_only=True)
class DesignOptions:
    table: Annotated[Path | None, flag("--table", "FILE", "Members, one a row.")] = None
    labels: Annotated[Many, flag("--label", "NAMES", "Columns of --table that only go along.")] = (
        None
    )
    axes: Annotated[
        Many,
        flag(
            "--grid",
            "NAME=LOW:HIGH:COUNT",
            "An axis of a grid; add :log for decades, or list values as 0.1,0.2. Repeatable.",
        ),
    ] = None
    latin_count: Annotated[
        int | None, flag("--latin-hypercube", "N", "N members, spread over each --range.")
    ] = None
    sobol_count: Annotated[
        int | None, flag("--sobol", "N", "N members of a Sobol sequence over each --range.")
    ] = None
    ranges: Ranges = None
    replicates: Annotated[
        int | None, flag("--replicates", "N", "N members that differ only in their --noise.")
    ] = None

    def members(self, model: Model, scenario: ScenarioOptions) -> int | dict[str, Any]:
        designs = self.table, self.axes or None, self.latin_count, self.sobol_count, self.replicates
        if sum(each is not None for each in designs) != 1:
            raise InputError(
                "Give the members by exactly one of --table, --grid, --latin-hypercube, --sobol "
                "and --replicates."
            )
        if bool(self.ranges) == (self.latin_count is None and self.sobol_count is None):
            raise InputError("--range goes with --latin-hypercube or --sobol, and they need it.")
        if self.labels and self.table is None:
            raise InputError("--label names a column of --table, and there is no table.")
        if self.replicates is not None:
            check_size(self.replicates, 1)
            return self.replicates
        columns = self._columns(model, scenario)
        refuse_set_twice(columns, model, scenario)
        return columns

    def _columns(self, model: Model, scenario: ScenarioOptions) -> dict[str, Any]:
        if self.table is not None:
            options = scenario.tables.keywords(timed=False)
            table = io.read_members(self.table, model, labels=names(self.labels), **options)
            return {str(name): column for name, column in table.items()}
        if self.latin_count is not None:
            return latin_hypercube(parse_ranges(self.ranges), self.latin_count, seed=scenario.seed)
        if self.sobol_count is not None:
            return sobol(parse_ranges(self.ranges), self.sobol_count, seed=scenario.seed)
        axes = assignments(self.axes, "--grid", "mu=0.1:0.18:64")
        check_size(math.prod(_count(x, f"--grid {n}") for n, x in axes.items()), len(axes))
        return grid({name: axis_values(text, f"--grid {name}") for name, text in axes.items()})


def refuse_set_twice(varying: Iterable[str], model: Model, scenario: ScenarioOptions) -> None:
    if name := min(set(varying) & scenario.set_names(), default=None):
        raise InputError(f"{name} differs between members, so --set cannot fix it. Keep one.")
    if name := min(set(varying) & set(forcings_of(model)), default=None):
        raise InputError(
            f"{name} varies in time, and the members' values would replace that. For noise, vary "
            f"{name}.mean or {name}.sd."
        )


def axis_values(text: str, what: str) -> np.ndarray:
    """From LOW:HIGH:COUNT, LOW:HIGH:COUNT:log, or numbers with commas between."""
    count = _count(text, what)
    check_size(count, 1)
    if ":" not in text:
        return numbers(text, what)
    low, high = (number(part, what) for part in text.split(":")[:2])
    if not text.endswith(":log"):
        return np.linspace(low, high, count)
    if min(low, high) <= 0:
        raise InputError(f"{what}: a logarithmic range must lie above 0.")
    return np.geomspace(low, high, count)


def parse_ranges(items: list[str] | None) -> dict[str, Any]:
    ranges = {}
    for name, text in assignments(items, "--range", "mu=0.1:0.18").items():
        parts = text.split(":")
        if len(parts) < 2 or parts[2:] not in ([], ["log"]):
            raise InputError(f"--range {name} takes LOW:HIGH or LOW:HIGH:log, not {text!r}.")
        ranges[name] = (*(number(part, f"--range {name}") for part in parts[:2]), *parts[2:])
    return ranges


def _count(text: str, what: str) -> int:
    if ":" not in text:
        return text.count(",") + 1
    parts = text.removesuffix(":log").split(":")
    count = number(parts[2], what) if len(parts) == 3 else 0.0
    if count < 2 or not count.is_integer():
        raise InputError(
            f"{what} takes LOW:HIGH:COUNT, where COUNT is 2 or more values, as 0.1:0.18:64, not "
            f"{text!r}."
        )
    return int(count)


def _time_mean(values: jnp.ndarray, times: np.ndarray) -> jnp.ndarray:
    return jnp.trapezoid(values, times - times[0]) / np.ptp(times) if len(times) > 1 else values[0]


_STATISTICS = {
    "mean": _time_mean,
    "sd": lambda x, times: jnp.sqrt(_time_mean((x - _time_mean(x, times)) ** 2, times)),
    "min": lambda x, times: x.min(),
    "max": lambda x, times: x.max(),
    "final": lambda x, times: x[-1],
}


@dataclass(frozen=True)
class _Summary:
    wanted: tuple[tuple[str, str], ...]
    after: float

    def __call__(self, run: Run) -> dict[str, Any]:
        first = int(np.searchsorted(run.times, self.after))
        return {
            f"{statistic}_{name}": _STATISTICS[statistic](run[name][first:], run.times[first:])
            for statistic, name in self.wanted
        }


@dataclass(frozen=True, kw_only=True)
class SummaryOptions:
    summary: Annotated[
        Many,
        flag(
            "--summary",
            "STATISTIC:OUTPUT",
            "Keep only numbers such as mean:number; also sd, min, max and final. Repeatable.",
        ),
    ] = None
    after: Annotated[
        float | None, flag("--after", "TIME", "Summarise, or draw a map, from this time on.")
    ] = None

    def function(self, times: np.ndarray) -> _Summary | None:
        if self.after is not None and not self.after <= times[-1]:
            raise InputError(f"--after {self.after:g} lies beyond --until.")
        wanted = []
        for item in names(self.summary):
            statistic, _, name = item.partition(":")
            if not name:
                raise InputError(f"--summary takes a form such as mean:number, not {item!r}.")
            check_known("statistic", [statistic], _STATISTICS, "--summary")
            wanted.append((statistic, name))
        after = -math.inf if self.after is None else self.after
        return _Summary(tuple(wanted), after) if wanted else None
