"""A slow, plain solver for any model, which shares none of the engine's numerics.

It follows groups of identical individuals along their own paths, the method of characteristics.
A group has no width, is in one stage at a time, and merges with others only where flows or
individuals' own pulses would multiply groups without end.

| file | job |
|---|---|
| `groups.py` | the state of the system |
| `instant.py` | every rate, total and interaction at one instant |
| `feeding.py` | sums over prey or predators, where there are too many pairs |
| `events.py` | who has reached a threshold, and what happens to them there |
| `stepping.py` | the ODE between events, and the time of each event |
| `staircase.py` | smooths the outputs where a continuum crosses a threshold piece by piece |
| `effects.py` | what the model says of its start, pulses and flows |
| `pooling.py` | keeps the number of groups within bounds |
| `system.py` | the groups on the host: advancing them, and carrying out a pulse |
| `history.py` | one whole run: its stops, its intervals of births and flows, and its outputs |
| `extrapolation.py` | ever finer runs, their limit and its accuracy |
"""
