"""Plots of adaptive dynamics: fitness, invasibility, singular strategies and trait trajectories."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._analysis.evolution.evolution import Evolution
from .._analysis.evolution.fitness import fitness_along
from .._analysis.evolution.invasibility import Invasibility
from .._analysis.evolution.landscape import NEUTRAL, Section
from .._analysis.evolution.singular import MEANINGS, SingularStrategy, fitness_around
from .._analysis.evolution.singular_curve import SingularCurve
from .._model.model import Model
from ._axes import axes_or_new, label, pyplot
from ._runs import panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_INVADES, _COEXIST = "#9ecae1", "#2171b5"


def invasion_fitness(
    model: Model, ranges: Mapping[str, Sequence[float]], *, ax: "Axes | None" = None, **options: Any
) -> "Axes":
    """The fitness of mutants over the range of one trait, among the model's own residents.

    `options` are those of `ebt.invasion_fitness`.
    """
    return _draw_section(fitness_along(model, ranges, **options), ax)


def singular_strategy(
    result: SingularStrategy, trait: str | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """The fitness of mutants near a singular strategy, along one trait; by default the first."""
    ax = _draw_section(fitness_around(result, trait), ax)
    ax.set_title(result.kind)
    return ax


def invasibility(result: Invasibility, *, ax: "Axes | None" = None) -> "Axes":
    """The pairwise invasibility plot: shaded where the mutant invades, dark where both do."""
    if ax is None:
        ax = pyplot().subplots(figsize=(5.5, 5.5), layout="constrained")[1]
    ax, values = axes_or_new(ax), result.values
    # Divided by the distance from the diagonal, fitness keeps only the zeros that are off it.
    distance = values[None, :] - values[:, None]
    excess = np.clip(result.fitness - NEUTRAL[result.measure], -1e100, 1e100)
    slopes = excess / np.where(distance == 0, np.nan, distance)
    up, down = np.diagonal(slopes, 1), np.diagonal(slopes, -1)
    np.fill_diagonal(slopes, (np.append(up, down[-1]) + np.append(up[0], down)) / 2)
    fine, slopes = _refined(values, slopes)
    invades = slopes * (fine[None, :] - fine[:, None]) > 0
    regions = {
        "mutant invades": (invades, _INVADES),
        "each invades": (invades & invades.T, _COEXIST),
    }
    regions["no resident"] = (np.isnan(slopes), "0.85")
    for name, (region, colour) in regions.items():
        if region.any():
            ax.contourf(fine, fine, 1.0 * region.T, levels=[0.5, 1.5], colors=[colour])
            ax.fill([], [], color=colour, label=name)
    if result.unstable.any():
        heights, edge = np.where(result.unstable, 0.012, np.nan), ax.get_xaxis_transform()
        ax.plot(values, heights, "|", color="#d55e00", transform=edge, label="unstable resident")
    ax.plot(values[[0, -1]], values[[0, -1]], color="black", linewidth=0.8)
    x, y = (label(f"{result.trait} of the {who}", result.unit) for who in ("resident", "mutant"))
    ax.set(xlabel=x, ylabel=y, xlim=values[[0, -1]], ylim=values[[0, -1]], aspect="equal")
    if ax.get_legend_handles_labels()[0]:
        ax.legend(
            fontsize="small", loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, frameon=False
        )
    return ax


def singular_curve(
    result: SingularCurve, output: str | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """A trait or an output along the parameter, in a colour for each kind of singular strategy."""
    name, output, ax = result.parameter, output or result.traits[0], axes_or_new(ax)
    labelled = set()
    for branch in result.branches:
        kinds = np.array(branch.kinds)
        for kind in dict.fromkeys(branch.kinds):
            own = kinds == kind
            own[1:] |= own[:-1].copy()  # so that the stretches meet
            line = "--" if kind in ("repeller", "garden-of-eden") else "-"
            colour, text = f"C{list(MEANINGS).index(kind)}", None if kind in labelled else kind
            ax.plot(branch[name], np.where(own, branch[output], np.nan), line, c=colour, label=text)
            labelled.add(kind)
    for point in result.points:
        ax.plot(point[name], point[output], "o", color="black", markersize=5)
    ax.set(xlabel=label(name, result.units[name]), ylabel=label(output, result.units[output]))
    ax.legend(fontsize="small")
    return ax


def evolution(
    result: Evolution, outputs: Sequence[str] | None = None, *, ax: Any = None
) -> "list[Axes]":
    """Traits or outputs over evolutionary time, each in a panel; by default the traits.

    Args:
        ax: one axes for each.
    """
    outputs = [outputs] if isinstance(outputs, str) else list(outputs or result.traits)
    columns = [result[name] for name in outputs]
    axes = panels(ax, len(outputs), "evolutionary time")
    for panel, name, values in zip(axes, outputs, columns, strict=True):
        panel.plot(result.times, values)
        panel.set_ylabel(label(name, result.units[name]))
    return axes


def _draw_section(section: Section, ax: "Axes | None") -> "Axes":
    ax, neutral = axes_or_new(ax), NEUTRAL[section.measure]
    x, y = section.mutants, np.where(np.isfinite(section.fitness), section.fitness, np.nan)
    ax.axhline(neutral, color="0.5", linewidth=0.8)
    ax.plot(x, y)
    if np.any(invades := y > neutral):
        ax.fill_between(x, neutral, y, invades, interpolate=True, color=_INVADES, label="invades")
    ax.plot(section.resident, neutral, "o", color="black", markersize=5, label="resident")
    ax.set_xlabel(label(f"{section.trait} of the mutant", section.unit))
    ax.set_ylabel(section.measure.replace("_", " ") + " of the mutant")
    ax.legend(fontsize="small")
    return ax


def _refined(values: np.ndarray, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A square table, interpolated linearly onto about as many values as a plot has pixels."""
    from scipy.interpolate import RegularGridInterpolator

    fine = np.linspace(values[0], values[-1], 600)
    grid = np.stack(np.meshgrid(fine, fine, indexing="ij"), axis=-1)
    return fine, RegularGridInterpolator((values, values), table)(grid)
