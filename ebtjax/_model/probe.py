"""Finds a model's blueprint by calling each function on placeholders, before any compiling."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._errors import InputError, ModelError, unknown_name
from .blueprint import Blueprint, FlowBlueprint, PopulationBlueprint, PulseBlueprint, Reads
from .declarations import Stacks, is_individual, populations_of
from .dependencies import depends_on, environment_needs, refuse_circles
from .fields import parameters_of
from .forcing import Clock, Forcing
from .layout import lay_out
from .model import Model, forcings_of, with_values
from .numbers import as_floats, float_type, is_literal, is_traced
from .pulse import Pulse, Timing
from .rules import (
    FECUNDITY,
    GROWTH,
    LOSS,
    MORTALITY,
    PULSE_RULES,
    VALUE,
    ModelRules,
    PopulationRules,
    Rule,
)
from .species import SPECIES, Each
from .stacks import is_faithful, stacks_of
from .start import default_start
from .views import Case, View


def as_arrays(model: Any) -> Model:
    """The model with every value in one type, so that new values never recompile."""
    if not isinstance(model, Model):
        is_class = isinstance(model, type) and issubclass(model, Model)
        remedy = f"Write {model.__name__}()." if is_class else "Subclass ebt.Model."
        raise InputError(f"Expected a model, not {model!r}. {remedy}")
    for name, declaration in parameters_of(model).items():
        value = getattr(model, name)
        if isinstance(value, Each):
            raise InputError(
                f"Give {name} as a plain array. ebt.each belongs in the model's populations(), as "
                f"in Fish({name}=ebt.each(self.{name}))."
            )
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
        found.append(_with_stacks(probe(model, placeholder), model, placeholder))

    leaves = [jax.ShapeDtypeStruct(shape, dtype) for shape in shapes]
    jax.eval_shape(keep, structure.unflatten(leaves), jax.ShapeDtypeStruct((), dtype))
    return found[0]


def probe(model: Model, placeholder: Array) -> Blueprint:
    """Call each of the model's functions on a placeholder, inside the caller's trace."""
    return _Probe(model, placeholder, {}).blueprint()


def _with_stacks(blueprint: Blueprint, model: Model, placeholder: Array) -> Blueprint:
    stacks = stacks_of(blueprint, populations_of(_unforced(model, placeholder), {}))
    try:
        stacked = _Probe(model, placeholder, stacks).blueprint() if stacks else None
    except Exception:  # such as Python's `if` on a value that differs, or a population's name
        stacked = None
    return replace(
        blueprint, stacked=stacked if stacked and is_faithful(blueprint, stacked) else None
    )


def _unforced(model: Model, placeholder: Array) -> Model:
    return with_values(model, dict.fromkeys(forcings_of(model), placeholder))


class _Probe:
    def __init__(self, model: Model, placeholder: Array, stacks: Stacks) -> None:
        self.model = model
        self.layout = lay_out(_unforced(model, placeholder), stacks)
        self.clock = Clock(placeholder, placeholder, _key())
        self.rules = ModelRules(self.layout, model, self.clock)
        self.populations = self.rules.populations
        # A separate tracer for each name, so that traced expressions can be told apart.
        names = [*self.layout.sources]
        names += [n for p in self.layout.populations.values() for n in p.individual_names]
        self.placeholders = {(side, n): placeholder + 1 for n in names for side in "ieo"}
        for name in filter(self.layout.shape, self.layout.sources):
            self.placeholders["e", name] = jnp.full(self.layout.shape(name), placeholder)
        self.placeholder = placeholder
        self.flags: dict[str, set[str]] = {name: set() for name in self.populations}
        self.trigger_reads: set[str] = set()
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
        flows = {name: self._flows(name) for name in self.populations}
        populations = {name: self._population(name, growth[name], pulses, flows) for name in growth}
        direct = {"dynamics": self._reads_of(lambda f: self.rules.dynamics(self.rules.env(f)))}
        direct["triggers"] = self.trigger_reads
        for name, source in self.layout.sources.items():
            if source.kind == "derived":
                direct[name] = self._reads_of(functools.partial(self.rules.derived, name))
        refuse_circles(self.layout, populations, direct)
        declared = parameters_of(self.model)
        start = {} if self.layout.stacks else default_start(self.layout, self.rules.model)
        return Blueprint(
            self.layout, populations, pulses,
            forced={name: declared[name].unit for name in self.rules.forced},
            needs=environment_needs(self.layout, populations, direct),
            default_start={name: np.shape(value) for name, value in start.items()},
            constants=self._constants(direct),
        )  # fmt: skip

    def _constants(self, reads: dict[str, set[str]]) -> tuple[str, ...]:
        @functools.cache
        def is_constant(name: str) -> bool:
            def under(forced: dict[str, Any]) -> Any:
                rules = ModelRules(self.layout, with_values(self.model, forced), self.clock)
                return rules.derived(name, self._recorder(set()))

            is_derived = self.layout.sources[name].kind == "derived"
            if not (is_derived and all(map(is_constant, reads[name]))):
                return False
            return not (self.rules.forced and depends_on(under, self.rules.forced))

        return tuple(filter(is_constant, self.layout.sources))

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
            if threshold.kind == "trigger" and not self.reads[name][
                "threshold", position
            ].individual - {SPECIES}:
                raise ModelError(
                    "A Pulse's when takes (i, env), but reads nothing of i. For a pulse that the "
                    "environment sets off, write when=lambda env: ..."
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
        self,
        name: str,
        growth: dict[Case, dict[str, Any]],
        pulses: tuple[PulseBlueprint, ...],
        flows: dict[str, tuple[FlowBlueprint, ...]],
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
            birth_states=self.rules.birth_state_counts[name] * max(len(layout.species), 1),
            regimes=tuple(map(range, firsts, [*firsts[1:], count])),
            reads=self.reads[name],
            reads_of_others=self.reads_of_others[name],
            clocks=tuple(n for n, values in rates.items() if all(map(is_literal, values))),
            continuous=name in self.born_between_pulses,
            receives=any(flow.to == name for own in flows.values() for flow in own)
            or any(_delivers(pulse, name) for pulse in pulses),
            feeds=frozenset(self.feeds[name]),
            flows=flows[name],
            flags=tuple(n for n in layout.declared[len(layout.growing) :] if n in self.flags[name]),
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

    def _flows(self, name: str) -> tuple[FlowBlueprint, ...]:
        found = []
        for position, flow in enumerate(self.populations[name].flows):
            to = self._destination("Flow", name, flow.to)
            rates = self._in_every_case(name, ("flow", position))
            stages = {
                c.stage for c, x in rates.items() if not (is_literal(x[VALUE]) and x[VALUE] == 0)
            }
            keeps_species = self._arrival(name, to, ("flow arrival", position))
            found.append(FlowBlueprint(to, frozenset(stages), keeps_species))
        if found:
            self._in_every_case(name, LOSS)
        return tuple(found)

    def _destination(self, kind: str, name: str | None, to: str | None) -> str:
        if to is not None and to not in self.populations:
            raise ModelError(f"{kind}(to=): {unknown_name('population', to, self.populations)}")
        return str(name if to is None else to)

    def _arrival(self, name: str, to: str, rule: Rule) -> bool:
        """Notes where individuals go, and gives whether they keep their species."""
        changes = [x for own in self._in_every_case(name, rule).values() for x in own.items()]
        self.feeds[name].add(to)
        computed = {key for key, value in changes if not is_literal(value)}
        self.flags[to] |= {key for key, _ in changes} - computed
        return not (self.layout.populations[to].species and SPECIES in dict(changes))

    def _pulse(self, position: int) -> PulseBlueprint:
        name, pulse = self.rules.pulses[position]
        given = (*PULSE_RULES, "stock", "environment")
        effects = {kind for kind in given if getattr(pulse, kind) is not None}
        effects = effects | {"arrival"} if "move" in effects else effects - {"arrival"}
        to = self._destination("Pulse", name, pulse.to) if "move" in effects else None
        timing, by_species = self._timing(position, name, pulse)
        self._refuse_effects(name, effects, timing)
        self._reads_of(functools.partial(self.rules.pulse_environment, position))
        stocks_widths, offspring, keeps_species, trigger = False, set(), True, None
        if name is not None:
            own = self.populations[name]
            for kind in effects.intersection(PULSE_RULES) - {"arrival"}:
                by_case = self._in_every_case(name, (kind, position)).values()
                if kind == "offspring":
                    offspring = {target for numbers in by_case for target, _ in numbers}
            self.feeds[name] |= offspring
            keeps_species = to is None or self._arrival(name, to, ("arrival", position))
            if "stock" in effects:
                columns = self.rules.stock(position, self._env(name, ("stock", position)))
                stocks_widths = any(f"{state}_width" in columns for state in own.layout.units)
            if timing == "individual":
                earlier = [p for n, p in self.rules.pulses[:position] if n == name]
                count = sum(is_individual(own.population, p) for p in earlier)
                trigger = own.layout.positions("trigger")[count]
        return PulseBlueprint(
            population=name,
            schedule=pulse.schedule,
            effects=frozenset(effects),
            to=to,
            stocks_widths=stocks_widths,
            timing=timing,
            by_species=by_species,
            trigger=trigger,
            offspring=frozenset(offspring),
            keeps_species=keeps_species,
        )

    def _timing(self, position: int, name: str | None, pulse: Pulse) -> tuple[Timing, bool]:
        """What decides when a pulse occurs, and whether that differs between species."""
        own = None if name is None else self.populations[name]
        if pulse.when is None and not is_traced(pulse.times):
            return "fixed", False
        if is_individual(own.population if own else self.model, pulse):
            return "individual", False
        lookup = self._recorder(self.trigger_reads)

        def decisive(species: Array) -> Any:
            assert own is not None
            one = own.of(species)
            mine, env = one.pulse(position), one.own(self.rules.env(lookup, name))
            if mine.when is None:
                return mine.times
            return mine.trigger.level, mine.when(env) if callable(mine.when) else env[mine.when]

        def times_under(forced: dict[str, Any]) -> Any:
            rules = ModelRules(self.layout, with_values(self.model, forced), self.clock)
            return rules.pulse_times(position)

        if pulse.when is not None:
            self.rules.pulse_distance(position, lookup)
        elif depends_on(times_under, self.rules.forced):
            raise ModelError(
                "A Pulse's time depends on a parameter that is forced, and so changes with time "
                "itself. For another date in each year, list the dates in at=, which may be a "
                "parameter that is an array."
            )
        by_species = bool(own and own.has_many and depends_on(decisive, self.placeholder))
        return "parameter" if pulse.when is None else "environment", by_species

    def _refuse_effects(self, name: str | None, effects: set[str], timing: Timing) -> None:
        if name is None and (effects - {"environment"} or timing == "individual"):
            raise ModelError(
                f"A pulse of {self.layout.name} itself can only change the environment. Return "
                "one that acts on individuals from the pulses() of their Population."
            )
        if timing == "individual" and effects & {"stock", "environment"}:
            raise ModelError(
                "A pulse that an individual sets off acts on that individual alone, so it takes "
                "no stock= or environment=. To count such events, add to an i-constant in change=."
            )
        if "environment" in effects and name is not None and self.populations[name].has_many:
            raise ModelError(
                f"A pulse of {name} occurs for each species, so it cannot set the environment. "
                f"List that part in {self.layout.name}.pulses(), which come before all others."
            )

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
        read = self.reads[name][rule].individual

        def applied(state: dict[str, Any]) -> dict[Any, Any]:
            unfinished.clear()
            return rules.apply(rule, rules.individual(state, case, quantity, read.add), env)

        if rules.has_many and depends_on(lambda k: applied(state | {SPECIES: k}), self.placeholder):
            read.add(SPECIES)
        return applied(state)

    def _interaction(self, name: str, interaction: str, i: View, env: View) -> Any:
        own = self.populations[name]
        declared = own.layout.quantities[interaction]
        rank = declared.ranked_by or declared.sized_by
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
                result += own.pair(interaction, None if rank else i, other, env)
                if declared.ranked_by and own.has_many:
                    self._refuse_own_values(own, interaction, other, env)
            if declared.sized_by:
                predator = others if declared.sign > 0 else own
                result += predator.preference(declared.kernel, self.placeholder)
        return result

    def _refuse_own_values(self, own: PopulationRules, name: str, other: View, env: View) -> None:
        def amount(species: Array) -> Any:
            one = own.of(species)
            return one.pair(name, None, other, one.own(env))

        if depends_on(amount, self.placeholder):
            raise ModelError(
                f"{own.title}.{name} is the same sum for all species, so it cannot read one's own "
                "values. Take the other's from a total, and apply one's own in the rate."
            )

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


def _delivers(pulse: PulseBlueprint, name: str) -> bool:
    """Whether it gives a population cohorts that may be of any age."""
    if pulse.timing == "individual" and name in (pulse.population, *pulse.offspring):
        return True
    return pulse.to == name or (pulse.population == name and "stock" in pulse.effects)


def _key() -> Array:
    return jax.numpy.zeros(2, "uint32")
