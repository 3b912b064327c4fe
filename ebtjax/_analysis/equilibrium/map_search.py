"""Finds the fixed point of the yearly map by a fixed series of attempts, and differentiates it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._engine.cohorts import select
from ..._engine.status import Cause, explain
from ..numerics.derivatives import one_by_one, with_jacobian
from .balance_search import Rank
from .map_newton import DWINDLED, NEGLIGIBLE, Begin, Iterate, attempt, blank, usual_point
from .map_slopes import Slopes, membership
from .period_map import YearlyMap

# The first attempts go from the model's own start, with these warm-ups; the last of them pins
# every population, and its damping fills the year classes that the start left empty. For an Allee
# effect, those who then cannot invade are held at each of these multiples of that start, and a
# final attempt goes from the most promising. Without any answer, it is a long simulation instead.
_WARM_UPS = (24, -100, 5, 8, 12, 200, -400, -24)
_LAST_RESORT = 2000
_RUNGS = 10.0 ** np.arange(13, -13, -1)
_PINNED, _FINAL = len(_WARM_UPS) - 1, len(_WARM_UPS) + len(_RUNGS)
_NOT_PERIODIC = -1


class _Answer(NamedTuple):
    rank: Array
    trouble: Array
    values: Array
    slopes: Slopes


class _Search(NamedTuple):
    attempts: Array
    best: _Answer
    promising: Array  # the largest crowd that grows, or else the one that declines least
    growth: Array


@one_by_one
def _solve(year: YearlyMap, parameters: Array, guess: Array) -> tuple[Array, tuple[Array, Slopes]]:
    belongs, usual, no_slopes = membership(year), usual_point(year, parameters), blank(year).slopes
    is_population = np.array([m.is_population and m.breeds for m in year.members], bool)

    def begin_after(now: _Search) -> Begin:
        count, found = now.attempts, now.best.values[: year.size]
        pins = jnp.where((count == _PINNED) & is_population, NEGLIGIBLE * (belongs @ usual), 0.0)
        no_one, nowhere = jnp.zeros(len(belongs), bool), jnp.zeros(year.size, bool)
        begin = Begin(usual, pins, nowhere, jnp.asarray(_WARM_UPS)[count], no_one, no_slopes)
        absent = (belongs @ found == 0) | (now.best.rank == Rank.SADDLE)
        crowd = jnp.where(jnp.any(absent & is_population), absent & is_population, absent)
        rung = jnp.asarray(_RUNGS)[count - len(_WARM_UPS)]
        point = jnp.where(year.entries.T @ crowd > 0, usual, found)
        point *= jnp.where(belongs.T @ crowd > 0, rung, 1.0)
        crowded = begin._replace(point=point, crowd=crowd)
        warm_up = jnp.where(now.best.rank < Rank.CLOSED, _LAST_RESORT, -30 * (now.growth > 0))
        final = begin._replace(point=now.promising, warm_up=warm_up)
        begin = select(count > _PINNED, select(count == _FINAL, final, crowded), begin)
        guessed = begin._replace(point=guess, warm_up=0)
        return select((count == 0) & ~jnp.isnan(guess[0]), guessed, begin)

    def next_attempt(now: _Search) -> _Search:
        begin = begin_after(now)
        found = attempt(year, parameters, usual, begin)
        new, is_held = judge(year, usual, found), jnp.any(begin.crowd)
        is_better = (new.rank > now.best.rank) | ((now.best.rank == 0) & (new.trouble != 0))
        # One that is there, but cannot be computed accurately, must not pass for none at all.
        is_better |= (
            found.converged & (new.trouble > 0) & jnp.all(belongs @ new.values[: year.size] > 0)
        )
        best = select(is_better, new, now.best)
        promises = is_held & (now.growth <= 0) & (found.growth > now.growth + 1e-3)
        kept = select(promises, (found.point, found.growth), (now.promising, now.growth))
        is_settled = (
            (new.rank == Rank.POSITIVE)
            | (new.trouble == _NOT_PERIODIC)
            | (found.converged & (new.trouble > 0))
        )
        is_settled |= (now.attempts == _PINNED) & year.scope.is_linear
        is_unanswered = (now.attempts == _PINNED) & (best.rank < Rank.CLOSED)
        following = jnp.where(((kept[1] > 0) & is_held) | is_unanswered, _FINAL, now.attempts + 1)
        return _Search(jnp.where(is_settled, _FINAL + 1, following), best, *kept)

    is_supplied = any(member.may_be_empty for member in year.members)
    count = jnp.asarray(_PINNED if year.scope.is_linear and not is_supplied else 0)
    nothing = jnp.full(year.size + len(year.outputs), jnp.nan)
    no_answer = _Answer(jnp.zeros(()), jnp.zeros(()), nothing, no_slopes)
    first = _Search(count, no_answer, usual, jnp.asarray(-jnp.inf))
    best = jax.lax.while_loop(lambda now: now.attempts <= _FINAL, next_attempt, first).best
    slopes = best.slopes._replace(active=best.slopes.active.astype(float))
    return best.values, (jnp.stack([best.rank, best.trouble]), slopes)


def judge(year: YearlyMap, usual: Array, found: Iterate) -> _Answer:
    """The rank of an attempt, and its values with zeros for what has dwindled away."""
    belongs, seen = membership(year), found.last
    before = belongs @ found.point
    is_rare = (before > 0) & (before < DWINDLED * (belongs @ usual))
    comes_back = np.array([member.may_be_empty for member in year.members], bool)
    absent = is_rare | ((before == 0) & (~comes_back | jnp.all(before == 0)))
    is_saddle = jnp.linalg.slogdet(_minus_slopes(seen.slopes, True))[0] < 0
    rank = jnp.where(jnp.any(absent), Rank.CLOSED, jnp.where(is_saddle, Rank.SADDLE, Rank.POSITIVE))
    grows = jnp.any(is_rare & (belongs @ seen.image > before))
    rank = jnp.where(grows & ~_declines(belongs.T @ is_rare > 0, seen.slopes), Rank.INVADABLE, rank)
    is_coarse = year.lumping_error(found.point) > year.plan.tolerance / 20
    trouble = jnp.where(
        (seen.cause == 0) & is_coarse & ~jnp.all(absent), Cause.CAPACITY, seen.cause
    )
    # A run that fails where Newton's method has strayed says nothing about the model.
    broke_in_warm_up = ~jnp.isfinite(seen.image).all() & jnp.isinf(found.size)
    trouble = jnp.where(found.converged | broke_in_warm_up, trouble, 0)
    trouble = jnp.where(jnp.isfinite(seen.drift) & (seen.drift > 1e-6), _NOT_PERIODIC, trouble)
    sources = [(name, year.scope.blueprint.layout.sources[name]) for name in year.outputs]
    owners = [n if s.kind == "variable" else s.population or "population" for n, s in sources]
    is_own = np.array(
        [[owner in member.names for member in year.members] for owner in owners], bool
    )
    is_own &= np.array([source.kind != "derived" for _, source in sources])[:, None]
    is_gone = jnp.append(belongs.T @ absent > 0, jnp.any(is_own & absent[None], axis=1))
    values = jnp.where(is_gone, 0.0, jnp.append(found.point, seen.outputs))
    rank = jnp.where(found.converged & (trouble == 0), rank, 0).astype(float)
    return _Answer(rank, trouble, values, seen.slopes)


def _declines(amounts: Any, slopes: Slopes) -> Array:
    """Whether rare amounts decline together, although one may gain at the cost of another.

    Their slopes are not negative, and such a matrix contracts exactly when the sum of its powers
    is positive.
    """
    return jnp.all(jnp.linalg.solve(_minus_slopes(slopes, amounts), jnp.ones(len(amounts))) > 0)


def _minus_slopes(slopes: Slopes, kept: Any) -> Array:
    """The identity, less the slopes among the active entries that are kept."""
    kept &= slopes.active > 0
    return jnp.eye(len(kept)) - jnp.where(kept[:, None] & kept[None, :], slopes.image, 0.0)


@one_by_one
def _sensitivity(
    year: YearlyMap, parameters: Array, guess: Array, values: Array, rest: tuple[Array, Slopes]
) -> Array:
    point, slopes, belongs = values[: year.size], rest[1], membership(year)
    image, outputs = jax.jacfwd(lambda p: year.image(p, point)[:2])(parameters)
    free = (slopes.active > 0) & ~((belongs.sum(axis=0) > 0) & (point == 0))
    matrix = _minus_slopes(slopes, free)
    moves = jnp.linalg.solve(matrix, jnp.where(free[:, None], image / slopes.scale[:, None], 0.0))
    found = jnp.vstack([slopes.scale[:, None] * moves, outputs + slopes.outputs @ moves])
    return jnp.where(rest[0][0] > Rank.NONE, found, jnp.nan)


# Gives the point followed by the outputs; then the rank and the trouble, and the map's slopes.
fixed_point = with_jacobian(_solve, _sensitivity)


def why_no_fixed_point(trouble: int) -> str:
    if trouble == _NOT_PERIODIC:
        return (
            "The model does not repeat itself after this period. Pass its true period as period=; "
            "a model with a trend has no equilibrium."
        )
    if trouble:
        return f"The simulation of one period failed. {explain(Cause(trouble), 'the model', 0.0)}"
    return (
        "Newton's method did not converge on the yearly map. Give the model a start nearer to its "
        "cycle, or pass an equilibrium at nearby parameters as guess=. There may be none if the "
        "model grows without bound, or if a cohort reaches a threshold just at a pulse; "
        "ebt.attractors shows what it does."
    )
