"""Flows and individuals' own pulses in a step: what to expect before it, and who has come after."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ..cohorts.arrays import World
from ..cohorts.census import Census
from ..cohorts.flows import Delivery, flow_delivery, flow_outlook, flow_routes
from ..cohorts.ghosts import ghost_if_zero
from ..cohorts.overrun import Lapse
from ..cohorts.routes import received, together
from ..cohorts.transit import Outlook
from ..cohorts.triggers import fired, trigger_outlook
from ..compiling.fusion import computed_once
from ..program import Program
from ..shapes import Flag, Scalar
from .rates import Givens, Unknowns, census_at, departed_by

_BRIEF = 1e-12  # a time in which next to nobody dies


class Moves(NamedTuple):
    world: World
    errors: dict[str, Scalar]  # in the number of each population that was entered
    is_negative: dict[str, Flag]  # by the population whose pulse it is
    is_endless: dict[str, Flag]
    is_due: Any = False  # whether some set a pulse off again at once


def outlook_of(program: Program, start: Census) -> Outlook:
    outlook = {}
    for name, own in program.blueprint.populations.items():
        outlook |= flow_outlook(start, name) if own.flows else {}
        for position in program.blueprint.triggered(name):
            outlook |= trigger_outlook(start, position)
    return computed_once(outlook)


def after_moves(
    program: Program, givens: Givens, lapse: Lapse, slopes: Unknowns, y: Unknowns, world: World
) -> Moves:
    """`world` is that of `y`, at the end of a step that began with these `slopes`."""
    blueprint = program.blueprint
    flows = {route: own for route, own in givens.outlook.items() if route.kind == "flow"}
    # Those who are past a trigger are still where they were.
    census = census_at(program, lapse.length, y, givens._replace(trends={}, outlook=flows))
    delivery: Delivery = []
    errors, is_negative, is_endless, is_due = [], {}, {}, False
    for name in blueprint.populations:
        for route in flow_routes(blueprint, name):
            # A step of no length may still have a derivative.
            brief = jax.tree.map(lambda rate: _BRIEF * rate, slopes)
            expected = departed_by(route, brief, givens.world)
            departed = [
                ghost_if_zero(jnp.where(number < 0, 0.0, number), jnp.abs(soon) / _BRIEF)
                for number, soon in zip(departed_by(route, y, givens.world), expected, strict=True)
            ]
            own, error = flow_delivery(census, lapse, route, departed)
            delivery, errors = delivery + own, [*errors, (route.target, error)]
        for position in blueprint.triggered(name):
            done = fired(census, lapse, position, world.regimes(name))
            world = world.with_regimes(name, done.remaining)
            delivery, errors = delivery + done.delivery, errors + done.errors
            is_negative[name] = is_negative.get(name, False) | done.is_negative
            is_endless[name] = is_endless.get(name, False) | done.is_endless
            is_due |= done.is_due
    for name in sorted({target for target, _ in delivery}):
        arrivals = computed_once(together([own for target, own in delivery if target == name]))
        world = received(blueprint, world, name, arrivals, is_trickle=True)
    summed: Any = {name: sum(x for target, x in errors if target == name) for name, _ in errors}
    return Moves(world, jax.lax.stop_gradient(summed), is_negative, is_endless, is_due)
