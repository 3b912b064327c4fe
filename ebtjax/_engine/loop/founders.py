"""The cohort arrays with which a run begins, and the form in which it leaves them."""

import functools
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..._model.forcing import Clock
from ..._model.model import Model
from ..._model.numbers import float_type
from ..._model.start import cohort_columns, columns_of, combine_starts, default_start
from ..cohorts.arrays import NEWBORN, Cohorts, Ledger, World, identical, select
from ..cohorts.arrivals import add_arrivals
from ..cohorts.census import Census
from ..cohorts.ghosts import ghost_if_zero
from ..cohorts.points import as_regimes
from ..cohorts.renumber import Train, add_newborns
from ..cohorts.species import train_of
from ..cohorts.transfers import placed
from ..program import Program
from .start_checks import count_founders

# How many renumberings, per slot, pass before the plan by age may merge a cohort of the start.
_FOUNDERS_GRACE = 8
FOUNDERS_SHARE = 2  # cohorts of the start that have a width are cut to fill 1/2 of the slots

Columns = dict[str, Array]


class FinerStart(eqx.Module):
    """A start's densities, cut into as many more cohorts as the slots have room for."""

    factor: int = eqx.field(static=True)
    given: Mapping[str, Any]


def first_world(
    program: Program,
    model: Model,
    clock: Clock,
    given: Mapping[str, Any],
    single: Mapping[str, Any],
    slots: Mapping[str, Any],
    finer: FinerStart | None = None,
) -> World:
    """The world of a start. `given` replaces cohorts whole, and `single` one entry at a time."""
    layout = program.blueprint.layout
    counts = count_founders(program.blueprint, given, single)
    if finer is None or not set(single) <= set(layout.variables):
        finer = FinerStart(1, {})
    default = default_start(layout, program.blueprint.rules(model, clock).model, finer.factor)
    start = combine_starts(layout, default, {**given, **finer.given}) | dict(single)
    environment = {name: jnp.asarray(start[name], float_type()) for name in layout.variables}
    columns = {
        name: cohort_columns(own, columns_of(own, start), "The start")
        for name, own in layout.populations.items()
    }
    # Stages and states at birth may depend on totals, so a first census takes all as they come.
    unsorted = {(name, 0): _cohorts(program.blueprint, name, c) for name, c in columns.items()}
    census = program.census(model, clock, World(environment, unsorted, {}))
    world = World(environment, {}, {})
    for name, own in columns.items():
        train = _first_train(program, census, name, own, slots[name], counts[name])
        world = world.with_regimes(name, *train)
    return world


def resumed_world(
    program: Program,
    model: Model,
    clock: Clock,
    stored: Any,
    single: Mapping[str, Any],
    slots: Mapping[str, Any],
) -> World:
    """The world of an earlier run's `stored_world`, under this model's thresholds."""
    internal = {key: cohorts for key, cohorts in stored.cohorts.items() if key[1] != NEWBORN}
    world = _squeezed(World(stored.environment | dict(single), internal, stored.ledgers))
    census = program.census(model, clock, world)
    for name, own in program.blueprint.populations.items():
        points, regimes = name in program.points, world.regimes(name)
        regimes = placed(census, name, regimes, points=True) if points else regimes
        if name in program.crowded:
            births = jnp.indices(stored.ledgers[name].age.shape)[0].ravel()
            flat = jax.tree.map(jnp.ravel, regimes)
            empty = _empty_train(program, census, name, slots[name])
            train = add_arrivals(empty, flat, births, own.flags)
        else:
            regimes, ledger = _widened((regimes, world.ledgers[name]), program.capacity_of(name))
            train = regimes, _closed_from(ledger, slots[name])
        if own.continuous:
            apart = _squeezed(stored.cohorts[name, NEWBORN])
            new = placed(census, name, [apart], points=points)
            train = select(
                apart.number.any(), add_newborns(train, new, "similar", own.flags), train
            )
            if name in program.crowded:  # the first slot must again be the youngest's alone
                new = placed(census, name, [census.no_newborns(name)], points=points)
                train = add_newborns(train, new, "similar", own.flags)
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


def _widened(train: Train, capacity: int) -> Train:
    """With empty slots added along the last axis."""
    regimes, ledger = train
    extra = [(0, 0)] * (ledger.age.ndim - 1) + [(0, capacity - ledger.age.shape[-1])]
    padded = [jax.tree.map(lambda x: jnp.pad(x, extra, "edge"), cohorts) for cohorts in regimes]
    regimes = [
        new._replace(number=jnp.pad(old.number, extra))
        for new, old in zip(padded, regimes, strict=True)
    ]
    return regimes, Ledger(*(jnp.pad(x, extra) for x in ledger))


def in_slices(
    program: Program, population: str, columns: Columns, slots: Any, share: int
) -> tuple[Columns, Array]:
    """Cuts cohorts with a width into as many equal slices as fit a `share`th of the slots.

    Also gives which rows are in use. Rates may differ greatly across a cohort as users give it.
    """
    columns = columns | {"number": ghost_if_zero(columns["number"])}
    layout = program.blueprint.layout.populations[population]
    names, species = layout.declared, max(len(layout.species), 1)
    count, rows = len(columns["number"]), program.capacity_of(population) // share * species
    widths = {name: columns[f"{name}_width"] for name in names if f"{name}_width" in columns}
    if not widths or program.sharp or not 0 < 2 * count <= rows:
        return columns, jnp.ones(count, bool)
    each = jnp.maximum(slots // share * species // count, 1).astype(jnp.int32)
    owner, place = jnp.divmod(jnp.arange(rows, dtype=jnp.int32), each)
    is_used = owner < count
    sliced = {key: column[jnp.minimum(owner, count - 1)] for key, column in columns.items()}
    is_wide = functools.reduce(jnp.logical_or, [sliced[f"{name}_width"] != 0 for name in widths])
    is_used &= is_wide | (place == 0)
    part = jnp.where(is_wide, 1 / each.astype(float_type()), 1.0)
    centre = jnp.where(is_wide, (place.astype(float_type()) + 0.5) * part - 0.5, 0.0)
    for name in widths:
        sliced[name] += centre * sliced[f"{name}_width"]
        sliced[f"{name}_width"] *= part
    return sliced | {"number": jnp.where(is_used, part * sliced["number"], 0.0)}, is_used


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


def _first_train(
    program: Program, census: Census, population: str, columns: Columns, slots: Any, stated: int
) -> Train:
    """`stated` is how many cohorts the start had before any were cut finer."""
    count, own = len(columns["number"]), program.blueprint.populations[population]
    columns, is_used = in_slices(program, population, columns, slots, FOUNDERS_SHARE)
    if len(is_used) > 1:  # sorted by the first i-state, since only neighbours merge
        order = jnp.argsort(jnp.where(is_used, columns[next(iter(own.layout.units))], jnp.inf))
        columns = {key: column[order] for key, column in columns.items()}
    founders = from_columns(census, population, columns, points=population in program.points)
    births = train_of(own, founders[0].state, columns.get("birth_state", 0))
    regimes, ledger = _empty_train(program, census, population, slots)
    if population in program.crowded:
        regimes, ledger = add_arrivals((regimes, ledger), founders, births, own.flags)
        if own.layout.species and len(is_used) == count:
            has_grace = (ledger.span > 0) & (_FOUNDERS_GRACE * stated <= slots)
            ledger = ledger._replace(age=jnp.where(has_grace, -_FOUNDERS_GRACE * slots, ledger.age))
        return regimes, ledger
    rows, shape = len(is_used), ledger.age.shape
    belongs = births.reshape((1,) * (len(shape) - 1) + (-1,)) == jnp.arange(
        own.birth_states, dtype=jnp.int32
    ).reshape(*shape[:-1], 1)
    founders = [c._replace(number=jnp.where(belongs, c.number, 0.0)) for c in founders]

    def ahead(new: Array, empty: Array) -> Array:
        return jnp.concatenate([jnp.broadcast_to(new, (*shape[:-1], rows)), empty[..., rows:]], -1)

    # The ledger must not depend on the values, for the members of a chunk may share it.
    taken = (
        jnp.maximum(slots // FOUNDERS_SHARE // max(count, 1), 1) * count if rows > count else count
    )
    is_taken = jax.lax.broadcasted_iota(jnp.int32, shape, len(shape) - 1) < taken
    grace = jnp.where(taken > stated, 0, _FOUNDERS_GRACE * slots).astype(float_type())
    ledger = Ledger(jnp.where(is_taken, -grace, ledger.age), jnp.where(is_taken, 1.0, ledger.span))
    return jax.tree.map(ahead, founders, regimes), ledger


def _empty_train(program: Program, census: Census, population: str, slots: Any) -> Train:
    trains = program.blueprint.populations[population].birth_states
    shape = (*(trains,) * (trains > 1), program.capacity_of(population))
    nobody = [census.no_newborns(population)]
    regimes = placed(census, population, nobody, points=population in program.points)
    zeros = jnp.zeros(shape, float_type())
    ledger = _closed_from(Ledger(zeros, zeros), slots)
    return jax.tree.map(lambda x: jnp.broadcast_to(x, shape), regimes), ledger


def _closed_from(ledger: Ledger, slots: Any) -> Ledger:
    position = jax.lax.broadcasted_iota(jnp.int32, ledger.span.shape, ledger.span.ndim - 1)
    return ledger._replace(span=jnp.where(position < slots, jnp.maximum(ledger.span, 0.0), -1.0))
