"""The simulations behind `attractors`: members side by side, or each from the one before."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from .._engine.refinement.outcomes import as_wide_as
from .._engine.run import Run
from .._engine.simulate import simulated
from .._engine.state import State, with_world, world_of
from .._ensemble.members import Members
from .._ensemble.result import as_ensemble
from .._ensemble.sweep import Sweep
from .._model.layout import Layout
from .._model.model import Model, with_values
from .._model.probe import blueprint_of

_BLOCK_BYTES = 2**26
_LARGEST_BLOCK = 256


def side_by_side(
    model: Model, members: Members, times: np.ndarray, **options: Any
) -> Iterator[Run]:
    """Each member's run. Only a block of them is in memory at a time."""
    sweep = Sweep(model, members, times, keep_final=False, **options)
    fitting = min(_LARGEST_BLOCK, _BLOCK_BYTES // sweep.bytes_per_member)
    size = sweep.chunk * max(1, fitting // sweep.chunk)
    for first in range(0, members.count, size):
        part = members.take(np.arange(first, min(first + size, members.count)))
        runs = as_ensemble(sweep, part, sweep.run(part, first=first))
        yield from map(runs.member, range(part.count))


def one_after_another(
    model: Model, members: Members, times: np.ndarray, invaders: float, start: Any, **options: Any
) -> Iterator[Run]:
    """Each member goes on from the last that did not fail, and time runs on with them."""
    models = [
        with_values(model, {name: x[k] for name, x in members.values.items()})
        for k in range(members.count)
    ]
    if not isinstance(start, State):
        start = simulated(models[0], times[:1], start=start, **options).final
    state = start
    for each in models:
        run = simulated(each, times - times[0] + state.time, start=state, **options)
        yield run
        if run.ok:
            state = _with_invaders(run.final, start, invaders, blueprint_of(model).layout)


def _with_invaders(state: State, start: State, share: float, layout: Layout) -> State:
    """Raise whatever has fallen below this share of its start, so that it can come back."""
    world, first = jax.tree.map(np.asarray, (world_of(state), world_of(start)))
    first = as_wide_as(first, world)
    environment = {
        name: x if name in layout.signed else np.maximum(x, share * first.environment[name])
        for name, x in world.environment.items()
    }
    cohorts, ledgers = dict(world.cohorts), dict(world.ledgers)
    for name in ledgers:
        keys = [key for key in cohorts if key[0] == name]
        count = len(layout.populations[name].species) or 1
        now, least = _numbers(cohorts, keys, count), share * _numbers(first.cohorts, keys, count)
        is_lost = now < 1e-12 * least  # too few to have kept their shape
        factor = np.where(is_lost, share, np.maximum(least / np.where(now > 0, now, 1.0), 1.0))
        ledgers[name] = _by_row(is_lost, first.ledgers[name], ledgers[name])
        for key in keys:
            own = _by_row(is_lost, first.cohorts[key], cohorts[key])
            cohorts[key] = own._replace(number=own.number * factor)
    changed = world._replace(environment=environment, cohorts=cohorts, ledgers=ledgers)
    return with_world(state, changed)


def _numbers(cohorts: Mapping[Any, Any], keys: list[Any], species: int) -> np.ndarray:
    """For each row of a population's arrays, the number of that row's species."""
    sums = sum(cohorts[key].number.reshape(species, -1).sum(axis=1) for key in keys)
    return np.repeat(sums, len(cohorts[keys[0]].number) // species)[:, None]


def _by_row(flags: np.ndarray, chosen: Any, otherwise: Any) -> Any:
    return jax.tree.map(lambda a, b: np.where(flags, a, b), chosen, otherwise)
