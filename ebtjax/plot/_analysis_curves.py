"""Bifurcation diagrams in one parameter, and boundaries in two."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._analysis.continuation.boundary import Boundary
from .._analysis.continuation.results import Branch, Diagram
from ._axes import axes_or_new, label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARKERS = {"invasion": "o", "fold": "s", "hopf": "^", "flip": "D"}
_STYLES = {"existence": "-", "hopf": "--", "fold": "-.", "flip": ":"}


def continuation(result: Diagram, output: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
    """An output along the parameter: solid where stable, dashed where not, with special points."""
    (name,), ax = result.parameters, axes_or_new(ax)
    output = output or list(result.units)[1]
    colours: dict[str, str] = {}
    for branch in result.branches:
        text = None if branch.label in colours else branch.label
        colour = colours.setdefault(branch.label, f"C{len(colours)}")
        _draw(ax, branch, name, output, {"color": colour, "label": text}, {"linestyle": "--"})
    for kind, marker in _MARKERS.items():
        points = [(p[name], p[output]) for p in result.points if p.kind == kind]
        if points:
            ax.plot(*np.transpose(points), marker, color="black", markersize=5, label=_title(kind))
    ax.set(xlabel=label(name, result.units[name]), ylabel=label(output, result.units[output]))
    ax.legend(fontsize="small")
    return ax


def boundary(*boundaries: Boundary, ax: "Axes | None" = None) -> "Axes":
    """Boundaries in the plane of their two parameters, faint where both sides are unstable."""
    ax = axes_or_new(ax)
    x, y = boundaries[0].parameters
    for each in boundaries:
        for number, branch in enumerate(each.branches):
            text = None if number else _title(each.kind)
            style = {"color": "black", "linestyle": _STYLES[each.kind], "label": text}
            _draw(ax, branch, x, y, style, {"alpha": 0.3})
    ax.set(xlabel=label(x, boundaries[0].units[x]), ylabel=label(y, boundaries[0].units[y]))
    if any(each.branches for each in boundaries):
        ax.legend(fontsize="small")
    return ax


def _draw(
    ax: "Axes", branch: Branch, x: str, y: str, style: dict[str, Any], unstable: dict[str, Any]
) -> None:
    stable = np.ones(len(branch), bool) if branch.stable is None else branch.stable
    ax.plot(branch[x], np.where(stable, branch[y], np.nan), **style)
    # An unstable stretch runs up to the special points at its ends.
    reached = ~stable | np.append(~stable[1:], False) | np.append(False, ~stable[:-1])
    ax.plot(branch[x], np.where(reached, branch[y], np.nan), **dict(style, **unstable, label=None))


def _title(kind: str) -> str:
    return "Hopf" if kind == "hopf" else kind
