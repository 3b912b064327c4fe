"""What a user should know before trusting a fit."""

import functools
from collections.abc import Iterator

import numpy as np

from ..._errors import advice
from ..._model.fields import Parameter
from ..._text import listed
from ..estimation.descent import LocalSearch
from ..estimation.quadratic import Quadratic
from ..estimation.scales import lowest_points
from ..gradients.differences import FiniteDifferences
from ..gradients.quantities import VariedQuantity
from ..gradients.runs import DualRun
from ..gradients.suspects import find_suspects
from ..likelihood.measurements import HISTOGRAM
from ..posterior.free_parameters import LONG
from ..posterior.penalties import Smoothness
from .misfit import misfit
from .uncertainty import Uncertainty

_WRONG = 0.1  # the relative error of a gradient
_AT_BOUND = 1e-3  # of a value's size; its step must then end on the bound, to the square of this
_COLLINEAR, _NEARLY_COLLINEAR = 1e6, 25  # variance inflation: errors 1000 and 5 times as large
_MOST_NAMED = 4
_NEARLY_GONE = 3.0  # coordinates above those at which a spread counts as 0


def diagnose(best: LocalSearch, uncertainty: Uncertainty, starts: int, agreed: int) -> list[str]:
    found = [*_convergence(best), *_wrong_gradients(best), *_impossible(best), *_late_start(best)]
    found += _unscattered(best)
    if agreed == 1 < starts:
        found.append(
            f"Only one of {starts} starts reached this optimum, so there may be a better one. "
            + advice("Fit again from here, or raise `starts=`.")
        )
    if best.status == "converged":
        found += [
            *_on_bounds(best),
            *_vanished(best, uncertainty),
            *_undetermined(best, uncertainty),
        ]
        found += misfit(best)
    return found


def _convergence(best: LocalSearch) -> Iterator[str]:
    if best.status == "converged":
        return
    reason = advice("It used all its runs; raise `max_runs=`, or fit again from here.")
    if best.obstacle:
        reason = "Runs fail in the direction that it wants to take. " + best.obstacle
    elif best.status != "runs":
        reason = (
            "No step improves it although the gradient says that one should. Run "
            "ebt.check_gradients at these values, or shorten the cycle."
        )
        if best.objective.experiment.plan.program.adapts:
            reason += advice(" Steps that adapt leave small jumps; `step_error=inf` fixes them.")
    yield "The fit did not converge, so the values are not estimates. " + reason


def _wrong_gradients(best: LocalSearch) -> Iterator[str]:
    lines = find_suspects(best.objective.experiment.plan.inputs.model).jumps
    free = best.objective.free
    moved = np.flatnonzero(free.is_estimated & free.is_in_run & ~free.is_draw) if lines else []
    for k in sorted(map(int, moved), key=lambda k: free.targets[k].quantity.whole.size)[:LONG]:
        name = free.names[k]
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


def _unscattered(best: LocalSearch) -> Iterator[str]:
    """A cohort without width is in one class, and jumps to the next unseen by any gradient."""
    program = best.objective.experiment.plan.program
    sharp = {
        own.layout.qualified(name) + HISTOGRAM
        for population, own in program.blueprint.populations.items()
        for name in own.layout.growing
        if population in program.points and name not in own.clocks
    }
    for own in best.objective.experiment.measurements:
        if own.output in sharp and not own.has_size_cv:
            yield (
                f"In the model all of a cohort have one size, so {own.name} is a few spikes, and "
                + advice("the fit cannot learn about growth from it. Give `size_cv=`, such as 0.1.")
            )


def _moved(best: LocalSearch, column: int, distance: float) -> DualRun:
    """The predictions with one parameter moved, from the fit's own compiled program."""
    objective, values = best.objective, best.at.values.copy()
    size = abs(values[column]) or 1.0
    values[column] += distance * size
    at = objective.evaluate(objective.free.points(values), [column])
    slopes = at.jacobian[:, column] / at.slopes[column]
    units = objective.by_output(best.at, lambda family, means, scale: np.abs(means).max() or 1.0)
    return DualRun({"": at.means / units}, {"": slopes * size / units}, at.failure)


def _impossible(best: LocalSearch) -> Iterator[str]:
    seen = best.objective.observations
    positions = np.flatnonzero(
        (best.at.means <= best.objective.experiment.floors) & (seen.value > 0)
    )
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
    is_moved, slack = free.is_estimated & free.is_in_run, _AT_BOUND * free.sizes(values)
    for ends in (free.lowest, free.highest):
        if (is_there := is_moved & ~free.is_draw & (abs(values - ends) < slack)).any():
            step = Quadratic(best.objective, best.at, np.flatnonzero(is_moved)).value_step
            is_there &= abs(values + step - ends) < slack * _AT_BOUND
        for k, name in _by_array(best, is_there):
            yield (
                f"{name} is at the end of its range, {ends[k]:g}, where standard "
                "errors are a rough guide only. Use its profile, or fix it there."
            )


def _vanished(best: LocalSearch, uncertainty: Uncertainty) -> Iterator[str]:
    objective, free = best.objective, best.objective.free
    if not objective.experiment.random:
        return
    is_low = best.at.point < lowest_points(objective) + _NEARLY_GONE
    is_low |= uncertainty.errors > 2 * best.at.values
    # A curve whose scale is 0 is a straight line, which is nothing to warn of.
    is_low[[own.scale for own in objective.density.penalties if isinstance(own, Smoothness)]] = (
        False
    )
    for k in np.flatnonzero(free.is_estimated & free.is_scale & is_low):
        yield (
            f"{free.names[k]} cannot be told from 0, so its standard error is a rough guide only. "
            + advice("Give it a prior, or a value in `scales=`, or leave that noise out.")
        )


def _undetermined(best: LocalSearch, uncertainty: Uncertainty) -> Iterator[str]:
    """The weights of a network mean nothing one by one, and penalties hold their own columns."""
    from scipy.sparse.csgraph import connected_components

    free, has_effect = best.objective.free, uncertainty.has_effect
    is_penalised = best.objective.density.is_integrated
    is_plain = free.is_estimated & free.is_in_run & ~free.is_weight & ~is_penalised
    relative = uncertainty.errors / free.sizes(best.at.values)
    for _, name in _by_array(best, ~has_effect & is_plain):
        yield f"{name} has no effect on the observed outputs here, so it is not estimated."
    for key in dict.fromkeys(free.keys[is_penalised & np.isinf(uncertainty.errors)]):
        yield f"The data do not fix the level or the slope of the curve {key}, so it has no band."
    if free.is_weight.any() and not has_effect[free.is_weight].any():
        yield "The weights of the network have no effect on the observed outputs here."
    limit = np.where(relative > 0.5, _NEARLY_COLLINEAR, _COLLINEAR)  # a precise value may pass
    is_tangled = is_plain & has_effect & (uncertainty.inflation > limit)
    groups = np.arange(len(free))
    if is_tangled.any():
        # Each is joined to its closest partner, and to any other that is nearly as close.
        closeness = np.abs(uncertainty.correlations - np.eye(len(free)))
        links = is_tangled[:, None] & (closeness >= 0.9 * closeness.max(axis=1, keepdims=True))
        groups = connected_components(links, directed=False)[1]
    tangles = (
        tuple(name for _, name in _by_array(best, groups == group)) for group in groups[is_tangled]
    )
    for names in list(dict.fromkeys(tangles))[:_MOST_NAMED]:
        is_curve = all("[" in name for name in names)
        yield (
            f"The data cannot tell {listed(names)} apart: a change in one is made up for by the "
            "rest. Fix one, or observe another output."
            + (advice(" If they form a curve, name it in `smooth=`.") if is_curve else "")
        )
    is_vague = is_plain & has_effect & (relative > 1) & ~np.isin(groups, groups[is_tangled])
    for _, name in _by_array(best, is_vague):
        yield f"The data say little about {name}: its standard error exceeds its size."


def _by_array(best: LocalSearch, chosen: np.ndarray) -> Iterator[tuple[int, str]]:
    """Each chosen column with its name. Many elements of one array are named together."""
    free = best.objective.free
    for key in dict.fromkeys(free.keys[chosen]):
        own = np.flatnonzero(chosen & (free.keys == key)).tolist()
        if len(own) > _MOST_NAMED:
            yield own[0], f"{free.names[own[0]]} (like {len(own) - 1} more of {key})"
        else:
            yield from ((k, free.names[k]) for k in own)
