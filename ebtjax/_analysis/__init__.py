"""Growth rates, equilibria, stability and bifurcations, from the definition that is simulated.

Each part imports only those before it:

    numerics       Newton's method, derivatives, polynomials and array shapes; it knows no model
    structure.py   a model without its values, as every compiled analysis takes it
    report.py      how results print
    life_history   one individual in a constant environment; R0 and the growth rate
    equilibrium    a constant equilibrium, or the fixed point of the period map
    stability      the eigenvalues of an equilibrium
    continuation   curves of equilibria, and of their special points

In each of the last four, the file with the folder's name holds the public function.
"""
