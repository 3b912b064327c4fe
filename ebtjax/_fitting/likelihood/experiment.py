"""Observations joined to the runs that predict them: what fits and likelihoods share."""

from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from ..._data.observed import in_columns
from ..._engine.plan import Plan
from ..._engine.refinement.ladder import Ladder, finest
from ..._engine.run import Run
from ..._engine.simulate import simulated, without_settings
from ..._engine.state import State
from ..._errors import InputError, SolverError, advice, check_known, mention
from ..._model.forcing import DrawnNoise, Noise
from ..._model.model import Model, value_of
from ..._model.settings import Settings
from ..._model.start import START
from ..gradients.quantities import VariedQuantity, find_quantity
from ..gradients.runs import Arrays, refuse_book_scheme
from .expectation import Expectation
from .measurements import HISTOGRAM, MeasuredRun
from .observations import (
    EXPOSURE,
    Data,
    Outputs,
    collect,
    label_of,
    output_names,
    pairs_of,
    read_data,
)
from .sampling import Names, Sampling, as_list, parameters_of_sampling, sampled, scale_of
from .totals import totals_at_zero, with_totals

SERIES_MARK = "@"


class Target(NamedTuple):
    """A quantity in one series, as "K@pond1", or in all of them."""

    quantity: VariedQuantity
    series: str | None = None

    @property
    def name(self) -> str:
        return self.quantity.name + ("" if self.series is None else SERIES_MARK + self.series)

    @property
    def aliases(self) -> list[str]:
        """The names that cover it, the most particular first."""
        mark = "" if self.series is None else SERIES_MARK + self.series
        own, whole = self.quantity.name, self.quantity.key
        return [own + mark, whole + mark, own, whole]


class Series(NamedTuple):
    """One run of the model.

    Attributes:
        known: the values that the data set for it.
        positions: of its observations.
    """

    label: str
    run: MeasuredRun
    known: Arrays
    positions: slice
    expectation: Expectation

    @property
    def plan(self) -> Plan:
        return self.run.plan


class Experiment:
    """Takes the arguments that `fit` and `likelihood` have in common.

    Attributes:
        model: in which each parameter that is `random` has a value for every draw.
        families, positions: the errors of each observed quantity, and where its observations are.
        elapsed: for each observation, the time from the start of its run.
        extras: what can be estimated besides the model's own values, by name.
    """

    def __init__(
        self,
        model: Model,
        data: Any,
        sampling: Sampling,
        *,
        random: Names,
        outputs: Outputs,
        series: str | None,
        start_time: Any,
        options: Mapping[str, Any],
    ) -> None:
        outputs = list(outputs) if isinstance(outputs, Iterator) else outputs
        wanted = [column for _, column in pairs_of(outputs)] or output_names(model)
        besides = [series or "series", EXPOSURE, *sampling.columns()]
        data, options = in_columns(model, data, wanted, besides, options)
        self.table = table = read_data(model, data, outputs, series, sampling.columns())
        if start_time is None and isinstance(options.get("start"), State):
            start_time = options["start"].time
        self.options: Mapping[str, Any] = options
        self.start_time_is_given = start_time is not None
        _check_classes(table, options.get("histogram") or {})
        self.protocols, self.measurements = sampled(model, table, sampling)
        self.start_times = _start_times(table, start_time)
        self.observations = seen = collect(table, self.protocols, list(self.start_times))
        self.positions = {name: np.flatnonzero(seen.output == name) for name in self.protocols}
        self.families = {
            name: self.protocols[name].family(seen.value[own], seen.size[own], seen.limit[own])
            for name, own in self.positions.items()
        }
        self.elapsed = seen.end - np.array([self.start_times[label] for label in seen.series])
        self.floors = np.empty(len(seen.value))
        for name, own in self.positions.items():
            self.floors[own] = self.families[name].floor()

        self.random = as_list(random)
        span = min(self.start_times.values()), max(table.times.max(), seen.end.max())
        drawn = {name: _drawn(model, name, *span) for name in self.random}
        self.model = model.replace(**drawn) if drawn else model
        added_up = [
            table.outputs[n] for n, own in self.protocols.items() if own.lengths is not None
        ]
        self._run_model = with_totals(self.model, added_up)
        self.max_error = self._lay_out().max_error
        refuse_book_scheme(self.plan)
        edges = dict(self.plan.program.histograms)
        extras = [
            quantity
            for own in self.measurements
            for quantity in parameters_of_sampling(table, self.protocols[own.name], own, edges)
        ]
        extras += [scale_of(name) for name, family in self.families.items() if family.has_scale]
        self.extras = {quantity.key: quantity for quantity in extras}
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
        model, start_values = with_changes(self._run_model, self.of_model(values))
        outputs, times = series.plan.program.outputs, series.plan.times
        options = self._for_run(options)
        return simulated(model, times, outputs=outputs, start_values=start_values, **options)

    def of_model(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Those that belong to the model or to its start."""
        return {key: x for key, x in values.items() if key not in self.extras}

    def target(self, name: str) -> Target:
        """The name of a parameter that is `random` stands for its mean."""
        key, mark, label = str(name).partition(SERIES_MARK)
        check_known("series", [label] if mark else [], filter(None, self.start_times))
        key = f"{key}.mean" if key in self.random else key
        kind = key.partition(".")[0]
        if "." in key and (kind == "scale" or kind in {x.partition(".")[0] for x in self.extras}):
            check_known(kind, [key], [x for x in self.extras if x.startswith(f"{kind}.")])
        quantity = self.extras[key] if key in self.extras else find_quantity(self.plan, key)
        return Target(quantity, label if mark else None)

    def sees_output(self, name: str) -> bool:
        """Whether an observed quantity is an output of the model just as it stands."""
        protocol, own = self.protocols[name], self.measurements[list(self.protocols).index(name)]
        is_changed = own.is_index or own.has_size_cv or own.selectivity is not None
        return not is_changed and protocol.lengths is None and bool(np.all(protocol.factors == 1))

    def met(self, name: str, series: Series) -> list[int]:
        """Which of the values of a `random` parameter the run of this series meets."""
        noise = getattr(self.model, name)
        return [n - noise.first for n in noise.draws_between(*series.plan.times[[0, -1]])]

    def draws(self, name: str, series: Series) -> list[Target]:
        whole = find_quantity(self.plan, f"{name}.values")
        label = series.label if len(self.series) > 1 else None
        return [Target(whole._replace(element=k), label) for k in self.met(name, series)]

    def _for_run(self, options: Mapping[str, Any]) -> dict[str, Any]:
        return {**options, "start": totals_at_zero(self._run_model, options.get("start"))}

    def _lay_out(self) -> Ladder:
        # Series that begin together share their times, and so a compiled program.
        ladders = {t: self._ladder(t) for t in dict.fromkeys(self.start_times.values())}
        self.series = [
            self._series(label, ladders[t].first) for label, t in self.start_times.items()
        ]
        self.plan = self.series[0].plan
        return next(iter(ladders.values()))

    def _ladder(self, first: float) -> Ladder:
        labels = [label for label, time in self.start_times.items() if time == first]
        table, seen = self.table, self.observations
        times = table.times[np.isin(table.labels, labels)], seen.end[np.isin(seen.series, labels)]
        times = np.union1d([first], np.concatenate(times))
        if len(times) < 2:
            raise InputError(
                f"There are no usable rows after the start at time {first:g}. If the run begins "
                + advice("earlier, pass `start_time=`.")
            )
        wanted = [own.output for own in self.measurements if not own.output.endswith(HISTOGRAM)]
        options = self._for_run(self.options)
        options["cohorts"] = any(own.has_size_cv for own in self.measurements)
        return Ladder(self._run_model, times, outputs=wanted, **options)

    def _series(self, label: str, plan: Plan) -> Series:
        own = np.flatnonzero(self.observations.series == label)
        if not own.size:
            raise InputError(f"There are no usable rows for series {label}: all samples are empty.")
        seen, places, offset = self.observations.take(own), np.zeros((2, len(own)), int), 0
        for name, values in self.table.observed.items():
            found = seen.output == name
            rows = np.searchsorted(plan.times, [seen.end[found], seen.time[found]])
            places[:, found] = offset + rows * values.shape[1] + seen.size_class[found]
            offset += len(plan.times) * values.shape[1]
        return Series(
            label=label,
            run=MeasuredRun(plan, self.measurements),
            known={name: _known_value(self.table, name, label, plan) for name in self.table.known},
            positions=slice(own[0], own[-1] + 1),
            expectation=Expectation(seen, places[0], places[1], self.floors[own]),
        )


def with_changes(model: Model, values: Arrays) -> tuple[Model, Arrays]:
    """The model with the parameters among these values, and the entries of the start."""
    own = {key: x for key, x in values.items() if not key.startswith(START)}
    own = {key: np.array(x) if np.ndim(x) else float(x) for key, x in own.items()}
    start = {key.removeprefix(START): x for key, x in values.items() if key.startswith(START)}
    return model.replace(**own), start


def _drawn(model: Model, name: str, first: float, last: float) -> DrawnNoise:
    """The draws begin at the mean, or where an earlier fit has left them."""
    noise = value_of(model, name)
    if not isinstance(noise, Noise):
        example = mention("noise", f"{name}=ebt.Noise(mean, sd, every=1)", f"{name}=SD:EVERY")
        raise InputError(
            advice(f"`random=` names {name}, which is not noise. Give it ")
            + example
            + ", with a first guess of its standard deviation."
        )
    if noise.distribution == "uniform":
        raise InputError(
            f"The draws of {name} are uniform, which the Laplace approximation cannot integrate. "
            'Make them "normal" or "lognormal".'
        )
    if np.ndim(noise.mean) or np.ndim(noise.sd):
        raise InputError(f"To be random, the noise of {name} needs one mean and one sd.")
    numbers = noise.draws_between(first, last)
    earlier = dict(enumerate(noise.values, noise.first)) if isinstance(noise, DrawnNoise) else {}
    values = np.array([earlier.get(n, noise.mean) for n in numbers], float)
    return DrawnNoise(noise, numbers.start, values, is_closed=True)


def _check_classes(table: Data, edges: Any) -> None:
    classed = {name + HISTOGRAM: np.size(x) - 1 for name, x in dict(edges).items()}
    for name, values in table.observed.items():
        output = table.outputs[name]
        if output.endswith(HISTOGRAM) and output not in classed:
            axis = output.removesuffix(HISTOGRAM)
            example = mention("histogram", f'histogram={{"{axis}": edges}}', f"{axis}=EDGES")
            raise InputError(f"{name} needs the edges of its classes: pass " + example + ".")
        if values.shape[1] != classed.get(output, 1):
            raise InputError(
                f"The data have {values.shape[1]} values of {name} in a row, but the model "
                f"gives {classed.get(output, 1)}."
            )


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
