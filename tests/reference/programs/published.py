"""The models of `benchmarks/published`, from the equations in its `.md` files.

Each function gives the rows of that model's table, without the time.
"""

import csv
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp

FOLDER = Path(__file__).parents[3] / "benchmarks/published"


def deb(days=150):
    """Eggs come once a day, so each day's clutch is one exact cohort. Puberty is an event."""
    E_Hp, E_Hb, L_b, L_m, E_m, E_0, a_b = 8.0, 0.08, 0.03, 0.15, 3000.0, 0.3, 2.5
    v, g, p_Am, k_J, kappa, kappa_G, s_G, h_a = 0.1, 2.444, 300.0, 0.002, 0.6, 0.8, 0.1, 2e-4
    supply, h_X, h_egg, h_juvenile, h_adult, omega = 1.0, 0.1, 0.02, 0.05, 0.08, 0.6

    def rates(t, y, is_born, is_adult):
        (number, q, h, L, E, _, E_H), f = y[1:].reshape(7, -1), y[0] / (1 + y[0])
        e = E / E_m
        drive = v * (e / L - 1 / L_m)
        r = ~is_adult * drive / (e + np.where(drive < 0, kappa_G, 1) * g)
        p_R = np.maximum((1 - kappa) * L**3 * E * (v / L - r) - k_J * E_H, 0)
        ageing = (q * s_G * (L / L_m) ** 3 + h_a) * e * (v / L - r) - r * q
        own = [
            ageing,
            q - r * h,
            r * L / 3,
            (p_Am * f - v * E) / L,
            is_adult * p_R,
            ~is_adult * p_R,
        ]
        death = np.where(is_born, h + np.where(is_adult, h_adult, h_juvenile), h_egg)
        food = supply - h_X * y[0] - f * np.sum(is_born * number * L**2)
        return np.concatenate([[food], -death * number, *(is_born * x for x in own)])

    def puberty(t, y, is_born, is_adult):
        return np.max(y[1:].reshape(7, -1)[-1], where=~is_adult, initial=0) - E_Hp

    puberty.terminal = True
    food, cohorts, laid, is_adult, rows = 2.0, np.empty((7, 0)), [], np.zeros(0, bool), []
    for day in range(days + 1):
        number, buffer = cohorts[0], cohorts[5]
        eggs = np.sum(number * buffer, where=buffer > E_0) / E_0 if day else 1.0
        buffer[buffer > E_0] = 0
        if eggs:
            cohorts = np.column_stack([cohorts, [eggs, 0, 0, L_b, E_m, 0, E_Hb]])
            laid, is_adult = np.append(laid, day), np.append(is_adult, False)
        number, _, _, L, E, *_ = cohorts
        rows.append((food, number.sum(), np.sum(number * L**3 * (1 + omega * E / E_m))))
        t = day
        while t < day + 1:  # eggs hatch at half days
            span, stages = (t, np.floor(2 * t + 1) / 2), (t >= laid + a_b, is_adult)
            first = np.append(food, cohorts)
            found = solve_ivp(
                rates, span, first, args=stages, events=puberty, rtol=1e-9, atol=1e-12
            )
            t, food, cohorts = found.t[-1], found.y[0, -1], found.y[1:, -1].reshape(7, -1)
            is_adult = is_adult | (cohorts[-1] > E_Hp * (1 - 1e-9))
    return np.array(rows)


def _ramp(value, low, half):
    z = np.clip(1.5 * (value - low) / (half - low), 0, 3)
    return (z**3 - 3 * np.maximum(z - 1, 0) ** 3 + 3 * np.maximum(z - 2, 0) ** 3) / 6


@np.errstate(invalid="ignore")  # in trial steps that the solver rejects
def _warmth(T, Q, T_max, T_opt):
    D = T_max - T_opt
    k = (D * np.log(Q) * (1 + np.sqrt(1 + 40 / ((D + 2) * np.log(Q))))) ** 2 / 400
    return ((T_max - T) / D) ** k * np.exp(k * (1 - (T_max - T) / D))


def sea_bass(years=40):
    """One cohort a year. The solver's control of its error finds the jumps of the rates."""
    egg, mature = 5.71e-4, (42 / 3.68) ** (1 / 0.366) / 1.8

    def rates(t, y, is_spawner):
        log_number, age, X, Y, G = y[2:].reshape(5, -1)
        m, c, T = 1.8 * X, (Y + G) / X, 12.85 + 5.3 * np.sin(2 * np.pi * (t + 187) / 250)
        length, h = 3.68 * m**0.366, _ramp(age, 13, 18)
        p, f = 1 - _ramp(length, 5, 10), _ramp(length, 30, 35) / 2
        attack = 0.3 * m**0.549 * _warmth(T, 2.16 * m**0.07, 34.5 * m**-0.042, 28.5 * m**-0.044)
        upkeep = 0.03 * m**0.79 * _warmth(T, 1.8 * m**0.077, 34 * m**-0.044, 24.75 * m**-0.03)
        intake = h * (p * y[0] + (1 - p - f) * y[1] + f * 0.5) * attack
        E, q = 0.65 * intake - h * upkeep, np.where(mature <= X, 1.2, 0.8)
        bone = np.minimum(c / q, 1) ** 2 / (1 + q) * np.maximum(E, 0)
        gonads = is_spawner * ((E > 0) | ((0.2 * X >= Y) & (G >= 1e-6))) * (E - bone)
        starving = 0.2 * np.maximum(0.2 / np.maximum(c, 1e-6) - 1, 0)
        death = np.where(age < 13, 0.3 * (1 - _ramp(age, 7, 12)), h * (0.01 + starving))
        eaten = np.exp(log_number) * intake
        food = [0.05 * (1 - y[0]) - eaten @ p, 0.05 * (2.25 - y[1]) - eaten @ (1 - p - f)]
        return np.concatenate([food, -death, np.ones_like(age), bone, E - bone - gonads, gonads])

    food, fish = [0.8, 0.8], np.array([[np.log(35.41217), 1, 3.172222e-4, 2.537778e-4, 0]]).T
    is_spawner, least, rows = np.zeros(1, bool), fish[0] + np.log(1e-9), []
    for day in range(0, 250 * years + 1, 10):
        is_kept = (fish[0] > least) & (fish[3] + fish[4] > 1e-6 * fish[2])
        fish, is_spawner, least = fish[:, is_kept], is_spawner[is_kept], least[is_kept]
        number, (X, Y, G) = np.exp(fish[0]), fish[2:]
        if day % 250 == 200:
            is_spawner = (mature <= X) & (Y + G >= 0.8 * X)
            fish[3:] = np.where(is_spawner, [0.8 * X, Y + G - 0.8 * X], [Y, G])
        eggs = 0.0
        if day % 250 == 0:
            eggs = 0.5 * number @ np.maximum(G, 0) / egg
            G[:] = is_spawner[:] = 0
        # EBTtool reports when the gonads are empty and the eggs are not yet added.
        rows.append((*food, number @ (X + Y + G), number @ ((X + Y + G) * (mature <= X))))
        if eggs:
            fish = np.column_stack([fish, [np.log(eggs), 0, egg / 1.8, 0.8 * egg / 1.8, 0]])
            is_spawner, least = np.append(is_spawner, False), np.append(least, np.log(eggs / 1e9))
        first, span = np.append(food, fish), (day, day + 10)
        y = solve_ivp(rates, span, first, args=(is_spawner,), rtol=1e-8, atol=1e-11).y[:, -1]
        food, fish = y[:2], y[2:].reshape(5, -1)
    return np.array(rows)


def disease(days=100, steps_a_day=500, cells=1000):
    """Euler's method on two grids in x, which move with the healthy and the infected juveniles.

    All juveniles of one class grow alike, so a grid shifts by a cell when they have grown by one.
    Its last cell holds the adults.
    """
    width, h = np.log(10) / cells, 1 / steps_a_day
    numbers, shifts, rows = np.zeros((2, 2 * cells + 1)), np.full(2, 0.5), []
    with (FOLDER / "disease_start.csv").open(encoding="utf-8") as file:
        for row in csv.DictReader(file):
            cell = cells + int(np.floor(float(row["x"]) / width + 1e-6))
            numbers["SI".index(row["population"]), cell] += float(row["number"]) / 1000
    R, is_adult = float(row["R"]), np.arange(2 * cells + 1) == 2 * cells
    lowest = 0.1 * np.exp(width * np.arange(-cells, cells))  # the mass at each cell's lower edge
    for step in range(days * steps_a_day + 1):
        juveniles, adults = numbers[:, :-1] @ lowest * np.exp(width * shifts), numbers[:, -1]
        if step % steps_a_day == 0:
            rows.append((R, *numbers.sum(axis=1), *(juveniles + adults)))
        intake = np.array([1.25, 0.75]) * R / (3 + R)  # of juveniles and of adults
        net = 0.5 * intake - np.array([[0.1], [0.2]])  # (class, stage)
        R += h * (0.1 * (100 - R) - intake @ [juveniles.sum(), adults.sum()])
        births, caught = (
            10 * np.maximum(net[:, 1], 0) @ adults,
            1e-3 * numbers[1].sum() * numbers[0],
        )
        death = 0.015 + np.maximum(-net, 0)
        numbers += h * (
            [-caught, caught] - np.where(is_adult, death[:, 1:], death[:, :1]) * numbers
        )
        numbers[0, cells] += h * births
        shifts += h * np.maximum(net[:, 0], 0) / width
        for k in np.flatnonzero(shifts >= 1):
            numbers[k] = np.concatenate([[0], numbers[k, :-2], [numbers[k, -2:].sum()]])
            shifts[k] -= 1
    return np.array(rows)
