"""The padded arrays of cohorts, and all that is done to them within an instant.

Begin at `arrays.py`. `census.py` and `group.py` give shares, rates and totals. `points.py` and
`transfers.py` take cohorts across thresholds, and `renumber.py` and `arrivals.py` make room.
`routes.py` leads from one population to another: at once by a pulse (`effects.py`), or during a
step (`transit.py`) by `flows.py` and `triggers.py`.
"""
