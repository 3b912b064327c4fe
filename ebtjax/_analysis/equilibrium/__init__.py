"""Equilibria, stable or not, and their derivatives. Begin with `equilibrium.py`.

    equilibrium.py     the public function and its result; chooses between the two methods below
    search.py          the multi-start search that both use, and how it ranks their answers

A model that does not depend on time needs no simulation. In a constant environment, one life
history gives the conditions on that environment and on the birth rates:

    balance.py         the unknowns and the conditions
    balance_probe.py   whether those who cannot invade might persist in numbers
    balance_newton.py  one attempt to solve them
    balance_search.py  where the attempts start; derivatives
    distribution.py    the equilibrium's distribution, cut into cohorts

For any other model, the equilibrium is a fixed point of the period map (the stroboscopic map),
which is one period of the engine's simulation, or one cohort cycle if there is no period:

    map_choice.py      its period, settings and boxes
    boxes.py           slots for individuals who arrive at any age
    period_map.py      the map, on a flat vector
    map_slopes.py      its Jacobian
    map_newton.py      one attempt at a fixed point
    map_search.py      where the attempts start; derivatives
"""
