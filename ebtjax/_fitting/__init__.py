"""All that differentiates a run. Each folder imports only those before it.

`gradients` has the derivatives of a run, `likelihood` holds a run against observations, and
`estimation` maximises that likelihood.
"""
