"""An ordinary differential equation whose right-hand side is a search in Python.

The method is diffrax's Tsit5, a Runge-Kutta pair of orders 5 and 4 (Tsitouras 2011, Comput. Math.
Appl. 62), under diffrax's control of the step. Only the loop over its stages is here, since
`diffeqsolve` would have to trace the right-hand side.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import diffrax
import jax
import numpy as np

from .arrays import TINY, HostMatrix, HostVector

_SOLVER = diffrax.Tsit5()
_FIRST_CHANGE = 0.01  # of the scale, in the first step
_LEAST_CHANGE = 1e-3  # of the tolerance: if a shorter step is refused, the solution ends

Field = Callable[[HostVector], HostVector]


def accepted_steps(
    field: Field, state: HostVector, span: HostVector, tolerance: float, scale_of: Field
) -> Iterator[tuple[float, HostVector, Callable[[float], HostVector]]]:
    """Solve dy/dt = field(y). Each step gives its end, the state there, and the state within it.

    The error of a step stays below `tolerance` times `scale_of(y)`. The steps end early where the
    field is NaN just ahead.
    """
    (time, last), slope, tableau = span, field(state), _SOLVER.tableau
    length = _FIRST_CHANGE / (np.abs(slope / scale_of(state)).max() + TINY**0.5)
    while time < last:
        end, scale = min(time + length, last), scale_of(state)
        slopes, new = [slope], state
        for weights in tableau.a_lower:
            slopes.append(field(new := state + (end - time) * np.asarray(weights) @ slopes))
        increments = (end - time) * np.array(slopes)
        error = np.nan_to_num(np.asarray(tableau.b_error) @ increments / scale, nan=np.inf)
        keeps, length = jax.device_get(_judge(end - time, error, tolerance))
        if keeps:
            yield end, new, functools.partial(_between, time, end, state, new, increments)
            time, state, slope = end, new, slopes[-1]  # the last stage is at the step's end
        elif not np.abs(length * slope / scale).max() > _LEAST_CHANGE * tolerance:
            return


@jax.jit
def _judge(length: Any, error: Any, tolerance: Any) -> tuple[Any, Any]:
    """Whether to keep a step with this scaled error, and the length of the next."""
    controller, zero = diffrax.PIDController(rtol=0.0, atol=tolerance), 0 * length
    term: Any = diffrax.ODETerm(lambda *_: 0 * error)
    order: Any = _SOLVER.error_order(term)
    _, memory = controller.init(term, zero, length, 0 * error, length, None, _SOLVER.func, order)
    step = (zero, length, 0 * error, 0 * error, None, error, order, memory)
    keeps, begin, end, *_ = controller.adapt_step_size(*step)
    return keeps, end - begin


def _between(
    begin: float,
    end: float,
    first: HostVector,
    last: HostVector,
    increments: HostMatrix,
    time: float,
) -> HostVector:
    return np.asarray(_interpolate(first, last, increments, (time - begin) / (end - begin)))


@jax.jit
def _interpolate(first: Any, last: Any, increments: Any, share: Any) -> Any:
    step = _SOLVER.interpolation_cls(t0=0.0, t1=1.0, y0=first, y1=last, k=increments)
    return step.evaluate(share)
