"""Renumbering: two neighbours merge, the younger cohorts shift up, and a new one takes slot 0."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._model.numbers import ratio, vanishing
from ..compiling.fusion import computed_once, first_least, row_totals, total
from ..shapes import SlotFlags
from .arrays import Cohorts, Ledger, merged_pair, pool, select

Train = tuple[list[Cohorts], Ledger]  # one population's regimes, whose slots stay aligned
Flags = tuple[str, ...]  # i-constants in which cohorts that merge should not differ
_FLAG_SIZE = 1e-5  # a difference in a flag is compared with only this share of its size
# The immature may take this share of the slots; until then merging them costs so many times more.
_IMMATURE_SHARE, _SPARED = 2 / 3, 1e4


def add_newborns(
    train: Train, new: list[Cohorts], merge: str, flags: Flags, is_immature: SlotFlags | None = None
) -> Train:
    """Shift in one cohort for each state at birth. The immature have a stage still ahead."""
    shift_in = functools.partial(_shift_in, merge=merge, flags=flags)
    return for_each_birth_state(lambda own, more: shift_in(own, *more), train, (new, is_immature))


def _shift_in(
    train: Train, new: list[Cohorts], is_immature: SlotFlags | None, *, merge: str, flags: Flags
) -> Train:
    regimes, ledger = train
    numbers = jax.lax.stop_gradient(sum(cohorts.number for cohorts in regimes))
    costs = _cost_by_age(ledger) if merge == "age" else _cost_by_likeness(regimes, flags)
    if is_immature is not None:
        # What is merged before a threshold crosses it coarsely, however alike it is now.
        taken, slots = (total(jnp.where(x, 1.0, 0.0)) for x in (is_immature, ledger.span >= 0))
        is_spared = (is_immature[:-1] | is_immature[1:]) & (taken < _IMMATURE_SHARE * slots)
        costs = jnp.where(is_spared, _SPARED * costs, costs)
    first = first_least(jnp.where(ledger.span[1:] < 0, jnp.inf, costs))

    def pair(tree: Any) -> tuple[Any, Any]:
        both = jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, first, 2), tree)
        return jax.tree.map(lambda x: x[:1], both), jax.tree.map(lambda x: x[1:], both)

    merged = computed_once([merged_pair(*pair(cohorts)) for cohorts in regimes])
    (younger, older), sizes = pair(ledger), pair(numbers)
    span = younger.span + older.span if merge == "age" else _effective_span(younger, older, *sizes)
    history = Ledger(jnp.minimum(younger.age, older.age), span)
    history = select(younger.span == 0, older, select(older.span == 0, younger, history))
    slot = jnp.arange(len(ledger.age), dtype=jnp.int32)

    def shift(old: Array, newest: Array, joined: Array) -> Array:
        kept = jnp.where(slot == first + 1, joined, old)
        return jnp.where(slot <= first, jnp.concatenate([newest, old[:-1]]), kept)

    fresh = Ledger(-jnp.ones_like(span), jnp.ones_like(span))
    regimes, ledger = jax.tree.map(shift, train, (new, fresh), (merged, history))
    return regimes, ledger._replace(age=ledger.age + 1)


def _cost_by_age(ledger: Ledger) -> Array:
    """Lets spans grow with the square of age: half the slots then hold unmerged cohorts."""
    age, span = ledger
    youngest = jnp.maximum(jnp.minimum(age[:-1], age[1:]), 0)
    cost = (span[:-1] + span[1:]) / (youngest + 1) ** 2
    # A cohort of the start has a negative age, to keep it apart until it has lost its weight.
    cost = jnp.where((age[:-1] < 0) | (age[1:] < 0), 1e9 * cost, cost)
    return jnp.where((span[:-1] == 0) | (span[1:] == 0), 0.0, cost)


def _cost_by_likeness(regimes: list[Cohorts], flags: Flags) -> Array:
    """The variance that merging adds, relative to the i-states' size and weighted by importance."""
    whole = functools.reduce(pool, jax.lax.stop_gradient(regimes))
    # The root spares rare cohorts: a few survivors may be the parents of the next generation.
    weight, marks = computed_once((jnp.sqrt(importance(whole)), traits(whole, flags)))
    distance = dissimilarity(marks[..., :-1], marks[..., 1:])
    return weight[:-1] * ratio(weight[1:], weight[:-1] + weight[1:]) * distance


def traits(cohorts: Cohorts, flags: Flags) -> Float[Array, "2 traits slots"]:
    """What tells cohorts apart, and the size with which a difference in it is compared."""
    sizes, passed = magnitudes(cohorts), list((cohorts.passed or {}).values())
    sizes |= {name: _FLAG_SIZE * sizes[name] for name in flags}
    halves = [jnp.full_like(x, 0.5) for x in passed]
    return jnp.array([[*cohorts.state.values(), *passed], [*sizes.values(), *halves]])


def dissimilarity(first: Array, second: Array) -> Array:
    """The sum of the squared relative differences between two sets of `traits`."""
    pairs = zip(first[0], first[1], second[0], second[1], strict=True)
    squares = [((x - y) / (a + b + vanishing())) ** 2 for x, a, y, b in pairs]
    return functools.reduce(jnp.add, squares)


def importance(cohorts: Cohorts) -> Array:
    """Each cohort's mean share in number and in the squared i-states, for giants count too."""
    moments = [cohorts.number, *(cohorts.number * x**2 for x in cohorts.state.values())]
    shares = [ratio(m, row_totals(m)) for m in moments]
    return sum(shares[1:], shares[0]) / len(shares)


def magnitudes(cohorts: Cohorts) -> dict[str, Array]:
    """What a difference in an i-state is compared with: its own size, plus the usual one."""
    weight = ratio(cohorts.number, row_totals(cohorts.number))
    sizes = {name: jnp.abs(x) for name, x in cohorts.state.items()}
    return {n: x + row_totals(weight * x) for n, x in sizes.items()}


def _effective_span(younger: Ledger, older: Ledger, first: Array, second: Array) -> Array:
    """Counts by weight, so that taking in a negligible neighbour is no merger."""
    weight = ratio(second, first + second)
    spans = jnp.maximum(younger.span, 1), jnp.maximum(older.span, 1)
    return 1 / ((1 - weight) ** 2 / spans[0] + weight**2 / spans[1])


def for_each_birth_state(function: Callable[[Train, Any], Train], train: Train, own: Any) -> Train:
    return (jax.vmap(function) if train[1].age.ndim > 1 else function)(train, own)
