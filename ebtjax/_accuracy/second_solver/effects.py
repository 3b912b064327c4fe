"""What the model says of its start, pulses and flows, as arrays."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp

from ..._model.blueprint import Blueprint
from ..._model.forcing import Clock
from ..._model.numbers import nearby_decimal
from ..._model.rules import VALUE
from ..._model.start import cohort_columns, columns_of, combine_starts, default_start
from .groups import World
from .instant import Given, Instant


@functools.partial(jax.jit, static_argnums=0)
def completed_start(
    blueprint: Blueprint, given: Given, time: Any, start: Mapping[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The environment and each population's cohorts, filled in from the model's own start."""
    layout = blueprint.layout
    model = blueprint.rules(given.model, Clock(time, given.forcing_time, given.key)).model
    start = combine_starts(layout, default_start(layout, model), start)
    cohorts = {
        name: cohort_columns(own, columns_of(own, start), "The start")
        for name, own in layout.populations.items()
    }
    return {name: start[name] for name in layout.variables}, cohorts


@functools.partial(jax.jit, static_argnums=0)
def pulse_times(blueprint: Blueprint, given: Given, time: Any) -> list[dict[str, Any]]:
    """`Pulse.times` of each, with a first axis if its population has many species."""
    rules = blueprint.rules(given.model, Clock(time, given.forcing_time, given.key))
    return [rules.pulse_times(position) for position in range(len(blueprint.pulses))]


@functools.partial(jax.jit, static_argnums=0)
def flow_arrivals(blueprint: Blueprint, given: Given, world: World) -> dict[tuple[str, int], Any]:
    """By population and flow, the i-states with which those of each group would arrive."""
    instant = Instant(blueprint, given, world)
    return {
        (name, k): instant.arrival(name, ("flow arrival", k), own.state)
        for name, own in world.groups.items()
        for k in own.flowed
    }


@functools.partial(jax.jit, static_argnums=(0, 1))
def pulse_effects(
    blueprint: Blueprint, position: int, given: Given, world: World, who: Any
) -> dict[str, Any]:
    """All that a pulse does to the groups `who`, judged from the world just before it."""
    groups = {}
    for name, own in world.groups.items():  # a pulse may test `i.age == 3`
        ages = {n: nearby_decimal(own.state[n]) for n in blueprint.populations[name].clocks}
        groups[name] = own._replace(state=own.state | ages)
    instant = Instant(blueprint, given, world._replace(groups=groups))
    name, pulse = instant.rules.pulses[position]
    changes = instant.rules.pulse_environment(position, instant.value)
    effects: dict[str, Any] = {
        "environment": {n: jnp.asarray(x, float) for n, x in changes.items()},
        "at_birth": {n: instant.birth_states(n) for n in groups},
    }
    if name is None:
        return effects

    def fraction(kind: str, default: float) -> Any:
        if getattr(pulse, kind) is None:
            return jnp.full_like(groups[name].founded, default)
        return jnp.where(who, instant.apply(name, (kind, position))[VALUE], default)

    staying = groups[name].state
    if pulse.change is not None:
        changed = instant.apply(name, ("change", position))
        staying = {n: jnp.where(who, changed[n], x) for n, x in staying.items()}
    moving = {} if pulse.move is None else instant.arrival(name, ("arrival", position), staying)
    survival = fraction("survival", 1.0) * fraction("divide", 1.0)
    effects["individuals"] = (survival, fraction("move", 0.0), staying, moving)
    born = {} if pulse.offspring is None else instant.newborns(name, ("offspring", position), who)
    effects["offspring"] = {target: instant.by_birth_state(target, [born]) for target, _ in born}
    if pulse.stock is not None:
        effects["stock"] = instant.rules.stock(position, instant.env(name))
    return effects
