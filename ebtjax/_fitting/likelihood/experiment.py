"""Observations joined to the runs that predict them: what fits and likelihoods share."""

from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from ..._engine.plan import Plan
from ..._engine.refinement.ladder import Ladder, finest
from ..._engine.run import Run
from ..._engine.simulate import simulated, without_settings
from ..._engine.state import State
from ..._errors import InputError, SolverError, advice, check_known, mention
from ..._model.model import Model
from ..._model.settings import Settings
from ..._model.start import START
from ..gradients.quantities import VariedQuantity, find_quantity
from ..gradients.runs import Arrays, refuse_book_scheme
from .observations import EXPOSURE, Data, collect, families_of, label_of, read_data

SERIES_MARK = "@"


class Target(NamedTuple):
    """A quantity in one series, as "K@pond1", or in all of them."""

    quantity: VariedQuantity
    series: str | None = None

    @property
    def name(self) -> str:
        return self.quantity.name + ("" if self.series is None else SERIES_MARK + self.series)


class Series(NamedTuple):
    """One run of the model.

    Attributes:
        known: the values that the data set for it.
        positions: of its observations.
        picks: for each of them, its place among the run's outputs, flattened and joined.
    """

    label: str
    plan: Plan
    known: Arrays
    positions: slice
    picks: np.ndarray

    def values(self, assigned: Iterable[tuple[Target, Any]]) -> Arrays:
        """Whole values by name. What is assigned must broadcast against the whole."""
        values = dict(self.known)
        for (quantity, series), value in sorted(assigned, key=lambda pair: _precedence(pair[0])):
            if series in (None, self.label):
                others = values.get(quantity.key, quantity.whole) * (1 - quantity.mask)
                mask = quantity.mask.reshape((1,) * (np.ndim(value) - others.ndim) + others.shape)
                values[quantity.key] = others + mask * value
        return values


class Experiment:
    """Takes the arguments that `fit` and `likelihood` have in common."""

    def __init__(
        self,
        model: Model,
        data: Any,
        *,
        errors: str | Mapping[str, str],
        outputs: Iterable[str] | Mapping[str, str] | None,
        series: str | None,
        start_time: Any,
        options: Mapping[str, Any],
    ) -> None:
        table = read_data(model, data, outputs, series)
        if start_time is None and isinstance(options.get("start"), State):
            start_time = options["start"].time
        self.model, self.options, self.start_time_is_given = model, options, start_time is not None
        self.families = families_of(table, errors)
        self.start_times = _start_times(table, start_time)
        self.observations, self._table = (
            collect(table, self.families, list(self.start_times)),
            table,
        )
        self.options: Mapping[str, Any]
        self.max_error = self._lay_out().max_error
        refuse_book_scheme(self.plan)
        # Of each output's observations.
        self.positions = {n: np.flatnonzero(self.observations.output == n) for n in self.families}
        if self.max_error is not None:
            runs = [self.run_of(series, series.known, **options) for series in self.series]
            for run in (run for run in runs if not run.ok):
                raise SolverError(
                    f"{type(model).__name__} failed at the first guess. " + run.message
                )
            self.use(finest([run.settings for run in runs]))

    def use(self, settings: Settings) -> None:
        """From now on all runs have these."""
        self.options = without_settings(self.options) | {"settings": settings}
        self._lay_out()

    def run_of(self, series: Series, values: Arrays, **options: Any) -> Run:
        """The observed outputs with these values by name, refined as `simulate` would."""
        model, start_values = with_changes(self.model, values)
        outputs, times = series.plan.program.outputs, series.plan.times
        return simulated(model, times, outputs=outputs, start_values=start_values, **options)

    def target(self, name: str) -> Target:
        key, mark, label = str(name).partition(SERIES_MARK)
        check_known("series", [label] if mark else [], filter(None, self.start_times))
        return Target(find_quantity(self.plan, key), label if mark else None)

    def _lay_out(self) -> Ladder:
        # Series that begin together share their times, and so a compiled program.
        ladders = {
            t: self._ladder(self._table, t) for t in dict.fromkeys(self.start_times.values())
        }
        self.series = [
            self._series(self._table, label, ladders[t].first)
            for label, t in self.start_times.items()
        ]
        self.plan = self.series[0].plan
        return next(iter(ladders.values()))

    def _ladder(self, table: Data, first: float) -> Ladder:
        labels = [label for label, time in self.start_times.items() if time == first]
        times = np.union1d([first], table.times[np.isin(table.labels, labels)])
        if len(times) < 2:
            raise InputError(
                f"There are no usable rows after the start at time {first:g}. If the run begins "
                + advice("earlier, pass `start_time=`.")
            )
        edges = self.options.get("histogram") or {}
        classed = {f"{name}_histogram": np.size(x) - 1 for name, x in dict(edges).items()}
        for name, values in table.observed.items():
            if name.endswith("_histogram") and name not in classed:
                axis = name.removesuffix("_histogram")
                example = mention("histogram", f'histogram={{"{axis}": edges}}', f"{axis}=EDGES")
                raise InputError(f"{name} needs the edges of its classes: pass " + example + ".")
            if values.shape[1] != classed.get(name, 1):
                raise InputError(
                    f"The data have {values.shape[1]} values of {name} in a row, but the model "
                    f"gives {classed.get(name, 1)}."
                )
        wanted = [name for name in table.observed if name not in classed]
        return Ladder(self.model, times, outputs=wanted, **self.options)

    def _series(self, table: Data, label: str, plan: Plan) -> Series:
        seen = self.observations
        own = np.flatnonzero(seen.series == label)
        picks, offset = np.zeros(len(own), int), 0
        for name, values in table.observed.items():
            found = own[seen.output[own] == name]
            rows = np.searchsorted(plan.times, seen.time[found])
            picks[found - own[0]] = offset + rows * values.shape[1] + seen.size_class[found]
            offset += len(plan.times) * values.shape[1]
        known = {name: _known_value(table, name, label, plan) for name in table.known}
        return Series(label, plan, known=known, positions=slice(own[0], own[-1] + 1), picks=picks)


def with_changes(model: Model, values: Arrays) -> tuple[Model, Arrays]:
    """The model with the parameters among these values, and the entries of the start."""
    own = {key: x for key, x in values.items() if not key.startswith(START)}
    own = {key: np.array(x) if np.ndim(x) else float(x) for key, x in own.items()}
    start = {key.removeprefix(START): x for key, x in values.items() if key.startswith(START)}
    return model.replace(**own), start


def _precedence(target: Target) -> tuple[bool, bool]:
    """The more particular name wins."""
    return target.series is not None, target.quantity.element is not None


def _start_times(table: Data, given: Any) -> dict[str, float]:
    labels = [str(label) for label in dict.fromkeys(table.labels)]
    firsts = {label: float(table.times[table.labels == label].min()) for label in labels}
    if given is None:
        if len(set(firsts.values())) > 1:
            raise InputError(
                f"The series begin at different times, {firsts}. Say when their runs start: "
                + advice("`start_time=0` for all of them, or a dict with a time for each.")
            )
        return firsts
    starts: dict[str, Any] = dict.fromkeys(labels, given)
    if isinstance(given, Mapping):
        starts = {label_of(label): time for label, time in given.items()}
    if set(starts) != set(labels) or not all(isinstance(t, Real) for t in starts.values()):
        raise InputError(f"start_time must be a number, or a dict with one for each of {labels}.")
    for label, first in firsts.items():
        if not -np.inf < starts[label] <= first:
            raise InputError(
                advice(f"The data begin at time {first:g}, before `start_time={starts[label]:g}`. ")
                + "Remove the earlier rows, or start earlier."
            )
    return {label: float(starts[label]) for label in labels}


def _known_value(table: Data, name: str, label: str, plan: Plan) -> np.ndarray:
    quantity, column = find_quantity(plan, name), table.known[name][table.labels == label]
    values, where = np.unique(column[~np.isnan(column)]), f" in series {label}" if label else ""
    if len(values) != 1 or quantity.whole.size != 1:
        raise InputError(
            f"The column {name} sets that value for a whole run, so it must be a single number, "
            f"but it has {len(values)}{where}. Put runs in different series; give a parameter "
            f"that varies in time as an ebt.Table, and a sampled volume as the column {EXPOSURE}."
        )
    if not quantity.declaration.allows(values).all():
        raise InputError(
            f"The column {name} has {values[0]:g}{where}, but {name} must be "
            f"{quantity.declaration.range_in_words()}."
        )
    return np.full_like(quantity.whole, values[0])
