"""Totals over an interval, as the increase of a running total that the engine integrates.

Quadrature on the outputs would miss the jumps of a rate, as at the opening of a fishing season.
"""

import dataclasses
import functools
from collections.abc import Iterable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..._engine.loop.outputs import output_of
from ..._engine.state import State, with_world, world_of
from ..._errors import InputError, advice
from ..._model.model import Model
from ..._model.probe import blueprint_of

_SO_FAR = "_so_far"


def running_total(model: Model, output: str) -> str:
    """The variable whose increase is the total of this output: a counter itself, or a new one."""
    blueprint = blueprint_of(model)
    whole = output_of(output)
    if whole not in blueprint.layout.variables:
        entry = "" if whole == output else f"_{blueprint.layout.columns(whole).index(output)}"
        return whole + entry + _SO_FAR
    rules = [reads for own in blueprint.populations.values() for reads in own.reads.values()]
    acting = set(blueprint.needs["dynamics"]).union(*(reads.environment for reads in rules))
    for _ in blueprint.needs:  # through any derived values
        derived = (n for n in acting if blueprint.layout.sources[n].kind == "derived")
        acting = acting.union(*(blueprint.needs[name] for name in derived))
    if whole in acting:
        raise InputError(
            advice(f"`totals=`: {output} acts on the model, so it is no mere counter, and its ")
            + "total could be its integral or its increase. Add an ebt.derived value that is the "
            "rate to add up, and observe that."
        )
    return output


def with_totals(model: Model, outputs: Iterable[str]) -> Model:
    """The model with a `running_total` for each of these outputs."""
    layout, totals = blueprint_of(model).layout, {x: running_total(model, x) for x in outputs}
    rates = tuple(
        (total, output_of(name), layout.columns(output_of(name)).index(name))
        for name, total in totals.items()
        if total != name
    )
    if not rates:
        return model
    cls = _totalling(type(model), tuple(model.environment.items()), tuple(model.signed), rates)
    return cls(**{field.name: getattr(model, field.name) for field in dataclasses.fields(model)})


def totals_at_zero(model: Model, start: Any) -> Any:
    """A start for a model `with_totals`."""
    if not isinstance(start, State):
        return start
    added = {name: np.zeros(()) for name in model.environment if name.endswith(_SO_FAR)}
    return with_world(start, world_of(start)._replace(environment=added | start.environment))


@functools.lru_cache(maxsize=64)
def _totalling(base: Any, variables: Any, signed: Any, rates: Any) -> type[Model]:
    """Each of `rates` is a total's name, its output, and the position of its species."""
    totals = [total for total, *_ in rates]

    def dynamics(self: Model, env: Any) -> Mapping[str, Any]:
        # An output that is not in the environment is a forced parameter.
        added = {x: jnp.ravel(getattr(env if hasattr(env, n) else self, n))[k] for x, n, k in rates}
        return {**base.dynamics(self, env), **added}

    def start(self: Model) -> Mapping[str, Any]:
        return {**base.start(self), **dict.fromkeys(totals, 0.0)}

    body = {
        "environment": dict(variables) | dict.fromkeys(totals, ""),
        "signed": (*signed, *totals),
        "dynamics": dynamics,
        "start": start,
        "__module__": base.__module__,
    }
    return type(base)(base.__name__, (base,), body)
