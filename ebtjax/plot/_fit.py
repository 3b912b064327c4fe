"""Plots of fits, profile likelihoods and sensitivities."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._errors import InputError
from .._fitting.estimation.profile import Profile
from .._fitting.estimation.result import Fit
from .._fitting.gradients.sensitivity import Sensitivity
from ._axes import axes_or_new, label, pyplot

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CURVE_POINTS = 400
_USUAL: dict[str, Any] = {"series": "", "class": 0, "exposure": 1.0}  # columns that may be absent


def fit(result: Fit, *, ax: Any = None) -> np.ndarray:
    """The data and the fitted run above, and the residuals below, with a column for each output.

    Counts are shown per unit of exposure. `ax` and the result are arrays of shape (2, outputs).
    """
    outputs = list(result.errors)
    table: Any = result.residuals
    axes = _grid(ax, len(outputs))
    table = table.assign(**{name: x for name, x in _USUAL.items() if name not in table})
    colours: dict[str, str] = {}
    for series, own in table.groupby("series", sort=False):
        dense = np.linspace(result.start_times[series], own["time"].max(), _CURVE_POINTS)
        run = result.simulate(dense, series=series or None, outputs=_plain(outputs))
        for (output, size_class), rows in own.groupby(["output", "class"], sort=False):
            top, bottom = axes[:, outputs.index(output)]
            curve, name = np.asarray(run[output]), str(series)
            if curve.ndim > 1:
                edges = run.edges(output.removesuffix("_histogram"))[size_class:]
                curve, name = curve[:, size_class], f"{name} {edges[0]:g} to {edges[1]:g}".strip()
            colour = colours.setdefault(name, f"C{len(colours) % 10}")
            top.plot(dense, curve, color=colour, label=name or "fit")
            top.plot(rows["time"], rows["observed"] / rows["exposure"], ".", color=colour)
            bottom.plot(rows["time"], rows["residual"], ".", color=colour)
            top.set_ylabel(label(output, run.units[output]))
            bottom.set(xlabel=label("time", run.units["time"]), ylabel="residual")
    for output, (top, bottom) in zip(outputs, axes.T, strict=True):
        _finish(result, output, top, bottom)
    return axes


def profile(result: Profile, *, ax: "Axes | None" = None) -> "Axes":
    """The fall of the log-likelihood from its maximum, and the interval that this gives."""
    ax = axes_or_new(ax)
    cut = result.threshold - result.maximum
    ax.plot(result.values, result.log_likelihood - result.maximum, ".-")
    ax.axhline(cut, color="grey", linestyle="--", label=f"{100 * result.level:g}% interval")
    for end in result.interval:
        if result.values[0] <= end <= result.values[-1]:
            ax.axvline(end, color="grey", linestyle=":")
    ax.set(xlabel=label(result.name, result.unit), ylabel="log-likelihood below the maximum")
    ax.set_ylim(bottom=max(ax.get_ylim()[0], 4 * cut), top=max(-cut / 5, ax.dataLim.y1))
    ax.legend()
    return ax


def sensitivity(
    result: Sensitivity, output: str | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """One output's relative sensitivity to each parameter over time; by default the first's."""
    output = result.outputs[0] if output is None else output
    changes = [None] if result.change is None else np.ravel(result.change)
    curves = {name: result[output, name] for name in result.parameters}
    if any(x.size != len(changes) * len(result.times) for x in curves.values()):
        raise InputError(f"{output} has several values at each time. Plot its columns yourself.")
    ax = axes_or_new(ax)
    for k, (name, values) in enumerate(curves.items()):
        for j, (change, row) in enumerate(zip(changes, np.atleast_2d(values), strict=True)):
            text = name if change is None else f"{name} {100 * change:+g}%"
            style = ("-", "--", ":", "-.")[(j + k // 10) % 4]
            ax.plot(result.times, row, style, color=f"C{k % 10}", label=text)
    ax.axhline(0, color="grey", linewidth=0.5)
    ax.set(xlabel=label("time", result.time_unit), ylabel=f"relative sensitivity of {output}")
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def _plain(outputs: list[str]) -> list[str]:
    return [name for name in outputs if not name.endswith("_histogram")]


def _grid(ax: Any, columns: int) -> np.ndarray:
    if ax is None:
        return pyplot().subplots(
            2, columns, sharex=True, squeeze=False, height_ratios=(3, 1), layout="constrained",
            figsize=(2.5 + 4.5 * columns, 5),
        )[1]  # fmt: skip
    if np.size(ax) != 2 * columns:
        raise InputError(f"This plot needs axes in 2 rows and {columns} column(s), one an output.")
    return np.reshape(ax, (2, columns))


def _finish(result: Fit, output: str, top: "Axes", bottom: "Axes") -> None:
    bottom.axhline(0, color="grey", linewidth=0.5)
    if result.errors[output] == "lognormal":
        top.set_yscale("log")
    if len(top.get_legend_handles_labels()[0]) > 1:
        top.legend(fontsize="small")
    if not result.ok:
        top.set_title("not converged")
