"""One period of a simulation, as a smooth map from a flat vector to itself."""

import functools
import itertools
import math
from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from ..._engine.cohorts.arrays import NEWBORN, Cohorts, Ledger, World, pool
from ..._engine.loop.founders import first_world, stored_world
from ..._engine.loop.loop import run_member
from ..._engine.plan import make_plan
from ..._engine.simulate import chosen_plan
from ..._errors import InputError, advice
from ..._model.forcing import Clock, Table
from ..._model.model import Model, forcings_of
from ..._model.numbers import ratio
from ..._model.settings import Settings
from ..numerics.arrays import NO, ZERO, Count, Flag, Parameters, Scalar, Vector, vector
from ..structure import SAME_TIME, Structure, common_period, is_multiple

_LATER_PERIODS = (1.0, 7.0, 1000.0)  # that must equal the first: the last shows a slow trend

_TRIAL_PERIODS = 8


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
    afterwards. Elsewhere the engine merges by age, each period from the same ledger.

    Attributes:
        places: the world, with each entry's position in the flat vector in place of its value.
        amounts: a row for each component, with ones at its amounts.
        entries: likewise, with ones at all that describes it.
        own_outputs: likewise, with ones at the outputs that vanish with it.
    """

    def __init__(self, structure: Structure, period: float, changes: tuple[Any, ...]) -> None:
        self.structure, self.period = structure, period
        parameters, own = np.ones(structure.size), structure.blueprint.populations
        model, sources = structure.model(parameters), structure.layout.sources
        given: dict[str, Any] = {n: dict(x) if isinstance(x, tuple) else x for n, x in changes}
        settings = model.settings.replace(**given)
        if settings.cycle is None:  # as the first periods from the model's own start need them
            times = np.linspace(0.0, _TRIAL_PERIODS * period, 4 * _TRIAL_PERIODS + 1)
            settings = chosen_plan(model, times, **given | {"merge": "age"}).settings
            given = vars(settings) | {"capacity": settings.capacity if own else None}
        # Steps that adapt make the map jump, if only by their error.
        cycle, given["step_error"] = settings.cycle, settings.step_error or math.inf
        given |= {"merge": "age", "cycle": cycle and period / math.ceil(period / cycle - SAME_TIME)}
        usual = make_plan(model, [0.0, period], **given)
        self.slots, stops = dict(usual.program.capacities), usual.timetable.stops
        pulses, renumberings = int(np.sum(stops.pulses)), int(stops.renumber.sum())
        added = {n: pulses + p.continuous * renumberings for n, p in own.items()}
        self.lumped = [n for n in added if added[n] < self.slots[n] or not own[n].continuous]
        room = {n: slots + added[n] * (n in self.lumped) for n, slots in self.slots.items()}
        given["capacity"] = room or None
        self.plan = make_plan(model, [0.0, period], **given)
        self.outputs = tuple(name for name in self.plan.program.outputs if name in sources)
        ends = [f.times[-1] for f in forcings_of(model).values() if isinstance(f, Table)]
        last = min((int(end / period + SAME_TIME) - 1 for end in ends), default=np.inf)
        self.later_periods = np.minimum(_LATER_PERIODS, last)

        shapes = jax.eval_shape(self._first_world, parameters)
        self.size, counter = sum(x.size for x in jax.tree.leaves(shapes)), itertools.count()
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
            self.own_outputs[row] = [self._owner(name) in each.names for name in self.outputs]
        self.is_amount = self.amounts.any(axis=0)

    def world(self, point: Vector) -> World:
        return jax.tree.map(lambda place: point[place], self.places)

    def first_point(self, parameters: Parameters) -> Vector:
        return ravel_pytree(self._first_world(parameters))[0]

    def image(
        self, parameters: Parameters, point: Vector, periods: Scalar = ZERO, strict: Flag = NO
    ) -> Image:
        """The period that begins after `periods` others. If `strict`, accuracy is checked too."""
        table, model = self.plan.timetable, self.structure.model(parameters)
        inputs = self.plan.inputs._replace(model=model, start=self.world(point))
        tolerance = jnp.where(strict, self.plan.resolution.tolerance, jnp.inf)
        resolution = self.plan.resolution._replace(tolerance=tolerance)
        run = run_member(
            self.plan.program, table.shifted(periods * self.period), resolution, inputs
        )
        outputs = vector(run.outputs[name][0] for name in self.outputs)
        point = ravel_pytree(self._lump(run.world))[0]
        return Image(point=point, outputs=outputs, cause=run.verdict.cause)

    def lumping_error(self, point: Vector) -> Scalar:
        """The share of the oldest slot, times its squared relative spread."""
        world, errors = self.world(point), [0.0]
        for name in self.lumped:
            number, state, width, _ = functools.reduce(pool, world.regimes(name))
            spreads = [ratio(width[n], jnp.abs(x) + jnp.abs(width[n])) for n, x in state.items()]
            errors += [ratio(jnp.sum((number * x**2)[:, -1]), number.sum()) for x in spreads]
        return jnp.max(vector(errors))

    def cohorts(self, population: str, point: Vector) -> dict[str, Float[Array, " cohorts"]]:
        own, tables = self.structure.blueprint.populations[population], []
        for stages, cohorts in zip(own.regimes, self.world(point).regimes(population), strict=True):
            number, state, width, _ = cohorts
            table = {"number": number, **state, **{f"{n}_width": x for n, x in width.items()}}
            if len(own.regimes) > 1:
                table["stage"] = jnp.full(number.shape, stages.start, float)
            if own.birth_states > 1:
                table["birth_state"] = jnp.indices(number.shape, float)[0]
            tables.append(table)
        return {key: jnp.concatenate([table[key].ravel() for table in tables]) for key in tables[0]}

    def internal_cohorts(self) -> list[Cohorts]:
        """The places of all but the boundary cohorts, which are empty between periods."""
        return [block for key, block in self.places.cohorts.items() if key[1] != NEWBORN]

    def absent(self, point: np.ndarray) -> tuple[str, ...]:
        empty = [each for each in self.components if not point[each.places].any()]
        lasting = [each for each in empty if not each.may_be_empty]
        return tuple(name for each in lasting or empty for name in each.names)

    def _components(self) -> list[Component]:
        """Each variable that cannot be negative, and each lineage."""
        blueprint, places = self.structure.blueprint, self.places
        is_refilled = any("environment" in pulse.effects for pulse in blueprint.pulses)
        found = [
            Component((name,), places=np.ravel(place), described_by=place, may_be_empty=is_refilled)
            for name, place in places.environment.items()
            if name not in blueprint.layout.signed
        ]
        for names in dict.fromkeys(self.structure.lineages.values()):
            own = [blueprint.populations[name] for name in names]
            is_supplied = any(
                (pulse.to in names and pulse.population not in names)
                or (pulse.population in names and "stock" in pulse.effects)
                for pulse in blueprint.pulses
            )
            lineage = Component(
                tuple(name or "population" for name in names),
                places=np.hstack([c.number.ravel() for n in names for c in places.regimes(n)]),
                described_by=[(places.regimes(name), places.ledgers[name]) for name in names],
                may_be_empty=is_supplied or any(p.reads["inflow",].environment for p in own),
                is_population=True,
                breeds=any(p.feeds.intersection(names) for p in own),
            )
            found.append(lineage)
        return found

    def _owner(self, output: str) -> str | None:
        source = self.structure.layout.sources[output]
        others = {"variable": output, "derived": None}
        return others.get(source.kind, source.population or "population")

    def _first_world(self, parameters: Parameters) -> World:
        first, program = self.plan.timetable.first, self.plan.program
        clock = Clock(first.end, first.next_piece, jax.random.PRNGKey(0))
        world = first_world(
            program, self.structure.model(parameters), clock, {}, {}, self.plan.resolution.slots
        )
        return self._lump(stored_world(program, world))

    def _lump(self, world: World) -> World:
        for name in self.lumped:
            regimes = [_lump_oldest(cohorts, self.slots[name]) for cohorts in world.regimes(name)]
            span = jnp.ones(regimes[0].number.shape)
            world = world.with_regimes(name, regimes, Ledger(age=span.cumsum(1) - 1, span=span))
        return world


def _lump_oldest(cohorts: Cohorts, slots: int) -> Cohorts:
    oldest = jax.tree.map(lambda x: x[:, slots - 1], cohorts)
    surplus = jax.tree.map(lambda x: x[:, slots:].T, cohorts)
    oldest = jax.lax.scan(lambda kept, more: (pool(kept, more), None), oldest, surplus)[0]
    return jax.tree.map(lambda x, last: x[:, :slots].at[:, -1].set(last), cohorts, oldest)


_cached_map = functools.lru_cache(maxsize=64)(PeriodMap)


def period_map_of(
    structure: Structure, model: Model, period: float | None, changes: Mapping[str, Any]
) -> PeriodMap:
    pulses = common_period([pulse.schedule.every for pulse in structure.blueprint.pulses])
    if period is None and not pulses:
        cause = f"{', '.join(structure.blueprint.forced) or 'env.time'} varies"
        raise InputError(
            f"{type(model).__name__} depends on time ({cause}), so it has no constant equilibrium. "
            + advice("If it is periodic, pass `period=...` ")
            + "for the state that returns after each period."
        )
    period = pulses if period is None else period
    if not isinstance(period, Real) or not 0 < float(period) < math.inf:
        raise InputError(f"period must be a plain, positive length of time, not {period!r}.")
    if pulses and not is_multiple(float(period), pulses):
        raise InputError(
            f"The pulses repeat after {pulses:g}, so period must be a multiple of that."
        )
    Settings().replace(**changes)  # refuses unknown names and bad values
    frozen = ((n, tuple(x.items()) if isinstance(x, Mapping) else x) for n, x in changes.items())
    return _cached_map(structure, float(period), tuple(sorted(frozen)))
