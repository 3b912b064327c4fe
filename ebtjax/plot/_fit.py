"""Plots of fits, profile likelihoods and sensitivities."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._engine.loop.outputs import describe_outputs, output_of
from .._errors import InputError
from .._fitting.gradients.sensitivity import Sensitivity
from .._fitting.inference.profile import Profile
from .._fitting.inference.result import Fit, experiment_of
from .._fitting.likelihood.measurements import HISTOGRAM, class_sizes
from .._model.forcing import Noise
from ._axes import axes_or_new, label, pyplot

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CURVE_POINTS = 400
_FINE = 1 / 80  # of the axis: predictions this close together make a smooth line as they are
_USUAL: dict[str, Any] = {"series": "", "class": 0, "exposure": 1.0}  # columns that may be absent


def fit(result: Fit, *, ax: Any = None) -> np.ndarray:
    """The data and the fitted run above, and the residuals below, with a column for each output.

    Counts are shown per unit of exposure. A composition is pooled over its samples, above a map of
    its residuals by time and class. `ax` and the result are arrays of shape (2, outputs).
    """
    experiment = experiment_of(result)
    table: Any = result.residuals
    names, seen = list(result.errors), experiment.observations
    axes, edges = _grid(ax, len(names)), dict(experiment.plan.program.histograms)
    table = table.assign(**{name: x for name, x in _USUAL.items() if name not in table})
    table = table.assign(time=(seen.time + seen.end) / 2)
    outputs, colours, program = experiment.table.outputs, {}, experiment.plan.program
    wanted = [output for output in outputs.values() if not output.endswith(HISTOGRAM)]
    units = {output.name: output.unit for output in describe_outputs(program)}
    for series, own in table.groupby("series", sort=False):
        dense = np.linspace(result.start_times[series], own["time"].max(), _CURVE_POINTS)
        run = None
        for (name, size_class), rows in own.groupby(["output", "class"], sort=False):
            if experiment.families[name].is_composition:
                continue
            (top, bottom), output, text = axes[:, names.index(name)], outputs[name], str(series)
            line, is_plain = rows["predicted"] / rows["exposure"], experiment.sees_output(name)
            gaps, times = np.diff(rows["time"], prepend=dense[0]), rows["time"]
            if is_plain and gaps.max() > _FINE * np.ptp(dense):  # or it is not worth compiling
                if run is None:
                    run = result.simulate(dense, series=series or None, outputs=wanted)
                times, line = dense, np.asarray(run[output])
                line = line[:, size_class] if line.ndim > 1 else line
            if output.endswith(HISTOGRAM):
                low, high = edges[output.removesuffix(HISTOGRAM)][size_class:][:2]
                text = f"{text} {low:g} to {high:g}".strip()
            colour = colours.setdefault(text, f"C{len(colours) % 10}")
            top.plot(times, line, color=colour, label=text or "fit")
            _observed(top, rows, seen.limit[rows.index], colour)
            bottom.plot(rows["time"], rows["residual"], ".", color=colour)
            top.set_ylabel(label(name, units[output_of(output)] if is_plain else ""))
    for name, (top, bottom) in zip(names, axes.T, strict=True):
        if experiment.families[name].is_composition:
            i_state = outputs[name].removesuffix(HISTOGRAM)
            rows = table[table["output"] == name]
            _composition(rows, class_sizes(edges[i_state]), i_state, top, bottom)
        else:
            _finish(result, name, top, bottom)
        bottom.set_xlabel(label("time", experiment.model.time_unit))
        top.set_title("" if result.ok else "not converged")
    return axes


def curve(
    result: Fit, name: str, *, at: Any = None, series: Any = None, ax: "Axes | None" = None
) -> "Axes":
    """An array, a `Table` or random noise that the fit estimated, in the band of its intervals.

    Args:
        at: the place of each element, such as a size; by default its time or its number.
    """
    table, model = result.curve(name, series=series), experiment_of(result).model
    place = str(table.columns[0])
    x = np.asarray(table[place] if at is None else at, float)
    if x.shape != (len(table),):
        raise InputError(f"at needs one place for each of the {len(table)} values of {name}.")
    ax, forcing = axes_or_new(ax), getattr(model, name.partition(".")[0], None)
    is_held = isinstance(forcing, Noise) or getattr(forcing, "interpolation", "") == "step"
    (line,) = ax.plot(x, table["estimate"], drawstyle="steps-post" if is_held else "default")
    style: Any = {"color": line.get_color(), "alpha": 0.25, "linewidth": 0}
    style |= {"step": "post" if is_held else None, "label": f"{100 * result.level:g}% interval"}
    ax.fill_between(x, table["low"], table["high"], **style)
    x_label = label(place, model.time_unit if place == "time" else "") if at is None else ""
    ax.set(xlabel=x_label, ylabel=label(name, table["unit"].to_numpy()[0]))
    ax.legend()
    return ax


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


def _observed(ax: "Axes", rows: Any, limits: np.ndarray, colour: str) -> None:
    """A value below its limit of detection is a triangle at that limit."""
    is_below = rows["observed"] <= limits
    for own, marker in ((rows[~is_below], "."), (rows[is_below], "v")):
        if len(own):
            ax.plot(own["time"], own["observed"] / own["exposure"], marker, color=colour)


def _composition(rows: Any, sizes: np.ndarray, i_state: str, top: "Axes", bottom: "Axes") -> None:
    pooled = rows.groupby("class")[["observed", "predicted"]].sum() / rows["observed"].sum()
    top.plot(sizes[pooled.index], pooled["predicted"], color="C0")
    top.plot(sizes[pooled.index], pooled["observed"], ".", color="C0")
    top.set(xlabel=i_state, ylabel=f"{rows['output'].iloc[0]}, pooled share")
    style: Any = {"cmap": "RdBu_r", "vmin": -3, "vmax": 3, "marker": "s", "s": 14}
    dots = bottom.scatter(rows["time"], sizes[rows["class"]], c=rows["residual"], **style)
    bottom.set_ylabel(i_state)
    bottom.figure.colorbar(dots, ax=bottom, label="residual")


def _grid(ax: Any, columns: int) -> np.ndarray:
    if ax is None:
        return pyplot().subplots(
            2, columns, squeeze=False, height_ratios=(2, 1), layout="constrained",
            figsize=(2.5 + 4.5 * columns, 5),
        )[1]  # fmt: skip
    if np.size(ax) != 2 * columns:
        raise InputError(f"This plot needs axes in 2 rows and {columns} column(s), one an output.")
    return np.reshape(ax, (2, columns))


def _finish(result: Fit, output: str, top: "Axes", bottom: "Axes") -> None:
    bottom.axhline(0, color="grey", linewidth=0.5)
    bottom.set(ylabel="residual", xlim=top.get_xlim())
    if result.errors[output] == "lognormal":
        top.set_yscale("log")
    if len(top.get_legend_handles_labels()[0]) > 1:
        top.legend(fontsize="small")
