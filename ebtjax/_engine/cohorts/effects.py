"""What a pulse does to the cohorts of one array: who survives, changes, moves and is born."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ..._model.numbers import rounding_margin
from ..._model.rules import VALUE, Rule
from ..shapes import Flag, Slots
from .arrays import Cohorts, leading_side, pool
from .ghosts import remainder
from .group import Group, StateFunction


class Outcome(NamedTuple):
    staying: Cohorts
    leaving: Cohorts  # with the i-states that they have on arrival
    offspring: dict[Any, Slots]  # of each cohort, by population and state at birth


def outcome_of(group: Group, position: int) -> tuple[Outcome, Flag]:
    """Also gives whether a number has become negative.

    A cohort that straddles a threshold is cut there, so that selection shifts its mean.
    """
    if group.are_points:
        return _of_part(group, group.cohorts, group.blended, position)
    whole, is_negative = None, jnp.zeros((), bool)
    for stage in group.home:
        side = _leading_side(group, stage)
        upper, lower = group.reached(stage), group.reached(stage + 1)
        part = group.cohorts.slice(side * (1 - upper - lower) / 2, upper - lower)
        in_stage = functools.partial(group.function_in, stage, view=group.view(stage))
        new, negative = _of_part(group, part, in_stage, position)
        is_negative |= negative
        if whole is not None:
            born = whole.offspring | {
                key: x + whole.offspring.get(key, 0.0) for key, x in new.offspring.items()
            }
            staying, leaving = (pool(a, b, side) for a, b in zip(whole[:2], new[:2], strict=True))
            new = Outcome(staying, leaving, born)
        whole = new
    assert whole is not None
    return whole, is_negative


def changed(function: StateFunction, cohorts: Cohorts) -> Cohorts:
    """With new i-states, and the widths that follow from them."""
    state, width = jax.jvp(function, (cohorts.state,), (cohorts.width,))
    return cohorts._replace(state=state, width=width)


def _of_part(
    group: Group, part: Cohorts, function_of: Callable[[Rule], StateFunction], position: int
) -> tuple[Outcome, Flag]:
    effects, occupied = group.census.blueprint.pulses[position].effects, part.number > 0

    def amounts(kind: str) -> dict[Any, Any]:
        values = function_of((kind, position))(part.state) if kind in effects else {}
        return {key: jnp.where(occupied, value, 0.0) for key, value in values.items()}

    def after(kind: str, cohorts: Cohorts, share: Any) -> Cohorts:
        cohorts = cohorts._replace(number=cohorts.number * share)
        return changed(function_of((kind, position)), cohorts) if kind in effects else cohorts

    offspring, survival = amounts("offspring"), amounts("survival").get(VALUE, 1.0)
    parts, moving = amounts("divide").get(VALUE, 1.0), amounts("move").get(VALUE, 0.0)
    factors = [survival, parts, moving, 1 - moving, *offspring.values()]
    factors += [] if "mortality" in group.census.blueprint.layout.signed else [1 - survival]
    negatives = [jnp.any(jnp.asarray(factor) < -rounding_margin()) for factor in factors]
    survivors = after("change", part, survival * parts)
    outcome = Outcome(
        staying=survivors._replace(number=survivors.number * remainder(moving)),
        leaving=after("arrival", survivors, moving),
        offspring={key: part.number * each for key, each in offspring.items()},
    )
    return outcome, jnp.any(jnp.array(negatives))


def _leading_side(group: Group, stage: int) -> Any:
    """+1 where a cohort's oldest individuals are the furthest along the stages, else -1."""
    if len(group.home) == 1:
        return 1.0
    lean = group.distance(min(stage, group.home.stop - 2))[1]
    if stage > group.home.start:
        lean = jnp.where(group.reached(stage) < 1, group.distance(stage - 1)[1], lean)
    return leading_side(lean)
