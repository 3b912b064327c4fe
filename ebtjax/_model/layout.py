"""The names in a model: its variables, stages, totals and pulses, before any rate is called."""

import itertools
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

from .._errors import ModelError, unknown_name
from .calling import call_user
from .declarations import Stacks, listed_flows, listed_stages, ordered_thresholds, populations_of
from .model import Model, Population
from .quantities import Quantity, quantities_of
from .species import SPECIES, Each, one_species, species_of
from .spelling import refuse_misspellings
from .stages import Condition, Limit, Stage
from .views import Case


@dataclass(frozen=True)
class ThresholdLayout:
    name: str
    kind: Literal["stage", "condition", "limit", "trigger"]
    for_good: bool
    jumps: bool


@dataclass(frozen=True, eq=False)
class PopulationLayout:
    """One population's names. `thresholds[k - 1]` opens stage k. Conditions and limits follow, and
    then the triggers at which an individual sets off a pulse.
    """

    name: str
    units: Mapping[str, str]  # of the i-states, constants last
    growing: tuple[str, ...]
    number_unit: str
    stages: tuple[str, ...]
    thresholds: tuple[ThresholdLayout, ...]
    quantities: Mapping[str, Quantity]
    species: tuple[str, ...] = ()  # their names; "species" is then the last i-constant

    def qualified(self, name: str) -> str:
        """The name by which the output and other populations know one of this one's values."""
        return f"{self.name}_{name}" if self.name else name

    @property
    def declared(self) -> list[str]:
        """The i-states and constants that the model's functions set."""
        return list(self.units)[: -1 if self.species else None]

    @cached_property
    def without_species(self) -> "PopulationLayout":
        return replace(self, units={name: self.units[name] for name in self.declared}, species=())

    def positions(self, *kinds: str) -> tuple[int, ...]:
        return tuple(k for k, threshold in enumerate(self.thresholds) if threshold.kind in kinds)

    @property
    def ends(self) -> tuple[int, ...]:
        """The thresholds beyond which nobody stays."""
        return self.positions("limit", "trigger")

    def named(self, kind: str) -> tuple[str, ...]:
        return tuple(name for name, quantity in self.quantities.items() if quantity.kind == kind)

    @cached_property
    def conditions(self) -> dict[str, int]:
        return {self.thresholds[k].name: k for k in self.positions("condition")}

    @cached_property
    def individual_names(self) -> tuple[str, ...]:
        stages = ("stage", *self.stages) if self.stages else ()
        sums = (*self.named("total"), *self.named("interaction"))
        return (*self.units, *stages, *self.conditions, *sums)

    @cached_property
    def cases(self) -> tuple[Case, ...]:
        stages = range(max(len(self.stages), 1))
        return tuple(Case(k, held) for k in stages for held in subsets(self.conditions))


@dataclass(frozen=True)
class Source:
    """Where a value of `env` comes from."""

    kind: Literal["time", "variable", "derived", "total", "births"]
    unit: str
    population: str | None = None  # None for the model itself
    method: str | None = None  # None for the total that counts individuals
    stage: int | None = None
    axis: str | None = None  # if it has a value for each species or patch


@dataclass(frozen=True, eq=False)
class Layout:
    name: str
    time_unit: str
    variables: tuple[str, ...]
    signed: frozenset[str]
    populations: Mapping[str, PopulationLayout]
    sources: Mapping[str, Source]
    axes: Mapping[str, tuple[str, ...]]  # the names along each
    stacks: Stacks

    def shape(self, name: str) -> tuple[int, ...]:
        """Of a value of `env`."""
        axis = self.sources[name].axis
        return () if axis is None else (len(self.axes[axis]),)

    def columns(self, name: str) -> list[str]:
        """The name of an output, or those of its entries, such as `fish_number[cod]`."""
        axis = self.sources[name].axis if name in self.sources else None
        return [name] if axis is None else [f"{name}[{entry}]" for entry in self.axes[axis]]

    def whole_of(self, name: str) -> str:
        """For a total of one stage, that of all stages."""
        source = self.sources[name]
        return self.populations[str(source.population)].qualified(source.method or "number")

    @cached_property
    def aliases(self) -> dict[str, tuple[str, int]]:
        """For each value of a stacked population, the stack's value and its position there."""
        return {
            member + name.removeprefix(str(source.population)): (name, position)
            for name, source in self.sources.items()
            for position, member in enumerate(self.stacks.get(str(source.population), ()))
        }

    @cached_property
    def visible(self) -> dict[str | None, dict[str, str]]:
        """For the model and each population, what each name of `env` stands for."""
        shared = {name: name for name in (*self.sources, *self.aliases)}
        visible: dict[str | None, dict[str, str]] = {None: shared}
        for name, population in self.populations.items():
            own = (key for key, source in self.sources.items() if source.population == name)
            prefix = population.qualified("")
            visible[name] = shared | {key.removeprefix(prefix): key for key in own}
        return visible

    @property
    def numbers(self) -> tuple[str, ...]:
        """The name of each population's number."""
        return tuple(own.qualified("number") for own in self.populations.values())

    @property
    def main_outputs(self) -> tuple[str, ...]:
        """What is judged or drawn unless the user chooses."""
        return (*self.variables, *self.numbers)

    def others(self, population: str, interaction: str) -> tuple[str, ...]:
        """The populations over which an interaction is summed."""
        among = self.populations[population].quantities[interaction].among
        return tuple(self.populations) if among == ("all",) else among or (population,)


def subsets(names: Iterable[str]) -> list[frozenset[str]]:
    names = list(names)
    choices = itertools.product((False, True), repeat=len(names))
    return [frozenset(itertools.compress(names, chosen)) for chosen in choices]


def lay_out(model: Model, stacks: Stacks) -> Layout:
    title = type(model).__name__
    live = populations_of(model, stacks)
    species = {name: species_of(population) for name, population in live.items()}
    live = {name: one_species(population) for name, population in live.items()}
    for owner in (model, *live.values()):
        refuse_misspellings(owner)
    if not any(population is model for population in live.values()):
        _refuse_stray_life_history(model)
    populations = {name: _lay_out_population(name, p, species[name]) for name, p in live.items()}
    variables = _units(model, "environment")
    if not variables and not populations:
        raise ModelError(f'{title} has nothing to simulate. Declare i_state = {{"length": "mm"}}.')
    for name in set(model.signed) - {*variables, "mortality"}:
        raise ModelError(f"{title}.signed: {unknown_name('variable', name, variables)}")
    sources = [("time", Source("time", model.time_unit))]
    axes = {f"{name}_{SPECIES}": labels for name, labels in species.items() if labels}
    axis_of = _variable_axes(model, variables, axes, bool(populations))
    sources += [(n, Source("variable", unit, axis=axis_of.get(n))) for n, unit in variables.items()]
    for population in populations.values():
        sources += _population_sources(population, model.time_unit)
    if "" not in populations:
        own = quantities_of(model).items()
        sources += [(name, Source("derived", q.unit, None, name)) for name, q in own]
    start_names = [p.qualified(name) for p in populations.values() for name in p.units]
    _refuse_repeats(title, [name for name, _ in sources])
    _refuse_repeats(title, [*variables, *populations, *start_names])
    layout = Layout(
        title, model.time_unit, tuple(variables), frozenset(model.signed), populations,
        dict(sources), axes, stacks,
    )  # fmt: skip
    for name, population in populations.items():
        for interaction in population.named("interaction"):
            for other in set(layout.others(name, interaction)) - set(populations):
                raise ModelError(f"{interaction}: {unknown_name('population', other, populations)}")
    return layout


def _variable_axes(
    model: Model, variables: Iterable[str], axes: dict[str, tuple[str, ...]], has_populations: bool
) -> dict[str, str]:
    """The axis of each variable whose start is an `each`. New ones are added to `axes`."""
    start, found = call_user(f"{type(model).__name__}.start", model.start), {}
    for name in variables:
        if isinstance(start, Mapping) and isinstance(value := start.get(name), Each):
            if not has_populations:
                raise ModelError(
                    f"{name} is an array, which needs a structured population beside it. In a "
                    "model without one, declare a variable for each entry."
                )
            alike = (axis for axis, labels in axes.items() if labels == value.labels)
            found[name] = next(alike, f"{name}_entry")
            axes[found[name]] = value.labels
    return found


def _lay_out_population(
    name: str, population: Population, species: tuple[str, ...]
) -> PopulationLayout:
    title = type(population).__name__
    growing, constants = _units(population, "i_state"), _units(population, "i_constants")
    if not growing and not constants:
        raise ModelError(f'{title} needs an i-state, such as i_state = {{"length": "mm"}}.')
    stages = [t for t in listed_stages(population) if isinstance(t, Stage)]
    if stages and (stages[0].on is not None or stages[0].for_good):
        raise ModelError(
            f"{title}.stages: the first Stage is the one before any threshold, so it takes only "
            'a name. Put ebt.Stage("juvenile") in front.'
        )
    thresholds = []
    for threshold in ordered_thresholds(population):
        if threshold.on is None:
            raise ModelError(
                f"{title}.stages: {threshold.name!r} needs a threshold, as in "
                f'ebt.Stage("{threshold.name}", "length", above=self.l_j).'
            )
        if isinstance(threshold, Stage):
            jumps = threshold.jump is not None
            thresholds.append(ThresholdLayout(threshold.name, "stage", threshold.for_good, jumps))
        else:
            kind = "limit" if isinstance(threshold, Limit) else "trigger"
            kind = "condition" if isinstance(threshold, Condition) else kind
            thresholds.append(ThresholdLayout(threshold.name, kind, kind != "condition", False))
    hidden = {SPECIES: ""} if species else {}
    layout = PopulationLayout(
        name, growing | constants | hidden, tuple(growing), population.number_unit,
        tuple(stage.name for stage in stages), tuple(thresholds), quantities_of(population),
        species,
    )  # fmt: skip
    conditions = [t.name for t in thresholds if t.kind == "condition"]
    _refuse_repeats(title, [*growing, *constants, *hidden, *conditions])
    _refuse_repeats(title, [*layout.individual_names, "number", "birth_state"])
    return layout


def _population_sources(population: PopulationLayout, time_unit: str) -> list[tuple[str, Source]]:
    sources = []
    totals = {"number": population.number_unit}
    totals |= {name: population.quantities[name].unit for name in population.named("total")}
    for name, unit in totals.items():
        method = None if name == "number" else name
        sources.append((name, Source("total", unit, population.name, method)))
        for k, stage in enumerate(population.stages):
            sources.append((f"{name}_{stage}", Source("total", unit, population.name, method, k)))
    count, _, volume = population.number_unit.partition("/")
    per = f"({volume.strip('()')} {time_unit})" if volume else time_unit
    rate_unit = f"{count or 1}/{per}" if time_unit else ""
    sources.append(("birth_rate", Source("births", rate_unit, population.name)))
    for name in population.named("derived"):
        unit = population.quantities[name].unit
        sources.append((name, Source("derived", unit, population.name, name)))
    axis = population.qualified(SPECIES) if population.species else None
    return [(population.qualified(name), replace(source, axis=axis)) for name, source in sources]


def _units(owner: Population, attribute: str) -> dict[str, str]:
    units = getattr(owner, attribute)
    if not isinstance(units, Mapping) or not all(
        isinstance(name, str) and name.isidentifier() and isinstance(unit, str)
        for name, unit in units.items()
    ):
        raise ModelError(
            f"{type(owner).__name__}.{attribute} must be a dict from plain names to units, such "
            f'as {{"length": "mm"}}, not {units!r}.'
        )
    return dict(units)


def _refuse_stray_life_history(model: Model) -> None:
    methods = ("birth", "growth", "mortality", "fecundity", "inflow", "stages")
    stray = [m for m in methods if getattr(type(model), m) is not getattr(Population, m)]
    stray += ["flows"] if listed_flows(model) else []
    stray += [name for name, q in quantities_of(model).items() if q.kind != "derived"]
    if stray:
        raise ModelError(
            f"{type(model).__name__}.{stray[0]} describes an individual, but belongs to no "
            'population. Declare i_state = {"length": "mm"}, or move it to an ebt.Population.'
        )


def _refuse_repeats(title: str, names: list[str]) -> None:
    for name, count in Counter(names).items():
        if count > 1:
            raise ModelError(f"{title} has two things called {name!r}. Rename one of them.")
