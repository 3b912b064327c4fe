"""Finds the special points along a curve in one parameter, and its stable stretches.

Each is where a test function changes sign between two points, and is located by Brent's method:

    invasion    the growth rate of an absentee when rare
    fold        the parameter's entry in the tangent
    Hopf, flip  the real part of the leading eigenvalue, where two or more turn unstable at once
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._errors import SolverError, advice
from .arclength import Curve, SpecialPoint, between
from .defining_system import DefiningSystem
from .problem import FREQUENCY, CurvePoint

_BESIDE_EXIT = 1e-3  # of the last step: a point that shows the stability just before an exit
_TOLERANCE = 1e-9  # of a step, in the place of a special point
_SAME_POINT = 1e-8  # above that
_STILL = 1e-9  # a parameter's share of the tangent that is only rounding
_PARTS = 8  # of a step in which stability changes, since it often does so again close by
_END = "end"  # the kind of a point at which the curve meets another


class _Labelled(NamedTuple):
    point: CurvePoint
    kind: str = ""  # that of a special point, or _END
    unstable: float = np.nan  # how many of the residents' eigenvalues are, if they were counted


_Placed = tuple[float, _Labelled]  # with its share of the way between two others


def with_special_points(curve: Curve, *, with_stability: bool) -> tuple[Curve, list[SpecialPoint]]:
    """The curve with its special points put in, and those points, its exits among them."""
    system, points, (back, front) = curve.system, list(curve.points), curve.exits
    if back:
        points[:0] = filter(None, [between(system, back.point, points[0], _BESIDE_EXIT)])
    if front:
        points += filter(None, [between(system, points[-1], front.point, 1 - _BESIDE_EXIT)])
    rates = [system.invasion_rates(point) for point in points]
    # Counting is dear, and needless where a real eigenvalue is known to be positive all around.
    is_open = [
        with_stability and np.all(own <= 0) and not system.problem.is_saddle(point, system.present)
        for point, own in zip(points, rates, strict=True)
    ]
    plain = [
        _counted(system, point) if any(is_open[max(k - 1, 0) : k + 2]) else _Labelled(point)
        for k, point in enumerate(points)
    ]
    inner = plain[:1]
    for k, (one, other) in enumerate(itertools.pairwise(plain)):
        invading = np.flatnonzero((rates[k] > 0) != (rates[k + 1] > 0)).tolist()
        found = [_invasion(system, one, other, absentee) for absentee in invading]
        found += _folds(system, one, other) + _oscillations(system, one, other)
        inner += [*(each for _, each in sorted(found, key=lambda placed: placed[0])), other]
    ends = [[_Labelled(end.point, kind=_END)] if end else [] for end in curve.exits]
    labelled = [*ends[0], *_without_doubles(system, inner), *ends[1]]
    stable = _stable(system, labelled) if with_stability else None
    special = [SpecialPoint(kind=x.kind, system=system, point=x.point) for x in inner if x.kind]
    curve = curve._replace(points=[each.point for each in labelled], stable=stable)
    return curve, [*special, *filter(None, curve.exits)]


def _without_doubles(system: DefiningSystem, points: list[_Labelled]) -> list[_Labelled]:
    """Drops a plain point that lies on a special one, since rounding decides its stability."""
    positions = np.array([each.point.position for each in points])
    is_double = np.zeros(len(points), bool)
    for special in (each.point.position for each in points if each.kind):
        gaps = np.abs(positions - special) / system.problem.scale(special)
        is_double |= gaps[:, :FREQUENCY].max(axis=1) < _SAME_POINT
    return [each for each, double in zip(points, is_double, strict=True) if each.kind or not double]


def _stable(system: DefiningSystem, points: list[_Labelled]) -> np.ndarray:
    """A special point counts as stable if it ends a stable stretch."""
    plain = np.array([x.unstable == 0 and all(system.invasion_rates(x.point) < 0) for x in points])
    beside = np.append(plain[1:], False) | np.append(False, plain[:-1])
    return np.where([bool(each.kind) for each in points], beside, plain)


def _counted(system: DefiningSystem, point: CurvePoint) -> _Labelled:
    return _Labelled(point, unstable=system.problem.unstable_count(point.position))


def _invasion(system: DefiningSystem, one: _Labelled, other: _Labelled, absentee: int) -> _Placed:
    return _locate(system, one, other, "invasion", lambda x: system.invasion_rates(x)[absentee])


def _folds(system: DefiningSystem, one: _Labelled, other: _Labelled) -> list[_Placed]:
    place = system.varying[0]
    if one.point.tangent[place] * other.point.tangent[place] >= 0:
        return []
    ways = [x.point.tangent / system.problem.scale(x.point.position) for x in (one, other)]
    if all(abs(way[place]) < _STILL * np.abs(way).max() for way in ways):
        return []
    return [_locate(system, one, other, "fold", lambda point: point.tangent[place])]


def _oscillations(system: DefiningSystem, one: _Labelled, other: _Labelled) -> list[_Placed]:
    """Hopf points and flips, with the points by which the step was divided to find them."""
    if not _starts_to_oscillate(one, other):
        return []
    leading, shares = system.problem.leading, np.arange(1, _PARTS) / _PARTS
    inner = {share: between(system, one.point, other.point, share) for share in shares.tolist()}
    found = [(share, _counted(system, point)) for share, point in inner.items() if point]
    for (begin, left), (end, right) in itertools.pairwise([(0.0, one), *found, (1.0, other)]):
        if _starts_to_oscillate(left, right):
            share, at = _locate(system, left, right, "hopf", lambda x: leading(x.position).real)
            if frequency := leading(at.point.position).imag:
                point = at.point._replace(position=np.append(at.point.position[:-1], frequency))
                special = _Labelled(point, kind=system.problem.oscillation(frequency))
                found.append((begin + share * (end - begin), special))
    return found


def _starts_to_oscillate(one: _Labelled, other: _Labelled) -> bool:
    return np.minimum(one.unstable, other.unstable) == 0 and one.unstable + other.unstable > 1


def _locate(
    system: DefiningSystem, one: _Labelled, other: _Labelled, kind: str, test: Callable[..., float]
) -> _Placed:
    from scipy.optimize import brentq

    def point_at(share: float) -> CurvePoint:
        ends = {0.0: one.point, 1.0: other.point}
        point = ends.get(share) or between(system, one.point, other.point, share)
        if point is None:
            near = system.problem.describe(one.point.position)
            raise SolverError(
                f"The {kind} point near {near} could not be located. " + advice("Shorten `step=`.")
            )
        return point

    before, after = test(one.point), test(other.point)
    share: Any = float(abs(after) < abs(before))  # if it is at an end but for rounding
    if before * after < 0:
        share = brentq(lambda share: test(point_at(share)), 0.0, 1.0, xtol=_TOLERANCE)
    return share, _Labelled(point_at(share), kind=kind)
