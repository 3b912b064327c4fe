"""A slow, plain solver for any model, which shares none of the engine's numerics.

It follows groups of identical individuals along their own paths, the method of characteristics.
A group has no width, is in one stage at a time, and never merges with another.

| file | job |
|---|---|
| `groups.py` | the state of the system |
| `instant.py` | every rate, total and interaction at one instant |
| `events.py` | who has reached a threshold, and what happens to them there |
| `stepping.py` | the ODE between events, and the time of each event |
| `staircase.py` | smooths the outputs where a continuum crosses a threshold piece by piece |
| `effects.py` | what the model says of its start and its pulses |
| `history.py` | one whole run: the start, births, pulses and outputs |
| `extrapolation.py` | ever finer runs, their limit and its accuracy |
"""
