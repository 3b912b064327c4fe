"""The rightmost roots of a characteristic equation.

The argument principle counts the roots to the right of a vertical line. Newton's method then has
to find exactly that many, so none can be missed.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._errors import SolverError
from .characteristic import Characteristic

_EFFORTS = (2_000, 40_000)  # the most samples on a line, at first and as a last resort
_GAIN = 0.7  # below 1, with a margin for what lies between the samples


class Line(NamedTuple):
    """The determinant along a vertical line, up to the frequency beyond which it has no root."""

    real: float
    frequencies: np.ndarray
    values: np.ndarray
    enclosed: float  # roots to its right; infinite if the line is too long to follow

    def dips(self) -> np.ndarray:
        sizes = np.concatenate([[np.inf], np.abs(self.values), [np.inf]])
        is_dip = (sizes[1:-1] <= sizes[:-2]) & (sizes[1:-1] <= sizes[2:])
        return self.real + 1j * self.frequencies[is_dip]


def survey_line(equation: Characteristic, real: float, most: int) -> Line:
    damping = np.abs(np.diag(equation.instant)) + abs(real) + 1 / equation.memory

    def normalised(frequencies: np.ndarray) -> np.ndarray:
        """Tends to a matrix with unit eigenvalues far out, and has no pole to the right."""
        rows = np.where(equation.is_variable, 1j * frequencies[:, None] + damping, 1.0)
        return equation(real + 1j * frequencies, neglect=1e-8) / rows[..., None]

    highest = _highest_frequency(normalised, 1 / equation.memory)
    # Delays make the determinant wind, but less so to the right, where the long ones have faded.
    samples = highest * min(equation.memory, 8 / real if real > 0 else np.inf) / 1.5
    if samples > most:
        return Line(real, np.zeros(0), np.zeros(0), np.inf)
    frequencies = np.linspace(0, highest, int(samples) + 16)
    matrices = normalised(frequencies)
    values = np.linalg.det(matrices)
    for _ in range(24):
        with np.errstate(all="ignore"):
            turns = np.log(values[1:] / values[:-1])
        coarse = np.flatnonzero(~(np.abs(turns) < 1.0))
        if not coarse.size:
            turn = np.imag(turns).sum() - np.angle(np.linalg.eigvals(matrices[-1])).sum()
            return Line(real, frequencies, values, round(-turn / np.pi))
        if len(frequencies) > 4 * most:
            return Line(real, frequencies, values, np.inf)
        new = (
            frequencies[coarse, None] + np.outer(np.diff(frequencies)[coarse], [0.25, 0.5, 0.75])
        ).ravel()
        places = np.repeat(coarse + 1, 3)
        values = np.insert(values, places, np.linalg.det(normalised(new)))
        frequencies = np.insert(frequencies, places, new)
    return survey_line(equation, real + 1e-9 / equation.memory, most)  # a root lies on the line


def _highest_frequency(normalised: Callable[[np.ndarray], np.ndarray], lowest: float) -> float:
    """Beyond it no loop of feedback has a gain near 1, whatever the phases along it."""
    frequencies = lowest * np.append(2.0 ** np.arange(0, 12, 0.25), 2.0 ** np.arange(12, 28))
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
        roots = np.linalg.eigvals(equation.ordinary_matrix())
        return int(np.sum(np.real(roots) > (margin + 1e-10) * np.abs(roots).max(initial=0)))
    unit = 1 / equation.memory
    count = survey_line(equation, margin * unit, _EFFORTS[0]).enclosed
    for real in unit * 4.0 ** np.arange(2, 12) if np.isinf(count) else ():
        further = survey_line(equation, real, _EFFORTS[0]).enclosed
        if 0 < further < np.inf:
            return np.inf
        if further == 0:
            break
    count = survey_line(equation, margin * unit, _EFFORTS[1]).enclosed if np.isinf(count) else count
    if np.isinf(count):
        raise SolverError(_TOO_MANY)
    return count


def rightmost(equation: Characteristic, wanted: int) -> tuple[np.ndarray, float]:
    """All roots to the right of some real part, which is returned too.

    They are `wanted` or more, unless the floor of the equation comes first.
    """
    if not equation.responses:
        return in_order(np.linalg.eigvals(equation.ordinary_matrix())), -np.inf
    lines = _enclosing_lines(equation, wanted, _EFFORTS[0])
    if not lines or (not lines[-1].enclosed and lines[-1].real > equation.floor):
        lines = _enclosing_lines(equation, wanted, _EFFORTS[1])
    if not lines:
        raise SolverError(_TOO_MANY)
    line, roots = lines[-1], np.zeros(0, complex)
    starts = np.concatenate(
        [each.dips() for each in lines if each.enclosed <= 4 * line.enclosed + 8]
    )
    rng, height = np.random.default_rng(0), line.frequencies[-1]
    for round_number in range(12):
        inside = roots[np.real(roots) > line.real]
        if len(inside) == line.enclosed:
            return in_order(inside), line.real
        roots = np.append(roots, _new_roots(equation, starts, roots, line))
        spread = np.exp(
            rng.uniform(np.log(0.1 / equation.memory), np.log(height), (2, 64 << round_number // 2))
        )
        upright = rng.uniform(0, height, spread.shape[1])
        starts = (
            line.real
            + spread[0]
            + 1j * np.choose(np.arange(len(upright)) % 3, [0, spread[1], upright])
        )
    raise SolverError(
        f"There are {line.enclosed} eigenvalues to the right of {line.real:.3g}, which could "
        "not all be located. Ask for fewer with count=, or change a parameter slightly."
    )


_TOO_MANY = (
    "The equilibrium responds so sharply that its eigenvalues cannot be counted, as when "
    "individuals creep up to a threshold and barely pass it. Study these parameters by simulation."
)


def _enclosing_lines(equation: Characteristic, wanted: int, most: int) -> list[Line]:
    """Lines that were tried. The last has enough roots to its right, but not very many."""
    unit, plenty = 1 / equation.memory, 2 * wanted + 12
    left, right, real, lines = -np.inf, np.inf, max(-unit, equation.floor), []
    for _ in range(40):
        lines.append(survey_line(equation, real, most))
        count = lines[-1].enclosed
        if count <= plenty and (count >= wanted or real <= equation.floor):
            return lines
        left, right = (real, right) if count > plenty else (left, real)
        if right - left < 0.05 * (unit + abs(real)):
            break
        if np.isinf(right):
            real += 2 * abs(real) + unit
        else:
            real = max(1.5 * real - unit, equation.floor) if np.isinf(left) else (left + right) / 2
    counted = [
        line for line in lines if np.isfinite(line.enclosed) and (line.enclosed or line.real < 0)
    ]
    if not counted:
        return []
    enough = [line for line in counted if line.enclosed >= wanted]
    chosen = (
        max(enough, key=lambda line: line.real)
        if enough
        else min(counted, key=lambda line: line.real)
    )
    return [*lines, chosen]


def polish(
    equation: Characteristic, starts: np.ndarray, known: np.ndarray, reach: tuple[float, float]
) -> np.ndarray:
    """Newton's method, with the known roots divided out. Starts that leave the reach, a lowest
    real part and a highest modulus, or that do not converge, are dropped."""
    unit, found, points = 1 / equation.memory, [], starts.astype(complex)
    for sweep in range(60):
        with np.errstate(all="ignore"):
            here, beside = np.split(
                np.linalg.det(equation(np.append(points, points + 1e-7 * unit))), 2
            )
            slope = (beside / here - 1) / (1e-7 * unit) - np.sum(
                1 / (points[:, None] - known), axis=1
            )
            step = np.where(here == 0, 0, -1 / slope)
        points = points + step
        is_done = np.abs(step) < (1e-11 if sweep < 30 else 1e-6) * (np.abs(points) + unit)
        is_inside = (np.real(points) > reach[0]) & (np.abs(points) < reach[1])
        found.append(points[is_done & is_inside])
        points = points[~is_done & is_inside]
        if not points.size:
            break
    return np.concatenate(found)


def _new_roots(
    equation: Characteristic, starts: np.ndarray, known: np.ndarray, line: Line
) -> np.ndarray:
    unit, new = 1 / equation.memory, []
    reach = (line.real - 3 * unit, 10 * (line.frequencies[-1] + abs(line.real)))
    for root in polish(equation, starts, known, reach):
        near = 1e-5 * (abs(root) + unit)
        root = complex(root.real, abs(root.imag) if abs(root.imag) > near else 0.0)
        if all(abs(root - other) > near for other in new):
            new += {root, root.conjugate()}
    return np.array(new, complex)


def in_order(roots: np.ndarray) -> np.ndarray:
    """Rightmost first, and the upper of each pair before the lower."""
    return roots[np.lexsort((-np.imag(roots), -np.real(roots)))].astype(complex)
