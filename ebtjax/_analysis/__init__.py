"""Growth rates, equilibria, stability and bifurcations, from the definition that is simulated.

Each part imports only those before it:

    numerics       Newton's method, derivatives, polynomials and array shapes; it knows no model
    structure.py   a model without its values, as every compiled analysis takes it
    report.py      how results print
    periods.py     a model's period, for the analyses that run the engine
    trials.py      the settings for that, from trial runs
    life_history   one individual in a constant environment; R0 and the growth rate
    equilibrium    a constant equilibrium, or the fixed point of the period map
    stability      the eigenvalues of an equilibrium
    continuation   curves of equilibria, and of their special points
    long_run       the growth rate of the rare, in seasons or on a cycle
    evolution      adaptive dynamics

In each folder from life_history to continuation, the file with the folder's name holds the public
function.
"""
