"""`ebtjax attractors`: where a model ends up, by simulation."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

from typer import Option

from .._attractors import attractors as analysis
from .._attractors.result import Attractors
from .._errors import InputError, SolverError
from .command import command
from .designs import DesignOptions
from .ebttool import OUTPUTS_HELP, read_output
from .loading import names
from .options import Json, Many, NumericsOrAccuracy, StartTime, flag
from .report import TableOutput, print_json, print_table
from .scenario import ScenarioOptions

_MOST_PRINTED = 200


@command(
    "ebtjax attractors daphnia --set resource=logistic --set mu=0.15 --grid K=0.1:0.5:32 \\",
    "    --transient 2000 --plot diagram.png",
)
def attractors(
    *,
    transient: Annotated[float, flag("--transient", "TIME", "How long to run before watching.")],
    duration: Annotated[
        float | None, flag("--duration", "TIME", "How long to watch. Default: half the transient.")
    ] = None,
    start_time: StartTime = None,
    carry: Annotated[
        bool, Option("--carry", help="Sweep up and down with the state, to show hysteresis.")
    ] = False,
    invaders: Annotated[
        float, flag("--invaders", "SHARE", "With --carry: the least that is kept of each start.")
    ] = 1e-6,
    outputs: Annotated[
        Many, flag("--outputs", "NAMES", "What to watch. The last is plotted.")
    ] = None,
    resolution: Annotated[
        float, flag("--resolution", "X", "Relative differences below this count as none.")
    ] = 0.01,
    beside: Annotated[
        list[Path] | None,
        flag(
            "--beside", "FILE", "Draw the .out file of EBTtool's bifurcation run too. Repeatable."
        ),
    ] = None,
    beside_outputs: Annotated[Many, flag("--beside-outputs", "NAMES", OUTPUTS_HELP)] = None,
    run: Annotated[
        int | None, flag("--run", "N", "Which run of those files: 0 is the first, -1 the last.")
    ] = None,
    design: DesignOptions,
    output: TableOutput,
    scenario: ScenarioOptions,
    numerics: NumericsOrAccuracy,
    as_json: Json = False,
) -> None:
    """Simulate past a transient: extinct, steady or cycling?

    For each member it gives the period, and each output's minimum, maximum and mean.
    """
    from .. import plot

    output.check()
    if (beside or beside_outputs) and not (beside and output.plot):
        raise InputError("--beside FILE is drawn, so it goes with --plot and --beside-outputs.")
    tables = [
        read_output(path, beside_outputs, "--beside-outputs", run=run, parameter="parameter")
        for path in beside or ()
    ]
    model, start, first, seed = scenario.load()
    is_alone = design == DesignOptions() and output.plot is None
    found = analysis.attractors(
        model, 1 if is_alone else design.members(model, scenario), transient=transient,
        duration=duration, carry=carry, invaders=invaders, outputs=names(outputs) or None,
        resolution=resolution, start=start, seed=seed,
        start_time=first if start_time is None else start_time, **numerics.keywords(),
    )  # fmt: skip
    if not found.ok.any():
        raise SolverError("Every member failed. " + found.message)
    output.write(found.to_pandas)
    output.draw(lambda: plot.attractors(found, beside=tables))
    if as_json:
        return print_json({"units": found.units, "members": found.to_pandas().to_dict("records")})
    if len(found) <= _MOST_PRINTED or output.out is None:
        shown = [*found.labels, *found.parameters, *["direction"] * carry, "verdict", "period"]
        print_table(_rows(found), [*shown, *(f"{name} (mean, range)" for name in found)])
        print()
    print(repr(found))


def _rows(found: Attractors) -> Iterator[list[object]]:
    columns = [*found.labels.values(), *found.parameters.values()]
    columns += [found.direction, found.verdict, found.period]
    for k in range(len(found)):
        cells = [column[k] for column in columns if column is not None]
        yield cells + [_in_brief(*(x[k] for x in found[name][:4])) for name in found]


def _in_brief(verdict: str, minimum: float, maximum: float, mean: float) -> str:
    if verdict in ("extinct", "failed"):
        return verdict
    return f"{mean:.4g}" if verdict == "steady" else f"{mean:.4g}, {minimum:.4g} to {maximum:.4g}"
