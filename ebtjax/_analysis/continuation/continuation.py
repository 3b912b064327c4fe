"""`continuation`: how equilibria and their stability change along one parameter."""

import warnings
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from ..._errors import InputError, SolverError
from ..._model.fields import parameters_of
from ..._model.model import Model, value_of
from ..._model.numbers import as_floats, is_traced
from ..equilibrium.balance import Balance
from ..equilibrium.equilibrium import Equilibrium, method_of
from ..structure import scope_of
from .branches import Explorer, Traced
from .constant import ConstantFamily
from .periodic import PeriodicFamily
from .problem import FIRST, Family
from .results import Diagram, as_branch, as_point


def continuation(
    model: Model,
    ranges: Mapping[str, Sequence[float]],
    *,
    guess: Mapping[str, Any] | Equilibrium | None = None,
    stability: bool = True,
    step: float = 0.05,
    period: float | None = None,
    **settings: Any,
) -> Diagram:
    """Follow equilibria along a parameter: `continuation(model, {"K": (0.1, 0.6)})`.

    It starts from what `equilibrium` finds at the ends and in the middle of the range and at the
    model's own value. It goes around folds, and at each invasion point onto the other branch.

    Args:
        guess: near a further equilibrium at the model's own value, on a branch that meets no other.
        stability: whether to judge each point, and find the Hopf points at which stability changes.
        step: the longest step, as a share of the range and of each unknown.
        period, settings: for a periodic model, as for `equilibrium`.
    """
    family = family_of(model, ranges, 1, step, period, settings)
    explorer = Explorer(family, FIRST, step, bool(stability))
    (name,), ((lowest, highest),) = family.names, family.ranges
    own = float(value_of(model, name))
    if guess is not None:
        if not lowest <= own <= highest:
            raise InputError(
                f"A guess holds at the model's own {name} = {own:g}, which must lie in the range."
            )
        explorer.search_at([own], guess)
        if not explorer.branches:
            raise SolverError(f"{type(model).__name__}: no equilibrium was found near the guess.")
    for value in dict.fromkeys(
        [np.clip(own, lowest, highest), highest, (lowest + highest) / 2, lowest]
    ):
        explorer.search_at([value])
    if not explorer.branches:
        raise SolverError(
            f"{type(model).__name__}: no equilibrium was found along {name}. {family.why_not()}"
        )
    warn_of_stalls(family, explorer.branches)
    branches = sorted(map(as_branch, explorer.branches), key=lambda branch: len(branch.absent))
    points = sorted(map(as_point, explorer.specials), key=lambda point: point[name])
    return Diagram(
        type(model).__name__, family.names, units_of(model, family), tuple(branches), tuple(points)
    )


def family_of(
    model: Model,
    ranges: Any,
    count: int,
    step: Any,
    period: float | None,
    settings: Mapping[str, Any],
) -> Family:
    scope, parameters = scope_of(model)
    if is_traced((parameters, ranges)):
        raise InputError(
            "Curves are followed in Python, so this cannot run under jit, vmap or grad."
        )
    if not isinstance(ranges, Mapping) or len(ranges) != count:
        wanted = "one parameter" if count == 1 else "two parameters"
        example = ", ".join(['"mu": (0.05, 0.3)', '"K": (0.1, 0.6)'][-count:])
        raise InputError(f"Give the range of {wanted}, as in {{{example}}}.")
    if not isinstance(step, Real) or not 0 < float(step) <= 0.5:
        raise InputError(f"step must lie above 0 and at most at 0.5, not {step!r}.")
    for name, ends in ranges.items():
        if np.ndim(value_of(model, name)):
            raise InputError(
                f"{name} has several entries. Vary a parameter that is a single number."
            )
        ends = as_floats(ends, f"The range of {name}")
        if ends.shape != (2,) or not ends[0] < ends[1]:
            raise InputError(
                f"The range of {name} must be (lowest, highest), not {ranges[name]!r}."
            )
        parameters_of(model)[name].check(name, ends)
    method = method_of(scope, model, period, settings)
    varied = (parameters, tuple(ranges), np.array(list(ranges.values()), float))
    if isinstance(method, Balance):
        return ConstantFamily(method, *varied)
    return PeriodicFamily(method, *varied)


def units_of(model: Model, family: Family) -> dict[str, str]:
    sources = family.unknowns.layout.sources
    units = {name: parameters_of(model)[name].unit for name in family.names}
    return units | {
        name: sources[name].unit for name in family.unknowns.outputs if name not in units
    }


def warn_of_stalls(family: Family, branches: Sequence[Traced]) -> None:
    for spot in (spot for branch in branches for spot in branch.path.stalls):
        where = family.describe(spot.position)
        warnings.warn(
            f"A curve could not be followed beyond {where}.{family.why_stalled()}", stacklevel=3
        )
