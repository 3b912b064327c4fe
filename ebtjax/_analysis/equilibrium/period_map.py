"""One period of a simulation, as a smooth map from a flat vector to itself."""

import functools
import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from ..._engine.cohorts.arrays import NEWBORN, Cohorts, Ledger, World, pool
from ..._engine.loop.forward import run_forward
from ..._engine.loop.founders import first_world, stored_world
from ..._engine.loop.outputs import output_of
from ..._engine.plan import make_plan
from ..._errors import InputError, advice
from ..._model.forcing import Clock
from ..._model.model import Model
from ..._model.numbers import ratio
from ..numerics.arrays import NO, ZERO, Count, Flag, Parameters, Scalar, Vector, vector
from ..numerics.newton import NOISE
from ..periods import census_of, later_periods, resuming
from ..structure import Structure
from .boxes import Boxes, boxed, coarseness, confined

SET_OFF = -2  # beside the engine's causes of failure: the state is past the level of a pulse
PACES_IN_A_LIFE = 8  # as a life of some years is in the periods of a seasonal model
_NOISE_OF_SEATING = 1e-4  # the map jumps a little where the engine seats an arrival elsewhere
_MOST_ENTRIES = 8000  # in the flat vector; a Jacobian then takes 500 MB


class Image(NamedTuple):
    point: Vector
    outputs: Float[Array, " outputs"]  # at the start of the period
    cause: Count  # of the run's failure


class Component(NamedTuple):
    """A variable, or the populations of one life cycle: what persists or dies out as a whole."""

    names: tuple[str, ...]
    places: np.ndarray  # of its amounts in the flat vector
    described_by: Any  # a tree of those places and of all its others
    may_be_empty: bool  # for a season, and then come back
    is_population: bool = False
    breeds: bool = True  # whether it can grow of itself, and not only by what others send


class PeriodMap:
    """Slots must mean the same before and after a period, so merging follows a fixed plan.

    Where a period adds few cohorts, the run gets room for them and the oldest are lumped
    afterwards. Elsewhere the engine merges by age, each period from the same ledger. A model that
    does not depend on time has a period of one cohort cycle, so its slots are classes of age.
    Where individuals enter populations at any time, slots are the boxes of `boxes.py`. Their sides
    follow the model's parameters in the same vector, so that other boxes compile nothing.

    Attributes:
        outputs: their names, with one for each species.
        is_dear: whether it has a slot for each cycle or box, so that Jacobians are best spared.
        pace: how many periods count as one, where a search lets time pass.
        places: the world, with each entry's position in the flat vector in place of its value.
        amounts: a row for each component, with ones at its amounts.
        entries: likewise, with ones at all that describes it.
        own_outputs: likewise, with ones at the outputs that vanish with it.
        counted_by: for an i-state or a width, the place of its cohort's number; else -1.
    """

    def __init__(
        self,
        structure: Structure,
        period: float,
        pace: int,
        added_by_pulses: int,
        changes: tuple[Any, ...],
    ) -> None:
        self.structure, self.period, self.pace = structure, period, pace
        parameters, own = np.ones(structure.size), structure.blueprint.populations
        model, sources = structure.model(parameters), structure.layout.sources
        given: dict[str, Any] = {n: dict(x) if isinstance(x, tuple) else x for n, x in changes}
        self.boxed = boxed_populations(structure)
        # Steps that adapt make the map jump, if only by their error. With boxes it does so anyway.
        given["step_error"] = given["step_error"] or (None if self.boxed else math.inf)
        usual = make_plan(model, [0.0, period], **given)
        self.slots, stops = dict(usual.program.capacities), usual.timetable.stops
        pulses = int(np.sum(stops.pulses)) + added_by_pulses
        renumberings = int(stops.renumber.sum()) + added_by_pulses
        added = {n: pulses + p.continuous * renumberings for n, p in own.items()}
        self.is_dear = bool(structure.is_autonomous or self.boxed)
        self.noise = _NOISE_OF_SEATING if self.boxed else NOISE
        fits = (n for n in added if added[n] < self.slots[n] or not own[n].continuous)
        self.lumped = [name for name in fits if name not in self.boxed]
        room = {n: slots + added[n] * (n in self.lumped) for n, slots in self.slots.items()}
        for name in self.boxed:
            arrivals = sum(self.slots.values()) * (name in structure.blueprint.entered)
            room[name] += min(added[name], self.slots[name]) + arrivals
        given["capacity"] = room or None
        self.plan = make_plan(model, [0.0, period], **given)
        self.program, layout = resuming(self.plan), structure.layout
        self.sources = tuple(name for name in self.program.outputs if name in sources)
        self.outputs = tuple(column for name in self.sources for column in layout.columns(name))
        self.later_periods = later_periods(model, period)

        sides = sum(math.prod(self._box_shape(name)) for name in self.boxed)
        shapes = jax.eval_shape(self._first_world, np.ones(structure.size + sides))
        self.size, counter = sum(x.size for x in jax.tree.leaves(shapes)), itertools.count()
        if self.size > _MOST_ENTRIES and structure.beyond_one_life:
            raise InputError(
                f"It takes {self.size} numbers to describe the cohorts of {layout.name}, and an "
                f"equilibrium can be solved for {_MOST_ENTRIES}. "
                + advice("Pass a smaller `capacity=`, or see where runs end with ebt.attractors.")
            )
        self.places: World = jax.tree.map(
            lambda x: np.fromiter(counter, int, x.size).reshape(x.shape), shapes
        )
        self.components = components = self._components()
        self.breeds = np.array([each.breeds for each in components], bool)
        self.is_population = np.array([each.is_population for each in components], bool)
        self.may_be_empty = np.array([each.may_be_empty for each in components], bool)
        self.amounts, self.entries = np.zeros((2, len(components), self.size))
        self.own_outputs = np.zeros((len(components), len(self.outputs)))
        for row, each in enumerate(components):
            self.amounts[row, each.places] = 1
            self.entries[row, np.hstack([*map(np.ravel, jax.tree.leaves(each.described_by))])] = 1
            self.own_outputs[row] = [
                not self._owners(n).isdisjoint(each.names) for n in self.outputs
            ]
        self.is_amount = self.amounts.any(axis=0)
        self.counted_by = np.full(self.size, -1)
        for number, *described, _ in self.places.cohorts.values():
            for place in jax.tree.leaves(described):
                self.counted_by[place] = number

    def world(self, point: Vector) -> World:
        return jax.tree.map(lambda place: point[place], self.places)

    def first_point(self, parameters: Parameters) -> Vector:
        return ravel_pytree(self._first_world(parameters))[0]

    def image(
        self, parameters: Parameters, point: Vector, periods: Scalar = ZERO, strict: Flag = NO
    ) -> Image:
        """The period that begins after `periods` others. If `strict`, accuracy is checked too."""
        table, model = self.plan.timetable, self.structure.model(parameters)
        inputs = self.plan.inputs._replace(model=model, start=self._confined(point, parameters))
        tolerance = jnp.where(strict, self.plan.resolution.tolerance, jnp.inf)
        resolution = self.plan.resolution._replace(tolerance=tolerance)
        run = run_forward(self.program, table.shifted(periods * self.period), resolution, inputs)
        outputs = jnp.hstack([run.outputs[name][0] for name in self.sources])
        cause = jnp.where(
            self._is_past_a_level(model, point), SET_OFF, run.verdict.cause.astype(int)
        )
        return Image(ravel_pytree(self._lump(run.world, parameters))[0], outputs, cause)

    def _is_past_a_level(self, model: Model, point: Vector) -> Flag:
        """A constant state beyond the level of a pulse is one that no run reaches from within."""
        pulses = enumerate(self.structure.blueprint.pulses if self.structure.is_autonomous else ())
        set_off = [k for k, pulse in pulses if pulse.timing == "environment"]
        if not set_off:
            return NO
        census = census_of(self.program, model, self.world(point))
        return (
            jnp.hstack([census.rules.pulse_distance(k, census.value) for k in set_off]).max() >= 0
        )

    def lumping_error(self, point: Vector) -> Scalar:
        """The share of the oldest slot, times its squared relative spread; or that of all boxes."""
        world = self.world(point)
        errors = [0.0, *(coarseness(world.regimes(name)) for name in self.boxed)]
        for name in self.lumped:
            number, state, width, _ = functools.reduce(pool, world.regimes(name))
            spreads = [ratio(width[n], jnp.abs(x) + jnp.abs(width[n])) for n, x in state.items()]
            errors += [ratio(jnp.sum((number * x**2)[:, -1]), number.sum()) for x in spreads]
        return jnp.max(vector(errors))

    def cohorts(self, population: str, point: Vector) -> dict[str, Float[Array, " cohorts"]]:
        own, tables = self.structure.blueprint.populations[population], []
        for stages, cohorts in zip(own.regimes, self.world(point).regimes(population), strict=True):
            number, state, width, _ = cohorts
            table = {
                "number": number,
                **state,
                **{f"{n}_width": width[n] for n in own.layout.declared},
            }
            if len(own.regimes) > 1:
                table["stage"] = jnp.full(number.shape, stages.start, float)
            if own.own_birth_states > 1:
                table["birth_state"] = jnp.indices(number.shape, float)[0] % own.own_birth_states
            tables.append(table)
        return {key: jnp.concatenate([table[key].ravel() for table in tables]) for key in tables[0]}

    def internal_cohorts(self) -> list[Cohorts]:
        """The places of all but the boundary cohorts, which are empty between periods.

        Species and flags are left out, for they cannot change by a little.
        """
        found, populations = [], self.structure.blueprint.populations
        for (name, regime), block in self.places.cohorts.items():
            own = populations[name]
            state = {n: block.state[n] for n in own.layout.declared if n not in own.flags}
            found += [block._replace(state=state)] * (regime != NEWBORN)
        return found

    def absent(self, point: np.ndarray) -> tuple[str, ...]:
        empty = [each for each in self.components if not point[each.places].any()]
        lasting = [each for each in empty if not each.may_be_empty]
        return tuple(name for each in lasting or empty for name in each.names)

    def _components(self) -> list[Component]:
        """Each variable that cannot be negative, and each species of each compartment."""
        structure, blueprint, places = self.structure, self.structure.blueprint, self.places
        is_refilled = any("environment" in pulse.effects for pulse in blueprint.pulses)
        found = [
            Component((name,), places=np.ravel(place), described_by=place, may_be_empty=is_refilled)
            for name, place in self.variable_places().items()
            if output_of(name) not in blueprint.layout.signed
        ]
        for names in dict.fromkeys(structure.compartments.values()):
            own = [blueprint.populations[name] for name in names]
            is_supplied = any(
                (pulse.to in names and pulse.population not in names)
                or (pulse.population in names and "stock" in pulse.effects)
                for pulse in blueprint.pulses
            )
            whole = [(places.regimes(name), places.ledgers[name]) for name in names]
            labels = [f"[{label}]" for label in structure.species_of(names)] or [""]
            for k, label in enumerate(labels):
                part = jax.tree.map(functools.partial(_rows, k, len(labels)), whole)
                lineage = Component(
                    tuple((name or "population") + label for name in names),
                    places=np.hstack([c.number.ravel() for regimes, _ in part for c in regimes]),
                    described_by=part,
                    may_be_empty=is_supplied or any(p.reads["inflow",].environment for p in own),
                    is_population=True,
                    breeds=structure.breeds(names),
                )
                found.append(lineage)
        return found

    def variable_places(self) -> dict[str, np.ndarray]:
        """By the name of each variable, or of each of its entries."""
        columns, places = self.structure.layout.columns, self.places.environment.items()
        pairs = (zip(columns(name), np.ravel(own), strict=True) for name, own in places)
        return dict(itertools.chain(*pairs))

    def _owners(self, output: str) -> set[str]:
        """The names that a component with which this output vanishes may have."""
        source = self.structure.layout.sources[name := output_of(output)]
        population = source.population or "population"
        others = {"variable": {output}, "derived": set()}
        return others.get(source.kind, {population, population + output.removeprefix(name)})

    def _box_shape(self, name: str) -> tuple[int, ...]:
        own = self.structure.blueprint.populations[name]
        return own.birth_states, self.slots[name], 2, len(own.layout.units)

    def _boxes(self, parameters: Parameters) -> dict[str, Boxes]:
        found, first = {}, self.structure.size
        for name in self.boxed:
            count = math.prod(shape := self._box_shape(name))
            found[name], first = parameters[first : first + count].reshape(shape), first + count
        return jax.lax.stop_gradient(found)

    def _confined(self, point: Vector, parameters: Parameters) -> World:
        world = self.world(point)
        for name, boxes in self._boxes(parameters).items():
            names = list(self.structure.layout.populations[name].units)
            regimes = [confined(names, cohorts, boxes) for cohorts in world.regimes(name)]
            world = world.with_regimes(name, regimes)
        return world

    def _first_world(self, parameters: Parameters) -> World:
        first, program = self.plan.timetable.first, self.plan.program
        clock = Clock(first.end, first.next_piece, jax.random.PRNGKey(0))
        world = first_world(
            program, self.structure.model(parameters), clock, {}, {}, self.plan.resolution.slots
        )
        return self._lump(stored_world(program, world), parameters)

    def _lump(self, world: World, parameters: Parameters) -> World:
        boxes, layouts = self._boxes(parameters), self.structure.layout.populations
        for name in (*self.lumped, *boxes):
            regimes = [
                boxed(list(layouts[name].units), cohorts, boxes[name])
                if name in boxes
                else _lump_oldest(cohorts, self.slots[name])
                for cohorts in world.regimes(name)
            ]
            span = jnp.ones(regimes[0].number.shape)
            world = world.with_regimes(name, regimes, Ledger(age=span.cumsum(1) - 1, span=span))
        return world


def _rows(species: int, count: int, places: np.ndarray) -> np.ndarray:
    return np.split(places, count)[species]


def _lump_oldest(cohorts: Cohorts, slots: int) -> Cohorts:
    oldest = jax.tree.map(lambda x: x[:, slots - 1], cohorts)
    surplus = jax.tree.map(lambda x: x[:, slots:].T, cohorts)
    oldest = jax.lax.scan(lambda kept, more: (pool(kept, more), None), oldest, surplus)[0]
    return jax.tree.map(lambda x, last: x[:, :slots].at[:, -1].set(last), cohorts, oldest)


def boxed_populations(structure: Structure) -> list[str]:
    """Those that are entered at any time. Where unknowns are many, boxes replace ages too."""
    entered, populations = structure.blueprint.entered, structure.blueprint.populations.items()
    is_large = entered or (structure.layout.axes and structure.is_autonomous)
    return [name for name, own in populations if name in entered or (is_large and own.continuous)]
