"""The values that every step is judged by, as one vector: their sizes and their local errors."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._model.numbers import float_type, ratio
from ..cohorts.arrays import World, is_first_slot
from ..compiling.fusion import computed_once, largest, total
from ..integration.integrate import Solved
from ..program import Program
from ..shapes import Scalar

Watched = Float[Array, " watched"]  # each variable, and each population's number and i-states


def watched_names(program: Program) -> list[str]:
    layout = program.blueprint.layout
    own = (p.qualified(n) for p in layout.populations.values() for n in ("number", *p.units))
    return [*layout.variables, *own]


def variables(program: Program, world: World) -> Watched:
    values = [world.environment.get(name, 0.0) for name in program.blueprint.layout.variables]
    return _vector([*values, *[0.0] * (len(watched_names(program)) - len(values))])


def sizes_of(program: Program, world: World) -> Watched:
    sizes = [jnp.abs(world.environment[name]) for name in program.blueprint.layout.variables]
    for name, population in program.blueprint.layout.populations.items():
        blocks = world.regimes(name)
        sizes.append(jnp.abs(total(functools.reduce(jnp.add, [b.number for b in blocks]))))
        for state in population.units:
            sizes.append(
                most([jnp.where(b.number == 0, 0, jnp.abs(b.state[state])) for b in blocks])
            )
    return _vector(sizes)


def local_errors(program: Program, solved: Solved, world: World) -> Watched:
    """Each one's largest error in this step; not finite if it is not."""
    error = solved.error or jax.tree.map(lambda y: 0 * y, solved.y)
    errors: list[Any] = [jnp.abs(error.environment[n]) for n in program.blueprint.layout.variables]
    for name, own in program.blueprint.populations.items():
        blocks = [
            (error.internal[name, k], n) for k, n in enumerate(_internal(program, name, world))
        ]
        lost = sum(total(number * jnp.abs(e.hazard)) for e, number in blocks)
        if own.continuous:
            lost += jnp.sum(jnp.abs(error.boundary[name, 0].number))
        errors.append(lost)
        for state in own.layout.units:
            grows = state in own.layout.growing and state not in own.clocks
            each = [jnp.where(n == 0, 0.0, jnp.abs(e.state[state])) for e, n in blocks if grows]
            # The boundary cohort's mean is too rough to set the step, but it must be finite.
            excess = error.boundary[name, 0].excess[state] if own.continuous else 0.0
            errors.append((most(each) if grows else 0.0) + 0 * jnp.sum(excess))
    return _vector(errors)


def survival_error(solved: Solved, before: World, population: str, fewest: Scalar) -> Scalar:
    """As a share of those who began the step. A step that wrongly kills a cohort leaves nobody to
    show its error, and the few who outlive a swarm of eggs are the whole population later on."""
    assert solved.error is not None
    blocks = before.regimes(population)
    errors = [
        jnp.minimum(jnp.abs(solved.error.internal[population, k].hazard), 1.0)
        for k in range(len(blocks))
    ]
    if not any(error.ndim for error in errors):  # the same for all
        return errors[0]
    at_stake = functools.reduce(
        jnp.add, [b.number * e for b, e in zip(blocks, errors, strict=True)]
    )
    alive = functools.reduce(jnp.add, [block.number for block in blocks])
    return ratio(total(at_stake), total(alive) + fewest)


def _internal(program: Program, population: str, world: World) -> list[Array]:
    """The numbers in each regime, without the boundary cohort, which has equations of its own."""
    first, *others = (block.number for block in world.regimes(population))
    has_boundary = program.blueprint.populations[population].continuous
    return [jnp.where(is_first_slot(first), 0.0, first) if has_boundary else first, *others]


def _vector(values: list[Any]) -> Watched:
    return jnp.stack([jnp.asarray(x, float_type()) for x in computed_once(values)])


def most(arrays: list[Array]) -> Scalar:
    return largest(functools.reduce(jnp.maximum, arrays))
