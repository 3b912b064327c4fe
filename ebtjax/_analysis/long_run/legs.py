"""Legs of a simulation, between which the rare are scaled back to a negligible number."""

import functools
import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._engine.checks.status import explain, subjects
from ..._engine.cohorts.arrays import World
from ..._engine.compiling.kernels import in_kernels
from ..._engine.loop.forward import run_forward
from ..._engine.loop.loop import Inputs, begin, finish
from ..._engine.loop.timetable import Timetable
from ..._engine.plan import make_plan
from ..._engine.program import Program, Resolution
from ..._errors import SolverError, advice
from ..._model.model import Model
from ..._model.numbers import ratio
from ..._model.probe import as_arrays
from ..._model.settings import Settings
from ..numerics.arrays import TINY, Scalar, vector
from ..periods import later_periods, resuming

Lineages = tuple[tuple[str, ...], ...]

RARE = 1e-60  # still felt by no one after the growth of a leg, and far from underflow
BLOCK = 4  # legs in one compiled call
_LEAST_CYCLES = 16  # in a leg
_SAMPLES = 16  # of the outputs, at the middles of equal parts of a leg
_MOST_DRIFT = 1e-6  # a later leg that differs from the first by more is not the same


class Notes(NamedTuple):
    """Of each leg."""

    growth: Float[Any, "legs lineages"]  # the logarithm of the factor by which the number changed
    numbers: Float[Any, "legs lineages"]  # at the end
    states: Float[Any, "legs lineages i_states"]  # the mean of each, at the end
    outputs: Float[Any, "legs samples outputs"]


def leg_length(period: float | None, cycle: float) -> float:
    period = period or cycle
    return period * math.ceil(_LEAST_CYCLES * cycle / period - 1e-9)


class Legs:
    """A model at fixed settings. Notes are taken of the `lineages`, of which some are `rare`."""

    def __init__(
        self,
        model: Model,
        length: float,
        settings: Settings,
        lineages: Lineages,
        rare: Lineages,
        outputs: tuple[str, ...],
        start: Mapping[str, Any] | None = None,
    ) -> None:
        self.length, self.lineages, self.rare = length, lineages, rare
        times = length * np.concatenate([[0], np.arange(0.5, _SAMPLES) / _SAMPLES, [1]])
        # The checks of accuracy compare with peaks since the start, which a leg does not know.
        own = settings.replace(tolerance=math.inf, step_error=settings.allowed_step_error)
        self.plan = make_plan(model, times, settings=own, outputs=outputs, start=start)

    def first_world(self, model: Model) -> World:
        plan = self.plan
        inputs = plan.inputs._replace(model=as_arrays(model))
        return _first_world(plan.program, plan.timetable, plan.resolution, inputs)

    def run(self, model: Model, world: World) -> Iterator[tuple[World, Notes]]:
        """Block after block of legs, without end."""
        model, elapsed = as_arrays(model), 0.0
        while True:
            world, notes, verdict = self._block(model, world, 0.0)
            for leg in np.flatnonzero(verdict.cause)[:1]:
                subject = subjects(self.plan.program.blueprint)[verdict.subject[leg]]
                time = elapsed + leg * self.length + verdict.time[leg]
                raise SolverError(
                    f"{type(model).__name__} failed. " + explain(verdict.cause[leg], subject, time)
                )
            elapsed += BLOCK * self.length
            yield world, notes

    def refuse_trend(self, model: Model, world: World) -> None:
        """Every leg is run as if it were the first, so the later ones must be the same."""
        model, lapses = as_arrays(model), self.length * later_periods(model, self.length)
        first, *later = (self._block(model, world, x)[1] for x in (0.0, *np.maximum(lapses, 0)))
        sizes = np.abs(first.outputs[0]).max(axis=0)
        for other in later:
            is_same = np.allclose(other.growth[0], first.growth[0], rtol=0, atol=_MOST_DRIFT)
            if not is_same or np.any(
                abs(other.outputs[0] - first.outputs[0]) > _MOST_DRIFT * sizes
            ):
                raise SolverError(
                    f"{type(model).__name__} does not repeat itself after this period. "
                    + advice("Pass its true period as `period=`. A trend has no long run.")
                )

    def _block(self, model: Model, world: World, lapse: float) -> tuple[World, Notes, Any]:
        plan, static = self.plan, (resuming(self.plan), self.lineages, self.rare)
        inputs = plan.inputs._replace(model=model, start=world, finer=None)
        world, rest = _block(static, plan.timetable.shifted(lapse), plan.resolution, inputs)
        return world, *jax.device_get(rest)


@functools.partial(jax.jit, static_argnums=0)
def _first_world(
    program: Program, timetable: Timetable, resolution: Resolution, inputs: Inputs
) -> World:
    return finish(program, begin(program, timetable.first, resolution, inputs))[0]


@functools.partial(jax.jit, static_argnums=0)
def _block(
    static: tuple[Program, Lineages, Lineages],
    timetable: Timetable,
    resolution: Resolution,
    inputs: Inputs,
) -> tuple[World, tuple[Notes, Any]]:
    program, lineages, rare = static

    def leg(world: World, _: None) -> tuple[World, tuple[Notes, Any]]:
        for lineage in rare:
            world = _scaled(world, lineage, RARE * ratio(1.0, _number(world, lineage)))
        given = inputs._replace(start=world)
        run = in_kernels(lambda: run_forward(program, timetable, resolution, given))
        before, after = (vector(_number(w, own) for own in lineages) for w in (world, run.world))
        states = [_mean_states(run.world, own) for own in lineages]
        notes = Notes(
            growth=jnp.log(after) - jnp.log(jnp.maximum(before, TINY)),
            numbers=after,
            states=jnp.stack([jnp.pad(x, (0, max(map(len, states)) - len(x))) for x in states]),
            outputs=jnp.column_stack([run.outputs[name][1:-1] for name in program.outputs]),
        )
        return run.world, (notes, run.verdict)

    start: Any = inputs.start
    return jax.lax.scan(leg, start, length=BLOCK)


def _number(world: World, lineage: tuple[str, ...]) -> Scalar:
    return jnp.sum(vector(x.number.sum() for name in lineage for x in world.regimes(name)))


def _scaled(world: World, lineage: tuple[str, ...], factor: Scalar) -> World:
    for name in lineage:
        regimes = [x._replace(number=factor * x.number) for x in world.regimes(name)]
        world = world.with_regimes(name, regimes)
    return world


def _mean_states(world: World, lineage: tuple[str, ...]) -> Float[Array, " i_states"]:
    sums = [
        sum(jnp.sum(x.number * jnp.abs(x.state[state])) for x in world.regimes(name))
        for name in lineage
        for state in world.regimes(name)[0].state
    ]
    return ratio(vector(sums), _number(world, lineage))
