"""`life_history`: what becomes of one individual, and of its line, in a constant environment."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..._errors import InputError, SolverError, unknown_name
from ..._model.model import Model
from ..._model.numbers import as_floats, is_traced
from ..equilibrium.equilibrium import Equilibrium
from ..numerics.derivatives import on_host
from ..structure import Scope, scope_of
from .integration import Fate
from .lotka import Lineage, relatives, renewal
from .result import LifeHistory


def life_history(
    model: Model,
    environment: Mapping[str, Any] | Equilibrium | None = None,
    *,
    population: str | None = None,
    birth_state: int = 0,
    spawning: int = 0,
) -> LifeHistory:
    """Follow an individual in an environment that is held constant.

    `R0`, `growth_rate` and `multiplier` compose with `jax.jit`, `vmap`, `grad` and `jacfwd`.

    Args:
        environment: a value for each variable that individuals read, or an equilibrium. Totals
            that are left out are zero, as for a population that is still rare.
        population: which one, if the model has several.
        birth_state, spawning: the newborn whose ages and states are reported, where there are
            several states at birth or several spawning pulses in a period. R0 and the growth
            rate take all of them into account.
    """
    scope, parameters = scope_of(model)
    population = scope.chosen(population)
    populations = relatives(scope, population)
    _refuse_changing_lives(scope, populations)
    given = _given(scope, populations, environment)
    lineage = Lineage(scope, populations, tuple(given))
    values = [parameters, *(value[None] for value in given.values())]
    values = (jnp if is_traced(values) else np).concatenate(values)
    kind = _choose_kind(scope, population, birth_state, spawning)
    (R0, growth_rate), (fate,) = on_host(renewal(lineage, values, ()))
    if not is_traced(growth_rate) and np.isnan(growth_rate):
        reason = "Lotka's equation has no root: births decline more slowly than any exponential."
        reason = reason if fate == Fate.DONE else Fate(int(fate)).explain()
        raise SolverError(f"{type(model).__name__} has no growth rate here. {reason}")
    return LifeHistory(R0, growth_rate, values, lineage, kind)


def _choose_kind(scope: Scope, population: str, birth_state: int, spawning: int) -> int:
    kinds, states = scope.kinds_of(population), scope.blueprint.populations[population].birth_states
    choices = {"birth_state": (birth_state, states), "spawning": (spawning, len(kinds) // states)}
    for name, (chosen, count) in choices.items():
        if chosen not in range(count):
            raise InputError(f"{name} counts from 0 to {count - 1}, so it cannot be {chosen!r}.")
    return kinds[int(spawning) * states + int(birth_state)]


def _refuse_changing_lives(scope: Scope, populations: tuple[str, ...]) -> None:
    blueprint, name = scope.blueprint, scope.blueprint.layout.name
    for forced in blueprint.forced:
        raise InputError(
            f"A life history needs a constant environment, but {forced} varies in time. Set it to "
            "one value."
        )
    if "time" in scope.behind(scope.read_by(populations)):
        raise InputError(
            f"A life history needs a constant environment, but the individuals of {name} read "
            "env.time. For a seasonal model, use ebt.equilibrium or ebt.stability with a period."
        )
    if any(pulse.to is not None for pulse in blueprint.pulses):
        raise InputError(
            f"{name} moves individuals between populations, so they share no one life history. "
            "Write the move as a stage, or use ebt.equilibrium and ebt.stability."
        )
    if scope.firings and any(blueprint.populations[own].continuous for own in populations):
        raise InputError(
            f"In {name} individuals are born between pulses, so each meets the pulses at other "
            "ages and they share no one life history. Use ebt.equilibrium and ebt.stability."
        )


def _given(scope: Scope, populations: tuple[str, ...], environment: Any) -> dict[str, Any]:
    """The values behind all that these populations read."""
    sources = scope.blueprint.layout.sources
    if isinstance(environment, Equilibrium):
        if environment.period is not None:
            raise InputError(
                "This equilibrium changes within its period, so it is no constant environment."
            )
        environment = {n: environment[n] for n in scope.behind(scope.read_by(populations))}
    environment = {} if environment is None else environment
    if not isinstance(environment, Mapping):
        raise InputError('The environment must be a dict such as {"food": 0.2}, or an equilibrium.')
    for name in environment:
        if name not in sources or name == "time":
            raise InputError(unknown_name("value of the environment", name, list(sources)[1:]))
    needed = scope.behind(scope.read_by(populations), known=environment)
    given = {}
    for name in (name for name in sources if name in needed):
        if name not in environment and sources[name].kind == "variable":
            raise InputError(f'Individuals read {name}, so give its value: {{"{name}": ...}}.')
        value = given[name] = as_floats(environment.get(name, 0.0), f"The environment's {name}")
        if value.shape:
            raise InputError(f"The environment's {name} must be one number. Use jax.vmap for many.")
        may_be_negative = sources[name].kind != "variable" or name in scope.blueprint.layout.signed
        if not is_traced(value) and not (np.isfinite(value) and (value >= 0 or may_be_negative)):
            raise InputError(f"The environment's {name} cannot be {value}.")
    return given
