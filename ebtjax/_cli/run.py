"""`ebtjax run`: one simulation."""

from typing import Any

from .._engine.export import describe_settings, describe_values
from .._engine.run import Run
from .._engine.simulate import simulate
from ..io._files.atomic import check_store_target
from .command import command
from .options import Json, Numerics, TimeOptions
from .report import print_json
from .results import ResultOptions
from .scenario import ScenarioOptions


@command(
    "ebtjax run daphnia --set mu=0.11 --set resource=logistic --until 365 --out run.csv",
    "ebtjax run my_fish.py:Perch --start cohorts.csv --forcing lake.csv --until 50 --plot run.png",
)
def run(
    when: TimeOptions,
    result: ResultOptions,
    scenario: ScenarioOptions,
    numerics: Numerics,
    as_json: Json = False,
) -> None:
    """Simulate a model once.

    It prints the range of each output, and --out writes their values at every time.
    """
    result.check()
    if result.out and result.suffix == ".zarr":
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
        "units": result.units,
        "time": result.times,
        "outputs": {name: result[name] for name in result},
    }


def _picture(result: Run, options: dict[str, Any]) -> Any:
    from .. import plot
    from ..plot._runs import chosen_outputs, panels

    names = chosen_outputs(result, options["outputs"])
    has_cohorts = any(name.endswith("cohort_number") for name in result)
    i_states = [*options["histogram"]] or [None] * has_cohorts
    axes = panels(None, len(names) + len(i_states), "")
    plot.time_series(result, names, ax=axes[: len(names)])
    for i_state, ax in zip(i_states, axes[len(names) :], strict=True):
        plot.distribution(result, i_state, ax=ax)
    for ax in axes[:-1]:
        ax.set_xlabel("")
    return axes
