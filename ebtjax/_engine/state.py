"""A run's full state, from which another run can go on."""

from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._errors import InputError, advice, mention, unknown_name, whole
from .._model.blueprint import Blueprint
from .._model.numbers import as_floats, is_traced
from .cohorts.arrays import NEWBORN, World

# For each population, the first stage of each of its cohort arrays.
Regimes = tuple[tuple[str, tuple[str, ...]], ...]


class State(eqx.Module):
    """The environment and every cohort at one time. Pass it as `start=` to go on exactly.

    An ensemble's has a leading axis of members; `state[k]` is one member's.

    Attributes:
        time: the time of the state.
    """

    _world: World
    time: float = eqx.field(static=True)
    _origin: float = eqx.field(static=True)  # the time from which cohort cycles are counted
    _regimes: Regimes = eqx.field(static=True)
    _points: tuple[str, ...] = eqx.field(static=True)  # the populations of point cohorts

    @property
    def environment(self) -> dict[str, Any]:
        return dict(self._world.environment)

    @property
    def members(self) -> int | None:
        """How many members it holds, or None for a single run's."""
        shapes = [np.shape(cohorts.number)[:-2] for cohorts in self._world.cohorts.values()]
        shapes += [np.shape(x) for x in self._world.environment.values()]
        return shapes[0][0] if shapes[0] else None

    def cohorts(self, population: str | None = None) -> dict[str, np.ndarray]:
        """One population's cohorts as columns, youngest first, leaving out the empty slots."""
        regimes = dict(self._regimes)
        if population is None and len(regimes) == 1:
            (population,) = regimes
        if population is None and regimes:
            raise InputError(advice(f"Choose one of {', '.join(regimes)} with `population=`."))
        if population is None or population not in regimes:
            raise InputError(unknown_name("population", population, regimes))
        if self.members is not None:
            raise InputError("This state holds many members. Pick one first, as final[0].")
        tables = []
        for (name, regime), (number, state, width, _) in sorted(self._world.cohorts.items()):
            if name != population:
                continue
            table: dict[str, Any] = {
                "number": number,
                **state,
                **{f"{n}_width": w for n, w in width.items()},
            }
            if len(regimes[name]) > 1:
                table["stage"] = np.full(number.shape, regimes[name][max(regime, 0)])
            if len(number) > 1:
                table["birth_state"] = np.indices(number.shape)[0]
            tables.append({key: np.asarray(x)[np.asarray(number) != 0] for key, x in table.items()})
        return {key: np.concatenate([table[key] for table in tables]) for key in tables[0]}

    def as_start(self) -> dict[str, Any]:
        """A plain start with the same contents: it can be edited, and used at any time."""
        start = {name: np.asarray(value) for name, value in self.environment.items()}
        for name, _ in self._regimes:
            start |= {name: self.cohorts(name)} if name else self.cohorts()
        return start

    def __getitem__(self, member: Any) -> "State":
        if self.members is None:
            raise InputError("This is a single run's state. Use .environment or .cohorts().")
        picked = jax.tree.map(lambda x: x[whole(member)], self)
        return picked if is_traced(picked) else with_world(picked, _without_closed(picked._world))

    def __repr__(self) -> str:
        slots = ", ".join(
            f"{n or 'cohorts'}: {x.age.shape[-1]} slots" for n, x in self._world.ledgers.items()
        )
        members = "" if self.members is None else f", {self.members} members"
        return f"State(time={self.time:g}{members}{', ' if slots else ''}{slots})"


def _without_closed(world: World) -> World:
    """Drops the slots that only made a member as wide as others."""
    slots = {
        name: int(np.max(np.sum(~(np.asarray(own.span) < 0), axis=-1), initial=2))
        for name, own in world.ledgers.items()
    }

    def cut(tree: Any, population: str) -> Any:
        return jax.tree.map(lambda x: x[..., : slots[population]], tree)

    cohorts = {key: cut(own, key[0]) for key, own in world.cohorts.items()}
    return World(world.environment, cohorts, {n: cut(x, n) for n, x in world.ledgers.items()})


def world_of(state: State) -> World:
    return state._world


def origin_of(state: State) -> float:
    return state._origin


def regimes_of(state: State) -> Regimes:
    return state._regimes


def points_of(state: State) -> tuple[str, ...]:
    return state._points


def with_world(state: State, world: World) -> State:
    return State(world, state.time, state._origin, state._regimes, state._points)


def regime_names(blueprint: Blueprint) -> Regimes:
    return tuple(
        (name, tuple((p.layout.stages or ("",))[stages.start] for stages in p.regimes))
        for name, p in blueprint.populations.items()
    )


def world_to_resume(state: State, blueprint: Blueprint) -> World:
    """The state's arrays in the working precision, if they fit this model."""
    world = state._world
    found: dict[Any, Any] = {"variables": sorted(world.environment), "stages": dict(state._regimes)}
    needed: dict[Any, Any] = {
        "variables": sorted(blueprint.layout.variables),
        "stages": dict(regime_names(blueprint)),
    }
    for name in set(blueprint.populations) & set(world.ledgers):
        own, cohorts = blueprint.populations[name], world.cohorts[name, 0]
        for table, values in (
            (
                found,
                (sorted(cohorts.state), cohorts.number.shape[-2], (name, NEWBORN) in world.cohorts),
            ),
            (needed, (sorted(own.layout.units), own.birth_states, own.continuous)),
        ):
            topics = ("i-states", "states at birth", "continuous reproduction")
            table |= {f"{name} {topic}".strip(): v for topic, v in zip(topics, values, strict=True)}
    lead = () if state.members is None else (state.members,)
    for name in set(blueprint.layout.variables) & set(world.environment):
        found[f"entries of {name}"] = np.shape(world.environment[name])[len(lead) :]
        needed[f"entries of {name}"] = blueprint.layout.shape(name)
    for topic, value in found.items():
        if value != needed[topic]:
            raise InputError(
                f"The start is the state of a model with other {topic}: {value}, where "
                f"{blueprint.layout.name} has {needed[topic]}. Pass "
                + as_cohorts(", edited as needed")
            )
    return jax.tree.map(lambda x: as_floats(x, "The start"), world)


def as_cohorts(purpose: str = "") -> str:
    """The end of a message that advises to start from a state's contents."""
    return mention("state as cohorts", f"start=state.as_start(){purpose}") + "."
