"""The commands of adaptive dynamics."""

from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from typer import Option

import ebtjax as ebt

from .._analysis.evolution.fitness import landscape_of, mutant_fitness
from .._analysis.evolution.landscape import NEUTRAL
from .._errors import InputError, unknown_name
from .analysis import Population, Ranges, Solving, Step, named_numbers, named_ranges
from .command import command
from .loading import names, numbers
from .options import Json, Many, ModelOptions, TimeOptions, flag
from .report import PlotOptions, TableOutput, print_json, print_table

_MARGIN = 0.25  # of the way from resident to mutant, by which a plot reaches beyond both


@dataclass(frozen=True, kw_only=True)
class FitnessOptions(Solving):
    """The numerical options hold only on an attractor."""

    population: Population = None
    attractor: Annotated[
        bool, Option("--attractor", help="Simulate the resident, as for one that cycles.")
    ] = False
    measure: Annotated[str | None, flag("--measure", "NAME", "R0 or growth_rate.")] = None
    stability: Annotated[
        bool, Option("--stability/--no-stability", help="Warn of an unstable equilibrium.")
    ] = True
    max_error: Annotated[
        float | None, flag("--max-error", "X", "Of the resident's simulation.")
    ] = None

    def keywords(self) -> dict[str, Any]:
        own = {n: getattr(self, n) for n in ("population", "measure", "stability", "max_error")}
        return super().keywords() | own | {"attractor": self.attractor or None}


@dataclass(frozen=True, kw_only=True)
class TraitOptions:
    traits: Annotated[list[str], flag("--traits", "NAMES", "The parameters that evolve, as q,p.")]
    bounds: Annotated[
        Many, flag("--bounds", "NAME=LOW:HIGH", "Keep a trait within these. Repeatable.")
    ] = None

    def keywords(self) -> dict[str, Any]:
        return {"traits": names(self.traits), "bounds": named_ranges(self.bounds, None, "--bounds")}


@command("ebtjax invasion-fitness daphnia --set mu=0.15 --mutant l_j=1.3 --plot fitness.png")
def invasion_fitness(
    *,
    subject: ModelOptions,
    mutant: Annotated[
        list[str], flag("--mutant", "NAME=VALUE", "A value in which it differs. Repeatable.")
    ],
    output: PlotOptions,
    fitness: FitnessOptions,
    as_json: Json = False,
) -> None:
    """Can a rare mutant invade? Gives its fitness, and the selection gradient of its traits.

    --plot draws fitness along the first of them, with the others at the resident's values.
    """
    output.check()
    model, values, options = subject.load(), named_numbers(mutant, "--mutant"), fitness.keywords()
    landscape = landscape_of(model, list(values), **options)
    found, resident = mutant_fitness(landscape, model, values)
    gradient = dict(zip(values, landscape.gradient(resident), strict=True))
    landscape.warn([resident])
    (name, value), own, traits = next(iter(values.items())), resident.values[0], landscape.traits
    margin = _MARGIN * (abs(value - own) or traits.scale(resident.values)[0])
    ends = np.add(sorted([own, value]), [-margin, margin]).clip(traits.lowest[0], traits.highest[0])
    quiet: dict[str, Any] = options | {"stability": False}
    output.draw(lambda: ebt.plot.invasion_fitness(model, {name: ends.tolist()}, **quiet))
    invades = bool(found > NEUTRAL[landscape.measure]) and any(
        resident.values != [*values.values()]
    )
    if as_json:
        summary = {"fitness": found, "measure": landscape.measure, "invades": invades}
        return print_json(summary | {"selection_gradient": gradient})
    verdict = "invades" if invades else "does not invade"
    print(f"The mutant {verdict}: its {landscape.measure.replace('_', ' ')} is {found:.6g}.\n")
    rows = zip(values, resident.values, values.values(), gradient.values(), strict=True)
    print_table(rows, ("trait", "resident", "mutant", "selection gradient"))


@command("ebtjax singular-strategy fish.py --traits q --bounds q=0.5:1.5 --plot fitness.png")
def singular_strategy(
    *,
    subject: ModelOptions,
    evolving: TraitOptions,
    output: PlotOptions,
    fitness: FitnessOptions,
    as_json: Json = False,
) -> None:
    """Find traits at which selection stops, and say what evolution does there."""
    output.check()
    found = ebt.singular_strategy(subject.load(), **evolving.keywords(), **fitness.keywords())
    output.draw(lambda: ebt.plot.singular_strategy(found))
    if not as_json:
        return print(repr(found))
    kept = ("traits", "kind", "mutant_curvature", "resident_curvature", "jacobian", "measure")
    summary = {name: getattr(found, name) for name in (*kept, "stable", "units")}
    print_json(summary | {"values": dict(found)})


@command(
    "ebtjax singular-curve fish.py --traits q --range p=0.5:2 --out curve.csv --plot curve.png"
)
def singular_curve(
    *,
    subject: ModelOptions,
    evolving: TraitOptions,
    ranges: Ranges,
    show: Annotated[str | None, flag("--show", "NAME", "The trait or output to plot.")] = None,
    step: Step = 0.05,
    output: TableOutput,
    fitness: FitnessOptions,
    as_json: Json = False,
) -> None:
    """Follow singular strategies along a parameter, marking where their kind changes."""
    output.check()
    options = evolving.keywords() | fitness.keywords()
    found = ebt.singular_curve(subject.load(), ranges=named_ranges(ranges, 1), step=step, **options)
    if show is not None and show not in found.units:
        raise InputError(unknown_name("output", show, found.units))
    output.write(found.to_pandas)
    output.draw(lambda: ebt.plot.singular_curve(found, show))
    if not as_json:
        return print(repr(found))
    branches = [
        {"values": dict(x), "kinds": x.kinds, "complete": x.complete} for x in found.branches
    ]
    points = [{"values": dict(x), "kinds": x.kinds} for x in found.points]
    summary = {name: getattr(found, name) for name in ("parameter", "traits", "units")}
    print_json(summary | {"branches": branches, "points": points})


@command("ebtjax invasibility fish.py --range q=0.5:1.1 --out pairs.csv --plot pairs.png")
def invasibility(
    *,
    subject: ModelOptions,
    ranges: Ranges,
    count: Annotated[
        int | None, flag("--count", "N", "Values of the trait. Default: 100; 15 on an attractor.")
    ] = None,
    output: TableOutput,
    fitness: FitnessOptions,
    as_json: Json = False,
) -> None:
    """A pairwise invasibility plot: which mutants of a trait invade which residents."""
    output.check()
    model, options = subject.load(), fitness.keywords()
    found = ebt.invasibility(model, named_ranges(ranges, 1), count=count, **options)
    output.write(found.to_pandas)
    output.draw(lambda: ebt.plot.invasibility(found))
    kept = ("trait", "unit", "values", "fitness", "measure", "unstable")
    return print_json({n: getattr(found, n) for n in kept}) if as_json else print(repr(found))


@command("ebtjax evolution fish.py --traits q,p --bounds q=0.5:1.5 --until 60 --plot traits.png")
def evolution(
    *,
    subject: ModelOptions,
    evolving: TraitOptions,
    when: TimeOptions,
    covariance: Annotated[
        str | None,
        flag("--covariance", "NUMBERS", "Of mutations: variances as 1,2, or all rows as 1,0,0,2."),
    ] = None,
    output: TableOutput,
    fitness: FitnessOptions,
    as_json: Json = False,
) -> None:
    """Follow traits over evolutionary time, by the canonical equation."""
    output.check()
    options, matrix = evolving.keywords() | fitness.keywords(), None
    if covariance is not None:
        matrix, count = numbers(covariance, "--covariance").squeeze(), len(options["traits"])
        matrix = matrix.reshape(count, count) if matrix.size == count**2 else matrix
    found = ebt.evolution(subject.load(), times=when.times(), covariance=matrix, **options)
    output.write(found.to_pandas)
    output.draw(lambda: ebt.plot.evolution(found))
    if not as_json:
        return print(repr(found))
    summary = {name: getattr(found, name) for name in ("ok", "message", "units")}
    print_json(summary | {"time": found.times, "values": dict(found)})
