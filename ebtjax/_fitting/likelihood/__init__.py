"""The log-likelihood of observations, whose errors are taken to be independent.

Begin at `experiment.py`, which joins a table (`observations.py`) to one run for each series.
`distributions.py` has the densities, and `likelihood.py` sums them in a JAX function.
"""
