"""The search for a constant equilibrium, and its derivatives.

Those come from the implicit function theorem: where F(x, p) = 0, dx/dp = -(∂F/∂x)⁻¹ ∂F/∂p.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._engine.cohorts.arrays import select
from ..._errors import advice
from ..._model.start import default_start
from ..life_history.integration import FAILURES
from ..numerics.arrays import NO, NONE, ZERO, Count, Flag, Mask, Parameters, Scalar, Vector, vector
from ..numerics.derivatives import with_jacobian
from ..numerics.matrices import can_grow, is_saddle
from ..numerics.newton import Iterate, newton_step
from .balance import Balance
from .balance_newton import BalanceAttempt, BalanceStart, attempt
from .search import OVER, Answer, Rank, Search, multi_start, seed_amount

_ORDINARY, _UNSCATTERED = 32, 8  # attempts in which no one is held, and the first of those
# Where someone is doomed, the first attempt wanders. It is cut short, and repeated before this one.
_SECOND_CHANCE = 3
_SCATTER = np.linspace(1, 6, _ORDINARY)  # of the logarithm of each attempt's start
_RARER = 1e-4  # invaders come back at this share of their last amount: steps up are not limited
# Powers of ten by which those who cannot invade are brought in, relative to the model's start.
_RUNGS = np.array([0, 1, 2, -1, 3, -2, 4, -3, 5, -4, 6, -6, 8, -8, 10, -10, 12, -12, 14, -14, 16])
_ABOVE_SADDLE = 1 + np.geomspace(1e-2, 1e8, len(_RUNGS))  # the same, relative to a saddle
_ATTEMPTS, _GUESSED_ATTEMPTS = _ORDINARY + 2 * len(_RUNGS), 2
_LIFESPAN = 100  # in cohort cycles; it turns a starting number into a birth rate
_UNFELT = 1e-9  # of the model's start: the amount from which a probe sets out
_NO_SADDLE = 1e-3  # a merit that only breaks ties


class Guess(NamedTuple):
    point: Vector  # NaN where the model's own start is to be used
    is_firm: Scalar  # 1 if the nearest equilibrium is wanted, whatever its rank


class _Absentees(NamedTuple):
    invaders: Mask
    missing: Mask  # those last seen to be absent
    is_saddle: Flag = NO  # among those who are present


class _Notes(NamedTuple):
    status: Scalar = ZERO  # of the first attempt's life history
    probe: Count = NONE  # 1 or 2 while those who cannot invade are probed, in their two turns
    was_hasty: Flag = NO  # whether the first attempt was given up, and is still to be made in full


def usual_point(balance: Balance, parameters: Parameters) -> Vector:
    """The model's own start as unknowns, with every abundance above zero."""
    layout, kinds = balance.layout, balance.structure.kinds
    model = balance.structure.model(parameters)
    start, lifespan = default_start(layout, model), _LIFESPAN * (model.settings.cycle or 1.0)
    numbers = [layout.populations[name].qualified("number") for name, *_ in kinds]
    values = [start.get(name, 1.0) for name in balance.variables] + [0.0] * len(balance.felt)
    point = vector(values + [jnp.sum(start.get(name, 1.0)) / lifespan for name in numbers])
    return jnp.where(balance.is_abundance & ~(point > 0), seed_amount(point), point)


def _solve(balance: Balance, parameters: Parameters, guess: Guess) -> Answer:
    usual, is_firm = usual_point(balance, parameters), guess.is_firm > 0
    per_capita = balance.is_per_capita(parameters, usual)
    most = jnp.where(is_firm, _GUESSED_ATTEMPTS, _ATTEMPTS)
    guessed = jnp.where(jnp.isnan(guess.point), usual, guess.point)

    def next_attempt(now: Search[_Notes]) -> Search[_Notes]:
        count, best, known = now.attempt, now.best.values[: balance.size], now.best.details
        ordinary = _ordinary_start(balance, count, usual, best, known.invaders)
        crowded = _crowded_start(balance, count, usual, best, known.missing)
        # A guess that lost someone is tried again, with the totals first adjusted to it.
        held = (~jnp.isnan(guess.point) | ~balance.is_total) & (count > 0)
        start = select(count < _ORDINARY, ordinary, crowded)
        start = select(is_firm, BalanceStart(point=guessed, held=held), start)
        turn = now.notes.probe
        repeats = now.notes.was_hasty & (count >= _SECOND_CHANCE) & (turn == 0)
        first = BalanceStart(point=guessed, held=held & is_firm, is_hasty=~is_firm & ~repeats)
        start = select((count == 0) | repeats, first, start)
        probed = _whose_turn(balance, known.missing, turn - 1)
        probing = BalanceStart(jnp.where(probed, _UNFELT * usual, best), held=probed, probes=~NO)
        found = attempt(balance, parameters, select(turn > 0, probing, start), per_capita)

        answer, merit = _judge(balance, found, known.missing)
        loses = jnp.any(balance.is_abundance & (guessed != 0) & (found.state.point == 0))
        merit = jnp.where(is_firm & (merit > 0), jnp.where(loses, 1.0, Rank.POSITIVE), merit)
        skips = (count >= _ORDINARY) & ((count - _ORDINARY) % 2 == 0)
        following = count + 1 + (skips & ~_has_two_turns(balance, known.missing))
        following += (count == 0) & ~is_firm & (merit > 0)  # the next only finds a first answer
        following = jnp.where(following < most, following, OVER)
        following = jnp.where((turn > 0) | repeats, count, following)

        # The other attempts are needed only if a probe finds that the absent might persist.
        is_hopeless = (turn > 0) & found.state.probe.is_hopeless
        has_next = is_hopeless & (turn == 1) & _has_two_turns(balance, known.missing)
        following = jnp.where(is_hopeless & ~has_next, OVER, following)
        is_closed = ~is_firm & (merit > now.merit) & (answer.rank == Rank.CLOSED)
        is_closed &= ~answer.details.is_saddle  # which has a better one beside it
        status = jnp.where(count == 0, found.state.status, now.notes.status)
        was_hasty = jnp.where(count == 0, ~is_firm & (merit == 0), now.notes.was_hasty & ~repeats)
        notes = _Notes(status, jnp.where(has_next, 2, is_closed.astype(int)), was_hasty)
        return Search(answer, notes=notes, attempt=following, merit=merit)

    # Until someone is seen to be absent, it is the populations or else the variables that may be.
    missing = jnp.asarray(balance.is_birth if balance.structure.kinds else balance.is_abundance)
    known = _Absentees(invaders=jnp.zeros_like(missing), missing=missing)
    nothing = Answer(values=jnp.full(balance.size + len(balance.outputs), jnp.nan), details=known)
    last = multi_start(next_attempt, Search(nothing, notes=_Notes()))
    return last.best._replace(details=None, trouble=last.notes.status)


def _ordinary_start(
    balance: Balance, count: Count, usual: Vector, best: Vector, invaders: Mask
) -> BalanceStart:
    """First the start as it is, and then without populations. After that, by turns: the best so
    far with those brought back that can invade, with all brought back, and the start again.

    `best` is NaN while nothing has been found. Half of the attempts have inertia.
    """
    draws = np.random.default_rng(0).normal(size=(_ORDINARY, balance.size))
    scatter = jnp.asarray(np.exp(_SCATTER[:, None] * draws))[count]
    returning = jnp.where((count % 3 == 2) & jnp.any(invaders), invaders, True)
    is_usual = ((best == 0) & returning) | jnp.isnan(best) | (count % 3 == 1)
    factors = jnp.where(count < _UNSCATTERED, 1.0, scatter)
    factors = jnp.where(count % 3 == 2, _RARER ** (count // 3), factors)
    point = jnp.where(is_usual, usual * factors, best)
    point = jnp.where(count == 1, jnp.where(balance.is_variable, usual, 0.0), point)
    no_one = jnp.zeros(balance.size, bool)
    return BalanceStart(point=point, held=no_one, with_inertia=(count == 1) | (count % 8 >= 4))


def _crowded_start(
    balance: Balance, count: Count, usual: Vector, best: Vector, missing: Mask
) -> BalanceStart:
    """For an Allee effect: those who were missing are held at one abundance after another.

    They take turns with the populations among them, which may persist where a predator does not.
    """
    rung, turn = jnp.divmod(count - _ORDINARY, 2)
    held = _whose_turn(balance, missing, turn)
    afresh = usual * jnp.asarray(10.0**_RUNGS)[rung]
    amounts = jnp.where(best > 0, best * jnp.asarray(_ABOVE_SADDLE)[rung], afresh)
    point = jnp.where(held, amounts, jnp.where(jnp.isnan(best), usual, best))
    return BalanceStart(point=point, held=held)


def _whose_turn(balance: Balance, missing: Mask, turn: Count) -> Mask:
    return missing & ((turn == 0) | ~_has_two_turns(balance, missing) | balance.is_birth)


def _has_two_turns(balance: Balance, missing: Mask) -> Flag:
    return jnp.any(missing & balance.is_birth) & jnp.any(missing & balance.is_variable)


def _judge(balance: Balance, last: Iterate[BalanceAttempt], missing: Mask) -> tuple[Answer, Scalar]:
    """An attempt's answer, and its merit. Within a rank, that grows with how many are present."""
    found, same_owner = last.state, np.equal.outer(balance.owners, balance.owners)
    absent = (found.point == 0) & balance.is_abundance
    grows = can_grow(found.jacobian, absent, through=absent | balance.is_total)
    invaders = absent & jnp.any((same_owner | (found.jacobian > 0)) & grows[None, :], axis=1)
    saddle = is_saddle(found.jacobian, ~absent)
    is_positive = jnp.all(jnp.any(same_owner & ~absent[None, :], axis=1))
    rank = jnp.where(is_positive, jnp.where(saddle, Rank.SADDLE, Rank.POSITIVE), Rank.CLOSED)
    rank = jnp.where(jnp.any(grows), Rank.INVADABLE, rank).astype(float)
    merit = rank + (~absent).mean(dtype=float) / 2 + jnp.where(saddle, 0.0, _NO_SADDLE)
    holds = last.converged & jnp.all(found.present | (found.evaluation.residual == 0))
    known = _Absentees(
        invaders=invaders, missing=jnp.where(jnp.any(absent), absent, missing), is_saddle=saddle
    )
    values = jnp.append(found.point, found.evaluation.outputs)
    return Answer(values=values, details=known, rank=rank), jnp.where(holds, merit, 0.0)


def _sensitivity(
    balance: Balance, parameters: Parameters, answer: Answer
) -> Float[Array, "unknowns+outputs parameters"]:
    """Those who are absent stay so."""
    size, point = balance.size, answer.values[: balance.size]
    slopes = jax.jacfwd(lambda both: balance.evaluate(both[size:], both[:size])[0])
    residual, outputs = slopes(jnp.append(point, parameters))
    free = ((point != 0) | ~balance.is_abundance) & ~jnp.all(residual[:, :size] == 0, axis=1)
    scale = jnp.where(point != 0, jnp.abs(point), 1.0)
    moves = newton_step(residual[:, :size], residual[:, size:], free, scale)
    found = jnp.vstack([moves, outputs[:, :size] @ moves + outputs[:, size:]])
    return jnp.where(answer.rank > Rank.NONE, found, jnp.nan)


# (balance, parameters, guess) -> Answer, whose trouble is the status of a life history
solve_balance = with_jacobian(_solve, _sensitivity)


def why_no_balance(trouble: int) -> str:
    return FAILURES.get(trouble) or advice(
        "Pass `guess=...` with values near the equilibrium, or follow it from other parameters "
        "with ebt.continuation. A model that conserves some sum, or has a variable that only "
        "accumulates, has no isolated equilibrium, and one that grows without bound has none."
    )
