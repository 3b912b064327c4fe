"""Polynomials on the unit interval, held as their values at fixed nodes."""

import numpy as np
from numpy.polynomial import legendre

COUNT = 12
# Lobatto's nodes see a corner anywhere in a step. The outer two are moved a hair inwards, since a
# rate like sqrt(age) has no derivative at birth.
_INNER = np.sort(legendre.legroots(legendre.legder(np.eye(COUNT)[-1])).real)
NODES = np.concatenate([[1e-10], (_INNER + 1) / 2, [1 - 1e-10]])
TO_LEGENDRE = np.linalg.inv(legendre.legvander(2 * NODES - 1, COUNT - 1))
TO_POWERS = np.linalg.inv(np.vander(2 * NODES - 1))  # of 2 s - 1, the highest first


def interpolation(points: np.ndarray) -> np.ndarray:
    """Weights on the nodes that give the value at each point."""
    return legendre.legvander(2 * points - 1, COUNT - 1) @ TO_LEGENDRE


def integration(points: np.ndarray) -> np.ndarray:
    """Weights on the nodes that give the integral from 0 to each point."""
    antiderivative = legendre.legint(TO_LEGENDRE, lbnd=-1, scl=0.5)
    return legendre.legvander(2 * points - 1, COUNT) @ antiderivative


INTEGRAL = integration(NODES)
WEIGHTS = integration(np.ones(1))[0]
