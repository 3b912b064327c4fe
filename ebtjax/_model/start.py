"""Starts as users write them: a mapping of environment values and columns of cohorts."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._errors import InputError, unknown_name
from .calling import call_user
from .density import cut_finer
from .layout import Layout, PopulationLayout
from .model import Model
from .numbers import as_floats, is_traced
from .species import SPECIES, Each

START = "start."  # names an entry of the start among parameters, as "start.food"


def cohort_keys(population: PopulationLayout) -> list[str]:
    widths = [f"{name}_width" for name in population.units]
    return ["number", *population.units, *widths, "stage", "birth_state"]


def flat_start(layout: Layout, start: Any, what: str = "The start") -> dict[str, Any]:
    """Arrays by flat name: `{"prey": {"number": 1}}` becomes `{"prey_number": array(1.0)}`."""
    if not isinstance(start, Mapping):
        raise InputError(
            f'{what} must be a dict such as {{"food": 0.15, "number": [1.0], "length": [2.0]}}, '
            f"or the final state of a run, not a {type(start).__name__}."
        )
    owners = {p.qualified(key): p for p in layout.populations.values() for key in cohort_keys(p)}
    flat: dict[str, Any] = {}
    for name, value in start.items():
        if name in layout.populations and hasattr(value, "items"):
            flat |= {layout.populations[name].qualified(key): v for key, v in value.items()}
        else:
            flat[str(name)] = value
    for name, value in flat.items():
        if name not in owners and name not in layout.variables:
            known = [*layout.variables, *owners]
            raise InputError(f"{what}: {unknown_name('name', name, known)}")
        value = value.values if isinstance(value, Each) else value
        if name in owners:
            value = _positions(owners[name], name.removeprefix(owners[name].qualified("")), value)
        flat[name] = as_floats(value, f"{what}: {name}")
        if name in layout.variables and flat[name].ndim == 0 and layout.shape(name):
            flat[name] = flat[name] + np.zeros(layout.shape(name), flat[name].dtype)
    return flat


def default_start(layout: Layout, model: Model, finer: int = 1) -> dict[str, Any]:
    where = f"{layout.name}.start"
    return flat_start(layout, cut_finer(call_user(where, model.start), finer), where)


def combine_starts(
    layout: Layout, default: Mapping[str, Any], given: Mapping[str, Any]
) -> dict[str, Any]:
    """Fill in from the model's own start. Given cohorts replace the default ones whole.

    Only `number` may be given alone, since mixing other columns would invent individuals.
    """
    kept = dict(default)
    for population in layout.populations.values():
        keys = {population.qualified(key) for key in cohort_keys(population)}
        if keys & set(given) - {population.qualified("number")}:
            kept = {name: value for name, value in kept.items() if name not in keys}
    return kept | dict(given)


def columns_of(population: PopulationLayout, flat: Mapping[str, Any]) -> dict[str, Any]:
    names = {key: population.qualified(key) for key in cohort_keys(population)}
    return {key: flat[name] for key, name in names.items() if name in flat}


def cohort_count(population: PopulationLayout, shapes: Mapping[str, Any], what: str) -> int:
    """How many cohorts columns of these shapes describe."""
    for key in ("number", *population.declared):
        if key not in shapes:
            raise InputError(
                f"{what} gives no {population.qualified(key)}. Cohorts need a number and every "
                f"i-state: {', '.join(population.declared)}."
            )
    lengths = {shape for shape in shapes.values() if shape not in ((), (1,))}
    if len(lengths) > 1 or any(len(shape) > 1 for shape in lengths):
        raise InputError(
            f"{what} needs one value, or one for each cohort, in every column, but their shapes "
            f"are {dict(shapes)}."
        )
    count, species = lengths.pop()[0] if lengths else 1, len(population.species)
    if not species or SPECIES in shapes:
        return count
    if count not in (1, species):
        raise InputError(
            f"{what} has {count} cohorts of {population.name}, which has {species} species. Give "
            'one value or one for each species in every column, or add a column "species".'
        )
    return species


def cohort_columns(population: PopulationLayout, given: Any, what: str) -> dict[str, Any]:
    """Columns of one length, checked."""
    if not isinstance(given, Mapping):
        raise InputError(f'{what} must be a dict such as {{"number": 10.0, "length": 2.0}}.')
    columns = {}
    for key, value in given.items():
        if key not in cohort_keys(population):
            raise InputError(f"{what}: {unknown_name('column', key, cohort_keys(population))}")
        columns[str(key)] = as_floats(_positions(population, key, value), f"{what}: {key}")
    count = cohort_count(population, {key: v.shape for key, v in columns.items()}, what)
    if population.species and SPECIES not in columns:
        columns[SPECIES] = as_floats(np.arange(count), SPECIES)
    return {key: jnp.broadcast_to(value, (count,)) for key, value in columns.items()}


def _positions(population: PopulationLayout, column: str, values: Any) -> Any:
    """Stages and species may be given by name."""
    names = {"stage": population.stages, SPECIES: population.species or None}.get(column)
    if names is None or is_traced(values) or np.asarray(values).dtype.kind in "fiu":
        return values
    for value in np.ravel(values):
        if value not in names:
            raise InputError(unknown_name(column, str(value), names))
    return np.vectorize(names.index, otypes=[float])(values)
