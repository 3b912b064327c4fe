"""Explicit Runge-Kutta solvers for diffrax with their stages unrolled, so that XLA fuses them."""

from typing import Any, ClassVar

import diffrax
import jax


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

    def rough_states(
        self, terms: Any, length: Any, y0: Any, args: Any, first: Any, points: tuple[float, ...]
    ) -> list[Any]:
        return midpoint_states(terms, length, y0, args, first, points)

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)


class Ralston3(FusedSolver):
    """Ralston's third-order method (1962, Mathematics of Computation 16:431)."""

    nodes = (0.0, 1 / 2, 3 / 4)
    weights = (2 / 9, 1 / 3, 4 / 9)


class ClassicalRK4(FusedSolver):
    nodes = (0.0, 1 / 2, 1 / 2, 1.0)
    weights = (1 / 6, 1 / 3, 1 / 3, 1 / 6)


def midpoint_states(
    terms: Any, length: Any, y0: Any, args: Any, first: Any, points: tuple[float, ...]
) -> list[Any]:
    """The states at these fractions of a step from time 0, by the midpoint rule's interpolant."""
    middle = terms.vf(0.5 * length, combine(y0, length, [0.5], [first]), args)
    return [combine(y0, length, [p - p * p, p * p], [first, middle]) for p in points]


def combine(base: Any, length: Any, weights: Any, slopes: list[Any]) -> Any:
    """base + length * (the weighted sum of the slopes), for pytrees."""

    def change(*rates: Any) -> Any:
        terms = [(length * weight) * rate for weight, rate in zip(weights, rates, strict=True)]
        return sum(terms[1:], terms[0])

    total = jax.tree.map(change, *slopes)
    return total if base is None else jax.tree.map(lambda y, dy: y + dy, base, total)
