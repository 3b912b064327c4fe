"""What a search has found, and how far to trust it.

Begin at `result.py`. It adds standard errors (`uncertainty.py`) and warnings (`diagnosis.py`,
`misfit.py`) to the estimates, and prints them (`report.py`). On request it gives profile
likelihoods (`profile.py`), and draws of the unknowns for an ensemble (`prediction.py`).
"""
