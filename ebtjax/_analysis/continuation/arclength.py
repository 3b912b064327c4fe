"""Follows a curve around folds, to the edge of its range or to where something vanishes.

This is pseudo-arclength continuation (Keller 1977, in Applications of Bifurcation Theory). From a
point y with unit tangent t, the predictor is y + h t, and the corrector stays in the plane through
it that is normal to t. The length h halves when a step fails, and grows while the curve is
straight. All lengths are in the problem's scale: shares of each range and of each unknown.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..numerics.arrays import TINY
from .defining_system import DefiningSystem
from .problem import FIRST, FREQUENCY, SECOND, CurvePoint, Position

_MOST_POINTS = 4000
_SHORTEST = 1e-7  # a curve that needs a shorter step has stalled
_CORNER = 100 * _SHORTEST  # a rate with a corner puts one in the curve, which no step would round
_FIRST_STEP, _GROWTH = 1 / 8, 1.6  # of the longest step; of the last one
_STRAIGHT, _SMOOTH = 0.997, 0.97  # cosines of the turn in a step: 4° to grow, 14° to be accepted
_NEAR = 0.15  # of the step: a corrector that goes further may have jumped to another curve
_ROUNDING = 1e-9  # of a position, somewhat above the corrector's tolerance
_AT_END = 1e-4  # the distance at which a curve has reached a zero that it cannot step onto
_GONE, _NEAR_EXIT = 0.05, 0.2  # of an amount that a step takes to zero; like _NEAR for that step
_SHORT_OF_ZERO = 0.7  # the share of the way to go, while no invasion point is found there
_HOMEWARD, _LEAST_LOOP = 0.95, 8  # a cosine and a count of points, for a curve that closes
_ON_CURVE = 3e-3  # above how far the curve lies from the chords between its points


class SpecialPoint(NamedTuple):
    kind: str  # "invasion", "fold", "hopf" or "flip"
    system: DefiningSystem  # at an invasion point, that without the invader
    point: CurvePoint


class Curve(NamedTuple):
    """An exit is where something vanishes, and the curve meets one on which it is absent."""

    system: DefiningSystem
    points: list[CurvePoint]
    exits: tuple[SpecialPoint | None, ...]  # before the first point and after the last
    stalls: list[CurvePoint]  # ends beyond which it could not be followed
    stable: Bool[np.ndarray, " points"] | None = None

    @property
    def positions(self) -> Float[np.ndarray, "points unknowns+3"]:
        return np.array([point.position for point in self.points])

    def covers(self, system: DefiningSystem, position: Position, scale: Position) -> bool:
        if not np.array_equal(self.system.present, system.present):
            return False
        known = self.positions
        scale = np.maximum(scale, np.pad(np.abs(known[:, :FIRST]).max(axis=0), (0, 3)))
        offsets = (position - known) / scale
        chords = np.diff(known, axis=0, append=known[-1:]) / scale
        along = np.clip(np.sum(offsets * chords, axis=1) / (np.sum(chords**2, axis=1) + TINY), 0, 1)
        return np.abs(offsets - along[:, None] * chords).max(axis=1).min() < _ON_CURVE


def follow(system: DefiningSystem, first: CurvePoint, least: Position, longest: float) -> Curve:
    """Both ways from a point. `least` bounds the scales from below, for entries near 0."""
    ahead = _one_way(system, first, least, longest)
    if len(ahead.points) > 1 and ahead.points[-1] is first:
        return ahead
    behind = _one_way(system, _reversed(first), least, longest)
    points = [*map(_reversed, behind.points[:0:-1]), *ahead.points]
    exits = (behind.exits[1], ahead.exits[1])
    return Curve(system, points=points, exits=exits, stalls=behind.stalls + ahead.stalls)


def between(
    system: DefiningSystem, one: CurvePoint, other: CurvePoint, share: float
) -> CurvePoint | None:
    """The point of the curve that lies this share of the way from one to the other."""
    scale = system.problem.scale(np.maximum(np.abs(one.position), np.abs(other.position)))
    chord = other.position - one.position
    found = system.correct(one.position + share * chord, scale, chord / scale)
    return found and _aligned(found, chord, scale)


def _one_way(system: DefiningSystem, first: CurvePoint, least: Position, longest: float) -> Curve:
    """If the curve closes, its last point is the first."""
    points, length = [first], longest * _FIRST_STEP
    curve = Curve(system, points=points, exits=(None, None), stalls=[])
    while len(points) < _MOST_POINTS and length > _SHORTEST:
        last = points[-1]
        least = np.maximum(least, np.abs(last.position) / 4)  # so that zero is a few steps away
        scale = system.problem.scale(last.position, least)
        way = _unit(last.tangent / scale)
        to_edge, edge = _to_edge(system, last.position, way * scale)
        to_zero = _to_zero(system, last.position, way * scale)
        if to_edge < _ROUNDING or max(to_edge, to_zero) < _AT_END:
            return curve
        if to_zero < min(length, to_edge):
            if system.conditions is not None and to_zero < _AT_END:
                return curve
            if leaving := _exit(system, last, to_zero * way, scale):
                return curve._replace(exits=(None, leaving))
            length = _SHORT_OF_ZERO * to_zero
        normal = np.eye(len(way))[edge] if to_edge <= length else way
        new = _step(system, last, min(length, to_edge) * way, scale, normal)
        if new is None:
            length = min(length, to_edge) / 2
            continue
        home = (first.position - last.position) / scale
        if len(points) >= _LEAST_LOOP and _HOMEWARD * np.linalg.norm(home) < home @ way < length:
            return curve._replace(points=[*points, first])
        points.append(new)
        is_straight = _unit(new.tangent / scale) @ way > _STRAIGHT
        length = min(longest, length * (_GROWTH if is_straight else 1.0))
    return curve._replace(stalls=points[-1:])


def _step(
    system: DefiningSystem, last: CurvePoint, step: Position, scale: Position, normal: Position
) -> CurvePoint | None:
    problem, target, length = system.problem, last.position + step * scale, np.linalg.norm(step)
    if (new := system.correct(target, scale, normal)) is None:
        return None
    amounts = new.position[:FIRST][problem.coordinates.is_abundance & system.present]
    values, (lowest, highest) = new.position[FIRST:][: len(problem.names)], problem.ranges.T
    slack = _ROUNDING * problem.spans
    if (amounts <= 0).any() or ((values < lowest - slack) | (values > highest + slack)).any():
        return None
    new = _aligned(new, new.position - last.position, scale)
    is_smooth = _unit(new.tangent / scale) @ step > _SMOOTH * length
    is_near = np.linalg.norm((new.position - target) / scale) < _NEAR * length + _ROUNDING
    return new if (is_smooth and is_near) or length < _CORNER else None


def _exit(
    system: DefiningSystem, last: CurvePoint, step: Position, scale: Position
) -> SpecialPoint | None:
    """The invasion point of those whom this step takes to zero, if there is one nearby."""
    if system.conditions is not None:
        return None
    target, reach = last.position + step * scale, _NEAR_EXIT * np.linalg.norm(step) + _SHORTEST
    gone = system.problem.coordinates.is_abundance & system.present
    gone &= target[:FIRST] < _GONE * last.position[:FIRST]
    target[:FIRST][gone] = 0.0
    fewer = replace(system, present=system.present & ~gone)
    for unknown in np.flatnonzero(gone).tolist():
        point = fewer.at_invasion(unknown).correct(target, scale)
        if point and np.linalg.norm((point.position - target) / scale) < reach:
            is_closed = not point.residual[gone].any()
            return SpecialPoint(kind="invasion", system=fewer, point=point) if is_closed else None
    return None


def _to_edge(system: DefiningSystem, position: Position, way: Position) -> tuple[float, int]:
    distances = [(np.inf, FIRST)]
    for place, (lowest, highest) in zip((FIRST, SECOND), system.problem.ranges, strict=False):
        if place in system.varying and abs(way[place]) > _ROUNDING * (highest - lowest):
            edge = highest if way[place] > 0 else lowest
            distances.append(((edge - position[place]) / way[place], place))
    return min(distances)


def _to_zero(system: DefiningSystem, position: Position, way: Position) -> float:
    amounts = system.problem.coordinates.is_abundance & system.present
    falls = np.append(amounts, [False, False, FREQUENCY in system.varying]) & (way < 0)
    return np.min(-position[falls] / way[falls], initial=np.inf)


def _aligned(point: CurvePoint, chord: Position, scale: Position) -> CurvePoint:
    return _reversed(point) if (point.tangent / scale) @ (chord / scale) < 0 else point


def _reversed(point: CurvePoint) -> CurvePoint:
    return point._replace(tangent=-point.tangent)


def _unit(vector: Position) -> Position:
    return vector / np.linalg.norm(vector)
