"""The things that can be varied, by name: "mu", "K.values", "K.values[3]" or "start.food"."""

import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._engine.cohorts.arrays import World
from ..._engine.loop.loop import Inputs
from ..._engine.loop.timetable import Timetable
from ..._engine.plan import Plan
from ..._engine.program import Program
from ..._engine.state import as_cohorts
from ..._errors import InputError, unknown_name
from ..._model.fields import Parameter, parameters_of
from ..._model.forcing import Clock, Forcing
from ..._model.model import Model, declaration_of, value_of, with_values
from ..._model.network import Network
from ..._model.start import START, combine_starts, default_start


class VariedQuantity(NamedTuple):
    """A parameter or an entry of the start, or one element of either."""

    key: str  # the name of the whole
    element: int | None  # a position in the flattened whole
    whole: np.ndarray  # its present value
    declaration: Parameter

    @property
    def name(self) -> str:
        return self.key if self.element is None else f"{self.key}[{self.element}]"

    @property
    def mask(self) -> np.ndarray:
        """1 at each element of the whole that is meant, and 0 elsewhere."""
        positions = np.arange(self.whole.size).reshape(self.whole.shape)
        return ((positions == self.element) | (self.element is None)).astype(self.whole.dtype)

    @property
    def values(self) -> np.ndarray:
        return self.whole[self.mask > 0]

    def elements(self) -> list["VariedQuantity"]:
        if self.element is not None or self.whole.size == 1:
            return [self]
        return [self._replace(element=k) for k in range(self.whole.size)]


def find_quantities(plan: Plan, names: str | Iterable[str]) -> list[VariedQuantity]:
    names = [names] if isinstance(names, str) else list(names)
    if not names:
        raise InputError('Name at least one parameter, as in ["mu", "start.food"].')
    return [find_quantity(plan, name) for name in dict.fromkeys(names)]


def find_quantity(plan: Plan, name: str) -> VariedQuantity:
    key, index = str(name), None
    if element := re.fullmatch(r"(.+)\[(\d+)\]", key):
        key, index = element[1], int(element[2])
    key = with_sole_part(plan.inputs.model, key)
    whole, declaration = (_of_start if key.startswith(START) else _of_model)(plan, key)
    if index is not None and index >= np.size(whole):
        raise InputError(f"There is no {name}: {key} has {np.size(whole)} values, counted from 0.")
    return VariedQuantity(key, index, np.asarray(whole), declaration)


def with_sole_part(model: Model, name: str) -> str:
    """The name of a table stands for its values, and that of a network for its weights."""
    parts = getattr(getattr(model, name), "parts", ()) if name in parameters_of(model) else ()
    return f"{name}.{parts[0]}" if len(parts) == 1 else name


def parameter_names(model: Model) -> list[str]:
    """Every parameter, with the parts of a forced one or a network in its place."""
    names = []
    for name in parameters_of(model):
        value = getattr(model, name)
        has_parts = isinstance(value, Forcing | Network)
        names += [f"{name}.{part}" for part in value.parts] if has_parts else [name]
    return names


def start_names(plan: Plan) -> list[str]:
    """The entries of the start that can vary."""
    start = _planned_start(plan)
    return [START + name for name in _start_declarations(plan) if name in start]


def start_of(program: Program, timetable: Timetable, inputs: Inputs) -> dict[str, Any]:
    """The start that a run will use. The model's own may depend on its parameters."""
    if isinstance(inputs.start, World):
        return dict(inputs.start.environment) | dict(inputs.start_values)
    blueprint, first = program.blueprint, timetable.first
    model = blueprint.rules(inputs.model, Clock(first.end, first.next_piece, inputs.key)).model
    start = combine_starts(blueprint.layout, default_start(blueprint.layout, model), inputs.start)
    return start | dict(inputs.start_values)


def replaced(inputs: Inputs, values: Mapping[str, Any]) -> Inputs:
    start = {key.removeprefix(START): x for key, x in values.items() if key.startswith(START)}
    own = {key: x for key, x in values.items() if not key.startswith(START)}
    return inputs._replace(
        model=with_values(inputs.model, own), start_values={**inputs.start_values, **start}
    )


def _of_model(plan: Plan, key: str) -> tuple[Any, Parameter]:
    model, head = plan.inputs.model, key.partition(".")[0]
    if head not in parameters_of(model) and START + key in start_names(plan):
        raise InputError(f"{key} is no parameter. For its value at the start, write {START}{key}.")
    value = value_of(model, key)
    if isinstance(value, Forcing):
        parts = [name for name in parameter_names(model) if name.startswith(f"{key}.")]
        remedy = f"Name {' or '.join(parts)}." if parts else "Give it as an ebt.Table."
        raise InputError(f"{key} varies in time, so it is not one number. {remedy}")
    return value, declaration_of(model, key)


def _of_start(plan: Plan, key: str) -> tuple[Any, Parameter]:
    name, declarations = key.removeprefix(START), _start_declarations(plan)
    start = _planned_start(plan)
    if name in declarations and isinstance(plan.inputs.start, World) and name not in start:
        raise InputError(f"To vary {key}, pass " + as_cohorts())
    if name not in declarations or name not in start:
        raise InputError(unknown_name("entry of the start", key, start_names(plan)))
    return start[name], declarations[name]


def _planned_start(plan: Plan) -> dict[str, Any]:
    with jax.ensure_compile_time_eval():  # a log-likelihood looks names up while it is traced
        return start_of(plan.program, plan.timetable, plan.inputs)


def _start_declarations(plan: Plan) -> dict[str, Parameter]:
    layout = plan.program.blueprint.layout
    found = {
        name: Parameter(
            0.0, layout.sources[name].unit, minimum=-np.inf if name in layout.signed else 0.0
        )
        for name in layout.variables
    }
    for population in layout.populations.values():
        found[population.qualified("number")] = Parameter(0.0, population.number_unit, minimum=0.0)
        for name, unit in population.without_species.units.items():
            found[population.qualified(name)] = Parameter(0.0, unit)
            found[population.qualified(f"{name}_width")] = Parameter(0.0, unit)
    return found
