"""What a run reports at each output time."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._errors import InputError, unknown_name
from ..._model.blueprint import Blueprint
from ..._model.numbers import float_type, rounding_margin, vanishing
from ..cohorts.arrays import World
from ..cohorts.census import Census
from ..cohorts.shares import share_past
from ..program import Program
from ..shapes import Row
from .founders import stored_world
from .stacks import unstacked


class Output(NamedTuple):
    name: str
    unit: str
    axis: str | None = None  # the name of its dimension beside time
    size: int = 1  # along that dimension


def choose_outputs(blueprint: Blueprint, wanted: Sequence[str] | None) -> tuple[str, ...]:
    available = _scalar_units(blueprint)
    if wanted is None:
        sources, populations = blueprint.layout.sources, blueprint.populations
        pulsed = {
            name
            for name, source in sources.items()
            if source.kind == "births" and not populations[str(source.population)].continuous
        }
        return tuple(name for name in available if name not in pulsed)
    wanted = [wanted] if isinstance(wanted, str) else wanted
    for name in wanted:
        entries = blueprint.layout.columns(output_of(name)) if output_of(name) in available else []
        if name not in available and name not in entries:
            raise InputError(unknown_name("output", name, entries or available))
    return tuple(dict.fromkeys(map(output_of, wanted)))


def output_of(name: str) -> str:
    """Without the species that it may name: "fish_number" for "fish_number[cod]"."""
    return str(name).partition("[")[0]


def checked_histograms(
    blueprint: Blueprint, edges: Mapping[str, Any] | None
) -> tuple[tuple[str, tuple[float, ...]], ...]:
    if edges is not None and not isinstance(edges, Mapping):
        raise InputError('histogram must map an i-state to class edges: {"length": [0, 1, 2]}.')
    checked = []
    for name, values in (edges or {}).items():
        if name not in _i_states(blueprint):
            raise InputError(unknown_name("i-state", name, _i_states(blueprint)))
        values = np.asarray(values, float)
        if values.ndim != 1 or values.size < 2 or not np.all(np.diff(values) > 0):
            raise InputError(f"The class edges for {name} must be two or more, increasing.")
        checked.append((name, tuple(values.tolist())))
    return tuple(checked)


@functools.lru_cache(maxsize=256)
def describe_outputs(program: Program) -> tuple[Output, ...]:
    blueprint, units = program.blueprint, _scalar_units(program.blueprint)
    layout, outputs = blueprint.layout, []
    for name in program.outputs:
        axis = layout.sources[name].axis if name in layout.sources else None
        outputs.append(Output(name, units[name], axis, len(layout.axes[axis]) if axis else 1))
    for name, edges in program.histograms:
        unit = blueprint.layout.populations[_i_states(blueprint)[name][0]].number_unit
        outputs.append(Output(f"{name}_histogram", unit, f"{name}_class", len(edges) - 1))
    for population in blueprint.layout.populations.values() if program.keep_cohorts else ():
        columns = {"number": population.number_unit, **population.units}
        columns |= {f"{name}_width": unit for name, unit in population.units.items()}
        axis = population.qualified("cohort")
        own, slots = blueprint.populations[population.name], program.capacity_of(population.name)
        size = own.birth_states * (own.continuous + slots * len(own.regimes))
        outputs += [Output(f"{axis}_{name}", unit, axis, size) for name, unit in columns.items()]
    return tuple(outputs)


def observe(program: Program, census: Census) -> Row:
    """In the order of `describe_outputs`."""
    sources, env = program.blueprint.layout.sources, census.env()
    values = [
        jnp.asarray(
            env[name] if name in sources else census.rules.forced[name], float_type()
        ).ravel()
        for name in program.outputs
    ]
    world = World({}, {key: group.cohorts for key, group in census.groups.items()}, {})
    stored = stored_world(program, unstacked(program, world))
    for name, edges in program.histograms:
        population, state = _i_states(program.blueprint)[name]
        columns = _flat_cohorts(program, stored, population)
        width = columns[f"{state}_width"] * (0.0 if program.sharp else 1.0)
        number, mean = columns["number"], columns[state]
        if population in program.points:
            # What merging has lumped must not reach where no cohort is, as past an asymptote.
            highest, lowest = (jnp.max(jnp.where(number > 0, x, -jnp.inf)) for x in (mean, -mean))
            room = 2 * jnp.maximum(jnp.minimum(highest - mean, lowest + mean), 0.0)
            width = jnp.minimum(jnp.abs(width), room)
        values.append(_histogram(number, mean, width, np.asarray(edges)))
    for name in program.blueprint.populations if program.keep_cohorts else ():
        values += _flat_cohorts(program, stored, name).values()
    return jnp.concatenate([jnp.zeros(0, float_type()), *values])


def row_size(program: Program) -> int:
    return sum(output.size for output in describe_outputs(program))


def unpack(program: Program, rows: Any) -> dict[str, Any]:
    """The outputs by name, from rows along the last axis."""
    outputs, first = {}, 0
    for name, _, axis, size in describe_outputs(program):
        outputs[name] = rows[..., first : first + size] if axis else rows[..., first]
        first += size
    return outputs


def _histogram(number: Array, mean: Array, width: Array, bounds: np.ndarray) -> Array:
    """The number in each class. A class includes its lower edge."""
    finite = np.where(np.isfinite(bounds), bounds, 0.0)
    levels = jnp.asarray(finite - rounding_margin() * np.abs(finite) - vanishing(), float_type())
    above = share_past(mean[None, :] - levels[:, None], width[None, :])
    above = jnp.where(
        np.isfinite(bounds)[:, None], above, (bounds < 0)[:, None].astype(above.dtype)
    )
    return (above[:-1] - above[1:]) @ number


def _flat_cohorts(program: Program, stored: World, population: str) -> dict[str, Array]:
    """Every slot of a population."""
    blocks = [block for key, block in sorted(stored.cohorts.items()) if key[0] == population]
    names = program.blueprint.layout.populations[population].units
    columns = {"number": [block.number for block in blocks]}
    columns |= {name: [block.state[name] for block in blocks] for name in names}
    columns |= {f"{name}_width": [block.width[name] for block in blocks] for name in names}
    return {key: jnp.concatenate([x.ravel() for x in parts]) for key, parts in columns.items()}


def _scalar_units(blueprint: Blueprint) -> dict[str, str]:
    units = {n: source.unit for n, source in blueprint.layout.sources.items() if n != "time"}
    return units | {name: unit for name, unit in blueprint.forced.items() if name not in units}


def _i_states(blueprint: Blueprint) -> dict[str, tuple[str, str]]:
    populations = blueprint.layout.populations.values()
    return {p.qualified(name): (p.name, name) for p in populations for name in p.units}
