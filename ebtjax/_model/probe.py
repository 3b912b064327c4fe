"""Finds a model's blueprint by calling each function on placeholders, before any compiling."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from .._errors import InputError, ModelError, unknown_name
from .blueprint import Blueprint, PopulationBlueprint, PulseBlueprint, Reads
from .calling import call_or_value
from .dependencies import environment_needs, refuse_circles
from .fields import parameters_of
from .forcing import Clock, Forcing
from .layout import lay_out
from .model import Model, forcings_of, with_values
from .numbers import as_floats, float_type, is_literal, is_traced
from .rules import FECUNDITY, GROWTH, MORTALITY, PULSE_RULES, ModelRules, Rule
from .start import cohort_columns, default_start
from .views import Case, View


def as_arrays(model: Any) -> Model:
    """The model with every value in one type, so that new values never recompile."""
    if not isinstance(model, Model):
        is_class = isinstance(model, type) and issubclass(model, Model)
        remedy = f"Write {model.__name__}()." if is_class else "Subclass ebt.Model."
        raise InputError(f"Expected a model, not {model!r}. {remedy}")
    for name, declaration in parameters_of(model).items():
        value = getattr(model, name)
        if not isinstance(value, Forcing) and np.shape(value) != declaration.shape:
            raise InputError(
                f"Parameter {name} has shape {np.shape(value)}, not {declaration.shape}. To run "
                f'many values, write ebt.ensemble(model, {{"{name}": values}}, times).'
            )
    return jax.tree.map(lambda leaf: as_floats(leaf, "A parameter"), model)


def blueprint_of(model: Model) -> Blueprint:
    leaves, structure = jax.tree.flatten(as_arrays(model))
    return _cached_blueprint(structure, tuple(leaf.shape for leaf in leaves), float_type())


@functools.lru_cache(maxsize=256)
def _cached_blueprint(structure: Any, shapes: tuple[Any, ...], dtype: np.dtype) -> Blueprint:
    found = []

    def keep(model: Model, placeholder: Array) -> None:
        found.append(probe(model, placeholder))

    leaves = [jax.ShapeDtypeStruct(shape, dtype) for shape in shapes]
    jax.eval_shape(keep, structure.unflatten(leaves), jax.ShapeDtypeStruct((), dtype))
    return found[0]


def probe(model: Model, placeholder: Array) -> Blueprint:
    """Call each of the model's functions on a placeholder, inside the caller's trace."""
    return _Probe(model, placeholder).blueprint()


class _Probe:
    def __init__(self, model: Model, placeholder: Array) -> None:
        self.model = model
        self.layout = lay_out(with_values(model, dict.fromkeys(forcings_of(model), placeholder)))
        self.rules = ModelRules(self.layout, model, Clock(placeholder, placeholder, _key()))
        self.populations = self.rules.populations
        # A separate tracer for each name, so that traced expressions can be told apart.
        names = [*self.layout.sources]
        names += [n for p in self.layout.populations.values() for n in p.individual_names]
        self.placeholders = {(side, n): placeholder + 1 for n in names for side in "ieo"}
        self.reads: dict[str, dict[Rule, Reads]] = {name: {} for name in self.populations}
        self.reads_of_others: dict[str, dict[Any, set[str]]] = {n: {} for n in self.populations}
        self.born_between_pulses: set[str] = set()
        self.feeds: dict[str, set[str]] = {name: set() for name in self.populations}

    def blueprint(self) -> Blueprint:
        self.rules.birth_state_counts = {
            name: len(rules.birth(self._env(name, ("birth",))))
            for name, rules in self.populations.items()
        }
        pulses = tuple(self._pulse(position) for position in range(len(self.rules.pulses)))
        growth = {name: self._life_history(name) for name in self.populations}
        populations = {name: self._population(name, growth[name], pulses) for name in growth}
        direct = {"dynamics": self._reads_of(lambda f: self.rules.dynamics(self.rules.env(f)))}
        for name, source in self.layout.sources.items():
            if source.kind == "derived":
                direct[name] = self._reads_of(functools.partial(self.rules.derived, name))
        refuse_circles(self.layout, populations, direct)
        declared = parameters_of(self.model)
        start = default_start(self.layout, self.rules.model)
        return Blueprint(
            self.layout, populations, pulses,
            forced={name: declared[name].unit for name in self.rules.forced},
            needs=environment_needs(self.layout, populations, direct),
            default_start={name: np.shape(value) for name, value in start.items()},
        )  # fmt: skip

    def _life_history(self, name: str) -> dict[Case, dict[str, Any]]:
        layout = self.layout.populations[name]
        growth = self._in_every_case(name, GROWTH)
        self._in_every_case(name, MORTALITY)
        newborns = [*self._in_every_case(name, FECUNDITY).values()]
        self.feeds[name] |= {target for numbers in newborns for target, _ in numbers}
        newborns.append(self.populations[name].inflow(self._env(name, ("inflow",))))
        self.born_between_pulses |= {target for numbers in newborns for target, _ in numbers}
        for kind in ("total", "interaction"):
            for quantity in layout.named(kind):
                self._in_every_case(name, (kind, quantity))
        for position, threshold in enumerate(layout.thresholds):
            self._in_every_case(name, ("threshold", position))
            if self.reads[name]["threshold", position].individual & {"stage", *layout.conditions}:
                raise ModelError(
                    f"The threshold of {threshold.name!r} depends on a stage or condition. "
                    "Write it in terms of i-states and the environment."
                )
            if threshold.jumps:
                self._in_every_case(name, ("jump", position))
                if self.reads[name]["jump", position].individual.intersection(layout.conditions):
                    raise ModelError(
                        f"The jump of {threshold.name!r} tests a condition. Write it in terms of "
                        "i-states and the environment."
                    )
        return growth

    def _population(
        self, name: str, growth: dict[Case, dict[str, Any]], pulses: tuple[PulseBlueprint, ...]
    ) -> PopulationBlueprint:
        layout = self.layout.populations[name]
        count = max(len(layout.stages), 1)
        firsts = [0] + [
            stage
            for stage in range(1, count)
            if layout.thresholds[stage - 1].for_good or self._growth_changes(name, stage)
        ]
        rates = {n: [by_name[n] for by_name in growth.values()] for n in layout.growing}
        return PopulationBlueprint(
            layout,
            birth_states=self.rules.birth_state_counts[name],
            regimes=tuple(map(range, firsts, [*firsts[1:], count])),
            reads=self.reads[name],
            reads_of_others=self.reads_of_others[name],
            clocks=tuple(n for n, values in rates.items() if all(map(is_literal, values))),
            continuous=name in self.born_between_pulses,
            receives=any(
                p.to == name or (p.population == name and "stock" in p.effects) for p in pulses
            ),
            feeds=frozenset(self.feeds[name]),
        )

    def _growth_changes(self, name: str, stage: int) -> bool:
        """Whether growth in this stage is another expression than in the one before."""
        if "stage" not in self.reads[name][GROWTH].individual:
            return False
        cases = self.layout.populations[name].cases

        def traced(k: int) -> Any:
            own = [case for case in cases if case.stage == k]
            return jax.make_jaxpr(lambda: [self._apply(name, GROWTH, case) for case in own])()

        before, after = traced(stage - 1), traced(stage)
        return str(before) != str(after) or not all(
            a is b or (not is_traced((a, b)) and np.array_equal(a, b))
            for a, b in zip(before.consts, after.consts, strict=True)
        )

    def _pulse(self, position: int) -> PulseBlueprint:
        name, pulse = self.rules.pulses[position]
        given = (*PULSE_RULES, "stock", "environment")
        effects = {kind for kind in given if getattr(pulse, kind) is not None}
        effects |= {"arrival"} if pulse.to is not None else set()
        if pulse.to is not None and (pulse.to not in self.populations or pulse.to == name):
            others = [other for other in self.populations if other != name]
            raise ModelError(f"Pulse(to=): {unknown_name('other population', pulse.to, others)}")
        self._reads_of(functools.partial(self.rules.pulse_environment, position))
        if name is None and effects - {"environment"}:
            raise ModelError(
                f"A pulse of {self.layout.name} itself can only change the environment. Return "
                "one that acts on individuals from the pulses() of their Population."
            )
        stocks_widths = False
        if name is not None:
            for kind in effects.intersection(PULSE_RULES):
                by_case = self._in_every_case(name, (kind, position)).values()
                if kind == "offspring":
                    self.feeds[name] |= {target for numbers in by_case for target, _ in numbers}
            self.feeds[name] |= {pulse.to} if pulse.to is not None else set()
            if "stock" in effects:
                env = self._env(name, ("stock", position))
                stocked = call_or_value("A Pulse's stock", pulse.stock, env)
                own = self.layout.populations[name]
                columns = cohort_columns(own, stocked, "A Pulse's stock")
                stocks_widths = any(f"{state}_width" in columns for state in own.units)
        return PulseBlueprint(name, pulse.schedule, frozenset(effects), pulse.to, stocks_widths)

    def _in_every_case(self, name: str, rule: Rule) -> dict[Case, dict[Any, Any]]:
        return {case: self._apply(name, rule, case) for case in self.layout.populations[name].cases}

    def _apply(self, name: str, rule: Rule, case: Case) -> dict[Any, Any]:
        rules, env = self.populations[name], self._env(name, rule)
        unfinished: list[str] = []

        def quantity(wanted: str, i: View) -> Any:
            if wanted in unfinished:
                raise ModelError(f"{rules.title}.{wanted} depends on itself through i.{wanted}.")
            unfinished.append(wanted)
            if rules.layout.quantities[wanted].kind == "total":
                return rules.apply(("total", wanted), i, env)["value"]
            return self._interaction(name, wanted, i, env)

        state = {n: self.placeholders["i", n] for n in rules.layout.units}
        i = rules.individual(state, case, quantity, self.reads[name][rule].individual.add)
        return rules.apply(rule, i, env)

    def _interaction(self, name: str, interaction: str, i: View, env: View) -> Any:
        rank = self.layout.populations[name].quantities[interaction].ranked_by
        result = i[rank] if rank else 0.0
        for source in self.layout.others(name, interaction):
            others = self.populations[source]
            if rank and not all(rank in self.layout.populations[p].units for p in (name, source)):
                raise ModelError(f"{interaction} ranks by {rank!r}, which must be an i-state.")
            read = self.reads_of_others[name].setdefault((interaction, source), set())
            state = {n: self.placeholders["o", n] for n in others.layout.units}
            for case in others.layout.cases:
                other = others.individual(
                    state, case, lambda n, _: self.placeholders["o", n], read.add
                )
                result += self.populations[name].pair(interaction, None if rank else i, other, env)
        return result

    def _env(self, name: str, rule: Rule) -> View:
        reads = self.reads[name].setdefault(rule, Reads())
        return self.rules.env(self._recorder(reads.environment), name)

    def _reads_of(self, function: Callable[[Callable[[str], Any]], Any]) -> set[str]:
        names: set[str] = set()
        function(self._recorder(names))
        return names

    def _recorder(self, names: set[str]) -> Callable[[str], Any]:
        def lookup(name: str) -> Array:
            names.add(name)
            return self.placeholders["e", name]

        return lookup


def _key() -> Array:
    return jax.numpy.zeros(2, "uint32")
