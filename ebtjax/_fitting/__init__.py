"""All that differentiates a run. Each folder imports only those before it.

`gradients` has the derivatives of a run, and `likelihood` holds a run against observations.
`posterior` adds the unknowns with their priors, `estimation` finds their most likely values, and
`inference` says how far to trust them. `fit.py` and `log_likelihood.py` are the public calls.
"""
