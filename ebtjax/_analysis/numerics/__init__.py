"""Numerical tools that know nothing of models. Begin with `newton.py`.

arrays.py       the shapes of arrays, and constants
newton.py       the Newton iteration that every solver here uses, and its linear solve
matrices.py     tests of stability that need no eigenvalues; Schur complements
derivatives.py  derivatives of compiled solvers; finite differences
polynomials.py  interpolation and quadrature on the nodes of a step, also against exp(-zs)
"""
