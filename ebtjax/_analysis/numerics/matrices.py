"""What can be said of a matrix without finding its eigenvalues."""

import jax.numpy as jnp
import numpy as np

from .arrays import Flag, HostMask, HostMatrix, Mask, Matrix
from .newton import restricted


def kinship(links: HostMatrix) -> HostMatrix:
    """Which rows reach each other both ways along nonzero entries: the irreducible blocks."""
    reach = np.linalg.matrix_power(np.eye(len(links)) + (links != 0), len(links)) > 0
    return reach & reach.T


def schur_complement(matrix: HostMatrix, kept: HostMask, eliminated: HostMask) -> HostMatrix:
    """The Jacobian of the kept unknowns, when the eliminated ones follow them at once."""
    passed_on = np.linalg.solve(matrix[eliminated][:, eliminated], matrix[eliminated][:, kept])
    return matrix[kept][:, kept] - matrix[kept][:, eliminated] @ passed_on


def is_saddle(jacobian: Matrix, kept: Mask) -> Flag:
    """Whether det(-J) < 0 on the kept unknowns: an odd number of eigenvalues is positive."""
    return jnp.linalg.slogdet(-restricted(jacobian, kept))[0] < 0


def can_grow(jacobian: Matrix, rare: Mask, through: Mask) -> Mask:
    """Marks some of the rare unknowns if they can grow together, and none if they decline.

    Among the rare, J has no negative entry off its diagonal. Such a matrix is stable exactly when
    -J⁻¹ 1 is positive (Berman & Plemmons 1979, Nonnegative Matrices in the Mathematical Sciences).
    `through` holds the rare and whatever passes on their effects on each other.
    """
    return rare & ~(jnp.linalg.solve(-restricted(jacobian, through), rare.astype(float)) > 0)
