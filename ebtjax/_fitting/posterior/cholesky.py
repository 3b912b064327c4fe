"""The factor of a matrix of information, which may be singular and have entries of any size."""

import functools
from typing import Any

import numpy as np

_RIDGES = (1e-13, 1e-10, 1e-7, 1e-4)  # beside a diagonal of ones; the first is about rounding


class Cholesky:
    """`root` is upper triangular, and rootᵀ root is the matrix."""

    def __init__(self, matrix: np.ndarray) -> None:
        norms = np.sqrt(np.diag(matrix))
        norms = np.where(norms > 0, norms, 1.0)
        scaled = root = matrix / np.outer(norms, norms)
        for ridge in _RIDGES if len(matrix) else ():
            root, failure = _lapack().dpotrf(scaled + ridge * np.eye(len(norms)))
            if not failure:
                break
        self.root: np.ndarray = root * norms

    def log_determinant(self, count: int | None = None) -> float:
        """Of the matrix, or of its first rows and columns."""
        return 2 * float(np.sum(np.log(np.diag(self.root)[:count])))

    def whitened(self, gradient: np.ndarray) -> np.ndarray:
        """root⁻ᵀ gradient. Half its square is what a Newton step gains."""
        return self._solved(gradient, True)

    def unwhitened(self, step: np.ndarray) -> np.ndarray:
        return self._solved(step, False)

    def solve(self, vector: np.ndarray) -> np.ndarray:
        return self.unwhitened(self.whitened(vector))

    def _solved(self, vector: np.ndarray, is_transposed: bool) -> np.ndarray:
        return (
            _lapack().dtrtrs(self.root, vector, trans=is_transposed)[0] if vector.size else vector
        )


@functools.cache
def _lapack() -> Any:
    """SciPy's own wrappers take longer than a small matrix does."""
    from scipy.linalg import lapack

    return lapack
