"""One attempt at an equilibrium: Newton's method, in which what tends to zero drops out.

With inertia it is pseudo-transient continuation: implicit Euler steps of growing length, which
follow the way in which abundances would change until they turn into Newton's steps.

Some unknowns may be held until the others have adjusted to them. Only so can a population that
needs mates or company show what it does when it is numerous.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..life_history.integration import Fate
from ..numerics.derivatives import value_and_jacobian
from .balance import Balance, Evaluation, flushed
from .starts import Start

_MOST_TRIES = 160
_SHRINK = 0.1  # the most that an abundance falls in one step
_FALLS = 7  # how many such steps in a row remove it


class Attempt(NamedTuple):
    point: Array
    present: Array
    held: Array
    base: Array  # the last point at which the conditions could be evaluated
    step: Array
    damping: Array
    inertia: Array  # the inverse of the step in time; negative until it has been chosen
    falls: Array
    size: Array  # of the last step, relative to the point
    largest: Array
    tries: Array
    is_over: Array
    converged: Array
    evaluation: Evaluation
    jacobian: Array
    fate: Array


def balanced_solve(matrix: Array, right: Array, scale: Array) -> Array:
    """A linear solve whose pivots do not depend on units."""
    scaled = matrix * scale[None, :]
    rows = jnp.max(jnp.abs(scaled), axis=1, keepdims=True)
    columns = right.reshape(len(matrix), -1)
    return (scale[:, None] * jnp.linalg.solve(scaled / rows, columns / rows)).reshape(right.shape)


def restricted(matrix: Array, kept: Array) -> Array:
    """The matrix on the kept unknowns, and minus the identity on the others."""
    return jnp.where(kept[:, None] & kept[None, :], matrix, -jnp.eye(len(kept)))


def attempt(balance: Balance, parameters: Array, begin: Start, per_capita: Array) -> Attempt:
    start, held, with_inertia = begin
    size, zero, no = balance.size, jnp.zeros(balance.size), jnp.zeros((), bool)
    first = Attempt(
        start, ~per_capita | (start != 0), held, start, zero, jnp.ones(()),
        jnp.where(with_inertia, -1.0, 0.0), jnp.zeros(size, jnp.int32), jnp.asarray(jnp.inf),
        jnp.abs(start), jnp.zeros((), jnp.int32), no, no,
        Evaluation(zero, jnp.zeros(len(balance.outputs))), jnp.zeros((size, size)),
        jnp.zeros((), jnp.int32),
    )  # fmt: skip

    def iterate(now: Attempt) -> Attempt:
        def conditions(point: Array) -> tuple[Array, tuple[Evaluation, Array]]:
            evaluation, fate = balance.evaluate(parameters, point)
            return evaluation.residual, (evaluation, fate)

        residual, jacobian, (evaluation, fate) = value_and_jacobian(conditions, now.point)
        jacobian = flushed(jacobian)
        now = now._replace(evaluation=evaluation, jacobian=jacobian, fate=fate)
        is_finite = (fate == Fate.DONE) & jnp.isfinite(
            residual.sum() + restricted(jacobian, now.present).sum()
        )
        barren = now.present & ~now.held & balance.is_birth & ~(residual + now.point > 0)
        # A kind that no one bears is left out at the start, or once no shorter step helps.
        gives_up = is_finite & jnp.any(barren) & ((now.tries == 0) | (now.damping < 1e-4))
        new = jax.lax.switch(
            jnp.where(gives_up, 2, (is_finite & ~jnp.any(barren)).astype(jnp.int32)),
            [
                lambda: _step_back(balance, now),
                lambda: _step_on(balance, now, per_capita),
                lambda: _without(now, barren)._replace(damping=jnp.ones(())),
            ],
        )
        is_over = new.is_over | new.converged | (now.tries >= _MOST_TRIES)
        lets_go = jnp.any(now.held) & (new.size < 1e-3)
        return new._replace(
            held=now.held & ~lets_go, tries=jnp.where(lets_go, 0, now.tries + 1), is_over=is_over
        )

    return jax.lax.while_loop(lambda now: ~now.is_over, iterate, first)


def _without(now: Attempt, gone: Array) -> Attempt:
    point = jnp.where(gone, 0.0, now.point)
    return now._replace(
        point=point, base=jnp.where(gone, 0.0, now.base), present=now.present & ~gone
    )


def _step_back(balance: Balance, now: Attempt) -> Attempt:
    damping = now.damping / 2
    return now._replace(
        point=now.base + damping * now.step * now.present,
        damping=damping,
        is_over=(now.tries == 0) | (damping < 1e-6),
    )


def _step_on(balance: Balance, now: Attempt, per_capita: Array) -> Attempt:
    point, residual = now.point, now.evaluation.residual
    largest = jnp.maximum(now.largest, jnp.abs(point))
    scale = jnp.maximum(jnp.abs(point), jnp.where(balance.is_abundance, 0.0, 1e-4 * largest))
    scale = jnp.where(scale > 0, scale, jnp.where(residual != 0, jnp.abs(residual), 1.0))
    rates = jnp.where(per_capita & now.present, residual / scale, 0.0)
    matrix = now.jacobian - jnp.diag(rates)
    # Below replacement, offspring per parent is nearer to linear on a logarithmic scale.
    is_short = balance.is_birth & now.present & ~now.held & (residual < 0)
    right = jnp.where(is_short, (point + residual) * jnp.log1p(rates), residual)
    free = now.present & ~now.held & ~(jnp.all(matrix == 0, axis=1) & (residual == 0))
    mass = _mass(balance, matrix, residual / scale)
    inertia = jnp.abs(now.inertia)
    matrix = restricted(matrix - jnp.diag(inertia * mass), free)
    step = balanced_solve(matrix, jnp.where(free, -right, 0.0), scale)

    size = jnp.max(jnp.abs(step) / scale)
    is_replacing = jnp.all(jnp.where(balance.is_birth, jnp.abs(rates), 0.0) < 1e-6)
    is_still = (size < 1e-10) | ((size < 1e-7) & (size > now.size / 2))
    converged = is_still & is_replacing & (inertia == 0) & ~jnp.any(now.held)
    keeps_sign = balance.is_abundance | (balance.is_total & (point > 0) & (point + residual > 0))
    falling = keeps_sign & now.present & (step < (_SHRINK - 1) * point)
    step = jnp.where(falling, (_SHRINK - 1) * point, step)
    damping = jnp.minimum(1.0, 2 * now.damping)
    falls = jnp.where(falling, now.falls + (damping == 1), 0)
    inertia = jnp.where(
        (inertia < 1e-9) | (size < 1e-4), 0.0, inertia / jnp.where(size > 0.5, 1.2, 3.0)
    )
    new = now._replace(
        point=jnp.where(converged, point, point + damping * step), base=point, step=step,
        damping=damping, inertia=inertia, falls=falls, size=size, largest=largest,
        is_over=~jnp.isfinite(size), converged=converged,
    )  # fmt: skip
    return _without(new, (falls >= _FALLS) & ~converged & balance.is_abundance)


def _mass(balance: Balance, matrix: Array, rates: Array) -> Array:
    """At inertia 1, no variable or birth rate changes by more than a fraction in a step."""
    speeds = jnp.maximum(jnp.abs(rates), jnp.abs(jnp.diagonal(matrix)))
    speeds = jnp.where(balance.is_birth, jnp.maximum(speeds, 1.0), speeds)
    return jnp.where(balance.is_total, 0.0, 2 * speeds)
