"""Answers that are computed without the engine."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

from .. import models
from .._accuracy.measures import Series
from .._accuracy.second_solver.extrapolation import reference_solution
from .._accuracy.second_solver.system import Problem
from .._model.model import Model


def by_second_solver(model: Model, outputs: Sequence[str], times: np.ndarray) -> Series:
    """For a model whose births are pulsed, where it is nearly exact."""
    problem = Problem(model, times, {}, model.settings.cycle or np.inf)
    values = reference_solution(problem, outputs, aim=0.0, most_pieces=0).values
    return {name: values[name] for name in outputs}


def blowfly(m: models.Blowfly, times: np.ndarray) -> Series:
    """The delay equation, by the method of steps, from 100 adults and no eggs."""
    pieces = [lambda t: np.array([100 * np.exp(-m.delta * t)])]

    def rate(t: float, adults: np.ndarray) -> np.ndarray:
        parents = pieces[-1](t - m.tau)
        return m.P * parents * np.exp(-parents / m.N_0) - m.delta * adults

    for k in range(1, int(times[-1] // m.tau) + 1):
        span = (k * m.tau, (k + 1) * m.tau)
        options = {"dense_output": True, "rtol": 1e-10, "atol": 1e-14}
        pieces.append(solve_ivp(rate, span, pieces[-1](span[0]), "DOP853", **options).sol)
    return {"number_adult": np.array([pieces[int(t // m.tau)](t)[0] for t in times])}


def deb_equilibrium(m: models.StandardDEB) -> Series:
    """The food at which an egg just replaces itself. The egg's reserve is shot for in time."""
    E_m, L_m = m.p_Am / m.v, m.kappa * m.p_Am / m.p_M

    def rates(_: float, y: np.ndarray, f: float, stage: int) -> list[float]:
        """Of V, E, E_H, q and h, survival, and the lifetime sums of 1, surface and surplus."""
        V, E, E_H, q, h, alive = y[:6]
        r = (m.kappa * E / V * m.v / V ** (1 / 3) - m.p_M) / (m.kappa * E / V + m.E_G)
        p_C, surface = E * (m.v / V ** (1 / 3) - r), (stage > 0) * V ** (2 / 3)
        p_R = (1 - m.kappa) * p_C - m.k_J * E_H
        ageing = (stage > 0) * (q * m.s_G * V / L_m**3 + m.h_a) * p_C / (E_m * V)
        own = [r * V, m.p_Am * f * surface - p_C, (stage < 2) * p_R, ageing - r * q, q - r * h]
        return [*own, -(m.h_b + h) * alive, alive, alive * surface, (stage == 2) * alive * p_R]

    def life(E_0: float, f: float, stages: int) -> np.ndarray:
        y = np.array([1e-24, E_0, 0, 0, 0, 1, 0, 0, 0])
        for stage, level in enumerate([m.E_Hb, m.E_Hp, np.inf][:stages]):
            ends: Any = lambda _, y, *__, level=level: y[2] - level  # noqa: E731
            ends.terminal = True
            options = {"args": (f, stage), "events": ends, "rtol": 1e-9, "atol": 1e-15}
            y = solve_ivp(rates, (0, 20 / m.h_b), y, "DOP853", first_step=1e-9, **options).y[:, -1]
        return y

    def density_at_birth(E_0: float) -> float:
        V, E = life(E_0, 0.0, 1)[:2]
        return E / V / E_m

    least = m.E_Hb / (1 - m.kappa)
    E_0: Any = brentq(lambda x: density_at_birth(x) - m.e_b, 1.1 * least, 10 * least)
    f: Any = brentq(lambda f: m.kappa_R * life(E_0, f, 3)[-1] / E_0 - 1, 0.3, 0.9)
    x, (lifetime, surface) = f / (1 - f), life(E_0, f, 3)[6:8]
    births = (m.supply - m.h_X * x) / (m.clearance * f * surface)
    return {"x": x, "number": births * lifetime, "birth_rate": births, "egg_reserve": E_0}
