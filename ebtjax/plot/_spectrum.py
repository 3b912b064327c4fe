"""The size spectrum of a population or a community."""

from typing import TYPE_CHECKING

import numpy as np

from .._engine.run import Run
from .._errors import InputError, unknown_name
from .._model.probe import blueprint_of
from .._model.species import SPECIES
from ._axes import axes_or_new, label
from ._runs import _by_species

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CLASSES = 48
_RAREST = 1e-4  # of the thinnest part of the whole spectrum, at the foot of the axis
_DECADES = 12


def size_spectrum(run: Run, i_state: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
    """The density of individuals over an i-state at the run's end, on logarithmic axes.

    Each species gets a line, and their sum a black one. The i-state is by default the first.
    """
    if np.ndim(run.status):
        raise InputError("This is an ensemble. Pick one member, as runs.member(0).")
    layouts = blueprint_of(run.model).layout.populations.values()
    owners = {own.qualified(name): (own, name) for own in layouts for name in own.declared}
    i_state = i_state or next(iter(owners), "")
    if i_state not in owners:
        raise InputError(unknown_name("i-state", i_state, owners))
    own, name = owners[i_state]
    cohorts = run.final.cohorts(own.name)
    number, size, width = (np.abs(cohorts[key]) for key in ("number", name, f"{name}_width"))
    counts = cohorts[name] > 0
    if not (run.ok and counts.any()):
        raise InputError(f"The run ends with nobody of a positive {i_state}. {run.message}")
    width = np.clip(width, 1e-9 * size, size)
    lower, upper = size - width / 2, size + width / 2
    edges = np.geomspace(lower[counts].min(), 1.001 * upper[counts].max(), _CLASSES + 1)
    below = np.clip((edges[:, None] - lower[None, counts]) / width[None, counts], 0, 1)
    each = np.diff(below, axis=0) * number[None, counts] / np.diff(edges)[:, None]
    species = cohorts[SPECIES][counts] if own.species else np.zeros(counts.sum())
    density = each @ (species[:, None] == np.arange(len(own.species) or 1)[None])
    ax, middles, whole = axes_or_new(ax), np.sqrt(edges[:-1] * edges[1:]), density.sum(axis=1)
    if own.species:
        _by_species(ax, ax.plot(middles, density, linewidth=1), own.species)
    ax.plot(middles, whole, color="black")
    unit, foot = own.units[name], _RAREST * np.quantile(whole[whole > 0], 0.1)
    ax.set(xscale="log", yscale="log", xlabel=label(i_state, unit))
    ax.set_ylim(max(foot, whole.max() / 10**_DECADES), 3 * whole.max())
    ax.set_ylabel(f"{label('number', own.number_unit)} per {unit or f'unit of {name}'}")
    return ax
