"""Signs that cohorts with a width are too wide for the model, taken at each audit.

A cohort has one death rate, and its individuals stay evenly spread. Three measures say how far
that is from the truth, each as a mean over the audits:

- hazard: twice the mean deviation of mortality within a cohort, times the span of its births.
  Survival then differs by about this many e-folds within it, for an error of about hazard²/32.
- straddling: the sum of N s (1 - s) over that of N s, with s a cohort's share in a stage. It is
  about 1/(3 n) for a stage that n cohorts fill.
- spread: the squared relative width of the i-states.

These are no estimates of error. They decide whether a run is trusted as it is, or compared with a
coarser one. In generated life histories no run below all the levels here was 2% off.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._model.numbers import float_type, ratio
from ..._model.rules import VALUE
from ..._model.species import SPECIES
from ..cohorts.arrays import Cohorts, World, pool
from ..cohorts.census import Census
from ..cohorts.group import Group
from ..compiling.fusion import computed_once, largest, total
from ..program import Program, Resolution
from ..shapes import Scalar, Slots
from .merging_error import own_total, relative_spread

# The levels at which doubt begins. A coarseness is a measure over its level.
_HAZARD, _MERGED_HAZARD, _STRADDLING, _SPREAD = 0.06, 0.12, 0.012, 1e-3
_LEAST_STAGE = 1e-6  # of the population: a stage that holds less is judged as if it held this


class Coarseness(NamedTuple):
    """Sums over the audits. The first four have an entry for each population with widths."""

    hazard: Float[Array, " populations"]  # within one cycle's newborns
    merged_hazard: Float[Array, " populations"]  # within cohorts as merging has left them
    spread: Float[Array, " populations"]
    since: Float[Array, "2 populations"]  # when each hazard was first too large; else infinite
    straddling: Float[Array, " stages"]  # and conditions
    content: Float[Array, " stages"]
    audits: Scalar

    @property
    def errors(self) -> Float[Array, "2 populations"]:
        """What the hazard costs, by the cycle's fault and by that of merging."""
        hazards = jnp.stack([self.hazard, self.merged_hazard - self.hazard])
        return _error_of(ratio(hazards, self.audits))

    @property
    def overall(self) -> Scalar:
        """The largest measure over its level."""
        sums = [self.hazard / _HAZARD, self.merged_hazard / _MERGED_HAZARD, self.spread / _SPREAD]
        means = [ratio(own, self.audits) for own in sums]
        means.append(ratio(self.straddling, self.content) / _STRADDLING)
        return jnp.max(jnp.concatenate(means), initial=0.0)


def with_widths(program: Program) -> list[str]:
    return [name for name in program.blueprint.populations if name not in program.points]


def no_coarseness(program: Program) -> Coarseness:
    populations = [program.blueprint.populations[name] for name in with_widths(program)]
    zeros = jnp.zeros(len(populations), float_type())
    stages = sum(len(own.stages) + len(own.layout.conditions) for own in populations)
    return Coarseness(
        hazard=zeros,
        merged_hazard=zeros,
        spread=zeros,
        since=jnp.stack([zeros, zeros]) + jnp.inf,
        straddling=jnp.zeros(stages, float_type()),
        content=jnp.zeros(stages, float_type()),
        audits=zeros.sum(),
    )


def note_coarseness(
    program: Program, earlier: Coarseness, census: Census, world: World, resolution: Resolution
) -> Coarseness:
    measures, stages = [], []
    for name in with_widths(program):
        groups, span = census.groups_of(name), jnp.maximum(world.ledgers[name].span, 1)
        whole = computed_once(functools.reduce(pool, [group.cohorts for group in groups]))
        first = groups[0]
        part = ratio(whole.number, own_total(first, whole.number))
        # Each species counts alike, however rare it is.
        scale = ratio(part, whole.number) if first.layout.species else 1.0
        # The root spares rare cohorts little: a few survivors may be the next generation's parents.
        weight = jnp.sqrt(jnp.sqrt(ratio(part / span, largest(part / span))))
        hazard = 2 * resolution.cycle * weight * _mortality_deviation(groups, whole)
        spread = jnp.max(first.total(relative_spread(first, whole) / span**2))
        measures.append([largest(hazard), largest(hazard * span), spread])
        least = max(_LEAST_STAGE, program.blueprint.least_stage(name)) * total(scale * whole.number)
        ends = (0, groups[0].blueprint.stages[-1])
        for position, inside in enumerate(_numbers_by_stage(groups)):
            straddling = total(scale * inside * (1 - ratio(inside, whole.number)) / span)
            # The first and last stages have one threshold each, and cannot be passed over.
            stages.append(
                [straddling / (2 if position in ends else 1), total(scale * inside) + least]
            )
    if not measures:
        return earlier
    (hazard, merged, spread), (straddling, content) = (
        jnp.array(computed_once(rows), float_type()).T for rows in (measures, stages)
    )
    exceeds = _error_of(jnp.stack([hazard, merged - hazard])) > resolution.tolerance
    return Coarseness(
        hazard=earlier.hazard + hazard,
        merged_hazard=earlier.merged_hazard + merged,
        spread=earlier.spread + spread,
        since=jnp.minimum(earlier.since, jnp.where(exceeds, census.clock.time, jnp.inf)),
        straddling=earlier.straddling + straddling,
        content=earlier.content + content,
        audits=earlier.audits + 1,
    )


def _error_of(hazard: Array) -> Array:
    return hazard**2 / 32


def _mortality_deviation(groups: list[Group], whole: Cohorts) -> Slots:
    """The mean absolute deviation in each slot, over its stages and conditions, and over two points
    of each if mortality reads more than those."""
    layout, loss = groups[0].layout, groups[0].blueprint.loss
    reads = groups[0].blueprint.reads[loss].individual - ({SPECIES} if layout.species else set())
    if not reads:
        return jnp.zeros_like(whole.number)
    places = (-0.25, 0.25) if reads - {"stage", *layout.conditions} else (0.0,)
    samples = []
    for group in groups:
        for part in group.parts(reads):
            mortality = group.census.function(group.population, loss, part.case)
            number = group.cohorts.number * part.share / len(places)
            for place in places:
                rate = mortality(part.view(group.cohorts.slice(place, 1.0).state))[VALUE]
                samples.append((number, jnp.where((number > 0) & jnp.isfinite(rate), rate, 0.0)))
    mean = computed_once(ratio(sum(number * rate for number, rate in samples), whole.number))
    return ratio(sum(number * jnp.abs(rate - mean) for number, rate in samples), whole.number)


def _numbers_by_stage(groups: list[Group]) -> list[Any]:
    """How many of each slot are in each stage, and then under each condition."""
    stages, conditions = groups[0].blueprint.stages, groups[0].layout.conditions.values()
    shares = [[g.reached(k) - g.reached(k + 1) for g in groups] for k in stages]
    shares += [[g.share(k) for g in groups] for k in conditions]
    return [sum(g.cohorts.number * s for g, s in zip(groups, own, strict=True)) for own in shares]
