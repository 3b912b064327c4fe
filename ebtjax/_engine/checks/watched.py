"""The values that every step is judged by, as one vector: their sizes and their local errors."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._model.layout import PopulationLayout
from ..._model.numbers import float_type, ratio
from ..cohorts.arrays import World, is_first_slot
from ..cohorts.species import sum_by_rows
from ..compiling.fusion import computed_once, largest, total
from ..integration.integrate import Solved
from ..program import Program
from ..shapes import Scalar

_FEWEST = 1e-9  # of its peak: the steps do not shorten for a population that is any smaller

Watched = Float[Array, " watched"]  # each variable, and each species' number and i-states


def watched_names(program: Program) -> list[str]:
    layout = program.blueprint.layout
    own = [
        population.qualified(name)
        for population in layout.populations.values()
        for name in ("number", *population.declared)
        for _ in population.species or [""]
    ]
    return [*(n for n in layout.variables for _ in range(math.prod(layout.shape(n)))), *own]


def variables(program: Program, environment: Mapping[str, Any]) -> Watched:
    """These values in the places of the variables, and zeros elsewhere."""
    layout = program.blueprint.layout
    values = [environment.get(name, np.zeros(layout.shape(name))) for name in layout.variables]
    return _vector([*values, *[0.0] * (len(watched_names(program)) - sum(map(np.size, values)))])


def sizes_of(program: Program, world: World) -> Watched:
    sizes = [jnp.abs(world.environment[name]) for name in program.blueprint.layout.variables]
    for name, population in program.blueprint.layout.populations.items():
        blocks = world.regimes(name)
        sizes.append(
            jnp.abs(_totals(population, functools.reduce(jnp.add, [b.number for b in blocks])))
        )
        for state in population.declared:
            each = [jnp.where(b.number == 0, 0, jnp.abs(b.state[state])) for b in blocks]
            sizes.append(_largest(population, each))
    return _vector(sizes)


def local_errors(
    program: Program, solved: Solved, world: World, of_arrivals: Mapping[str, Scalar]
) -> Watched:
    """Each one's largest error in this step; not finite if it is not."""
    error = solved.error or jax.tree.map(lambda y: 0 * y, solved.y)
    errors: list[Any] = [jnp.abs(error.environment[n]) for n in program.blueprint.layout.variables]
    for name, own in program.blueprint.populations.items():
        blocks = [
            (error.internal[name, k], n) for k, n in enumerate(_internal(program, name, world))
        ]
        lost = sum(_totals(own.layout, number * jnp.abs(e.hazard)) for e, number in blocks)
        if own.continuous:
            lost += _totals(own.layout, jnp.abs(error.boundary[name, 0].number))
        if name in of_arrivals:
            moving = of_arrivals[name] + _inflow_error(program, name, error, world)
            lost += moving * _shares(own.layout, world)
        errors.append(lost)
        for state in own.layout.declared:
            grows = state in own.layout.growing and state not in own.clocks
            each = [jnp.where(n == 0, 0.0, jnp.abs(e.state[state])) for e, n in blocks if grows]
            # The boundary cohort's mean is too rough to set the step, but it must be finite.
            excess = error.boundary[name, 0].excess[state] if own.continuous else 0.0
            size = _largest(own.layout, each) if grows else jnp.zeros_like(lost)
            errors.append(size + 0 * jnp.sum(excess))
    return _vector(errors)


def survival_error(solved: Solved, before: World, own: PopulationLayout, peak: Array) -> Scalar:
    """As a share of those who began the step. A step that wrongly kills a cohort leaves nobody to
    show its error, and the few who outlive a swarm of eggs are the whole population later on."""
    assert solved.error is not None
    blocks = before.regimes(own.name)
    errors = [
        jnp.minimum(jnp.abs(solved.error.internal[own.name, k].hazard), 1.0)
        for k in range(len(blocks))
    ]
    if not any(error.ndim for error in errors):  # the same for all
        return errors[0]
    at_stake = functools.reduce(
        jnp.add, [b.number * e for b, e in zip(blocks, errors, strict=True)]
    )
    alive = functools.reduce(jnp.add, [block.number for block in blocks])
    return jnp.max(ratio(_totals(own, at_stake), _totals(own, alive) + _FEWEST * peak))


def number_in(program: Program, watched: Watched, own: PopulationLayout) -> Array:
    """The entry for a population's number, or those of its species."""
    first = watched_names(program).index(own.qualified("number"))
    return watched[first : first + len(own.species)] if own.species else watched[first]


def _totals(own: PopulationLayout, values: Array) -> Array:
    """Each species is judged by itself, however rare or small it is."""
    return sum_by_rows(values, len(own.species)) if own.species else total(values)


def _largest(own: PopulationLayout, arrays: list[Array]) -> Array:
    if not own.species:
        return most(arrays)
    return jax.vmap(most)([values.reshape(len(own.species), -1) for values in arrays])


def _shares(own: PopulationLayout, world: World) -> Any:
    numbers = sum(_totals(own, block.number) for block in world.regimes(own.name))
    return ratio(numbers, jnp.sum(numbers)) if own.species else 1.0


def _inflow_error(program: Program, target: str, error: Any, world: World) -> Any:
    return sum(
        total(world.cohorts[key].number * jnp.abs(hazard))
        for key, own in error.internal.items()
        for (position, _), hazard in own.flows.items()
        if program.blueprint.populations[key[0]].flows[position].to == target
    )


def _internal(program: Program, population: str, world: World) -> list[Array]:
    """The numbers in each regime, without the boundary cohort, which has equations of its own."""
    first, *others = (block.number for block in world.regimes(population))
    has_boundary = program.blueprint.populations[population].continuous
    return [jnp.where(is_first_slot(first), 0.0, first) if has_boundary else first, *others]


def _vector(values: list[Any]) -> Watched:
    return jnp.concatenate(
        [jnp.asarray(x, float_type()).reshape(-1) for x in computed_once(values)]
    )


def most(arrays: list[Array]) -> Scalar:
    return largest(functools.reduce(jnp.maximum, arrays))
