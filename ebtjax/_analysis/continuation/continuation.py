"""`continuation`: how equilibria and their stability change along one parameter."""

import warnings
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from ..._engine.loop.outputs import output_of
from ..._errors import InputError, SolverError
from ..._model.fields import parameters_of
from ..._model.model import Model, value_of
from ..._model.numbers import as_floats, is_traced
from ..._model.probe import as_arrays
from ..equilibrium.balance import Balance
from ..equilibrium.equilibrium import Equilibrium, method_of
from ..structure import structure_of
from .arclength import Curve
from .branches import BranchSearch
from .constant import ConstantProblem
from .periodic import PeriodicProblem
from .problem import FIRST, EquilibriumProblem, Ranges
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
    problem = problem_of(model, ranges, 1, step, period, settings, guess)
    search = BranchSearch(problem, varying=FIRST, step=step, with_stability=bool(stability))
    (name,), ((lowest, highest),) = problem.names, problem.ranges
    own = float(value_of(model, name))
    if guess is not None:
        if not lowest <= own <= highest:
            raise InputError(
                f"A guess holds at the model's own {name} = {own:g}, which must lie in the range."
            )
        search.search_at([own], guess)
        if not search.curves:
            raise SolverError(f"{type(model).__name__}: no equilibrium was found near the guess.")
    middle = (lowest + highest) / 2
    for value in dict.fromkeys([np.clip(own, lowest, highest), highest, middle, lowest]):
        search.search_at([value])
    if not search.curves:
        raise SolverError(
            f"{type(model).__name__}: no equilibrium was found along {name}. " + problem.why_not()
        )
    curves = sorted(search.curves, key=lambda x: len(problem.coordinates.absent(x.system.present)))
    points = sorted(map(as_point, search.special_points), key=lambda point: point[name])
    return Diagram(**common_fields(model, problem, curves), points=tuple(points))


def problem_of(
    model: Model,
    ranges: Ranges,
    count: int,
    step: float,
    period: float | None,
    settings: dict,
    guess: Any = None,
) -> EquilibriumProblem:
    structure, parameters = structure_of(model)
    if is_traced((parameters, ranges)):
        raise InputError(
            "Curves are followed in Python, so this cannot run under jit, vmap or grad."
        )
    check_ranges(model, ranges, count)
    check_step(step)
    structure.refuse_changing_period(ranges)
    method, parameters = method_of(model, period, settings, guess)
    if isinstance(method, Balance):
        return ConstantProblem(method, parameters, ranges)
    return PeriodicProblem(method, parameters, ranges)


def check_step(step: Any) -> None:
    if not isinstance(step, Real) or not 0 < float(step) <= 0.5:
        raise InputError(f"step must lie above 0 and at most at 0.5, not {step!r}.")


def check_ranges(model: Model, ranges: Ranges, count: int) -> None:
    as_arrays(model)  # refuses what is no model
    if not isinstance(ranges, Mapping) or len(ranges) != count:
        wanted = "one parameter" if count == 1 else "two parameters"
        example = ", ".join(['"mu": (0.05, 0.3)', '"K": (0.1, 0.6)'][-count:])
        raise InputError(f"Give the range of {wanted}, as in {{{example}}}.")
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


def common_fields(model: Model, problem: EquilibriumProblem, curves: list[Curve]) -> dict[str, Any]:
    """Those of `Curves`. It warns of each end that stalled."""
    for where in (problem.describe(point.position) for curve in curves for point in curve.stalls):
        message = f"A curve could not be followed beyond {where}." + problem.why_stalled()
        warnings.warn(message, stacklevel=3)
    units = {name: parameters_of(model)[name].unit for name in problem.names}
    sources = problem.coordinates.layout.sources
    units |= {n: sources[output_of(n)].unit for n in problem.coordinates.outputs if n not in units}
    name, branches = type(model).__name__, tuple(map(as_branch, curves))
    return {"model_name": name, "parameters": problem.names, "units": units, "branches": branches}
