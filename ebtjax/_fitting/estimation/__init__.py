"""Maximum-likelihood estimates, by least squares on deviance residuals from many starts.

Begin at `fit.py`. `objective.py` gives the residuals and their Jacobian at a point in the
coordinates of `free_parameters.py`. `search.py` alternates between rounds of Levenberg-Marquardt
or BFGS (`descent.py`) and new scales of the errors. `result.py` then adds standard errors
(`uncertainty.py`), warnings (`diagnosis.py`) and, on request, profile likelihoods (`profile.py`).
"""
