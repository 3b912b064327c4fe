"""One individual in a constant environment: its course of life, R0 and the growth rate.

With i-state x, growth g, mortality μ and gains f (offspring, and its share in each total),

    dx/da = g(x),    dH/da = μ(x) + r,    dL/da = exp(-H) f(x)

are integrated over age a by collocation, in steps that end on each threshold and pulse. The
offspring in L give R0 when r = 0, and the growth rate is the r at which they replace their parents
(de Roos 2008, Ecology Letters 11). Begin with `life_history.py`.

    individual.py    the user's rules as functions of a vector of i-states
    collocation.py   one step, and its error
    integration.py   a whole life: step control, thresholds, pulses, and when to stop
    lotka.py         R0 and the growth rate
    trajectory.py    a life with every step kept, for tables and for eigenvalues
    life_table.py    ages, expectations and columns, read off a trajectory
    life_history.py  the public function and its result
"""
