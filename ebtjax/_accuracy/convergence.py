"""`convergence`: estimates a run's error from finer runs, and recommends settings."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from .._engine.plan import make_plan
from .._engine.run import Run
from .._engine.simulate import simulate
from .._errors import InputError, SolverError, advice
from .._model.model import Model
from .._model.numbers import is_traced
from .._model.settings import Settings
from .measures import Series, observed_order, relative_error, rounding_error, worst_error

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
    if not isinstance(max_error, Real) or not rounding_error() <= max_error < 1:
        raise InputError(
            advice(f"`max_error` is a relative error from {rounding_error():g} to below 1, ")
            + f"such as 1e-3, not {max_error!r}."
        )
    ladder = _Ladder(model, times, outputs, options)
    asked = ladder.run(0, 0, checked=True)
    failure = "" if asked.ok else asked.message
    first = ladder.first_sound_rung()
    rungs = [(first, 0), (first, 1), (first + 1, 1), (first + 2, 1)]
    own, roomy, half, quarter = (ladder.values(*rung) for rung in rungs)

    order = observed_order(worst_error(roomy, half), worst_error(half, quarter))
    assumed = 2.0 if math.isnan(order) else min(max(order, 1.0), 3.0)
    limit = {n: x + (x - half[n]) / (2**assumed - 1) for n, x in quarter.items()}  # Richardson
    errors = {n: math.inf if first else relative_error(own[n], x) for n, x in limit.items()}
    by_cycle, by_merging = worst_error(roomy, limit), worst_error(own, roomy)
    halvings = doublings = 0
    if failure or max(errors.values()) > max_error:
        halvings, doublings = _refinement(by_cycle, by_merging, assumed, _AIM * max_error)
        halvings = max(first + halvings, asked.cause == "step")
        doublings = max(doublings, asked.cause == "capacity")
    return Convergence(
        type(model).__name__, asked.settings, max_error, errors, by_cycle, by_merging, order,
        failure, **ladder.settings(halvings, doublings),
    )  # fmt: skip


def _refinement(by_cycle: float, by_merging: float, order: float, aim: float) -> tuple[int, int]:
    """How often to halve the cycle and to double the capacity: always the worse of the two."""
    halvings = doublings = 0
    while aim < by_cycle + by_merging < math.inf:
        if by_cycle > by_merging:
            halvings, by_cycle = halvings + 1, by_cycle / 2**order
        else:
            doublings, by_merging = doublings + 1, by_merging / 4
    return halvings, doublings


class _Ladder:
    """One run at ever finer settings.

    A rung says how often the cycle is halved, and the capacity doubled beyond what that takes.
    """

    def __init__(
        self, model: Model, times: Any, outputs: Sequence[str] | None, options: dict[str, Any]
    ) -> None:
        for name in {"check", "cohorts", "histogram"} & set(options):
            raise InputError(f"A convergence study takes no {name}=. Leave it out.")
        plan = make_plan(model, times, outputs=outputs, **options)
        if is_traced(plan.inputs):
            raise InputError("A convergence study cannot run under jit, vmap or grad.")
        blueprint = plan.program.blueprint
        self.names = blueprint.layout.main_outputs if outputs is None else plan.program.outputs
        if not self.names:
            raise InputError("outputs must name at least one output to judge.")
        self.model, self.times = model, times
        self.options: dict[str, Any] = options | {"outputs": self.names}
        self.cycle, self.slots = float(plan.settings.cycle or 0), dict(plan.program.capacities)
        self.continuous = {name: p.continuous for name, p in blueprint.populations.items()}

    def settings(self, halvings: int, doublings: int) -> dict[str, Any]:
        # Pulses make as many cohorts whatever the cycle.
        slots = {
            n: k * 2 ** (doublings + halvings * self.continuous[n]) for n, k in self.slots.items()
        }
        return {"cycle": self.cycle / 2**halvings, "capacity": slots.get("", slots) or None}

    def run(self, halvings: int, doublings: int, *, checked: bool = False) -> Run:
        options = self.options | self.settings(halvings, doublings)
        options |= {} if checked else {"tolerance": math.inf}
        return simulate(self.model, self.times, check=False, **options)

    def first_sound_rung(self) -> int:
        for halvings in range(_MOST_RESCUES):
            if self.run(halvings, 0).ok:
                return halvings
        self.values(_MOST_RESCUES, 0)
        return _MOST_RESCUES

    def values(self, halvings: int, doublings: int) -> Series:
        run = self.run(halvings, doublings)
        if not run.ok:
            raise SolverError(
                advice(f"{type(self.model).__name__} fails even at `cycle={run.settings.cycle:g}`")
                + ", so its error cannot be estimated. "
                + run.message
            )
        values = {name: np.asarray(run[name], float) for name in self.names}
        for name in (name for name, x in values.items() if not np.isfinite(x).all()):
            raise SolverError(
                advice(f"{name} is not finite at some times. Leave it out of `outputs=`.")
            )
        return values


def _in_words(cycle: float, capacity: Capacity) -> str:
    return f"cycle={cycle:.12g}" + (f", capacity={capacity}" if capacity else "")
