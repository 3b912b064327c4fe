"""Many species, or patches, of one population: the same functions, with a value for each.

The species is one more i-constant, so whatever handles cohorts handles species too.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._errors import ModelError
from .numbers import as_floats, is_literal

SPECIES = "species"


class Each(eqx.Module):
    values: Any
    names: tuple[str, ...] | None = eqx.field(static=True)

    @property
    def labels(self) -> tuple[str, ...]:
        return self.names or tuple(map(str, range(len(self.values))))

    def of(self, species: Any) -> Any:
        return jax.lax.dynamic_index_in_dim(jnp.asarray(self.values), species, keepdims=False)


def each(values: Any, names: Sequence[Any] | None = None) -> Any:
    """One value for each species or patch: `Fish(largest=ebt.each(self.largest), mu=self.mu)`.

    A population with such a field stands for as many species as there are values. In a model's
    `start`, it makes a variable of the environment an array.

    Args:
        values: along their first axis.
        names: of the species, for outputs and starts. By default they are numbered from 0.
    """
    values = as_floats(values, "What ebt.each is given")
    if values.ndim == 0 or len(values) == 0:
        raise ModelError("ebt.each needs a list or an array, with one value for each species.")
    labels = None if names is None else tuple(map(str, names))
    if labels is not None and not len(set(labels)) == len(labels) == len(values):
        raise ModelError(f"ebt.each has {len(values)} values, and needs as many different names.")
    return Each(values, labels)


def as_one(members: Mapping[str, Any]) -> Any:
    """Populations of one class, as the species of one. None if they differ in more than numbers."""
    first = next(iter(members.values()))
    whole = object.__new__(type(first))
    vars(whole).update(vars(first))
    for field in dataclasses.fields(first):
        values = [getattr(own, field.name) for own in members.values()]
        if all(_is_same(value, values[0]) for value in values):
            continue
        if field.metadata.get("static") or not all(map(eqx.is_array_like, values)):
            return None
        vars(whole)[field.name] = each(jnp.asarray(values), list(members))
    return whole if varying_fields(whole) else None


def _is_same(first: Any, second: Any) -> bool:
    is_plain = all(is_literal(x) or isinstance(x, str) for x in (first, second))
    return first is second or (is_plain and first == second)


def varying_fields(population: Any) -> dict[str, Each]:
    values = {f.name: getattr(population, f.name) for f in dataclasses.fields(population)}
    return {name: value for name, value in values.items() if isinstance(value, Each)}


def species_of(population: Any) -> tuple[str, ...]:
    """Their names; none for an ordinary population."""
    fields = varying_fields(population)
    counts = {name: len(own.values) for name, own in fields.items()}
    named = {own.names for own in fields.values() if own.names}
    if len(set(counts.values())) > 1 or len(named) > 1:
        raise ModelError(
            f"The fields of {type(population).__name__} do not agree on the species. Give each "
            f"ebt.each the same number of values, and the same names or none: they have {counts}."
        )
    return named.pop() if named else next((own.labels for own in fields.values()), ())


def one_species(population: Any, species: Any = None) -> Any:
    """The population with one species' values in its fields; by default the first's."""
    fields = varying_fields(population)
    if not fields:
        return population
    member = object.__new__(type(population))
    vars(member).update(vars(population))
    index = np.int32(0) if species is None else species
    vars(member).update({name: own.of(index) for name, own in fields.items()})
    return member
