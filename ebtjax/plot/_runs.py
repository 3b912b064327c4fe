"""Plots of one run: its outputs over time, and its size distribution."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._engine.loop.outputs import output_of
from .._engine.run import Run, curves_of
from .._ensemble.result import Ensemble
from .._errors import InputError, advice, unknown_name
from .._model.blueprint import Blueprint
from .._model.probe import blueprint_of
from ._axes import axes_or_new, label, pyplot

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_PANELS = 6
_MOST_LINES = 100
_MOST_NAMED = 10
_CLASSES = 80
_DECADES = 3


def time_series(
    run: Run, outputs: str | Sequence[str] | None = None, *, ax: Any = None
) -> "list[Axes]":
    """Each output in a panel; by default the environment and each population's number.

    The default has at most six panels, and the populations are the first to get one.
    An output with many species gets a line for each. An ensemble gets a line for each member,
    or for 100 that are evenly spread among more.

    Args:
        ax: one axes for each output.
    """
    names = chosen_outputs(run, outputs)
    axes = panels(ax, len(names), label("time", run.units["time"]))
    for name, panel in zip(names, axes, strict=True):
        panel.set_ylabel(label(name, run.units[name]))
        if _species(run, name) and not np.ndim(run.status):
            lines = panel.plot(run.times, run[name])
            _by_species(panel, lines, run.species(name))
            continue
        rows = np.atleast_2d(series(run, name))
        rows = rows[np.linspace(0, len(rows) - 1, min(len(rows), _MOST_LINES)).round().astype(int)]
        style: Any = (
            {} if len(rows) == 1 else {"linewidth": 1, "alpha": min(1, 3 * len(rows) ** -0.5)}
        )
        panel.plot(run.times, rows.T, **style)
    if isinstance(run, Ensemble) and len(run) <= _MOST_NAMED:
        lines, texts = axes[0].lines[-len(run) :], [_member_name(run, k) for k in range(len(run))]
        axes[0].legend(lines, texts, loc="upper left", bbox_to_anchor=(1, 1), fontsize="small")
    return axes


def distribution(run: Run, i_state: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
    """The density of individuals over time and an i-state, on a logarithmic scale of colour.

    The run needs `histogram=` for this i-state, or `cohorts=True`.
    """
    if np.ndim(run.status):
        raise InputError("This is an ensemble. Pick one member, as runs.member(0).")
    owners = {
        own.qualified(name): (own, name)
        for own in blueprint_of(run.model).layout.populations.values()
        for name in own.units
    }
    if i_state is not None and i_state not in owners:
        raise InputError(unknown_name("i-state", i_state, owners))
    wanted = [i_state] if i_state else list(owners)
    found = [name for name in wanted if f"{name}_histogram" in run]
    found += [name for name in wanted if owners[name][0].qualified("cohort_number") in run]
    if not found:
        raise InputError(
            advice("The run has no size distribution. Run with `histogram=` or `cohorts=True`.")
        )
    population, name = owners[found[0]]
    if f"{found[0]}_histogram" in run:
        edges, counts = run.edges(found[0]), np.asarray(run[f"{found[0]}_histogram"])
    else:
        keys = (population.qualified(f"cohort_{key}") for key in ("number", name, f"{name}_width"))
        edges, counts = _in_classes(*(np.asarray(run[key]) for key in keys))
    finite = np.isfinite(edges)
    density = (counts / np.diff(edges))[:, finite[:-1] & finite[1:]]
    ax, unit = axes_or_new(ax), population.units[name]
    mesh = _draw_density(ax, run.times, edges[finite], density)
    text = f"{label('number', population.number_unit)} per {unit or f'unit of {name}'}"
    ax.figure.colorbar(mesh, ax=ax, label=text, extend="min")
    ax.set(xlabel=label("time", run.units["time"]), ylabel=label(found[0], unit))
    return ax


def chosen_outputs(run: Run, outputs: str | Sequence[str] | None) -> list[str]:
    if outputs is not None:
        return [outputs] if isinstance(outputs, str) else list(outputs)
    blueprint = blueprint_of(run.model)
    main = blueprint.layout.main_outputs
    single = [name for name in run if curves_of(run, [name])]
    names = single if len(single) <= 3 else [name for name in main if name in single] or single
    names = curves_of(run, names) if np.ndim(run.status) else names
    shown = sorted(names, key=lambda name: _rank(blueprint, name))[:_MOST_PANELS]
    return [name for name in names if name in shown] or run.keys()[:1]


def _rank(blueprint: Blueprint, name: str) -> int:
    """Where panels are short, populations come first, and tallies that no rate reads last."""
    if output_of(name) in blueprint.layout.numbers:
        return 0
    reads = [r.environment for own in blueprint.populations.values() for r in own.reads.values()]
    return 1 if name in blueprint.needs["dynamics"].union(*reads) else 2


def series(run: Run, name: str) -> np.ndarray:
    values = np.asarray(run[name])
    if _species(run, name):
        raise InputError(f'{name} has many species. Name one, as "{curves_of(run, [name])[0]}".')
    if values.ndim != np.ndim(run.status) + 1:
        raise InputError(f"{name} does not have one value at each time, so it makes no curve.")
    return values


def panels(ax: Any, count: int, xlabel: str) -> "list[Axes]":
    """Axes above one another, which share their horizontal axis."""
    if ax is None:
        size = (7, 1.4 + 1.9 * count)
        ax = pyplot().subplots(count, sharex=True, figsize=size, layout="constrained")[1]
    axes: list[Axes] = list(np.ravel(ax))
    if len(axes) != count:
        raise InputError(f"This plot needs {count} axes, one for each output. Or name the outputs.")
    axes[-1].set_xlabel(xlabel)
    return axes


def cell_edges(centres: np.ndarray) -> np.ndarray:
    if len(centres) == 1:
        return centres[0] + np.array([-0.5, 0.5]) * (abs(centres[0]) or 1.0)
    middles = (centres[:-1] + centres[1:]) / 2
    return np.concatenate([[2 * centres[0] - middles[0]], middles, [2 * centres[-1] - middles[-1]]])


def _species(run: Run, name: str) -> tuple[str, ...]:
    return run.species(name) if name in set(run) else ()


def _by_species(ax: "Axes", lines: Sequence[Any], names: Sequence[str]) -> None:
    """Where they are many, colours follow their order, and the legend names a few."""
    if len(lines) > _MOST_NAMED:
        for line, shade in zip(lines, np.linspace(0, 0.9, len(lines)), strict=True):
            line.set_color(pyplot().get_cmap("viridis")(shade))
    named = np.linspace(0, len(lines) - 1, 5 if len(lines) > _MOST_NAMED else len(lines))
    entries = [(lines[k], names[k]) for k in named.round().astype(int)]
    place: Any = {"loc": "upper left", "bbox_to_anchor": (1, 1), "fontsize": "small"}
    ax.legend(*zip(*entries, strict=True), title="species", **place)


def _member_name(runs: Ensemble, k: int) -> str:
    values = [f"{name} = {x[k]:.3g}" for name, x in runs.parameters.items() if np.ndim(x) == 1]
    return ", ".join(values) if len(values) in (1, 2) else f"member {k}"


def _in_classes(number: np.ndarray, mean: np.ndarray, width: np.ndarray) -> tuple[Any, Any]:
    """Class edges and counts, with each cohort spread evenly over its width."""
    lower, upper = mean - np.abs(width) / 2, mean + np.abs(width) / 2
    alive = number > 0
    first, last = (lower[alive].min(), upper[alive].max()) if alive.any() else (0.0, 1.0)
    margin = 1e-6 * (last - first) or 0.05 * abs(last) or 1.0
    edges = np.linspace(first - margin, last + margin, _CLASSES + 1)
    span = np.maximum(upper - lower, 1e-3 * margin)
    below = [np.sum(number * np.clip((edge - lower) / span, 0, 1), axis=1) for edge in edges]
    return edges, np.diff(below, axis=0).T


def _draw_density(ax: "Axes", times: np.ndarray, edges: np.ndarray, density: np.ndarray) -> Any:
    from matplotlib.colors import LogNorm

    most = np.max(density, initial=0.0, where=np.isfinite(density)) or 1.0
    shown = np.ma.masked_where(~(1e-12 * most < density.T), density.T)
    norm = LogNorm(most / 10**_DECADES, most)
    return ax.pcolormesh(cell_edges(times), edges, shown, norm=norm, rasterized=True)
