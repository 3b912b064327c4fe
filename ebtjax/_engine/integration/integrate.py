"""Integrates one step with diffrax, after foreseeing the shares that will cross a threshold."""

from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jax import Array

from ..._model.numbers import float_type, vanishing
from ..cohorts.arrays import Key, first_slot, is_first_slot, select
from ..cohorts.census import Census
from ..cohorts.group import Group
from ..cohorts.shares import (
    GAUSS_POINTS,
    Trend,
    foreseen_path,
    share_past,
    share_trend,
    trend_through,
)
from ..compiling.fusion import computed_once
from ..program import Program
from ..shapes import Flag
from .rates import Givens, Unknowns, census_at, rates
from .rosenbrock import Rosenbrock
from .runge_kutta import FusedSolver, combine, midpoint_states

Trends = dict[Key, dict[int, Trend]]

_UNSTABLE = 0.7  # of e₂/e₁, which is |hλ|/3; explicit steps are stable up to |hλ| of about 2.5


class Solved(NamedTuple):
    y: Unknowns
    error: Unknowns | None  # the local error of a fused step
    failed: Any  # whether a stock solver gave up on rates that were finite
    unstable: Any = None  # by variable of the environment: whether it is too fast for this step


def held_shares(start: Census) -> Trends:
    """Each share that cohorts with a width may change, as it is at the beginning of a step."""
    return {
        key: {k: _held(group, k) for k in group.blueprint.watched(key[1])}
        for key, group in start.groups.items()
        if group.layout.thresholds and not group.are_points
    }


def integrate(
    program: Program, y0: Unknowns, first: Unknowns, givens: Givens, start: Census, ok: Flag
) -> Solved:
    """One step from `y0`, whose census is `start` and whose slopes are `first` while the shares
    are held. A member that is not `ok` does no work."""
    if givens.trends:
        givens = givens._replace(trends=_foresee(program, y0, first, givens, start, ok))
        first = rates(program, jnp.zeros((), float_type()), y0, givens)
    if program.controller is not None:
        (y1,), failed = _solve_with_stock_solver(program, y0, first, givens, ok, (1.0,))
        return Solved(y1, None, failed)
    zero, length = jnp.zeros((), float_type()), givens.length
    y1, error, *_ = program.solver.step(_term(program), zero, length, y0, givens, first, False)
    fixed = jax.lax.stop_gradient((length, y0, first, y1, error))
    error, unstable = _own_error(program.solver, *fixed)
    return Solved(y1, error, False, unstable)


def _term(program: Program) -> diffrax.ODETerm:
    return diffrax.ODETerm(lambda t, y, args: rates(program, t, y, args))


def _own_error(
    solver: FusedSolver, length: Array, y0: Unknowns, first: Unknowns, y1: Unknowns, error: Unknowns
) -> tuple[Unknowns, dict[str, Flag]]:
    """The error of a step of order p, from those of the methods of orders 1 and 2 within it.

    Successive errors shrink by about one factor, so e_p = e₂ min(1, e₂/e₁)^(p-2). DOP853 estimates
    its error in this way (Hairer, Nørsett & Wanner, Solving Ordinary Differential Equations I).
    """

    def shrinkage(e2: Array, by_euler: Array, y: Array) -> Array:
        e1, e2 = jnp.abs(y - e2 - by_euler), jnp.abs(e2)
        return jnp.where(e2 < e1, e2 / e1, 1.0)

    factors = jax.tree.map(shrinkage, error, combine(y0, length, [1.0], [first]), y1)
    own = jax.tree.map(lambda e2, x: e2 * x ** (solver.order(None) - 2), error, factors)
    if isinstance(solver, Rosenbrock):  # Euler's method says nothing about what is stiff
        return own._replace(environment=error.environment), {}
    return own, {name: factor > _UNSTABLE for name, factor in factors.environment.items()}


def _foresee(
    program: Program, y0: Unknowns, first: Unknowns, givens: Givens, start: Census, ok: Flag
) -> Trends:
    """The trend of each share, from a trial step with the shares held."""
    trial = _trial_states(program, y0, first, givens, ok)
    early, late = (
        census_at(program, point * givens.length, y, givens)
        for point, y in zip(GAUSS_POINTS, trial, strict=True)
    )
    return {
        key: _trends(start.groups[key], early.groups[key], late.groups[key], list(held))
        for key, held in givens.trends.items()
    }


def _held(group: Group, position: int) -> Trend:
    kind = group.layout.thresholds[position].kind
    if kind == "condition":
        share = group.share(position)
    else:
        share = group.reached(position + 1) if kind == "stage" else 0.0
    zeros = jnp.zeros_like(group.cohorts.number)
    return Trend(share + zeros, zeros)


def _trends(start: Group, early: Group, late: Group, positions: list[int]) -> dict[int, Trend]:
    trends: dict[int, Trend] = {}
    for position in positions:
        trend = _trend(start, early, late, position)
        if start.layout.thresholds[position].kind == "stage" and position - 1 in trends:
            trend = select(trend.mean < trends[position - 1].mean, trend, trends[position - 1])
        trends[position] = computed_once(trend)
    return trends


def _trend(start: Group, early: Group, late: Group, position: int) -> Trend:
    threshold, (first, width) = start.layout.thresholds[position], start.distance(position)
    if start.is_season(position):
        return Trend(share_past(first, width), jnp.zeros_like(first))
    at_gauss_points = early.distance(position), late.distance(position)
    path = foreseen_path(first, width, *at_gauss_points)
    if threshold.kind == "stage" and not threshold.for_good:
        # Individuals may rest on their regime's edge; only a move outwards takes them over.
        inside = jnp.abs(width) / 2 + vanishing()
        if position == start.home.start - 1:
            path = path._replace(mean=jnp.maximum(first, inside) + (path.mean - first))
        elif position == start.home.stop - 1:
            path = path._replace(mean=jnp.minimum(first, -inside) + (path.mean - first))
    mean, travel = computed_once(path.straightened(width))
    trend = share_trend(mean, width, travel)
    if not start.has_boundary:
        return trend
    # The boundary cohort's width grows from nothing, so its share follows no such path.
    shares = (share_past(*map(first_slot, measures)) for measures in at_gauss_points)
    return select(is_first_slot(first), computed_once(trend_through(*shares)), trend)


def _trial_states(
    program: Program, y0: Unknowns, first: Unknowns, givens: Givens, ok: Flag
) -> list[Unknowns]:
    if program.adaptive or isinstance(program.solver, diffrax.AbstractImplicitSolver):
        return _solve_with_stock_solver(program, y0, first, givens, ok, GAUSS_POINTS)[0]
    is_fused = isinstance(program.solver, FusedSolver)
    rough_states = program.solver.rough_states if is_fused else midpoint_states
    return rough_states(_term(program), givens.length, y0, givens, first, GAUSS_POINTS)


def _solve_with_stock_solver(
    program: Program,
    y0: Unknowns,
    first: Unknowns,
    givens: Givens,
    ok: Flag,
    points: tuple[float, ...],
) -> tuple[list[Unknowns], Flag]:
    """The states at these fractions of the step, and whether the solver failed."""
    is_finite = jnp.all(jnp.array([jnp.all(jnp.isfinite(x)) for x in jax.tree.leaves(first)]))
    scales = _magnitudes(y0, first, givens)

    def scaled_rates(elapsed: Any, scaled: Unknowns, args: Any) -> Unknowns:
        givens, scales = args
        y = jax.tree.map(jnp.multiply, scaled, scales)
        derivative = rates(program, jnp.asarray(elapsed, float_type()), y, givens)
        return jax.tree.map(jnp.divide, derivative, scales)

    # A member that has failed must not hold up the others in its batch.
    length = jnp.where(ok & is_finite, givens.length, 0.0)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(scaled_rates),
        program.solver,
        t0=jnp.zeros((), float_type()),
        t1=length,
        dt0=jnp.where(length > 0, length, 1.0),
        y0=jax.tree.map(jnp.divide, y0, scales),
        args=(givens, scales),
        saveat=diffrax.SaveAt(t1=True)
        if points == (1.0,)
        else diffrax.SaveAt(ts=length * jnp.asarray(points, float_type())),
        stepsize_controller=program.controller,
        adjoint=diffrax.DirectAdjoint(),  # the one that has both modes of differentiation
        max_steps=program.max_steps if program.adaptive else 1,
        throw=False,
    )
    poison = jnp.where(is_finite, 1.0, jnp.nan)
    states = [
        jax.tree.map(lambda ys, scale, k=k: ys[k] * scale * poison, solution.ys, scales)
        for k in range(len(points))
    ]
    return states, solution.result != diffrax.RESULTS.successful


def _magnitudes(y0: Unknowns, first: Unknowns, givens: Givens) -> Unknowns:
    """Each variable's size, so that a solver's absolute tolerance assumes no unit."""

    def size(*candidates: Array) -> Array:
        largest = jnp.max(jnp.array([jnp.max(jnp.abs(x)) for x in candidates]))
        # A power of two, since scaling by one is exact.
        return jnp.where(largest > 0, jnp.ldexp(1.0, jnp.frexp(largest)[1]), 1.0)

    def sizes(values: dict[str, Array], changes: dict[str, Array]) -> dict[str, Array]:
        return {
            name: size(jnp.where(jnp.any(x != 0), x, givens.length * changes[name]))
            for name, x in values.items()
        }

    y0, first, givens = jax.lax.stop_gradient((y0, first, givens))
    internal, boundary = {}, {}
    for key, y in y0.internal.items():
        state = sizes(y.state, first.internal[key].state)
        one, width = jnp.ones((), float_type()), {n: state[n] for n in y.width}
        internal[key] = type(y)(one, state, width, dict.fromkeys(y.flows, one))
    for key, y in y0.boundary.items():
        parents = [block.number for block in givens.world.regimes(key[0])]
        born, growth = givens.length * first.boundary[key].number, first.internal[key].state
        number = size(y.number, born, *(1e-3 * n for n in parents))
        excess = {
            name: number * size(first_slot(x), givens.length * first_slot(growth.get(name, 0 * x)))
            for name, x in givens.world.cohorts[key].state.items()
        }
        boundary[key] = type(y)(number, number, excess, dict.fromkeys(y.departed, number))
    return Unknowns(sizes(y0.environment, first.environment), internal, boundary)
