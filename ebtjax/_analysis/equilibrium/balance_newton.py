"""One attempt at a constant equilibrium: Newton's method, in which what tends to zero drops out.

For the conditions F(x) = 0 with Jacobian J, a step solves

    (J - diag(F/x) - σ M) Δx = -F.

The second term is there for conditions that hold trivially at x = 0. It makes this Newton's method
on F/x, which lacks that root. With an inertia σ > 0 it is pseudo-transient continuation (Kelley &
Keyes 1998, SIAM J. Numer. Anal. 35): implicit Euler steps of growing length 1/σ, which follow the
way in which abundances would change until they turn into Newton's steps.

Some unknowns may be held until the others have adjusted to them. Only so can a population that
needs mates or company show what it does when it is numerous. An attempt may also just probe
for that: see `balance_probe.py`.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..life_history.integration import Status
from ..numerics.arrays import NO, NONE, ONE, Count, Flag, Mask, Matrix, Parameters, Scalar, Vector
from ..numerics.derivatives import value_and_jacobian
from ..numerics.newton import Iterate, Step, newton, newton_step, restricted
from .balance import Balance, BalanceValues, flushed
from .balance_probe import MOST_PROBES, Probe, Surroundings, first_probe, probe_further

_MOST_TRIES = 160  # enough for the inertia to fade at its slow pace
_SHRINK, _FALLS = 0.1, 7  # an abundance falls to this share at most; so many in a row remove it
_MOST_SETBACKS = 4
_NEARLY_THERE = 1e-5  # a step after which the next may be the last
_ADJUSTED = 1e-3  # the step at which those who were held are let go
_REPLACING = 1e-6  # offspring per parent must be this near 1, however small the step
_LEAST_SCALE = 1e-4  # of an unknown that may pass through zero, as a share of its largest value
# A step is halved until the conditions can be evaluated. At the first damping, a kind that no one
# bears is left out; at the second, the attempt ends.
_BARREN_DAMPING, _LEAST_DAMPING = 1e-4, 1e-6
# Inertia is divided by the first after a step above the second, and otherwise by the third.
_SLOW_FADE, _LARGE_STEP, _FAST_FADE = 1.2, 0.5, 3.0
_LEAST_INERTIA, _SMALL_STEP = 1e-9, 1e-4  # below either, Newton's own steps take over


class BalanceStart(NamedTuple):
    point: Vector
    held: Mask  # the unknowns that wait until the others have adjusted to them
    with_inertia: Flag = NO
    probes: Flag = NO  # whether those who are held are raised step by step, and never let go
    is_hasty: Flag = NO  # whether it gives up after a few setbacks


class BalanceAttempt(NamedTuple):
    point: Vector  # the last at which the conditions could be evaluated
    trial: Vector  # the next: the point plus the damped step
    step: Vector
    present: Mask
    held: Mask
    inertia: Scalar
    falls: Vector
    largest: Vector
    evaluation: BalanceValues  # at the last trial, as are the next two
    jacobian: Matrix
    probe: Probe
    status: Count = NONE
    damping: Scalar = ONE
    tries: Count = NONE  # since those who were held were let go
    setbacks: Count = NONE  # steps that were taken back, or cut short of zero


def attempt(
    balance: Balance, parameters: Parameters, start: BalanceStart, per_capita: Mask
) -> Iterate[BalanceAttempt]:
    def take_step(iterate: Iterate[BalanceAttempt]) -> Step[BalanceAttempt]:
        now = iterate.state
        # Where nobody is born, lives matter only at the end, to show who could invade.
        is_lived = jnp.any(now.present & balance.is_birth) | (iterate.size < _NEARLY_THERE)
        oldest = jnp.where(is_lived, jnp.inf, 0.0)
        conditions = functools.partial(balance.evaluate, parameters, oldest=oldest)
        (evaluation, status), jacobian = value_and_jacobian(conditions, now.trial)
        now = now._replace(evaluation=evaluation, jacobian=flushed(jacobian), status=status)
        everything = evaluation.residual.sum() + restricted(now.jacobian, now.present).sum()
        barren = now.present & ~now.held & balance.is_birth & ~(evaluation.residual + now.trial > 0)
        is_known = (status == Status.DONE) | ((status == Status.IMMORTAL) & jnp.any(barren))
        is_finite = is_known & jnp.isfinite(everything)
        # A kind that no one bears is left out at the start, or once no shorter step helps.
        drops = is_finite & jnp.any(barren) & ((now.tries == 0) | (now.damping < _BARREN_DAMPING))
        moves = [
            lambda: _step_back(now),
            lambda: _step_on(balance, now, per_capita),
            lambda: Step(_without(now, barren)._replace(damping=ONE)),
            lambda: _probe_on(balance, now, per_capita),
        ]
        move = jnp.where(drops, 2, is_finite & ~jnp.any(barren))
        step = jax.lax.switch(jnp.where(start.probes & (move == 1), 3, move), moves)
        lets_go = jnp.any(now.held) & (step.size < _ADJUSTED)
        tries = jnp.where(lets_go, 0, now.tries + 1)
        new = step.state._replace(held=now.held & ~lets_go, tries=tries)
        new = new._replace(setbacks=now.setbacks + ((move == 0) | jnp.any(new.falls > now.falls)))
        is_late = (now.tries >= most_tries) | (start.is_hasty & (new.setbacks >= _MOST_SETBACKS))
        size = jnp.where(is_lived, step.size, jnp.maximum(step.size, _NEARLY_THERE / 2))
        return step._replace(state=new, size=size, gives_up=step.gives_up | is_late)

    zeros, most_tries = jnp.zeros(balance.size), jnp.where(start.probes, MOST_PROBES, _MOST_TRIES)
    first = BalanceAttempt(
        point=start.point,
        trial=start.point,
        step=zeros,
        present=~per_capita | (start.point != 0),
        held=start.held,
        inertia=start.with_inertia.astype(float),
        falls=zeros,
        largest=jnp.abs(start.point),
        evaluation=BalanceValues(residual=zeros, outputs=jnp.zeros(len(balance.outputs))),
        jacobian=jnp.outer(zeros, zeros),
        probe=first_probe(start.point),
    )
    return newton(take_step, first)


def _without(now: BalanceAttempt, gone: Mask) -> BalanceAttempt:
    point, trial = jnp.where(gone, 0.0, now.point), jnp.where(gone, 0.0, now.trial)
    return now._replace(point=point, trial=trial, present=now.present & ~gone)


def _step_back(now: BalanceAttempt) -> Step[BalanceAttempt]:
    damping = now.damping / 2
    new = now._replace(trial=now.point + damping * now.step * now.present, damping=damping)
    return Step(new, gives_up=(now.tries == 0) | (damping < _LEAST_DAMPING))


def _probe_on(balance: Balance, now: BalanceAttempt, per_capita: Mask) -> Step[BalanceAttempt]:
    seen = Surroundings(now.trial, now.evaluation.residual, now.jacobian, now.present, now.held)
    trial, probe, is_over = probe_further(balance, seen, per_capita, now.probe)
    new = now._replace(point=now.trial, trial=trial, step=trial - now.trial, probe=probe)
    return Step(new._replace(damping=ONE), gives_up=is_over)


def _step_on(balance: Balance, now: BalanceAttempt, per_capita: Mask) -> Step[BalanceAttempt]:
    point, residual = now.trial, now.evaluation.residual
    largest = jnp.maximum(now.largest, jnp.abs(point))
    scale = jnp.maximum(jnp.abs(point), _LEAST_SCALE * largest * ~balance.is_abundance)
    scale = jnp.where(scale > 0, scale, jnp.where(residual != 0, jnp.abs(residual), 1.0))
    rates = jnp.where(per_capita & now.present, residual / scale, 0.0)
    matrix = now.jacobian - jnp.diag(rates)
    # Below replacement, offspring per parent is nearer to linear on a logarithmic scale.
    is_short = balance.is_birth & now.present & ~now.held & (residual < 0)
    right = jnp.where(is_short, (point + residual) * jnp.log1p(rates), residual)
    free = now.present & ~now.held & ~(jnp.all(matrix == 0, axis=1) & (residual == 0))
    matrix -= jnp.diag(now.inertia * _mass(balance, matrix, residual / scale))
    step = newton_step(matrix, right, free, scale)

    size = jnp.max(jnp.abs(step) / scale)
    keeps_sign = balance.is_abundance | (balance.is_total & (point > 0) & (point + residual > 0))
    falling = keeps_sign & now.present & (step < (_SHRINK - 1) * point)
    step = jnp.where(falling, (_SHRINK - 1) * point, step)
    damping = jnp.minimum(1.0, 2 * now.damping)
    falls = jnp.where(falling, now.falls + (damping == 1), 0)
    inertia = now.inertia / jnp.where(size > _LARGE_STEP, _SLOW_FADE, _FAST_FADE)
    inertia = jnp.where((now.inertia < _LEAST_INERTIA) | (size < _SMALL_STEP), 0.0, inertia)
    new = now._replace(point=point, trial=point + damping * step, step=step, damping=damping)
    new = new._replace(inertia=inertia, falls=falls, largest=largest)
    new = _without(new, (falls >= _FALLS) & balance.is_abundance)
    is_replacing = jnp.all(~balance.is_birth | (jnp.abs(rates) < _REPLACING))
    is_full = is_replacing & (now.inertia == 0) & ~jnp.any(now.held)
    return Step(new, size=size, is_full=is_full, gives_up=~jnp.isfinite(size))


def _mass(balance: Balance, matrix: Matrix, rates: Vector) -> Vector:
    """M, such that at inertia 1 no variable or birth rate changes by more than a fraction."""
    speeds = jnp.maximum(jnp.abs(rates), jnp.abs(jnp.diagonal(matrix)))
    speeds = jnp.where(balance.is_birth, jnp.maximum(speeds, 1.0), speeds)
    return jnp.where(balance.is_total, 0.0, 2 * speeds)
