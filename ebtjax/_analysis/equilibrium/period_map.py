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
from jax import Array
from jax.flatten_util import ravel_pytree

from ..._engine.cohorts import NEWBORN, Cohorts, Ledger, World, pool
from ..._engine.founders import first_world, stored_world
from ..._engine.loop import run_member
from ..._engine.plan import make_plan
from ..._errors import InputError
from ..._model.blueprint import Blueprint
from ..._model.forcing import Clock, Table
from ..._model.model import Model, forcings_of
from ..._model.numbers import ratio
from ..._model.settings import Settings
from ..life_history.individual import vector
from ..structure import Scope, common_period, is_multiple, kinship


class Image(NamedTuple):
    point: Array
    outputs: Array  # at the start of the period
    cause: Array  # of the run's failure


class Member(NamedTuple):
    """A variable, or the populations of one life cycle: what persists or dies out as a whole."""

    names: tuple[str, ...]
    places: np.ndarray  # of its amounts in the flat vector
    is_population: bool
    breeds: bool  # whether it can grow of itself, and not only by what others send
    may_be_empty: bool  # for a season, and then come back


class YearlyMap:
    """Slots must mean the same before and after a period, so merging follows a fixed plan.

    Where a period adds few cohorts, the run gets room for them and the oldest are lumped
    afterwards. Elsewhere the engine merges by age, each period from the same ledger.
    """

    def __init__(self, scope: Scope, period: float, changes: tuple[tuple[str, Any], ...]) -> None:
        self.scope, self.period = scope, period
        model, populations = scope.model(np.ones(scope.size)), scope.blueprint.populations
        given: dict[str, Any] = {
            n: dict(value) if isinstance(value, tuple) else value for n, value in changes
        }
        cycle = model.settings.replace(**given).cycle
        given |= {"merge": "age", "cycle": cycle and period / math.ceil(period / cycle - 1e-9)}
        usual = make_plan(model, [0.0, period], **given)
        self.slots, stops = dict(usual.program.capacities), usual.timetable.stops
        pulses = int(np.sum(stops.pulses))
        added = {
            n: pulses + p.continuous * int(stops.renumber.sum()) for n, p in populations.items()
        }
        self.lumped = [
            n for n, p in populations.items() if not p.continuous or added[n] < self.slots[n]
        ]
        room = {n: slots + added[n] * (n in self.lumped) for n, slots in self.slots.items()}
        given["capacity"] = room or None
        self.plan = make_plan(model, [0.0, period], **given)
        self.outputs = tuple(
            n for n in self.plan.program.outputs if n in scope.blueprint.layout.sources
        )
        tables = [f.times[-1] for f in forcings_of(model).values() if isinstance(f, Table)]
        last = min([1000, *(int(end / period + 1e-9) - 1 for end in tables)])
        self.later_periods = np.minimum([1.0, 7.0, 1000.0], last)  # that must equal the first
        shapes = jax.eval_shape(self._first_world, np.ones(scope.size))
        self.size = sum(leaf.size for leaf in jax.tree.leaves(shapes))
        ends = iter(np.cumsum([leaf.size for leaf in jax.tree.leaves(shapes)]))
        # The world, with each entry's position in the flat vector in place of its value.
        self.places: World = jax.tree.map(
            lambda x: (next(ends) - x.size + np.arange(x.size)).reshape(x.shape), shapes
        )

    def world(self, point: Any) -> World:
        return jax.tree.map(lambda place: point[place], self.places)

    def first_point(self, parameters: Array) -> Array:
        return ravel_pytree(self._first_world(parameters))[0]

    def image(
        self, parameters: Array, point: Array, periods: Any = 0.0, strict: Any = False
    ) -> Image:
        """The period that begins after `periods` others. If `strict`, accuracy is checked too."""
        table = self.plan.timetable.shifted(periods * self.period)
        inputs = self.plan.inputs._replace(
            model=self.scope.model(parameters), start=self.world(point)
        )
        tolerance = jnp.where(strict, self.plan.tolerance, jnp.inf)
        run = run_member(self.plan.program, table, tolerance, inputs)
        outputs = vector(run.outputs[name][0] for name in self.outputs)
        return Image(ravel_pytree(self._lump(run.world))[0], outputs, run.verdict.cause)

    def lumping_error(self, point: Array) -> Array:
        """The share of the oldest slot, times its squared relative spread."""
        world, errors = self.world(point), [0.0]
        for name in self.lumped:
            number, state, width, _ = functools.reduce(pool, world.regimes(name))
            spreads = [
                ratio(width[n], jnp.abs(x) + jnp.abs(width[n])) ** 2 for n, x in state.items()
            ]
            errors += [ratio(jnp.sum((number * x)[:, -1]), number.sum()) for x in spreads]
        return jnp.max(vector(errors))

    def cohorts(self, population: str, point: Any) -> dict[str, Any]:
        own, tables = self.scope.blueprint.populations[population], []
        for stages, cohorts in zip(own.regimes, self.world(point).regimes(population), strict=True):
            number, state, width, _ = cohorts
            table: dict[str, Any] = {
                "number": number,
                **state,
                **{f"{n}_width": x for n, x in width.items()},
            }
            if len(own.regimes) > 1:
                table["stage"] = np.full(number.shape, float(stages.start))
            if own.birth_states > 1:
                table["birth_state"] = np.indices(number.shape, float)[0]
            tables.append(table)
        return {key: jnp.concatenate([table[key].ravel() for table in tables]) for key in tables[0]}

    @functools.cached_property
    def members(self) -> list[Member]:
        """Each variable that cannot be negative, and each lineage."""
        blueprint = self.scope.blueprint
        is_refilled = any("environment" in pulse.effects for pulse in blueprint.pulses)
        found = [
            Member((name,), np.ravel(place), False, True, is_refilled)
            for name, place in self.places.environment.items()
            if name not in blueprint.layout.signed
        ]
        for names, breeds in _lineages(blueprint):
            places = [c.number.ravel() for name in names for c in self.places.regimes(name)]
            own = [blueprint.populations[name] for name in names]
            has_inflow = any(p.reads["inflow",].environment for p in own)
            is_supplied = any(
                (pulse.to in names and pulse.population not in names)
                or (pulse.population in names and "stock" in pulse.effects)
                for pulse in blueprint.pulses
            )
            shown = tuple(name or "population" for name in names)
            found.append(
                Member(shown, np.concatenate(places), True, breeds, has_inflow or is_supplied)
            )
        return found

    @functools.cached_property
    def entries(self) -> np.ndarray:
        """A row for each member, with ones at its amounts and at all else that describes it."""
        rows = np.zeros((len(self.members), self.size))
        for row, member in zip(rows, self.members, strict=True):
            own = [
                n
                for n in self.slots
                if member.is_population and (n or "population") in member.names
            ]
            parts = [member.places, [(self.places.regimes(n), self.places.ledgers[n]) for n in own]]
            row[np.concatenate([*map(np.ravel, jax.tree.leaves(parts))])] = 1
        return rows

    def absent(self, point: np.ndarray) -> tuple[str, ...]:
        empty = [member for member in self.members if not point[member.places].any()]
        lasting = [member for member in empty if not member.may_be_empty]
        return tuple(name for member in lasting or empty for name in member.names)

    def _first_world(self, parameters: Array) -> World:
        first = self.plan.timetable.first
        clock = Clock(first.end, first.next_piece, jax.random.PRNGKey(0))
        world = first_world(self.plan.program, self.scope.model(parameters), clock, {}, {})
        return self._lump(stored_world(self.plan.program, world))

    def _lump(self, world: World) -> World:
        for name in self.lumped:
            regimes = [_lump_oldest(cohorts, self.slots[name]) for cohorts in world.regimes(name)]
            span = jnp.ones(regimes[0].number.shape)
            world = world.with_regimes(name, regimes, Ledger(jnp.cumsum(span, axis=1) - 1, span))
        return world

    def internal_cohorts(self) -> list[Cohorts]:
        """The places of all but the boundary cohorts, which are empty between periods."""
        return [block for key, block in self.places.cohorts.items() if key[1] != NEWBORN]


def _lineages(blueprint: Blueprint) -> list[tuple[tuple[str, ...], bool]]:
    """The groups of populations that feed each other, and whether each group feeds itself."""
    names, count = list(blueprint.populations), len(blueprint.populations)
    links = [other in own.feeds for own in blueprint.populations.values() for other in names]
    feeds = np.reshape(links, (count, count))
    groups = {
        tuple(itertools.compress(names, kin)): bool(feeds[kin][:, kin].any())
        for kin in kinship(feeds)
    }
    return list(groups.items())


def _lump_oldest(cohorts: Cohorts, slots: int) -> Cohorts:
    oldest = jax.tree.map(lambda x: x[:, slots - 1], cohorts)
    surplus = jax.tree.map(lambda x: x[:, slots:].T, cohorts)
    oldest = jax.lax.scan(lambda kept, more: (pool(kept, more), None), oldest, surplus)[0]
    return jax.tree.map(lambda x, last: x[:, :slots].at[:, -1].set(last), cohorts, oldest)


_cached_map = functools.lru_cache(maxsize=64)(YearlyMap)


def yearly_map(scope: Scope, model: Model, period: Any, changes: Mapping[str, Any]) -> YearlyMap:
    pulses = common_period(pulse.schedule.every for pulse in scope.blueprint.pulses)
    if period is None and pulses is None:
        cause = f"{', '.join(scope.blueprint.forced) or 'env.time'} varies"
        raise InputError(
            f"{type(model).__name__} depends on time ({cause}), so it has no constant equilibrium. "
            "If it is periodic, pass period=... for the state that returns after each period."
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
    return _cached_map(scope, float(period), tuple(sorted(frozen)))
