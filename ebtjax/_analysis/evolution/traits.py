"""The parameters that evolve, and whose life history each belongs to."""

import functools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from ..._errors import InputError, advice, check_known
from ..._model.dependencies import depends_on
from ..._model.fields import parameters_of
from ..._model.model import Model, value_of, with_values
from ..._model.numbers import as_floats, is_traced
from ..._model.rules import PULSE_RULES, VALUE, ModelRules
from ..._model.views import View
from ..numerics.arrays import HostVector, Scalar
from ..structure import Structure

TraitValues = Float[np.ndarray, " traits"]
Bounds = Mapping[str, Sequence[float]]

_ABOVE_ZERO = 1e-9  # of its first value: the lower bound of a trait that must be positive
_LEAST_SCALE = 1e-2  # of its first value, for a trait that cannot pass through zero
# Rules that say what an individual adds to the environment, or that belong to no individual.
_NOT_OF_A_LIFE = ("birth", "inflow", "stock", "total", "interaction")


@dataclass(frozen=True, eq=False)
class Traits:
    """Attributes:
    lineages: the populations that evolve, grouped by life cycle.
    owners: for each trait, the position of its lineage among those.
    least: the size that each is taken to have where it is near zero.
    """

    structure: Structure
    names: tuple[str, ...]
    lineages: tuple[tuple[str, ...], ...]
    owners: Int[np.ndarray, " traits"]
    lowest: TraitValues
    highest: TraitValues
    least: TraitValues
    units: Mapping[str, str]

    @property
    def places(self) -> Int[np.ndarray, " traits"]:
        return np.array([self.structure.places[name] for name in self.names])

    def scale(self, values: TraitValues) -> TraitValues:
        """The size of a large change in each."""
        return np.minimum(np.maximum(np.abs(values), self.least), self.highest - self.lowest)

    def is_held(self, values: TraitValues, push: TraitValues) -> Bool[np.ndarray, " traits"]:
        """Which are at a bound, and pushed outwards."""
        return ((values <= self.lowest) & (push < 0)) | ((values >= self.highest) & (push > 0))

    def put(self, parameters: HostVector, values: TraitValues) -> HostVector:
        changed = np.array(parameters)
        changed[self.places] = values
        return changed

    def describe(self, values: TraitValues) -> str:
        return ", ".join(f"{n} = {x:.6g}" for n, x in zip(self.names, values, strict=True))


def traits_of(
    structure: Structure, model: Model, names: Any, population: str | None, bounds: Bounds | None
) -> Traits:
    names = [names] if isinstance(names, str) else names
    if not isinstance(names, Iterable) or not (names := tuple(names)):
        raise InputError('Name the parameters that evolve, as in ["l_j"].')
    for name in names:
        if not isinstance(name, str) or names.count(name) > 1:
            raise InputError(f"Name each trait once, as a string, which {names} does not.")
        value = value_of(model, name)
        if "." in name or name in structure.blueprint.forced or not _is_number(value):
            raise InputError(f"{name} cannot evolve, since it is not one constant number.")
    owned = [_owner(structure, name, population) for name in names]
    lineages = tuple(dict.fromkeys(owned))
    structure.refuse_changing_period(names)
    for lineage in lineages:
        if many := [name for name in lineage if structure.layout.populations[name].species]:
            raise InputError(
                f"{many[0]} holds many species or patches, and a mutant belongs to one. Write "
                "those that evolve as populations of their own."
            )
        if suppliers := structure.suppliers(lineage):
            raise InputError(
                f"{', '.join(lineage) or structure.layout.name} gets individuals from "
                f"{suppliers[0]}. They have no parent there from whom to inherit a trait. Let all "
                "be born by fecundity or a Pulse's offspring; write a pool of eggs as a Stage."
            )
    if not isinstance(bounds, Mapping | None):
        raise InputError(advice('`bounds=` must be a dict such as {"l_j": (1.0, 2.0)}.'))
    check_known("trait", bounds or {}, names, "bounds")
    lowest, highest, least = np.transpose([_extent(model, name, bounds or {}) for name in names])
    return Traits(
        structure,
        names=names,
        lineages=lineages,
        owners=np.array([lineages.index(lineage) for lineage in owned]),
        lowest=lowest,
        highest=highest,
        least=least,
        units={name: parameters_of(model)[name].unit for name in names},
    )


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) or getattr(value, "shape", None) == ()


def _extent(model: Model, name: str, bounds: Bounds) -> tuple[float, float, float]:
    """A trait's bounds, and its least scale."""
    declared, value = parameters_of(model)[name], value_of(model, name)
    value = np.nan if is_traced(value) else float(value)
    usual = abs(declared.default) if isinstance(declared.default, int | float) else 0.0
    size = float(np.fmax(abs(value), usual * (declared.minimum < 0 or not value > 0))) or 1.0
    lowest, highest = declared.minimum, declared.maximum
    lowest = max(lowest, _ABOVE_ZERO * size) if declared.positive else lowest
    if name in bounds:
        ends = as_floats(bounds[name], f"The bounds of {name}")
        if ends.shape != (2,) or not ends[0] < ends[1] or not ends[0] <= value <= ends[1]:
            raise InputError(
                f"The bounds of {name} must be (lowest, highest) around the model's own "
                f"{value:g}, not {bounds[name]!r}."
            )
        lowest, highest = max(lowest, float(ends[0])), min(highest, float(ends[1]))
    return lowest, highest, size * (_LEAST_SCALE if declared.minimum >= 0 else 1.0)


@functools.lru_cache(maxsize=256)
def _owner(structure: Structure, name: str, population: str | None) -> tuple[str, ...]:
    """The lineage in which a parameter mutates."""
    lineages = list(dict.fromkeys(structure.lineages.values()))
    if population is not None or not lineages:
        lineages = [structure.lineages[structure.chosen(population)]]
    readers = [own for own in lineages if any(_is_read(structure, name, each) for each in own)]
    if not readers:
        whose = "no individual" if population is None else f"no individual of {population}"
        raise InputError(
            f"{name} is no trait: the life history of {whose} reads it, so a mutant would be just "
            "like the resident. Whatever dynamics, a derived value or a sum in env makes of it is "
            "the environment, which residents set. If a derived value is the individual's own "
            "response, write it as a plain method."
        )
    breeding = [own for own in readers if structure.breeds(own)]
    if not breeding:
        raise InputError(f"{name} cannot evolve: those who read it leave no offspring like them.")
    if len(breeding) > 1:
        names = ", ".join(own[0] for own in breeding)
        raise InputError(advice(f"{names} all read {name}. Say whose mutates with `population=`."))
    return breeding[0]


def _is_read(structure: Structure, name: str, population: str) -> bool:
    """Whether any rule of a life depends on a parameter, by following it through their trace."""

    def results(value: Scalar) -> list[Any]:
        anything = jnp.ones(())
        model = with_values(structure.model(jnp.ones(structure.size)), {name: value})
        return _life(structure, structure.rules_at(model, anything), population, anything)

    return depends_on(results, 1.0)


def _life(structure: Structure, rules: ModelRules, population: str, anything: Scalar) -> list[Any]:
    """The results of every rule of a life, with `anything` for each value that they read."""
    lookup = structure.stand_ins(anything)
    own, env = rules.populations[population], rules.env(lookup, population)

    def quantity(name: str, i: View) -> Any:
        declared = own.layout.quantities[name]
        if declared.kind == "total":
            return own.apply(("total", name), i, env)[VALUE]
        is_predator = declared.sized_by and declared.sign < 0
        return (own.preference(declared.kernel, anything) if is_predator else 1.0) * sum(
            own.pair(name, i if declared.is_two_sided else None, other, env)
            for source in structure.layout.others(population, name)
            for other in individuals(source, lambda *_: anything)
        )

    def individuals(name: str, quantity: Any) -> list[View]:
        some = rules.populations[name]
        state = dict.fromkeys(some.layout.units, anything)
        return [some.individual(state, case, quantity) for case in some.layout.cases]

    reads = structure.blueprint.populations[population].reads
    found = [
        own.apply(rule, i, env)
        for rule in reads
        if rule[0] not in _NOT_OF_A_LIFE
        for i in individuals(population, quantity)
    ]
    pulses = [
        (k, x) for k, x in enumerate(structure.blueprint.pulses) if x.population == population
    ]
    pulses = [(k, x.timing) for k, x in pulses if x.effects.intersection(PULSE_RULES)]
    times = [rules.pulse_times(k) for k, timing in pulses if timing == "parameter"]
    levels = [rules.pulse_distance(k, lookup) for k, timing in pulses if timing == "environment"]
    return [own.birth(env), times, levels, *(list(result.values()) for result in found)]
