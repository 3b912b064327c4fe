"""The search for the most likely values.

Begin at `search.py`. From each of many starts it alternates between a round of Levenberg-Marquardt
or limited-memory BFGS (`descent.py`), on the cost's local `quadratic.py`, and new `scales.py`.
Where there are random effects, `laplace.py` integrates them out, and `marginal.py` goes on from
the best start to that likelihood's maximum, with the finite differences of `stencil.py`.
"""
