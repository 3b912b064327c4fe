"""What a simulation needs beyond the model's name: a start, forcing and noise."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, NamedTuple

from typer import Option

from .. import io
from .._engine.loop.start_checks import check_start_values
from .._engine.state import State, with_world, world_of
from .._errors import InputError
from .._model.forcing import Noise
from .._model.model import Model, forcings_of, value_of
from .._model.probe import blueprint_of
from .._model.start import flat_start
from .loading import assignments, load_model, number
from .options import Many, ModelOptions, TableOptions, flag


class Scenario(NamedTuple):
    """For `simulate(model, time_options.times(time), start=start, seed=seed)`."""

    model: Model
    start: State | dict[str, Any] | None
    time: float  # of the start file, or 0
    seed: int


@dataclass(frozen=True, kw_only=True)
class ScenarioOptions:
    subject: ModelOptions
    start_file: Annotated[
        Path | None,
        flag(
            "--start",
            "FILE",
            "A table of cohorts, a saved state (.npz), or EBTtool's .isf or .esf. Change single "
            "entries with --set start.NAME=VALUE.",
        ),
    ] = None
    ignore_surplus: Annotated[
        bool, Option("--ignore-surplus", help="Drop surplus values in EBTtool's files.")
    ] = False
    forcing: Annotated[
        Path | None, flag("--forcing", "FILE", "A table of times and parameters that follow it.")
    ] = None
    forcing_columns: Annotated[
        Many,
        flag("--forcing-column", "NAME=HEADER", "Read only this column of it. Repeatable."),
    ] = None
    interpolation: Annotated[
        str, flag("--interpolation", "NAME", "Between the forcing's times: linear or step.")
    ] = "linear"
    noise: Annotated[
        Many,
        flag(
            "--noise",
            "NAME=SD:EVERY",
            "Draw a parameter anew at intervals. Add :lognormal or :uniform. Repeatable.",
        ),
    ] = None
    seed: Annotated[int, flag("--seed", "N", "The seed of noise and of random designs.")] = 0
    tables: TableOptions

    def load(self) -> Scenario:
        model, entries = load_model(self.subject.model, self.subject.changes or ())
        model = self._with_noise(self._forced(model))
        start, time = self._read_start(model)
        if entries:
            start = _with_entries(model, start, entries)
        return Scenario(model, start, time, self.seed)

    def set_names(self) -> set[str]:
        return set(assignments(self.subject.changes, "--set", "mu=0.11"))

    def _forced(self, model: Model) -> Model:
        columns = assignments(self.forcing_columns, "--forcing-column", "K=chlorophyll")
        if self.forcing is None:
            if columns:
                raise InputError("--forcing-column needs a table. Name it with --forcing.")
            return model
        options = self.tables.keywords() | {"columns": columns}
        forced = io.read_forcing(self.forcing, model, interpolation=self.interpolation, **options)
        if name := min(self.set_names() & set(forced), default=None):
            raise InputError(f"Both --set and {self.forcing} give {name}. Keep one.")
        return model.replace(**forced)

    def _with_noise(self, model: Model) -> Model:
        for name, text in assignments(self.noise, "--noise", "K=0.05:1").items():
            mean, parts = value_of(model, name), text.split(":")
            if len(parts) not in (2, 3):
                raise InputError(f"--noise takes {name}=SD:EVERY, as {name}=0.05:1, not {text!r}.")
            if name in forcings_of(model):
                raise InputError(f"{name} is forced already, so --noise cannot be added to it.")
            sd, every = (number(part, f"--noise {name}") for part in parts[:2])
            noise = Noise(mean, sd, every=every, distribution=[*parts, "normal"][2])
            model = model.replace(**{name: noise})
        return model

    def _read_start(self, model: Model) -> tuple[State | dict[str, Any] | None, float]:
        if self.start_file is None:
            return None, 0.0
        suffix = self.start_file.suffix.lower()
        if suffix == ".npz":
            state = io.load_state(self.start_file)
            return state, state.time
        if suffix in (".isf", ".esf"):
            found = io.read_ebttool(model, isf=self.start_file, ignore_surplus=self.ignore_surplus)
            return found.start, found.time
        return io.read_start(self.start_file, model, **self.tables.keywords(timed=False)), 0.0


def _with_entries(model: Model, start: Any, entries: Mapping[str, Any]) -> Any:
    blueprint = blueprint_of(model)
    entries = flat_start(blueprint.layout, entries, "--set start")
    if not isinstance(start, State):
        return flat_start(blueprint.layout, start or {}) | entries
    check_start_values(blueprint, entries)
    for name, value in entries.items():
        if name not in start.environment or value.ndim:
            raise InputError(f"--set start.{name} cannot change a saved state's cohorts.")
    old = start.environment
    changed = {n: 0 * x + entries[n] if n in entries else x for n, x in old.items()}
    return with_world(start, world_of(start)._replace(environment=changed))
