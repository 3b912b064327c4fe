"""Whether a run has failed or is too coarse, found inside the compiled loop.

Begin at `monitor.py`. `status.py` has the causes and their remedies.
"""
