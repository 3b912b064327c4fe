"""A model's functions at one moment, behind one checked form: each gives a dict of numbers."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._errors import ModelError, unknown_name
from .calling import as_named, as_scalar, call_or_value, call_user, takes
from .declarations import listed_flows, listed_pulses, ordered_thresholds, populations_of
from .flow import Flow
from .forcing import Clock
from .layout import Layout
from .model import Model, Population, forcings_of, with_values
from .numbers import float_type, is_literal
from .pulse import Pulse
from .species import SPECIES, one_species
from .stages import Stage, Threshold
from .start import cohort_columns
from .views import Case, StageName, View

# A rule is named by its kind and, where there are several of the kind, by which one: ("growth",),
# ("total", "biomass"), ("threshold", 0), ("survival", 2). Pulses are counted through the whole
# model, and thresholds and flows within their population.
Rule = tuple[Any, ...]
GROWTH: Rule = ("growth",)
MORTALITY: Rule = ("mortality",)
FECUNDITY: Rule = ("fecundity",)
LOSS: Rule = ("loss",)  # mortality and all flows together
VALUE = "value"  # the key of a rule's only result
PULSE_RULES = ("offspring", "survival", "change", "divide", "move", "arrival")
FLOW_RULES = ("flow", "flow arrival")
Lookup = Callable[[str], Any]
_VARIABLE = "variable of the environment"


class ModelRules:
    """The whole model, with each forced parameter at its current value."""

    def __init__(self, layout: Layout, model: Model, clock: Clock) -> None:
        self.layout = layout
        self.forced = {
            name: as_scalar(f"The forcing of {name}", call_user(name, f.value_at, clock, name))
            for name, f in forcings_of(model).items()
        }
        self.model = with_values(model, self.forced) if self.forced else model
        self.populations = {
            name: PopulationRules(self, name, population)
            for name, population in populations_of(self.model, layout.stacks).items()
        }
        self.birth_state_counts: Mapping[str, int] = {}  # of one species

    def env(self, lookup: Lookup, population: str | None = None) -> View:
        """The environment as the model or one population names it."""
        names, aliases = self.layout.visible[population], self.layout.aliases

        def value(name: str) -> Any:
            if name in aliases:
                return lookup(aliases[name][0])[aliases[name][1]]
            return lookup(names[name])

        return View("value of env", names, value)

    def dynamics(self, env: View) -> dict[str, Any]:
        where, layout = f"{self.layout.name}.dynamics", self.layout
        rates = call_user(where, self.model.dynamics, env)
        return as_named(where, rates, _VARIABLE, layout.variables, shape_of=layout.shape)

    def derived(self, name: str, lookup: Lookup) -> Any:
        source = self.layout.sources[name]

        def of(owner: Population, env: View) -> Any:
            where = f"{type(owner).__name__}.{source.method}"
            return as_scalar(where, call_user(where, getattr(owner, str(source.method)), env))

        env = self.env(lookup, source.population)
        if source.population is None:
            return of(self.model, env)
        own = self.populations[source.population]
        return own.by_species(lambda one: of(one.population, one.own(env)))

    @cached_property
    def pulses(self) -> list[tuple[str | None, Pulse]]:
        """Every pulse, with the population on which it acts. Of many species, the first's."""
        own = [] if "" in self.populations else listed_pulses(self.model)
        others = [(name, p) for name, rules in self.populations.items() for p in rules.pulses]
        # A model with mutants puts each of their pulses just before the resident's.
        return getattr(self.model, "_ordered_pulses", list)([*((None, p) for p in own), *others])

    def pulse_environment(self, position: int, lookup: Lookup) -> dict[str, Any]:
        population, pulse = self.pulses[position]
        where, layout = "A Pulse's environment", self.layout
        changes = call_or_value(where, pulse.environment or {}, self.env(lookup, population))
        return as_named(where, changes, _VARIABLE, (), layout.variables, layout.shape)

    def pulse_times(self, position: int) -> dict[str, Any]:
        """`Pulse.times` as arrays, with a first axis if its population has many species."""

        def arrays(pulse: Pulse, _: Any) -> dict[str, Any]:
            times = {n: jnp.asarray(x, float_type()) for n, x in pulse.times.items()}
            where = "A Pulse's time"
            return {n: x.ravel() if n == "at" else as_scalar(where, x) for n, x in times.items()}

        return self._of_pulse(position, arrays, self.env(lambda name: None))

    def pulse_distance(self, position: int, lookup: Lookup) -> Any:
        """How far the environment is past the level that sets a pulse off; by species, if any."""

        def distance(pulse: Pulse, env: View) -> Any:
            where, on = "A Pulse's when", pulse.when
            measured = env[on] if isinstance(on, str) else call_user(where, on, env)
            return jnp.asarray(_distance(where, pulse.trigger, measured), float_type())

        return self._of_pulse(position, distance, self.env(lookup, self.pulses[position][0]))

    def stock(self, position: int, env: View) -> dict[str, Any]:
        """The columns of the cohorts that a pulse adds."""
        layout, where = self.layout.populations[str(self.pulses[position][0])], "A Pulse's stock"
        plain = layout.without_species

        def columns(pulse: Pulse, env: View) -> dict[str, Any]:
            return cohort_columns(plain, call_or_value(where, pulse.stock, env), where)

        found = self._of_pulse(position, columns, env)
        if layout.species:
            found[SPECIES] = jnp.indices(found["number"].shape, float_type())[0]
        return {name: column.ravel() for name, column in found.items()}

    def _of_pulse(self, position: int, function: Callable[[Pulse, View], Any], env: View) -> Any:
        name, pulse = self.pulses[position]
        if name is None:
            return function(pulse, env)
        own = self.populations[name]
        return own.by_species(lambda one: function(one.pulse(position), one.own(env)))


class PopulationRules:
    """Of many species, the functions of `env` alone give arrays with a value for each."""

    def __init__(
        self, whole: ModelRules, name: str, population: Population, species: Any = None
    ) -> None:
        self.whole, self.name, self.species = whole, name, species
        self.layout = whole.layout.populations[name]
        self.title, self._all = type(population).__name__, population
        self.has_many = bool(self.layout.species) and species is None

    @cached_property
    def population(self) -> Population:
        """Of many species, the first."""
        return one_species(self._all, self.species)

    @cached_property
    def thresholds(self) -> list[Threshold]:
        return ordered_thresholds(self.population)

    @cached_property
    def pulses(self) -> list[Pulse]:
        return listed_pulses(self.population)

    @cached_property
    def flows(self) -> list[Flow]:
        return listed_flows(self.population)

    def pulse(self, position: int) -> Pulse:
        return self.pulses[sum(name == self.name for name, _ in self.whole.pulses[:position])]

    def of(self, species: Any) -> "PopulationRules":
        """The rules of one of many species."""
        index = jnp.asarray(species).astype(jnp.int32)
        return PopulationRules(self.whole, self.name, self._all, index)

    def by_species(self, function: Callable[["PopulationRules"], Any]) -> Any:
        """A function of one species' rules, for each."""
        if not self.has_many:
            return function(self)
        function(self.of(0))  # values of env are summed when first read, which vmap must not see
        return jax.vmap(lambda k: function(self.of(k)))(jnp.arange(len(self.layout.species)))

    def own(self, env: View) -> View:
        """For one of many species, `env.number` is its own and `env.fish_number` is everyone's."""
        if self.species is None:
            return env
        names = self.whole.layout.visible[self.name]

        def lookup(name: str) -> Any:
            if names[name] == name:
                return env[name]
            return jax.lax.dynamic_index_in_dim(env[name], self.species, keepdims=False)

        return View("value of env", names, lookup)

    def level(self, position: int, state: Mapping[str, Any]) -> Any:
        """A threshold's level, for individuals of these states."""
        levels = self.by_species(lambda one: one.thresholds[position].level)
        return levels[state[SPECIES].astype(jnp.int32)] if self.has_many else levels

    def individual(
        self,
        state: Mapping[str, Any],
        case: Case,
        quantity: Callable[[str, View], Any],
        on_read: Callable[[str], None] = lambda name: None,
    ) -> View:
        """An `i`. `quantity(name, i)` supplies its totals and interactions when they are read."""
        stages, known = self.layout.stages, dict(state)

        def lookup(name: str) -> Any:
            if name == SPECIES and self.layout.species:
                return known[name].astype(jnp.int32)
            on_read("stage" if name in stages else name)
            if name == "stage" and stages:
                return StageName(stages[case.stage], stages)
            if name in stages:
                return name == stages[case.stage]
            if name in self.layout.conditions:
                return name in case.conditions
            if name not in known:
                known[name] = quantity(name, view)
            return known[name]

        view = View("value of i", self.layout.individual_names, lookup)
        return view

    def birth(self, env: View) -> list[dict[str, Any]]:
        if self.has_many:
            return self.by_species(lambda one: one.birth(one.own(env)))
        where = f"{self.title}.birth"
        given = call_user(where, self.population.birth, env)
        states = given if isinstance(given, list | tuple) and given else [given]
        hidden = {} if self.species is None else {SPECIES: self.species.astype(float_type())}
        return [as_named(where, x, "i-state", self.layout.declared) | hidden for x in states]

    def inflow(self, env: View) -> dict[Any, Any]:
        if self.has_many:
            return self.by_species(lambda one: one.inflow(one.own(env)))
        where = f"{self.title}.inflow"
        return self._newborns(where, call_user(where, self.population.inflow, env))

    def pair(self, name: str, i: View | None, other: View, env: View) -> Any:
        """What one other individual adds to an interaction. One-sided ones take no `i`."""
        if self.has_many:
            one = self.of(0 if i is None else i.species)
            return one.pair(name, i, other, one.own(env))
        where = f"{self.title}.{name}"
        arguments = (other, env) if i is None else (i, other, env)
        return as_scalar(where, call_user(where, getattr(self.population, name), *arguments))

    def preference(self, kernel: str, ratio: Any) -> Any:
        """A predator's, for prey that is smaller by this ratio."""
        where, method = f"{self.title}.{kernel}", getattr(self.population, kernel, None)
        if not takes(method, 1):
            raise ModelError(
                f"{self.title} eats by size, so it needs a method {kernel}(self, ratio), where the "
                "ratio is its own size over the prey's. Or leave it out of among=."
            )
        return jnp.asarray(as_scalar(where, call_user(where, method, ratio)), float_type())

    def apply(self, rule: Rule, i: View, env: View) -> dict[Any, Any]:
        """Evaluate any function of one individual."""
        if self.has_many:
            one = self.of(i.species)
            return one.apply(rule, i, one.own(env))
        kind = rule[0]
        if kind in PULSE_RULES:
            return self._apply_pulse(kind, self.pulse(rule[1]), i, env)
        if kind in FLOW_RULES:
            return self._apply_flow(kind, self.flows[rule[1]], i, env)
        if kind in ("threshold", "jump"):
            return self._apply_threshold(kind, self.thresholds[rule[1]], i, env)
        if kind == "interaction":
            return {VALUE: i[rule[1]]}
        if rule == LOSS:
            rates = [MORTALITY, *(("flow", k) for k in range(len(self.flows)))]
            return {VALUE: sum(self.apply(rate, i, env)[VALUE] for rate in rates)}
        method = rule[-1]
        where = f"{self.title}.{method}"
        result = call_user(where, getattr(self.population, method), i, env)
        if rule == GROWTH:
            return as_named(where, result, "i-state", self.layout.growing)
        if rule == FECUNDITY:
            return self._newborns(where, result)
        return {VALUE: as_scalar(where, result)}

    def _apply_threshold(self, kind: str, threshold: Threshold, i: View, env: View) -> dict:
        where = f"{self.title}.stages: the {kind} of {threshold.name!r}"
        if kind == "jump" and isinstance(threshold, Stage):
            changes = call_or_value(where, threshold.jump, i, env)
            return as_named(where, changes, "i-state", (), self.layout.declared)
        where = f"{self.title}.pulses: when" if type(threshold) is Threshold else where
        on = threshold.on
        if isinstance(on, str):
            known = [*self.layout.individual_names, *self.whole.layout.visible[self.name]]
            if on not in known:
                raise ModelError(f"{where}: {unknown_name('value', on, known)}")
            measured = i[on] if on in self.layout.individual_names else env[on]
        else:
            measured = call_user(where, on, i, env)
        return {VALUE: _distance(where, threshold, measured)}

    def _apply_pulse(self, kind: str, pulse: Pulse, i: View, env: View) -> dict[Any, Any]:
        where = f"{self.title}.pulses: {kind}"
        result = call_or_value(where, getattr(pulse, kind), i, env)
        if kind == "offspring":
            return self._newborns(where, result)
        if kind == "change":
            return as_named(where, result, "i-state", (), self.layout.declared)
        if kind == "arrival":
            return self._arrival(where, pulse.to, result)
        return {VALUE: as_scalar(where, result)}

    def _apply_flow(self, kind: str, flow: Flow, i: View, env: View) -> dict[Any, Any]:
        if kind == "flow":
            where = f"{self.title}.flows: rate"
            return {VALUE: as_scalar(where, call_or_value(where, flow.rate, i, env))}
        where = f"{self.title}.flows: arrival"
        return self._arrival(where, flow.to, call_or_value(where, flow.arrival, i, env))

    def _arrival(self, where: str, to: str | None, given: Any) -> dict[str, Any]:
        there = self.whole.layout.populations[self.name if to is None else to]
        new = [name for name in there.units if name not in self.layout.units]
        if there.species and len(there.species) != len(self.layout.species):
            new = list(dict.fromkeys([*new, SPECIES]))
        shared = [name for name in there.units if name not in new]
        return as_named(where, given or {}, "i-state", new, shared)

    def _newborns(self, where: str, given: Any) -> dict[tuple[str, int], Any]:
        """Numbers by population and state at birth, leaving out plain zeros."""
        counts = self.whole.birth_state_counts
        newborns = {}
        for name, numbers in (given if isinstance(given, Mapping) else {self.name: given}).items():
            if name not in counts:
                raise ModelError(f"{where}: {unknown_name('population', name, counts)}")
            if is_literal(numbers) and numbers == 0:
                continue
            species = len(self.whole.layout.populations[name].species)
            if species not in (0, len(self.layout.species)):
                raise ModelError(
                    f"{where}: newborns are of their parent's species, but {name} has other "
                    "species. Sum them in a total, and let them arrive by its inflow."
                )
            is_list = isinstance(numbers, list | tuple) or getattr(numbers, "ndim", 0) == 1
            numbers = list(numbers) if is_list else [numbers]
            if len(numbers) != counts[name]:
                raise ModelError(
                    f"{where} must give one number for each state at birth: {counts[name]}, not "
                    f"{len(numbers)}."
                )
            for k, number in enumerate(numbers):
                if not (is_literal(number) and number == 0):
                    newborns[name, k] = as_scalar(where, number)
        return newborns


def _distance(where: str, threshold: Threshold, measured: Any) -> Any:
    if getattr(measured, "dtype", None) == np.bool_:
        raise ModelError(
            f"{where} is a comparison, which hides how far away the crossing is. Return the "
            "measured value, and give its level as above= or below=."
        )
    as_scalar(where, threshold.level)
    return threshold.distance(as_scalar(where, measured))
