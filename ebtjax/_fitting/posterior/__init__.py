"""The unknowns of a fit, and the density that it maximises: likelihood, penalties and priors.

Begin at `density.py`, which lays the unknowns out in one vector (`free_parameters.py`), and adds
`priors.py` and the smoothness and random effects of `penalties.py` to the likelihood.
`objective.py` gives its derivatives to the optimisers.
"""
