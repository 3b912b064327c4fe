"""One individual in a constant environment, as functions of a vector of i-states."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._model.numbers import nearby_decimal, vanishing
from ..._model.rules import FECUNDITY, GROWTH, MORTALITY, VALUE, Rule
from ..._model.views import Case, View
from ..numerics.arrays import Count, EnvValues, Flag, IState, Parameters, Scalar, vector
from ..structure import Structure

LEVEL_ROUNDING = 1e-15  # a few units in the last place of a threshold's level

Offspring = Float[Array, " kinds"]
Gains = Float[Array, " gains"]
ByThreshold = Float[Array, " thresholds"]  # those of stages, then conditions, then limits
Thresholds = Bool[Array, " thresholds"]


class Phase(NamedTuple):
    """The discrete side of an individual."""

    stage: Count
    held: Bool[Array, " conditions"]
    alive: Flag


class Individual:
    """Its `gains` are what it adds to the population: each kind of newborn, itself, each total."""

    def __init__(
        self, structure: Structure, population: str, parameters: Parameters, inputs: EnvValues
    ) -> None:
        whole = structure.rules(parameters)
        self.kinds, self.firings = structure.kinds, structure.firings
        self.structure, self.rules = structure, whole.populations[population]
        self.blueprint = structure.blueprint.populations[population]
        self.layout = self.blueprint.layout
        self.env = whole.env(lambda name: inputs[structure.inputs.index(name)], population)
        self.stage_count = max(len(self.layout.stages), 1)
        self.threshold_count = len(self.layout.thresholds)

    def growth(self, state: IState, phase: Phase) -> IState:
        return self._in_phase(GROWTH, state, phase, self._by_i_state)

    def mortality(self, state: IState, phase: Phase) -> Scalar:
        return self._value(MORTALITY, state, phase)

    def gains(self, state: IState, phase: Phase) -> Gains:
        totals = [self._value(("total", n), state, phase) for n in self.layout.named("total")]
        offspring = self._in_phase(FECUNDITY, state, phase, lambda n: self._by_kind(n, -1))
        return jnp.concatenate([offspring, vector([1.0, *totals])])

    def by_stage(self, gains: Gains, phase: Phase) -> Float[Array, " gains_by_stage"]:
        """Gains with a separate place for each stage's number and totals."""
        kinds = len(self.kinds)
        own = [jnp.where(phase.stage == k, gains[kinds:], 0.0) for k in range(self.stage_count)]
        return jnp.concatenate([gains[:kinds], *own])

    def distances(self, state: IState) -> ByThreshold:
        """How far each threshold has been passed."""
        rules = [("threshold", k) for k in range(self.threshold_count)]
        return vector(self._apply(rule, state, Case())[VALUE] for rule in rules)

    def levels(self) -> ByThreshold:
        return vector(threshold.level for threshold in self.rules.thresholds)

    def outwards(self, phase: Phase) -> ByThreshold:
        """+1 for a threshold that may be passed next, -1 for one that may be left, else 0."""
        table = np.zeros((self.stage_count, self.stage_count - 1))
        for stage in range(self.stage_count):
            table[stage, self._lowest(stage) : stage] = -1
            table[stage, stage : stage + 1] = 1
        limits = jnp.ones(len(self.layout.positions("limit")))
        stages = jax.lax.select_n(phase.stage, *table)
        return jnp.concatenate([stages, jnp.where(phase.held, -1.0, 1.0), limits])

    def born(self, birth_state: Count) -> tuple[IState, Phase]:
        states = [self._by_i_state(state) for state in self.rules.birth(self.env)]
        state = jax.lax.select_n(birth_state, *states)
        held = jnp.zeros(len(self.layout.conditions), bool)
        first = Phase(stage=jnp.zeros((), jnp.int32), held=held, alive=jnp.ones((), bool))
        return self._settle(state, first, self.distances(state) >= 0)

    def cross(self, state: IState, phase: Phase, crossed: Thresholds) -> tuple[IState, Phase]:
        """The state and phase just after the threshold that `crossed` marks."""
        outwards = self.outwards(phase)
        past = jnp.where(outwards == 0, self.distances(state) >= 0, (outwards < 0) ^ crossed)
        for k, threshold in enumerate(self.rules.thresholds):
            if isinstance(threshold.on, str) and threshold.on in self.layout.units:
                # Rounding must not leave a rate like sqrt(length - l_j) outside its domain.
                is_own = np.array([name == threshold.on for name in self.layout.units])
                inside = threshold.level + LEVEL_ROUNDING * jnp.abs(threshold.level) + vanishing()
                rises = crossed[k] & (outwards[k] * threshold.sign > 0)
                state += jax.lax.stop_gradient(jnp.where(rises & is_own, inside - state, 0.0))
        return self._settle(state, phase, past)

    def pulse(self, k: int, state: IState, phase: Phase) -> tuple[IState, Phase, Offspring, Scalar]:
        """The state and phase after firing k, the offspring, and the share that lives on."""
        position = self.firings[k].pulse
        pulse = self.structure.blueprint.pulses[position]
        effects = pulse.effects if pulse.population == self.layout.name else ()
        is_clock = np.array([name in self.blueprint.clocks for name in self.layout.units])
        state = jnp.where(is_clock, nearby_decimal(state), state)
        offspring, survival = jnp.zeros(len(self.kinds)), jnp.ones(())
        if "offspring" in effects:
            rule = ("offspring", position)
            offspring = self._in_phase(rule, state, phase, lambda n: self._by_kind(n, k))
        if "survival" in effects:
            survival = self._value(("survival", position), state, phase)
        if "change" in effects:
            before, outwards = state, self.outwards(phase)
            rule = ("change", position)
            state = self._in_phase(rule, before, phase, lambda new: self._changed(before, new))
            distances = self.distances(state)
            is_known = (outwards != 0) & (distances == self.distances(before))
            past = jnp.where(is_known, outwards < 0, distances >= 0)
            state, phase = self._settle(state, phase, past)
        return state, phase, offspring, survival

    def _settle(self, state: IState, phase: Phase, past: Thresholds) -> tuple[IState, Phase]:
        """Move through the stages, with their jumps, to the one that `past` implies."""
        stage, count = phase.stage, self.stage_count
        lowest = jax.lax.select_n(stage, *(np.int32(self._lowest(k)) for k in range(count)))
        for k in reversed(range(count - 1)):
            stage = jnp.where((lowest <= k) & (k < stage) & ~past[k], k, stage)
        for k in range(count - 1):
            enters = (stage == k) & past[k]
            stage = jnp.where(enters, k + 1, stage)
            if self.layout.thresholds[k].jumps:
                jumped = self._changed(state, self._apply(("jump", k), state, Case(k)))
                state = jnp.where(enters, jumped, state)
                past = jnp.where(enters, self.distances(state) >= 0, past)
        first_limit = count - 1 + len(self.layout.conditions)
        alive = phase.alive & ~jnp.any(past[first_limit:])
        return state, Phase(stage=stage, held=past[count - 1 : first_limit], alive=alive)

    def _lowest(self, stage: int) -> int:
        """The earliest stage to which one can fall back from this one."""
        return max((k + 1 for k in range(stage) if self.layout.thresholds[k].for_good), default=0)

    def _value(self, rule: Rule, state: IState, phase: Phase) -> Scalar:
        return self._in_phase(rule, state, phase, lambda result: jnp.asarray(result[VALUE], float))

    def _in_phase(
        self, rule: Rule, state: IState, phase: Phase, as_array: Callable[[dict[Any, Any]], Array]
    ) -> Array:
        if not self.blueprint.reads[rule].individual & {"stage", *self.layout.conditions}:
            return as_array(self._apply(rule, state, Case()))
        position = phase.stage
        for held in phase.held:
            position = 2 * position + held.astype(jnp.int32)
        results = [as_array(self._apply(rule, state, case)) for case in self.layout.cases]
        return jax.lax.select_n(position, *results)

    def _apply(self, rule: Rule, state: IState, case: Case) -> dict[Any, Any]:
        def own_total(name: str, i: View) -> Any:
            return self.rules.apply(("total", name), i, self.env)[VALUE]

        named = dict(zip(self.layout.units, state, strict=True))
        return self.rules.apply(rule, self.rules.individual(named, case, own_total), self.env)

    def _by_i_state(self, values: dict[str, Any]) -> IState:
        return vector(values.get(name, 0.0) for name in self.layout.units)

    def _changed(self, state: IState, changes: dict[str, Any]) -> IState:
        return self._by_i_state(dict(zip(self.layout.units, state, strict=True)) | changes)

    def _by_kind(self, newborns: dict[Any, Any], firing: int) -> Offspring:
        return vector(newborns.get(k[:2], 0.0) if k.firing == firing else 0.0 for k in self.kinds)
