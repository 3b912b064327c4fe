"""The ever finer settings at which a call may be run, and the budget of work that ends them."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from ..._errors import InputError, advice
from ..._model.model import Model
from ..._model.numbers import by_precision, float_type, rounding_error
from ..._model.settings import Settings
from ..loop.loop import MEAN_STEPS
from ..loop.timetable import checked_times
from ..plan import Plan, make_plan, settings_of

USUAL_ERROR = 1e-3  # asked for where nobody gives a cycle
_FIRST_CYCLES, _FIRST_SLOTS = 64, 32  # of the first try, where nobody does
_STEP_SHARE = 0.1  # of `max_error`, that one step may add
_LEAST_BUDGET, _RUNS_IN_BUDGET = 2.0**27, 256  # in slots times steps, and in first tries
_FINER = 1.4  # the least ratio of two runs' usual cycle, or step, that shows its error
_MOST_HALVINGS = 40  # in search of that
_LEAST_SLOTS = 16  # a step with fewer is no cheaper
_STEPS_WHEN_SPLIT = 16  # between two stops of a member whose steps have run out before
SETTING_KEYWORDS = ("settings", *(field.name for field in dataclasses.fields(Settings)))


class Rung(NamedTuple):
    """How far settings are from those of the first try. Negative numbers make them coarser."""

    halvings: int = 0  # of the cycle
    doublings: int = 0  # of the capacity
    splits: int = 0  # doublings of the steps in a cycle
    is_stiff: int = 0  # whether the environment is stepped implicitly
    pace: int = 0  # the run took up to 2^pace steps between stops, which `max_steps` must allow

    def finer(self, halvings: int = 0, doublings: int = 0) -> "Rung":
        return self._replace(
            halvings=self.halvings + halvings, doublings=self.doublings + doublings
        )


class Order(NamedTuple):
    """A run that is wanted: at `rung`, and only to judge the one at `judged` if that differs."""

    judged: Rung
    rung: Rung


def settings_at(first: Settings, rung: Rung) -> Settings:
    def scaled(slots: int) -> int:
        return max(2, int(slots * 2.0**rung.doublings))

    slots, least = first.capacity, by_precision(1e-13, 1e-6)
    # A step of order p errs 2^(p+1) times less when halved, so every step is then half as long.
    gain = 2.0 ** (5 if first.solver == "rk4" and not rung.is_stiff else 4)
    step_error = first.allowed_step_error / gain**rung.halvings
    return first.replace(
        cycle=float(first.cycle or 0) / 2.0**rung.halvings,
        capacity={n: scaled(x) for n, x in slots.items()}
        if isinstance(slots, Mapping)
        else scaled(slots),
        steps=math.ceil(first.steps * 2.0**rung.splits),
        # Members that are differentiated together wait for each other, so twice that is allowed.
        max_steps=max(first.max_steps, int(2 * 2**rung.pace / MEAN_STEPS)) if rung.pace else None,
        solver="rosenbrock" if rung.is_stiff else None,
        step_error=max(step_error, min(least, first.allowed_step_error)) if rung.halvings else None,
    )


def finest(many: Sequence[Settings]) -> Settings:
    """Settings that are as fine as each of these, which are for one model."""
    slots: list[Any] = [own.capacity for own in many]
    is_stiff = any(own.solver == "rosenbrock" for own in many)
    return many[0].replace(
        cycle=min(float(own.cycle or 0) for own in many),
        capacity={name: max(own[name] for own in slots) for name in slots[0]}
        if isinstance(slots[0], Mapping)
        else max(slots),
        steps=max(own.steps for own in many),
        max_steps=max(own.max_steps for own in many),
        solver="rosenbrock" if is_stiff else None,
        step_error=min(own.allowed_step_error for own in many),
    )


def checked_max_error(max_error: Any) -> float:
    least = rounding_error()
    if not isinstance(max_error, Real) or not least <= float(max_error) < 1:
        raise InputError(
            advice(f"`max_error` is a relative error from {least:g} to below 1, ")
            + f"such as 1e-3, not {max_error!r}."
        )
    return float(max_error)


class Ladder:
    """Takes the arguments of `make_plan`, and those that say what accuracy is wanted.

    Attributes:
        first: the plan of the first try.
        max_error: None where only `tolerance` must be met.
        free: which of "cycle", "capacity", "steps" and "solver" may be refined.
    """

    def __init__(
        self,
        model: Model,
        times: Any,
        *,
        max_error: float | None = None,
        max_work: float | None = None,
        keeps_capacity: bool = False,
        **options: Any,
    ) -> None:
        if max_work is not None and not (isinstance(max_work, Real) and max_work > 0):
            raise InputError(advice(f"`max_work` must be positive, as 1e8, not {max_work!r}."))
        changes = {name: options.pop(name, None) for name in SETTING_KEYWORDS}
        stated = {name for name, value in changes.items() if value is not None}
        self._model, self._times, self._options = model, times, options
        self.max_error = None if max_error is None else checked_max_error(max_error)
        own = settings_of(model, **changes)
        if own.cycle is None:
            self.max_error = self.max_error or USUAL_ERROR
            is_plain = own.capacity == Settings().capacity
            guess = own.replace(cycle=_first_cycle(times), capacity=is_plain * _FIRST_SLOTS or None)
            changes |= {"defaults": guess}
        self.first = make_plan(model, times, **options, **changes)
        if self.max_error is not None:
            self.first = self._fit_to_judge(_for_accuracy(self.first, self.max_error))
        self.free = _free_settings(self.first, stated, self.max_error is not None)
        self.free -= {"capacity"} if keeps_capacity else set()
        self.max_work = max_work or max(_LEAST_BUDGET, _RUNS_IN_BUDGET * self._work(Rung()))
        self._plans: dict[Rung, Plan] = {Rung(): self.first}
        self._is_finer: dict[Rung, bool] = {}

    def plan(self, order: Order) -> Plan:
        if order.rung != order.judged:
            return self.unchecked(order.rung, order.judged)
        plan, yields = self._plan(order.rung), "solver" in self.free and not order.rung.is_stiff
        return dataclasses.replace(
            plan, resolution=plan.resolution._replace(yields=np.bool_(yields))
        )

    def unchecked(self, rung: Rung, finer: Rung) -> Plan:
        """A run that is only compared with others has no checks of accuracy. It borrows the
        compiled program of a finer rung, and leaves some of its slots closed."""
        plan, roomy = self._plan(rung), self._plan(finer).program
        fits = dataclasses.replace(plan.program, capacities=roomy.capacities) == roomy
        unchecked = plan.resolution._replace(tolerance=np.asarray(np.inf, float_type()))
        return dataclasses.replace(
            plan, program=roomy if fits else plan.program, resolution=unchecked
        )

    def affords(self, rung: Rung, share: float = 1.0) -> bool:
        if self._work(rung) > share * self.max_work:
            return False
        try:
            self._plan(rung)
        except InputError:  # beyond a limit of the engine
            return False
        return True

    def has_shorter_cycles(self, rung: Rung, cuts: int = 0) -> bool:
        """Than the rung below. It need not have, since every pulse ends a cycle too; `cuts` is how
        many did so that the timetable does not show."""
        cycles = len(_cycle_ends(self._plan(rung)))
        if cuts and cycles + cuts < _FINER * (cycles / 2 + cuts):
            return False
        if rung not in self._is_finer:
            below = self._plan(rung.finer(-1))
            self._is_finer[rung] = _is_finer(self._plan(rung), below, _cycle_ends)
        return self._is_finer[rung]

    def _fit_to_judge(self, settings: Settings) -> Plan:
        """Shortens cycle and steps until the rung below is truly coarser, for all the outputs,
        pulses and breaks that cut them short."""
        for _ in range(_MOST_HALVINGS):
            fine, coarse = (self._made(settings_at(settings, Rung(k))) for k in (0, -1))
            if not _is_finer(fine, coarse, _cycle_ends):
                settings = settings.replace(cycle=float(settings.cycle or 0) / 2)
            elif not _is_finer(fine, coarse, lambda plan: plan.timetable.stops.end):
                settings = settings.replace(steps=2 * settings.steps)
            else:
                return fine
        return self._made(settings)

    def _made(self, settings: Settings) -> Plan:
        return make_plan(self._model, self._times, **self._options, settings=settings)

    def _plan(self, rung: Rung) -> Plan:
        if rung not in self._plans:
            settings = settings_at(self.first.settings, rung)
            if rung.doublings < 0:
                settings = settings.replace(capacity=_halved(self.first) or None)
            self._plans[rung] = self._made(settings)
        return self._plans[rung]

    def _work(self, rung: Rung) -> float:
        settings, program, times = self.first.settings, self.first.program, self.first.times
        cycles = (times[-1] - times[0]) / float(settings.cycle or 0) * 2.0**rung.halvings
        steps = (cycles * settings.steps * 2.0**rung.splits + len(times)) * (
            _STEPS_WHEN_SPLIT if rung.splits > 0 else 1
        )
        populations = program.blueprint.populations
        slots = sum(count * populations[name].birth_states for name, count in program.capacities)
        return steps * max(slots * 2.0**rung.doublings, _LEAST_SLOTS)


def _first_cycle(times: Any) -> float:
    """A power of two times the usual time between outputs, so that cycles end at outputs."""
    times = checked_times(times).astype(float)
    if len(times) < 2:
        return 1.0
    gap = float(f"{np.median(np.diff(times)):.12g}")
    return gap * 2.0 ** round(math.log2((times[-1] - times[0]) / _FIRST_CYCLES / gap))


def _for_accuracy(plan: Plan, max_error: float) -> Settings:
    """With room to cut the start finer than the rung below does."""
    settings = plan.settings
    slots = {
        name: max(count, 4 * plan.founders[name]) if name in plan.sliced else count
        for name, count in plan.program.capacities
    }
    allowed = settings.allowed_step_error
    return settings.replace(
        capacity=slots or None,
        tolerance=max(settings.tolerance, max_error),
        step_error=min(allowed, _STEP_SHARE * max_error) if plan.program.adapts else None,
    )


def _cycle_ends(plan: Plan) -> np.ndarray:
    """None, where no births are continuous."""
    stops, populations = plan.timetable.stops, plan.program.blueprint.populations.values()
    ends = np.concatenate([stops.end[:1], stops.end[stops.renumber], stops.end[-1:]])
    return ends if any(own.continuous for own in populations) else ends[:0]


def _is_finer(fine: Plan, coarse: Plan, ends: Callable[[Plan], np.ndarray]) -> bool:
    """By the length of the interval in which a random moment falls."""
    short, long = (np.sum(np.diff(ends(plan).astype(float)) ** 2) for plan in (fine, coarse))
    return bool(long >= _FINER * short)


def _free_settings(plan: Plan, stated: set[str], asks_accuracy: bool) -> set[str]:
    """A stated cycle is only the longest that will do, unless the capacity is stated with it."""
    program, free = plan.program, {"cycle", "capacity", "steps", "solver"}
    if not (program.adapts and program.blueprint.layout.variables) or "solver" in stated:
        free.remove("solver")
    if asks_accuracy:
        return free
    if "settings" in stated or {"cycle", "capacity"} <= stated or program.sharp:
        return set()
    if stated & {"steps", "solver", "controller", "max_steps", "step_error"}:
        free -= {"steps", "solver"}
    return free - (stated & {"capacity"})


def _halved(plan: Plan) -> dict[str, int]:
    """Half the slots that the start leaves free, unless it leaves few."""
    halves = {}
    for name, slots in plan.program.capacities:
        spare = slots - plan.founders[name]
        halves[name] = max(2, slots - spare // 2 if 4 * spare >= slots else slots // 2)
    return halves
