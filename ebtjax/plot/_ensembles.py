"""Plots of an ensemble: bands over time, and maps over its parameters."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._ensemble.result import Ensemble
from .._ensemble.sobol import SobolIndices
from .._errors import InputError, advice, unknown_name
from ._axes import axes_or_new, label
from ._runs import cell_edges, chosen_outputs, panels, series

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STATISTICS = {
    "mean": lambda x, times: np.trapezoid(x, times) / np.ptp(times) if len(times) > 1 else x[:, 0],
    "min": lambda x, times: x.min(axis=1),
    "max": lambda x, times: x.max(axis=1),
    "final": lambda x, times: x[:, -1],
}
_FAILED = "0.75"


def bands(
    runs: Ensemble,
    outputs: str | Sequence[str] | None = None,
    *,
    levels: Sequence[float] = (0.5, 0.9),
    ax: Any = None,
) -> "list[Axes]":
    """The members' median over time, in bands that hold these shares of them.

    Members that failed are left out, and the title counts them.

    Args:
        ax: one axes for each output.
    """
    _check_ensemble(runs)
    if not all(0 < level <= 1 for level in levels):
        raise InputError(f"Each level is a share above 0 and up to 1, not {levels}.")
    names, ok = chosen_outputs(runs, outputs), np.asarray(runs.ok)
    if not ok.any():
        raise InputError("Every member failed, so there is nothing to plot. " + runs.message)
    axes = panels(ax, len(names), label("time", runs.units["time"]))
    for name, panel in zip(names, axes, strict=True):
        values = series(runs, name)[ok]
        median = panel.plot(runs.times, np.median(values, axis=0), label="median")[0]
        for k, level in enumerate(sorted(levels)):
            lower, upper = np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=0)
            style = {"color": median.get_color(), "alpha": 0.35 / (k + 1), "linewidth": 0}
            panel.fill_between(runs.times, lower, upper, label=f"{100 * level:g}%", **style)
        panel.set_ylabel(label(name, runs.units[name]))
    failed = f"; {np.sum(~ok)} failed" if runs.failures else ""
    axes[0].set_title(f"{ok.sum()} members{failed}", loc="left")
    axes[0].legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=4, frameon=False, borderpad=0)
    return axes


def parameter_map(
    runs: Ensemble,
    output: str | None = None,
    *,
    x: str | None = None,
    y: str | None = None,
    statistic: str = "mean",
    after: float | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """One number for each member, over one parameter or two. Failed members are grey.

    A grid is drawn as cells, and any other design as points.

    Args:
        output: an output or a value of the summary; by default a population's number.
        x, y: the parameters; by default the first two that vary. With `x` alone it is a curve.
        statistic: what to take of an output over time: "mean", "min", "max" or "final".
        after: the time from which it is taken; by default the middle of the run.
    """
    _check_ensemble(runs)
    varying = {n: np.asarray(v) for n, v in runs.parameters.items() if np.ndim(v) == 1}
    names = [name for name in (x, y) if name] or [n for n, v in varying.items() if np.ptp(v)][:2]
    for name in (name for name in names if name not in varying):
        raise InputError(unknown_name("parameter of this ensemble", name, varying))
    if not names:
        raise InputError("No parameter varies in this ensemble, so there is no map.")
    output = output or chosen_outputs(runs, None)[-1]
    values, text = _one_each(runs, output, statistic, after)
    ax = axes_or_new(ax)
    columns = [varying[name] for name in names]
    if len(names) == 1:
        order = np.argsort(columns[0])
        is_curve = len(varying) == 1 and len(np.unique(columns[0])) == len(values)
        ax.plot(columns[0][order], values[order], ".-" if is_curve else ".")
        ax.set_ylabel(text)
        ax.set_xscale(scale_of(columns[0]))
    else:
        ax.figure.colorbar(draw_map(ax, columns[0], columns[1], values), ax=ax, label=text)
        ax.set_ylabel(label(names[1], runs.units[names[1]]))
    ax.set_xlabel(label(names[0], runs.units[names[0]]))
    if runs.failures:
        ax.set_title(f"{sum(runs.failures.values())} of {len(runs)} members failed", loc="left")
    return ax


def sobol_indices(
    result: SobolIndices, summary: str | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """One summary's first-order and total indices, with their intervals; by default the first's."""
    summary, names = summary or result.runs.keys()[0], list(result.runs.parameters)
    indices = np.array([result[summary, name] for name in names]).reshape(-1, 2, 3)
    ax = axes_or_new(ax)
    for k, kind in enumerate(("first order", "total")):
        places = np.arange(len(names)) + 0.4 * (k - 0.5)
        ax.bar(places, indices[:, k, 0], 0.4, label=kind)
        ax.vlines(places, indices[:, k, 1], indices[:, k, 2], color="k")
    ax.set_xticks(range(len(names)), names)
    ax.set_ylabel(f"share of the variance of {summary}")
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False)
    return ax


def draw_map(ax: "Axes", x: np.ndarray, y: np.ndarray, values: np.ndarray, **style: Any) -> Any:
    """Colour the cells of a full grid, or else points. NaN is grey."""
    from matplotlib import colormaps

    style["cmap"] = style.get("cmap", colormaps["viridis"]).with_extremes(bad=_FAILED)
    (xs, column), (ys, row) = (np.unique(each, return_inverse=True) for each in (x, y))
    ax.set(xscale=scale_of(xs), yscale=scale_of(ys))
    if not len(values) == len(xs) * len(ys) == len(np.unique(row * len(xs) + column)):
        size = float(np.clip(2e4 / len(values), 2, 40))
        return ax.scatter(x, y, size, values, plotnonfinite=True, linewidths=0, **style)
    cells = np.empty((len(ys), len(xs)))
    cells[row, column] = values
    edges = (
        np.exp(cell_edges(np.log(each))) if scale_of(each) == "log" else cell_edges(each)
        for each in (xs, ys)
    )
    return ax.pcolormesh(*edges, cells, rasterized=True, **style)


def scale_of(values: np.ndarray) -> Any:
    """ "log" for values that span a decade and are spread more evenly on that scale."""
    values = np.unique(values)
    if len(values) < 3 or values[0] <= 0 or values[-1] < 10 * values[0]:
        return "linear"
    even = np.linspace(0, 1, len(values))
    linear, log = (np.abs((v - v[0]) / np.ptp(v) - even).max() for v in (values, np.log(values)))
    return "log" if log < linear else "linear"


def _check_ensemble(runs: Any) -> None:
    if not isinstance(runs, Ensemble):
        raise InputError(
            f"This plot needs the result of ebt.ensemble, not a {type(runs).__name__}."
        )


def _one_each(
    runs: Ensemble, output: str, statistic: str, after: float | None
) -> tuple[np.ndarray, str]:
    if statistic not in _STATISTICS:
        raise InputError(unknown_name("statistic", statistic, _STATISTICS))
    if np.ndim(runs[output]) == 1:
        return np.asarray(runs[output]), label(output, runs.units[output])
    times = runs.times
    late = times >= ((times[0] + times[-1]) / 2 if after is None else after)
    if not late.any():
        raise InputError(advice(f"The run ends at {times[-1]:g}, before `after={after:g}`."))
    values = _STATISTICS[statistic](series(runs, output)[:, late], times[late])
    span = "" if statistic == "final" else f", time {times[late][0]:g} to {times[-1]:g}"
    text = f"{statistic} {label(output, runs.units[output])}{span}"
    return np.where(runs.ok, values, np.nan), text
