"""`convergence`: estimates a run's error from finer runs, and recommends settings."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._engine.loop.legs import run_in_legs
from .._engine.plan import Plan
from .._engine.refinement.ladder import Ladder, Rung, checked_max_error, settings_at
from .._engine.run import Run, RunInfo, curves_of, run_fields
from .._engine.simulate import simulate, without_settings
from .._errors import InputError, SolverError, advice
from .._model.model import Model
from .._model.numbers import is_traced, is_tracing
from .._model.probe import blueprint_of
from .._model.settings import Settings
from .measures import Series, observed_order, relative_error, worst_error

Capacity = int | Mapping[str, int] | None

_MOST_RESCUES = 6  # halvings of the cycle in search of a run that does not break down
_AIM = 0.7  # of the wanted error, as a margin for the prediction's own error
_LEAST_ORDER = 0.5  # below it the runs are not converging


@dataclass(frozen=True)
class Convergence:
    """An estimate of a run's error, and the settings that should keep it within `max_error`.

    An error is the largest deviation over time, as a share of the output's largest magnitude.

    Attributes:
        settings: those of the run that was studied.
        errors: by output; infinite if the run breaks down. `error` is the largest.
        cycle_error, capacity_error: what the cycle and the merging of cohorts each contribute.
        order: how fast errors shrink with the cycle, or NaN if only rounding is left.
        cycle, capacity: the recommended settings; the run's own if it is `ok`. They are a
            prediction, which a second study can confirm.
    """

    model_name: str
    settings: Settings
    max_error: float
    errors: dict[str, float]
    cycle_error: float
    capacity_error: float
    order: float
    _failure: str  # why `simulate` refuses the run
    cycle: float
    capacity: Capacity

    @property
    def error(self) -> float:
        return max(self.errors.values())

    @property
    def ok(self) -> bool:
        """Whether the run is within `max_error` as it is, and `simulate` accepts it."""
        return self.error <= self.max_error and not self._failure

    @property
    def message(self) -> str:
        """The verdict in words, with the recommended settings if it is not `ok`."""
        if self.ok:
            return f"The error is within {self.max_error:g}."
        advice = f"For an error of {self.max_error:g}, use {_in_words(self.cycle, self.capacity)}."
        advice += f" Or pass max_error={self.max_error:g}, and let each run find its own settings."
        return f"The run fails. {self._failure}\n{advice}" if self._failure else advice

    def __repr__(self) -> str:
        used = _in_words(self.settings.cycle or 0, self.capacity and self.settings.capacity)
        lines = [f"{self.model_name} at {used}: estimated error {self.error:.1e}"]
        if math.isfinite(self.error):
            parts = self.errors | {"from the cycle": self.cycle_error}
            parts |= {"from merging": self.capacity_error} if self.capacity else {}
            width = max(map(len, parts))
            lines += [f"  {name:<{width}}  {error:.1e}" for name, error in parts.items()]
        if math.isfinite(self.order):
            lines.append(f"The observed order is {self.order:.1f}.")
        if self.order < _LEAST_ORDER and self.cycle_error > self.max_error / 10:
            lines.append(
                "Finer runs do not agree better, so the estimate is only a guide. The cycle may be "
                "far too long, the dynamics chaotic, or a jump in a rate not declared as a Stage."
            )
        return "\n".join([*lines, self.message])


def convergence(
    model: Model,
    times: Any,
    *,
    max_error: float = 1e-3,
    outputs: Sequence[str] | None = None,
    **options: Any,
) -> Convergence:
    """Estimate the error of `simulate(model, times, **options)`, and recommend settings.

    The run is repeated with twice the capacity, and then with a half and a quarter of the cycle.

    Args:
        max_error: the wanted error, relative to each output's largest magnitude.
        outputs: those to judge; by default the environment and each population's number.
        options: any others of `simulate`, such as `start`, `cycle` and `capacity`.
    """
    max_error = checked_max_error(max_error)
    runs = _Runs(model, times, outputs, options)
    asked, first = runs.asked, runs.first_sound_rung()
    failure = "" if asked.ok else asked.message
    rungs = [(first, 0), (first, 1), (first + 1, 1), (first + 2, 1)]
    own, roomy, half, quarter = (runs.values(*rung, finest=rungs[-1]) for rung in rungs)

    order = observed_order(worst_error(roomy, half), worst_error(half, quarter))
    assumed = 2.0 if math.isnan(order) else min(max(order, 1.0), 3.0)
    limit = {n: x + (x - half[n]) / (2**assumed - 1) for n, x in quarter.items()}  # Richardson
    errors = {n: math.inf if first else relative_error(own[n], x) for n, x in limit.items()}
    by_cycle, by_merging = worst_error(roomy, limit), worst_error(own, roomy)
    halvings = doublings = 0
    if failure or max(errors.values()) > max_error:
        halvings, doublings = _refinement(by_cycle, by_merging, assumed, _AIM * max_error)
        halvings = max(first + halvings, asked.cause in ("step", "cycle"))
        halvings = runs.with_short_steps(halvings, (1 - _AIM) * max_error, rungs[-1])
        doublings = max(doublings, asked.cause == "capacity")
    advised = settings_at(asked.settings, runs.rung(halvings, doublings))
    return Convergence(
        model_name=type(model).__name__,
        settings=asked.settings,
        max_error=max_error,
        errors=errors,
        cycle_error=by_cycle,
        capacity_error=by_merging,
        order=order,
        _failure=failure,
        cycle=float(advised.cycle or 0),
        capacity=advised.capacity if runs.has_cohorts else None,
    )


def _refinement(by_cycle: float, by_merging: float, order: float, aim: float) -> tuple[int, int]:
    """How often to halve the cycle and to double the capacity: always the worse of the two."""
    halvings = doublings = 0
    while aim < by_cycle + by_merging < math.inf:
        if by_cycle > by_merging:
            halvings, by_cycle = halvings + 1, by_cycle / 2**order
        else:
            doublings, by_merging = doublings + 1, by_merging / 4
    return halvings, doublings


class _Runs:
    """One run, as it was asked for and on the rungs above.

    Here a rung is how often the cycle is halved, and the capacity doubled beyond what that takes.
    """

    def __init__(
        self, model: Model, times: Any, outputs: Sequence[str] | None, options: dict[str, Any]
    ) -> None:
        for name in {"check", "cohorts", "histogram"} & set(options):
            raise InputError(f"A convergence study takes no {name}=. Leave it out.")
        if is_traced((model, options)) or is_tracing():
            raise InputError("A convergence study cannot run under jit, vmap or grad.")
        blueprint = blueprint_of(model)
        options = options | {
            "outputs": blueprint.layout.main_outputs if outputs is None else outputs
        }
        if not options["outputs"]:
            raise InputError("outputs must name at least one output to judge.")
        self.model, self.asked = model, simulate(model, times, check=False, **options)
        self.ladder = Ladder(
            model, times, **without_settings(options), settings=self.asked.settings
        )
        self.has_cohorts = bool(blueprint.populations)
        self._is_continuous = any(own.continuous for own in blueprint.populations.values())

    def rung(self, halvings: int, doublings: int) -> Rung:
        # Pulses make as many cohorts whatever the cycle.
        return Rung(halvings, doublings + halvings * self._is_continuous)

    def first_sound_rung(self) -> int:
        for halvings in range(_MOST_RESCUES):
            if self._run(self.ladder.unchecked(*[self.rung(halvings, 0)] * 2)).ok:
                return halvings
        self.values(_MOST_RESCUES, 0, finest=(_MOST_RESCUES, 0))
        return _MOST_RESCUES

    def with_short_steps(self, halvings: int, allowed: float, finest: tuple[int, int]) -> int:
        """The rungs also tighten `step_error`, which the advice leaves as it is. So the cycle is
        halved further, until it alone keeps the steps short enough."""
        loose = self.ladder.first.resolution.step_error
        for more in range(halvings, halvings + _MOST_RESCUES):
            if not (self.ladder.first.program.adapts and self.ladder.affords(Rung(more))):
                return more
            tight = self.ladder.unchecked(Rung(more), self.rung(*finest))
            plain = dataclasses.replace(
                tight, resolution=tight.resolution._replace(step_error=loose)
            )
            if not worst_error(self._run(plain), self._run(tight)) > allowed:
                return more
        return halvings + _MOST_RESCUES

    def _run(self, plan: Plan) -> Any:
        outcome = run_in_legs(plan.program, plan.timetable, plan.resolution, plan.inputs)
        return Run(**run_fields(RunInfo(plan), plan.inputs, outcome))

    def values(self, halvings: int, doublings: int, *, finest: tuple[int, int]) -> Series:
        run = self._run(self.ladder.unchecked(self.rung(halvings, doublings), self.rung(*finest)))
        if not run.ok:
            raise SolverError(
                advice(f"{type(self.model).__name__} fails even at `cycle={run.settings.cycle:g}`")
                + ", so its error cannot be estimated. "
                + run.message
            )
        values = {name: np.asarray(run[name], float) for name in curves_of(run)}
        for name in (name for name, x in values.items() if not np.isfinite(x).all()):
            raise SolverError(
                advice(f"{name} is not finite at some times. Leave it out of `outputs=`.")
            )
        return values


def _in_words(cycle: float, capacity: Capacity) -> str:
    return f"cycle={cycle:.12g}" + (f", capacity={capacity}" if capacity else "")
