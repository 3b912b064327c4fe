"""What following a curve needs to know of a model, be its equilibria constant or periodic.

A position holds the unknowns, two parameters and a frequency, in that order.
"""

import abc
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..equilibrium.balance import Coordinates
from ..numerics.arrays import HostMask, HostVector
from ..numerics.newton import NOISE, TOLERANCE

FIRST, SECOND, FREQUENCY = -3, -2, -1

Position = Float[np.ndarray, " unknowns+3"]
Ranges = Mapping[str, Sequence[float]]  # the lowest and highest value of each parameter
Varied = Sequence[float] | np.ndarray  # the values of the one or two parameters


class CurvePoint(NamedTuple):
    position: Position
    residual: HostVector
    jacobian: Float[np.ndarray, "unknowns unknowns+3"]
    outputs: Float[np.ndarray, " outputs"]
    tangent: Position = np.zeros(0)  # known once the corrector has converged


class CurveProblem(abc.ABC):
    """A model with one or two parameters that vary, each within a range.

    Attributes:
        usual: typical values of the unknowns, and which conditions are per capita.
        directions: a row for each of the two, with a one at its place among all parameters.
    """

    usual: tuple[HostVector, HostMask]
    tolerance, noise = TOLERANCE, NOISE  # of the corrector

    def __init__(self, coordinates: Coordinates, base: HostVector, ranges: Ranges) -> None:
        self.coordinates, self.names = coordinates, tuple(ranges)
        self.ranges = np.array(list(ranges.values()), float)
        self.spans, self.directions = np.diff(self.ranges).ravel(), np.zeros((2, len(base)))
        for row, name in enumerate(self.names):
            self.directions[row, coordinates.structure.places[name]] = 1
        self._others = base * (1 - self.directions.sum(axis=0))

    @abc.abstractmethod
    def evaluate(self, position: Position) -> CurvePoint:
        """The conditions there, which are NaN if they cannot be evaluated."""

    def nearer(self, position: Position) -> Position | None:
        """Another start for Newton's method, if it failed from this one."""
        return None

    def position(self, unknowns: HostVector | float, values: Varied) -> Position:
        position = np.zeros(self.coordinates.size + 3)
        position[:FIRST], position[FIRST : FIRST + len(values)] = unknowns, values
        return position

    def parameters(self, values: Varied) -> Any:
        """All of them, from the values of those that vary. Further values are passed over."""
        return self._others + values[: len(self.names)] @ self.directions[: len(self.names)]

    def describe(self, position: Position) -> str:
        values = zip(self.names, position[FIRST:], strict=False)
        return ", ".join(f"{name} = {value:.6g}" for name, value in values)

    def scale(self, position: Position, least: Position | float = 0.0) -> Position:
        """The size of a large change in each entry of a position."""
        scale = np.maximum(np.abs(position), least)
        scale[FIRST : FIRST + len(self.names)] = self.spans
        return np.where(scale > 0, scale, 1.0)


class EquilibriumProblem(CurveProblem):
    """One whose solutions are equilibria of the model, which have eigenvalues."""

    @abc.abstractmethod
    def search(self, values: Varied, guess: Any) -> Position | None:
        """Some equilibrium at these values of the parameters."""

    @abc.abstractmethod
    def unstable_count(self, position: Position, margin: float = 0.0) -> float:
        """How many of the residents' eigenvalues are right of the axis by this relative margin."""

    @abc.abstractmethod
    def leading(self, position: Position) -> complex:
        """The residents' rightmost eigenvalue."""

    @abc.abstractmethod
    def hopf_test(self, position: Position) -> Float[np.ndarray, "2"]:
        """Vanishes where i times the position's frequency is an eigenvalue."""

    @abc.abstractmethod
    def why_not(self) -> str:
        """What to do when no equilibrium was found."""

    def is_saddle(self, point: CurvePoint, present: HostMask) -> bool:
        """True only where a real eigenvalue is known to be positive without counting."""
        return False

    def oscillation(self, frequency: float) -> str:
        """The kind of point at which an eigenvalue with this frequency crosses the axis."""
        return "hopf"

    def flip_test(self, position: Position) -> float:
        """Vanishes where a periodic model has the multiplier -1."""
        return 1.0

    def why_stalled(self) -> str:
        return ""
