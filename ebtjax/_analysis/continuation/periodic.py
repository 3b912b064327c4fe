"""Curves of fixed points of the yearly map.

With the variables and the size of each lineage held, the rest of the state is settled. The
conditions are what each of them then gains in a period.
"""

import functools
from collections import deque
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ..._errors import SolverError
from ..equilibrium.balance_search import Rank
from ..equilibrium.equilibrium import first_point
from ..equilibrium.map_newton import DWINDLED, NEGLIGIBLE, Begin, attempt, usual_point
from ..equilibrium.map_search import fixed_point, judge, why_no_fixed_point
from ..equilibrium.map_slopes import Slopes, membership
from ..equilibrium.period_map import YearlyMap
from ..stability.stability import exponents
from .amounts import Amounts
from .problem import FIRST, FREQUENCY, Family, Spot

_NUDGE = 1e-6  # of a parameter, or of a thousandth of its range


class _Settled(NamedTuple):
    position: np.ndarray
    point: np.ndarray
    image: np.ndarray
    outputs: np.ndarray
    slopes: Slopes


class PeriodicFamily(Family):
    def __init__(self, year: YearlyMap, *others: Any) -> None:
        self._year, self._amounts = year, Amounts(year)
        super().__init__(self._amounts, *others)
        self._usual_point = np.asarray(_usual_point(year, self.middle))
        self._equilibria: list[tuple[np.ndarray, np.ndarray]] = []  # positions and states
        self._recent: deque[tuple[np.ndarray, Slopes]] = deque(maxlen=8)  # slopes are large
        self._trouble = 0

    @property
    def usual(self) -> tuple[np.ndarray, np.ndarray]:
        return self._amounts.sums @ self._usual_point, self.unknowns.is_abundance

    def search(self, values: Any, guess: Any) -> np.ndarray | None:
        year, parameters = self._year, self.parameters(self.position(0.0, values))
        solved = fixed_point(year, parameters, first_point(year, guess))
        found, ((rank, trouble), slopes) = jax.tree.map(np.asarray, solved)
        self._trouble = int(trouble) or self._trouble
        if rank == Rank.NONE:
            return None
        point, slopes = found[: year.size], slopes._replace(active=slopes.active > 0)
        position = self.position(self._amounts.sums @ point, values)
        # The scales still hold the distribution of those who have dwindled away.
        is_amount = membership(year).sum(axis=0) > 0
        self._equilibria.append(
            (position, np.where(is_amount & slopes.active, slopes.scale, point))
        )
        self._recent.append((position, slopes))
        return position

    def spot(self, position: np.ndarray) -> Spot:
        size, settled = self.unknowns.size, self._settle(position)
        if settled is None:
            nothing = np.full((size, size + 3), np.nan)
            return Spot(position, nothing[:, 0], nothing, np.full(len(self._year.outputs), np.nan))
        point, absent = settled.point, self._absent(position)
        gains = self._amounts.sums @ (settled.image - point)
        by_parameters = self._by_parameters(position, point)
        jacobian = self._amounts.jacobian(point, gains, settled.slopes, by_parameters)
        # Between the rare and the others, rounding leaves nothing of the slopes.
        jacobian[:, :size][np.not_equal.outer(absent, absent)] = 0.0
        self._refuse_dependents(jacobian[:, :size], absent)
        is_nothing = absent & (np.abs(gains) < DWINDLED * self.usual[0])
        jacobian = np.pad(jacobian, ((0, 0), (0, 1)))
        return Spot(position, np.where(is_nothing, 0.0, gains), jacobian, settled.outputs)

    def nearer(self, position: np.ndarray) -> np.ndarray | None:
        # The distribution can fold where the curve does not. It then has no solution beside the
        # curve, so the amounts must be set free to reach it.
        settled = self._settle(position, holding=False)
        if settled is None or np.any(self._absent(settled.position) != self._absent(position)):
            return None
        return settled.position

    def unstable_count(self, position: np.ndarray, margin: float = 0.0) -> float:
        roots = self._exponents(position)
        roots = roots[~(np.real(roots) * self._year.period <= margin + 1e-8)]
        # A negative multiplier stands for a pair of exponents, as any oscillation does.
        return len(roots) + sum(self.oscillation(root.imag) == "flip" for root in roots)

    def leading(self, position: np.ndarray) -> complex:
        return self._exponents(position)[0]

    def on_axis(self, position: np.ndarray) -> np.ndarray:
        roots = self._exponents(position)
        gaps = np.real(roots) + 1j * (np.abs(np.imag(roots)) - position[FREQUENCY])
        nearest = gaps[np.argmin(np.abs(gaps))]
        return np.array([nearest.real, nearest.imag]) * self._year.period

    def flip_test(self, position: np.ndarray) -> float:
        slopes = self._of_residents(position)
        if slopes is None:
            return np.nan
        matrix = slopes.image[slopes.active][:, slopes.active]
        return np.linalg.det(np.eye(len(matrix)) + matrix)

    def oscillation(self, frequency: float) -> str:
        return "flip" if abs(abs(frequency) * self._year.period - np.pi) < 1e-9 else "hopf"

    def why_not(self) -> str:
        return why_no_fixed_point(self._trouble)

    def why_stalled(self) -> str:
        return f" {self.why_not()}" if self._trouble else ""

    def _absent(self, position: np.ndarray) -> np.ndarray:
        return self.unknowns.is_abundance & (position[..., :FIRST] == 0)

    def _settle(self, position: np.ndarray, holding: bool = True) -> _Settled | None:
        """The state that goes with the unknowns, found from the nearest equilibrium."""
        if np.any(self.unknowns.is_abundance & ~(position[:FIRST] >= 0)):
            return None
        known, absent = np.array([at for at, _ in self._equilibria]), self._absent(position)
        scale = np.maximum(np.abs(known), self.scale(position))
        scale[:, FIRST:] = self.scale(position)[FIRST:]
        unlike = np.sum(self._absent(known) != absent, axis=1)
        nearest = np.argmin(np.abs((known - position) / scale)[:, :FREQUENCY].sum(axis=1) + unlike)
        values = np.where(absent, NEGLIGIBLE * self.usual[0], position[:FIRST])
        near, slopes = self._equilibria[nearest][1], self._recent[-1][1]
        begin = self._amounts.begin(values, near, self._usual_point, slopes, unlike[nearest] > 0)
        if not holding:
            begin = self._amounts.released(begin, absent)
        found = _pinned(self._year, self.parameters(position), self._usual_point, begin)
        point, image, answer = jax.tree.map(np.asarray, found)
        self._trouble = int(answer.trouble) or self._trouble
        if answer.rank == Rank.NONE:
            return None
        if not holding:
            position = np.append(self._amounts.sums @ answer.values[: len(point)], position[FIRST:])
        self._recent.append((position, answer.slopes))
        gains = np.abs(self._amounts.sums @ (image - point))
        if np.all(absent | (gains <= 1e-6 * self.scale(position)[:FIRST])):
            self._equilibria.append((position, point))
        return _Settled(position, point, image, answer.values[self._year.size :], answer.slopes)

    def _by_parameters(self, position: np.ndarray, point: np.ndarray) -> np.ndarray:
        """The slopes of the image, by differences that stay within the ranges."""
        slopes, parameters = np.zeros((len(point), 2)), self.parameters(position)
        for k, (lowest, highest) in enumerate(self.ranges):
            value = position[FIRST + k]
            nudge = _NUDGE * max(abs(value), 1e-3 * (highest - lowest))
            down = 0.0 if abs(value - lowest) < nudge else -nudge
            up = 0.0 if abs(value - highest) < nudge else nudge
            before, after = (
                np.asarray(_image(self._year, parameters + change * self.directions[k], point))
                for change in (down, up)
            )
            slopes[:, k] = (after - before) / (up - down)
        return slopes

    def _refuse_dependents(self, jacobian: np.ndarray, absent: np.ndarray) -> None:
        """A rare lineage that another rare one feeds has no distribution of its own."""
        usual, names = np.abs(self.usual[0]), self.unknowns.owners
        is_fed = np.abs(jacobian - np.diag(np.diagonal(jacobian))) * usual > 1e-6 * usual[:, None]
        for fed, feeder in np.argwhere(is_fed & (absent & self.unknowns.is_birth)[:, None]):
            raise SolverError(
                f"{names[fed]} breeds and is also fed by {names[feeder]}. Where both are absent, "
                "their invasion cannot be followed. Choose a range in which one of them persists."
            )

    def _of_residents(self, position: np.ndarray) -> Slopes | None:
        known = [s for at, s in self._recent if np.all(at[:FREQUENCY] == position[:FREQUENCY])]
        settled = known or self._settle(position)
        if not settled:
            return None
        slopes = settled.slopes if isinstance(settled, _Settled) else settled[-1]
        is_rare = self._amounts.entries.T @ self._absent(position) > 0
        return slopes._replace(active=slopes.active & ~is_rare)

    def _exponents(self, position: np.ndarray) -> np.ndarray:
        slopes = self._of_residents(position)
        if slopes is None:
            return np.array([complex(np.nan)])
        return np.append(*exponents(slopes, self._year.period))


_usual_point = jax.jit(usual_point, static_argnums=0)


@functools.partial(jax.jit, static_argnums=0)
def _pinned(year: YearlyMap, parameters: Array, usual: Array, begin: Begin) -> tuple[Any, ...]:
    found = attempt(year, parameters, usual, begin)
    return found.point, found.last.image, judge(year, usual, found)


@functools.partial(jax.jit, static_argnums=0)
def _image(year: YearlyMap, parameters: Array, point: Array) -> Array:
    return year.image(parameters, point).point
