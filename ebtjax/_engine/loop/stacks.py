"""Populations of one class go through the loop as the species of one."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp

from ..._model.species import SPECIES
from ..cohorts.arrays import Cohorts, World
from ..program import Program


@functools.lru_cache(maxsize=256)
def in_loop(program: Program) -> Program:
    """The program that the steps and stops run: this one, or one with stacks."""
    blueprint = program.blueprint.stacked
    if blueprint is None:
        return program
    members = {name: blueprint.layout.stacks.get(name, (name,)) for name in blueprint.populations}
    for own in members.values():
        if len({(program.capacity_of(name), name in program.points) for name in own}) > 1:
            return program
    return dataclasses.replace(
        program,
        blueprint=blueprint,
        capacities=tuple((name, program.capacity_of(own[0])) for name, own in members.items()),
        points=frozenset(name for name, own in members.items() if own[0] in program.points),
        crowded=frozenset(n for n, own in members.items() if program.crowded.intersection(own)),
    )


def pulses_in_loop(program: Program) -> list[int]:
    """The positions of the pulses that remain: of a stack, those of its first member."""
    stacks = in_loop(program).blueprint.layout.stacks.values()
    others = {name for members in stacks for name in members[1:]}
    return [k for k, pulse in enumerate(program.blueprint.pulses) if pulse.population not in others]


def stacked(program: Program, world: World) -> World:
    def in_rows(parts: list[Any]) -> Any:
        return jax.tree.map(lambda *x: jnp.concatenate([jnp.atleast_2d(y) for y in x]), *parts)

    def marked(cohorts: Cohorts, count: int) -> Cohorts:
        row = jax.lax.broadcasted_iota(cohorts.number.dtype, cohorts.number.shape, 0)
        return cohorts._replace(
            state=cohorts.state | {SPECIES: row // (len(row) // count)},
            width=cohorts.width | {SPECIES: jnp.zeros_like(row)},
        )

    for name, members in in_loop(program).blueprint.layout.stacks.items():
        regimes, ledger = in_rows([(world.regimes(own), world.ledgers[own]) for own in members])
        regimes = [marked(cohorts, len(members)) for cohorts in regimes]
        world = _without(world, members).with_regimes(name, regimes, ledger)
    return world


def unstacked(program: Program, world: World) -> World:
    def rows(train: Any, position: int, count: int) -> Any:
        def own(values: Any) -> Any:
            return values[position] if count == 1 else values[position * count :][:count]

        return jax.tree.map(own, train)

    for name, members in in_loop(program).blueprint.layout.stacks.items():
        regimes = [
            own._replace(state=_plain(own.state), width=_plain(own.width))
            for own in world.regimes(name)
        ]
        train, world = (regimes, world.ledgers.get(name)), _without(world, (name,))
        count = program.blueprint.populations[members[0]].birth_states
        for position, member in enumerate(members):
            world = world.with_regimes(member, *rows(train, position, count))
    return world


def _plain(values: dict[str, Any]) -> dict[str, Any]:
    return {name: x for name, x in values.items() if name != SPECIES}


def _without(world: World, names: tuple[str, ...]) -> World:
    cohorts = {key: own for key, own in world.cohorts.items() if key[0] not in names}
    ledgers = {name: own for name, own in world.ledgers.items() if name not in names}
    return World(world.environment, cohorts, ledgers)
