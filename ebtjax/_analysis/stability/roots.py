"""The rightmost roots of a characteristic equation.

The argument principle counts the roots to the right of a vertical line (Delves & Lyness 1967,
Math. Comp. 21). With D(λ) = det Δ(λ), scaled so that it tends to 1 far out, that number is

    -(1/π) × the change in arg D(σ + iω) as ω goes from 0 to ∞.

Newton's method, from the dips of |D| along the line and from random starts, then has to find
exactly that many, so none can be missed. Rates are measured in the `unit` 1 / memory.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from ..._errors import SolverError, advice
from ..numerics.arrays import Roots
from ..numerics.derivatives import difference_quotient
from ..numerics.newton import Iterate, Step, newton
from .characteristic import TOO_SHARP, Characteristic

_EFFORTS = (2_000, 40_000)  # the most samples on a line, at first and as a last resort
_GAIN = 0.7  # below 1, with a margin for what lies between the samples
_PROBES = np.append(2.0 ** np.arange(0, 12, 0.25), 2.0 ** np.arange(12, 28))  # frequencies for that
_NEGLECT = 1e-8  # of old age, in counting: the phase of D needs few digits
_FADED = 8  # a delay τ no longer winds D on the line σ once στ is above this
_SPACING, _LEAST_SAMPLES = 1.5, 16  # in radians of the longest delay
_MOST_TURN = 1.0  # in log D between samples; well below π, so that no turn is miscounted
_MOST_REFINEMENTS, _OFF_LINE = 24, 1e-9  # each quarters a gap; then a root lies on the line
_ON_AXIS = 1e-10  # the real part that is rounding, as a share of the largest eigenvalue
_MOST_LINES, _NARROWEST = 40, 0.05  # of the bisection for a line; the second is a relative width
_MOST_ROUNDS, _RANDOM_STARTS = 12, 64  # the starts double in every second round
_TOLERANCE, _MOST_STEPS = 1e-11, 60
_STEP = 1e-7  # of the difference for D', which is then good enough to cost no extra iteration
_MULTIPLE_ROOT = 1e-6  # the noise accepted after half the steps: a double root has half the digits
_SAME_ROOT = 1e-5  # above that noise

Frequencies = Float[np.ndarray, " samples"]
_Samples = Callable[[Frequencies], Complex[np.ndarray, "samples unknowns unknowns"]]


class Contour(NamedTuple):
    """D along a vertical line, up to the frequency beyond which it has no root."""

    real: float
    enclosed: float = np.inf  # roots to its right; infinite if the line is too long to follow
    frequencies: Frequencies = np.zeros(0)
    values: Complex[np.ndarray, " samples"] = np.zeros(0)

    def dips(self) -> Roots:
        sizes = np.concatenate([[np.inf], np.abs(self.values), [np.inf]])
        is_dip = (sizes[1:-1] <= sizes[:-2]) & (sizes[1:-1] <= sizes[2:])
        return self.real + 1j * self.frequencies[is_dip]


def _contour(equation: Characteristic, real: float, most: int) -> Contour:
    damping = np.abs(np.diag(equation.instant)) + abs(real) + equation.unit

    def normalised(frequencies: Frequencies) -> np.ndarray:
        """Tends to a matrix with unit eigenvalues far out, and has no pole to the right."""
        rows = np.where(equation.is_variable, 1j * frequencies[:, None] + damping, 1.0)
        return equation(real + 1j * frequencies, neglect=_NEGLECT) / rows[..., None]

    highest = _highest_frequency(normalised, equation.unit * _PROBES)
    samples = highest * min(equation.memory, _FADED / real if real > 0 else np.inf) / _SPACING
    if samples > most:
        return Contour(real)
    frequencies = np.linspace(0, highest, int(samples) + _LEAST_SAMPLES)
    matrices = normalised(frequencies)
    values = np.linalg.det(matrices)
    for _ in range(_MOST_REFINEMENTS):
        with np.errstate(all="ignore"):
            turns = np.log(values[1:] / values[:-1])
        coarse = np.flatnonzero(~(np.abs(turns) < _MOST_TURN))
        if not coarse.size:
            turn = np.imag(turns).sum() - np.angle(np.linalg.eigvals(matrices[-1])).sum()
            return Contour(real, round(-turn / np.pi), frequencies=frequencies, values=values)
        if len(frequencies) > 4 * most:
            return Contour(real)
        new = frequencies[coarse, None] + np.outer(np.diff(frequencies)[coarse], [0.25, 0.5, 0.75])
        places = np.repeat(coarse + 1, 3)
        values = np.insert(values, places, np.linalg.det(normalised(new.ravel())))
        frequencies = np.insert(frequencies, places, new.ravel())
    return _contour(equation, real + _OFF_LINE * equation.unit, most)


def _highest_frequency(normalised: _Samples, frequencies: Frequencies) -> float:
    """Beyond it no loop of feedback has a gain near 1, whatever the phases along it."""
    matrices = normalised(frequencies)
    if not np.isfinite(matrices).all():
        raise SolverError(
            "The linearised model is not finite, so it has no eigenvalues. Look for a rate with an "
            "infinite slope at the equilibrium, such as a square root at zero."
        )
    identity = np.eye(matrices.shape[1])
    margin = _GAIN * identity - np.abs(identity - matrices)
    is_weak = np.all(np.linalg.solve(margin, np.ones((*margin.shape[:2], 1))) > 0, axis=(1, 2))
    beyond = np.max(np.flatnonzero(~is_weak), initial=0) + 1
    return frequencies[beyond] * 1.1 if beyond < len(frequencies) else np.inf


def unstable_count(equation: Characteristic, margin: float = 0.0) -> float:
    """How many eigenvalues are right of the axis by this relative margin, or infinity for many."""
    if not equation.responses:
        roots = equation.ordinary_roots()
        return int(np.sum(np.real(roots) > (margin + _ON_AXIS) * np.abs(roots).max(initial=0)))
    count = _contour(equation, margin * equation.unit, _EFFORTS[0]).enclosed
    if np.isfinite(count):
        return count
    # Lines further to the right are shorter, and one root beyond any of them settles the question.
    for real in equation.unit * 4.0 ** np.arange(2, 12):
        further = _contour(equation, real, _EFFORTS[0]).enclosed
        if 0 < further < np.inf:
            return np.inf
        if further == 0:
            break
    count = _contour(equation, margin * equation.unit, _EFFORTS[1]).enclosed
    if np.isinf(count):
        raise SolverError(TOO_SHARP)
    return count


def rightmost(equation: Characteristic, wanted: int) -> tuple[Roots, float]:
    """All roots to the right of some real part, which is returned too.

    They are `wanted` or more, unless the floor of the equation comes first.
    """
    if not equation.responses:
        return in_order(equation.ordinary_roots()), -np.inf
    lines = _enclosing(equation, wanted, _EFFORTS[0])
    if not lines or (not lines[-1].enclosed and lines[-1].real > equation.floor):
        lines = _enclosing(equation, wanted, _EFFORTS[1])
    if not lines:
        raise SolverError(TOO_SHARP)
    line, roots = lines[-1], np.zeros(0, complex)
    starts = np.hstack([each.dips() for each in lines if each.enclosed <= 4 * line.enclosed + 8])
    rng, height = np.random.default_rng(0), line.frequencies[-1]
    for number in range(_MOST_ROUNDS):
        inside = roots[np.real(roots) > line.real]
        if len(inside) == line.enclosed:
            return in_order(inside), line.real
        roots = np.append(roots, _new_roots(equation, starts, roots, line))
        count = _RANDOM_STARTS << number // 2
        right, up = np.exp(rng.uniform(np.log(equation.unit / 10), np.log(height), (2, count)))
        up = np.choose(np.arange(count) % 3, np.stack([0 * up, up, rng.uniform(0, height, count)]))
        starts = line.real + right + 1j * up
    raise SolverError(
        f"There are {line.enclosed} eigenvalues to the right of {line.real:.3g}, which could "
        + advice("not all be located. Ask for fewer with `count=`, or change a parameter slightly.")
    )


def _enclosing(equation: Characteristic, wanted: int, most: int) -> list[Contour]:
    """The lines of a bisection. The last has enough roots to its right, but not very many."""
    unit, plenty = equation.unit, 2 * wanted + 12
    left, right, real, lines = -np.inf, np.inf, max(-unit, equation.floor), []
    for _ in range(_MOST_LINES):
        lines.append(_contour(equation, real, most))
        count = lines[-1].enclosed
        if count <= plenty and (count >= wanted or real <= equation.floor):
            return lines
        left, right = (real, right) if count > plenty else (left, real)
        if right - left < _NARROWEST * (unit + abs(real)):
            break
        if np.isinf(right):
            real += 2 * abs(real) + unit
        else:
            real = max(1.5 * real - unit, equation.floor) if np.isinf(left) else (left + right) / 2
    counted = [x for x in lines if np.isfinite(x.enclosed) and (x.enclosed or x.real < 0)]
    counted.sort(key=lambda line: line.real)
    chosen = [line for line in counted if line.enclosed >= wanted][-1:] or counted[:1]
    return lines + chosen if chosen else []


def _new_roots(equation: Characteristic, starts: Roots, known: Roots, line: Contour) -> Roots:
    """Newton's method from all starts at once, with the known roots r divided out of D:

        λ ← λ - 1 / (D'/D - Σ 1/(λ - r)).

    Starts that stray far from the region to the right of the line are dropped.
    """
    unit, new = equation.unit, []
    lowest, furthest = line.real - 3 * unit, 10 * (line.frequencies[-1] + abs(line.real))

    def take_step(now: Iterate[Roots]) -> Step[Roots]:
        moving, step = np.broadcast_to(~now.is_over, starts.shape), np.zeros_like(now.state)
        points = now.state[moving]
        with np.errstate(all="ignore"):
            values = np.split(np.linalg.det(equation(np.append(points, points + _STEP * unit))), 2)
            slope = difference_quotient(lambda side: values[side], _STEP * unit) / values[0]
            slope -= np.sum(1 / (points[:, None] - known), axis=1)
            step[moving] = np.where(values[0] == 0, 0, -1 / slope)
            points = now.state + step
            size = np.abs(step) / (np.abs(points) + unit)
        is_inside = (np.real(points) > lowest) & (np.abs(points) < furthest)
        noise = _MULTIPLE_ROOT if now.steps >= _MOST_STEPS / 2 else 0.0
        return Step(points, size=size, is_full=is_inside, gives_up=~is_inside, noise=noise)

    last = newton(take_step, starts, most_steps=_MOST_STEPS, tolerance=_TOLERANCE, compiled=False)
    for root in last.state[last.converged]:
        near = _SAME_ROOT * (abs(root) + unit)
        root = complex(root.real, abs(root.imag) if abs(root.imag) > near else 0.0)
        if all(abs(root - other) > near for other in new):
            new += {root, root.conjugate()}
    return np.array(new, complex)


def in_order(roots: Roots) -> Roots:
    """Rightmost first, and the upper of each pair before the lower."""
    return roots[np.lexsort((-np.imag(roots), -np.real(roots)))].astype(complex)
