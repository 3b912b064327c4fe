"""Derivatives of a run's outputs by its parameters and its start, by automatic differentiation.

Begin at `runs.py`, which differentiates the engine's loop by the things that `quantities.py`
names. `sensitivity.py` reports those derivatives. `check.py` holds them against finite differences
(`differences.py`), and looks for the cause of a mismatch in the model's code (`suspects.py`).
"""
