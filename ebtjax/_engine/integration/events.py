"""A cohort without width crosses a threshold at one instant, and the step ends there.

Within a step the rates are then smooth, and short stages, jumps, limits and conditions take effect
in their true order. With φ a cohort's distance beyond a threshold that it may cross:

1. The step is aimed just past the first crossing that φ + φ' t foresees.
2. The parabola through φ and φ' at its beginning and φ at its end gives the time of the crossing.
3. The step is cut back to that time along the same parabola in y (Hermite interpolation).

All three are differentiated as they stand, which gives the time of a crossing its derivative. A
level of the environment that sets off a pulse is found in the same way.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ..._model.numbers import by_precision, float_type, ratio
from ..cohorts.arrays import Key, World, select
from ..cohorts.group import Group
from ..cohorts.points import cross, may_cross, recorded_thresholds
from ..compiling.fusion import any_of, branch, computed_once, in_any_member, largest, total
from ..program import Program
from ..shapes import Flag, Scalar, SlotFlags, Slots
from .rates import Givens, Unknowns, census_at, occupied, world_of

Place = tuple[Key, int]  # an array of cohorts, and the position of a threshold
ALARM: Key = ("(pulses)", 0)  # in a place, before the position of a pulse that env sets off
# The speed at which a cohort has only just crossed, or else 0; negative if it did so twice.
Rebounds = dict[Place, Slots]

_SHORT = 1e-4  # of the time between two stops; over less, a parabola would only fit rounding
_SOON = 0.1  # of that time; one who is back within it has bounced
_PUSHED_BACK = 0.02  # of the speed of a crossing; a slower return may be a mere graze
_NEWTON_STEPS = 2  # on the true measure, which need not be linear in the i-states


class Exit(NamedTuple):
    """A threshold as each cohort sees it at the beginning of a step, measured outwards."""

    is_open: SlotFlags  # whether the cohort would end the step there
    distance: Slots
    speed: Slots


class Ending(NamedTuple):
    """Where a step really ends."""

    world: World
    length: Scalar
    crossed: Flag
    retry: Scalar  # if finite, the step overshot too far, and is taken again at this length
    rebounds: Rebounds
    y: Unknowns | None  # before the crossing, where there are flows or triggers to need it


def no_rebounds(program: Program, world: World) -> Rebounds:
    return {
        (key, position): jnp.zeros_like(cohorts.number)
        for key, cohorts in world.cohorts.items()
        if key[0] in program.points
        for position in recorded_thresholds(program.blueprint, key[0])
        if not program.blueprint.layout.populations[key[0]].thresholds[position].for_good
    }


def find_exits(
    program: Program,
    y0: Unknowns,
    slopes: Unknowns,
    givens: Givens,
    rebounds: Rebounds,
    armed: dict[int, Any],
) -> dict[Place, Exit]:
    """One who has only just crossed and is pushed straight back, or has bounced already, is not
    stopped again. A condition that undoes itself then flickers once in a step, and not for ever.

    A pulse is `armed` once the environment has been short of its level.
    """

    def distances(elapsed: Scalar, y: Unknowns) -> dict[Place, Slots]:
        return _distances(program, elapsed, y, givens)

    zero = jnp.zeros((), float_type())
    distance, speed = jax.jvp(distances, (zero, y0), (zero + 1, slopes))
    groups, exits = program.census(givens.model, givens.clock, givens.world).groups, {}
    for place in distance:
        key, position = place
        if key == ALARM:
            is_open = armed[position] | (distance[place] < 0)
        else:
            is_open = occupied(program, key, givens.world) & _may_cross(groups[key], position)
        beyond, pace = distance[place], jnp.where(jnp.isfinite(speed[place]), speed[place], 0.0)
        if (rebound := rebounds.get(place)) is not None:
            is_open &= (rebound == 0) | ((rebound > 0) & (pace <= 0))
            beyond -= jax.lax.stop_gradient(jnp.where((rebound > 0) & (beyond > 0), beyond, 0.0))
        exits[place] = Exit(is_open, *computed_once((beyond, pace)))
    return exits


def foreseen_length(program: Program, exits: dict[Place, Exit], interval: Scalar) -> Scalar:
    """Up to just past the first crossing, if all kept their speed; else more than `interval`."""
    shortest, hurries = _shortest(program, interval), []
    for place, (is_open, distance, speed) in exits.items():
        # A wide population moves those who are already past at the end of any step.
        is_near = is_open & (distance + speed * interval > 0)
        is_near &= _is_exact(program, place) | (distance < 0)
        is_close = (distance + speed * shortest > 0) | (distance > 0)
        hurry = speed / jnp.where(is_near & ~is_close, -distance, 1.0)
        hurries.append(jnp.where(is_near, jnp.where(is_close, ratio(1.0, shortest), hurry), 0.0))
    most = functools.reduce(jnp.maximum, map(largest, hurries))
    return jnp.where(most > 0, ratio(1 + _overshoot(program), most), jnp.inf)


def end_step(
    program: Program,
    exits: dict[Place, Exit],
    path: tuple[Unknowns, Unknowns, Unknowns],
    givens: Givens,
    interval: Scalar,
    is_active: Flag,
    rebounds: Rebounds,
) -> tuple[Ending, dict[str, Flag]]:
    """Cuts a step back to the first crossing of a point cohort, and takes that cohort across.

    `path` is y and its slopes at the beginning, and y at the end. Also gives whether individuals
    of each population are stuck, pushed back from both sides of a threshold.
    """
    length, never = givens.length, jnp.full((), jnp.inf, float_type())
    cleared = jax.tree.map(jnp.zeros_like, rebounds)
    y = path[2] if givens.outlook else None
    whole = Ending(world_of(path[2], givens.world), length, jnp.zeros((), bool), never, cleared, y)
    exits = {place: own for place, own in exits.items() if _is_exact(program, place)}
    if not exits:
        return whole, {}
    last = _distances(program, length, path[2], givens)
    is_long = length > _SHORT * interval
    bends, crosses, stuck = {}, {}, {}
    for place, (is_open, distance, speed) in exits.items():
        travel = speed * length
        bend = bends[place] = jnp.where(is_long, last[place] - distance - travel, 0.0)
        peaks = (travel > 0) & (travel < -2 * bend) & (travel**2 > 4 * bend * distance)
        crosses[place] = is_active & is_open & ((distance > 0) | (last[place] > 0) | peaks)
        (name, _), position = place
        regimes = program.blueprint.populations[name].regimes if place in rebounds else ()
        if position in [regime.start - 1 for regime in regimes]:
            returns = (rebounds[place] > 0) & (speed > _PUSHED_BACK * rebounds[place])
            stuck[name] = stuck.get(name, False) | any_of(returns & (last[place] > 0))
    crossed = functools.reduce(jnp.logical_or, map(any_of, crosses.values()))

    def at_first_crossing() -> Ending:
        found = _first_crossing(exits, bends, crosses, length, interval)
        return select(crossed, _cut_back(program, found, path, givens, interval, rebounds), whole)

    return branch(in_any_member(crossed), at_first_crossing, lambda: whole), stuck


class _Crossing(NamedTuple):
    who: dict[Place, SlotFlags]
    time: Scalar
    speed: Scalar  # of the distance then; 0 if it was thrown across, as by a pulse
    pace: Scalar  # the usual speed during the step


def _first_crossing(
    exits: dict[Place, Exit],
    bends: dict[Place, Slots],
    crosses: dict[Place, SlotFlags],
    length: Scalar,
    interval: Scalar,
) -> _Crossing:
    """The first root of φ + φ' t + c t². One threshold is crossed at a time, even in a tie, since
    the times of two may depend on different parameters."""
    found = {}
    for place, (_, distance, speed) in exits.items():
        curvature = ratio(ratio(bends[place], length), length)
        square = speed**2 - 4 * curvature * distance
        is_thrown = distance > by_precision(1e-6, 1e-2) * jnp.maximum(speed, 0.0) * interval
        has_root = crosses[place] & ~is_thrown & (square > 0)
        slope = jnp.where(has_root, jnp.sqrt(jnp.where(has_root, square, 1.0)), 0.0)
        # Either form of the root loses its digits where the other is used.
        turning, direct = ratio(slope - speed, 2 * curvature), ratio(-2 * distance, speed + slope)
        time = jnp.where(has_root, jnp.where(speed < 0, turning, direct), 0.0)
        time = jnp.where(has_root | (distance > 0), time, length)
        pace = jnp.where(has_root, jnp.abs(speed) + jnp.abs(curvature) * length, 0.0)
        found[place] = computed_once((time, slope, pace))
    order = {p: jax.lax.stop_gradient(jnp.where(crosses[p], found[p][0], jnp.inf)) for p in found}
    first = functools.reduce(jnp.minimum, map(jnp.min, order.values()))
    who, is_taken = {}, jnp.zeros((), bool)
    for place, times in order.items():
        who[place] = crosses[place] & (times <= first) & ~is_taken
        is_taken |= any_of(who[place])
    return _Crossing(who, *(_mean(who, {p: x[k] for p, x in found.items()}) for k in range(3)))


def _cut_back(
    program: Program,
    crossing: _Crossing,
    path: tuple[Unknowns, Unknowns, Unknowns],
    givens: Givens,
    interval: Scalar,
    rebounds: Rebounds,
) -> Ending:
    length = givens.length
    is_long = length > _SHORT * interval

    def y_at(time: Scalar) -> Unknowns:
        weight = jnp.where(is_long, ratio(time, length) ** 2, 0.0)
        return jax.tree.map(
            lambda y0, slope, y1: y0 + time * slope + weight * (y1 - y0 - length * slope), *path
        )

    def within_step(time: Scalar) -> Scalar:
        """A crossing right at either end keeps its derivative."""
        return time + jax.lax.stop_gradient(jnp.clip(time, 0.0, length) - time)

    def newton_step(time: Scalar, _: None) -> tuple[Scalar, None]:
        distances = _distances(program, time, y_at(time), givens)
        # It aims a little past, so that one who stops growing there is on the far side.
        aim = by_precision(1e-10, 1e-5) * crossing.speed * interval
        return within_step(time + ratio(aim - _mean(crossing.who, distances), crossing.speed)), None

    time = jax.lax.scan(newton_step, within_step(crossing.time), length=_NEWTON_STEPS)[0]
    y = y_at(time)
    world, census = world_of(y, givens.world), census_at(program, time, y, givens)
    cohorts = dict(world.cohorts)
    for (key, position), who in crossing.who.items():
        if key != ALARM:
            cohorts[key] = cross(census.groups[key], cohorts[key], position, who)
    is_later = time > _SHORT * interval
    is_soon = time < _SOON * interval
    rebounds = {
        place: jnp.where(
            crossing.who[place],
            jnp.where(is_soon & (earlier > 0), -crossing.pace, crossing.pace),
            jnp.where(is_later, 0.0, earlier),
        )
        for place, earlier in rebounds.items()
    }
    shorter = (1 + _overshoot(program)) * jnp.maximum(time, _shortest(program, interval))
    overshot = is_later & ((1 + 3 * _overshoot(program)) * shorter < length)
    return Ending(
        world=world._replace(cohorts=cohorts),
        length=time,
        crossed=jnp.ones((), bool),
        retry=jnp.where(overshot, shorter, jnp.inf),
        rebounds=jax.lax.stop_gradient(rebounds),
        y=y if givens.outlook else None,
    )


def _overshoot(program: Program) -> float:
    """How far a step aims past a crossing. A stock solver is too accurate for much of a cut."""
    return 0.05 if program.controller is None else 1e-4


def _shortest(program: Program, interval: Scalar) -> Scalar:
    """No step is aimed shorter, so that a cohort which creeps up to a threshold gets there."""
    return _overshoot(program) * interval


def alarm_distances(program: Program, elapsed: Any, y: Unknowns, givens: Givens) -> dict[int, Any]:
    """How far the environment is past the level of each pulse that it sets off."""
    pulses = {k: p for k, p in enumerate(program.blueprint.pulses) if p.timing == "environment"}
    if not pulses:
        return {}
    census = census_at(program, elapsed, y, givens, by_trend=False)
    found = {k: jnp.atleast_1d(census.rules.pulse_distance(k, census.value)) for k in pulses}
    return {k: x if pulses[k].by_species else x[:1] for k, x in found.items()}


def _is_exact(program: Program, place: Place) -> bool:
    """Whether a step ends right at a crossing there."""
    return place[0] == ALARM or place[0][0] in program.points


def _distances(program: Program, elapsed: Any, y: Unknowns, givens: Givens) -> dict[Place, Slots]:
    """Beyond each threshold that can end a step, in the direction in which it would be crossed."""
    census = census_at(program, elapsed, y, givens)
    found = {(ALARM, k): x for k, x in alarm_distances(program, elapsed, y, givens).items()}
    for key, group in census.groups.items():
        if group.cohorts.passed is not None:
            for k in recorded_thresholds(program.blueprint, key[0]):
                outwards = 1 - 2 * group.cohorts.passed.get(k, 0.0)
                found[key, k] = outwards * group.distance(k)[0]
            continue
        home, thresholds = group.home, group.layout.thresholds
        edges = dict.fromkeys(group.layout.ends, 1.0)
        edges |= {home.stop - 1: 1.0} if home.stop < group.blueprint.stages.stop else {}
        if home.start > 0 and not thresholds[home.start - 1].for_good:
            edges[home.start - 1] = -1.0
        found |= {(key, k): sign * group.distance(k)[0] for k, sign in edges.items()}
    return found


def _may_cross(group: Group, position: int) -> Any:
    if group.are_points:
        return may_cross(group, position)
    # Here only founders and those born in a pulse have no width.
    is_point = [width == 0 for width in group.cohorts.width.values()]
    return functools.reduce(jnp.logical_and, is_point, group.cohorts.number > 0)


def _mean(who: dict[Place, SlotFlags], values: dict[Place, Slots]) -> Scalar:
    count = sum(total(jnp.where(flags, 1.0, 0.0)) for flags in who.values())
    summed = sum(total(jnp.where(flags, values[place], 0.0)) for place, flags in who.items())
    return summed / jnp.maximum(count, 1.0)
