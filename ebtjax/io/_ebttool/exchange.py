"""EBTtool's files in a model's terms: the model gives their dimensions and their names."""

import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._engine.loop.timetable import checked_times
from ..._engine.state import State
from ..._errors import InputError, advice, check_count, unknown_name
from ..._model.blueprint import Blueprint
from ..._model.fields import parameters_of
from ..._model.forcing import multiples
from ..._model.layout import Layout
from ..._model.model import Model, forcings_of
from ..._model.probe import blueprint_of
from .._files.atomic import check_target
from .._files.decode import FilePath
from .._tables.inputs import scalar_parameters
from .controls import EbtToolControls, i_state_dim_of, read_cvf, write_cvf
from .states import EbtToolCohorts, EbtToolState, read_isf, write_isf

Order = Sequence[str | None]  # a file's values by name; None for one that the model lacks
_SAME_TIME = 1e-9  # a share of the interval: far above rounding, far below any that is meant


@dataclass(frozen=True, eq=False)
class EbtToolRun:
    """For `simulate(found.model, found.times, start=found.start, **found.options)`.

    Attributes:
        model: the model, with the parameters of the .cvf.
        start: the content of the .isf, or None.
        time: the time in the .isf, or 0.
        times: the output times of the .cvf; without one, `time` alone.
        options: the cohort cycle of the .cvf. Its other settings have no counterpart.
    """

    model: Model
    start: dict[str, Any] | None
    time: float
    times: np.ndarray
    options: dict[str, Any]


def read_ebttool(
    model: Model,
    *,
    isf: FilePath | None = None,
    cvf: FilePath | None = None,
    environment: Order | None = None,
    i_states: Order | Mapping[str, Order] | None = None,
    parameters: Order | None = None,
    i_state_dim: int | None = None,
    ignore_surplus: bool = False,
) -> EbtToolRun:
    """Read a state (.isf or .esf), settings and parameters (.cvf), or both, for a model.

    The files know their values only by position. Each list of names gives the file's order, with
    None for a value that the model does not have.

    Args:
        environment: the values after time; by default the model's, in its order.
        i_states: the i-states, then the i-constants; by default the model's. With several
            populations it is one list for all, or a dict of lists in the file's order.
        parameters: by default, the labels in the file must name them.
        i_state_dim: the header file's I_STATE_DIM. It is needed only if `i_states` and the .cvf
            do not tell where the i-states end.
        ignore_surplus: whether to drop values at the ends of lines, as EBTtool does.
    """
    if isf is None and cvf is None:
        raise InputError("Name the files to read, as isf='run.isf' and cvf='run.cvf'.")
    layout = blueprint_of(model).layout
    variables, columns, possible = _orders(layout, environment, i_states)
    shared = {"population_nr": len(columns), "ignore_surplus": ignore_surplus}
    start, time = None, 0.0
    if isf is not None:
        # Only the order matters here, and a value that is skipped may well be missing.
        growing, width = possible[0], len(next(iter(columns.values())))
        state = read_isf(
            isf,
            environ_dim=1 + len(variables),
            i_state_dim=growing,
            i_const_dim=width - growing,
            **shared,
        )
        start, time = _as_start(state, blueprint_of(model), variables, columns), state.time
    if cvf is None:
        return EbtToolRun(model, start, time, np.array([time]), {})
    known = list(scalar_parameters(model))
    count = len(known if parameters is None else parameters)
    if i_state_dim is None:
        i_state_dim = i_state_dim_of(cvf, count, possible)
    controls = read_cvf(cvf, parameters=count, i_state_dim=i_state_dim, **shared)
    names = _labelled(controls, known, cvf) if parameters is None else parameters
    values = _named(_checked(names, known, "parameter"), controls.parameters.values())
    times = _output_times(controls, time, cvf)
    return EbtToolRun(model.replace(**values), start, time, times, {"cycle": controls.cycle})


def write_ebttool(
    model: Model,
    state: State,
    *,
    isf: FilePath | None = None,
    cvf: FilePath | None = None,
    times: Any = None,
    cycle: float | None = None,
    environment: Order | None = None,
    i_states: Order | Mapping[str, Order] | None = None,
    parameters: Sequence[str] | None = None,
    i_state_dim: int | None = None,
    overwrite: bool = False,
) -> None:
    """Write a run's `final` as an .isf, the model's values as a .cvf, or both.

    Args:
        times: for the .cvf, evenly spaced output times.
        cycle: for the .cvf; by default the model's.
        environment, i_states, parameters: the files' order, as for `read_ebttool`, and by default
            the model's. In the .isf, None stands for a zero.
        i_state_dim: the header file's I_STATE_DIM, if a None may be an i-state or an i-constant.
    """
    if not isinstance(state, State) or state.members is not None:
        raise InputError("Expected one run's state, such as run.final or runs.final[0].")
    if isf is None and cvf is None:
        raise InputError("Name the files to write, as isf='run.isf' and cvf='run.cvf'.")
    variables, columns, possible = _orders(blueprint_of(model).layout, environment, i_states)
    growing = possible[-1] if i_state_dim is None else check_count("i_state_dim", i_state_dim, 0)
    if cvf is not None and i_state_dim is None and len(possible) > 1:
        warnings.warn(
            f"{cvf} gets tolerances for {growing} i-states, as if no None in i_states after the "
            "model's last i-state were an i-constant. "
            + advice("Pass the header file's I_STATE_DIM as `i_state_dim=`."),
            stacklevel=2,
        )
    if isf is not None:
        check_target(isf, overwrite=overwrite)
    if cvf is not None:
        controls = _controls(model, times, cycle, parameters, (len(columns), growing))
        write_cvf(controls, cvf, overwrite=overwrite)
    if isf is not None:
        values = np.array([state.environment[name] if name else 0.0 for name in variables])
        cohorts = (_cohorts(state.cohorts(name), own, growing) for name, own in columns.items())
        write_isf(EbtToolState(state.time, values, tuple(cohorts)), isf, overwrite=overwrite)


def _orders(
    layout: Layout, environment: Order | None, i_states: Order | Mapping[str, Order] | None
) -> tuple[Order, dict[str, Order], range]:
    """The environment's order, each population's, and how many of its columns may be i-states.

    A skipped column after the last of the model's i-states may also be an i-constant.
    """
    populations = layout.populations
    if not populations:
        raise InputError(f"EBTtool needs a structured population, and {layout.name} has none.")
    if i_states is None:
        most = max(len(own.growing) for own in populations.values())
        i_states = {
            name: [
                *own.growing,
                *[None] * (most - len(own.growing)),
                *list(own.units)[len(own.growing) :],
            ]
            for name, own in populations.items()
        }
    elif not isinstance(i_states, Mapping):
        i_states = dict.fromkeys(populations, i_states)
    if set(i_states) != set(populations):
        raise InputError(f"i_states needs a list for each population: {', '.join(populations)}.")
    width = max(map(len, i_states.values()))
    columns, least, most = {}, 0, width
    for name, order in i_states.items():
        own = populations[name]
        _checked(order, list(own.units), "i-state")
        if absent := next((name for name in own.units if name not in order), None):
            raise InputError(f"i_states does not say where {own.qualified(absent)} stands.")
        columns[name] = [*order, *[None] * (width - len(order))]
        least = max([least, *(k + 1 for k, x in enumerate(order) if x in own.growing)])
        most = min([most, *(k for k, x in enumerate(order) if x and x not in own.growing)])
    # EBTtool may keep as an i-state, with a growth of zero, what is an i-constant of the model.
    possible = range(least, max(least, most) + 1)
    variables = layout.variables if environment is None else environment
    return _checked(variables, layout.variables, "variable"), columns, possible


def _checked(order: Order, known: Sequence[str], kind: str) -> Order:
    names = [name for name in order if name is not None]
    if isinstance(order, str) or len(set(names)) != len(names):
        raise InputError(f"The order of the {kind}s must be a list with no name twice: {order!r}.")
    if strays := [name for name in names if name not in known]:
        raise InputError(f"{unknown_name(kind, strays[0], known)} Write None to skip a value.")
    return order


def _named(order: Order, values: Any) -> dict[str, Any]:
    return {name: value for name, value in zip(order, values, strict=True) if name is not None}


def _as_start(
    state: EbtToolState, blueprint: Blueprint, variables: Order, columns: Mapping[str, Order]
) -> dict[str, Any]:
    start = _named(variables, state.environment.tolist())
    # What a short first line lacks is left to the model's own start.
    start = {name: value for name, value in start.items() if not np.isnan(value)}
    for (name, order), cohorts in zip(columns.items(), state.populations, strict=True):
        qualified = blueprint.layout.populations[name].qualified
        table = np.hstack([cohorts.i_states, np.asarray(cohorts.i_constants)])
        own = {"number": cohorts.number} | _named(order, table.T)
        if not len(table) and qualified("number") in blueprint.default_start:
            own = {"number": 0.0}  # at the states of the model's own start
        start |= {qualified(key): x for key, x in own.items()}
    return start


def _cohorts(columns: Mapping[str, np.ndarray], order: Order, growing: int) -> EbtToolCohorts:
    number = columns["number"]
    table = np.column_stack([columns[name] if name else 0 * number for name in order])
    return EbtToolCohorts(number, table[:, :growing], table[:, growing:])


def _labelled(controls: EbtToolControls, known: Sequence[str], path: FilePath) -> list[str]:
    """The parameter that each label begins with, or names before an equals sign."""
    names = []
    for label in controls.labels.values():
        words = re.findall(r"(\w+)\s*=", label)[:1] + re.findall(r"^\W*(\w+)", label)
        names.append(next((word for word in words if word in known), None))
        if names[-1] in (None, *names[:-1]):
            raise InputError(
                f"{path}: the label {label!r} does not tell which parameter it is. Pass "
                f"parameters=[...] with the names in the file's order, from: {', '.join(known)}."
            )
    return names


def _output_times(controls: EbtToolControls, first: float, path: FilePath) -> np.ndarray:
    every, last = controls.output_interval, controls.max_time
    if not every > 0 or last < first:
        raise InputError(
            f"{path} asks for output every {every:g} until {last:g}, from a start at {first:g}. "
            "Correct the interval or the maximum time."
        )
    between = multiples(every, 0.0, first, last)
    is_inside = (between > first + _SAME_TIME * every) & (between < last - _SAME_TIME * every)
    return np.unique([first, *between[is_inside], last])


def _controls(
    model: Model,
    times: Any,
    cycle: float | None,
    order: Sequence[str] | None,
    shape: tuple[int, int],
) -> EbtToolControls:
    known, cycle = list(scalar_parameters(model)), model.settings.replace(cycle=cycle).cycle
    steps = np.diff(checked_times([0] if times is None else times))
    if cycle is None or not steps.size or not np.allclose(steps, steps[0], rtol=_SAME_TIME, atol=0):
        raise InputError("A .cvf needs a cycle, and times= with two or more evenly spaced times.")
    names = known if order is None else list(order)
    if None in _checked(names, known, "parameter"):
        raise InputError("Every parameter of a .cvf needs a value, so each must be the model's.")
    if name := min(set(names) & set(forcings_of(model)), default=None):
        raise InputError(f"{name} varies in time, which a .cvf cannot hold.")
    declared = parameters_of(model)
    return EbtToolControls(
        accuracy=1e-8, cycle=cycle, zero_tolerance=1e-8, max_time=float(np.asarray(times)[-1]),
        output_interval=float(steps[0]), state_interval=0.0, minimum_number=np.zeros(shape[0]),
        relative_tolerances=np.zeros(shape), absolute_tolerances=np.zeros(shape),
        parameters={name: float(getattr(model, name)) for name in names},
        labels={name: f"{name}: {declared[name].description}" for name in names},
        bifurcation=None,
    )  # fmt: skip
