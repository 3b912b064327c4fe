"""The Escalator Boxcar Train itself: steps towards a stop, and then the stop.

Begin at `iterate` in `loop.py`, which calls `step.py` and `stop.py`.
"""
