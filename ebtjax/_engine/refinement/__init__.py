"""Runs a member again with finer settings, until Richardson's estimate says it is accurate.

Begin at `climb.py`. `ladder.py` has the settings of each rung.
"""
