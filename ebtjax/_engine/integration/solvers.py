"""Chooses the solver and the controller that the settings name."""

from numbers import Real
from typing import Any

import diffrax

from ..._errors import InputError, advice, unknown_name
from .rosenbrock import Rosenbrock
from .runge_kutta import ClassicalRK4, FusedSolver, Ralston3

_BY_NAME = {
    "ralston": Ralston3,
    "rk4": ClassicalRK4,
    "rosenbrock": Rosenbrock,
    "euler": diffrax.Euler,
    "tsit5": diffrax.Tsit5,
    "kvaerno5": diffrax.Kvaerno5,
}
_DEFAULT_TOLERANCE = 1e-6


def choose_solver(solver: Any, controller: Any) -> tuple[Any, Any]:
    """The solver and controller for these settings. The fused path has no controller."""
    if isinstance(solver, str):
        if solver.lower() not in _BY_NAME:
            raise InputError(unknown_name("solver", solver, _BY_NAME))
        solver = _BY_NAME[solver.lower()]()
    if not isinstance(solver, diffrax.AbstractSolver):
        raise InputError(f"solver must be a name or an object like diffrax.Tsit5(), not {solver}.")
    if controller is None:
        if isinstance(solver, FusedSolver):
            return solver, None
        if not isinstance(solver, diffrax.AbstractAdaptiveSolver):
            return choose_solver(solver, diffrax.ConstantStepSize())
        return solver, diffrax.PIDController(rtol=_DEFAULT_TOLERANCE, atol=_DEFAULT_TOLERANCE)
    if not isinstance(controller, diffrax.AbstractStepSizeController):
        raise InputError("controller must be an object like diffrax.PIDController(rtol=, atol=).")
    if isinstance(controller, diffrax.StepTo):
        raise InputError("The cycle lays out the steps. In place of StepTo, set steps= per cycle.")
    if isinstance(solver, Rosenbrock):
        raise InputError('"rosenbrock" takes no controller. Leave it out, and set step_error=.')
    estimates = isinstance(solver, diffrax.AbstractAdaptiveSolver | FusedSolver)
    adapts = isinstance(controller, diffrax.AbstractAdaptiveStepSizeController)
    # An implicit solver's root finder takes its tolerances from the controller, unless it has any.
    if not adapts and not isinstance(
        getattr(getattr(solver, "root_finder", None), "rtol", 0), Real
    ):
        raise InputError(
            f"{type(solver).__name__} is implicit, and needs an adaptive controller to tell how "
            "closely to solve its equations. Leave out the controller, or for constant steps use "
            + advice('`solver="rosenbrock"` with `step_error=math.inf`.')
        )
    if adapts and not estimates:
        raise InputError(
            f"{type(solver).__name__} has no error estimate for an adaptive controller. Leave out "
            + advice('the controller, or use `solver="tsit5"`.')
        )
    return solver, controller
