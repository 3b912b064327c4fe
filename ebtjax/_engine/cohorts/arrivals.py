"""Takes in cohorts of any state, which have been stocked or have moved.

Each arrival joins the most similar cohort. The one for which that would add most variance gets a
slot of its own, as long as merging two neighbours to make room adds less (Ward's criterion). That
choice has no derivative, so it is made first, and all are then pooled at once.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._model.numbers import float_type, ratio, vanishing
from ..compiling.fusion import computed_once, first_least, largest
from .arrays import Cohorts, Ledger, edges, pool, select, signed_root, within_range
from .renumber import Flags, Train, dissimilarity, for_each_birth_state, importance, traits

_TRICKLE = 1e-6  # the weight in a slot's span of those who come little by little


class _Seating(NamedTuple):
    weight: Float[Array, " slots"]
    traits: Float[Array, "2 traits slots"]
    slot: Int[Array, " cohorts"]  # of each resident cohort, and then of each arrival
    distance: Float[Array, " arrivals"]  # from the cohort in that slot


def add_arrivals(
    train: Train,
    arrivals: list[Cohorts],
    rows: Array | None,
    flags: Flags,
    is_trickle: bool = False,
) -> Train:
    """Args:
    rows: which train each joins, if the arrays of `arrivals` are flat. Else each has its row.
    is_trickle: whether they come in every step. Joining their own kind then counts as no merger.
    """

    def take_in(own: Train, new: list[Cohorts]) -> Train:
        everyone = jax.tree.map(lambda *parts: jnp.concatenate(parts), own[0], new)
        slots = len(own[1].age)
        whole = functools.reduce(pool, jax.lax.stop_gradient(everyone))
        is_closed = own[1].span < 0
        slot = _seat(computed_once(whole), is_closed, flags)
        history = jax.tree.map(lambda x: jnp.pad(x, (0, len(new[0].number))), own[1])
        regimes, ledger = _pooled(everyone, history, slot, slots, is_trickle)
        return regimes, ledger._replace(span=jnp.where(is_closed, -1.0, ledger.span))

    def take_own(own: Train, row: Array) -> Train:
        joins = rows == row
        return take_in(own, [c._replace(number=jnp.where(joins, c.number, 0.0)) for c in arrivals])

    if rows is None:
        return for_each_birth_state(take_in, train, arrivals)
    shape = train[1].age.shape[:-1]
    return for_each_birth_state(take_own, train, jnp.arange(math.prod(shape)).reshape(shape))


def _seat(everyone: Cohorts, is_closed: Array, flags: Flags) -> Int[Array, " cohorts"]:
    slots = len(is_closed)
    weights, marks = computed_once((jnp.sqrt(importance(everyone)), traits(everyone, flags)))
    weight, new = weights[slots:], marks[..., slots:]
    index, arrival = jnp.arange(slots, dtype=jnp.int32), jnp.arange(len(weight), dtype=jnp.int32)
    farthest = 1 / vanishing()

    def costs(now: _Seating) -> tuple[Array, Array]:
        """Of each arrival's joining its neighbour, and of merging each two neighbours."""
        pair = now.weight[:-1] * ratio(now.weight[1:], now.weight[:-1] + now.weight[1:])
        merging = pair * dissimilarity(now.traits[..., :-1], now.traits[..., 1:])
        return weight * now.distance, jnp.where(is_closed[1:], jnp.inf, merging)

    def is_worth_a_slot(now: _Seating) -> Array:
        joining, merging = costs(now)
        return largest(joining) > -largest(-merging)

    def give_a_slot(now: _Seating) -> _Seating:
        joining, merging = costs(now)
        chosen, first = first_least(-joining), first_least(merging)
        own, beside = new[..., chosen], now.slot[slots + chosen]
        place = beside - (beside > first) + (own[0, 0] > now.traits[0, 0, beside])
        place = jnp.where(now.weight[beside] > 0, place, 0)
        pair = now.weight[first], now.weight[first + 1]
        heavier = first + (pair[1] > pair[0])
        source = index - (index > place)
        source = jnp.where(source == first, heavier, source + (source > first))
        merged = jnp.where(source == heavier, jnp.hypot(*pair), now.weight[source])
        slot = now.slot - (now.slot > first)
        distance = jnp.where(arrival == chosen, 0.0, dissimilarity(own[..., None], new))
        follows = jnp.pad(distance < now.distance, (slots, 0))
        return _Seating(
            weight=jnp.where(index == place, weight[chosen], merged),
            traits=jnp.where((index == place)[None, None], own[..., None], now.traits[..., source]),
            slot=jnp.where(follows, place, slot + (slot >= place)).astype(jnp.int32),
            distance=jnp.minimum(distance, now.distance),
        )

    def distance_to(resident: Any) -> Array:
        distance = dissimilarity(resident[1][..., None], new)
        return jnp.where(resident[0] > 0, distance, farthest)

    residents = weights[:slots], jnp.moveaxis(marks[..., :slots], -1, 0)
    beside, distance = _least(distance_to, residents, weight.shape)
    first = _Seating(weights[:slots], marks[..., :slots], jnp.append(index, beside), distance)
    return jax.lax.while_loop(is_worth_a_slot, give_a_slot, first).slot


def _pooled(
    regimes: list[Cohorts], ledger: Ledger, slot: Array, slots: int, is_trickle: bool
) -> Train:
    """Like `pool`, for any number of cohorts in a slot.

    Moments are taken about the most numerous, which is exact for one alone and for equal flags.
    """
    index, fixed = jnp.arange(slots, dtype=slot.dtype), jax.lax.stop_gradient(regimes)

    def scarcity(cohort: Any) -> Array:
        return jnp.where((cohort[0] == index)[None], -cohort[1][:, None], jnp.inf)

    numbers = jnp.stack([cohorts.number for cohorts in fixed], axis=1)
    mains, _ = _least(scarcity, (slot, numbers), (len(regimes), slots))
    bases = [jax.tree.map(lambda x, k=k: x[k], c) for c, k in zip(fixed, mains, strict=True)]
    moments = [_moments(cohorts, base, slot) for cohorts, base in zip(regimes, bases, strict=True)]
    # Spans are counted by weight, so that taking in a negligible cohort is no merger.
    weight = ratio(numbers.sum(axis=1), largest(numbers))
    if is_trickle:
        weight = jnp.where(jnp.arange(len(weight)) < slots, weight, _TRICKLE * weight)
    terms, structure = jax.tree.flatten((moments, weight, weight**2 / jnp.maximum(ledger.span, 1)))

    def add(sums: Array, cohort: Any) -> tuple[Array, None]:
        return sums + jnp.where((cohort[0] == index)[None], cohort[1][:, None], 0.0), None

    none = jnp.zeros((len(terms), slots), weight.dtype)
    sums, _ = jax.lax.scan(add, none, (slot, jnp.stack(computed_once(terms), axis=1)))
    moments, weight, squares = structure.unflatten(sums)
    pooled = [_from_moments(base, *own) for base, own in zip(bases, moments, strict=True)]
    if regimes[0].passed is None:
        pooled = [_within_own_range(*both, slot) for both in zip(pooled, regimes, strict=True)]
    return pooled, Ledger(ledger.age[mains[0]], ratio(weight**2, squares))


def _within_own_range(pooled: Cohorts, everyone: Cohorts, slot: Array) -> Cohorts:
    low, high = edges(everyone, pooled.number[slot])
    slots = len(pooled.number)
    lowest = {name: jax.ops.segment_min(x, slot, slots) for name, x in low.items()}
    highest = {name: jax.ops.segment_max(x, slot, slots) for name, x in high.items()}
    return within_range(pooled, lowest, highest)


def _moments(cohorts: Cohorts, base: Cohorts, slot: Array) -> tuple[Array, dict[str, Any]]:
    """The number, and its products with each i-state's offset, squared width and lean."""
    gaps = {name: x - base.state[name][slot] for name, x in cohorts.state.items()}
    order, moments = jnp.sign(next(iter(gaps.values()))), {}
    for name, gap in gaps.items():
        width = cohorts.width[name]
        moments[name] = [
            cohorts.number * x for x in (gap, width**2 + 12 * gap**2, width + gap * order)
        ]
    return cohorts.number, moments


def _from_moments(base: Cohorts, number: Array, moments: dict[str, Any]) -> Cohorts:
    state, width = {}, {}
    for name, (offsets, squares, lean) in moments.items():
        offset = ratio(offsets, number)
        state[name] = base.state[name] + offset
        width[name] = signed_root(ratio(squares, number) - 12 * offset**2, lean)
    return Cohorts(number, state, width, base.passed)


def _least(cost: Callable[[Any], Array], rows: Any, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """For each entry, the first row with the least cost, and that cost.

    A loop over the rows works on whole vectors; XLA would reduce a matrix one value at a time.
    """

    def compare(best: tuple[Array, Array], row: Any) -> tuple[tuple[Array, Array], None]:
        own = computed_once(cost(row[1]))
        return select(own < best[1], (row[0], own), best), None

    first = jnp.zeros(shape, float_type())
    positions = jnp.arange(len(rows[0]), dtype=float_type())
    (position, least), _ = jax.lax.scan(compare, (first, first + jnp.inf), (positions, rows))
    return position.astype(jnp.int32), least
