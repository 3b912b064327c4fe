"""One array of cohorts, seen through its thresholds: who is in which stage, at what rates."""

import functools
import math
from collections.abc import Callable, Collection, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp

from ..._model.layout import subsets
from ..._model.numbers import float_type, is_literal, vanishing
from ..._model.rules import GROWTH, VALUE, Rule
from ..._model.species import SPECIES
from ..._model.stages import Threshold
from ..._model.views import Case
from ..compiling.fusion import total
from ..shapes import SlotFlags, Slots, Values
from .arrays import Cohorts, Key
from .shares import share_past
from .species import sum_by_species

if TYPE_CHECKING:
    from .census import Census

StateFunction = Callable[[Values], dict[Any, Any]]


class Part(NamedTuple):
    """The individuals of each cohort who share a stage and conditions."""

    share: Any
    case: Case
    view: StateFunction  # from the cohort's state to the state at which their rates are taken


class Group:
    """Shares come from the cohorts' widths, unless a step has laid them down in `given`.

    Between steps each cohort lies within its regime. During one it may overrun the regime's
    edges, and the overrunning share already lives by the rates of the stage it has entered.
    The shares of point cohorts are their record of the thresholds that they have passed.
    """

    def __init__(
        self, census: "Census", key: Key, cohorts: Cohorts, given: Mapping[int, Any] | None = None
    ) -> None:
        self.census, self.key, self.cohorts = census, key, cohorts
        self.population, regime = key
        self.blueprint = census.blueprint.populations[self.population]
        self.layout = self.blueprint.layout
        self.are_points = cohorts.passed is not None
        self.home = self.blueprint.stages if self.are_points else self.blueprint.regimes[regime]
        self.has_boundary = self.blueprint.continuous and regime == 0
        self.overruns = given is not None
        self.stages = self.blueprint.neighbourhood(regime) if self.overruns else self.home
        self._shares = dict(given or cohorts.passed or {})
        self._views: dict[Any, tuple[Values, Values]] = {}
        self._among: dict[frozenset[int], SlotFlags] = {}

    def threshold(self, position: int) -> Threshold:
        return self.census.rules.populations[self.population].thresholds[position]

    def level(self, position: int) -> Any:
        return self.census.level(self.population, position, self.cohorts.state)

    def total(self, values: Slots) -> Any:
        """Their sum; of many species, that of each."""
        if not self.layout.species:
            return total(values)
        return sum_by_species(values, self.cohorts.state[SPECIES], len(self.layout.species))

    def is_season(self, position: int) -> bool:
        return position in self.census.blueprint.seasons(self.population)

    def distance(self, position: int) -> tuple[Slots, Slots]:
        """How far each cohort is past a threshold, and its width in the same measure."""
        function = self.distance_function(position)
        if self.are_points:
            return function(self.cohorts.state), jnp.zeros_like(self.cohorts.number)
        return jax.jvp(function, (self.cohorts.state,), (self.cohorts.width,))

    def distance_function(self, position: int) -> Callable[[Values], Slots]:
        shape, rule = self.cohorts.number.shape, ("threshold", position)
        if self.is_season(position):
            distance = self.census.in_season.function(self.population, rule, Case())
            side = jnp.where(distance(self.cohorts.state)[VALUE] >= 0, 1.0, -1.0)
            return lambda state: jnp.full(shape, side, float_type())
        is_stage = self.layout.thresholds[position].kind == "stage"
        arrive = self._passage(position, confined=False) if is_stage else _unchanged
        measure = self.census.function(self.population, rule, Case())
        return lambda state: jnp.broadcast_to(measure(arrive(state))[VALUE], shape)

    def share(self, position: int) -> Any:
        """The share past a threshold and, for a stage, past those of the stages before it."""
        if position not in self._shares:
            share = share_past(*self.distance(position))
            if self.layout.thresholds[position].kind == "stage" and position > self.stages.start:
                share = jnp.minimum(share, self.share(position - 1))
            self._shares[position] = share
        return self._shares[position]

    def reached(self, stage: int) -> Any:
        """The share in this stage or a later one."""
        if stage <= self.stages.start or stage >= self.stages.stop:
            return float(stage <= self.stages.start)
        return self.share(stage - 1)

    def living(self, amount: Any = None) -> Any:
        """The number, or a share of this amount, without those who have left during the step."""
        ends = self.layout.ends if self.overruns else ()
        amount = self.cohorts.number if amount is None else amount
        return math.prod((1 - self.share(k) for k in ends), start=amount)

    def parts(self, read: Collection[str], stage: int | None = None) -> list[Part]:
        """The parts that a function reading these names tells apart, or those of one stage."""
        has_jumped = self.overruns and self.blueprint.jumps and set(read) & set(self.layout.units)
        if stage is None and "stage" not in read and not has_jumped:
            view = self.view(0) if self.are_points else _unchanged
            return self._by_condition(read, Part(1.0, Case(self.home.start), view))
        stages = [k for k in self.stages if stage in (None, k)]
        whole = [Part(self.reached(k) - self.reached(k + 1), Case(k), self.view(k)) for k in stages]
        return [part for each in whole for part in self._by_condition(read, each)]

    def average(self, rule: Rule, stage: int | None = None) -> dict[Any, Any]:
        """A rule's value per individual; with `stage`, counting all the others as zero."""
        return self.blended(rule, stage)(self.cohorts.state)

    def blended(self, rule: Rule, stage: int | None = None) -> StateFunction:
        return self._blend(rule, self.parts(self.blueprint.reads[rule].individual, stage))

    def growth_function(self) -> StateFunction:
        """Growth follows the cohort's own regime even past its edges; transfers correct that."""
        if self.are_points:
            return self.blended(GROWTH)
        return self.function_in(self.home.start, GROWTH, _unchanged)

    def function_in(self, stage: int, rule: Rule, view: StateFunction) -> StateFunction:
        """A rule as it would be if all were in one stage."""
        read = self.blueprint.reads[rule].individual
        return self._blend(rule, self._by_condition(read, Part(1.0, Case(stage), view)))

    def view(self, stage: int) -> StateFunction:
        """Moves a state into a stage's range, where that stage's formulas are sure to hold.

        Each point cohort is kept in its own stage, so that all stages see the same arrays and share
        whatever their formulas have in common.
        """
        arrive = self._passage(stage)

        def confined(state: Values) -> Values:
            if not self.are_points:
                return self._within(arrive(state), stage)
            for k in self.stages:
                own, inside = self._within(state, k), self.reached(k) > self.reached(k + 1)
                changed = [name for name in state if own[name] is not state[name]]
                state = state | {n: jnp.where(inside, own[n], state[n]) for n in changed}
            return state

        def view(state: Values) -> Values:
            key = (None if self.are_points else stage, *map(id, state.values()))
            if key not in self._views:
                self._views[key] = confined(state), state
            return self._views[key][0]

        return view

    def entry(self, stage: int) -> StateFunction:
        """The state on entering a stage from the one before, after any jump."""
        jump = None
        if self.layout.thresholds[stage - 1].jumps:
            jump = self.census.function(self.population, ("jump", stage - 1), Case(stage - 1))

        def enter(state: Values) -> Values:
            state = self.confine(state, stage - 1, past=True)
            return jump(state) if jump else state

        return enter

    def confine(self, state: Values, position: int, *, past: bool) -> Values:
        """Keep to one side of a threshold, if it is set on a single i-state."""
        threshold = self.threshold(position)
        if not isinstance(threshold.on, str) or threshold.on not in state:
            return state
        value, level = state[threshold.on], self.census.level(self.population, position, state)
        # Just inside, since a rate like sqrt(length - l_j) has no derivative on the edge.
        inset = 4 * float(jnp.finfo(float_type()).eps) * jnp.abs(level) + vanishing()
        if past == (threshold.sign > 0):
            return state | {threshold.on: jnp.where(value >= level, value, level + inset)}
        return state | {threshold.on: jnp.where(value < level, value, level - inset)}

    def _within(self, state: Values, stage: int) -> Values:
        if stage > 0 and not self.layout.thresholds[stage - 1].for_good:
            state = self.confine(state, stage - 1, past=True)
        is_last = stage + 1 >= len(self.layout.stages)
        return state if is_last else self.confine(state, stage, past=False)

    def _in_stages(self, stages: frozenset[int]) -> SlotFlags | None:
        """Which point cohorts are in these stages, or None if all must be."""
        if stages.issuperset(self.stages):
            return None
        if stages not in self._among:
            share = sum(self.reached(k) - self.reached(k + 1) for k in sorted(stages))
            self._among[stages] = jnp.asarray(share) > 0
        return self._among[stages]

    def _blend(self, rule: Rule, parts: list[Part]) -> StateFunction:
        among = self._in_stages if self.are_points else None
        functions = [self.census.function(self.population, rule, p.case, among) for p in parts]
        is_whole = self.are_points and len({p.case.stage for p in parts}) == len(self.stages)

        def blended(state: Values) -> dict[Any, Any]:
            results = [f(part.view(state)) for part, f in zip(parts, functions, strict=True)]
            blend: dict[Any, Any] = {}
            for key in dict.fromkeys(key for result in results for key in result):
                values = [result.get(key, 0.0) for result in results]
                if is_whole and all(_is_same(value, values[0]) for value in values):
                    blend[key] = values[0]
                else:
                    terms = map(weighted, (part.share for part in parts), values)
                    blend[key] = functools.reduce(plus, terms)
            return blend

        return blended

    def _passage(self, stage: int, *, confined: bool = True) -> StateFunction:
        """Through each entry between this regime and a later stage, or only through its jump."""
        entries = {k: self.entry(k) for k in range(self.home.stop, stage + 1)}

        def pass_through(state: Values) -> Values:
            for k, enter in entries.items():
                state = enter(state) if confined or self.layout.thresholds[k - 1].jumps else state
            return state

        return pass_through

    def _by_condition(self, read: Collection[str], whole: Part) -> list[Part]:
        shares = {name: self.share(k) for name, k in self.layout.conditions.items() if name in read}
        parts = []
        for held in subsets(shares):
            factors = (share if name in held else 1 - share for name, share in shares.items())
            share = math.prod(factors, start=whole.share)
            parts.append(Part(share, Case(whole.case.stage, held), whole.view))
        return parts


def is_zero(value: Any) -> bool:
    return is_literal(value) and value == 0


def plus(first: Any, second: Any) -> Any:
    return second if is_zero(first) else first if is_zero(second) else first + second


def weighted(share: Any, value: Any) -> Any:
    """share * value, where a share of zero also hides a value that is not finite."""
    if is_zero(value) or is_zero(share):
        return 0.0
    if is_literal(share):
        return value if share == 1 else share * value
    return share * (value if is_literal(value) else jnp.where(share == 0, 0.0, value))


def _is_same(first: Any, second: Any) -> bool:
    return first is second or (is_literal(first) and is_literal(second) and first == second)


def _unchanged(state: Values) -> Values:
    return state
