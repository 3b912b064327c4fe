"""The functions that vanish at an invasion point, a fold and a Hopf point."""

import numpy as np

from ..structure import kinship
from .defining_system import System
from .problem import FIRST, FREQUENCY, Spot


def among_absent(system: System, spot: Spot) -> np.ndarray:
    """The Jacobian of the absent, with the totals through which they act on each other removed."""
    jacobian, absent = spot.jacobian[:, :FIRST], ~system.present
    totals = system.family.unknowns.is_total
    passed_on = np.linalg.solve(jacobian[totals][:, totals], jacobian[totals][:, absent])
    return jacobian[absent][:, absent] - jacobian[absent][:, totals] @ passed_on


def invasion_rates(system: System, spot: Spot) -> np.ndarray:
    """For each absent unknown, a number with the sign of its growth rate when rare."""
    if system.present.all():
        return np.zeros(0)
    matrix = among_absent(system, spot)
    if np.count_nonzero(matrix) == np.count_nonzero(np.diagonal(matrix)):
        return np.diagonal(matrix)
    blocks = (matrix[kin][:, kin] for kin in kinship(matrix))
    return np.array([np.linalg.eigvals(block).real.max() for block in blocks])


def invaders(system: System, spot: Spot) -> np.ndarray:
    """At an invasion point, the mix of the absent that neither grows nor declines."""
    rates, vectors = np.linalg.eig(among_absent(system, spot))
    mix, direction = np.abs(vectors[:, np.argmin(np.abs(rates))]), np.zeros(len(spot.position))
    direction[np.flatnonzero(~system.present)] = np.where(mix > 1e-13 * mix.max(), mix, 0.0)
    return direction


def at_invasion(system: System, unknown: int, *varying: int) -> System:
    place = np.count_nonzero(~system.present[:unknown])
    return system.adding(lambda spot: invasion_rates(system, spot)[place], *varying)


def determinant(present: np.ndarray, spot: Spot) -> float:
    """Negative where an odd number of the residents' eigenvalues is real and positive."""
    kept = np.flatnonzero(present & spot.jacobian.any(axis=1))
    return np.linalg.det(-spot.jacobian[kept][:, kept])


def at_fold(system: System, *varying: int) -> System:
    return system.adding(lambda spot: determinant(system.present, spot), *varying)


def at_flip(system: System) -> System:
    return system.adding(lambda spot: system.family.flip_test(spot.position))


def at_hopf(system: System, *varying: int) -> System:
    return system.adding(lambda spot: system.family.on_axis(spot.position), *varying, FREQUENCY)
