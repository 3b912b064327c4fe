"""Finds the populations that can be run as the species of one, with the same result.

That makes compile time nearly independent of their number. Outside the engine's loop they remain
separate populations.
"""

import itertools
from collections.abc import Mapping
from typing import Any

from .blueprint import Blueprint, PopulationBlueprint
from .declarations import Stacks
from .model import Population
from .species import as_one

_FEWEST = 3  # with fewer, a second look at the model costs more than it saves


def stacks_of(blueprint: Blueprint, populations: Mapping[str, Population]) -> Stacks:
    """Neighbours in the model's list that differ only in numbers, and keep to themselves."""

    def kind(name: str) -> Any:
        is_free = name and _keeps_to_itself(blueprint, name)
        return (type(populations[name]), _structure(blueprint, name)) if is_free else name

    runs = [tuple(names) for _, names in itertools.groupby(populations, kind)]
    return {
        f"({names[0]} to {names[-1]})": names
        for names in runs
        if len(names) >= _FEWEST and as_one({name: populations[name] for name in names})
    }


def is_faithful(blueprint: Blueprint, stacked: Blueprint) -> bool:
    """Whether each stack is built like its members, though their values are no longer plain."""
    return all(
        _structure(stacked, name)
        == _structure(blueprint, stacked.layout.stacks.get(name, [name])[0])
        for name in stacked.populations
    )


def _structure(blueprint: Blueprint, name: str) -> Any:
    own = blueprint.populations[name]
    pulses = [
        (pulse.schedule, pulse.effects, pulse.timing, pulse.stocks_widths)
        for pulse in blueprint.pulses
        if pulse.population == name
    ]
    names = own.layout.declared, own.layout.stages, own.layout.thresholds
    shape = own.own_birth_states, own.regimes, own.continuous, own.receives, own.flags, own.clocks
    return names, shape, pulses, [flow.stages for flow in own.flows], blueprint.seasons(name)


def _keeps_to_itself(blueprint: Blueprint, name: str) -> bool:
    """Species share their interactions, and have coincident pulses at once and not in turn."""
    own = blueprint.populations[name]
    sums = [own.layout.quantities[interaction] for interaction in own.layout.named("interaction")]
    if own.layout.species or any(quantity.among != ("all",) for quantity in sums):
        return False
    has_pulses = any(pulse.population == name for pulse in blueprint.pulses)
    return not (has_pulses and _pulses_read_others(blueprint, own))


def _pulses_read_others(blueprint: Blueprint, own: PopulationBlueprint) -> bool:
    def involves_others(name: str) -> bool:
        is_foreign = blueprint.layout.sources[name].population not in (None, own.layout.name)
        return is_foreign or any(map(involves_others, blueprint.needs[name]))

    rates = ("growth", "mortality", "fecundity", "inflow", "loss", "flow", "flow arrival", "total")
    reads = [reads for rule, reads in own.reads.items() if rule[0] not in rates]
    return bool(own.layout.named("interaction")) or any(
        involves_others(name) for each in reads for name in each.environment
    )
