"""Multi-start search: Newton's method from a fixed series of starts, keeping the best answer.

A model can have several equilibria, and Newton's method finds only the one that is near. Each start
may build on the best answer so far, as by bringing back those who are absent from it.
"""

import enum
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._engine.cohorts.arrays import select
from ..numerics.arrays import NO, NONE, ZERO, Count, Flag, Scalar, Vector

OVER = -1  # in place of the number of an attempt
_SEED = 1e-3  # the amount of one that the model's start leaves out, relative to the rarest other

T = TypeVar("T")


class Rank(enum.IntEnum):
    """How good an answer is."""

    NONE = 0
    INVADABLE = 1  # something is absent that could grow
    CLOSED = 2  # something is absent, and cannot invade
    SADDLE = 3  # all are present, but a real eigenvalue is positive
    POSITIVE = 4


class Answer(NamedTuple):
    """Rank and trouble are floats, so that the whole of it can be differentiated."""

    values: Float[Array, " unknowns+outputs"]
    details: Any  # what else the method knows of this point
    rank: Scalar = ZERO
    trouble: Scalar = ZERO  # why there is no answer, in the method's own code


class Search(NamedTuple, Generic[T]):
    best: Answer
    notes: T  # whatever else the method remembers of earlier attempts
    attempt: Count = NONE  # the number of the next one
    merit: Scalar = ZERO  # of the best: its rank, with any fraction to break ties
    overrules: Flag = NO  # whether an answer takes the place of one with more merit


def multi_start(attempt: Callable[[Search[T]], Search[T]], first: Search[T]) -> Search[T]:
    """`attempt` returns the search as it would stand if its own answer were the best.

    The search ends when the method says so, or with an answer that none could better.
    """

    def next_attempt(now: Search[T]) -> Search[T]:
        new = attempt(now)
        is_better = new.overrules | (new.merit > now.merit)
        best, merit = select(is_better, (new.best, new.merit), (now.best, now.merit))
        return new._replace(best=best, merit=merit)

    def goes_on(now: Search[T]) -> Flag:
        return (now.attempt != OVER) & (now.merit < Rank.POSITIVE)

    return jax.lax.while_loop(goes_on, next_attempt, first)


def seed_amount(amounts: Vector | np.ndarray) -> Scalar:
    """How much a search starts with of one that is missing from these amounts."""
    return _SEED * jnp.min(jnp.where(amounts > 0, amounts, 1.0), initial=1.0)
