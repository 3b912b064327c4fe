"""The result of a simulation."""

from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np

from .._errors import InputError, UnknownNameError, unknown_name
from .._model.fields import parameters_of
from .._model.model import Model
from .._model.numbers import float_type, is_traced
from .._model.settings import Settings
from .checks.status import Cause, explain, subjects
from .loop.loop import Inputs, Outcome, Refinement
from .loop.outputs import Output, describe_outputs, output_of
from .plan import Plan
from .refinement.ladder import Rung, settings_at
from .state import State, regime_names

if TYPE_CHECKING:
    import pandas
    import xarray


class RunInfo:
    """What a result knows apart from its arrays. It compares by value, as jit needs."""

    def __init__(
        self, plan: Plan, summary: tuple[str, ...] | None = None, max_error: float | None = None
    ) -> None:
        blueprint, self.max_error = plan.program.blueprint, max_error
        self.model_name, self.time_unit = blueprint.layout.name, blueprint.layout.time_unit
        self.times, self.settings = plan.times, plan.settings
        self.outputs: dict[str, Output] = {o.name: o for o in describe_outputs(plan.program)}
        self.is_summary = summary is not None
        if summary is not None:
            self.outputs = {name: Output(name, "") for name in summary}
        self.origin, self.regimes = plan.origin, regime_names(blueprint)
        self.points = tuple(sorted(plan.program.points))
        self.edges = {f"{name}_class": np.array(edges) for name, edges in plan.program.histograms}
        self.subjects, self.axes = subjects(blueprint), blueprint.layout.axes
        self._identity = (
            plan.program,
            plan.times.tobytes(),
            plan.settings.cycle,
            plan.origin,
            summary,
            max_error,
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, RunInfo) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)


class Units(dict[str, str]):
    """Each species of an output has that output's unit."""

    def __missing__(self, name: str) -> str:
        if output_of(name) not in self:
            raise UnknownNameError(unknown_name("output", name, self))
        return self[output_of(name)]


class Run(eqx.Module):
    """Outputs by name: `run["food"]` has one value for each of `run.times`.

    Attributes:
        model: the model that was run.
        final: the state at the last time; pass it as `start=` to go on.
        status: 0 if all went well, or the code of the first failure; `cause` gives its name.
        failure_time: when that failure occurred, or NaN. Outputs are NaN from then on.
        error: the estimated error, as a share of each output's largest magnitude. It is NaN where
            none was made; `max_error` asks for one.
        refined: whether the run was done again, with finer settings than those of its first try.
    """

    model: Model
    final: State
    status: Any
    failure_time: Any
    seed: Any
    error: Any
    refined: Any
    _rung: Any
    _subject: Any
    _outputs: dict[str, Any]
    _info: RunInfo = eqx.field(static=True)

    @property
    def ok(self) -> Any:
        return self.status == 0

    @property
    def times(self) -> np.ndarray:
        return self._info.times

    @property
    def settings(self) -> Settings:
        """The settings that were used; of an ensemble, ones as fine as any member's. Pass them as
        `settings=` to repeat the run, also under `jit`."""
        if is_traced(self._rung):
            return self._info.settings
        finest = np.reshape(self._rung, (-1, len(Rung._fields))).max(axis=0)
        return settings_at(self._info.settings, Rung(*finest.tolist()))

    @property
    def units(self) -> dict[str, str]:
        units = {name: output.unit for name, output in self._info.outputs.items()}
        return Units({"time": self._info.time_unit} | units)

    @property
    def cause(self) -> Any:
        """`status` in a word, such as ok, non-finite, negative or budget."""
        labels = np.array([cause.label for cause in Cause])[np.asarray(self.status)]
        return labels if labels.ndim else str(labels)

    @property
    def message(self) -> str:
        """The first failure in words, with its remedy."""
        member = np.argmax(np.ravel(self.status) != 0)
        cause, subject, time = (
            np.ravel(x)[member] for x in (self.status, self._subject, self.failure_time)
        )
        return explain(cause, self._info.subjects[subject], time)

    def edges(self, i_state: str) -> np.ndarray:
        """The class edges of the output `<i_state>_histogram`."""
        if f"{i_state}_class" not in self._info.edges:
            raise InputError(f'There is no histogram. Run with histogram={{"{i_state}": edges}}.')
        return self._info.edges[f"{i_state}_class"]

    def species(self, output: str) -> tuple[str, ...]:
        """The names along the last axis of an output; none if it has a single value."""
        if output not in self._info.outputs:
            raise UnknownNameError(unknown_name("output", output, self.keys()))
        return self._info.axes.get(self._info.outputs[output].axis or "", ())

    def keys(self) -> list[str]:
        return list(self._info.outputs)

    def to_pandas(self) -> "pandas.DataFrame":
        """One row for each time, with a column for each output, or for each of its species."""
        from .export import as_frame

        return as_frame(self._info, self._outputs)

    def to_xarray(self) -> "xarray.Dataset":
        """Every output, with named dimensions, units, parameters, status and settings."""
        from .export import as_dataset

        return as_dataset(self, self._info, self._outputs, accuracy_columns(self))

    def __getitem__(self, name: str) -> Any:
        if name == "time":
            return self.times
        if name in self._outputs:
            return self._outputs[name]
        output = output_of(name)
        entries = (
            [f"{output}[{x}]" for x in self.species(output)] if output in self._outputs else []
        )
        if name not in entries:
            raise UnknownNameError(unknown_name("output", name, entries or self.keys()))
        return self._outputs[output][..., entries.index(name)]

    def __contains__(self, name: object) -> bool:
        return name in self._outputs or name in curves_of(self)

    def __iter__(self) -> Iterator[str]:
        return iter(self.keys())

    def __repr__(self) -> str:
        return "\n".join([self._heading(), *self._output_lines()])

    def _heading(self) -> str:
        first, last, unit = self.times[0], self.times[-1], self._info.time_unit
        span = f"{len(self.times)} times from {first:g} to {last:g} {unit}".rstrip()
        status = "traced" if is_traced(self.status) else self._status_in_words()
        return f"{type(self).__name__} of {self._info.model_name}, {span}: " + status

    def _status_in_words(self) -> str:
        if not self.ok or np.isnan(self.error):
            return self.message
        return f"ok, estimated error {float(self.error):.1e}"

    def _output_lines(self) -> list[str]:
        if is_traced(self._outputs):
            return ["  " + ", ".join(self.keys())]
        lines, width = [], max(map(len, self.keys()), default=0)
        for name, output in self._info.outputs.items():
            values = np.asarray(self._outputs[name])
            known = values[np.isfinite(values)]
            span = f"{known.min():.4g} to {known.max():.4g}" if known.size else "no values"
            lines.append(f"  {name:<{width}}  {span} {output.unit}".rstrip())
        return lines


def curves_of(run: Run, outputs: Iterable[str] | None = None) -> list[str]:
    """The names under which a run has one value at each time, as "food" and "fish_number[cod]"."""
    found = []
    for name in run.keys() if outputs is None else outputs:
        if name not in run._outputs or run._info.outputs[name].axis is None:
            found.append(name)
        else:
            found += [f"{name}[{entry}]" for entry in run.species(name)]
    return found


def accuracy_columns(run: Run) -> dict[str, np.ndarray]:
    """What is saved about each member of a run with `max_error`, under names of their own."""
    first, rung = run._info.settings, Rung(*np.moveaxis(np.asarray(run._rung, int), -1, 0))
    if run._info.max_error is None:
        return {}
    slots = first.capacity if isinstance(first.capacity, Mapping) else {"": first.capacity}
    columns = {
        "error": np.asarray(run.error),
        "refined": np.asarray(run.refined, np.int8),
        "cycle": np.asarray(float(first.cycle or 0) / 2.0**rung.halvings),
    }
    for name, count in slots.items() if run._info.regimes else ():
        columns[f"{name}_capacity".lstrip("_")] = np.asarray(count * 2**rung.doublings)
    taken = {*run.keys(), *parameters_of(run.model), *getattr(run, "labels", ())}
    return {f"run_{name}" if name in taken else name: x for name, x in columns.items()}


def unrefined(members: tuple[int, ...] = ()) -> Refinement:
    return Refinement(
        error=np.full(members, np.nan, float_type()),
        is_refined=np.zeros(members, bool),
        rung=np.zeros((*members, len(Rung._fields)), np.int8),
    )


def run_fields(info: RunInfo, inputs: Inputs, outcome: Outcome) -> dict[str, Any]:
    """The arguments of `Run`, for one member or for many."""
    found = outcome.refinement or unrefined(np.shape(outcome.verdict.cause))
    return {
        "model": inputs.model,
        "final": outcome.world
        and State(outcome.world, float(info.times[-1]), info.origin, info.regimes, info.points),
        "status": outcome.verdict.cause,
        "failure_time": outcome.verdict.time,
        "seed": inputs.seed,
        "error": found.error,
        "refined": found.is_refined,
        "_rung": found.rung,
        "_subject": outcome.verdict.subject,
        "_outputs": outcome.outputs,
        "_info": info,
    }
