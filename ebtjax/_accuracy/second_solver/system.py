"""The second solver's groups on the host, where a start, births and pulses can add rows."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from ..._errors import SolverError
from ..._model.model import Model, forcings_of
from ..._model.probe import as_arrays, blueprint_of
from ..._model.species import SPECIES
from ..._model.start import flat_start
from .effects import completed_start, pulse_effects
from .groups import WHOLE, Groups, World, chosen, joined, new_groups, padded, sliced_cohorts
from .instant import Given
from .staircase import no_crossings, noted
from .stepping import MOST_STEPS, Control, Progress, advance

FEWEST_PIECES = 64  # into which the coarsest run cuts its births, and a start with widths
_FEW_ROWS, _MANY_ROWS = 24, 384  # arrays have one of these sizes, times a power of 4
_MOST_AT_ONCE = 1000  # pulses that are set off at one instant


@dataclass(frozen=True)
class Problem:
    """What to solve. `time_scale` bounds the steps, so that no season passes unseen."""

    model: Model
    times: np.ndarray
    start: Mapping[str, Any]
    time_scale: float
    seed: int = 0
    histogram: Mapping[str, Any] | None = None


class System:
    """Rows keep their places until `clear_away` is called."""

    def __init__(
        self, problem: Problem, refinement: int, extra: int, rtol: float, *, confine: bool
    ) -> None:
        self.problem, self.refinement, self.extra = problem, refinement, extra
        self.blueprint = blueprint_of(problem.model)
        self.layout, self.times = self.blueprint.layout, np.asarray(problem.times, float)
        populations = self.blueprint.populations
        self.continuous = [name for name, own in populations.items() if own.continuous]
        self.has_pieces = any(own.continuous or own.flows for own in populations.values())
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
        self.names = [
            column
            for name in sorted({*self.layout.sources, *forcings_of(model)} - {"time"})
            for column in self.layout.columns(name)
        ]
        self.thresholds = [
            (name, k)
            for name in sorted(populations)
            for k in range(len(populations[name].layout.thresholds))
        ]
        crossings = no_crossings(len(self.thresholds), len(self.names))
        self.progress = Progress(np.float64(longest), np.int64(0), np.False_, crossings)
        self.pieces = 0
        start = flat_start(self.layout, problem.start)
        found = completed_start(self.blueprint, self.given, self.times[0], start)
        environment, cohorts = jax.tree.map(np.asarray, found)
        groups = {name: self._sliced(name, columns) for name, columns in cohorts.items()}
        armed = {
            k: np.zeros(len(self.species_of(pulse.population)) or 1, bool)
            for k, pulse in enumerate(self.blueprint.pulses)
            if pulse.timing == "environment"
        }
        self.world = World(self.times[0], environment, self.no_births(), groups, armed)

    def advance(self, stop: float) -> bool:
        """Go on to `stop`, and give whether the environment has set off a pulse before then.

        Individuals' own pulses are carried out on the way.
        """
        at_once = 0
        while True:
            before = self.world.time
            self.integrate(stop)
            position = min((k for k, due in self.due.items() if due.any()), default=None)
            if position is None or position in self.world.armed:
                return position is not None
            at_once = at_once + 1 if self.world.time == before else 0
            self._refuse_if_endless(at_once)
            self._own_pulse(position)

    def settle(self) -> None:
        """Carries out all that is due now."""
        at_once = 0
        while self.advance(self.world.time):
            position = min(k for k in self.world.armed if self.due[k].any())
            species, at_once = self.due[position], at_once + 1
            self._refuse_if_endless(at_once)
            self.world.armed[position] = self.world.armed[position] & ~species
            self.pulse(position, species)

    def integrate(self, stop: float) -> None:
        """Go on to `stop`, or until a pulse is set off. Thresholds that are due are crossed."""
        arguments = (self.given, self.control, self.padded(), self.progress, np.float64(stop))
        found = jax.tree.map(np.asarray, advance(self.blueprint, *arguments))
        world, self.progress, self.outputs, self.at_birth, self.due = found
        rows = {name: slice(len(own.alive)) for name, own in self.world.groups.items()}
        self.world = world._replace(groups={n: chosen(g, rows[n]) for n, g in world.groups.items()})
        if world.time < stop and not any(due.any() for due in self.due.values()):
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

    def pulse(self, position: int, species: np.ndarray) -> None:
        """For the species that are flagged; an ordinary population counts as one."""
        name, who = self.blueprint.pulses[position].population, True
        if name is not None:
            crossings = self.progress.crossings._replace(disturbed=self.world.time)
            self.progress = self.progress._replace(crossings=crossings)
        if self.species_of(name):
            who = species[self.padded().groups[str(name)].state[SPECIES].astype(int)]
        stock = self._carry_out(position, who, WHOLE).get("stock")
        if stock is not None:
            stock["number"] = stock["number"] * species[np.asarray(stock.get(SPECIES, 0), int)]
            self.add(str(name), self._sliced(str(name), stock))

    def moved(self, source: str, target: str, movers: Groups, number: np.ndarray) -> Groups:
        """Those who move keep their stage, if the other population has one of that name."""
        here, there = (self.layout.populations[name].stages for name in (source, target))
        stages = np.array([there.index(stage) if stage in there else 0 for stage in here] or [0])
        return new_groups(self.blueprint.populations[target], number, movers.state)._replace(
            stage=stages[movers.stage], arriving=np.ones_like(movers.alive), piece=movers.piece
        )

    def newborns(self, population: str, numbers: np.ndarray, piece: int = WHOLE) -> Groups:
        born = new_groups(
            self.blueprint.populations[population], numbers, self.at_birth[population]
        )
        return born._replace(piece=np.full_like(born.piece, piece))

    def add(self, population: str, groups: Groups) -> np.ndarray:
        """Gives the rows that they get."""
        own = self.world.groups[population]
        self.world.groups[population] = joined(own, groups)
        return len(own.alive) + np.arange(len(groups.alive))

    def clear_away(self) -> None:
        for name, own in self.world.groups.items():
            self.world.groups[name] = chosen(own, own.number != 0)

    def species_of(self, population: str | None) -> tuple[str, ...]:
        return () if population is None else self.layout.populations[population].species

    def no_births(self) -> dict[str, np.ndarray]:
        populations = self.blueprint.populations
        return {name: np.zeros(own.birth_states) for name, own in populations.items()}

    def padded(self) -> World:
        most = max((len(groups.alive) for groups in self.world.groups.values()), default=0)
        rows = _MANY_ROWS if self.has_pieces or self.pieces else _FEW_ROWS
        while rows < most:
            rows *= 4
        groups = {name: padded(own, rows) for name, own in self.world.groups.items()}
        return self.world._replace(groups=groups)

    def _own_pulse(self, position: int) -> None:
        pulse, who = self.blueprint.pulses[position], self.due[position]
        before, outputs, place = self.padded(), self.outputs, (pulse.population, pulse.trigger)
        self._carry_out(position, who, before.groups[str(pulse.population)].piece[who].max())
        self.integrate(self.world.time)
        due = {key: who & (key == place) for key in self.thresholds}
        crossings = jax.jit(noted)(self.progress.crossings, before, due, self.outputs - outputs)
        self.progress = self.progress._replace(crossings=jax.tree.map(np.asarray, crossings))

    def _carry_out(self, position: int, who: Any, piece: int) -> dict[str, Any]:
        pulse = self.blueprint.pulses[position]
        found = pulse_effects(self.blueprint, position, self.given, self.padded(), who)
        effects = jax.tree.map(np.asarray, found)
        self.world.environment.update(effects["environment"])
        self.at_birth = effects["at_birth"]
        if (name := pulse.population) is None:
            return effects
        own = self.world.groups[name]
        survival, move, staying, moving = jax.tree.map(
            lambda column: column[: len(own.alive)], effects["individuals"]
        )
        survival, move = (np.where(own.alive, x, 0.0) for x in (survival, move))
        share = survival * (1 - move)
        self.world.groups[name] = own._replace(
            founded=own.founded * share, alive=share != 0, state=staying
        )
        if pulse.to is not None:
            number = own.number * survival * move
            movers = self.moved(name, pulse.to, own._replace(state=moving), number)
            self.add(pulse.to, chosen(movers, movers.alive))
        for target, numbers in effects["offspring"].items():
            self.add(target, chosen(self.newborns(target, numbers, piece), numbers != 0))
        return effects

    def _sliced(self, population: str, columns: Mapping[str, Any]) -> Groups:
        count = len(columns["number"]) / (len(self.species_of(population)) or 1)
        slices = self.refinement * math.ceil(FEWEST_PIECES / count)
        # Even a single slice must count as a piece, so there are at least two.
        slices = max(slices, 2 * self.refinement) + self.extra
        groups = sliced_cohorts(self.blueprint.populations[population], columns, slices)
        is_piece = groups.piece != WHOLE
        piece = np.where(is_piece, self.pieces + is_piece.cumsum() - 1, WHOLE)
        self.pieces += int(is_piece.sum())
        return chosen(groups._replace(piece=piece), groups.alive)

    def _refuse_if_endless(self, count: int) -> None:
        if count > _MOST_AT_ONCE:
            raise SolverError(
                f"The second solver stopped at time {self.world.time:g}: a pulse is set off again "
                "and again. Let it take what it measures back from the level."
            )
