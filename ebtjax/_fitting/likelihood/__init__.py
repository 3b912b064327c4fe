"""The log-likelihood of observations, whose errors are independent once the run is given.

Begin at `experiment.py`, which joins a table (`observations.py`) to one run for each series.
`sampling.py` reads how each column was sampled. The compiled run, with its derivatives, is in
`measurements.py`, and `expectation.py` takes from it the expected value of each observation.
`totals.py` adds running totals to a model, and `distributions.py` has the densities.
"""
