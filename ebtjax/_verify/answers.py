"""Answers that are computed without the engine."""

from collections.abc import Sequence

import numpy as np
from scipy.integrate import solve_ivp

from .. import models
from .._accuracy.measures import Series
from .._accuracy.second_solver.extrapolation import reference_solution
from .._accuracy.second_solver.history import Problem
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
