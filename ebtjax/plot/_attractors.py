"""Plots of attractors found by simulation."""

import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._attractors.result import Attractors
from .._errors import InputError, check_known
from ._axes import axes_or_new, label
from ._ensembles import draw_map, scale_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GREYS = ("0.2", "0.65", "0.45")
_COLOURS = {
    "extinct": "#333333",
    "steady": "#0072b2",
    "cycling": "#e69f00",
    "irregular": "#cc79a7",
    "undecided": "#f4f1e4",
    "failed": "#bfbfbf",
}


def attractors(
    result: Attractors, output: str | None = None, *, beside: Any = None, ax: "Axes | None" = None
) -> "Axes":
    """A bifurcation diagram: an output's minimum and maximum along the parameter that varies.

    Where two parameters vary, it is a map of the verdicts: the output's, if one is named.

    Args:
        beside: a table, or a list of them, to draw in grey under the diagram. Each has a column
            for the parameter and one for the output, as from `ebtjax.io.read_out`.
    """
    numeric = {n: x for n, x in result.parameters.items() if x.dtype.kind == "f" and x.ndim == 1}
    names = [name for name, values in numeric.items() if np.ptp(values)] or list(numeric)[:1]
    if not names:
        raise InputError("The members have no parameter to plot against.")
    tables = (
        [] if beside is None else list(beside) if isinstance(beside, list | tuple) else [beside]
    )
    is_map = len(names) > 1 and result.direction is None
    if not all(hasattr(table, "keys") for table in tables):
        raise InputError("beside takes tables. Read EBTtool's output with ebtjax.io.read_out.")
    if is_map and tables:
        raise InputError(f"A table is drawn along one parameter, but {', '.join(names)} vary.")
    ax = axes_or_new(ax)
    if is_map:
        verdict = result[output].verdict if output else result.verdict
        _verdict_map(ax, numeric[names[0]], numeric[names[1]], verdict)
        ax.set_ylabel(label(names[1], result.units[names[1]]))
    else:
        shared = [name for name in result if all(name in table for table in tables)]
        output = output or (shared or result.keys())[-1]
        _draw_tables(ax, tables, names[0], output)
        _diagram(ax, result, numeric[names[0]], output)
        ax.set_ylabel(label(output, result.units[output]))
    ax.set_xlabel(label(names[0], result.units[names[0]]))
    return ax


def _draw_tables(ax: "Axes", tables: Sequence[Any], parameter: str, output: str) -> None:
    for table, grey in zip(tables, itertools.cycle(_GREYS), strict=False):
        attrs = getattr(table, "attrs", {})
        name = Path(attrs["source"]).name if "source" in attrs else "table"
        # `read_out` calls the column so if it was given no name.
        column = "parameter" if attrs.get("parameter") == "parameter" else parameter
        check_known("column", [column, output], map(str, table.keys()), name)
        if "statistic" in table and "variation" in set(table["statistic"]):
            raise InputError(f"{name} holds variation, not values. Draw the .minmax.out file.")
        ax.plot(table[column], table[output], ".", color=grey, ms=3, label=name, zorder=1)


def _diagram(ax: "Axes", result: Attractors, x: np.ndarray, output: str) -> None:
    own, is_open = result[output], result.verdict == "undecided"
    passes = {"minimum and maximum": ("o", np.ones(len(x), bool))}
    if result.direction is not None:
        passes = {"up": (">", result.direction == "up"), "down": ("<", result.direction == "down")}
    for k, (name, (marker, chosen)) in enumerate(passes.items()):
        for rows, face in ((chosen & ~is_open, f"C{k}"), (chosen & is_open, "none")):
            style = {"marker": marker, "color": f"C{k}", "mfc": face, "ms": 5, "linestyle": ""}
            ends = np.concatenate([own.minimum[rows], own.maximum[rows]])
            ax.plot(np.tile(x[rows], 2), ends, label=None if face == "none" else name, **style)
        ax.vlines(x[chosen], own.minimum[chosen], own.maximum[chosen], color=f"C{k}", alpha=0.2)
    if is_open.any():
        ax.plot([], [], "o", color="0.4", mfc="none", ms=5, label="undecided")
    if (failed := ~result.ok).any():
        floor = np.full(failed.sum(), 0.02)
        ax.plot(x[failed], floor, "kx", transform=ax.get_xaxis_transform(), label="failed")
    ax.set_xscale(scale_of(x))
    ax.legend()


def _verdict_map(ax: "Axes", x: np.ndarray, y: np.ndarray, verdict: np.ndarray) -> None:
    from matplotlib.colors import ListedColormap
    from matplotlib.patches import Patch

    codes = np.array([list(_COLOURS).index(each) for each in verdict], float)
    colours = ListedColormap(list(_COLOURS.values()))
    draw_map(ax, x, y, codes, cmap=colours, vmin=-0.5, vmax=len(_COLOURS) - 0.5)
    shown = [Patch(fc=c, ec="0.5", label=name) for name, c in _COLOURS.items() if name in verdict]
    ax.legend(handles=shown, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
