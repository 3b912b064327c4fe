"""How far a cohort with a width has got past a threshold during a step, and since when."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ..._model.numbers import ratio
from ..compiling.fusion import computed_once
from ..shapes import Scalar, Slots, Values
from .arrays import is_first_slot, leading_side, select
from .census import Census
from .group import Group
from .shares import share_past


class Lapse(NamedTuple):
    """The step during which thresholds may have been crossed."""

    earlier: Census  # at its beginning
    length: Scalar


class Edge(NamedTuple):
    """The threshold that each cohort is crossing, measured outwards."""

    distance: Slots
    width: Slots
    speed: Any


class Overrun:
    """A group at the end of a step. `outwards` is -1 for a threshold that is crossed downwards."""

    def __init__(self, group: Group, lapse: Lapse | None, outwards: float = 1.0) -> None:
        self.group, self.lapse, self.outwards, self.growth = group, lapse, outwards, {}
        if lapse is not None:
            self.growth = computed_once(group.growth_function()(group.cohorts.state))

    def lags(self, edge: Edge, share: Slots) -> tuple[Slots, Slots]:
        """The mean time since this share of each cohort crossed, and how much longer that is for
        its oldest than for its youngest."""
        side = leading_side(edge.width)
        front, back = (self._lag(edge, side * u, share > 0) for u in (0.5, 0.5 - share))
        return computed_once(((front + back) / 2, side * (front - back)))

    def measure(self, position: int) -> Edge:
        distance, width = reach(self.group, position, self.lapse)
        speed = self.speed(position, self.group.cohorts.state, self.growth) if self.lapse else 0.0
        return Edge(self.outwards * distance, self.outwards * width, speed)

    def speed(self, position: int, state: Values, growth: Values) -> Slots:
        """How fast the distance grows, by this growth and by the threshold's own motion."""
        assert self.lapse is not None
        distance = self.group.distance_function(position)
        earlier = Group(self.lapse.earlier, self.group.key, self.group.cohorts)
        moved = distance(state) - earlier.distance_function(position)(state)
        return self.outwards * (_along(distance, state, growth) + ratio(moved, self.lapse.length))

    def _lag(self, edge: Edge, along: Slots, crossed: Any) -> Slots:
        """The time since the individual at this place in the cohort crossed, or was born."""
        assert self.lapse is not None
        most = self.lapse.length
        if self.group.has_boundary:
            most = most * jnp.where(is_first_slot(along), along + 0.5, 1.0)
        depth = edge.distance + along * edge.width
        lag = jnp.where(depth < most * edge.speed, ratio(depth, edge.speed), most)
        return jnp.where(crossed & (depth > 0), lag, 0.0)


def reach(group: Group, position: int, lapse: Lapse | None) -> tuple[Slots, Slots]:
    """How far each cohort has got past a threshold, and its width in the same measure.

    A one-way threshold that moves may have taken the oldest newborns at birth, and since receded.
    """
    distance, width = group.distance(position)
    reads = group.blueprint.reads["threshold", position]
    moves = (reads.environment or group.census.blueprint.forced) and not group.is_season(position)
    is_one_way = group.layout.thresholds[position].for_good
    if lapse is None or not (moves and is_one_way and group.has_boundary):
        return distance, width

    def at_birth(census: Census) -> Slots:
        measure = Group(census, group.key, group.cohorts).distance_function(position)
        return measure(census.birth_states(group.population))

    youngest, oldest = at_birth(group.census), at_birth(lapse.earlier)
    born = ((youngest + oldest) / 2, oldest - youngest)
    is_further = is_first_slot(distance) & (share_past(*born) > share_past(distance, width))
    return select(is_further & (oldest > 0), born, (distance, width))


def _along(function: Callable[[Values], Slots], state: Values, growth: Values) -> Slots:
    direction = advanced(jax.tree.map(jnp.zeros_like, state), 1.0, growth)
    return jax.jvp(function, (state,), (direction,))[1]


def advanced(values: Values, time: Any, rates: dict[str, Any]) -> Values:
    return values | {name: values[name] + time * rate for name, rate in rates.items()}
