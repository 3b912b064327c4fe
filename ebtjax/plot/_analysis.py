"""Plots of a life history, an equilibrium's distribution, and its eigenvalues."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._analysis.equilibrium.equilibrium import Equilibrium, population_of
from .._analysis.life_history.life_history import LifeHistory
from .._analysis.report import per
from .._analysis.stability.stability import Stability
from .._errors import InputError, unknown_name
from ._axes import axes_or_new, label
from ._runs import panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def life_history(
    result: LifeHistory, columns: Sequence[str] | None = None, *, ax: Any = None
) -> "list[Axes]":
    """Columns of `result.to_pandas()` by age, each in a panel.

    Args:
        columns: by default the first i-states, survival, offspring and reproductive value.
        ax: one axes for each column.
    """
    table, units = result.to_pandas(), result.units
    if columns is None:
        states = [name for name in table.columns[1:] if name in units and name != "age"]
        usual = [*states[:-1][:2], "survival", "cumulative_offspring", "reproductive_value"]
        columns = [name for name in usual if name in table]
    columns = [columns] if isinstance(columns, str) else columns
    for name in set(columns) - set(table.columns):
        raise InputError(unknown_name("column", name, table.columns))
    axes = panels(ax, len(columns), label("age", units["age"]))
    for panel, name in zip(axes, columns, strict=True):
        panel.plot(table.iloc[:, 0], table[name])
        panel.set_ylabel(label(name.replace("_", " "), units.get(name, "")))
        for age in filter(np.isfinite, list(result.age_at_stage.values())[1:]):
            panel.axvline(age, color="0.7", linewidth=0.8, zorder=0)
    return axes


def equilibrium(
    result: Equilibrium,
    i_state: str | None = None,
    *,
    population: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The number in each of 80 classes of an i-state, by default the first that is no age."""
    own = population_of(result, population)
    units = own.layout.units
    i_state = i_state or next((name for name in units if name not in own.clocks), next(iter(units)))
    if i_state not in units:
        raise InputError(unknown_name("i-state", i_state, units))
    cohorts = {name: np.asarray(x) for name, x in result.cohorts(own.layout.name).items()}
    ax = axes_or_new(ax)
    ax.set(xlabel=label(i_state, units[i_state]), ylabel=label("number", own.layout.number_unit))
    is_common = cohorts["number"] > 1e-9 * cohorts["number"].sum()
    if not is_common.any():
        ax.text(0.5, 0.5, result.message, ha="center", transform=ax.transAxes)
        return ax
    number, mean, width = (cohorts[n][is_common] for n in ("number", i_state, f"{i_state}_width"))
    # Each cohort is spread evenly over its width.
    points = mean[:, None] + np.outer(width, np.linspace(-0.495, 0.495, 100))
    ax.hist(points.ravel(), 80, weights=np.repeat(number / 100, 100), log=True)
    return ax


def stability(result: Stability, *, ax: "Axes | None" = None) -> "Axes":
    """The eigenvalues in the complex plane or, for a periodic model, the multipliers."""
    ax, unit = axes_or_new(ax), per(result.time_unit)
    if result.equilibrium.period:
        points, unit, circle = result.multipliers, "", np.exp(2j * np.pi * np.linspace(0, 1, 200))
        ax.plot(np.real(circle), np.imag(circle), color="0.5", linewidth=0.8)
        ax.set_aspect("equal")
    else:
        points = result.eigenvalues
        ax.axvline(0, color="0.5", linewidth=0.8)
    colours = np.where(np.real(result.eigenvalues) > 0, "#d55e00", "#0072b2")
    ax.scatter(np.real(points), np.imag(points), c=colours, zorder=3)
    ax.set(xlabel=label("real part", unit), ylabel=label("imaginary part", unit))
    ax.set_title(result.verdict)
    return ax
