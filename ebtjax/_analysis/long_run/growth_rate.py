"""`growth_rate`: how fast a population grows while it is rare, in seasons or on a cycle.

The rate r(h) at a cohort cycle h errs in proportion to h², so r(h) + (r(h) - r(2h))/3 is free of
that term (Richardson's extrapolation). What is left falls at least as h² does, so half the change
in that value bounds its error. The cycle is halved until that is small enough.
"""

import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._engine.refinement.ladder import Rung, checked_max_error, settings_at
from ..._errors import InputError, SolverError, advice
from ..._model.model import Model
from ..._model.numbers import is_traced
from ..._model.settings import Settings
from ..periods import fitting, period_of
from ..structure import Structure, structure_of
from ..trials import life_spans, stated_settings
from .averages import change, has_its_distribution, mean, run_until
from .legs import RARE, Legs, Notes, leg_length

# In a period or a life, where nobody gives a cycle. Fewer would save less than they cost to
# compile, unless every pair of cohorts interacts.
_FIRST_CYCLES, _FIRST_CYCLES_OF_PAIRS = 128, 32
_LEAST_GROWTH = 0.05  # in a leg: the size that a rate nearer to zero is taken to have
_AVERAGING_SHARE = 1 / 8  # of the allowed error, which a run of finite length may use up
_SUPPLIED = -math.log(RARE) / 2  # growth in a leg that only others' individuals can explain
_MOST_WORK = 2.0**27  # slots times steps in one leg


def growth_rate(
    model: Model,
    *,
    population: str | None = None,
    period: float | None = None,
    start: Mapping[str, Any] | None = None,
    max_error: float = 1e-3,
    **settings: Any,
) -> float:
    """The long-run growth rate of a population that is too rare to affect anything.

    The rest of the model runs as it does without that population: with its seasons, its pulses or
    its own cycles. For a constant environment, `life_history` is quicker and tells more.

    Args:
        population: which one, if the model has several.
        period: the period of forced parameters and of `env.time`.
        start: in place of the model's own.
        max_error: as a share of the rate. A rate near zero is held to this share of 5% in a period.
        settings: fields of `Settings`, for the first and coarsest run.
    """
    structure, parameters = structure_of(model)
    if is_traced((parameters, start)):
        raise InputError("growth_rate refines in Python, so it cannot run under jit, vmap or grad.")
    name, lineage = structure.layout.name, _rare_ones(structure, structure.chosen(population))
    max_error, period = checked_max_error(max_error), period_of(structure, model, period)
    first = _first_settings(model, period, settings, max_error)
    length, rates = leg_length(period, float(first.cycle or 0)), []

    def allowed(growth: float) -> float:
        return max_error * max(abs(growth), _LEAST_GROWTH)

    for halvings in itertools.count():
        own = settings_at(first, Rung(halvings, halvings))
        legs = Legs(
            model, length, own, (lineage,), (lineage,), structure.layout.main_outputs, start
        )
        if halvings > 2 and _work(legs) > _MOST_WORK:
            break
        rates.append(_growth_in_a_leg(legs, model, allowed, is_first=not halvings))
        if rates[-2:] == [-np.inf] * 2:
            return -np.inf
        best = _extrapolated(rates)
        if len(best) > 1 and abs(best[-1] - best[-2]) / 2 <= allowed(best[-1]):
            return float(best[-1] / length)
    earlier, last = _extrapolated(rates)[-2:] / length
    raise SolverError(
        f"The growth rate of {name} is about {last:.4g} ± {abs(last - earlier):.1g}, and finer "
        + advice("runs would take too long. Accept a larger error with `max_error=`.")
    )


def _rare_ones(structure: Structure, population: str) -> tuple[str, ...]:
    """A population's lineage; but the infected are rare by themselves, among hosts who are not."""
    own, lineage = structure.compartments[population], structure.lineages[population]
    causes = [read for (_, to), read in structure.contagions.items() if to in own]
    if causes and not structure.suppliers(own, but_contagions=True):
        read = [name for name in structure.layout.variables if any(name in x for x in causes)]
        lineage, suppliers = own, [f"a Flow that reads {name}" for name in read]
    else:
        suppliers = structure.suppliers(lineage)
    if suppliers:
        raise InputError(_supplied(structure.layout.name, lineage, suppliers[0]))
    if structure.species_of(lineage):
        raise InputError(
            f"{population} holds many species, which have no one growth rate. Write the one that "
            "is to be rare as a population of its own."
        )
    return lineage


def _supplied(model: str, lineage: tuple[str, ...], supplier: str) -> str:
    return (
        f"{', '.join(lineage) or model} gets individuals from {supplier}, so it has no growth rate "
        "of its own. ebt.stability gives the rates of the model as a whole."
    )


def _first_settings(
    model: Model, period: float | None, changes: dict, max_error: float
) -> Settings:
    settings = stated_settings(model, changes)
    if settings.cycle is None:
        span = period or max(life_spans(model, settings).values())
        cycles = _FIRST_CYCLES_OF_PAIRS if structure_of(model)[0].interactions else _FIRST_CYCLES
        slots = 2 * cycles if settings.capacity == Settings.capacity else None
        settings = settings.replace(cycle=span / cycles, capacity=slots)
    settings = settings.replace(step_error=min(settings.allowed_step_error, max_error / 10))
    return fitting(settings, period or float(settings.cycle or 0))


def _work(legs: Legs) -> float:
    return len(legs.plan.timetable.stops.end) * sum(n for _, n in legs.plan.program.capacities)


def _extrapolated(rates: list[float]) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return np.array(rates[1:]) + np.diff(rates) / 3


def _growth_in_a_leg(legs: Legs, model: Model, allowed: Any, is_first: bool) -> float:
    def has_settled(notes: Notes) -> bool:
        growth = notes.growth[:, 0]
        if np.isneginf(growth).any():
            return True
        if growth.max() > _SUPPLIED:
            raise InputError(_supplied(name, legs.rare[0], "others, however rare it is"))
        is_steady = change(growth) <= _AVERAGING_SHARE * allowed(mean(growth))
        return is_steady and has_its_distribution(notes, 0)

    name, world = type(model).__name__, legs.first_world(model)
    if is_first:
        if not any(x.number.any() for own in legs.rare[0] for x in world.regimes(own)):
            raise InputError(advice("The population is not in the start. Give some with `start=`."))
        legs.refuse_trend(model, world)
    run = run_until(legs.run(model, world), has_settled)
    growth = run.notes.growth[:, 0]
    if not run.has_settled:
        raise SolverError(
            f"The growth rate of {name} is about {mean(growth) / legs.length:.3g} ± "
            f"{change(growth) / legs.length:.1g}, and has not settled by time "
            f"{len(growth) * legs.length:.3g}. The environment may be chaotic. "
            + advice("Accept a larger error with `max_error=`.")
        )
    return -np.inf if np.isneginf(growth).any() else float(mean(growth))
