"""A fit as text."""

import itertools
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from ..._text import aligned, paragraph
from ..estimation.descent import LocalSearch
from ..likelihood.sampling import SCALE
from ..posterior.free_parameters import LONG

if TYPE_CHECKING:
    from .result import Fit


def report(fit: "Fit", best: LocalSearch) -> str:
    lines = [_heading(fit, best), *_estimates(fit, best), *_errors(fit, best)]
    density, experiment = best.objective.density, best.objective.experiment
    if known := experiment.series[0].known:
        lines.append(f"Set by columns of the data: {', '.join(known)}")
    if density.priors:
        names = ", ".join(dict.fromkeys(prior.name for prior in density.priors))
        lines.append(f"Priors on {names}: the estimates are the mode of the posterior")
    kind = "Marginal log-likelihood" if experiment.random else "Log-likelihood"
    lines.append(f"{kind} {fit.log_likelihood:.2f}, AIC {fit.aic:.2f}")
    if np.isfinite(fit.error):
        lines.append(f"Estimated numerical error at the optimum {fit.error:.1e}")
    if fit.starts > 1:
        failed = f"; {fit.failed} failed" if fit.failed else ""
        lines.append(f"{fit.agreed} of {fit.starts} starts reached this optimum{failed}")
    return "\n".join(lines + [paragraph(f"Warning: {text}") for text in fit.warnings])


def _heading(fit: "Fit", best: LocalSearch) -> str:
    experiment = best.objective.experiment
    series = f" in {len(experiment.series)} series" if len(experiment.series) > 1 else ""
    times = ", ".join(f"{time:g}" for time in dict.fromkeys(experiment.start_times.values()))
    return (
        f"Fit of {type(experiment.model).__name__} to {len(experiment.observations.value)} "
        f"values{series}, run from time {times}: " + ("converged" if fit.ok else "NOT CONVERGED")
    )


def _estimates(fit: "Fit", best: LocalSearch) -> list[str]:
    """A long array, and the draws of noise, get one line."""
    free, below = best.objective.free, []
    rows = [("parameter", "estimate", "std. error", f"{100 * fit.level:g}% from", "to", "unit")]
    shown = [k for k, name in enumerate(free.names) if name in fit.parameters or free.is_draw[k]]
    for (key, series), group in itertools.groupby(
        shown, lambda k: (free.keys[k], free.targets[k].series)
    ):
        own = list(group)
        unit, values = free.targets[own[0]].quantity.declaration.unit, best.at.values[own]
        if len(own) > LONG or free.is_draw[own[0]]:
            kind = "random draws" if free.is_draw[own[0]] else "values"
            span = f"from {values.min():.4g} to {values.max():.4g} {unit}".rstrip()
            below.append(f"{key}{'@' + series if series else ''}: {len(own)} {kind} {span}")
            continue
        for name, value in zip((free.names[k] for k in own), values, strict=True):
            (low, high), error = fit.intervals[name], fit.standard_errors[name]
            rows.append((name, f"{value:.6g}", f"{error:.2g}", f"{low:.5g}", f"{high:.5g}", unit))
    return [*(aligned(rows, (1, 2, 3, 4)) if len(rows) > 1 else []), *below]


def _errors(fit: "Fit", best: LocalSearch) -> Iterator[str]:
    free = best.objective.free
    kinds = {name: f"{family} error" for name, family in fit.errors.items()}
    for name in kinds | fit.scales:
        line = f"{name}: {kinds.get(name, 'smooth')}"
        if name in fit.scales:
            is_estimated = free.is_estimated[free.names.index(SCALE + name)]
            line += f", scale {fit.scales[name]:.4g}" + ("" if is_estimated else " (given)")
        yield line
