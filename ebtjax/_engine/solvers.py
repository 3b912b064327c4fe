"""Explicit Runge-Kutta solvers for diffrax with their stages unrolled, so that XLA fuses them."""

from typing import Any, ClassVar

import diffrax
import jax

from .._errors import InputError, advice, unknown_name


class FusedSolver(diffrax.AbstractSolver):
    """A method whose every stage builds on the one before alone, the second at the midpoint.

    The midpoint rule is then embedded in it, and gives the error estimate. A caller who knows
    the first slope passes it as the solver's state.
    """

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Any] = diffrax.LocalLinearInterpolation
    nodes: ClassVar[tuple[float, ...]]
    weights: ClassVar[tuple[float, ...]]

    def order(self, terms: Any) -> int:
        return len(self.nodes)

    def error_order(self, terms: Any) -> int:
        return 3

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> tuple[Any, Any, Any, None, diffrax.RESULTS]:
        length = t1 - t0
        slopes = [terms.vf(t0, y0, args) if solver_state is None else solver_state]
        for node in self.nodes[1:]:
            stage = combine(y0, length, [node], slopes[-1:])
            slopes.append(terms.vf(t0 + node * length, stage, args))
        y1 = combine(y0, length, self.weights, slopes)
        excess = [weight - (k == 1) for k, weight in enumerate(self.weights)]
        error = combine(None, length, excess, slopes)
        return y1, error, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)


class Ralston3(FusedSolver):
    """Ralston's third-order method (1962, Mathematics of Computation 16:431)."""

    nodes = (0.0, 1 / 2, 3 / 4)
    weights = (2 / 9, 1 / 3, 4 / 9)


class ClassicalRK4(FusedSolver):
    nodes = (0.0, 1 / 2, 1 / 2, 1.0)
    weights = (1 / 6, 1 / 3, 1 / 3, 1 / 6)


_BY_NAME = {
    "ralston": Ralston3,
    "rk4": ClassicalRK4,
    "euler": diffrax.Euler,
    "tsit5": diffrax.Tsit5,
    "kvaerno5": diffrax.Kvaerno5,
}
_DEFAULT_TOLERANCE = 1e-6


def combine(base: Any, length: Any, weights: Any, slopes: list[Any]) -> Any:
    """base + length * (the weighted sum of the slopes), for pytrees."""

    def change(*rates: Any) -> Any:
        terms = [(length * weight) * rate for weight, rate in zip(weights, rates, strict=True)]
        return sum(terms[1:], terms[0])

    total = jax.tree.map(change, *slopes)
    return total if base is None else jax.tree.map(lambda y, dy: y + dy, base, total)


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
            return solver, diffrax.ConstantStepSize()
        return solver, diffrax.PIDController(rtol=_DEFAULT_TOLERANCE, atol=_DEFAULT_TOLERANCE)
    if not isinstance(controller, diffrax.AbstractStepSizeController):
        raise InputError("controller must be an object like diffrax.PIDController(rtol=, atol=).")
    if isinstance(controller, diffrax.StepTo):
        raise InputError("The cycle lays out the steps. In place of StepTo, set steps= per cycle.")
    estimates = isinstance(solver, diffrax.AbstractAdaptiveSolver | FusedSolver)
    if isinstance(controller, diffrax.AbstractAdaptiveStepSizeController) and not estimates:
        raise InputError(
            f"{type(solver).__name__} has no error estimate for an adaptive controller. Leave out "
            + advice('the controller, or use `solver="tsit5"`.')
        )
    return solver, controller
