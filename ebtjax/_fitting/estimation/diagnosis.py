"""What a user should know before trusting a fit."""

import functools
from collections.abc import Iterator

import numpy as np

from ..._errors import advice
from ..._model.fields import Parameter
from ..._text import listed
from ..gradients.differences import FiniteDifferences
from ..gradients.quantities import VariedQuantity
from ..gradients.runs import DualRun
from ..gradients.suspects import find_suspects
from .descent import LocalSearch
from .uncertainty import Uncertainty

_WRONG = 0.1  # the relative error of a gradient
_AT_BOUND = 1e-3  # of a value's size; its step must then end on the bound, to the square of this
_COLLINEAR, _NEARLY_COLLINEAR = 1e6, 25  # variance inflation: errors 1000 and 5 times as large
_LEAST_CORRELATION, _LEAST_EXCESS = 0.3, 1.5  # less hardly changes the errors, however significant


def diagnose(best: LocalSearch, uncertainty: Uncertainty, starts: int, agreed: int) -> list[str]:
    found = [*_convergence(best), *_wrong_gradients(best), *_impossible(best), *_late_start(best)]
    if agreed == 1 < starts:
        found.append(
            f"Only one of {starts} starts reached this optimum, so there may be a better one. "
            + advice("Fit again from here, or raise `starts=`.")
        )
    if best.status == "converged":
        found += [*_on_bounds(best), *_undetermined(best, uncertainty), *_misfit(best)]
    return found


def _convergence(best: LocalSearch) -> Iterator[str]:
    if best.status == "converged":
        return
    reason = advice(f"It used all {best.runs} runs; raise `max_runs=`, or fit again from here.")
    if best.obstacle:
        reason = "Runs fail in the direction that it wants to take. " + best.obstacle
    elif best.status != "runs":
        reason = (
            "No step improves it although the gradient says that one should. Run "
            "ebt.check_gradients at these values, or shorten the cycle."
        )
    yield "The fit did not converge, so the values are not estimates. " + reason


def _wrong_gradients(best: LocalSearch) -> Iterator[str]:
    lines = find_suspects(best.objective.experiment.plan.inputs.model).jumps
    free = best.objective.free
    for k, name in enumerate(free.names if lines else ()):
        limits = Parameter(None, minimum=free.lowest[k], maximum=free.highest[k])
        quantity = VariedQuantity(name, None, np.asarray(best.at.values[k]), limits)
        differences = FiniteDifferences(functools.partial(_moved, best, k), quantity, _WRONG)
        if _WRONG < differences.wide(forgive_one_jump=False).error < np.inf:
            yield (
                f"The gradient by {name} disagrees with finite differences, so estimates and "
                "errors may be wrong. A rate seems to jump where no ebt.Stage or ebt.Condition is "
                "declared. Look at:" + "".join(f"\n    {line}" for line in lines)
            )
            return


def _moved(best: LocalSearch, column: int, distance: float) -> DualRun:
    """The predictions with one parameter moved, from the fit's own compiled program."""
    objective, values = best.objective, best.at.values.copy()
    size = abs(values[column]) or 1.0
    values[column] += distance * size
    (at,) = objective.evaluate(objective.free.points(values)[None])
    units = objective.by_output(lambda name, family, own: np.abs(best.at.means[own]).max() or 1.0)
    return DualRun({"": at.means / units}, {"": at.jacobian[:, column] * size / units}, at.failure)


def _impossible(best: LocalSearch) -> Iterator[str]:
    seen = best.objective.observations
    positions = np.flatnonzero((best.at.means <= best.objective.floors) & (seen.value > 0))
    if positions.size:
        others = f" and {positions.size - 1} more" if positions.size > 1 else ""
        yield (
            f"The model gives 0 where something was observed ({seen.place(positions[0])}{others})"
            ", which this error cannot explain. That distorts the likelihood and the scale. "
            "Change the start, join size classes, or leave those values out."
        )


def _late_start(best: LocalSearch) -> Iterator[str]:
    experiment = best.objective.experiment
    first, last = experiment.plan.times[[0, -1]]
    if not experiment.start_time_is_given and 0 < first <= last / 2:
        yield advice(
            f"The run starts at the data's first time, {first:g}. If the start is the state at "
            f"time 0, pass `start_time=0`; `start_time={first:g}` confirms the present choice."
        )


def _on_bounds(best: LocalSearch) -> Iterator[str]:
    free, values = best.objective.free, best.at.values
    reached = values + best.predicted_gain()[1] * free.sizes(values)
    slack = _AT_BOUND * free.sizes(values)
    for ends in (free.lowest, free.highest):
        is_there = (abs(values - ends) < slack) & (abs(reached - ends) < slack * _AT_BOUND)
        for k in np.flatnonzero(is_there):
            yield (
                f"{free.names[k]} is at the end of its range, {ends[k]:g}, where standard "
                "errors are a rough guide only. Use its profile, or fix it there."
            )


def _undetermined(best: LocalSearch, uncertainty: Uncertainty) -> Iterator[str]:
    from scipy.sparse.csgraph import connected_components

    names, has_effect = best.objective.free.names, uncertainty.has_effect
    relative = uncertainty.errors / best.objective.free.sizes(best.at.values)
    for k in np.flatnonzero(~has_effect):
        yield f"{names[k]} has no effect on the observed outputs here, so it is not estimated."
    limit = np.where(relative > 0.5, _NEARLY_COLLINEAR, _COLLINEAR)  # a precise value may pass
    is_tangled = has_effect & (uncertainty.inflation > limit)
    # Each is joined to its closest partner, and to any other that is nearly as close.
    closeness = np.abs(uncertainty.correlations - np.eye(len(names)))
    links = is_tangled[:, None] & (closeness >= 0.9 * closeness.max(axis=1, keepdims=True))
    groups = connected_components(links, directed=False)[1]
    for group in dict.fromkeys(groups[is_tangled]):
        yield (
            f"The data cannot tell {listed(names[k] for k in np.flatnonzero(groups == group))} "
            "apart: a change in one is made up for by the rest. Fix one, or observe another output."
        )
    for k in np.flatnonzero(has_effect & (relative > 1) & ~np.isin(groups, groups[is_tangled])):
        yield f"The data say little about {names[k]}: its standard error exceeds its size."


def _misfit(best: LocalSearch) -> Iterator[str]:
    """Signs that the errors are not as assumed, at odds of about 1 in 1000.

    Of n sound residuals, the autocorrelation at lag 1 has a standard deviation of 1 / √n, and the
    mean square one of √(2 / n).
    """
    objective, seen = best.objective, best.objective.observations
    residuals = objective.residuals(best.at, best.scales)
    for name, own in objective.experiment.positions.items():
        family, r = objective.experiment.families[name], residuals[own]
        series = seen.series[own]
        follows = (np.diff(seen.size_class[own]) == 0) & (series[1:] == series[:-1])
        lagged = np.sum((r[1:] * r[:-1])[follows]) / (r @ r or 1.0)
        if lagged > max(_LEAST_CORRELATION, 3.1 / np.sqrt(len(r))) and r @ r > 0.01 * len(r):
            yield (
                f"Successive residuals of {name} are correlated ({lagged:.2f}): the model misses "
                "some of the pattern, and the standard errors are too small."
            )
        telling = r[best.at.means[own] > 1] if family.counts else r
        if name in objective.estimated_scales or not telling.size:
            continue
        if (excess := np.mean(telling**2)) > max(_LEAST_EXCESS, 1 + 6 / np.sqrt(len(telling))):
            remedy = "Estimate its scale." if family.has_scale else 'Try "negative_binomial".'
            yield (
                f"{name} varies {excess:.1f} times as much as its {family.name} error allows, so "
                f"the standard errors are too small. {remedy}"
            )
