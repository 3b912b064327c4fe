"""Who has reached a threshold, and what happens to them there."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..._model.blueprint import Blueprint
from ..._model.layout import PopulationLayout, ThresholdLayout
from ..._model.rules import VALUE
from ..._model.species import SPECIES
from .groups import Groups, World
from .instant import Given, Instant

# A column of groups for each population and position of a threshold.
ByThreshold = dict[tuple[str, int], Array]

# Of a population. Such groups go, since the dying often leave the rates' domain.
_NEGLIGIBLE = 1e-20
_MOST_ROUNDS = 100  # of changes at one instant; the next step takes up any that are left


@functools.partial(jax.jit, static_argnums=0)
def overshoots(blueprint: Blueprint, given: Given, world: World) -> ByThreshold:
    """How far each group is on the wrong side of each threshold. An event is due where positive."""
    instant, found = Instant(blueprint, given, world), {}
    for name, groups in world.groups.items():
        layout = blueprint.layout.populations[name]
        for k in range(len(layout.thresholds)):
            distance = instant.apply(name, ("threshold", k))[VALUE]
            is_past, matters = _side(layout, groups, k)
            overshoot = jnp.where(is_past, -distance, distance)
            found[name, k] = jnp.where(groups.alive & matters, overshoot, -1.0)
    return found


def past_levels(blueprint: Blueprint, given: Given, world: World) -> dict[int, Array]:
    """How far the environment is past the level of each pulse that it sets off, by species."""
    instant = Instant(blueprint, given, world)
    return {k: jnp.atleast_1d(instant.rules.pulse_distance(k, instant.value)) for k in world.armed}


def alarms(blueprint: Blueprint, given: Given, world: World) -> dict[int, Array]:
    """Like `overshoots`, for the pulses that the environment sets off."""
    distances = past_levels(blueprint, given, world)
    return {k: jnp.where(world.armed[k], x, -1.0) for k, x in distances.items()}


def due_pulses(blueprint: Blueprint, given: Given, world: World) -> dict[int, Array]:
    """By pulse, the species or the groups that have set it off."""
    due = {k: x > 0 for k, x in alarms(blueprint, given, world).items()}
    for k, pulse in enumerate(blueprint.pulses):
        if pulse.trigger is not None:
            due[k] = overshoots(blueprint, given, world)[str(pulse.population), pulse.trigger] > 0
    return due


def due_crossings(blueprint: Blueprint, given: Given, world: World) -> ByThreshold:
    """Who is about to cross each threshold that sets off no pulse."""
    layouts = blueprint.layout.populations
    return {
        (name, k): (x > 0) & (layouts[name].thresholds[k].kind != "trigger")
        for (name, k), x in overshoots(blueprint, given, world).items()
    }


@functools.partial(jax.jit, static_argnums=0)
def settled(blueprint: Blueprint, given: Given, world: World) -> World:
    """The world after every event that is due, and all that those set off.

    What can be undone goes first, so that nothing final rests on a total that is about to change.
    One-way stages follow, and then limits.
    """
    populations = blueprint.layout.populations

    def one_round(carry: tuple[World, Any, Any]) -> tuple[World, Any, Any]:
        world, _, rounds = carry
        due = due_crossings(blueprint, given, world)
        turns = {(name, k): _turn(populations[name].thresholds[k]) for name, k in due}
        now = jnp.min(
            jnp.array([jnp.inf, *(jnp.where(due[k].any(), turns[k], jnp.inf) for k in due)])
        )
        instant, groups = Instant(blueprint, given, world), dict(world.groups)
        for (name, k), is_due in due.items():
            groups[name] = _cross(instant, name, k, groups[name], is_due & (turns[name, k] == now))
        return world._replace(groups=groups), jnp.isfinite(now), rounds + 1

    world, *_ = jax.lax.while_loop(
        lambda carry: carry[1] & (carry[2] < _MOST_ROUNDS), one_round, (world, True, 0)
    )
    armed = {k: world.armed[k] | (x < 0) for k, x in past_levels(blueprint, given, world).items()}
    groups = {name: _tidied(populations[name], own) for name, own in world.groups.items()}
    return world._replace(groups=groups, armed=armed)


def _side(layout: PopulationLayout, groups: Groups, position: int) -> tuple[Any, Any]:
    """Whether each group counts as past a threshold, and whether crossing it changes anything."""
    threshold = layout.thresholds[position]
    if threshold.kind == "condition":
        return groups.holds[threshold.name], True
    if threshold.kind in ("limit", "trigger"):
        return False, True
    # It leads on from the stage before it, and back from later ones up to the next one-way stage.
    stages = layout.positions("stage")
    last = next((k for k in stages[position:] if layout.thresholds[k].for_good), len(stages))
    return groups.stage > position, (groups.stage >= position) & (groups.stage <= last)


def _turn(threshold: ThresholdLayout) -> int:
    return threshold.for_good + (threshold.kind == "limit")


def _cross(instant: Instant, population: str, position: int, groups: Groups, who: Array) -> Groups:
    threshold = instant.layout.populations[population].thresholds[position]
    if threshold.kind in ("limit", "trigger"):
        return groups._replace(alive=groups.alive & ~who)
    if threshold.kind == "condition":
        changed = {threshold.name: groups.holds[threshold.name] ^ who}
        return groups._replace(holds=groups.holds | changed)
    # Thresholds come in order, so a fall past an earlier one has already been carried out.
    enters, returns = who & (groups.stage == position), who & (groups.stage > position)
    state = groups.state
    if threshold.jumps:
        jumped = instant.apply(population, ("jump", position))
        state = {n: jnp.where(enters & ~groups.arriving, jumped[n], x) for n, x in state.items()}
    stage = jnp.where(returns, position, groups.stage + enters)
    return groups._replace(state=state, stage=stage)


def _tidied(layout: PopulationLayout, groups: Groups) -> Groups:
    number = jnp.where(groups.alive, jnp.abs(groups.founded) * jnp.exp(-groups.hazard), 0.0)
    species = groups.state[SPECIES].astype(int) if layout.species else 0 * groups.stage
    whole = jax.ops.segment_sum(number, species, len(layout.species) or 1)[species]
    is_lost = (groups.founded != 0) & (number <= _NEGLIGIBLE * whole)
    return groups._replace(alive=groups.alive & ~is_lost, arriving=jnp.zeros_like(groups.arriving))
