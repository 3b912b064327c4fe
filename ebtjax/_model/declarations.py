"""What a model lists: its populations, thresholds, pulses and flows."""

from collections.abc import Mapping
from typing import Any

import jax

from .._errors import ModelError
from .calling import call_user, takes
from .flow import Flow
from .model import Model, Population
from .pulse import Pulse
from .quantities import quantities_of
from .species import as_one, varying_fields
from .stages import Condition, Limit, Stage, Threshold

Stacks = Mapping[str, tuple[str, ...]]  # the names of populations, by one for them all


def populations_of(model: Model, stacks: Stacks) -> Mapping[str, Population]:
    """The members of each of the `stacks` become the species of one population."""
    where = f"{type(model).__name__}.populations"
    found: Any = call_user(where, model.populations)
    if not isinstance(found, Mapping) or not all(isinstance(p, Population) for p in found.values()):
        raise ModelError(f"{where} must return a dict of ebt.Population objects by name.")
    if "" in found and varying_fields(found[""]):
        raise ModelError(f'{where}: a population of many species needs a name, such as "fish".')
    leaders = {members[0]: name for name, members in stacks.items()}
    stacked = {name: as_one({m: found[m] for m in members}) for name, members in stacks.items()}
    others = {member for members in stacks.values() for member in members[1:]}
    return {
        str(leaders.get(name, name)): stacked[leaders[name]] if name in leaders else own
        for name, own in found.items()
        if name not in others
    }


def listed_stages(population: Population) -> list[Threshold]:
    where = f"{type(population).__name__}.stages"
    listed = call_user(where, population.stages)
    listed = [listed] if isinstance(listed, Threshold) else listed
    if not isinstance(listed, list | tuple) or not all(isinstance(t, Threshold) for t in listed):
        raise ModelError(f"{where} must return a list of ebt.Stage, ebt.Condition and ebt.Limit.")
    return list(listed)


def listed_pulses(owner: Population) -> list[Pulse]:
    where = f"{type(owner).__name__}.pulses"
    listed = call_user(where, owner.pulses)
    listed = list(listed) if isinstance(listed, list | tuple) else [listed]
    if not all(isinstance(pulse, Pulse) for pulse in listed):
        raise ModelError(f"{where} must return a list of ebt.Pulse.")
    return listed


def listed_flows(population: Population) -> list[Flow]:
    """A model may also use the name for a parameter or a helper of its own, such as of water."""
    if not takes(population.flows, 0):
        return []
    where = f"{type(population).__name__}.flows"
    listed: Any = call_user(where, population.flows)
    if listed is not None and not any(isinstance(x, Flow | Pulse) for x in jax.tree.leaves(listed)):
        return []
    listed = list(listed) if isinstance(listed, list | tuple) else [listed]
    if not all(isinstance(flow, Flow) for flow in listed):
        raise ModelError(f"{where} must return a list of ebt.Flow.")
    return listed


def ordered_thresholds(population: Population) -> list[Threshold]:
    """The thresholds in the order of `PopulationLayout.thresholds`."""
    listed = listed_stages(population)
    by_kind = [[t for t in listed if isinstance(t, kind)] for kind in (Stage, Condition, Limit)]
    triggers = [p.trigger for p in listed_pulses(population) if is_individual(population, p)]
    return [*by_kind[0][1:], *by_kind[1], *by_kind[2], *triggers]


def is_individual(owner: Population, pulse: Pulse) -> bool:
    """Whether each individual sets the pulse off for itself."""
    if not isinstance(pulse.when, str):
        return takes(pulse.when, 2) and not takes(pulse.when, 1)
    name, quantity = pulse.when, quantities_of(owner).get(pulse.when)
    if quantity and quantity.kind == "total":
        raise ModelError(
            f"{type(owner).__name__}.pulses: when={name!r} could be the population's or an "
            f"individual's. Write when=lambda env: env.{name}, or when=lambda i, env: i.{name}."
        )
    is_felt = quantity is not None and quantity.kind == "interaction"
    return is_felt or name in (*owner.i_state, *owner.i_constants)
