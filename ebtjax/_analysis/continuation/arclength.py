"""Follows a curve by pseudo-arclength, around folds, to the edge of its range or of positivity."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .conditions import at_invasion
from .defining_system import System
from .problem import FIRST, FREQUENCY, SECOND, Spot

_MOST_POINTS = 4000
_SHORTEST = 1e-7


class Exit(NamedTuple):
    """Where something vanishes, and the curve meets one on which it is absent."""

    system: System
    spot: Spot


class Path(NamedTuple):
    spots: list[Spot]
    exits: tuple[Exit | None, Exit | None]  # before the first spot and after the last
    stalls: list[Spot]  # ends beyond which the curve could not be followed

    def covers(self, position: np.ndarray, scale: np.ndarray) -> bool:
        points = np.array([spot.position for spot in self.spots])
        scale = np.maximum(
            scale, np.abs(points).max(axis=0) * (np.arange(len(scale)) < len(scale) - 3)
        )
        offsets = (position - points) / scale
        chords = np.diff(points, axis=0, append=points[-1:]) / scale
        along = np.sum(offsets * chords, axis=1) / (np.sum(chords**2, axis=1) + 1e-300)
        return np.abs(offsets - np.clip(along, 0, 1)[:, None] * chords).max(axis=1).min() < 3e-3


def trace(system: System, first: Spot, least: np.ndarray, longest: float) -> Path:
    """Both ways from a spot. `least` bounds the scales from below, for entries that are near 0."""
    ahead, front, end = _follow(system, first, least, longest)
    behind, back, start = [first], None, "closed"
    if end != "closed":
        behind, back, start = _follow(
            system, first._replace(tangent=-first.tangent), least, longest
        )
    spots = [spot._replace(tangent=-spot.tangent) for spot in behind[:0:-1]] + ahead
    stalls = [spot for spot, why in ((spots[0], start), (spots[-1], end)) if why == "stalled"]
    return Path(spots, (back, front), stalls)


def between(system: System, one: Spot, other: Spot, share: float) -> Spot | None:
    """The spot of the curve that lies this share of the way from one to the other."""
    scale = system.family.scale(np.maximum(np.abs(one.position), np.abs(other.position)))
    chord = other.position - one.position
    found = system.solve(one.position + share * chord, scale, chord / scale)
    return found and _aligned(found, chord, scale)


def _follow(
    system: System, first: Spot, least: np.ndarray, longest: float
) -> tuple[list[Spot], Exit | None, str]:
    spots, length = [first], longest / 8
    while len(spots) < _MOST_POINTS and length > _SHORTEST:
        last = spots[-1]
        least = np.maximum(least, np.abs(last.position) / 4)
        scale = system.family.scale(last.position, least)
        way = _unit(last.tangent / scale)
        to_edge, edge = _to_edge(system, last.position, way * scale)
        to_zero = _to_zero(system, last.position, way * scale)
        if to_edge < 1e-9 or max(to_edge, to_zero) < 1e-4:
            return spots, None, "edge"
        if to_zero < min(length, to_edge):
            if system.conditions is not None and to_zero < 1e-4:
                return spots, None, "zero"
            leaving = _leave(system, last, to_zero * way * scale, scale)
            if leaving:
                return spots, leaving, "zero"
            length = 0.7 * to_zero
        normal = np.eye(len(way))[edge] if to_edge <= length else way
        new = _step(system, last, min(length, to_edge) * way, scale, normal)
        if new is None:
            length = min(length, to_edge) / 2
            continue
        spots.append(new)
        home = (first.position - last.position) / scale
        if len(spots) > 8 and home @ way > 0.95 * np.linalg.norm(home) and home @ way < length:
            return [*spots[:-1], first], None, "closed"
        length = min(longest, length * (1.6 if _unit(new.tangent / scale) @ way > 0.997 else 1.0))
    return spots, None, "stalled"


def _step(
    system: System, last: Spot, step: np.ndarray, scale: np.ndarray, normal: np.ndarray
) -> Spot | None:
    target, length = last.position + step * scale, np.linalg.norm(step)
    new = system.solve(target, scale, normal)
    if new is None:
        return None
    point, amounts = new.position[:FIRST], system.family.unknowns.is_abundance & system.present
    values, ranges = new.position[FIRST:][: len(system.family.names)], system.family.ranges
    slack = 1e-9 * np.diff(ranges).ravel()
    if np.any(point[amounts] <= 0) or np.any(
        (values < ranges[:, 0] - slack) | (values > ranges[:, 1] + slack)
    ):
        return None
    new = _aligned(new, new.position - last.position, scale)
    is_smooth = _unit(new.tangent / scale) @ step > 0.97 * length
    is_near = np.linalg.norm((new.position - target) / scale) < 0.15 * length + 1e-9
    # A rate with a corner puts one in the curve, which no shorter step would round.
    return new if (is_smooth and is_near) or length < 100 * _SHORTEST else None


def _leave(system: System, last: Spot, step: np.ndarray, scale: np.ndarray) -> Exit | None:
    if system.conditions is not None:
        return None
    target = last.position + step
    gone = system.family.unknowns.is_abundance & system.present
    gone &= target[:FIRST] < 0.05 * last.position[:FIRST]
    target[:FIRST][gone] = 0.0
    fewer = replace(system, present=system.present & ~gone)
    for unknown in np.flatnonzero(gone).tolist():
        spot = at_invasion(fewer, unknown).solve(target, scale)
        if (
            spot
            and np.linalg.norm((spot.position - target) / scale)
            < 0.2 * np.linalg.norm(step / scale) + 1e-7
        ):
            return Exit(fewer, spot) if not spot.residual[gone].any() else None
    return None


def _to_edge(system: System, position: np.ndarray, way: np.ndarray) -> tuple[float, int]:
    distances = [(np.inf, FIRST)]
    for place, (lowest, highest) in zip((FIRST, SECOND), system.family.ranges, strict=False):
        if place in system.varying and abs(way[place]) > 1e-9 * (highest - lowest):
            edge = highest if way[place] > 0 else lowest
            distances.append(((edge - position[place]) / way[place], place))
    return min(distances)


def _to_zero(system: System, position: np.ndarray, way: np.ndarray) -> float:
    counts = np.append(
        system.family.unknowns.is_abundance & system.present,
        [False, False, FREQUENCY in system.varying],
    )
    falls = counts & (way < 0)
    return np.min(-position[falls] / way[falls], initial=np.inf)


def _aligned(spot: Spot, chord: np.ndarray, scale: np.ndarray) -> Spot:
    return spot._replace(
        tangent=np.copysign(1, (spot.tangent / scale) @ (chord / scale)) * spot.tangent
    )


def _unit(vector: np.ndarray) -> np.ndarray:
    return vector / np.linalg.norm(vector)
