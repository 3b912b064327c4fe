"""Thresholds that read the time. A step ends where one of them switches.

Their measure may jump, as `time % 1` does, so a switch is found by sampling and repeated
subdivision. Its derivative follows from the implicit function theorem: dt = -dφ / (∂φ/∂t).
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._model.numbers import by_precision, float_type
from ..._model.rules import VALUE
from ..._model.views import Case
from ..cohorts.arrays import World
from ..compiling.fusion import branch, in_any_member
from ..program import Program
from ..shapes import Flag, Scalar, SlotFlags, Slots
from .rates import Givens, Unknowns, census_at, occupied

_PARTS = 64  # of a step; a season that is shorter than one of them may be missed
_SUBDIVISIONS = 6  # which narrow a switch down to 64^-7 of a step, well within `hair`


def hair(time: Scalar, interval: Scalar) -> Scalar:
    """Seasons are looked up this much late, so that a switch belongs to exactly one step."""
    rounding = 8 * float(jnp.finfo(float_type()).eps) * jnp.abs(time)
    return jax.lax.stop_gradient(by_precision(1e-10, 1e-5) * interval + rounding)


def until_switch(program: Program, givens: Givens, late: Scalar) -> tuple[Scalar, Flag]:
    """The step's length up to the first switch, and whether there is one."""
    blueprint = program.blueprint
    seasons = [(name, k) for name in blueprint.populations for k in blueprint.seasons(name)]
    if not seasons:
        return givens.length, jnp.zeros((), bool)
    fixed = jax.lax.stop_gradient(givens)

    def measures(at: Givens, elapsed: Scalar) -> Float[Array, "2 seasons"]:
        """The distance past each threshold, and the same without its level."""
        clock = at.clock._replace(time=at.clock.time + elapsed)
        census, found = program.census(at.model, clock, World({}, {}, {})), []
        for name, k in seasons:
            state = at.world.regimes(name)[0].state
            distance = census.function(name, ("threshold", k), Case())(state)[VALUE]
            threshold = census.rules.populations[name].thresholds[k]
            found.append([distance, distance + threshold.sign * threshold.level])
        return jnp.asarray(found, float_type()).T

    def subdivided(bracket: tuple[Scalar, Scalar]) -> tuple[tuple[Scalar, Scalar], Flag]:
        low, high = bracket
        fractions = jnp.asarray(np.arange(1, _PARTS + 1) / _PARTS, float_type())
        sides = jax.vmap(lambda t: measures(fixed, t)[0] >= 0)(low + (high - low) * fractions)
        differs = jnp.any(sides != first_side[None], axis=1)
        end = jnp.min(jnp.where(differs, fractions, 1.0))
        return (low + (high - low) * (end - 1 / _PARTS), low + (high - low) * end), differs.any()

    def located() -> Scalar:
        low, high = jax.lax.fori_loop(0, _SUBDIVISIONS, lambda _, b: subdivided(b)[0], bracket)
        after, slopes = jax.jvp(
            lambda t: measures(fixed, t), (high + late,), (jnp.ones_like(high),)
        )
        switched = (after[0] >= 0) != first_side
        leap = jnp.abs(after[0] - measures(fixed, low - late)[0])
        # Where the measure jumps over its level, the level does not decide the time.
        jumps = leap > 16 * jnp.abs(slopes[0]) * (high - low + 2 * late)
        now = measures(givens, high + late)
        change = jnp.where(jumps, now[1], now[0])
        change, counts = change - jax.lax.stop_gradient(change), switched & (slopes[0] != 0)
        shifts = jnp.where(counts, change / jnp.where(counts, slopes[0], 1.0), 0.0)
        time = jnp.minimum(high, fixed.length) - shifts.sum() / jnp.maximum(switched.sum(), 1)
        return jnp.where(switches, time, givens.length)

    first_side = measures(fixed, late)[0] >= 0
    bracket, switches = subdivided((late, fixed.length + late))
    return branch(in_any_member(switches), located, lambda: givens.length), switches


def until_window(
    program: Program, y0: Unknowns, slopes: Unknowns, givens: Givens, interval: Scalar
) -> Scalar:
    """The share of a step to take, for thresholds that read the time beside an i-state.

    Such a window could open and close unseen within one step. So the step ends just before the
    first sample at which a cohort has changed sides, and a short one then takes it across.
    """
    blueprint = program.blueprint
    places = [
        (key, k)
        for key in givens.world.cohorts
        for k in blueprint.timed(key[0])
        if key[0] in program.points or k in blueprint.populations[key[0]].watched(key[1])
    ]
    y0, slopes, givens = jax.lax.stop_gradient((y0, slopes, givens))

    def distances(elapsed: Scalar, *, all_grow: bool) -> list[tuple[Slots, Slots]]:
        internal = {}
        for key, own in y0.internal.items():
            grows = functools.reduce(jnp.logical_and, [w == 0 for w in own.width.values()], True)
            lapse, growth = jnp.where(grows | all_grow, elapsed, 0.0), slopes.internal[key].state
            state = {name: x + lapse * growth[name] for name, x in own.state.items()}
            internal[key] = own._replace(state=state)
        groups = census_at(program, elapsed, y0._replace(internal=internal), givens).groups
        return [groups[key].distance(k) for key, k in places]

    def sides(elapsed: Scalar) -> list[tuple[SlotFlags, SlotFlags]]:
        """One cohort with a width or another is always growing across. So those stand still for the
        first flag, and the second, that of the leading edge, counts only where it is lost."""
        means, edges = (distances(elapsed, all_grow=flag) for flag in (False, True))
        return [
            (mean >= 0, (edge + jnp.abs(width) / 2 >= 0) & (key[0] not in program.points))
            for (key, _), (mean, _), (edge, width) in zip(places, means, edges, strict=True)
        ]

    fractions = jnp.asarray(np.arange(_PARTS + 1) / _PARTS, float_type())
    first = jnp.full((), 2.0, float_type())
    for (key, _), (mean, edge) in zip(
        places, jax.vmap(sides)(fractions * givens.length), strict=True
    ):
        changes = (mean[:-1] != mean[1:]) | (edge[:-1] & ~edge[1:])
        changes = (changes & occupied(program, key, givens.world)[None]).reshape(_PARTS, -1)
        first = jnp.minimum(first, jnp.min(jnp.where(changes.any(axis=1), fractions[1:], 2.0)))
    is_near = first * givens.length <= 2.001 * interval / _PARTS
    return jnp.minimum(jnp.where(is_near, first, first - 1 / _PARTS), 1.0)
