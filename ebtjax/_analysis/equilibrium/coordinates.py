"""The unknowns in which equilibria are sought and curves are followed."""

import itertools
from typing import Any

import numpy as np

from ..structure import Scope


class Unknowns:
    """Variables first, then the totals that individuals feel, then the size of each population.

    Attributes:
        owners: for each unknown, the name of its variable, total or population.
        is_abundance: whether it is never negative, and may be absent.
    """

    def __init__(
        self,
        scope: Scope,
        outputs: tuple[str, ...],
        variables: tuple[str, ...],
        felt: tuple[str, ...],
        populations: tuple[str, ...],
    ) -> None:
        self.scope, self.layout, self.outputs = scope, scope.blueprint.layout, outputs
        self.variables, self.felt, self.owners = variables, felt, (*variables, *felt, *populations)
        self.first_birth, self.size = len(variables) + len(felt), len(self.owners)
        position = np.arange(self.size)
        self.is_variable, self.is_birth = position < len(variables), position >= self.first_birth
        self.is_total = ~self.is_variable & ~self.is_birth
        is_signed = self.is_variable & np.isin(self.owners, list(self.layout.signed))
        self.is_abundance = ~self.is_total & ~is_signed

    def absent(self, point: Any) -> tuple[str, ...]:
        """The variables and populations that are wholly missing at a point."""
        there = self.names_of(np.asarray(point) != 0)
        return tuple(name for name in self.names_of(self.is_abundance) if name not in there)

    def names_of(self, chosen: np.ndarray) -> tuple[str, ...]:
        return tuple(dict.fromkeys(itertools.compress(self.owners, chosen)))
