"""`invasion_fitness` and `selection_gradient`, and the choice of how fitness is computed."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..._errors import InputError, SolverError, advice, unknown_name
from ..._model.fields import parameters_of
from ..._model.model import Model
from ..._model.numbers import as_floats, is_traced
from ..._model.settings import Settings
from ..continuation.continuation import check_ranges
from ..continuation.problem import Ranges
from ..equilibrium.balance import balance_of
from ..structure import structure_of
from .at_equilibrium import AtEquilibrium
from .landscape import NEUTRAL, Landscape, Resident, Section
from .on_attractor import OnAttractor
from .traits import Bounds, traits_of


def landscape_of(
    model: Model,
    names: Any,
    bounds: Bounds | None = None,
    may_be_traced: bool = False,
    /,
    *,
    guess: Any = None,
    population: str | None = None,
    attractor: bool | None = None,
    measure: str | None = None,
    stability: bool = True,
    period: float | None = None,
    start: Any = None,
    max_error: float | None = None,
    **settings: Any,
) -> Landscape:
    """The keywords are the options that `invasion_fitness` describes."""
    structure, parameters = structure_of(model)
    name, traits = structure.layout.name, traits_of(structure, model, names, population, bounds)
    Settings().replace(**settings)  # refuses unknown names and bad values
    attractor = not structure.has_constant_lives if attractor is None else attractor
    if is_traced((parameters, guess)) and (attractor or not may_be_traced):
        raise InputError("This searches in Python, so it cannot run under jit, vmap or grad.")
    if measure is not None and measure not in NEUTRAL:
        raise InputError(unknown_name("measure", measure, NEUTRAL))
    if attractor:
        if measure == "R0":
            raise InputError(advice('On an attractor fitness is `measure="growth_rate"`, not R0.'))
        if guess is not None:
            raise InputError(advice("An attractor is reached from a `start=`, not a `guess=`."))
        return OnAttractor(traits, parameters, period, start, max_error, settings)
    if not structure.has_constant_lives:
        raise InputError(
            f"The individuals of {name} share no one life in a constant environment, so fitness "
            + advice("takes a simulation. Leave out `attractor=False`.")
        )
    simulating = {"period": period, "start": start, "max_error": max_error, **settings}
    if unused := [keyword for keyword, value in simulating.items() if value is not None]:
        raise InputError(
            advice(f"`{unused[0]}=` applies only with `attractor=True`. ")
            + f"Fitness in the equilibrium of {name} takes no simulation."
        )
    balance = balance_of(structure)
    return AtEquilibrium(traits, parameters, measure or "R0", balance, guess, bool(stability))


def invasion_fitness(model: Model, mutant: Mapping[str, Any], **options: Any) -> Any:
    """The fitness of a rare mutant among the model's residents: `invasion_fitness(m, {"q": 0.9})`.

    In a constant equilibrium it is the mutant's R0, and the mutant invades if that is above 1. On
    an attractor it is the long-run growth rate, and the mutant invades if that is above 0. In an
    equilibrium it composes with `jax.jit`, `vmap` and `grad`, and stability is then not checked.

    The mutant's values stand in for `self.<name>` in its own life history. All that it reads from
    `env` is made by the residents, with their values.

    Args:
        mutant: the parameters in which it differs. Arrays give a fitness for each entry.
        options: the following, which every function of adaptive dynamics takes.

            population: whose trait mutates, if several populations read it.
            guess: as for `equilibrium`, to choose among the resident's equilibria.
            stability: whether to warn if that equilibrium is unstable.
            measure: "R0" or "growth_rate". Only the second exists on an attractor.
            attractor: whether the resident is simulated until it has settled, for instance on a
                cycle. By default only if it has seasons, pulses, interactions or flows.
            period, start, max_error, and any field of `Settings`: for that simulation.
    """
    if not isinstance(mutant, Mapping):
        raise InputError('Give the mutant as a dict of its values, such as {"l_j": 1.5}.')
    landscape = landscape_of(model, list(mutant), None, True, **options)
    if is_traced((mutant, landscape.parameters, options)):
        if not isinstance(landscape, AtEquilibrium):
            raise InputError("Fitness on an attractor cannot run under jit, vmap or grad.")
        table = _table(landscape, model, mutant)
        return landscape.traced_fitness(table.reshape(-1, len(mutant))).reshape(table.shape[:-1])
    found, resident = mutant_fitness(landscape, model, mutant)
    landscape.warn([resident])
    return found


def mutant_fitness(
    landscape: Landscape, model: Model, mutant: Mapping[str, Any]
) -> tuple[Any, Resident]:
    """Also gives the resident."""
    table, resident = _table(landscape, model, mutant), landscape.first()
    found = landscape.fitness([resident], table.reshape(1, -1, len(mutant))).reshape(
        table.shape[:-1]
    )
    if np.isnan(found).any():
        where = landscape.traits.describe(table[np.isnan(found)][0])
        raise SolverError(f"The mutant with {where} has no fitness. " + landscape.trouble)
    return found[()], resident


def _table(landscape: Landscape, model: Model, mutant: Mapping[str, Any]) -> Any:
    """The mutants' values, checked, with the traits along the last axis."""
    if len(lineages := landscape.traits.lineages) > 1:
        raise InputError(
            f"A mutant belongs to one population, but these traits belong to {lineages[0][0]} and "
            f"to {lineages[1][0]}. Ask for each apart."
        )
    columns = [as_floats(values, f"The mutant's {name}") for name, values in mutant.items()]
    for name, values in zip(mutant, columns, strict=True):
        parameters_of(model)[name].check(name, values)
    xp: Any = jnp if is_traced(columns) else np
    try:
        return xp.stack(xp.broadcast_arrays(*columns), axis=-1)
    except ValueError:
        raise InputError("The mutant's arrays must have one shape, or broadcast to one.") from None


def fitness_along(model: Model, ranges: Ranges, **options: Any) -> Section:
    """`invasion_fitness` over the range of one trait."""
    check_ranges(model, ranges, 1)
    ((name, ends),), landscape = ranges.items(), landscape_of(model, list(ranges), **options)
    resident = landscape.first()
    section = landscape.section(resident, name, ends)
    landscape.warn([resident])
    return section


def selection_gradient(model: Model, traits: Sequence[str], **options: Any) -> dict[str, float]:
    """The slope of `invasion_fitness` by each of the mutant's traits, at the resident's own values.

    Selection raises a trait whose slope is positive. `options` are those of `invasion_fitness`.
    """
    landscape = landscape_of(model, traits, **options)
    resident = landscape.first()
    gradient = landscape.gradient(resident)
    landscape.warn([resident])
    return dict(zip(landscape.traits.names, gradient.tolist(), strict=True))
