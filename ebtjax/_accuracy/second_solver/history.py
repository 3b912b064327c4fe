"""One run of the second solver: its stops, its intervals of births and flows, and its outputs.

Continuous births are cut into short intervals. All who are born in one enter as a single group at
its middle, which is the midpoint rule over the time of birth, of second order. Until the interval
ends their number is taken as twice that of its first half; then it is set right. Those who leave a
group by a flow found another in the same way.
"""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._errors import SolverError
from ..._model.model import forcings_of
from ..._model.numbers import rounding_margin
from ..._model.pulse import schedule_from
from ..._model.species import SPECIES
from .effects import flow_arrivals, pulse_times
from .groups import WHOLE, chosen, joined
from .pooling import pooled
from .staircase import smoothing
from .system import FEWEST_PIECES, Problem, System

_ROWS_FOR_A_PIECE = 3  # that a population may have if individuals keep entering it


class Solution(NamedTuple):
    values: dict[str, np.ndarray]  # by output, with time as the first axis
    grain: dict[str, np.ndarray]  # how far each may be off because pieces cross one by one
    unseen: dict[str, np.ndarray]  # how each would differ if the youngest piece were newborn
    pieces: int  # how many groups stood for a part of a continuum
    flickered: bool


def solve(problem: Problem, refinement: int, rtol: float, *, extra: int = 0) -> Solution:
    """A run with `refinement` times the fewest pieces. It needs float64.

    Args:
        extra: more pieces between each two stops and in each cohort, which moves their edges.
    """
    try:
        return _History(problem, refinement, extra, rtol, confine=False).run()
    except SolverError:
        return _History(problem, refinement, extra, rtol, confine=True).run()


class _Founded(NamedTuple):
    """Groups that still take newborns, or those who take one flow."""

    target: str
    rows: np.ndarray
    guess: np.ndarray  # the numbers with which they were founded
    flow: tuple[str, int, np.ndarray] | None = None  # its population and position, and the rows


class _History(System):
    def run(self) -> Solution:
        first, last = self.times[0], self.times[-1]
        pulses = self._pulse_times()
        forcings = forcings_of(self.problem.model).items()
        breaks = [forcing.breaks(first, last, name) for name, forcing in forcings]
        stops = self._stops([*(times for own in pulses for times in own), *breaks, self.times])
        self.settle()
        rows = [self._observe(first, np.zeros_like(self.outputs))]
        for stop in stops[1:]:
            self._live_until(stop)
            unseen = self._unseen()
            self.given = self.given._replace(forcing_time=stop + 2 * self.slack)
            if forcings:
                self.settle()
            for position, by_species in enumerate(pulses):
                due = np.array([np.any(np.abs(x - stop) <= self.slack) for x in by_species])
                if due.any():
                    self.pulse(position, due)
                    self.settle()
            self.clear_away()
            while len(rows) < len(self.times) and self.times[len(rows)] <= stop + self.slack:
                rows.append(self._observe(self.times[len(rows) - 1], unseen))
        values, grain, unseen = jax.tree.map(lambda *column: np.array(column), *rows)
        return Solution(values, grain, unseen, self.pieces, bool(self.progress.flickered))

    def _pulse_times(self) -> list[list[np.ndarray]]:
        """Of each pulse, for each species."""
        found, lists = jax.device_get(pulse_times(self.blueprint, self.given, self.times[0])), []
        for pulse, times in zip(self.blueprint.pulses, found, strict=True):
            species = range(len(self.species_of(pulse.population)))
            each = [{name: x[k] for name, x in times.items()} for k in species] or [times]
            lists.append([schedule_from(own).times(self.times[0], self.times[-1]) for own in each])
        return lists

    def _stops(self, lists: list[np.ndarray]) -> np.ndarray:
        """The run's times of all these kinds. Of two that nearly coincide, the earlier kind's."""
        stops = self.times[:1]
        for times in lists:
            times = times[(times > self.times[0]) & (times <= self.times[-1] + self.slack)]
            below, above = (np.searchsorted(stops, times + d) for d in (-self.slack, self.slack))
            stops = np.union1d(stops, times[below == above])
        return stops

    def _live_until(self, stop: float) -> None:
        now = self.world.time
        count = self.refinement * math.ceil(FEWEST_PIECES * (stop - now) / self.span * (1 - 1e-9))
        is_cut = self.has_pieces or self.blueprint.entered
        for end in np.linspace(now, stop, count + self.extra + 1)[1:] if is_cut else [stop]:
            while self.world.time < end:
                self._interval(end)
        self.settle()

    def _interval(self, end: float) -> None:
        """It ends early if the environment sets off a pulse."""
        self.world = self.world._replace(births=self.no_births())
        if not self.has_pieces:
            self.advance(end)
        else:
            is_over = self.advance((self.world.time + end) / 2)
            founded = self._found_by_flows(2.0)
            for name in self.continuous:
                guess = 2 * self.world.births[name]
                born = self.newborns(name, guess, self.pieces)
                rows = self.add(name, born._replace(alive=np.ones_like(born.alive)))
                founded.append(_Founded(name, rows, guess))
            self.pieces += 1
            if not is_over:
                self.advance(end)
            self._set_right(founded)
            self._set_right(self._found_by_flows(1.0))
        self.clear_away()
        self._pool()
        if self.world.armed:
            self.settle()

    def _found_by_flows(self, factor: float) -> list[_Founded]:
        """A group for each that some have left, of `factor` times their number."""
        before, founded = dict(self.world.groups), []
        if not any(own.flowed for own in before.values()):
            return []
        arrivals = jax.device_get(flow_arrivals(self.blueprint, self.given, self.padded()))
        for (name, k), state in arrivals.items():
            own, target = before[name], self.blueprint.populations[name].flows[k].to
            parents = np.flatnonzero(own.flowed[k])
            piece = np.where(own.piece == WHOLE, self.pieces, own.piece)
            guess = factor * own.flowed[k][parents]
            movers = chosen(own._replace(state=state, piece=piece), parents)
            rows = self.add(target, self.moved(name, target, movers, guess))
            founded.append(_Founded(target, rows, guess, (name, k, parents)))
        return founded

    def _set_right(self, founded: list[_Founded]) -> None:
        groups = self.world.groups
        for target, rows, guess, flow in founded:
            if flow is None:
                true = self.world.births[target]
            else:
                name, k, parents = flow
                flowed = groups[name].flowed[k].copy()
                true, flowed[parents] = flowed[parents], 0.0
                groups[name] = groups[name]._replace(flowed=groups[name].flowed | {k: flowed})
            numbers = groups[target].founded.copy()
            # A pulse of their own may have changed their number since.
            numbers[rows] = true * np.divide(
                numbers[rows], guess, out=0 * guess + 1, where=guess != 0
            )
            groups[target] = groups[target]._replace(founded=numbers)

    def _pool(self) -> None:
        for name in self.blueprint.entered:
            own = self.blueprint.populations[name]
            pieces = max(FEWEST_PIECES * self.refinement, self.pieces // own.birth_states)
            most = _ROWS_FOR_A_PIECE * own.birth_states * pieces
            apart = (*own.flags, SPECIES) if own.layout.species else own.flags
            self.world.groups[name], is_lossy = pooled(self.world.groups[name], most, apart)
            self.pieces = max(self.pieces, FEWEST_PIECES * self.refinement * is_lossy)

    def _unseen(self) -> np.ndarray:
        """No piece is younger than half an interval. This bounds what the outputs miss by that."""
        kept = self.world, self.progress, self.outputs
        self.world = self.world._replace(groups=dict(self.world.groups))
        for name in set(self.continuous) - self.blueprint.entered:  # the others may be pooled
            own = self.world.groups[name]
            older = own._replace(alive=own.alive & (own.piece != self.pieces - 1))
            self.world.groups[name] = joined(older, self.newborns(name, self.world.births[name]))
        if self.continuous:
            self.integrate(self.world.time)
        newborn = self.outputs
        self.world, self.progress, self.outputs = kept
        return np.nan_to_num(np.abs(newborn - self.outputs))

    def _observe(self, since: float, unseen: np.ndarray) -> tuple[dict[str, Any], ...]:
        change, doubt = smoothing(self.progress.crossings, self.world.time, since)
        values = dict(zip(self.names, self.outputs + change, strict=True))
        grain = dict(zip(self.names, doubt, strict=True))
        for population, groups in self.world.groups.items():
            number = groups.number
            for name, x in groups.state.items():
                name = self.layout.populations[population].qualified(name)
                if name in (self.problem.histogram or {}):
                    edges = np.asarray((self.problem.histogram or {})[name], float)
                    # A class includes its lower edge, and what misses that only by rounding.
                    above = (x + rounding_margin() * np.abs(x))[None, :] >= edges[:, None]
                    inside = above[:-1] & ~above[1:]
                    values[f"{name}_histogram"] = inside @ number
                    largest = inside * np.where(groups.piece == WHOLE, 0.0, number)[None, :]
                    grain[f"{name}_histogram"] = largest.max(axis=1, initial=0.0)
        return values, grain, dict(zip(self.names, unseen, strict=True))
