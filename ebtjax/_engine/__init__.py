"""One run of a model. Each of these imports only those before it:

shapes, compiling/, cohorts/, program, integration/, checks/, loop/, state, precision, plan,
refinement/, export, run, simulate. Begin at `simulate.py`, and then `loop/loop.py`.
"""
