"""The ODE of a step, its solvers, and the times at which a step must end.

Begin at `rates.py`, the right-hand side, and `integrate.py`, one Runge-Kutta step of it.
`events.py` finds the crossings of point cohorts, and `seasons.py` those that depend on the time.
"""
