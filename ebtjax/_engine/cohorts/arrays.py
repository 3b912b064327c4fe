"""The padded arrays that hold cohorts, and the arithmetic of splitting and pooling them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._model.numbers import by_precision, ratio, vanishing
from ..shapes import Column, Slots, Values

Key = tuple[str, int]  # a population and one of its regimes
NEWBORN = -1  # in a stored world, the regime of a boundary cohort that has an array of its own


class Cohorts(NamedTuple):
    """Arrays of shape (states at birth, slots), youngest first. A slot is empty at number 0.

    A cohort's individuals are spread evenly from `state - width/2` to `state + width/2`; the
    width points from its youngest to its oldest. Where births are continuous, the first slot of
    the first regime is the boundary cohort.

    Point cohorts, which are born in pulses, cross each threshold whole. All their stages share one
    array, in which `passed` is 1 or 0 for each threshold. Their width only records what merging
    has lumped together.
    """

    number: Slots
    state: Values
    width: Values
    passed: dict[int, Slots] | None = None

    def slice(self, centre: Any, share: Any) -> "Cohorts":
        """The `share` of each cohort that lies around `centre`, on a scale from -1/2 to 1/2."""
        state = {name: self.state[name] + centre * width for name, width in self.width.items()}
        return Cohorts(self.number * share, state, {n: share * w for n, w in self.width.items()})


class Ledger(NamedTuple):
    """Each slot's history, counted in renumberings."""

    age: Slots
    span: Slots  # how many cohorts were merged into it; 0 if it was never used, -1 if it may not be


class World(NamedTuple):
    """All that a run carries from step to step."""

    environment: Values
    cohorts: dict[Key, Cohorts]
    ledgers: dict[str, Ledger]

    def regimes(self, population: str) -> list[Cohorts]:
        keys = sorted(key for key in self.cohorts if key[0] == population and key[1] != NEWBORN)
        return [self.cohorts[key] for key in keys]

    def with_regimes(
        self, population: str, regimes: list[Cohorts], ledger: Ledger | None = None
    ) -> "World":
        kept = {key: x for key, x in self.cohorts.items() if key[0] != population or key[1] < 0}
        cohorts = kept | {(population, k): block for k, block in enumerate(regimes)}
        ledgers = self.ledgers if ledger is None else self.ledgers | {population: ledger}
        return World(self.environment, cohorts, ledgers)


def identical(number: Array, state: Values) -> Cohorts:
    """Cohorts of identical individuals."""
    return Cohorts(number, state, {name: jnp.zeros_like(x) for name, x in state.items()})


def pool(younger: Cohorts, older: Cohorts, direction: Any = 1.0) -> Cohorts:
    """Merge slot by slot, conserving number and each i-state's mean and variance.

    `direction` is -1 where `older` is in fact the younger of the two.
    """
    number = younger.number + older.number
    weight = ratio(older.number, number)
    mixing = weight * (1 - weight)
    state, width = {}, {}
    for name in younger.state:
        gap = older.state[name] - younger.state[name]
        # Starting from the heavier side is exact for an empty partner and for equal flags.
        state[name] = jnp.where(
            weight < 0.5, younger.state[name] + weight * gap, older.state[name] - (1 - weight) * gap
        )
        first, second = younger.width[name], older.width[name]
        squared = (1 - weight) * first**2 + weight * second**2 + 12 * mixing * gap**2
        lean = (1 - weight) * first + weight * second + 2 * mixing * gap * direction
        width[name] = signed_root(squared, lean)
    passed = younger.passed and select(weight < 0.5, younger.passed, older.passed)
    return Cohorts(number, state, width, passed)


def within_range(cohorts: Cohorts, lowest: Values, highest: Values) -> Cohorts:
    """Narrows cohorts that reach beyond these bounds.

    An even spread with the variance of a skewed mixture reaches beyond all its individuals, and
    thus over thresholds that nobody has crossed.
    """
    width = {}
    for name, own in cohorts.width.items():
        mean = cohorts.state[name]
        most = 2 * jnp.maximum(jnp.minimum(mean - lowest[name], highest[name] - mean), 0.0)
        width[name] = jnp.where(own > most, most, jnp.where(own < -most, -most, own))
    return cohorts._replace(width=width)


def edges(cohorts: Cohorts, pooled: Slots) -> tuple[Values, Values]:
    """The lowest and the highest i-states in each cohort; an empty one has no range at all.

    The state of a ghost has a derivative as vast as its number is small. That must not reach the
    real individuals in the `pooled` number.
    """
    is_ghost = cohorts.number < by_precision(1e-30, 1e-15) * pooled
    cohorts = select(is_ghost, jax.lax.stop_gradient(cohorts), cohorts)

    def edge(side: float) -> Values:
        return {
            name: jnp.where(
                cohorts.number > 0, cohorts.state[name] + side * jnp.abs(w) / 2, -side * jnp.inf
            )
            for name, w in cohorts.width.items()
        }

    return edge(-1.0), edge(1.0)


def merged_pair(younger: Cohorts, older: Cohorts) -> Cohorts:
    """`pool`, within the range of the two. A point cohort's width is only a record, and stays."""
    pooled = pool(younger, older)
    if pooled.passed is not None:
        return pooled
    (low, high), (other_low, other_high) = (edges(x, pooled.number) for x in (younger, older))
    lowest = jax.tree.map(jnp.minimum, low, other_low)
    return within_range(pooled, lowest, jax.tree.map(jnp.maximum, high, other_high))


def signed_root(square: Array, lean: Array) -> Array:
    is_wide = square > vanishing() ** 2
    size = jnp.where(is_wide, jnp.sqrt(jnp.where(is_wide, square, 1.0)), 0.0)
    return jnp.where(lean < 0, -size, size)


def newborn(number: Column, state: Values) -> Cohorts:
    """One cohort for each state at birth."""
    return identical(*jax.tree.map(jnp.atleast_1d, (number, state)))


def first_slot(values: Array) -> Column:
    """A single number, which is the same for all, stays as it is."""
    return values if values.ndim == 0 else values[0] if values.ndim == 1 else values[:, :1]


def is_first_slot(like: Array) -> Array:
    return jax.lax.broadcasted_iota(jnp.int32, like.shape, like.ndim - 1) == 0


def select(condition: Any, chosen: Any, otherwise: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def leading_side(width: Array) -> Array:
    """+1 where a cohort's oldest individuals lead in the measure of this width, else -1."""
    return jnp.where(width < 0, -1.0, 1.0)
