"""The fish community, from the equations in `docs/models.md`, by the method of characteristics.

Each step founds a cohort of each species, and none are merged. Sums over prey and predators go
through a table in the logarithm of mass. Every part is of second order, so two runs extrapolate.
"""

import numpy as np

M = np.geomspace(10.0, 2e4, 12)[:, None]
PLANKTON = np.geomspace(1e-6, 1.0, 19)
MOST = 0.005 * np.log(PLANKTON[1] / PLANKTON[0]) * PLANKTON ** (2 / 3 - 0.75 - 1)


def biomass(years, fineness):
    """Of each species, at the end of each year."""
    nodes, step = np.linspace(np.log(5e-7), np.log(3e4), 250 * fineness, retstep=True)
    liking = np.exp(-((nodes[:, None] - nodes[None] - np.log(100)) ** 2) / (2 * 1.3**2))

    def on_nodes(mass, amounts):
        node, part = np.divmod((np.log(mass.ravel()) - nodes[0]) / step, 1.0)
        sides = ((node, 1 - part), (node + 1, part))
        return sum(np.bincount(k.astype(int), w * amounts.ravel(), len(nodes)) for k, w in sides)

    def rates(plankton, number, length):
        mass = 0.01 * length**3
        prey = on_nodes(mass, number * mass) + on_nodes(PLANKTON, plankton * PLANKTON)
        search, most = 2000 * mass**0.75, 40 * mass ** (2 / 3)
        met = search * np.interp(np.log(mass), nodes, liking @ prey)
        fed = met / (met + most)
        risk = on_nodes(mass, number * search * (1 - fed)) @ liking
        surplus = 0.4 * fed * most - 4 * mass ** (2 / 3)
        ripe = (mass / M) ** (1 / 3) / (1 + (mass / (0.25 * M)) ** -10)
        eggs = 0.1 * np.sum(number * ripe * np.maximum(surplus, 0), axis=1) / 2e-3
        death = M ** (-1 / 3) + np.maximum(-surplus, 0) / (0.1 * mass)
        death += np.interp(np.log(mass), nodes, risk) + 0.3 / (1 + (length / 30) ** -10)
        change, growth = -death * number, (1 - ripe) * np.maximum(surplus, 0) * length / (3 * mass)
        change[:, -1] += 1 / (1 / eggs + 1 / (0.1 * M[:, 0] ** (4 / 3 - 1.75)))
        growth[:, -1] /= 2  # the mean of a cohort that is still being born
        grazed = np.interp(np.log(PLANKTON), nodes, risk) * plankton
        return 10 * (MOST - plankton) - grazed, change, growth

    edges = (100 * 1e-3 * (M / 2e-3) ** np.linspace(0, 1, 13)[None]) ** (1 / 3)
    slices, middles = 8 * fineness, (edges[:, 1:] + edges[:, :-1]) / 2
    along = (np.arange(slices) + 0.5) / slices - 0.5
    length = (middles[..., None] + np.diff(edges)[..., None] * along[None, None]).reshape(12, -1)
    number = np.repeat(0.1 * 0.005 / 12 / (0.01 * middles**3) ** 0.75 / slices, slices, axis=1)
    plankton, h, rows = MOST, 1 / (100 * fineness), []
    for _ in range(years * 100 * fineness):
        newborn = np.zeros((12, 1)), np.full((12, 1), 0.1 ** (1 / 3))
        y = plankton, *map(np.hstack, zip((number, length), newborn, strict=True))
        middle = [x + h / 2 * rate for x, rate in zip(y, rates(*y), strict=True)]
        plankton, number, length = (x + h * rate for x, rate in zip(y, rates(*middle), strict=True))
        rows.append(np.sum(number * 0.01 * length**3, axis=1))
    return np.array(rows[100 * fineness - 1 :: 100 * fineness])


def extrapolated(years=6, fineness=2):
    return (4 * biomass(years, 2 * fineness) - biomass(years, fineness)) / 3
