"""Whether those who cannot invade an equilibrium might persist if they were numerous.

Their amount m is raised step by step, while all others stay at equilibrium. That is continuation
with few corrector steps: a single Jacobian gives the way back to the curve, and its tangent. Along
the curve, the growth γ of the absent (the logarithm of R0, or a variable's rate per capita)
must reach zero wherever they can persist.

The probe ends as hopeless once γ falls, and either it has fallen far, or their surroundings have
collapsed, or m is far beyond the amount that was first felt. A γ that nears zero, or a step that
turns out unlike its tangent, leaves the question to the full search.
"""

from typing import NamedTuple

import jax.numpy as jnp

from ..._engine.cohorts.arrays import select
from ..numerics.arrays import INFINITY, NO, ZERO, Flag, Mask, Matrix, Scalar, Vector
from ..numerics.matrices import is_saddle
from ..numerics.newton import newton_step
from .balance import Balance

MOST_PROBES = 40
# The relative change that a step makes in another's amount doubles from the first to the second.
_FIRST_CHANGE, _MOST_CHANGE = 0.7, 2.0
# A point that needs a correction above the first is corrected before it counts. Above the second,
# the step is taken again at a third of its length.
_ON_CURVE, _LOST_CURVE = 0.4, 3.0
_MOST_FACTOR, _FAR_BEYOND = 30.0, 1e3  # in m: of a step after the first, and of all those together
_MOST_RISE = 0.7  # of the way to zero that is left, so that no peak of a concave γ is missed
_DOUBT = 0.3  # of a correction, and of the way to zero: what a linear estimate may be off by
_NEAR_ZERO = 0.1  # of the first γ, and at most this in the logarithm of R0
_COLLAPSE, _LOST_GROWTH = 0.1, 3.0  # of another's largest amount; in the logarithm of R0
_LEAST_FALL = 0.05  # in that logarithm, in a step of those who feel their own totals
_FELT = 1e-3  # a relative effect
_BARREN = 1e-12  # an R0 that is rounding


class Surroundings(NamedTuple):
    point: Vector
    residual: Vector
    jacobian: Matrix
    present: Mask
    held: Mask


class _OnCurve(NamedTuple):
    """Changes are relative to the point. The slope is that of γ along the tangent."""

    point: Vector
    correction: Vector
    tangent: Vector
    growth: Vector  # γ after the correction
    doubt: Vector  # in that
    slope: Vector


class Probe(NamedTuple):
    last: _OnCurve
    largest: Vector  # amounts so far
    first_growth: Vector
    length: Scalar = ZERO  # of the step from the last point
    reach: Scalar = ZERO  # the change that it was allowed to make in others
    first_felt: Scalar = INFINITY
    is_hopeless: Flag = NO


def first_probe(point: Vector) -> Probe:
    zeros = jnp.zeros_like(point)
    return Probe(_OnCurve(*[zeros] * len(_OnCurve._fields)), largest=point, first_growth=zeros)


def probe_further(
    balance: Balance, at: Surroundings, per_capita: Mask, old: Probe
) -> tuple[Vector, Probe, Flag]:
    """The next point, the notes, and whether the probe is over."""
    is_birth, is_first, last = balance.is_birth, old.reach == 0, old.last
    here, others = _on_curve(balance, at, per_capita)
    point, correction, tangent, growth, doubt, slope = here
    first_growth = jnp.where(is_first, growth, old.first_growth)
    # A predator that is held beside its prey grows, whatever becomes of the prey.
    watched = at.held & (is_birth | ~jnp.any(at.held & is_birth))
    # Those who feel totals may help each other directly, and at any abundance.
    is_sociable = is_birth & jnp.any(balance.is_total & (tangent != 0))

    reach = jnp.clip(2 * old.reach, _FIRST_CHANGE * is_first, _MOST_CHANGE)
    fall = 2 * jnp.abs(first_growth - growth) + jnp.maximum(-_DOUBT * growth, _LEAST_FALL)
    fall = jnp.minimum(jnp.where(is_sociable, fall, jnp.inf), _LOST_GROWTH)
    # While R0 rises it is taken to be linear in m, as it is for those who need a mate.
    rise = jnp.where(is_birth, jnp.expm1(-_MOST_RISE * growth), -_MOST_RISE * growth)
    room = jnp.where(slope > 0, rise, jnp.where(is_birth, fall, jnp.inf))
    lengths = jnp.where(others, reach / jnp.abs(tangent), room / jnp.abs(slope))
    most = jnp.where(is_first, jnp.inf, _MOST_FACTOR)
    length = jnp.minimum(jnp.min(jnp.where(others | watched, lengths, jnp.inf)), most)

    gain = old.length * last.slope
    expected = last.growth + jnp.where(is_birth & (gain > 0), jnp.log1p(gain), gain)
    near_zero = _NEAR_ZERO * jnp.where(is_birth, jnp.maximum(first_growth, -1.0), first_growth)
    has_leapt = growth > jnp.maximum(expected, last.growth) - _DOUBT * last.growth
    has_plunged = is_sociable & (growth < expected - _LOST_GROWTH) & (old.length > _MOST_FACTOR)
    # A peak that the last step went over lies below the tangent here, drawn back to that step.
    hides_peak = is_sociable & (growth - slope * old.length / (1 + old.length) > near_zero)
    promises = (growth + doubt > near_zero) | ((has_leapt | has_plunged | hides_peak) & ~is_first)
    # In odd units even the first amount may be beyond all that persist.
    has_moved = (jnp.abs(tangent) > _FELT) | (jnp.abs(point - old.largest) > _FELT * jnp.abs(point))
    is_felt = is_first & jnp.any((others & has_moved) | (watched & is_birth & (slope < -_FELT)))
    is_doubtful = jnp.any(watched & promises) | is_felt | ~(length < jnp.inf)

    falls = jnp.all(~watched | (slope <= 0))
    amount = jnp.sum(jnp.where(watched, point, 0.0))
    is_spent = jnp.any(others & balance.is_abundance & (point < _COLLAPSE * old.largest))
    is_spent |= amount > _FAR_BEYOND * old.first_felt
    has_lost = is_birth & (growth < first_growth - _LOST_GROWTH)
    is_hopeless = falls & jnp.all(~watched | is_spent | has_lost) & ~is_doubtful
    onwards = Probe(
        last=here,
        largest=jnp.maximum(old.largest, point),
        first_growth=first_growth,
        length=length,
        reach=reach,
        first_felt=jnp.where(falls & ~is_first, jnp.minimum(old.first_felt, amount), jnp.inf),
        is_hopeless=is_hopeless,
    )
    gap = jnp.max(jnp.where(others | balance.is_total, jnp.abs(correction), 0.0))
    is_on = (gap < _ON_CURVE) & ~jnp.any((point == 0) & (correction != 0))
    is_lost = ~(gap < _LOST_CURVE) & ~is_first
    shorter = old._replace(length=old.length / 3, reach=old.reach / 3)
    new = select(is_on, onwards, select(is_lost, shorter, old))
    ahead = jnp.where(
        is_on | is_lost, _ahead(balance, new.last, new.length), _ahead(balance, here, ZERO)
    )
    return ahead, new, is_on & (is_hopeless | is_doubtful)


def _ahead(balance: Balance, at: _OnCurve, length: Scalar) -> Vector:
    """A fall by c divides an amount by 1 + c, as grazing does, so that none passes through zero."""
    point, change = at.point, at.correction + length * at.tangent
    shrinks = (point > 0) & (change < 0) & (balance.is_abundance | balance.is_total)
    return jnp.where(shrinks, point / (1 - change), point + change * _scale(point))


def _scale(point: Vector) -> Vector:
    return jnp.where(point != 0, jnp.abs(point), 1.0)


def _on_curve(balance: Balance, at: Surroundings, per_capita: Mask) -> tuple[_OnCurve, Mask]:
    """Also gives the amounts that follow m.

    The correction is at right angles to the tangent, so that m may turn back at a fold. Beyond
    one, the others are at a saddle.
    """
    scale, is_birth = _scale(at.point), balance.is_birth
    rates = jnp.where((per_capita | at.held) & at.present, at.residual / scale, 0.0)
    matrix, amounts = at.jacobian - jnp.diag(rates), jnp.where(at.held, at.point, 0.0)
    free = at.present & ~at.held & ~(jnp.all(matrix == 0, axis=1) & (at.residual == 0))
    offspring = jnp.maximum(1 + rates, _BARREN)
    residual = jnp.where(is_birth, scale * offspring * jnp.log(offspring), at.residual)
    both = newton_step(matrix, jnp.column_stack([residual, matrix @ amounts]), free, scale)
    correction, tangent = both[:, 0] / scale, (both[:, 1] + amounts) / scale
    others = free & ~balance.is_total
    own = jnp.where(others | at.held, tangent, 0.0)
    correction -= tangent * (own @ correction) / (own @ own)
    tangent *= jnp.where(is_saddle(matrix, free), -1.0, 1.0)

    units = jnp.where(is_birth, jnp.where(offspring > _BARREN, offspring, jnp.inf), 1.0) * scale
    mending, slope = (matrix @ (x * scale) / units for x in (correction, tangent))
    growth = jnp.where(is_birth, jnp.log(offspring), rates) + mending
    return _OnCurve(at.point, correction, tangent, growth, _DOUBT * jnp.abs(mending), slope), others
