"""Follows one individual from birth to death, with steps that end exactly on each threshold.

Lengths follow the usual rule, h ← 0.8 h (tolerance / error)^(1/order), and are constants to
differentiation. A step that goes over a threshold c(x) = 0 is taken again, up to the crossing of
its polynomial. It is completed by the shift in age

    Δa = -c(x) / (∇c · g),

which is next to nothing but carries the derivative of the crossing's time: the saltation terms.
"""

import enum
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Float

from ..._engine.cohorts.arrays import select
from ..._model.numbers import is_traced
from ..numerics.arrays import INFINITY, NO, NONE, TINY, ZERO, Count, Flag, IState, Scalar
from ..numerics.polynomials import COUNT
from . import collocation
from .collocation import AGE_ROUNDING, SWEEPS, CollocationStep, LifeOptions, Stiffness
from .individual import LEVEL_ROUNDING, Gains, Individual, Offspring, Phase, Thresholds

_TOLERANCE = 1e-10  # on terms that the quadrature still integrates, so the error is far smaller
_SAFETY, _LEAST_FACTOR, _MOST_FACTOR = 0.8, 0.2, 4.0  # of one step's length over the last one's
_PICARD_REACH = 1.5  # length times stiffness, up to which the sweeps converge in time
# Once an i-state has relaxed for so many e-folds, it is resolved by steps of this share of the time
# since it was set off, in the derivatives too. They grow faster when all are at rest.
_SHARE_OF_CALM, _AT_REST = 0.6, 12.0
_MOST_DECAY = 3.0  # e-folds in a step, so that no sweep takes a dwindling i-state below zero
# The tolerance on the state widens as survival falls below exp(-5), by exp(18) at most.
_FADE_AFTER, _MOST_FADE = 5, 18

# These times are shares of the age:
SHORTEST_STEP = 1e-12  # is accepted whatever its error, to get over a jump in a rate
_NEAR = 1e-9  # a threshold is reached by the shift, whose error is the square of this
_NEAR_IN_ROUNDING = 1e-4  # the same where the distance left is only rounding, at a slow approach
_BRIEF = 1e-8  # a step that ends near a threshold is not cut any further
_SOON = 1e-2  # of the proposed step: a threshold this close is aimed at without a trial

# A life is endless after so many tries, time scales of its youth, or e-folds of discounted growth.
_MOST_TRIES, _MOST_AGE, _LEAST_HAZARD = 20_000, 1e30, -600
_STILL = 1e-13  # or once a step as long as half the life changes no i-state by this share
_SPENT = 1e-12  # what is still to come, as a share of each sum, at which a life may end
_SPENT_BY_PULSES = 1e-20  # survival over offspring so far, with room for a large brood to come


class Status(enum.IntEnum):
    """Of a life history. Of several, the highest counts."""

    RUNNING = 0
    DONE = 1
    IMMORTAL = 2  # but with no more offspring, so that their number is known
    NOT_FINITE = 3
    ENDLESS = 4
    NEGATIVE = 5


FAILURES: dict[int, str] = {
    Status.IMMORTAL: "The life history does not come to an end, since individuals never die. Give "
    "every stage a mortality, or add an ebt.Limit.",
    Status.NOT_FINITE: "A rate is not finite somewhere along the life history. Look for a division "
    "by zero, or a root or logarithm of a negative number.",
    Status.ENDLESS: "The life history does not come to an end. Either individuals never die (give "
    "them a mortality or an ebt.Limit), their offspring or a total grows faster than they die, "
    "growth pushes them back from both sides of a threshold, or growth is extremely stiff.",
    Status.NEGATIVE: "Fecundity is negative. Bound it with jnp.maximum(0, ...).",
}


class StepControl(NamedTuple):
    time_scale: Scalar  # of the newborn's fastest change
    proposed_step: Scalar  # the length that accuracy allows
    step_to_threshold: Scalar = INFINITY
    tries: Count = NONE
    last_event: Scalar = ZERO  # the age at the last threshold or pulse


class Delayed(NamedTuple):
    """A threshold that has been reached, but is crossed later."""

    threshold: Thresholds
    until: Scalar = INFINITY
    has_occurred: Flag = NO


class Magnitudes(NamedTuple):
    """What errors and remainders are measured against, so that no cut-off has a unit."""

    states: IState  # the largest so far
    sums: Gains  # of the absolute gains
    survivor_sums: Gains  # the same for one who lives on
    base_hazard: Scalar = ZERO  # at the age from which depth counts


class LifeState(NamedTuple):
    """No derivative passes through `control` and `sizes`."""

    state: IState
    phase: Phase
    sums: Float[Array, " gains_by_stage"]  # expected of a newborn, so far
    firing: Count  # the next pulse, counted from the start of the period of birth
    birth_time: Scalar
    status: Count
    control: StepControl
    sizes: Magnitudes
    delayed: Delayed
    age: Scalar = ZERO
    hazard: Scalar = ZERO


class StepEnd(NamedTuple):
    """What ended a step."""

    accepted: Flag
    crossed: Thresholds
    offspring: Offspring  # of a pulse
    survival: Scalar  # of a pulse


def newborn(individual: Individual, birth_state: Count, firing: Count) -> LifeState:
    state, phase = individual.born(birth_state)
    no_gains = jnp.zeros(individual.gains(state, phase).shape)
    speeds = jnp.abs(individual.growth(state, phase) / state)
    rates = jnp.append(speeds, individual.mortality(state, phase))
    rate = stop_gradient(jnp.max(jnp.where(jnp.isfinite(rates), rates, 0.0)))
    time_scale = jnp.where(rate > 0, 1 / rate, 1.0)
    return LifeState(
        state=state,
        phase=phase,
        sums=individual.by_stage(no_gains, phase),
        firing=firing + 1,
        birth_time=jnp.asarray([0.0, *(each.time for each in individual.firings)])[firing + 1],
        status=jnp.where(phase.alive, Status.RUNNING, Status.DONE),
        control=StepControl(time_scale=time_scale, proposed_step=time_scale),
        sizes=Magnitudes(states=jnp.zeros(state.shape), sums=no_gains, survivor_sums=no_gains),
        delayed=Delayed(jnp.zeros(individual.threshold_count, bool)),
    )


def for_each_kind(individual: Individual, function: Callable[[LifeState], Any]) -> Any:
    """`function(newborn)` for each kind of the individual's population, stacked."""
    own = [kind[1:] for kind in individual.kinds if kind.population == individual.layout.name]
    kinds = jnp.asarray(own, jnp.int32)
    if len(own) > 1:
        return jax.lax.map(lambda kind: function(newborn(individual, *kind)), kinds)
    return jax.tree.map(lambda x: x[None], function(newborn(individual, *kinds[0])))


def lifetimes(individual: Individual, options: LifeOptions) -> LifeState:
    """The end of the life of each kind of newborn, stacked."""

    def step(life: LifeState) -> LifeState:
        return advance(individual, options, life)[0]

    return for_each_kind(individual, functools.partial(jax.lax.while_loop, is_running, step))


def is_running(life: LifeState) -> Flag:
    return life.status == Status.RUNNING


def advance(
    individual: Individual,
    options: LifeOptions,
    life: LifeState,
    *,
    stop: Scalar = INFINITY,
    evenly: bool = False,
) -> tuple[LifeState, CollocationStep, StepEnd]:
    """Try one step, at most to the age `stop`. If `evenly`, old age is as accurate as youth."""
    control, sizes = life.control, life.sizes
    scale = stop_gradient(life.age) + control.time_scale
    least = SHORTEST_STEP * scale
    sum_sizes = sizes.survivor_sums if evenly else sizes.sums * jnp.exp(stop_gradient(life.hazard))
    # What befalls the last few survivors matters less, once all that counts has begun.
    fade = 0.0 if evenly else jnp.where(_offspring_size(individual, life) > 0, life.hazard, 0.0)
    fade = jnp.clip(stop_gradient(fade) - _FADE_AFTER, 0, _MOST_FADE)
    stiffness = collocation.stiffness(individual, life.state, life.phase)
    plain, reach = _reach(stiffness, stop_gradient(life.age) - control.last_event, fade)
    # The linearisation that eigenvalues need inverts a step's flow, so no step may outlast 1/λ.
    reach = plain if evenly else reach
    free = jnp.clip(jnp.minimum(control.proposed_step, reach), least, control.step_to_threshold)
    pulse_age = _pulse_age(individual, life)
    left = jnp.minimum(jnp.minimum(stop, options.oldest), pulse_age)
    left = jnp.minimum(left, life.delayed.until) - life.age
    length = jnp.where(left <= free, left, free)

    rates = None if evenly else jnp.where(length > plain, stiffness.relaxation, 0.0)
    step = collocation.collocate(individual, options, life.state, life.phase, length, rates)
    fixed = stop_gradient(step)
    error = collocation.relative_error(fixed, sizes.states, sum_sizes, jnp.exp(-fade), scale)
    if not evenly:
        error += jnp.exp(-fade) * collocation.slowness(individual, fixed, life.phase)
    error, is_least = error / _TOLERANCE, fixed.length <= least
    is_accurate = (error <= 1) | (is_least & jnp.isfinite(error))
    crossed, shift, overshoots, to_threshold = _look_ahead(individual, life, step, scale)
    accepted = is_accurate & ~overshoots

    moved = _move(individual, options, life, step, shift)
    if individual.threshold_count:
        is_due = ~jnp.any(crossed) & (moved.age >= life.delayed.until * (1 - AGE_ROUNDING))
        crossed |= is_due & life.delayed.threshold
        crossing = functools.partial(_cross, individual, options)
        reaches = accepted & jnp.any(crossed)
        moved, crossed = jax.lax.cond(reaches, crossing, lambda *same: same, moved, crossed)
    no_offspring = jnp.zeros(len(individual.kinds))
    end = StepEnd(accepted=accepted, crossed=crossed, offspring=no_offspring, survival=jnp.ones(()))
    if individual.firings:
        is_due = (pulse_age - moved.age <= AGE_ROUNDING * scale) & moved.phase.alive
        pulse = functools.partial(_pulse, individual, options)
        moved, end = jax.lax.cond(accepted & is_due, pulse, lambda *same: same, moved, end)
    new = select(accepted, moved._replace(status=_status(individual, options, moved, fixed)), life)

    factor = jnp.clip(_SAFETY * error ** (-1 / (COUNT - 1)), _LEAST_FACTOR, _MOST_FACTOR)
    # A step that was cut short says nothing about the length that accuracy allows.
    was_cut = overshoots | (is_accurate & (fixed.length < 0.5 * control.proposed_step))
    proposed = jnp.where(was_cut, control.proposed_step, factor * jnp.maximum(fixed.length, least))
    status = jnp.where(is_least & ~jnp.isfinite(error), Status.NOT_FINITE, new.status)
    is_endless = (control.tries > _MOST_TRIES) | (new.hazard < _LEAST_HAZARD)
    status = jnp.where(is_endless, Status.ENDLESS, status)
    to_threshold = jnp.where(accepted | overshoots, to_threshold, jnp.inf)
    has_event = accepted & (jnp.any(crossed) | (new.firing != life.firing))
    control = control._replace(
        proposed_step=proposed,
        step_to_threshold=to_threshold,
        tries=control.tries + 1,
        last_event=jnp.where(has_event, stop_gradient(new.age), control.last_event),
    )
    return new._replace(status=status, control=control), step, end


def _reach(stiffness: Stiffness, calm: Scalar, fade: Scalar) -> tuple[Scalar, Scalar]:
    """The longest step of plain sweeps, and of any, a time `calm` after the last event."""
    reach, rate = _PICARD_REACH * jnp.exp(fade / (SWEEPS + 1)), jnp.max(stiffness.relaxation)
    slowest = jnp.min(jnp.where(stiffness.relaxation > 0, stiffness.relaxation, rate))
    resolving = _SHARE_OF_CALM * calm * jnp.maximum(1, slowest * calm / _AT_REST)
    limits = [reach / stiffness.coupling, _MOST_DECAY / jnp.abs(stiffness.decay)]
    stiff = functools.reduce(jnp.minimum, limits, jnp.where(rate * calm > _AT_REST, resolving, 0.0))
    plain = reach / stiffness.whole
    return plain, jnp.maximum(plain, stiff)


def _cross(
    individual: Individual, options: LifeOptions, life: LifeState, crossed: Thresholds
) -> tuple[LifeState, Thresholds]:
    """Cross a threshold that has been reached, or put that off. Also gives what was crossed."""
    old, (state, phase) = life.delayed, individual.cross(life.state, life.phase, crossed)
    was_due = jnp.any(crossed & old.threshold)
    rest = Delayed(
        old.threshold & ~crossed, jnp.where(was_due, jnp.inf, old.until), old.has_occurred
    )
    across = life._replace(state=state, phase=phase, delayed=rest)
    if not is_traced(options.creep) and not options.creep:
        return across, crossed
    wait = collocation.delay(individual, options.creep, life.state, life.phase, crossed)
    waiting = life._replace(delayed=Delayed(crossed, until=life.age + wait, has_occurred=~NO))
    waits = (wait > _BRIEF * life.age) & ~jnp.any(old.threshold)
    return select(waits, waiting, across), crossed & ~waits


def _look_ahead(
    individual: Individual, life: LifeState, step: CollocationStep, scale: Scalar
) -> tuple[Thresholds, Scalar, Flag, Scalar]:
    """The threshold on which a step ends, the time left to it, whether the step went over one,
    and the length of a next step that reaches one."""
    if not individual.threshold_count:
        return jnp.zeros(0, bool), jnp.zeros(()), jnp.zeros((), bool), jnp.asarray(jnp.inf)
    length, states = stop_gradient(step.length), jnp.vstack([life.state, step.nodes.states])
    outwards = jnp.where(life.delayed.threshold, 0.0, individual.outwards(life.phase))
    outside = outwards[None] * jax.vmap(individual.distances)(states)
    slack = stop_gradient(2 * LEVEL_ROUNDING * jnp.abs(individual.levels()))
    excess = stop_gradient(outside[1:] - (jnp.maximum(outside[0], 0) + slack)[None])
    growth = step.nodes.growth[-1]
    times, gaps = collocation.time_to_thresholds(individual, step.end, life.phase, growth)
    wait = jnp.where(life.delayed.threshold, jnp.inf, stop_gradient(times))
    is_near = jnp.abs(wait) <= jnp.where(gaps <= 2 * slack, _NEAR_IN_ROUNDING, _NEAR) * scale
    crossed = is_near & (jnp.arange(len(wait)) == jnp.argmin(jnp.where(is_near, wait, jnp.inf)))
    went_over = jnp.any(excess[:-1] > 0) | jnp.any((excess[-1] > 0) & ~is_near)
    overshoots = went_over & ~((length <= _BRIEF * scale) & jnp.any(is_near))
    share = jax.lax.cond(overshoots, collocation.first_crossing, lambda _: jnp.ones(()), excess)
    is_soon = (wait > 0) & (wait < _SOON * life.control.proposed_step) & ~is_near
    to_threshold = jnp.where(overshoots, share * length, jnp.min(jnp.where(is_soon, wait, jnp.inf)))
    return crossed, jnp.sum(jnp.where(crossed, times, 0.0)), overshoots, to_threshold


def _move(
    individual: Individual, options: LifeOptions, life: LifeState, step: CollocationStep, shift: Any
) -> LifeState:
    """To the end of a step, and on by the shift at the rates of its last node."""
    nodes, old = step.nodes, life.sizes
    sums = (step.sums + shift * jnp.exp(-step.hazard) * nodes.gains[-1]) * jnp.exp(-life.hazard)
    hazard = life.hazard + step.hazard + shift * (nodes.deaths[-1] + options.discount)
    sizes = Magnitudes(
        states=jnp.maximum(old.states, jnp.abs(stop_gradient(step.end))),
        sums=old.sums + jnp.abs(stop_gradient(sums)),
        survivor_sums=old.survivor_sums + jnp.abs(stop_gradient(step.sums)),
        base_hazard=jnp.where(life.age < options.youngest, stop_gradient(hazard), old.base_hazard),
    )
    age, state = life.age + step.length + shift, step.end + shift * nodes.growth[-1]
    sums = life.sums + individual.by_stage(sums, life.phase)
    return life._replace(age=age, state=state, hazard=hazard, sums=sums, sizes=sizes)


def _pulse_age(individual: Individual, life: LifeState) -> Scalar:
    if not individual.firings:
        return INFINITY
    periods, position = jnp.divmod(life.firing, len(individual.firings))
    time = jnp.asarray([firing.time for firing in individual.firings])[position]
    return periods.astype(float) * individual.structure.period + time - life.birth_time


def _pulse(
    individual: Individual, options: LifeOptions, life: LifeState, end: StepEnd
) -> tuple[LifeState, StepEnd]:
    pulses = [functools.partial(individual.pulse, k) for k in range(len(individual.firings))]
    outcome = jax.lax.switch(life.firing % len(pulses), pulses, life.state, life.phase)
    state, phase, offspring, survival = outcome
    phase = phase._replace(alive=phase.alive & (survival != 0))
    survival = jnp.where(options.until_birth, jnp.exp(-offspring.sum()), survival)
    born, kinds = offspring * jnp.exp(-life.hazard), len(offspring)
    sizes = life.sizes.sums.at[:kinds].add(jnp.abs(stop_gradient(born)))
    after = life._replace(
        state=state,
        phase=phase,
        hazard=life.hazard - jnp.log(jnp.where(survival == 0, TINY, survival)),
        sums=life.sums.at[:kinds].add(born),
        sizes=life.sizes._replace(sums=sizes),
        firing=life.firing + 1,
    )
    return after, end._replace(offspring=offspring, survival=survival)


def _offspring_size(individual: Individual, life: LifeState) -> Scalar:
    return jnp.sum(life.sizes.sums[: len(individual.kinds)])


def _status(
    individual: Individual, options: LifeOptions, life: LifeState, last: CollocationStep
) -> Count:
    """A life ends when few are left and they add nothing more, however fast their gains rise."""
    hazard = life.hazard - life.sizes.base_hazard
    hazard -= jnp.minimum(options.discount, 0) * (life.age - options.youngest)
    offspring, survival = _offspring_size(individual, life), jnp.exp(-life.hazard)
    to_come = jnp.abs(last.nodes.gains[-1]) * survival * life.age
    is_spent = jnp.all(to_come <= _SPENT * life.sizes.sums + TINY) & (life.age >= options.youngest)
    is_spent &= hazard > jnp.where(offspring > 0, options.depth, options.patience)
    if individual.firings:  # the offspring of a pulse to come are not among the gains
        is_spent &= (offspring == 0) | (survival < _SPENT_BY_PULSES * offspring)
    is_over = ~life.phase.alive | is_spent | (life.age >= options.oldest * (1 - AGE_ROUNDING))
    is_finite = jnp.isfinite(life.hazard + life.sums.sum() + life.state.sum())
    status = jnp.where(is_over, Status.DONE, _unless_endless(individual, options, life, last))
    return jnp.where(is_finite, status, Status.NOT_FINITE)


def _unless_endless(
    individual: Individual, options: LifeOptions, life: LifeState, last: CollocationStep
) -> Count:
    """RUNNING, unless the individual is older than any time scale, or nothing changes any more."""
    change = jnp.abs(last.end - last.nodes.states[0])
    is_still = jnp.all(change <= _STILL * life.sizes.states) & (2 * last.length >= life.age)
    is_still &= (last.hazard == 0) & (last.length < life.age) & ~jnp.any(life.delayed.threshold)
    is_still &= jnp.isinf(options.oldest) & (life.control.last_event < life.age - last.length)
    is_endless = (life.age > _MOST_AGE * life.control.time_scale) | (
        is_still & (not individual.firings)
    )
    breeds = jnp.any(last.nodes.gains[-1, : len(individual.kinds)] != 0) | bool(individual.firings)
    return jnp.where(is_endless, jnp.where(breeds, Status.ENDLESS, Status.IMMORTAL), Status.RUNNING)
