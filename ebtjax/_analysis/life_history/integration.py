"""Follows one individual from birth to death, with steps that end exactly on each threshold.

Step lengths are constants to differentiation. Each crossing is completed by a first-order shift in
age, and that shift carries the derivative of the crossing's time: the saltation terms.
"""

import enum
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from ..._engine.cohorts import select
from ..numerics.polynomials import COUNT
from .collocation import (
    SWEEPS,
    Stride,
    Terms,
    first_crossing,
    relative_error,
    stiffness,
    take_stride,
    time_to_thresholds,
)
from .individual import Individual, Phase

TOLERANCE = 1e-10  # on terms that the quadrature still integrates, so the error is far smaller
_MOST_TRIES = 20_000


class Fate(enum.IntEnum):
    WALKING = 0
    DONE = 1
    NOT_FINITE = 2
    ENDLESS = 3
    NEGATIVE = 4

    def explain(self) -> str:
        if self is Fate.NEGATIVE:
            return "Fecundity is negative. Bound it with jnp.maximum(0, ...)."
        if self is Fate.NOT_FINITE:
            return (
                "A rate is not finite somewhere along the life history. Look for a division by "
                "zero, or a root or logarithm of a negative number."
            )
        return (
            "The life history does not come to an end. Either individuals never die (give them a "
            "mortality or an ebt.Limit), their offspring or a total grows faster than they die, "
            "growth pushes them back from both sides of a threshold, or growth is extremely stiff."
        )


class Walker(NamedTuple):
    age: Array
    state: Array
    phase: Phase
    hazard: Array
    sums: Array  # lifetime gains so far, by stage
    firing: Array  # the next pulse, counted from the start of the period of birth
    birth_time: Array
    fate: Array
    # Step control, which no derivative passes through:
    wish: Array  # the length that accuracy allows
    aim: Array  # the length that reaches a threshold
    pace: Array  # a time that is typical of the newborn
    state_sizes: Array
    sum_sizes: Array
    survivor_sizes: Array  # the same for one who lives on
    base_hazard: Array  # at the age from which depth counts
    tries: Array


class Event(NamedTuple):
    """What ended a step."""

    accepted: Array
    crossed: Array  # marks the threshold, if any
    offspring: Array  # of a pulse
    survival: Array  # of a pulse


def newborn(individual: Individual, birth_state: Array, firing: Array) -> Walker:
    state, phase = individual.born(birth_state)
    gains = individual.gains(state, phase)
    speeds = jnp.abs(individual.growth(state, phase) / state)
    rates = jnp.append(speeds, individual.mortality(state, phase))
    rate = stop_gradient(jnp.max(jnp.where(jnp.isfinite(rates), rates, 0.0)))
    pace, zero = jnp.where(rate > 0, 1 / rate, 1.0), jnp.zeros(())
    times = jnp.asarray([0.0, *(f.time for f in individual.scope.firings)])
    return Walker(
        zero, state, phase, zero, individual.by_stage(jnp.zeros_like(gains), phase),
        firing + 1, times[firing + 1], jnp.where(phase.alive, 0, 1).astype(jnp.int32),
        pace, zero + jnp.inf, pace, jnp.zeros(state.shape), jnp.zeros(gains.shape),
        jnp.zeros(gains.shape), zero, jnp.zeros((), jnp.int32),
    )  # fmt: skip


def lifetime(individual: Individual, terms: Terms, walker: Walker) -> Walker:
    return jax.lax.while_loop(
        lambda w: w.fate == Fate.WALKING, lambda w: advance(individual, terms, w)[0], walker
    )


def advance(
    individual: Individual, terms: Terms, walker: Walker, *, stop: Any = np.inf, even: bool = False
) -> tuple[Walker, Stride, Event]:
    """Try one step, at most to the age `stop`. With `even`, old age is as accurate as youth."""
    scale = stop_gradient(walker.age) + walker.pace
    least = 1e-12 * scale
    sizes = (
        walker.survivor_sizes if even else walker.sum_sizes * jnp.exp(stop_gradient(walker.hazard))
    )
    # What befalls the last few survivors matters less, once all that counts has begun.
    faded = 0.0 if even else jnp.where(_has_offspring(individual, walker), walker.hazard, 0.0)
    faded = jnp.clip(stop_gradient(faded) - 5, 0, 18)
    reach = 1.5 * jnp.exp(faded / (SWEEPS + 1)) / stiffness(individual, walker.state, walker.phase)
    free = jnp.minimum(jnp.maximum(jnp.minimum(walker.wish, reach), least), walker.aim)
    pulse_age = _pulse_age(individual, walker)
    left = jnp.minimum(jnp.minimum(stop, terms.oldest), pulse_age) - walker.age
    length = jnp.where(left <= free, left, free)
    stride = take_stride(individual, terms, walker.state, walker.phase, length)
    fixed = stop_gradient(stride)
    error = relative_error(fixed, walker.state_sizes, sizes, jnp.exp(-faded), scale) / TOLERANCE
    is_least = fixed.length <= least
    is_accurate = (error <= 1) | (is_least & jnp.isfinite(error))
    crossed, shift, overshoots, aim = _look_ahead(individual, walker, stride, scale)
    accepted = is_accurate & ~overshoots

    moved = _move(individual, terms, walker, stride, shift)
    if individual.threshold_count:
        same = (moved.state, moved.phase)
        crossing = (accepted & jnp.any(crossed), individual.cross, lambda *own: own[:2])
        state, phase = jax.lax.cond(*crossing, *same, crossed)
        moved = moved._replace(state=state, phase=phase)
    event = Event(accepted, crossed, jnp.zeros(len(individual.scope.kinds)), jnp.ones(()))
    if individual.scope.firings:
        is_due = (pulse_age - moved.age <= 1e-14 * scale) & moved.phase.alive
        pulse = functools.partial(_pulse, individual, terms)
        moved, event = jax.lax.cond(accepted & is_due, pulse, lambda *same: same, moved, event)
    moved = moved._replace(fate=_fate(individual, terms, moved, fixed))
    new = select(accepted, moved, walker)

    factor = jnp.clip(0.8 * error ** (-1 / (COUNT - 1)), 0.2, 4.0)
    keeps_wish = overshoots | (is_accurate & (fixed.length < 0.5 * walker.wish))
    wish = jnp.where(keeps_wish, walker.wish, factor * jnp.maximum(fixed.length, least))
    fate = jnp.where(is_least & ~jnp.isfinite(error), Fate.NOT_FINITE, new.fate)
    is_endless = (walker.tries > _MOST_TRIES) | (scale > 1e30 * walker.pace) | (new.hazard < -600)
    fate = jnp.where(is_endless, Fate.ENDLESS, fate).astype(jnp.int32)
    aim = jnp.where(accepted | overshoots, aim, jnp.inf)
    return new._replace(wish=wish, aim=aim, fate=fate, tries=walker.tries + 1), stride, event


def _look_ahead(
    individual: Individual, walker: Walker, stride: Stride, scale: Array
) -> tuple[Array, Array, Array, Array]:
    """The threshold on which a step ends, the time left to it, whether the step went over one,
    and the length of a next step that reaches one."""
    if not individual.threshold_count:
        return jnp.zeros(0, bool), jnp.zeros(()), jnp.zeros((), bool), jnp.asarray(jnp.inf)
    length, states = stop_gradient(stride.length), jnp.vstack([walker.state, stride.states])
    outside = individual.outwards(walker.phase)[None] * jax.vmap(individual.distances)(states)
    slack = stop_gradient(2e-15 * jnp.abs(individual.levels()))
    excess = stop_gradient(outside[1:] - (jnp.maximum(outside[0], 0) + slack)[None])
    times, gaps = time_to_thresholds(individual, stride.end, walker.phase, stride.growth[-1])
    wait = stop_gradient(times)
    is_near = jnp.abs(wait) <= jnp.where(gaps <= 2 * slack, 1e-4, 1e-9) * scale
    crossed = is_near & (jnp.arange(len(wait)) == jnp.argmin(jnp.where(is_near, wait, jnp.inf)))
    is_brief = length <= 1e-8 * scale
    went_over = jnp.any(excess[:-1] > 0) | jnp.any((excess[-1] > 0) & ~is_near)
    overshoots = went_over & ~(is_brief & jnp.any(is_near))
    fraction = jax.lax.cond(overshoots, first_crossing, lambda _: jnp.ones(()), excess)
    soon = jnp.min(jnp.where((wait > 0) & (wait < 1e-2 * walker.wish) & ~is_near, wait, jnp.inf))
    aim = jnp.where(overshoots, fraction * length, soon)
    return crossed, jnp.sum(jnp.where(crossed, times, 0.0)), overshoots, aim


def _move(
    individual: Individual, terms: Terms, walker: Walker, stride: Stride, shift: Array
) -> Walker:
    sums = stride.sums + shift * jnp.exp(-stride.hazard) * stride.gains[-1]
    sums *= jnp.exp(-walker.hazard)
    hazard = walker.hazard + stride.hazard + shift * (stride.deaths[-1] + terms.discount)
    is_young = walker.age < terms.youngest
    return walker._replace(
        age=walker.age + stride.length + shift,
        state=stride.end + shift * stride.growth[-1],
        hazard=hazard,
        sums=walker.sums + individual.by_stage(sums, walker.phase),
        state_sizes=jnp.maximum(walker.state_sizes, jnp.abs(stop_gradient(stride.end))),
        sum_sizes=walker.sum_sizes + jnp.abs(stop_gradient(sums)),
        survivor_sizes=walker.survivor_sizes + jnp.abs(stop_gradient(stride.sums)),
        base_hazard=jnp.where(is_young, stop_gradient(hazard), walker.base_hazard),
    )


def _pulse_age(individual: Individual, walker: Walker) -> Any:
    firings = individual.scope.firings
    if not firings:
        return np.inf
    periods, position = jnp.divmod(walker.firing, len(firings))
    time = jnp.asarray([firing.time for firing in firings])[position]
    return periods.astype(float) * (individual.scope.period or 0.0) + time - walker.birth_time


def _pulse(
    individual: Individual, terms: Terms, walker: Walker, event: Event
) -> tuple[Walker, Event]:
    count = len(individual.scope.firings)
    pulses = [functools.partial(individual.pulse, k) for k in range(count)]
    outcome = jax.lax.switch(walker.firing % count, pulses, walker.state, walker.phase)
    state, phase, offspring, survival = outcome
    alive = phase.alive & (survival != 0)
    survival = jnp.where(terms.until_birth, jnp.exp(-offspring.sum()), survival)
    born, kinds = offspring * jnp.exp(-walker.hazard), len(offspring)
    after = walker._replace(
        state=state,
        phase=phase._replace(alive=alive),
        hazard=walker.hazard - jnp.log(jnp.where(survival == 0, 1e-300, survival)),
        sums=walker.sums.at[:kinds].add(born),
        sum_sizes=walker.sum_sizes.at[:kinds].add(jnp.abs(stop_gradient(born))),
        firing=walker.firing + 1,
    )
    return after, event._replace(offspring=offspring, survival=survival)


def _has_offspring(individual: Individual, walker: Walker) -> Array:
    return jnp.any(walker.sum_sizes[: len(individual.scope.kinds)] > 0)


def _fate(individual: Individual, terms: Terms, walker: Walker, last: Stride) -> Array:
    """A life ends when few are left and they add nothing more, however fast their gains rise."""
    hazard = walker.hazard - walker.base_hazard
    hazard -= jnp.minimum(terms.discount, 0) * (walker.age - terms.youngest)
    has_offspring = _has_offspring(individual, walker)
    to_come = jnp.abs(last.gains[-1]) * jnp.exp(-walker.hazard) * walker.age
    is_spent = jnp.all(to_come <= 1e-12 * walker.sum_sizes + 1e-300)
    is_deep = hazard > jnp.where(has_offspring, terms.depth, terms.patience)
    is_deep &= walker.age >= terms.youngest
    if individual.scope.firings:  # the offspring of a pulse to come are not among the gains
        offspring = jnp.sum(walker.sum_sizes[: len(individual.scope.kinds)])
        is_deep &= ~has_offspring | (jnp.exp(-walker.hazard) < 1e-20 * offspring)
    is_over = (
        ~walker.phase.alive | (is_deep & is_spent) | (walker.age >= terms.oldest * (1 - 1e-14))
    )
    is_broken = ~jnp.isfinite(walker.hazard + walker.sums.sum() + walker.state.sum())
    return jnp.where(is_broken, Fate.NOT_FINITE, is_over.astype(jnp.int32)).astype(jnp.int32)


def for_each_kind(individual: Individual, function: Any) -> Any:
    """`function(newborn)` for each kind of the individual's population, stacked."""
    scope = individual.scope
    kinds = [scope.kinds[k][1:] for k in scope.kinds_of(individual.layout.name)]

    def of_one(kind: Any) -> Any:
        return function(newborn(individual, kind[0], kind[1]))

    numbers = jnp.asarray(kinds, jnp.int32)
    if len(kinds) > 1:
        return jax.lax.map(of_one, numbers)
    return jax.tree.map(lambda x: x[None], of_one(numbers[0]))
