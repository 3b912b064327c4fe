"""The result of an ensemble."""

import collections
from typing import TYPE_CHECKING, Any

import numpy as np

from .._engine.export import by_species, unit_attributes
from .._engine.loop.loop import Outcome
from .._engine.run import Run, RunInfo, Units, accuracy_columns, run_fields
from .._errors import InputError, whole
from .._model.fields import parameters_of
from .._model.model import with_values
from .members import Members, split_values
from .sweep import Sweep

if TYPE_CHECKING:
    import pandas
    import xarray


class Ensemble(Run):
    """A `Run` with a leading axis of members: `runs["food"]` has shape (member, time).

    `ok`, `status`, `cause`, `failure_time`, `error` and `refined` have one value for each member.
    With `summary=`, the outputs are the summary's values, with shape (member,).

    Attributes:
        parameters: the values that differ between members, by name.
        labels: the columns of text in the members' table.
    """

    parameters: dict[str, Any]
    labels: dict[str, Any]

    @property
    def failures(self) -> dict[str, int]:
        """How many members failed, by cause."""
        return dict(collections.Counter(map(str, self.cause[~np.asarray(self.ok)])))

    @property
    def units(self) -> dict[str, str]:
        declared = parameters_of(self.model)
        heads = {name: name.partition(".")[0] for name in self.parameters}
        own = {
            name: declared[head].unit if head in declared else "" for name, head in heads.items()
        }
        return Units(own | super().units)

    def member(self, index: int) -> Run:
        """One member's own run."""
        index = whole(index)
        if index not in range(-len(self), len(self)):
            raise InputError(f"There is no member {index}: they count from 0 to {len(self) - 1}.")
        values = {name: column[index] for name, column in self.parameters.items()}
        return Run(
            model=with_values(self.model, split_values(values)[0]),
            final=self.final and self.final[index],
            status=self.status[index],
            failure_time=self.failure_time[index],
            seed=self.seed,
            error=self.error[index],
            refined=self.refined[index],
            _rung=self._rung[index],
            _subject=self._subject[index],
            _outputs={name: x[index] for name, x in self._outputs.items()},
            _info=self._info,
        )

    def members_table(self) -> "pandas.DataFrame":
        """One row for each member: its labels, values, summary and status."""
        import pandas

        single = {}
        for name, x in self.parameters.items():
            single |= {name: x} if x.ndim == 1 else {}
            single |= by_species(name, x, [*map(str, range(x.shape[1]))]) if x.ndim == 2 else {}
        single |= {name: x for name, x in self._outputs.items() if x.ndim == 1}
        status = {"status": self.cause, "failure_time": self.failure_time}
        columns = {"member": np.arange(len(self))} | self.labels | single | status
        columns |= accuracy_columns(self)
        return pandas.DataFrame({name: np.asarray(x) for name, x in columns.items()})

    def to_pandas(self) -> "pandas.DataFrame":
        """One row for each member and time; with `summary=`, the same as `members_table`."""
        return self.members_table() if self._info.is_summary else super().to_pandas()

    def to_xarray(self) -> "xarray.Dataset":
        dataset = super().to_xarray().assign_coords(member=np.arange(len(self)))
        for name, values in (self.labels | self.parameters).items():
            dimensions = ("member", *(f"{name}_axis{k}" for k in range(1, values.ndim)))
            values = np.asarray(values, str if name in self.labels else None)
            key = f"member_{name}" if name in dataset.variables else name
            dataset.coords[key] = (dimensions, values, unit_attributes(self.units.get(name, "")))
        return dataset

    def __len__(self) -> int:
        return len(self.status)

    def _status_in_words(self) -> str:
        refined, errors = int(np.sum(self.refined)), np.asarray(self.error)[np.asarray(self.ok)]
        effort = f", {refined} refined" if refined else ""
        if self._info.max_error is not None and errors.size:
            effort = f", {refined} refined, largest estimated error {errors.max():.1e}"
        if not self.failures:
            return f"{len(self)} members, all ok{effort}"
        causes = ", ".join(f"{count} {cause}" for cause, count in self.failures.items())
        first = int(np.argmin(self.ok))
        failed = sum(self.failures.values())
        counts = f"{failed} of {len(self)} members failed ({causes}){effort}"
        return f"{counts}. Member {first}: " + self.message


def heading_of(runs: Ensemble) -> str:
    """The first line of its `repr`, which tells of any failure."""
    return runs._heading()


def as_ensemble(sweep: Sweep, members: Members, outcome: Outcome) -> Ensemble:
    summary = tuple(outcome.outputs) if sweep.summarises else None
    info = RunInfo(sweep.plan, summary, sweep.ladder.max_error)
    fields = run_fields(info, sweep.plan.inputs._replace(model=sweep.model), outcome)
    return Ensemble(**fields, parameters=dict(members.values), labels=dict(members.labels))
