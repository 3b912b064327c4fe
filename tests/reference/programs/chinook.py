"""The size-structured chinook of de Roos & Persson (2004), Tables 2.1 to 2.4, by year class."""

import numpy as np
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq

S_0, S_MAX, GAMMA, BETA = 0.16, 2.5, 0.4, 700.0
MU_0, MU_INF, S_MU = 2.0, 1.0, 0.5
ALPHA, F_H, RHO, K = 1.0, 0.5, 0.01, 1.0
SPAWNING = np.array([0.0, 0.2, 0.75, 1.0])  # at ages 1 to 4, of those that have not yet spawned


def mortality(size):
    return MU_INF - (MU_INF - MU_0) * np.exp(-size / S_MU)


def without_food():
    """The eggs that one egg leaves at each age give R0, and the multiplier by Euler-Lotka."""

    def size(age):
        return S_MAX - (S_MAX - S_0) * np.exp(-GAMMA * age)

    ages, waiting = np.arange(1, 5), np.cumprod([1.0, *(1 - SPAWNING[:-1])])
    hazards = np.array([quad(lambda a: mortality(size(a)), 0, age)[0] for age in ages])
    eggs = np.exp(-hazards) * waiting * SPAWNING * BETA * size(ages) ** 3
    multiplier = brentq(lambda x: np.sum(eggs / x**ages) - 1, 1.0, 100.0, xtol=1e-14)
    return {"yearly_multiplier": multiplier, "R0": eggs.sum()}


def with_food(years):
    """Food and number right after each spawning, from 0.01 newborns at food 1."""

    def rates(t, y, number):
        food, size, hazard = y[0], y[1:5], y[5:]
        f = food / (F_H + food)
        eaten = ALPHA * f * np.sum(number * np.exp(-hazard) * size**2)
        return [RHO * (K - food) - eaten, *GAMMA * (S_MAX * f - size), *mortality(size)]

    food, number, size, rows = 1.0, np.array([0.01, 0, 0, 0]), np.full(4, S_0), []
    for year in range(years + 1):
        rows.append({"year": year, "food": food, "number": number.sum()})
        first = [food, *size, 0, 0, 0, 0]
        y = solve_ivp(rates, (0, 1), first, "DOP853", args=(number,), rtol=1e-12, atol=1e-14).y
        food, size, number = y[0, -1], y[1:5, -1], number * np.exp(-y[5:, -1])
        eggs = np.sum(number * SPAWNING * BETA * size**3)
        number, size = np.append(eggs, (number * (1 - SPAWNING))[:-1]), np.append(S_0, size[:-1])
    return rows
