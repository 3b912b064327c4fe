"""`invasibility`: the fitness of every mutant among every resident, on a grid of one trait."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Bool, Float

from ..._errors import SolverError, check_count
from ..._model.model import Model
from .. import report
from ..continuation.continuation import check_ranges
from .fitness import landscape_of
from .landscape import NEUTRAL, Landscape, Resident

if TYPE_CHECKING:
    import pandas


@dataclass(frozen=True, eq=False, repr=False)
class Invasibility:
    """A pairwise invasibility plot, as numbers.

    Attributes:
        values: of the trait, for residents and mutants alike.
        fitness: `fitness[r, m]` is that of mutant m among resident r; NaN if r does not persist.
        measure: "R0", with which a mutant invades above 1, or "growth_rate", above 0.
        unstable: for each resident, whether its equilibrium was found to be unstable.
    """

    model_name: str
    trait: str
    unit: str
    values: Float[np.ndarray, " values"]
    fitness: Float[np.ndarray, "residents mutants"]
    measure: str
    unstable: Bool[np.ndarray, " residents"]

    @property
    def invades(self) -> Bool[np.ndarray, "residents mutants"]:
        return self.fitness > NEUTRAL[self.measure]

    @property
    def coexist(self) -> Bool[np.ndarray, "residents mutants"]:
        """Where each of the two can invade the other."""
        return self.invades & self.invades.T

    def to_pandas(self) -> "pandas.DataFrame":
        """One row for each pair."""
        import pandas

        residents, mutants = np.meshgrid(self.values, self.values, indexing="ij")
        columns = {"resident": residents, "mutant": mutants, self.measure: self.fitness}
        columns["invades"] = self.invades
        return pandas.DataFrame({name: column.ravel() for name, column in columns.items()})

    def __repr__(self) -> str:
        persists = np.isfinite(np.diagonal(self.fitness))
        # Selection changes direction between two neighbours if the upper invades on one side only.
        rises = np.where(persists[:-1] & persists[1:], np.diagonal(self.invades, 1), np.nan)
        turns = self.values[1:-1][np.abs(np.diff(rises)) == 1]
        rows = [
            ("residents persist from", report.number(self.values[persists], self.unit)),
            ("selection turns near", ", ".join(f"{x:.4g}" for x in turns) or "no value"),
            ("mutants invade in", f"{self.invades.sum()} of {self.fitness.size} pairs"),
            ("each invades the other in", f"{self.coexist.sum()}"),
        ]
        return report.lines(f"Invasibility of {self.model_name} in {self.trait}", rows)


def invasibility(
    model: Model, ranges: Mapping[str, Sequence[float]], *, count: int | None = None, **options: Any
) -> Invasibility:
    """A pairwise invasibility plot of one trait: `invasibility(model, {"q": (0.5, 1.1)})`.

    Args:
        count: how many values, evenly spaced; by default 100, or 15 on an attractor.
        options: as for `invasion_fitness`.
    """
    check_ranges(model, ranges, 1)
    ((name, ends),), landscape = ranges.items(), landscape_of(model, list(ranges), **options)
    check_count("count", count := landscape.grid if count is None else count, 2)
    values = np.linspace(float(ends[0]), float(ends[1]), count)
    residents = _residents(landscape, values)
    present = [resident for resident in residents if resident]
    if not present:
        raise SolverError(f"No resident persists in this range of {name}. " + landscape.trouble)
    persists = np.array([resident is not None for resident in residents])
    fitness = np.full((count, count), np.nan)
    fitness[persists] = landscape.fitness(present, np.tile(values[:, None], (len(present), 1, 1)))
    # Rounding must not decide whether a resident invades itself.
    fitness[np.diag(persists)] = NEUTRAL[landscape.measure]
    if failed := np.isnan(fitness[persists]).sum():
        warnings.warn(f"{failed} pairs have no fitness. " + landscape.trouble, stacklevel=2)
    landscape.warn(present)
    return Invasibility(
        model_name=landscape.layout.name,
        trait=name,
        unit=landscape.units[name],
        values=values,
        fitness=fitness,
        measure=landscape.measure,
        unstable=np.array([bool(x) and landscape.is_stable(x) is False for x in residents]),
    )


def _residents(landscape: Landscape, values: Float[np.ndarray, " values"]) -> list[Resident | None]:
    """Outwards from the model's own value, each from its neighbour, so that they share a branch."""
    traits, own = landscape.traits, landscape.resident(landscape.parameters)
    middle = int(np.searchsorted(values, landscape.parameters[traits.places[0]]))
    found: list[Resident | None] = [None] * len(values)
    for way in (range(middle, len(values)), reversed(range(middle))):
        near = own
        for k in way:
            found[k] = landscape.resident(traits.put(landscape.parameters, values[k : k + 1]), near)
            near = found[k] or near
    return found
