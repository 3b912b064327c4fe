"""What a user should know before trusting a fit."""

import functools
from collections.abc import Iterator

import numpy as np

from ..._errors import advice
from ..._model.fields import Parameter
from ..._text import listed
from ..gradients.differences import Differences
from ..gradients.quantities import Quantity
from ..gradients.runs import Sample
from ..gradients.suspects import find_suspects
from .descent import Climber
from .uncertainty import Uncertainty

_WRONG = 0.1  # the relative error of a gradient


def diagnose(best: Climber, uncertainty: Uncertainty, starts: int, agreed: int) -> list[str]:
    found = [*_convergence(best), *_wrong_gradients(best), *_impossible(best), *_late_start(best)]
    if agreed == 1 < starts:
        found.append(
            f"Only one of {starts} starts reached this optimum, so there may be a better one. "
            + advice("Fit again from here, or raise `starts=`.")
        )
    if best.ending == "converged":
        found += [*_on_bounds(best), *_undetermined(best, uncertainty), *_misfit(best)]
    return found


def _convergence(best: Climber) -> Iterator[str]:
    if best.ending == "converged":
        return
    reason = advice(f"It used all {best.runs} runs; raise `max_runs=`, or fit again from here.")
    if best.obstacle:
        reason = "Runs fail in the direction that it wants to take. " + best.obstacle
    elif best.ending != "runs":
        reason = (
            "No step improves it although the gradient says that one should. Run "
            "ebt.check_gradients at these values, or shorten the cycle."
        )
    yield "The fit did not converge, so the values are not estimates. " + reason


def _wrong_gradients(best: Climber) -> Iterator[str]:
    lines = find_suspects(best.problem.experiment.plan.inputs.model).jumps
    unknowns = best.problem.unknowns
    for k, name in enumerate(unknowns.names if lines else ()):
        limits = Parameter(None, minimum=unknowns.lowest[k], maximum=unknowns.highest[k])
        quantity = Quantity(name, None, np.asarray(best.at.values[k]), limits)
        differences = Differences(functools.partial(_moved, best, k), quantity, _WRONG)
        if _WRONG < differences.wide(forgive_one_jump=False).error < np.inf:
            yield (
                f"The gradient by {name} disagrees with finite differences, so estimates and "
                "errors may be wrong. A rate seems to jump where no ebt.Stage or ebt.Condition is "
                "declared. Look at:" + "".join(f"\n    {line}" for line in lines)
            )
            return


def _moved(best: Climber, column: int, distance: float) -> Sample:
    """The predictions with one unknown moved, from the fit's own compiled program."""
    problem, values = best.problem, best.at.values.copy()
    size = abs(values[column]) or 1.0
    values[column] += distance * size
    (at,) = problem.evaluate(problem.unknowns.points(values)[None])
    units = problem.by_output(lambda name, family, own: np.abs(best.at.means[own]).max() or 1.0)
    return Sample({"": at.means / units}, {"": at.jacobian[:, column] * size / units}, at.failure)


def _impossible(best: Climber) -> Iterator[str]:
    seen = best.problem.observations
    positions = np.flatnonzero((best.at.means <= best.problem.floors) & (seen.value > 0))
    if positions.size:
        others = f" and {positions.size - 1} more" if positions.size > 1 else ""
        yield (
            f"The model gives 0 where something was observed ({seen.place(positions[0])}{others})"
            ", which this error cannot explain. That distorts the likelihood and the scale. "
            "Change the start, join size classes, or leave those values out."
        )


def _late_start(best: Climber) -> Iterator[str]:
    experiment = best.problem.experiment
    first, last = experiment.plan.times[[0, -1]]
    if not experiment.start_time_is_given and 0 < first <= last / 2:
        yield advice(
            f"The run starts at the data's first time, {first:g}. If the start is the state at "
            f"time 0, pass `start_time=0`; `start_time={first:g}` confirms the present choice."
        )


def _on_bounds(best: Climber) -> Iterator[str]:
    unknowns, values = best.problem.unknowns, best.at.values
    reached = values + best.prospect()[1] * unknowns.sizes(values)
    for ends in (unknowns.lowest, unknowns.highest):
        slack = 1e-3 * unknowns.sizes(values)
        for k in np.flatnonzero((abs(values - ends) < slack) & (abs(reached - ends) < slack / 1e3)):
            yield (
                f"{unknowns.names[k]} is at the end of its range, {ends[k]:g}, where standard "
                "errors are a rough guide only. Use its profile, or fix it there."
            )


def _undetermined(best: Climber, uncertainty: Uncertainty) -> Iterator[str]:
    from scipy.sparse.csgraph import connected_components

    names, (errors, correlations, inflation, has_effect, _) = (
        best.problem.unknowns.names,
        uncertainty,
    )
    relative = errors / best.problem.unknowns.sizes(best.at.values)
    for k in np.flatnonzero(~has_effect):
        yield f"{names[k]} has no effect on the observed outputs here, so it is not estimated."
    is_tangled = has_effect & ((inflation > 1e6) | ((inflation > 25) & (relative > 0.5)))
    # Each is joined to its closest partner, and to any other that is nearly as close.
    closeness = np.abs(correlations - np.eye(len(names)))
    links = is_tangled[:, None] & (closeness >= 0.9 * closeness.max(axis=1, keepdims=True))
    groups = connected_components(links, directed=False)[1]
    for group in dict.fromkeys(groups[is_tangled]):
        yield (
            f"The data cannot tell {listed(names[k] for k in np.flatnonzero(groups == group))} "
            "apart: a change in one is made up for by the rest. Fix one, or observe another output."
        )
    for k in np.flatnonzero(has_effect & (relative > 1) & ~np.isin(groups, groups[is_tangled])):
        yield f"The data say little about {names[k]}: its standard error exceeds its size."


def _misfit(best: Climber) -> Iterator[str]:
    """Signs that the errors are not as assumed, at odds of about 1 in 1000."""
    problem, seen = best.problem, best.problem.observations
    residuals = problem.residuals(best.at, best.scales)
    for name, own in problem.experiment.members.items():
        family, r = problem.experiment.families[name], residuals[own]
        follows = (np.diff(seen.size_class[own]) == 0) & (
            seen.series[own][1:] == seen.series[own][:-1]
        )
        lagged = np.sum((r[1:] * r[:-1])[follows]) / (r @ r or 1.0)
        if lagged > max(0.3, 3.1 / np.sqrt(len(r))) and r @ r > 0.01 * len(r):
            yield (
                f"Successive residuals of {name} are correlated ({lagged:.2f}): the model misses "
                "some of the pattern, and the standard errors are too small."
            )
        telling = r[best.at.means[own] > 1] if family.counts else r
        if name in problem.estimated_scales or not telling.size:
            continue
        if (excess := np.mean(telling**2)) > max(1.5, 1 + 6 / np.sqrt(len(telling))):
            remedy = "Estimate its scale." if family.has_scale else 'Try "negative_binomial".'
            yield (
                f"{name} varies {excess:.1f} times as much as its {family.name} error allows, so "
                f"the standard errors are too small. {remedy}"
            )
