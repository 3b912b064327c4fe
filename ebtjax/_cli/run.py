"""`ebtjax run`: one simulation. `sweep` shares its choice of outputs, and of where they go."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from .. import io
from .._engine.export import describe_settings, describe_values
from .._engine.run import Run
from .._engine.simulate import simulate
from .._errors import InputError
from ..io._files.atomic import check_store_target
from ..io._files.lock import sole_writer
from ..io._stores.results import ENDINGS, TABLES
from .command import command
from .designs import axis_values
from .loading import assignments, names
from .options import Json, Many, NumericsOrAccuracy, TimeOptions, flag
from .report import PlotOptions, check_output, print_json
from .scenario import ScenarioOptions


@dataclass(frozen=True, kw_only=True)
class ResultOptions(PlotOptions):
    """Call `check` before the work, and `write` and `draw` after it."""

    out: Annotated[
        Path | None, flag("--out", "FILE", "Write a .csv, .tsv, .xlsx, .nc or .zarr.")
    ] = None
    outputs: Annotated[Many, flag("--outputs", "NAMES", "Keep only these, as food,number.")] = None
    histogram: Annotated[
        Many,
        flag("--histogram", "NAME=EDGES", "Count by class, as length=0,1,2,4 or length=0:4:9."),
    ] = None
    cohorts: Annotated[bool, Option("--cohorts", help="Keep every cohort (.nc or .zarr).")] = False
    keep_final: Annotated[
        Path | None, flag("--save-state", "FILE.npz", "Save the last state, for --start.")
    ] = None

    @property
    def suffix(self) -> str:
        return self.out.suffix.lower() if self.out else ""

    def check(self) -> None:
        check_output(self.out, "--out", ENDINGS, overwrite=self.overwrite)
        check_output(self.keep_final, "--save-state", [".npz"], overwrite=self.overwrite)
        if self.cohorts and self.suffix in TABLES:
            raise InputError("A table cannot hold every cohort. Let --out end in .nc or .zarr.")
        super().check()

    def keywords(self) -> dict[str, Any]:
        """For `simulate`."""
        classes = assignments(self.histogram, "--histogram", "length=0.6:3.6:31")
        return {
            "outputs": names(self.outputs) or None,
            "histogram": {n: axis_values(x, f"--histogram {n}") for n, x in classes.items()},
            "cohorts": self.cohorts,
        }

    def write(self, result: Run) -> None:
        if self.out is not None:
            io.save(result, self.out, overwrite=self.overwrite)
        if self.keep_final is not None:
            io.save_state(result.final, self.keep_final, overwrite=self.overwrite)


@command(
    "ebtjax run daphnia --set mu=0.11 --set resource=logistic --until 365 --out run.csv",
    "ebtjax run my_fish.py:Perch --start cohorts.csv --forcing lake.csv --until 50 --plot run.png",
)
def run(
    when: TimeOptions,
    result: ResultOptions,
    scenario: ScenarioOptions,
    numerics: NumericsOrAccuracy,
    as_json: Json = False,
) -> None:
    """Simulate a model once.

    It prints the range of each output, and --out writes their values at every time.
    """
    result.check()
    if result.out and result.suffix == ".zarr":
        with sole_writer(result.out, check_store_target(result.out, overwrite=True)):
            check_store_target(result.out, overwrite=result.overwrite)
    model, start, first, seed = scenario.load()
    options = result.keywords() | numerics.keywords()
    found = simulate(model, when.times(first), start=start, seed=seed, **options)
    result.write(found)
    result.draw(lambda: _picture(found, options))
    if as_json:
        print_json(described(found))
    else:
        print(repr(found))


def described(result: Run) -> dict[str, Any]:
    return {
        "model": type(result.model).__name__,
        "parameters": describe_values(result.model),
        "settings": describe_settings(result.settings),
        "error": result.error,
        "units": result.units,
        "time": result.times,
        "outputs": {name: result[name] for name in result},
    }


def _picture(result: Run, options: dict[str, Any]) -> Any:
    from .. import plot
    from ..plot._runs import chosen_outputs, panels

    shown = chosen_outputs(result, options["outputs"])
    has_cohorts = any(name.endswith("cohort_number") for name in result)
    i_states = [*options["histogram"]] or [None] * has_cohorts
    axes = panels(None, len(shown) + len(i_states), "")
    plot.time_series(result, shown, ax=axes[: len(shown)])
    for i_state, ax in zip(i_states, axes[len(shown) :], strict=True):
        plot.distribution(result, i_state, ax=ax)
    for ax in axes[:-1]:
        ax.set_xlabel("")
    return axes
