"""Checks on a start that can be made before a run."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._errors import InputError, mention
from ..._model.blueprint import Blueprint
from ..._model.numbers import is_traced
from ..._model.species import SPECIES
from ..._model.start import cohort_count, columns_of, combine_starts


def check_start_values(blueprint: Blueprint, start: Mapping[str, Any]) -> None:
    counts = set(blueprint.layout.variables) - blueprint.layout.signed
    positions = {}
    for population in blueprint.populations.values():
        qualified = population.layout.qualified
        counts.add(qualified("number"))
        positions[qualified("stage")] = population.regimes[-1].stop
        positions[qualified("birth_state")] = population.birth_states
        if population.layout.species:
            positions[qualified(SPECIES)] = len(population.layout.species)
    for name, values in start.items():
        if is_traced(values):
            continue
        if not np.isfinite(values).all():
            raise InputError(
                f"The start's {name} must be finite, but has a missing or infinite value."
            )
        if name in counts and np.any(values < 0):
            raise InputError(f"The start's {name} cannot be negative, but is {np.min(values):g}.")
        if name in positions and not np.isin(values, range(positions[name])).all():
            raise InputError(f"The start's {name} counts from 0 to {positions[name] - 1}.")


def count_founders(
    blueprint: Blueprint, given: Mapping[str, Any], single: Mapping[str, Any]
) -> dict[str, int]:
    """How many cohorts each population starts with, once the model's own start has filled in; of
    many species, each on average.
    """
    layout = blueprint.layout
    shapes = combine_starts(layout, blueprint.default_start, {n: x.shape for n, x in given.items()})
    shapes |= {name: value.shape for name, value in single.items()}
    for name in layout.variables:
        if shapes.get(name) != layout.shape(name):
            wanted = f"{layout.shape(name)[0]} numbers" if layout.shape(name) else "one number"
            problem = f"must be {wanted}, not {shapes[name]}" if name in shapes else "is missing"
            raise InputError(
                f"The start's {name} {problem}. Pass "
                + mention("start entry", f'start={{"{name}": value}}', name)
                + f", or return it from {layout.name}.start()."
            )
    columns = {name: columns_of(own, shapes) for name, own in layout.populations.items()}
    for name, own in blueprint.populations.items():
        if not columns[name]:
            example = ", ".join(f'"{key}": ...' for key in ("number", *own.layout.declared))
            example = f'"{name}": {{{example}}}' if name else example
            raise InputError(
                f"The start has no cohorts{f' of {name}' if name else ''}. Pass "
                + mention("start cohorts", f"start={{{example}}}")
                + f", or return that from {layout.name}.start(). The number may be 0."
            )
    counts = {n: cohort_count(layout.populations[n], c, "The start") for n, c in columns.items()}
    return {n: -(-x // max(len(layout.populations[n].species), 1)) for n, x in counts.items()}
