"""The few numbers that stand for a state of the yearly map: its variables and lineages' sizes."""

import numpy as np

from ..equilibrium.coordinates import Unknowns
from ..equilibrium.map_newton import Begin
from ..equilibrium.map_slopes import Slopes, membership
from ..equilibrium.period_map import YearlyMap

_REFILL = 12  # periods in which those that do not breed get their size from the others


class Amounts(Unknowns):
    """A population that does not breed is no unknown: its size follows from the rest.

    Attributes:
        sums: a row for each unknown, which gives it from a flat state.
        entries: likewise, with ones at everything that describes it.
    """

    def __init__(self, year: YearlyMap) -> None:
        places, members = year.places.environment, [m for m in year.members if m.breeds]
        signed = [name for name in places if name in year.scope.blueprint.layout.signed]
        variables, lineages = (
            tuple(", ".join(m.names) for m in members if m.is_population == kind)
            for kind in (False, True)
        )
        super().__init__(year.scope, year.outputs, (*signed, *variables), (), lineages)
        self._breeds = np.array([m.breeds for m in year.members], bool)
        self._signed = np.eye(year.size)[[int(places[name]) for name in signed]]
        self._follows = membership(year)[~self._breeds].sum(axis=0) > 0
        self.sums = np.vstack([self._signed, membership(year)[self._breeds]])
        self.entries = np.vstack([self._signed, year.entries[self._breeds]])

    def names_of(self, chosen: np.ndarray) -> tuple[str, ...]:
        return tuple(name for names in super().names_of(chosen) for name in names.split(", "))

    def begin(
        self, values: np.ndarray, near: np.ndarray, usual: np.ndarray, slopes: Slopes, afresh: bool
    ) -> Begin:
        """An attempt that holds the unknowns at these values. `afresh` if others were present."""
        pins, fixed = np.zeros(len(self._breeds)), self._signed.any(axis=0)
        pins[self._breeds] = values[self.is_abundance]
        # What was empty has no distribution to scale.
        point = np.where(self.entries.T @ (self.sums @ near == 0) > 0, usual, near)
        point = np.where(fixed, values[~self.is_abundance] @ self._signed, point)
        refills = bool(afresh and self._follows.any())
        point = np.where(self._follows & refills, 0.0, point)
        return Begin(point, pins, fixed, _REFILL * refills, np.zeros(len(pins), bool), slopes)

    def released(self, begin: Begin, absent: np.ndarray) -> Begin:
        """The same attempt from the same amounts, but holding only those who are absent."""
        sums = self.sums[self.is_abundance]
        factors = begin.pins[self._breeds] / (sums @ begin.point)
        point = begin.point * np.where(sums.any(axis=0), factors @ sums, 1.0)
        pins = begin.pins.copy()
        pins[self._breeds] *= absent[self.is_abundance]
        return begin._replace(point=point, pins=pins, fixed=np.zeros_like(begin.fixed))

    def jacobian(
        self, point: np.ndarray, gains: np.ndarray, slopes: Slopes, by_parameters: np.ndarray
    ) -> np.ndarray:
        """Of the gains, by the unknowns and two parameters.

        It comes from the implicit function theorem on image = point + shares * gains, where the
        shares are those of each amount in its unknown.
        """
        amounts, active = self.sums @ point, slopes.active
        scale, sums = slopes.scale[active], self.sums[:, active]
        is_empty = ~sums.any(axis=1)
        units = np.where(is_empty, 1.0, sums @ scale)
        rates = np.where(self.is_abundance & (amounts > 0), gains / units, 0.0)
        inner = slopes.image[active][:, active] - np.diag(1 + rates @ sums)
        matrix = np.block(
            [[inner, -sums.T], [sums * scale / units[:, None], -np.diag(1.0 * is_empty)]]
        )
        pushes = np.block([
            [-sums.T * rates, -by_parameters[active] / scale[:, None]],
            [np.eye(self.size), np.zeros((self.size, 2))],
        ])  # fmt: skip
        try:
            changes = np.linalg.solve(matrix, pushes)[len(scale) :]
        except np.linalg.LinAlgError:
            return np.full((self.size, self.size + 2), np.nan)
        return changes * units[:, None] / np.append(units, [1.0, 1.0])
