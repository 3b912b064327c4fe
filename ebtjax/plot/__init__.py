"""Plots. Each takes matplotlib axes as `ax=`, or makes its own, and returns them."""

from ._accuracy import compare
from ._analysis import equilibrium, life_history, stability
from ._analysis_curves import boundary, continuation
from ._attractors import attractors
from ._ensembles import bands, parameter_map, sobol_indices
from ._evolution import evolution, invasibility, invasion_fitness, singular_curve, singular_strategy
from ._fit import curve, fit, profile, sensitivity
from ._runs import distribution, time_series
from ._spectrum import size_spectrum

__all__ = [
    "attractors",
    "bands",
    "boundary",
    "compare",
    "continuation",
    "curve",
    "distribution",
    "equilibrium",
    "evolution",
    "fit",
    "invasibility",
    "invasion_fitness",
    "life_history",
    "parameter_map",
    "profile",
    "sensitivity",
    "singular_curve",
    "singular_strategy",
    "size_spectrum",
    "sobol_indices",
    "stability",
    "time_series",
]
