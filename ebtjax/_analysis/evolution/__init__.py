"""Adaptive dynamics: the fitness of rare mutants, and the evolution that follows from it.

A resident with traits x makes an environment, in which a rare mutant with traits y has the fitness
s(x, y). All else here is computed from that function (Geritz, Kisdi, Meszéna & Metz 1998, Evol.
Ecol. 12; Dieckmann & Law 1996, J. Math. Biol. 34). Begin with `landscape.py`.

    traits.py          the parameters that evolve, and whose life history each belongs to
    landscape.py       what every analysis needs of s; its second derivatives
    at_equilibrium.py  s from one life history in the resident's constant equilibrium
    mutants.py         a model with a rare copy of the evolving populations
    on_attractor.py    s from a simulation of that model
    fitness.py         chooses between the two; `invasion_fitness` and `selection_gradient`
    invasibility.py    s on a grid of residents and mutants
    singular.py        where selection stops, and the kind of that point
    singular_curve.py  that point along a parameter
    evolution.py       the canonical equation
"""
