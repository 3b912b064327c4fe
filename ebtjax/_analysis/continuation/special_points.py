"""Finds the invasion points, folds and Hopf points along a path, and its stable stretches."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._errors import SolverError
from .arclength import Path, between
from .conditions import invasion_rates
from .defining_system import System
from .problem import FREQUENCY, Spot


class Mark(NamedTuple):
    spot: Spot
    kind: str = ""  # "invasion", "fold", "hopf", "flip", or "end" where the path meets another
    unstable: float = np.nan  # how many of the residents' eigenvalues are, if they were counted


Placed = tuple[float, Mark]  # with its share of the way between two others


def mark(system: System, path: Path, *, with_stability: bool) -> list[Mark]:
    """The path with its special points put in, and a spot close to each end."""
    spots, (back, front) = list(path.spots), path.exits
    if back:
        spots = [*filter(None, [between(system, back.spot, spots[0], 1e-3)]), *spots]
    if front:
        spots += filter(None, [between(system, spots[-1], front.spot, 1 - 1e-3)])
    rates = [invasion_rates(system, spot) for spot in spots]
    # Counting is dear, and needless where a real eigenvalue is known to be positive all around.
    is_open = [
        with_stability and np.all(own <= 0) and not system.family.is_saddle(spot, system.present)
        for spot, own in zip(spots, rates, strict=True)
    ]
    plain = [
        _counted(system, spot) if any(is_open[max(k - 1, 0) : k + 2]) else Mark(spot)
        for k, spot in enumerate(spots)
    ]
    marks = plain[:1]
    for k, (one, other) in enumerate(itertools.pairwise(plain)):
        invading = np.flatnonzero((rates[k] > 0) != (rates[k + 1] > 0))
        found = [_invasion(system, one, other, absentee) for absentee in invading]
        found += _folds(system, one, other) + _hopf_points(system, one, other)
        marks += [*(each for _, each in sorted(found, key=lambda placed: placed[0])), other]
    ends = [[Mark(leaving.spot, "end")] if leaving else [] for leaving in path.exits]
    return [*ends[0], *_without_doubles(system, marks), *ends[1]]


def _without_doubles(system: System, marks: list[Mark]) -> list[Mark]:
    """Drops a plain spot that lies on a special one, since rounding decides its stability."""
    positions = np.array([each.spot.position[:FREQUENCY] for each in marks])
    is_double = np.zeros(len(marks), bool)
    for each in (each for each in marks if each.kind):
        scale = system.family.scale(each.spot.position)[:FREQUENCY]
        is_double |= np.abs((positions - each.spot.position[:FREQUENCY]) / scale).max(axis=1) < 1e-8
    return [each for each, double in zip(marks, is_double, strict=True) if each.kind or not double]


def stable_marks(system: System, marks: list[Mark]) -> np.ndarray:
    """A special point counts as stable if it ends a stable stretch."""
    plain = np.array([m.unstable == 0 and all(invasion_rates(system, m.spot) < 0) for m in marks])
    beside = np.append(plain[1:], False) | np.append(False, plain[:-1])
    return np.where([bool(each.kind) for each in marks], beside, plain)


def _counted(system: System, spot: Spot) -> Mark:
    return Mark(spot, "", system.family.unstable_count(spot.position))


def _invasion(system: System, one: Mark, other: Mark, absentee: Any) -> Placed:
    return _locate(system, one, other, "invasion", lambda s: invasion_rates(system, s)[absentee])


def _folds(system: System, one: Mark, other: Mark) -> list[Placed]:
    place = system.varying[0]
    if one.spot.tangent[place] * other.spot.tangent[place] >= 0:
        return []
    ways = [each.spot.tangent / system.family.scale(each.spot.position) for each in (one, other)]
    if all(abs(way[place]) < 1e-9 * np.abs(way).max() for way in ways):
        return []  # the parameter stands still, but for rounding
    return [_locate(system, one, other, "fold", lambda spot: spot.tangent[place])]


def _hopf_points(system: System, one: Mark, other: Mark) -> list[Placed]:
    """Where stability changes once it often does so again close by, so the step is divided."""
    if not _starts_to_oscillate(one, other):
        return []

    def leading(spot: Spot) -> complex:
        return system.family.leading(spot.position)

    inner = {k / 8: between(system, one.spot, other.spot, k / 8) for k in range(1, 8)}
    found = [(share, _counted(system, spot)) for share, spot in inner.items() if spot]
    for (begin, left), (end, right) in itertools.pairwise([(0.0, one), *found, (1.0, other)]):
        if _starts_to_oscillate(left, right):
            share, (spot, *_) = _locate(system, left, right, "hopf", lambda s: leading(s).real)
            position = np.append(spot.position[:FREQUENCY], leading(spot).imag)
            if position[FREQUENCY]:
                kind = system.family.oscillation(position[FREQUENCY])
                hopf = Mark(spot._replace(position=position), kind)
                found.append((begin + share * (end - begin), hopf))
    return found


def _starts_to_oscillate(one: Mark, other: Mark) -> bool:
    return np.minimum(one.unstable, other.unstable) == 0 and one.unstable + other.unstable > 1


def _locate(
    system: System, one: Mark, other: Mark, kind: str, test: Callable[[Spot], Any]
) -> Placed:
    from scipy.optimize import brentq

    def spot_at(share: float) -> Spot:
        ends = {0.0: one.spot, 1.0: other.spot}
        spot = ends.get(share) or between(system, one.spot, other.spot, share)
        if spot is None:
            near = system.family.describe(one.spot.position)
            raise SolverError(f"The {kind} point near {near} could not be located. Shorten step=.")
        return spot

    before, after = test(one.spot), test(other.spot)
    share: Any = float(abs(after) < abs(before))  # if it is at an end but for rounding
    if before * after < 0:
        share = brentq(lambda share: test(spot_at(share)), 0.0, 1.0, xtol=1e-9)
    return share, Mark(spot_at(share), kind)
