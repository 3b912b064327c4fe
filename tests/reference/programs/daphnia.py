"""Daphnia of de Roos & Persson (2004), Tables 3.1, 3.2 and 4.1, solved without cohorts.

With the satiation f = F / (F_h + F) at food F, and l the length:

    growth     γ (l_m f - l)             mortality  μ
    fecundity  r_m f l² beyond l_j       grazing    ν f l²
"""

import bisect
import contextlib
import math
from array import array
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq, newton

START_FOOD, START_NUMBER, START_LENGTH = 0.15, 1.0, 2.0
EXACT = {"xtol": 1e-15, "rtol": 1e-15}


class Daphnia(NamedTuple):
    nu: float = 0.007
    F_h: float = 0.164
    l_b: float = 0.6
    l_j: float = 1.4
    l_m: float = 3.5
    gamma: float = 0.11
    r_m: float = 1.0
    mu: float = 0.05
    K: float = 0.25
    rho: float = 0.5
    resource: str = "semichemostat"

    def regrowth(self, food):
        return self.rho * (self.K - food) * (food / self.K if self.resource == "logistic" else 1)

    def regrowth_slope(self, food):
        return self.rho * (1 - 2 * food / self.K if self.resource == "logistic" else -1)


class Life:
    """At constant food, the length at age a is L - (L - l_b) exp(-γa), with L = l_m f."""

    def __init__(self, p, food):
        self.p, self.food, self.f = p, food, food / (p.F_h + food)
        self.limit = p.l_m * self.f
        self.maturity = math.log((self.limit - p.l_b) / (self.limit - p.l_j)) / p.gamma

    def moment(self, power, rate, age=0.0):
        """The integral of length^power exp(-rate a) from `age` on, by the binomial theorem."""
        total = 0.0
        for k in range(power + 1):
            weight = (
                math.comb(power, k) * self.limit ** (power - k) * (self.p.l_b - self.limit) ** k
            )
            total += weight * np.exp(-(rate + k * self.p.gamma) * age) / (rate + k * self.p.gamma)
        return total

    def offspring(self, discount=0.0):
        """R0. It is 1 where the discount is the population's growth rate (Euler-Lotka)."""
        return self.p.r_m * self.f * self.moment(2, self.p.mu + discount, self.maturity)

    def birth_rate(self):
        """That at which grazing balances the regrowth of this food."""
        return self.p.regrowth(self.food) / (self.p.nu * self.f * self.moment(2, self.p.mu))

    def characteristic(self, z):
        """The determinant of the balances of births and food, for disturbances like exp(zt)."""
        p, f, births, maturity = self.p, self.f, self.birth_rate(), self.maturity
        df = p.F_h / (p.F_h + self.food) ** 2
        # A unit of food changes the length at age a by gain (1 - exp(-(γ + z) a)).
        gain = p.gamma * p.l_m * df / (p.gamma + z)

        def by_food(age):  # the change in the integral of f l² exp(-μa) from `age` on
            longer = self.moment(1, p.mu, age) - self.moment(1, p.mu + p.gamma + z, age)
            return df * self.moment(2, p.mu, age) + 2 * f * gain * longer

        earlier = gain * (1 - np.exp(-(p.gamma + z) * maturity)) / (p.gamma * (self.limit - p.l_j))
        fecundity = p.r_m * (by_food(maturity) + f * p.l_j**2 * np.exp(-p.mu * maturity) * earlier)
        damping = z - p.regrowth_slope(self.food) + p.nu * births * by_food(0.0)
        grazing = p.nu * f * self.moment(2, p.mu + z)
        return (1 - self.offspring(z)) * damping + grazing * births * fecundity


def constant_food(p, food):
    life = Life(p, food)
    rate = brentq(lambda r: life.offspring(r) - 1, 1e-6 - p.mu, 10, **EXACT)
    return {
        "food": food,
        "R0": life.offspring(),
        "growth_rate": rate,
        "age_at_maturity": life.maturity,
    }


def at_replacement(p):
    """The life at the food for which R0 is 1."""
    least = p.F_h * p.l_j / (p.l_m - p.l_j)  # with less, nobody matures
    return Life(p, brentq(lambda x: Life(p, x).offspring() - 1, least * (1 + 1e-9), 10, **EXACT))


def equilibrium(**changes):
    p = Daphnia(**changes)
    life, roots = at_replacement(p), []
    for frequency in np.arange(0.02, 3, 0.02):  # roots lie about 2π / maturity apart
        with contextlib.suppress(RuntimeError), np.errstate(all="ignore"):
            roots.append(newton(life.characteristic, 1j * frequency, tol=1e-13))
    leading = max((z for z in roots if abs(life.characteristic(z)) < 1e-9), key=np.real)
    return {
        "changes": changes,
        "food": life.food,
        "birth_rate": life.birth_rate(),
        "number": life.birth_rate() * life.moment(0, p.mu),
        "adults": life.birth_rate() * life.moment(0, p.mu, life.maturity),
        "age_at_maturity": life.maturity,
        "leading_eigenvalue": [leading.real, abs(leading.imag)],
    }


def boundaries(mu):
    """On logistic food the determinant is linear in 1 / K. At a Hopf point its root is real."""
    one, half = (at_replacement(Daphnia(mu=mu, K=K, resource="logistic")) for K in (1.0, 2.0))

    def inverse_K(frequency):
        at_one, at_half = one.characteristic(1j * frequency), half.characteristic(1j * frequency)
        return 1 - at_one / (at_one - at_half) / 2

    grid = np.arange(0.01, 3, 0.001)
    turns = np.flatnonzero(np.diff(np.sign(inverse_K(grid).imag)))
    found = [brentq(lambda w: inverse_K(w).imag, grid[k], grid[k + 1], **EXACT) for k in turns]
    K, frequency = min((K, w) for w in found if (K := 1 / inverse_K(w).real) > one.food)
    return {"mu": mu, "existence_K": one.food, "hopf_K": K, "hopf_frequency": frequency}


def run(p, days, steps_a_day):
    """Daily food and number from the standard start, by the method of characteristics.

    Each individual's length is a(t) + c exp(-γt), where c is fixed at birth and falls from each
    birth to the next. S_k sums c^k exp(μs) over the births at all times s so far. That gives the
    total of l² over everybody, and its value when the youngest adult was born gives that over the
    adults. The classical Runge-Kutta method advances food, a and the three sums.
    """
    minus_c, sums = array("d", [-p.l_b]), [array("d", [0.0]) for _ in range(3)]
    founders = [START_NUMBER * START_LENGTH**k for k in range(3)]

    def born_by(c):  # the sums over those with a larger c, linear within a step
        k = bisect.bisect(minus_c, -c)
        if k == 0:
            return 0.0, 0.0, 0.0
        share = (-c - minus_c[k - 1]) / (minus_c[k] - minus_c[k - 1])
        return [S[k - 1] + share * (S[k] - S[k - 1]) for S in sums]

    def rates(t, y, founders_breed):
        (food, a, *everybody), fading, alive = y, math.exp(-p.gamma * t), math.exp(-p.mu * t)
        f, c = food / (p.F_h + food), (p.l_b - a) / fading

        def squares(S):
            return alive * (a * a * S[0] + 2 * a * fading * S[1] + fading * fading * S[2])

        first = squares(founders)
        births = p.r_m * f * (squares(born_by((p.l_j - a) / fading)) + founders_breed * first)
        grazing, new = p.nu * f * (squares(everybody) + first), births / alive
        return p.regrowth(food) - grazing, p.gamma * (p.l_m * f - a), new, new * c, new * c * c

    def are_founders_adult(t, y):
        return y[1] + START_LENGTH * math.exp(-p.gamma * t) > p.l_j

    def step(t, y, h):
        breed = are_founders_adult(t, y)
        k = [rates(t, y, breed)]
        for part in (h / 2, h / 2, h):
            k.append(rates(t + part, [x + part * v for x, v in zip(y, k[-1], strict=True)], breed))
        end = [x + h * (a + 2 * b + 2 * c + d) / 6 for x, a, b, c, d in zip(y, *k, strict=True)]
        if are_founders_adult(t + h, end) != breed and h > 1e-10:  # births jump within this step
            return step(t + h / 2, step(t, y, h / 2), h / 2)
        minus_c.append((end[1] - p.l_b) * math.exp(p.gamma * (t + h)))
        assert minus_c[-1] > minus_c[-2], "Newborns shrink, so length is not ordered by age."
        for S, value in zip(sums, end[2:], strict=True):
            S.append(value)
        return end

    y, rows = [START_FOOD, 0.0, 0.0, 0.0, 0.0], [(START_FOOD, START_NUMBER)]
    for day in range(days):
        for k in range(steps_a_day):
            y = step(day + k / steps_a_day, y, 1 / steps_a_day)
        rows.append((y[0], (START_NUMBER + y[2]) * math.exp(-p.mu * (day + 1))))
    return np.array(rows)


def gradients(steps_a_day, **at):
    """Central differences, over a change that is large beside the error of a run."""
    found = {"at": at, "mean_number_days_1_to_200": {}, "food_day_200": {}}
    for name, value in at.items():
        change = 1e-4 * value
        up, down = (
            run(Daphnia(resource="logistic", **at | {name: x}), 200, steps_a_day)
            for x in (value + change, value - change)
        )
        food, number = (up - down).T / (2 * change)
        found["mean_number_days_1_to_200"][name] = number[1:].mean()
        found["food_day_200"][name] = food[-1]
    return found
