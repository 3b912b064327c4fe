"""A model with a rare copy of each evolving population, which the engine runs like any other.

The copy has the mutant's parameter values. What it reads from `env` and from others is the
residents', also under the names that would else be its own, such as `env.number`. It adds nothing
to the environment, and its offspring join the copy.
"""

import copy
import dataclasses
import functools
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import equinox as eqx
import numpy as np

from ..._errors import ModelError
from ..._model.declarations import is_individual, listed_flows, listed_pulses, listed_stages
from ..._model.fields import parameter
from ..._model.flow import Flow
from ..._model.layout import Layout, PopulationLayout
from ..._model.model import Model, Population, with_values
from ..._model.pulse import Pulse
from ..._model.quantities import derived, interaction, total
from ..._model.rules import PULSE_RULES
from ..._model.stages import Threshold
from ..._model.views import View
from .traits import Traits, TraitValues

# An unnamed population's values would be hidden by the copy's own, so they get second names.
_RESIDENTS = "the_residents_"


def mutant_name(population: str) -> str:
    return f"rare_{population}_mutant" if population else "rare_mutant"


def with_mutants(model: Model, traits: Traits, values: TraitValues) -> Model:
    owned = tuple((n, traits.lineages[k]) for n, k in zip(traits.names, traits.owners, strict=True))
    invaded = object.__new__(_invaded_class(type(model), traits.structure.layout, owned))
    vars(invaded).update(vars(model), mutant_traits=np.asarray(values, float))
    return invaded


@functools.lru_cache(maxsize=64)
def _invaded_class(
    base: type[Model], layout: Layout, owned: tuple[tuple[str, tuple[str, ...]], ...]
) -> type[Model]:
    copies = {name: _mutant_class(layout, name, own) for _, own in owned for name in own}

    def populations(self: Any) -> dict[str, Population]:
        found = dict(base.populations(self))
        for name, cls in copies.items():
            values = {t: self.mutant_traits[k] for k, (t, own) in enumerate(owned) if name in own}
            found[mutant_name(name)] = cls(life=base.populations(with_values(self, values))[name])
        return found

    def start(self: Any) -> dict[str, Any]:
        """The copy's is only a placeholder, since mutants set out as the residents stand."""
        own = dict(base.start(self))
        for name in copies:
            own[mutant_name(name)] = dict.fromkeys(layout.populations[name].units, 1.0) | {
                "number": 0
            }
        return own

    def ordered_pulses(self: Any, pulses: list[tuple[Any, Pulse]]) -> list[tuple[Any, Pulse]]:
        """Pulses that coincide see each other's effects, and a mutant must see what its kin do."""
        if {name for name, _ in pulses} - {None, *layout.populations, *map(mutant_name, copies)}:
            raise ModelError("Populations with mutants' pulses among theirs cannot run as species.")
        ordered = []
        for name, pulse in (pair for pair in pulses if pair[0] in (None, *layout.populations)):
            mutants = [x for x in pulses if name in copies and x[0] == mutant_name(name)]
            done = sum(other == name and _acts_on_individuals(p) for other, p in ordered)
            ordered += [*mutants[done : done + _acts_on_individuals(pulse)], (name, pulse)]
        return ordered

    members: dict[str, Any] = {
        _RESIDENTS + name: derived(source.unit)(lambda self, env, name=name: env[name])
        for name, source in layout.sources.items()
        if source.population == ""
    }
    members |= {"populations": populations, "start": start, "_ordered_pulses": ordered_pulses}
    members["mutant_traits"] = parameter(np.zeros(len(owned)), "", "", minimum=None)
    return _subclass(base, base.__name__, members)


def _acts_on_individuals(pulse: Pulse) -> bool:
    return any(getattr(pulse, effect) is not None for effect in PULSE_RULES)


class _Mutant(Population):
    """`life` is the resident's kind of population, with the mutant's values."""

    life: Any = eqx.field()
    whole: ClassVar[Layout]
    own: ClassVar[PopulationLayout]
    lineage: ClassVar[tuple[str, ...]]

    def birth(self, env: Any) -> Any:
        return self.life.birth(self._residents(env))

    def growth(self, i: Any, env: Any) -> Any:
        return self.life.growth(i, self._residents(env))

    def mortality(self, i: Any, env: Any) -> Any:
        """To leave the life cycle is to die."""
        around = self._residents(env)
        leaving = [flow.rate for flow in listed_flows(self.life) if not self._stays(flow)]
        return sum((_value(rate, i, around) for rate in leaving), self.life.mortality(i, around))

    def fecundity(self, i: Any, env: Any) -> Any:
        return self._kin(self.life.fecundity(i, self._residents(env)))

    def stages(self) -> Sequence[Threshold]:
        return [self._threshold(copy.copy(each)) for each in listed_stages(self.life)]

    def pulses(self) -> Sequence[Pulse]:
        return [self._pulse(x) for x in listed_pulses(self.life) if _acts_on_individuals(x)]

    def flows(self) -> Sequence[Flow]:
        return [
            Flow(
                rate=self._among_residents(flow.rate),
                to=None if flow.to is None else mutant_name(flow.to),
                arrival=self._among_residents(flow.arrival),
            )
            for flow in filter(self._stays, listed_flows(self.life))
        ]

    def _stays(self, move: Flow | Pulse) -> bool:
        return move.to is None or move.to in self.lineage

    def _residents(self, env: View) -> View:
        names, sources = self.whole.visible[self.own.name], self.whole.sources

        def lookup(name: str) -> Any:
            return env[_RESIDENTS * (sources[names[name]].population == "") + names[name]]

        return View("value of env", names, lookup)

    def _among_residents(self, rule: Any) -> Any:
        """The same function of `(i, env)`; or the same fixed value."""
        if not callable(rule):
            return rule
        return lambda i, env: rule(i, self._residents(env))

    def _kin(self, offspring: Any) -> Any:
        """Those who are sent out of the life cycle found no line of mutants."""
        if not isinstance(offspring, Mapping):
            return offspring
        return {mutant_name(name): x for name, x in offspring.items() if name in self.lineage}

    def _threshold(self, threshold: Any) -> Threshold:
        name = threshold.on
        if isinstance(name, str) and name not in self.own.individual_names:
            threshold.on = lambda i, env: env[name]
        threshold.on = self._among_residents(threshold.on)
        if getattr(threshold, "jump", None) is not None:
            threshold.jump = self._among_residents(threshold.jump)
        return threshold

    def _pulse(self, pulse: Pulse) -> Pulse:
        rules = {effect: self._among_residents(getattr(pulse, effect)) for effect in PULSE_RULES}
        offspring, survival, move = (rules[name] for name in ("offspring", "survival", "move"))
        if offspring is not None:
            rules["offspring"] = lambda i, env: self._kin(_value(offspring, i, env))
        if is_individual(self.life, pulse):
            rules["when"] = self._among_residents(pulse.when)
        elif (when := pulse.when) is not None:
            measure = when if callable(when) else operator.itemgetter(when)
            rules["when"] = lambda env: measure(self._residents(env))
        if self._stays(pulse):
            rules["to"] = None if pulse.to is None else mutant_name(pulse.to)
        else:
            rules |= {"move": None, "arrival": None, "to": None}
            rules["survival"] = lambda i, env: _value(survival, i, env) * (1 - _value(move, i, env))
        return dataclasses.replace(pulse, **rules, stock=None, environment=None)


def _mutant_class(layout: Layout, name: str, lineage: tuple[str, ...]) -> type[_Mutant]:
    own = layout.populations[name]

    def delegate(method: str) -> Callable[..., Any]:
        return lambda self, *views: getattr(self.life, method)(
            *views[:-1], self._residents(views[-1])
        )

    members: dict[str, Any] = {
        n: total(own.quantities[n].unit)(delegate(n)) for n in own.named("total")
    }
    for method in own.named("interaction"):
        declared = own.quantities[method]
        rank, size = ("above", "predators") if declared.sign > 0 else ("below", "prey")
        sides = {rank: declared.ranked_by, size: declared.sized_by, "kernel": declared.kernel}
        among = layout.others(name, method)
        members[method] = interaction(declared.unit, among=among, **sides)(delegate(method))
    # Mutants are among the predators of any population that counts those of "all".
    quantities = (q for each in layout.populations.values() for q in each.quantities.values())
    for kernel in {quantity.kernel for quantity in quantities if quantity.sized_by}:
        members[kernel] = functools.partialmethod(_preference, kernel)
    members |= {"whole": layout, "own": own, "lineage": lineage, "number_unit": own.number_unit}
    members["i_state"] = {n: own.units[n] for n in own.growing}
    members["i_constants"] = {n: unit for n, unit in own.units.items() if n not in own.growing}
    return _subclass(_Mutant, "Mutant", members)


def _subclass(base: Any, name: str, members: dict[str, Any]) -> Any:
    return type(base)(name, (base,), members | {"__module__": base.__module__})


def _preference(mutant: _Mutant, kernel: str, ratio: Any) -> Any:
    return getattr(mutant.life, kernel)(ratio)


def _value(rule: Any, i: View, env: View) -> Any:
    return 1.0 if rule is None else rule(i, env) if callable(rule) else rule
