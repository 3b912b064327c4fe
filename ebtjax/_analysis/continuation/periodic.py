"""Curves of fixed points of the period map, in a few unknowns: variables and lineages' sizes.

With those held, the rest of the state is settled by Newton's method. The conditions are what each
of them then gains in a period. That is a Lyapunov-Schmidt reduction: with S summing a state x to
the unknowns u, and w the share of each amount in its unknown, the gains g solve

    P(x) = x + w g,    S x = u,

and the implicit function theorem on these two gives the Jacobian of g.
"""

import functools
from collections import deque
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ..._engine.compiling.kernels import in_kernels
from ..._engine.loop.outputs import output_of
from ..._errors import SolverError
from ..equilibrium.balance import Coordinates
from ..equilibrium.equilibrium import solve
from ..equilibrium.map_newton import DWINDLED, NEGLIGIBLE, MapStart, attempt, usual_point
from ..equilibrium.map_search import judge, why_no_fixed_point
from ..equilibrium.map_slopes import MapSlopes
from ..equilibrium.period_map import PeriodMap
from ..equilibrium.search import Answer
from ..numerics.arrays import HostMask, HostMatrix, HostVector, Parameters, Roots, Vector
from ..numerics.derivatives import DIFFERENCE_STEP, difference_quotient, on_host
from ..stability.stability import floquet_exponents
from .problem import FIRST, FREQUENCY, CurvePoint, EquilibriumProblem, Position, Ranges, Varied

_REFILL = 12  # periods in which those that do not breed get their size from the others
_LEAST_VALUE = 1e-3  # of its range: the size that a parameter near zero is taken to have
_NO_GAIN = 1e-6  # a relative gain, or slope of one, that is within the error of the differences
_ON_CIRCLE, _ON_REAL_AXIS = 1e-8, 1e-9  # for the logarithm of a multiplier: what is rounding
_KEPT_SLOPES = 8  # they are large

_State = Float[np.ndarray, " entries"]  # a flat vector of the period map


class _Settled(NamedTuple):
    position: Position
    state: _State
    gains: HostVector
    outputs: Float[np.ndarray, " outputs"]
    slopes: MapSlopes


class _Sizes(Coordinates):
    """A population that does not breed is no unknown: its size follows from the rest.

    Attributes:
        signed: a row for each variable that may be negative, which picks it from a state.
        sums: likewise for each unknown; it is S.
        entries: likewise, with ones at everything that describes it.
    """

    def __init__(self, period_map: PeriodMap) -> None:
        places, structure = period_map.variable_places(), period_map.structure
        signed = [name for name in places if output_of(name) in structure.layout.signed]
        breeding = [each for each in period_map.components if each.breeds]
        variables = (*signed, *(each.names[0] for each in breeding if not each.is_population))
        lineages = tuple(", ".join(each.names) for each in breeding if each.is_population)
        super().__init__(structure, period_map.outputs, variables, felt=(), populations=lineages)
        self.signed = np.eye(period_map.size)[[int(places[name]) for name in signed]]
        self.sums = np.vstack([self.signed, period_map.amounts[period_map.breeds]])
        self.entries = np.vstack([self.signed, period_map.entries[period_map.breeds]])

    def names_of(self, chosen: HostMask) -> tuple[str, ...]:
        return tuple(name for names in super().names_of(chosen) for name in names.split(", "))


class PeriodicProblem(EquilibriumProblem):
    def __init__(self, period_map: PeriodMap, base: HostVector, ranges: Ranges) -> None:
        self._map, self._sizes, self._trouble = period_map, _Sizes(period_map), 0
        super().__init__(self._sizes, base, ranges)
        if period_map.boxed:
            self.tolerance, self.noise = period_map.noise / 100, period_map.noise
        middle = self.parameters(self.ranges.mean(axis=1))
        self._usual_state = np.asarray(_usual_point(period_map, middle))
        self.usual = self._sizes.sums @ self._usual_state, self._sizes.is_abundance
        self._equilibria: list[tuple[Position, _State]] = []
        self._recent: deque[tuple[Position, MapSlopes]] = deque(maxlen=_KEPT_SLOPES)

    def search(self, values: Varied, guess: Any) -> Position | None:
        answer = on_host(solve(self._map, self.parameters(values), guess))
        self._trouble = int(answer.trouble) or self._trouble
        if not answer.rank:
            return None
        state, slopes = answer.values[: self._map.size], answer.details
        position = self.position(self._sizes.sums @ state, values)
        # The scales still hold the distribution of those who have dwindled away.
        state = np.where(self._map.is_amount & (slopes.active > 0), slopes.scale, state)
        self._equilibria.append((position, state))
        self._recent.append((position, slopes))
        return position

    def evaluate(self, position: Position) -> CurvePoint:
        size, absent, settled = self._sizes.size, self._absent(position), self._settle(position)
        jacobian = np.full((size, size + 3), np.nan)
        if settled is None:
            outputs = np.full(len(self._map.outputs), np.nan)
            return CurvePoint(position, residual=jacobian[:, 0], jacobian=jacobian, outputs=outputs)
        jacobian[:, :FREQUENCY], jacobian[:, FREQUENCY] = self._jacobian(settled), 0.0
        # Between the rare and the others, rounding leaves nothing of the slopes.
        jacobian[:, :size][np.not_equal.outer(absent, absent)] = 0.0
        self._refuse_dependents(jacobian[:, :size], absent)
        is_nothing = absent & (np.abs(settled.gains) < DWINDLED * self.usual[0])
        gains = np.where(is_nothing, 0.0, settled.gains)
        return CurvePoint(position, residual=gains, jacobian=jacobian, outputs=settled.outputs)

    def nearer(self, position: Position) -> Position | None:
        # The distribution can fold where the curve does not. It then has no solution beside the
        # curve, so the amounts must be set free to reach it.
        settled = self._settle(position, holding=False)
        if settled is None or np.any(self._absent(settled.position) != self._absent(position)):
            return None
        return settled.position

    def unstable_count(self, position: Position, margin: float = 0.0) -> float:
        roots = self._exponents(position)
        roots = roots[~(np.real(roots) * self._map.period <= margin + _ON_CIRCLE)]
        # A negative multiplier stands for a pair of exponents, as any oscillation does.
        return len(roots) + sum(self.oscillation(root.imag) == "flip" for root in roots)

    def leading(self, position: Position) -> complex:
        return self._exponents(position)[0]

    def hopf_test(self, position: Position) -> Float[np.ndarray, "2"]:
        """The way from iω to the nearest exponent."""
        roots = self._exponents(position)
        gaps = np.real(roots) + 1j * (np.abs(np.imag(roots)) - position[FREQUENCY])
        nearest = gaps[np.argmin(np.abs(gaps))]
        return np.array([nearest.real, nearest.imag]) * self._map.period

    def flip_test(self, position: Position) -> float:
        """det(I + J)."""
        slopes = self._of_residents(position)
        if slopes is None:
            return np.nan
        matrix = slopes.image[slopes.active > 0][:, slopes.active > 0]
        return np.linalg.det(np.eye(len(matrix)) + matrix)

    def oscillation(self, frequency: float) -> str:
        return "flip" if abs(abs(frequency) * self._map.period - np.pi) < _ON_REAL_AXIS else "hopf"

    def why_not(self) -> str:
        return why_no_fixed_point(self._trouble)

    def why_stalled(self) -> str:
        return " " + self.why_not() if self._trouble else ""

    def _absent(self, position: Position) -> HostMask:
        return self._sizes.is_abundance & (position[..., :FIRST] == 0)

    def _settle(self, position: Position, holding: bool = True) -> _Settled | None:
        """The state that goes with the unknowns. Without `holding`, only the absent are held."""
        sums, absent = self._sizes.sums, self._absent(position)
        if np.any(self._sizes.is_abundance & ~(position[:FIRST] >= 0)):
            return None
        parameters, start = self.parameters(position[FIRST:]), self._start(position, holding)
        state, image, answer = on_host(_settled(self._map, parameters, self._usual_state, start))
        self._trouble = int(answer.trouble) or self._trouble
        if not answer.rank:
            return None
        kept, outputs = answer.values[: len(state)], answer.values[len(state) :]
        position = position if holding else np.append(sums @ kept, position[FIRST:])
        self._recent.append((position, answer.details))
        gains = sums @ (image - state)
        if np.all(absent | (np.abs(gains) <= _NO_GAIN * self.scale(position)[:FIRST])):
            self._equilibria.append((position, state))
        return _Settled(position, state=state, gains=gains, outputs=outputs, slopes=answer.details)

    def _start(self, position: Position, holding: bool) -> MapStart:
        """From the nearest known equilibrium, preferring one in which the same are present."""
        sizes, breeds, absent = self._sizes, self._map.breeds, self._absent(position)
        known = np.array([at for at, _ in self._equilibria])
        scale = np.maximum(np.abs(known), own := self.scale(position))
        scale[:, FIRST:] = own[FIRST:]
        unlike = np.sum(self._absent(known) != absent, axis=1)
        nearest = np.argmin(np.abs((known - position) / scale)[:, :FREQUENCY].sum(axis=1) + unlike)
        values = np.where(absent, NEGLIGIBLE * self.usual[0], position[:FIRST])
        near, fixed = self._equilibria[nearest][1], sizes.signed.any(axis=0)
        # What was empty has no distribution to scale.
        state = np.where(sizes.entries.T @ (sizes.sums @ near == 0) > 0, self._usual_state, near)
        state = np.where(fixed, values[~sizes.is_abundance] @ sizes.signed, state)
        follows = self._map.amounts[~breeds].any(axis=0) & (unlike[nearest] > 0)
        state[follows] = 0.0
        if not holding:
            sums = sizes.sums[sizes.is_abundance]
            factors = values[sizes.is_abundance] / (sums @ state)
            state *= np.where(sums.any(axis=0), factors @ sums, 1.0)
        pins = np.zeros(len(breeds))
        pins[breeds] = (values * (absent | holding))[sizes.is_abundance]
        start = MapStart(state, pins=pins, fixed=fixed & holding, slopes=self._recent[-1][1])
        return start._replace(warm_up=_REFILL * follows.any())

    def _jacobian(self, settled: _Settled) -> Float[np.ndarray, "unknowns unknowns+2"]:
        sizes, slopes, active = self._sizes, settled.slopes, settled.slopes.active > 0
        scale, sums = np.asarray(slopes.scale[active]), sizes.sums[:, active]
        is_empty = ~sums.any(axis=1)
        units = np.where(is_empty, 1.0, sums @ scale)
        is_there = sizes.is_abundance & (sizes.sums @ settled.state > 0)
        rates = np.where(is_there, settled.gains / units, 0.0)
        inner = slopes.image[active][:, active] - np.diag(1 + rates @ sums)
        summing = [sums * scale / units[:, None], -np.diag(1.0 * is_empty)]
        by_parameters = self._by_parameters(settled)[active] / scale[:, None]
        pushes = np.block([[-sums.T * rates, -by_parameters], [np.eye(sizes.size, sizes.size + 2)]])
        try:
            changes = np.linalg.solve(np.block([[inner, -sums.T], summing]), pushes)[len(scale) :]
        except np.linalg.LinAlgError:
            return np.full((sizes.size, sizes.size + 2), np.nan)
        return changes * units[:, None] / np.append(units, [1.0, 1.0])

    def _by_parameters(self, settled: _Settled) -> Float[np.ndarray, "entries 2"]:
        """The slopes of the image, by differences that stay within the ranges."""
        values, slopes = settled.position[FIRST:], np.zeros((self._map.size, 2))

        def image(change: np.ndarray, side: int) -> _State:
            parameters = self.parameters(values + side * change)
            return np.asarray(_image(self._map, parameters, settled.state))

        for k, span in enumerate(self.spans):
            step = DIFFERENCE_STEP * max(abs(values[k]), _LEAST_VALUE * span)
            at = functools.partial(image, step * np.eye(len(values))[k])
            slopes[:, k] = difference_quotient(at, step, *(abs(values[k] - self.ranges[k]) >= step))
        return slopes

    def _refuse_dependents(self, jacobian: HostMatrix, absent: HostMask) -> None:
        """A rare lineage that another rare one feeds has no distribution of its own."""
        usual, names = np.abs(self.usual[0]), self._sizes.owners
        is_fed = np.abs(jacobian - np.diag(np.diag(jacobian))) * usual > _NO_GAIN * usual[:, None]
        if pairs := np.argwhere(is_fed & (absent & self._sizes.is_birth)[:, None]).tolist():
            fed, feeder = pairs[0]
            raise SolverError(
                f"{names[fed]} breeds and is also fed by {names[feeder]}. Where both are absent, "
                "their invasion cannot be followed. Choose a range in which one of them persists."
            )

    def _of_residents(self, position: Position) -> MapSlopes | None:
        known = [x for at, x in self._recent if np.all(at[:FREQUENCY] == position[:FREQUENCY])]
        if not known and self._settle(position) is None:
            return None
        slopes = known[-1] if known else self._recent[-1][1]
        is_resident = self._sizes.entries.T @ self._absent(position) == 0
        return slopes._replace(active=slopes.active * is_resident)

    def _exponents(self, position: Position) -> Roots:
        slopes = self._of_residents(position)
        if slopes is None:
            return np.array([complex(np.nan)])
        return np.append(*floquet_exponents(slopes, self._map.period))


_usual_point = jax.jit(usual_point, static_argnums=0)


@functools.partial(jax.jit, static_argnums=0)
def _settled(
    period_map: PeriodMap, parameters: Parameters, usual: Vector, start: MapStart
) -> tuple[Vector, Vector, Answer]:
    last = attempt(period_map, parameters, usual, start)
    return last.state.point, last.state.seen.image, judge(period_map, usual, last)


@functools.partial(jax.jit, static_argnums=0)
def _image(period_map: PeriodMap, parameters: Parameters, point: Vector) -> Vector:
    return in_kernels(lambda: period_map.image(parameters, point).point)
