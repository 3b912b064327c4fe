"""How fast a rare population grows in an environment that repeats itself or has settled.

The engine runs leg after leg, and after each the rare are scaled back, so that nobody ever feels
them. Their growth rate is the mean logarithm of those factors, per unit of time: the dominant
Lyapunov exponent (Metz, Nisbet & Geritz 1992, Trends Ecol. Evol. 7). Begin with `growth_rate.py`.

    legs.py         the compiled legs, and what is noted of each
    averages.py     long-run means of that, and when they have settled
    growth_rate.py  the public function; extrapolation to a cohort cycle of zero
"""
