"""`sensitivity`: the relative change of each output for a relative change of each parameter."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._engine.simulate import chosen_plan
from ..._errors import InputError, SolverError, UnknownNameError, unknown_name
from ..._model.model import Model
from ..._text import aligned
from .quantities import VariedQuantity, find_quantities, parameter_names
from .runs import Arrays, Perturbation, refuse_book_scheme, require_success

if TYPE_CHECKING:
    import pandas


@dataclass(frozen=True, repr=False)
class Sensitivity:
    """Relative sensitivities: `result["number", "mu"]` has one value for each of `times`.

    With a list of changes it has a row for each of them. It is NaN where the output is 0. One
    species is named as in "fish_number[cod]".

    Attributes:
        change: the relative changes that were made, or None for derivatives.
    """

    times: np.ndarray
    outputs: tuple[str, ...]
    parameters: tuple[str, ...]
    change: np.ndarray | None
    time_unit: str
    _values: dict[str, Arrays]

    def __getitem__(self, pair: tuple[str, str]) -> np.ndarray:
        if not isinstance(pair, tuple) or len(pair) != 2:
            example = f'["{self.outputs[0]}", "{self.parameters[0]}"]'
            raise UnknownNameError(f"Ask for an output and a parameter, as in {example}.")
        output, parameter = pair
        if output not in self._values[self.parameters[0]]:
            raise UnknownNameError(unknown_name("output", output, self.outputs))
        if parameter not in self.parameters:
            raise UnknownNameError(unknown_name("parameter", parameter, self.parameters))
        return self._values[parameter][output]

    def to_pandas(self) -> "pandas.DataFrame":
        """One row for each change, output and time, with a column for each parameter.

        Outputs with more than one value at a time, such as histograms, are left out.
        """
        import pandas

        changes = [np.nan] if self.change is None else np.ravel(self.change)
        index = pandas.MultiIndex.from_product(
            [changes, self._scalars(), self.times], names=["change", "output", "time"]
        )
        columns = {
            name: np.stack([self[output, name] for output in self._scalars()], -2).ravel()
            for name in self.parameters
        }
        table = pandas.DataFrame(columns, index).reset_index()
        return table.drop(columns="change") if self.change is None else table

    def __repr__(self) -> str:
        how = "by autodiff"
        if self.change is not None:
            how = "to changes of " + ", ".join(f"{100 * x:+g}%" for x in np.ravel(self.change))
        rows = [("", *self.outputs)]
        rows += [(p, *(_typical(self[o, p]) for o in self.outputs)) for p in self.parameters]
        span = f"{self.times[0]:g} to {self.times[-1]:g} {self.time_unit}".rstrip()
        heading = f"Relative sensitivity {how}: root mean square from {span}"
        return "\n".join([heading, *aligned(rows, range(1, len(rows[0])))])

    def _scalars(self) -> list[str]:
        rank = 1 + np.ndim(self.change if self.change is not None else 0)
        return [name for name in self.outputs if self[name, self.parameters[0]].ndim == rank]


def sensitivity(
    model: Model,
    times: Any,
    parameters: Iterable[str] | None = None,
    *,
    change: Any = None,
    **options: Any,
) -> Sensitivity:
    """S = (ΔX / X) / (ΔP / P) for each output X and parameter P, over time.

    Args:
        parameters: names such as "mu", "K.values" or "start.food"; by default every parameter.
            The values of an array change together, unless one is named, as "K.values[3]".
        change: a relative change such as 0.2, or several, as `[-0.2, 0.2]`. By default the
            change is infinitely small, and S = d log X / d log P comes from autodiff.
        options: those of `simulate`, such as `start`, `outputs` and `cycle`.
    """
    plan = chosen_plan(model, times, **options)
    quantities = find_quantities(plan, parameter_names(model) if parameters is None else parameters)
    moves = [Perturbation(plan, quantities, q, q.mask * q.whole) for q in quantities]
    if change is None:
        refuse_book_scheme(plan, ", or finite changes such as change=0.2")
        base = require_success(plan, moves[0].at(0.0)).outputs
        slopes = [_derivatives(move) for move in moves]
    else:
        change = _checked_changes(change, quantities)
        base = require_success(plan, moves[0].without_slopes(0.0)).outputs
        slopes = [_quotients(move, change, base) for move in moves]
    values = {
        quantity.name: {name: x / np.where(base[name], base[name], np.nan) for name, x in s.items()}
        for quantity, s in zip(quantities, slopes, strict=True)
    }
    outputs = (*plan.program.outputs, *(name for name in base if name not in plan.program.outputs))
    columns = plan.program.blueprint.layout.columns
    for own, name in itertools.product(values.values(), outputs):
        if columns(name) != [name]:
            own |= {column: own[name][..., k] for k, column in enumerate(columns(name))}
    outputs = tuple(column for name in outputs for column in columns(name))
    return Sensitivity(plan.times, outputs, tuple(values), change, model.time_unit, values)


def _derivatives(move: Perturbation) -> Arrays:
    slopes = move.at(0.0).slopes
    if not all(np.isfinite(slope).all() for slope in slopes.values()):
        raise SolverError(
            f"The derivative by {move.quantity.name} is not finite. ebt.check_gradients names the "
            "likely cause; finite changes such as change=0.01 need no derivative."
        )
    return slopes


def _checked_changes(change: object, quantities: list[VariedQuantity]) -> np.ndarray:
    changes = np.asarray(change)
    is_numeric = changes.dtype.kind in "fiu" and changes.size and changes.ndim < 2
    if not is_numeric or not np.all(np.isfinite(changes) & (changes != 0)):
        raise InputError(
            f"change must be a fraction other than 0, such as 0.2 or [-0.2, 0.2], not {change!r}."
        )
    for quantity in quantities:
        for x in changes.flat:
            if not quantity.declaration.allows(quantity.values * (1 + x)).all():
                raise InputError(
                    f"A change of {100 * x:+g}% takes {quantity.name} out of its range: it must be "
                    f"{quantity.declaration.range_in_words()}. Leave it out, or change it by less."
                )
    return changes.astype(float)


def _quotients(move: Perturbation, changes: np.ndarray, base: Arrays) -> Arrays:
    rows = []
    for change in changes.flat:
        when = f" with {move.quantity.name} changed by {100 * change:+g}%"
        outputs = require_success(move.plan, move.without_slopes(change), when).outputs
        rows.append({name: (outputs[name] - x) / change for name, x in base.items()})
    return {n: np.reshape([row[n] for row in rows], changes.shape + base[n].shape) for n in base}


def _typical(values: np.ndarray) -> str:
    known = values[np.isfinite(values)]
    return f"{np.sqrt(np.mean(known**2)):.3g}" if known.size else "-"
