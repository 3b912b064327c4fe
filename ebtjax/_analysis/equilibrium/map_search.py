"""The search for a fixed point of the period map, and its derivatives.

Those come from the implicit function theorem: where P(x, p) = x, dx/dp = -(∂P/∂x - I)⁻¹ ∂P/∂p.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._engine.checks.status import Cause, explain
from ..._engine.cohorts.arrays import select
from ..._engine.compiling.kernels import in_kernels
from ..._errors import advice
from ..._model.numbers import ratio
from ..numerics.arrays import INFINITY, Parameters, Scalar, Vector
from ..numerics.derivatives import with_jacobian
from ..numerics.matrices import can_grow, is_saddle
from ..numerics.newton import Iterate, newton_step
from ..trials import LUMPING_SHARE
from .map_newton import DWINDLED, MOST_DRIFT, NEGLIGIBLE, MapAttempt, MapStart, attempt, usual_point
from .map_slopes import no_slopes
from .period_map import SET_OFF, PeriodMap
from .search import OVER, Answer, Rank, Search, multi_start


class _WarmUp(NamedTuple):
    periods: int
    is_damped: bool = False
    averaged: int = 0  # only where nothing depends on time


# The first attempts go from the model's own start.
_WARM_UPS = (
    _WarmUp(periods=24, averaged=2),
    _WarmUp(periods=100, is_damped=True),
    *(_WarmUp(periods=periods) for periods in (5, 8, 12, 200)),
    _WarmUp(periods=400, is_damped=True),
    _WarmUp(periods=24, is_damped=True),  # pins every population; damping fills empty year classes
)
# For an Allee effect, those who then cannot invade are held at each of these multiples of that
# start. A final attempt goes from the most promising, after a damped warm-up if it grows. Without
# any answer, it is a long simulation instead.
_RUNGS = 10.0 ** np.arange(13, -13, -1)
# With boxes each takes seconds, and a dense crowd minutes. These are multiples of all present.
_FEW_RUNGS = 10.0 ** np.arange(1, -3, -1)
_AFTER_CROWD, _LAST_RESORT = 30, 2000  # periods
_PINNED = len(_WARM_UPS) - 1  # the number of that attempt
_MORE_PROMISING = 1e-3  # a gain in the growth of a crowd that is more than what is left unsettled
_NOT_PERIODIC = -1  # a trouble, beside the engine's causes of failure


class _Crowd(NamedTuple):
    """The largest that grows, or else the one that declines least."""

    point: Vector
    growth: Scalar = -INFINITY


def _solve(period_map: PeriodMap, parameters: Parameters, guess: Vector) -> Answer:
    amounts, usual = period_map.amounts, usual_point(period_map, parameters)
    is_lineage = period_map.breeds & period_map.is_population
    is_linear, slopes = period_map.structure.is_linear, no_slopes(period_map)
    rungs = _FEW_RUNGS if period_map.boxed else _RUNGS
    final, is_autonomous = len(_WARM_UPS) + len(rungs), period_map.structure.is_autonomous
    last = _PINNED if is_linear else final

    def start_of(now: Search[_Crowd]) -> MapStart:
        count, best = now.attempt, now.best.values[: period_map.size]
        pins = jnp.where((count == _PINNED) & is_lineage, NEGLIGIBLE * (amounts @ usual), 0.0)
        no_one, nowhere = jnp.zeros(len(amounts), bool), jnp.zeros(period_map.size, bool)
        bare = MapStart(point=usual, pins=pins, fixed=nowhere, crowd=no_one, slopes=slopes)
        periods, is_damped, lives = (jnp.asarray(x)[count] for x in zip(*_WARM_UPS, strict=True))
        start = bare._replace(warm_up=periods, is_damped=is_damped, averaged=lives * is_autonomous)
        absent = (amounts @ best == 0) | (now.best.rank == Rank.SADDLE)
        crowd = jnp.where(jnp.any(absent & is_lineage), absent & is_lineage, absent)
        point = jnp.where(period_map.entries.T @ crowd > 0, usual, best)
        factor, sizes = jnp.asarray(rungs)[count - len(_WARM_UPS)], amounts @ point
        if period_map.boxed:
            factor *= jnp.maximum(ratio(sizes @ period_map.is_population, sizes @ crowd), 1.0)
        point *= jnp.where(amounts.T @ crowd > 0, factor, 1.0)
        start = select(count > _PINNED, bare._replace(point=point, crowd=crowd), start)
        is_answered = now.best.rank >= Rank.CLOSED
        periods = jnp.where(is_answered, _AFTER_CROWD * (now.notes.growth > 0), _LAST_RESORT)
        resort = bare._replace(point=now.notes.point, warm_up=periods, is_damped=is_answered)
        start = select(count == final, resort, start)
        return select((count == 0) & ~jnp.isnan(guess[0]), bare._replace(point=guess), start)

    def next_attempt(now: Search[_Crowd]) -> Search[_Crowd]:
        start, count = start_of(now), now.attempt
        found = attempt(period_map, parameters, usual, start)
        new, is_held = judge(period_map, usual, found), jnp.any(start.crowd)
        crowd = _Crowd(point=found.state.point, growth=found.state.growth)
        promises = (now.notes.growth <= 0) & (crowd.growth > now.notes.growth + _MORE_PROMISING)
        crowd = select(is_held & promises, crowd, now.notes)
        # One that is there, but cannot be computed accurately, must not pass for none at all.
        is_inexact = found.converged & (new.trouble > 0)
        overrules = is_inexact & jnp.all(amounts @ new.values[: period_map.size] > 0)
        overrules |= (now.best.rank == Rank.NONE) & (new.trouble != 0)
        is_unanswered = (count == _PINNED) & (jnp.maximum(new.rank, now.best.rank) < Rank.CLOSED)
        following = jnp.where(((crowd.growth > 0) & is_held) | is_unanswered, final, count + 1)
        # Without seasons, other warm-ups would only end where this one did.
        is_settled = (new.rank == Rank.CLOSED) & (count < _PINNED) & is_autonomous & (not is_linear)
        following = jnp.where(is_settled, _PINNED + 1, following)
        is_over = (count == last) | is_inexact | (new.trouble == _NOT_PERIODIC)
        if period_map.boxed:  # Newton's method from a crowd that declines would take minutes
            is_over |= is_held & (following == final) & ~(crowd.growth > 0)
        following = jnp.where(is_over, OVER, following)
        return Search(new, notes=crowd, attempt=following, merit=new.rank, overrules=overrules)

    is_unregulated = is_linear and is_lineage.any() and not period_map.may_be_empty.any()
    first = jnp.asarray(_PINNED if is_unregulated else 0)
    values = jnp.full(period_map.size + len(period_map.outputs), jnp.nan)
    search = Search(Answer(values=values, details=slopes), notes=_Crowd(usual), attempt=first)
    return multi_start(next_attempt, search).best


def judge(period_map: PeriodMap, usual: Vector, last: Iterate[MapAttempt]) -> Answer:
    """The rank of an attempt, and its values with zeros for what has dwindled away."""
    amounts, point, seen = period_map.amounts, last.state.point, last.state.seen
    before, active = amounts @ point, seen.slopes.active > 0
    is_rare = (before > 0) & (before < DWINDLED * (amounts @ usual))
    absent = is_rare | ((before == 0) & (~period_map.may_be_empty | jnp.all(before == 0)))
    jacobian, rare = seen.slopes.image - jnp.eye(len(point)), active & (amounts.T @ is_rare > 0)
    rank = jnp.where(is_saddle(jacobian, active), Rank.SADDLE, Rank.POSITIVE)
    # One of the rare may gain at the cost of another, while they decline together.
    gains = jnp.any(is_rare & (amounts @ seen.image > before))
    grows = gains & jnp.any(can_grow(jacobian, rare, through=rare))
    rank = jnp.where(grows, Rank.INVADABLE, jnp.where(jnp.any(absent), Rank.CLOSED, rank))

    is_coarse = period_map.lumping_error(point) > LUMPING_SHARE * period_map.plan.settings.tolerance
    trouble = jnp.where((seen.cause == 0) & is_coarse & ~absent.all(), Cause.CAPACITY, seen.cause)
    # A run that fails where Newton's method has strayed says nothing about the model.
    broke_in_warm_up = ~jnp.isfinite(seen.image).all() & jnp.isinf(last.state.size)
    trouble = jnp.where(last.converged | broke_in_warm_up, trouble, 0)
    trouble = jnp.where((seen.drift > MOST_DRIFT) & (seen.drift < jnp.inf), _NOT_PERIODIC, trouble)
    is_gone = jnp.append(amounts.T @ absent, period_map.own_outputs.T @ absent) > 0
    values = jnp.where(is_gone, 0.0, jnp.append(point, seen.outputs))
    rank = jnp.where(last.converged & (trouble == 0), rank, Rank.NONE).astype(float)
    return Answer(values=values, details=seen.slopes, rank=rank, trouble=trouble)


def _sensitivity(
    period_map: PeriodMap, parameters: Parameters, answer: Answer
) -> Float[Array, "unknowns+outputs parameters"]:
    point, slopes = answer.values[: period_map.size], answer.details
    own, sides = jnp.split(parameters, [period_map.structure.size])

    def mapped(own: Parameters) -> tuple[Vector, Vector]:
        return period_map.image(jnp.append(own, sides), point)[:2]

    image, outputs = in_kernels(lambda: jax.jacfwd(mapped)(own))
    free = (slopes.active > 0) & ~(period_map.is_amount & (point == 0))
    moves = newton_step(slopes.image - jnp.eye(len(point)), image / slopes.scale[:, None], free)
    found = jnp.vstack([slopes.scale[:, None] * moves, outputs + slopes.outputs @ moves])
    return jnp.where(answer.rank > Rank.NONE, jnp.pad(found, [(0, 0), (0, len(sides))]), jnp.nan)


# (period map, parameters, a guess or NaN) -> Answer, whose details are the map's slopes
solve_map = with_jacobian(_solve, _sensitivity)


def why_no_fixed_point(trouble: int) -> str:
    if trouble == _NOT_PERIODIC:
        return advice(
            "The model does not repeat itself after this period. Pass its true period as "
            "`period=`; a model with a trend has no equilibrium."
        )
    if trouble == SET_OFF:
        return (
            "The one that it would have lies beyond the level of a Pulse, which a run sets off on "
            "its way there. ebt.attractors shows the cycle that follows."
        )
    if trouble:
        return "The simulation of one period failed. " + explain(Cause(trouble), "the model", 0.0)
    return advice(
        "Newton's method did not converge on the period map. Give the model a start nearer to its "
        "cycle, or pass an equilibrium at nearby parameters as `guess=`. There may be none if the "
        "model grows without bound, or if a cohort reaches a threshold just at a pulse; "
        "ebt.attractors shows what it does."
    )
