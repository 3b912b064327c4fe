"""Finds an equilibrium without a guess, by a fixed series of attempts, and differentiates it."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._engine.cohorts import select
from ..life_history.individual import vector
from ..life_history.integration import Fate
from ..numerics.derivatives import one_by_one, with_jacobian
from .balance import Balance
from .balance_newton import Attempt, attempt, balanced_solve, restricted
from .starts import ATTEMPTS, ORDINARY, Start, crowded, following, ordinary, usual_point


class Rank(enum.IntEnum):
    """How good an answer is."""

    NONE = 0
    INVADABLE = 1  # something is absent that could grow
    CLOSED = 2  # something is absent, and cannot invade
    SADDLE = 3  # all are present, but a real eigenvalue is positive
    POSITIVE = 4


class Guess(NamedTuple):
    point: Any  # NaN where the model's own start is to be used
    is_firm: Any  # whether the nearest equilibrium is wanted, whatever its rank


class _Search(NamedTuple):
    attempts: Array
    score: Array  # the rank, and a fraction that grows with how many are present
    point: Array
    outputs: Array
    fate: Array
    invaders: Array
    missing: Array  # those last seen to be absent


@one_by_one
def _search(balance: Balance, parameters: Array, guess: Guess) -> tuple[Array, Array]:
    usual, is_firm = usual_point(balance, parameters), guess.is_firm > 0
    per_capita = balance.is_per_capita(parameters, usual)
    first = jnp.where(jnp.isnan(guess.point), usual, guess.point)

    def start_after(best: _Search) -> Start:
        count = best.attempts
        searching = select(
            count < ORDINARY,
            ordinary(balance, count, usual, best.point, best.invaders),
            crowded(balance, count, usual, best.point, best.missing),
        )
        # A guess that lost someone is tried again, with the totals first adjusted to it.
        is_given = ~balance.is_total | ~jnp.isnan(guess.point)
        return select(
            is_firm | (count == 0), Start(first, is_given & (count > 0), False), searching
        )

    def next_attempt(best: _Search) -> _Search:
        found = attempt(balance, parameters, start_after(best), per_capita)
        score, invaders = _score(balance, found)
        absent = balance.is_abundance & (found.point == 0)
        new = best._replace(
            score=score, point=found.point, outputs=found.evaluation.outputs, invaders=invaders,
            missing=jnp.where(jnp.any(absent), absent, best.missing),
        )  # fmt: skip
        is_better = jnp.where(is_firm, keeps_all(new) | (best.score < 1), score > best.score)
        return select(is_better, new, best)._replace(
            attempts=following(balance, best.attempts, best.missing),
            fate=jnp.where(best.attempts == 0, found.fate, best.fate),
        )

    def keeps_all(found: _Search) -> Array:
        is_lost = balance.is_abundance & (first != 0) & (found.point == 0)
        return (found.score >= 1) & ~jnp.any(is_lost)

    def goes_on(best: _Search) -> Array:
        searches = (best.score < Rank.POSITIVE) & (best.attempts < ATTEMPTS)
        return jnp.where(is_firm, ~keeps_all(best) & (best.attempts < 2), searches)

    none, no_one = jnp.zeros((), jnp.int32), jnp.zeros(balance.size, bool)
    unknown = jnp.full(balance.size, jnp.nan), jnp.full(len(balance.outputs), jnp.nan)
    # Until someone is seen to be absent, it is the populations or else the variables that may be.
    missing = balance.is_birth if balance.scope.kinds else balance.is_abundance
    best = _Search(none, jnp.zeros(()), *unknown, none, no_one, jnp.asarray(missing))
    best = jax.lax.while_loop(goes_on, next_attempt, best)
    return jnp.append(best.point, best.outputs), vector([jnp.floor(best.score), best.fate])


def _score(balance: Balance, found: Attempt) -> tuple[Array, Array]:
    """An attempt's score, and which of the absent can invade."""
    there = (found.point != 0) | ~balance.is_abundance
    same_owner = np.equal.outer(balance.owners, balance.owners)
    is_positive = jnp.all(jnp.any(same_owner & there[None, :], axis=1))
    # Among the absent the Jacobian has no negative entry off its diagonal. Such a matrix is
    # stable exactly when its negative has a positive inverse.
    among_absent = -restricted(found.jacobian, ~there | balance.is_total)
    response = jnp.linalg.solve(among_absent, (~there).astype(float))
    grows = ~there & ~(response > 0)
    invaders = ~there & jnp.any((same_owner | (found.jacobian > 0)) & grows[None, :], axis=1)
    is_saddle = jnp.linalg.slogdet(-restricted(found.jacobian, there))[0] < 0
    rank = jnp.where(is_positive, jnp.where(is_saddle, Rank.SADDLE, Rank.POSITIVE), Rank.CLOSED)
    rank = jnp.where(jnp.any(grows), Rank.INVADABLE, rank)
    holds = found.converged & jnp.all(found.present | (found.evaluation.residual == 0))
    score = rank + there.mean(dtype=float) / 2 + jnp.where(is_saddle, 0.0, 1e-3)
    return jnp.where(holds, score, 0.0), invaders


@one_by_one
def _sensitivity(
    balance: Balance, parameters: Array, guess: Guess, values: Array, rest: Array
) -> Array:
    """The implicit function theorem, on the unknowns that are present."""
    size = balance.size
    point = values[:size]

    def conditions(both: Array) -> tuple[Array, Array]:
        return balance.evaluate(both[size:], both[:size])[0]

    residual, outputs = jax.jacfwd(conditions)(jnp.append(point, parameters))
    there = (point != 0) | ~balance.is_abundance
    there &= ~jnp.all(residual[:, :size] == 0, axis=1)
    scale = jnp.where(point != 0, jnp.abs(point), 1.0)
    pushes = jnp.where(there[:, None], -residual[:, size:], 0.0)
    moves = balanced_solve(restricted(residual[:, :size], there), pushes, scale)
    slopes = jnp.vstack([moves, outputs[:, :size] @ moves + outputs[:, size:]])
    return jnp.where(rest[0] > Rank.NONE, slopes, jnp.nan)


# Gives the point followed by the outputs, and the rank and the fate of the first life history.
search = with_jacobian(_search, _sensitivity)


def why_not(fate: int) -> str:
    if fate > Fate.DONE:
        return Fate(fate).explain()
    return (
        "Pass guess={...} with values near the equilibrium, or follow it from other parameters "
        "with ebt.continuation. A model that conserves some sum, or has a variable that only "
        "accumulates, has no isolated equilibrium, and one that grows without bound has none."
    )
