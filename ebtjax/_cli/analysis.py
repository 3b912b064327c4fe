"""The commands for growth rates, equilibria, their stability and their bifurcations."""

from dataclasses import dataclass
from typing import Annotated, Any

from typer import Argument, Option

import ebtjax as ebt

from .._analysis.continuation.results import Branch, Curves, Point
from .._analysis.equilibrium.equilibrium import Equilibrium
from .._analysis.report import per
from .._errors import InputError, unknown_name
from .command import command
from .loading import assignments, number
from .options import Json, Many, ModelOptions, Numerics, flag
from .report import PlotOptions, TableOutput, print_json, print_table

Population = Annotated[str | None, flag("--population", "NAME", "Which one, if there are several.")]
Guess = Annotated[
    Many, flag("--guess", "NAME=VALUE", "Go to the equilibrium near this. Repeatable.")
]
Step = Annotated[float, flag("--step", "SHARE", "The longest step, as a share of the range.")]
Ranges = Annotated[list[str], flag("--range", "NAME=LOW:HIGH", "A parameter that varies.")]


@dataclass(frozen=True, kw_only=True)
class Periodic:
    """The numerical options hold only for models that take a simulation, such as periodic ones."""

    period: Annotated[float | None, flag("--period", "TIME", "Of a model that reads the time.")] = (
        None
    )
    numerics: Numerics

    def keywords(self) -> dict[str, Any]:
        return {"period": self.period, **self.numerics.keywords()}


@dataclass(frozen=True, kw_only=True)
class Solving(Periodic):
    guess: Guess = None

    def keywords(self) -> dict[str, Any]:
        return super().keywords() | {"guess": named_numbers(self.guess, "--guess") or None}


@command("ebtjax life-history daphnia --at food=0.2 --derivatives --out life.csv --plot life.png")
def life_history(
    *,
    subject: ModelOptions,
    environment: Annotated[
        Many, flag("--at", "NAME=VALUE", "A value of the environment. Repeatable.")
    ] = None,
    population: Population = None,
    birth_state: Annotated[int, flag("--birth-state", "N", "Which state at birth, from 0.")] = 0,
    spawning: Annotated[int, flag("--spawning", "N", "Which spawning of the period, from 0.")] = 0,
    derivatives: Annotated[
        bool, Option("--derivatives", help="Add those of R0 and the growth rate.")
    ] = False,
    output: TableOutput,
    as_json: Json = False,
) -> None:
    """R0, growth rate and the course of a life in a constant environment."""
    output.check()
    life = ebt.life_history(
        subject.load(), named_numbers(environment, "--at"), population=population,
        birth_state=birth_state, spawning=spawning,
    )  # fmt: skip
    slopes = {name: life.derivatives(name) for name in ("R0", "growth_rate") if derivatives}
    output.write(life.to_pandas)
    output.draw(lambda: ebt.plot.life_history(life))
    if as_json:
        names = ("R0", "growth_rate", "multiplier", "generation_time", "age_at_stage", "at_death")
        found = {name: getattr(life, name) for name in (*names, "at_first_reproduction", "units")}
        return print_json(found | ({"derivatives": slopes} if slopes else {}))
    print(repr(life))
    if slopes:
        print()
        rows = [(name, slope, slopes["growth_rate"][name]) for name, slope in slopes["R0"].items()]
        print_table(rows, ("derivative by", "of R0", "of the growth rate"))


@command("ebtjax growth-rate medfly", "ebtjax growth-rate pest.py --period 365 --max-error 1e-2")
def growth_rate(
    *,
    subject: ModelOptions,
    population: Population = None,
    max_error: Annotated[float, flag("--max-error", "X", "As a share of the rate.")] = 1e-3,
    periodic: Periodic,
    as_json: Json = False,
) -> None:
    """The long-run growth rate of a rare population, in seasons or on a cycle."""
    model = subject.load()
    rate = ebt.growth_rate(model, population=population, max_error=max_error, **periodic.keywords())
    unit = per(model.time_unit)
    if as_json:
        return print_json({"growth_rate": rate, "unit": unit})
    print(f"Growth rate of {type(model).__name__}: {rate:.5g} {unit}".rstrip())


@command("ebtjax equilibrium daphnia --set mu=0.11 --out cohorts.csv --plot sizes.png")
def equilibrium(
    *,
    subject: ModelOptions,
    population: Population = None,
    output: TableOutput,
    solving: Solving,
    as_json: Json = False,
) -> None:
    """Find the equilibrium, or the state that returns after each period.

    --out writes a population's cohorts, and --plot draws its distribution.
    """
    output.check()
    found = ebt.equilibrium(subject.load(), **solving.keywords())
    output.write(lambda: found.to_pandas(population))
    output.draw(lambda: ebt.plot.equilibrium(found, population=population))
    return print_json(_summary(found)) if as_json else print(repr(found))


@command("ebtjax stability daphnia --set mu=0.11 --set resource=logistic --plot roots.png")
def stability(
    *,
    subject: ModelOptions,
    count: Annotated[int, flag("--count", "N", "How many eigenvalues.")] = 6,
    output: PlotOptions,
    solving: Solving,
    as_json: Json = False,
) -> None:
    """Is the equilibrium stable? Gives the rightmost eigenvalues and the period."""
    output.check()
    found = ebt.stability(subject.load(), count=count, **solving.keywords())
    output.draw(lambda: ebt.plot.stability(found))
    if not as_json:
        return print(f"{found!r}\n\n{found.equilibrium!r}")
    names = ("verdict", "period", "eigenvalues", "multipliers", "bound")
    summary = {name: getattr(found, name) for name in names}
    print_json(summary | {"equilibrium": _summary(found.equilibrium)})


@command("ebtjax continuation daphnia --set mu=0.11 --range K=0.1:0.6 --show number --plot K.png")
def continuation(
    *,
    subject: ModelOptions,
    ranges: Ranges,
    show: Annotated[str | None, flag("--show", "NAME", "The output to plot.")] = None,
    stability: Annotated[
        bool, Option("--stability/--no-stability", help="Judge each point; find Hopf points.")
    ] = True,
    step: Step = 0.05,
    output: TableOutput,
    solving: Solving,
    as_json: Json = False,
) -> None:
    """Follow equilibria along a parameter, marking invasion points, folds and Hopf points."""
    output.check()
    found = ebt.continuation(
        subject.load(),
        named_ranges(ranges, 1),
        stability=stability,
        step=step,
        **solving.keywords(),
    )
    if show is not None and show not in found.units:
        raise InputError(unknown_name("output", show, found.units))
    output.write(found.to_pandas)
    output.draw(lambda: ebt.plot.continuation(found, show))
    points = [_fields(point, "kind", "invader", "frequency") for point in found.points]
    return print_json(_curves(found) | {"points": points}) if as_json else print(repr(found))


@command(
    "ebtjax boundary daphnia hopf --set resource=logistic --range mu=0.05:0.3 \\",
    "    --range K=0.1:0.8 --plot hopf.png",
)
def boundary(
    *,
    subject: ModelOptions,
    kind: Annotated[str, Argument(metavar="KIND", help="existence, fold, hopf or flip.")],
    ranges: Ranges,
    step: Step = 0.05,
    output: TableOutput,
    periodic: Periodic,
    as_json: Json = False,
) -> None:
    """Follow an existence, fold, Hopf or flip boundary in two parameters."""
    output.check()
    found = ebt.boundary(
        subject.load(), kind, named_ranges(ranges, 2), step=step, **periodic.keywords()
    )
    output.write(found.to_pandas)
    output.draw(lambda: ebt.plot.boundary(found))
    if as_json:
        return print_json(_curves(found) | {"kind": kind})
    print(repr(found))
    for branch in found.branches:
        print()
        rows = list(zip(*(branch[name] for name in found.parameters), strict=True))
        print_table([*rows[: -1 : 1 + len(rows) // 16], rows[-1]], found.parameters)


def named_numbers(items: list[str] | None, name: str) -> dict[str, float]:
    given = assignments(items, name, "food=0.2")
    return {key: number(text, f"{name} {key}") for key, text in given.items()}


def named_ranges(items: Many, count: int | None, name: str = "--range") -> dict[str, list[float]]:
    """`count` of them, or any number."""
    given = assignments(items, name, "K=0.1:0.6")
    if count not in (None, len(given)) or any(text.count(":") != 1 for text in given.values()):
        raise InputError(f"Give {name} NAME=LOW:HIGH{('', ' once', ' twice')[count or 0]}.")
    return {n: [number(end, f"{name} {n}") for end in text.split(":")] for n, text in given.items()}


def _summary(found: Equilibrium) -> dict[str, Any]:
    summary = {name: getattr(found, name) for name in ("positive", "absent", "period", "units")}
    return summary | {"values": {name: found[name] for name in found}}


def _fields(found: Point | Branch, *names: str) -> dict[str, Any]:
    return {"values": dict(found)} | {name: getattr(found, name) for name in ("absent", *names)}


def _curves(found: Curves) -> dict[str, Any]:
    branches = [_fields(branch, "stable", "frequency", "complete") for branch in found.branches]
    return {"parameters": found.parameters, "units": found.units, "branches": branches}
