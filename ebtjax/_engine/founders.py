"""The cohort arrays with which a run begins, and the form in which it leaves them."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._model.forcing import Clock
from .._model.model import Model
from .._model.numbers import float_type
from .._model.start import cohort_columns, columns_of, combine_starts, default_start
from .census import Census
from .cohorts import NEWBORN, Cohorts, Ledger, World, identical, select
from .points import as_regimes
from .program import Program
from .renumber import add_newborns
from .transfers import placed

# How many renumberings, per slot, pass before the plan by age may merge a cohort of the start.
_FOUNDERS_GRACE = 8


def first_world(
    program: Program,
    model: Model,
    clock: Clock,
    given: Mapping[str, Any],
    single: Mapping[str, Any],
) -> World:
    """The world of a start. `given` replaces cohorts whole, and `single` one entry at a time."""
    layout = program.blueprint.layout
    default = default_start(layout, program.blueprint.rules(model, clock).model)
    start = combine_starts(layout, default, given) | dict(single)
    environment = {name: jnp.asarray(start[name], float_type()) for name in layout.variables}
    columns = {
        name: _in_order(
            cohort_columns(own, columns_of(own, start), "The start"), next(iter(own.units))
        )
        for name, own in layout.populations.items()
        if columns_of(own, start)
    }
    # Stages and states at birth may depend on totals, so a first census takes all as they come.
    unsorted = {(name, 0): _cohorts(program.blueprint, name, c) for name, c in columns.items()}
    census = program.census(model, clock, World(environment, unsorted, {}))
    world = World(environment, {}, {})
    for name in program.blueprint.populations:
        train = _fill(program, census, name, columns.get(name), census.no_newborns(name))
        world = world.with_regimes(name, *_squeezed(train))
    return world


def resumed_world(
    program: Program, model: Model, clock: Clock, stored: Any, single: Mapping[str, Any]
) -> World:
    """The world of an earlier run's `stored_world`, under this model's thresholds."""
    internal = {key: cohorts for key, cohorts in stored.cohorts.items() if key[1] != NEWBORN}
    world = _widened(program, World(stored.environment | dict(single), internal, stored.ledgers))
    world = _squeezed(world)
    census = program.census(model, clock, world)
    for name, own in program.blueprint.populations.items():
        points, regimes = name in program.points, world.regimes(name)
        train = (
            placed(census, name, regimes, points=True) if points else regimes,
            world.ledgers[name],
        )
        if own.continuous:
            apart = _squeezed(stored.cohorts[name, NEWBORN])
            new = placed(census, name, [apart], points=points)
            train = select(apart.number.any(), add_newborns(train, new, "similar"), train)
        world = world.with_regimes(name, *train)
    return world


def stored_world(program: Program, world: World) -> World:
    """As files and `State` have it: an array for each regime, and one for a boundary cohort.

    The last is empty here, as the boundary cohort is in the first slot. In a file it need not be.
    """
    world = World(world.environment, *jax.tree.map(jnp.atleast_2d, (world.cohorts, world.ledgers)))
    for name, own in program.blueprint.populations.items():
        if name in program.points:
            world = world.with_regimes(name, as_regimes(own, world.cohorts[name, 0]))
        if own.continuous:
            first = jax.tree.map(lambda x: x[:, :1], world.cohorts[name, 0])
            world.cohorts[name, NEWBORN] = identical(jnp.zeros_like(first.number), first.state)
    return world


def _squeezed(arrays: Any) -> Any:
    return jax.tree.map(lambda x: x[0] if jnp.shape(x)[:-1] == (1,) else x, arrays)


def _widened(program: Program, world: World) -> World:
    """An earlier run's world, with empty slots added to reach the capacity."""
    for name, ledger in dict(world.ledgers).items():
        extra = ((0, 0), (0, program.capacity_of(name) - ledger.age.shape[-1]))
        regimes = [
            Cohorts(
                jnp.pad(c.number, extra),
                *jax.tree.map(lambda x, e=extra: jnp.pad(x, e, "edge"), c[1:3]),
            )
            for c in world.regimes(name)
        ]
        world = world.with_regimes(name, regimes, Ledger(*(jnp.pad(x, extra) for x in ledger)))
    return world


def from_columns(
    census: Census, population: str, columns: Mapping[str, Array], *, points: bool
) -> list[Cohorts]:
    """Flat cohorts for each regime: that of their `stage` column, or the one their state says."""
    cohorts = _cohorts(census.blueprint, population, columns)
    regimes = [cohorts]
    if "stage" in columns:
        stage = columns["stage"]
        regimes = [
            cohorts._replace(
                number=jnp.where((stage >= r.start) & (stage < r.stop), cohorts.number, 0)
            )
            for r in census.blueprint.populations[population].regimes
        ]
    return placed(census, population, regimes, points=points, jump=False)


def _cohorts(blueprint: Any, population: str, columns: Mapping[str, Array]) -> Cohorts:
    names, none = blueprint.layout.populations[population].units, jnp.zeros_like(columns["number"])
    width = {name: columns.get(f"{name}_width", none) for name in names}
    return Cohorts(columns["number"], {name: columns[name] for name in names}, width)


def _in_order(columns: dict[str, Array], name: str) -> dict[str, Array]:
    """Sorted by the first i-state, since only neighbours merge."""
    if len(columns[name]) < 2:
        return columns
    order = jnp.argsort(columns[name])
    return {key: column[order] for key, column in columns.items()}


def _fill(
    program: Program,
    census: Census,
    population: str,
    columns: dict[str, Array] | None,
    empty: Cohorts,
) -> tuple[list[Cohorts], Ledger]:
    trains = program.blueprint.populations[population].birth_states
    slots = program.capacity_of(population)
    points = population in program.points
    count = 0 if columns is None else len(columns["number"])
    padding = jax.tree.map(jnp.atleast_2d, placed(census, population, [empty], points=points))
    regimes = jax.tree.map(lambda x: jnp.broadcast_to(x, (trains, slots - count)), padding)
    used = jnp.broadcast_to(jnp.arange(slots) < count, (trains, slots)).astype(float_type())
    ledger = Ledger(-_FOUNDERS_GRACE * slots * used, used)
    if columns is None:
        return regimes, ledger
    train = columns.get("birth_state", jnp.zeros(count, float_type()))
    belongs = train[None, :] == jnp.arange(trains, dtype=float_type())[:, None]
    founders = jax.tree.map(
        lambda x: jnp.broadcast_to(x, (trains, count)),
        from_columns(census, population, columns, points=points),
    )
    founders = [c._replace(number=jnp.where(belongs, c.number, 0.0)) for c in founders]
    return jax.tree.map(lambda a, b: jnp.concatenate([a, b], axis=1), founders, regimes), ledger
