"""What following a curve needs to know of a model, be its equilibria constant or periodic.

A position holds the unknowns, two parameters and a frequency, in that order.
"""

import abc
import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..equilibrium.coordinates import Unknowns

FIRST, SECOND, FREQUENCY = -3, -2, -1


class Spot(NamedTuple):
    position: np.ndarray
    residual: np.ndarray
    jacobian: np.ndarray  # by the whole position
    outputs: np.ndarray
    tangent: Any = None


@dataclass(eq=False)
class Family(abc.ABC):
    """A model with one or two parameters that vary, each within a range."""

    unknowns: Unknowns
    base: np.ndarray  # all parameters
    names: tuple[str, ...]
    ranges: np.ndarray

    @property
    @abc.abstractmethod
    def usual(self) -> tuple[np.ndarray, np.ndarray]:
        """Typical values of the unknowns, and which conditions are per capita."""

    @abc.abstractmethod
    def search(self, values: Any, guess: Any) -> np.ndarray | None:
        """The position of some equilibrium at these values of the parameters."""

    @abc.abstractmethod
    def spot(self, position: np.ndarray) -> Spot:
        """The conditions there, which are NaN if they cannot be evaluated."""

    @abc.abstractmethod
    def unstable_count(self, position: np.ndarray, margin: float = 0.0) -> float:
        """How many of the residents' eigenvalues are right of the axis by this relative margin."""

    @abc.abstractmethod
    def leading(self, position: np.ndarray) -> complex:
        """The residents' rightmost eigenvalue."""

    @abc.abstractmethod
    def on_axis(self, position: np.ndarray) -> np.ndarray:
        """Two numbers that vanish where i times the position's frequency is an eigenvalue."""

    @abc.abstractmethod
    def why_not(self) -> str:
        """What to do when no equilibrium was found."""

    def nearer(self, position: np.ndarray) -> np.ndarray | None:
        """Another start for Newton's method, if it failed from this one."""
        return None

    def is_saddle(self, spot: Spot, present: np.ndarray) -> bool:
        """True only where a real eigenvalue is known to be positive without counting."""
        return False

    def oscillation(self, frequency: float) -> str:
        """The kind of point at which an eigenvalue with this frequency crosses the axis."""
        return "hopf"

    def flip_test(self, position: np.ndarray) -> float:
        """A number that vanishes where a periodic model has the multiplier -1."""
        return 1.0

    def why_stalled(self) -> str:
        return ""

    @functools.cached_property
    def directions(self) -> np.ndarray:
        directions = np.zeros((2, len(self.base)))
        for row, name in enumerate(self.names):
            directions[row, self.unknowns.scope.positions[name]] = 1
        return directions

    @property
    def middle(self) -> np.ndarray:
        """All parameters, in the middle of the ranges."""
        return self.parameters(self.position(0, self.ranges.mean(axis=1)))

    def position(self, point: Any, values: Any) -> np.ndarray:
        position = np.zeros(self.unknowns.size + 3)
        position[:FIRST], position[FIRST : FIRST + len(values)] = point, values
        return position

    def parameters(self, position: np.ndarray) -> np.ndarray:
        return (
            self.base * (1 - self.directions.sum(axis=0))
            + position[FIRST:FREQUENCY] @ self.directions
        )

    def describe(self, position: np.ndarray) -> str:
        values = zip(self.names, position[FIRST:], strict=False)
        return ", ".join(f"{name} = {value:.6g}" for name, value in values)

    def scale(self, position: np.ndarray, least: Any = 0.0) -> np.ndarray:
        """The size of a large change in each entry of a position."""
        scale = np.maximum(np.abs(position), least)
        scale[FIRST : FIRST + len(self.names)] = np.diff(self.ranges).ravel()
        return np.where(scale > 0, scale, 1.0)
