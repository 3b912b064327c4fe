"""Puts what refinement has found into outcomes on the host, whose members' slots may differ."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from ..cohorts.arrays import NEWBORN, Cohorts, Ledger, World
from ..loop.loop import Outcome, Refinement
from .climb import Finding
from .ladder import Rung


def with_findings(outcome: Outcome, times: np.ndarray, findings: Mapping[Any, Finding]) -> Outcome:
    """`findings` are by member, or under `()` for a single run. The others had one try."""
    shape, dtype = np.shape(outcome.verdict.cause), outcome.verdict.time.dtype
    error, rungs = np.full(shape, np.nan, dtype), np.zeros((*shape, len(Rung._fields)), np.int8)
    if any(finding.failure for finding in findings.values()):
        outcome = jax.tree.map(lambda x: np.require(x, requirements="W"), outcome)
    for member, finding in findings.items():
        error[member], rungs[member] = finding.error, finding.rung
        if finding.failure:
            _disown(outcome, member, times, finding.failure)
    is_refined = rungs.any(axis=-1)
    rungs[..., -1] = np.ceil(np.log2(np.maximum(outcome.verdict.pace, 1)))
    return outcome._replace(refinement=Refinement(error, is_refined, rungs))


def _disown(outcome: Outcome, member: Any, times: np.ndarray, failure: tuple[Any, ...]) -> None:
    for field, value in zip(outcome.verdict, failure, strict=False):
        field[member] = value
    at = member if member == () else (member,)
    for values in outcome.outputs.values():
        is_summary = values.ndim == len(at)
        values[at if is_summary else (*at, times >= failure[-1])] = np.nan
    for values in jax.tree.leaves(outcome.world and outcome.world[:2]):
        values[member] = np.nan


class Gathering:
    """The outcome of many members, filled in part by part. Its slots are as many as the widest
    member's: the others get empty ones, which are marked as closed."""

    def __init__(self, shapes: Outcome, count: int) -> None:
        self.outcome = jax.tree.map(lambda x: np.zeros((count, *x.shape), x.dtype), shapes)

    def put(self, members: Any, part: Outcome) -> None:
        if part.refinement is None:
            part = part._replace(refinement=jax.tree.map(lambda x: x[members], self.outcome[-1]))
        self.outcome, part = _as_wide_as(self.outcome, part), _as_wide_as(part, self.outcome)
        for whole, own in zip(*map(jax.tree.leaves, (self.outcome, part)), strict=True):
            whole[members] = own


def _as_wide_as(outcome: Outcome, other: Outcome) -> Outcome:
    outputs = {n: _padded(x, other.outputs[n]) for n, x in outcome.outputs.items()}
    world = outcome.world and as_wide_as(outcome.world, other.world)
    return outcome._replace(outputs=outputs, world=world)


def as_wide_as(world: World, other: World) -> World:
    def cohorts(own: Cohorts, like: Any) -> Cohorts:
        # An empty slot needs a state at which the rates are defined.
        padded = jax.tree.map(lambda x: _padded(x, like, mode="edge"), own)
        return padded._replace(number=_padded(own.number, like))

    def ledger(own: Ledger, like: Any) -> Ledger:
        return Ledger(_padded(own.age, like), _padded(own.span, like, constant_values=-1))

    return World(
        world.environment,
        {
            key: own if key[1] == NEWBORN else cohorts(own, other.cohorts[key].number)
            for key, own in world.cohorts.items()
        },
        {name: ledger(own, other.ledgers[name].age) for name, own in world.ledgers.items()},
    )


def _padded(values: Any, like: Any, **how: Any) -> Any:
    extra = like.shape[-1] - values.shape[-1] if values.ndim > 1 else 0
    return (
        np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, extra)], **how) if extra > 0 else values
    )
