"""Fitness as the long-run growth rate of a mutant, on the attractor of the resident.

The resident is simulated until it has settled. A rare copy of it then gets the mutant's traits, and
the fitness is the mean rate at which the logarithm of their ratio changes. Since both take the same
steps, most of the oscillation and of the method's error cancels in that ratio.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from ..._engine.cohorts.arrays import World
from ..._engine.loop.outputs import output_of
from ..._engine.refinement.ladder import checked_max_error
from ..._errors import SolverError, advice, message_of
from ..._model.model import Model
from ..._model.settings import Settings
from ..long_run.averages import change, has_its_distribution, mean, run_until, spread
from ..long_run.legs import Legs, Notes, leg_length
from ..numerics.arrays import HostVector
from ..periods import fitting, period_of
from ..trials import periodic_settings, settings_and_life_span, stated_settings
from .landscape import Landscape, Mutants, Resident
from .mutants import mutant_name, with_mutants
from .traits import Traits, TraitValues

# A rate has settled to the first share of itself, plus the second of its swings, plus rounding.
_OF_RATE, _OF_SWINGS, _ROUNDING = 1e-3, 1e-4, 1e-13
_SETTLED = 2e-4  # the relative change in the resident's means and swings, as its run doubles
_SWELLING = 1.5  # the growth of a disturbance in that time, around a state that is unstable
_LEAST_SWING = 1e-9  # in the logarithm of the number
_EXTINCT = 1e-12  # of its largest number, for a resident that keeps declining


class OnAttractor(Landscape):
    # Where cohorts straddle thresholds, fitness ripples on the scale of a cohort's width.
    step, accuracy = 1e-2, 1e-3
    grid = 15  # each pair is a simulation

    def __init__(
        self,
        traits: Traits,
        parameters: HostVector,
        period: float | None,
        start: Any,
        max_error: float | None,
        changes: Mapping[str, Any],
    ) -> None:
        structure, lineages = traits.structure, traits.lineages
        model = structure.model(parameters)
        period = period_of(structure, model, period)
        settings = _settings(model, period, changes, max_error)
        slots = settings.capacity
        if isinstance(slots, Mapping):
            slots = {**slots, **{mutant_name(n): slots[n] for own in lineages for n in own}}
        rare = tuple(tuple(map(mutant_name, own)) for own in lineages)
        outputs = tuple(name for name in structure.layout.sources if name != "time")
        super().__init__(traits, parameters, "growth_rate", outputs)
        invaded = self._model(parameters, parameters[traits.places])
        length = leg_length(period, float(settings.cycle or 0))
        settings = settings.replace(capacity=slots)
        self._legs = Legs(invaded, length, settings, lineages + rare, rare, outputs, start)
        self.outputs = tuple(column for name in outputs for column in self.layout.columns(name))
        self._is_main = np.isin([*map(output_of, self.outputs)], self.layout.main_outputs)
        self._unsettled: dict[bytes, str] = {}
        if period is not None:
            self._legs.refuse_trend(invaded, self._legs.first_world(invaded))

    def resident(self, parameters: HostVector, near: Resident | None = None) -> Resident | None:
        values, count = parameters[self.traits.places], len(self.traits.lineages)
        model = self._model(parameters, values)
        world = self._legs.first_world(model) if near is None else near.state
        try:
            run = run_until(self._legs.run(model, world), self._has_settled)
        except SolverError as error:
            self.trouble = message_of(error)
            return None
        if _dies_out(run.notes.numbers[:, :count]):
            self.trouble = "The evolving population dies out."
            return None
        if not run.has_settled:
            self._unsettled[parameters.tobytes()] = "its means were still changing"
        outputs = mean(run.notes.outputs).mean(axis=0)
        return Resident(parameters, values, outputs=outputs, state=self._seeded(run.world))

    def fitness(
        self, residents: Sequence[Resident], mutants: Mutants, lineage: int = 0
    ) -> Float[np.ndarray, "residents mutants"]:
        found = np.full(mutants.shape[:2], np.nan)
        for row, column in np.ndindex(found.shape):
            try:
                found[row, column] = self._rates(residents[row], mutants[row, column])[lineage]
            except SolverError as error:
                self.trouble = message_of(error)
        return found

    def slopes(self, resident: Resident, mutant: TraitValues) -> TraitValues:
        slopes = self.differences(lambda values: self._rates(resident, values), mutant)
        return slopes[self.traits.owners, np.arange(len(mutant))]

    def doubts(self, residents: Sequence[Resident]) -> list[str]:
        return [
            f"The simulation of the resident with {self.traits.describe(resident.values)} did not "
            f"settle: {self._unsettled[resident.parameters.tobytes()]}. It may be chaotic, or near "
            + advice("a bifurcation, or need a shorter `cycle=`.")
            for resident in residents
            if resident.parameters.tobytes() in self._unsettled
        ][:1]

    def _model(self, parameters: HostVector, mutant: TraitValues) -> Model:
        return with_mutants(self.traits.structure.model(parameters), self.traits, mutant)

    def _seeded(self, world: World) -> World:
        """With the rare distributed as the residents are."""
        for name in (name for own in self.traits.lineages for name in own):
            world = world.with_regimes(mutant_name(name), world.regimes(name), world.ledgers[name])
        return world

    def _has_settled(self, notes: Notes) -> bool:
        count, outputs = len(self.traits.lineages), notes.outputs[..., self._is_main]
        if _dies_out(notes.numbers[:, :count]):
            return True
        # Others may dwindle for ever, but what evolves must have stopped changing in number.
        sizes, growth = np.abs(outputs).max(axis=(0, 1)), notes.growth[:, :count]
        sizes = np.maximum(mean(np.abs(outputs)).mean(axis=0), _SETTLED * sizes)
        means = change(outputs, lambda x: mean(x).mean(axis=0))
        swings = change(outputs, lambda x: np.sqrt(mean((x - mean(x).mean(0)) ** 2).mean(axis=0)))
        swells = spread(growth) > _SWELLING * spread(growth[: len(growth) // 2]) + _LEAST_SWING
        return bool(
            np.all(np.maximum(means, swings) <= _SETTLED * sizes)
            and np.all(np.abs(mean(growth)) * len(growth) <= 100 * _SETTLED)
            and not swells.any()
            and all(has_its_distribution(notes, k) for k in range(count))
        )

    def _rates(self, resident: Resident, mutant: TraitValues) -> Float[np.ndarray, " lineages"]:
        count = len(self.traits.lineages)
        if np.array_equal(mutant, resident.values):
            return np.zeros(count)

        def gains(notes: Notes) -> Float[np.ndarray, "legs lineages"]:
            return np.nan_to_num(notes.growth[:, count:] - notes.growth[:, :count], neginf=0.0)

        def has_settled(notes: Notes) -> bool:
            series, is_gone = gains(notes), notes.numbers[-1, count:] == 0
            allowed = _OF_RATE * np.abs(mean(series)) + _OF_SWINGS * spread(series) + _ROUNDING
            is_formed = np.array([has_its_distribution(notes, count + k) for k in range(count)])
            return bool(np.all(is_gone | (is_formed & (change(series) <= allowed))))

        model, length = self._model(resident.parameters, mutant), self._legs.length
        run = run_until(self._legs.run(model, resident.state), has_settled)
        if not run.has_settled:
            error = change(gains(run.notes)).max() / length
            self._unsettled[resident.parameters.tobytes()] = f"fitness is uncertain by {error:.1g}"
        return np.where(
            run.notes.numbers[-1, count:] == 0, -np.inf, mean(gains(run.notes)) / length
        )


def _dies_out(numbers: Float[np.ndarray, "legs lineages"]) -> bool:
    """A deep trough of a cycle is no extinction, so all the second half of the run must be low."""
    return bool(np.any(numbers[len(numbers) // 2 :].max(0) <= _EXTINCT * numbers.max(axis=0)))


def _settings(
    model: Model, period: float | None, changes: Mapping[str, Any], max_error: float | None
) -> Settings:
    changes = {
        **changes,
        **({} if max_error is None else {"max_error": checked_max_error(max_error)}),
    }
    if period is not None:
        return periodic_settings(model, period, changes)
    settings = stated_settings(model, changes)
    if settings.cycle is None or max_error is not None:
        return settings_and_life_span(model, changes)[0]
    return fitting(settings, settings.cycle)
