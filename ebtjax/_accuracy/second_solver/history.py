"""One run of the second solver: the start, births, pulses and outputs.

Continuous births are cut into short intervals. All who are born in one enter as a single group at
its middle, which is the midpoint rule over the time of birth, of second order. Until the interval
ends their number is taken as twice that of its first half; then it is set right.
"""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._errors import SolverError
from ..._model.model import Model, forcings_of
from ..._model.numbers import rounding_margin
from ..._model.probe import as_arrays, blueprint_of
from ..._model.start import flat_start
from .effects import completed_start, pulse_effects
from .groups import CLOSED, WHOLE, Groups, World, joined, living, new_groups, padded, sliced_cohorts
from .instant import Given
from .staircase import no_crossings, smoothing
from .stepping import MOST_STEPS, Control, Progress, advance

FEWEST_PIECES = 64  # into which the coarsest run cuts its births, and a start with widths
_FEW_ROWS, _MANY_ROWS = 24, 384  # arrays have one of these sizes, times a power of 4


@dataclass(frozen=True)
class Problem:
    """What to solve. `time_scale` bounds the steps, so that no season passes unseen."""

    model: Model
    times: np.ndarray
    start: Mapping[str, Any]
    time_scale: float
    seed: int = 0
    histogram: Mapping[str, Any] | None = None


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


class _History:
    def __init__(
        self, problem: Problem, refinement: int, extra: int, rtol: float, *, confine: bool
    ) -> None:
        self.problem, self.refinement, self.extra = problem, refinement, extra
        self.blueprint = blueprint_of(problem.model)
        self.layout, self.times = self.blueprint.layout, np.asarray(problem.times, float)
        self.continuous = [n for n, p in self.blueprint.populations.items() if p.continuous]
        self.span = self.times[-1] - self.times[0] or problem.time_scale
        longest = min(problem.time_scale, self.span / FEWEST_PIECES) / 3
        latest = max(np.abs(self.times).max(), self.span)
        blind = min(problem.time_scale, self.span / FEWEST_PIECES) / (32 * refinement)
        self.control = Control(*map(np.float64, (rtol, longest, 1e-14 * latest, blind)))
        # Times that differ by less are one time, apart from rounding.
        self.slack = latest * (2e-7 if problem.times.dtype == np.float32 else 1e-12)
        key = jax.random.fold_in(jax.random.PRNGKey(np.uint32(problem.seed)), 0)
        model = jax.device_put(as_arrays(problem.model))
        self.given = Given(model, self.times[0] + 2 * self.slack, key, np.bool_(confine))
        self.names = sorted({*self.layout.sources, *forcings_of(model)} - {"time"})
        thresholds = sum(len(own.thresholds) for own in self.layout.populations.values())
        crossings = no_crossings(thresholds, len(self.names))
        self.progress = Progress(np.float64(longest), np.int64(0), np.False_, crossings)
        self.pieces = 0
        start = flat_start(self.layout, problem.start)
        found = completed_start(self.blueprint, self.given, self.times[0], start)
        environment, cohorts = jax.tree.map(np.asarray, found)
        groups = {name: self._sliced(name, columns) for name, columns in cohorts.items()}
        self.world = World(self.times[0], environment, self._no_births(), groups)

    def run(self) -> Solution:
        first, last = self.times[0], self.times[-1]
        pulses = [pulse.schedule.times(first, last) for pulse in self.blueprint.pulses]
        forcings = forcings_of(self.problem.model).items()
        stops = self._stops([*pulses, *(f.breaks(first, last, n) for n, f in forcings), self.times])
        self._advance(first)
        rows = [self._observe(first, np.zeros_like(self.outputs))]
        for stop in stops[1:]:
            self._live_until(stop)
            unseen = self._unseen()
            self.given = self.given._replace(forcing_time=stop + 2 * self.slack)
            if forcings:
                self._advance(stop)
            for position, times in enumerate(pulses):
                if np.any(np.abs(times - stop) <= self.slack):
                    self._pulse(position)
            while len(rows) < len(self.times) and self.times[len(rows)] <= stop + self.slack:
                rows.append(self._observe(self.times[len(rows) - 1], unseen))
        values, grain, unseen = jax.tree.map(lambda *column: np.array(column), *rows)
        return Solution(values, grain, unseen, self.pieces, bool(self.progress.flickered))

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
        edges = np.linspace(now, stop, count + self.extra + 1) if self.continuous else ()
        for begin, end in itertools.pairwise(edges):
            self.world = self.world._replace(births=self._no_births())
            self._advance((begin + end) / 2)
            for name in self.continuous:
                born = self._newborns(name, 2 * self.world.births[name])
                states = np.arange(len(born.alive))
                piece = np.full_like(states, self.pieces)
                self._add(name, born._replace(alive=states >= 0, filling=states, piece=piece))
            self.pieces += 1
            self._advance(end)
            for name in self.continuous:
                own = self.world.groups[name]
                founded = np.where(
                    own.filling == CLOSED, own.founded, self.world.births[name][own.filling]
                )
                closed = np.full_like(own.filling, CLOSED)
                self.world.groups[name] = own._replace(
                    founded=founded, alive=founded != 0, filling=closed
                )
        self._advance(stop)

    def _advance(self, stop: float) -> None:
        """Go on to `stop`. With no time to go, this carries out the events that are due."""
        arguments = (self.given, self.control, self._padded(), self.progress, np.float64(stop))
        found = jax.tree.map(np.asarray, advance(self.blueprint, *arguments))
        world, self.progress, self.outputs, self.at_birth = found
        self.world = world._replace(groups={n: living(g) for n, g in world.groups.items()})
        if world.time < stop:
            is_stuck = self.progress.step <= self.control.shortest
            raise SolverError(
                f"The second solver stopped at time {world.time:g}: "
                + (
                    "a rate is not finite there. Mend the rate, or add a Limit."
                    if is_stuck
                    else f"it took {MOST_STEPS:,} steps without reaching an output time. The "
                    "model may be stiff. Ask for more output times, or check a shorter run."
                )
            )

    def _unseen(self) -> np.ndarray:
        """No piece is younger than half an interval. This bounds what the outputs miss by that."""
        kept = self.world, self.progress, self.outputs
        self.world = self.world._replace(groups=dict(self.world.groups))
        for name in self.continuous:
            own = self.world.groups[name]
            older = own._replace(alive=own.piece != self.pieces - 1)
            self.world.groups[name] = joined(older, self._newborns(name, self.world.births[name]))
        if self.continuous:
            self._advance(self.world.time)
        newborn = self.outputs
        self.world, self.progress, self.outputs = kept
        return np.nan_to_num(np.abs(newborn - self.outputs))

    def _pulse(self, position: int) -> None:
        pulse = self.blueprint.pulses[position]
        name = pulse.population
        found = pulse_effects(self.blueprint, position, self.given, self._padded())
        effects = jax.tree.map(np.asarray, found)
        self.world.environment.update(effects["environment"])
        self.at_birth = effects["at_birth"]
        if name is not None:
            crossings = self.progress.crossings._replace(disturbed=self.world.time)
            self.progress = self.progress._replace(crossings=crossings)
            own = self.world.groups[name]
            survival, move, staying, moving = jax.tree.map(
                lambda column: column[: len(own.alive)], effects["individuals"]
            )
            left = own.founded * survival * (1 - move)
            self.world.groups[name] = own._replace(founded=left, alive=left != 0, state=staying)
            if pulse.to is not None:
                movers = own._replace(founded=own.founded * survival * move, state=moving)
                self._add(pulse.to, self._moved(name, pulse.to, movers))
            for target, numbers in effects["offspring"].items():
                self._add(target, self._newborns(target, numbers))
            if "stock" in effects:
                self._add(name, self._sliced(name, effects["stock"]))
        self._advance(self.world.time)

    def _moved(self, source: str, target: str, movers: Groups) -> Groups:
        """Those who move keep their stage, if the other population has one of that name."""
        here, there = self.layout.populations[source].stages, self.layout.populations[target]
        stages = np.array([there.stages.index(s) if s in there.stages else 0 for s in here] or [0])
        arrivals = new_groups(there, movers.founded * np.exp(-movers.hazard), movers.state)
        return arrivals._replace(
            stage=stages[movers.stage], arriving=np.ones_like(movers.alive), piece=movers.piece
        )

    def _newborns(self, population: str, numbers: np.ndarray) -> Groups:
        return new_groups(self.layout.populations[population], numbers, self.at_birth[population])

    def _sliced(self, population: str, columns: Mapping[str, Any]) -> Groups:
        slices = self.refinement * math.ceil(FEWEST_PIECES / len(columns["number"]))
        # Even a single slice must count as a piece, so there are at least two.
        slices = max(slices, 2 * self.refinement) + self.extra
        groups = sliced_cohorts(self.layout.populations[population], columns, slices)
        is_piece = groups.piece != WHOLE
        groups = groups._replace(
            piece=np.where(is_piece, self.pieces + is_piece.cumsum() - 1, WHOLE)
        )
        self.pieces += int(is_piece.sum())
        return living(groups)

    def _add(self, population: str, groups: Groups) -> None:
        self.world.groups[population] = joined(self.world.groups[population], groups)

    def _no_births(self) -> dict[str, np.ndarray]:
        return {
            name: np.zeros(own.birth_states) for name, own in self.blueprint.populations.items()
        }

    def _padded(self) -> World:
        most = max((len(groups.alive) for groups in self.world.groups.values()), default=0)
        rows = _MANY_ROWS if self.continuous or self.pieces else _FEW_ROWS
        while rows < most:
            rows *= 4
        return self.world._replace(
            groups={n: padded(g, rows) for n, g in self.world.groups.items()}
        )

    def _observe(self, since: float, unseen: np.ndarray) -> tuple[dict[str, Any], ...]:
        change, doubt = smoothing(self.progress.crossings, self.world.time, since)
        values = dict(zip(self.names, self.outputs + change, strict=True))
        grain = dict(zip(self.names, doubt, strict=True))
        for population, groups in self.world.groups.items():
            number = groups.founded * np.exp(-groups.hazard)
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
