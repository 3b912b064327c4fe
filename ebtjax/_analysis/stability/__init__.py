"""The eigenvalues of an equilibrium. Begin with `stability.py`.

Those of a constant equilibrium are the roots of its characteristic equation, det Δ(λ) = 0, which
comes from the linearised life history and so needs no cohorts. Those of a periodic one come from
the Floquet multipliers: the eigenvalues of the period map's Jacobian.

    laplace.py         how a life history responds to a perturbation that grows as exp(λt)
    characteristic.py  the matrix Δ(λ)
    roots.py           its rightmost roots: counted by the argument principle, then located
    stability.py       the public function and its result; Floquet exponents
"""
