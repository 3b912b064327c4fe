"""`stability`: whether small perturbations of an equilibrium die away."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._errors import InputError, check_count
from ..._model.model import Model
from ..._model.numbers import is_traced
from .. import report
from ..equilibrium.balance import Balance
from ..equilibrium.equilibrium import Equilibrium, equilibrium
from ..equilibrium.map_slopes import MapSlopes
from ..numerics.arrays import Roots
from .characteristic import characteristic
from .roots import in_order, rightmost

# A real part that counts as zero: in the characteristic equation's unit, and over one period.
_NEUTRAL, _NEUTRAL_IN_PERIOD = 1e-9, 1e-7
_SLOPE_ERROR = 1e-9  # of the period map's Jacobian, as a share of each row
# A multiplier is noise if that error moves it by more than the first, and it is below the second.
_NOISY_SHIFT, _LARGEST_NOISE = 3e-3, 0.9


@dataclass(frozen=True, repr=False, eq=False)
class Stability:
    """The leading eigenvalues of an equilibrium, and what they imply.

    Attributes:
        eigenvalues: rightmost first, with both of each complex pair. For a periodic model they are
            the logarithms of the multipliers, divided by the period.
        verdict: "stable", "unstable", or "neutral" where the leading real part is zero.
        bound: every eigenvalue that is not listed has a real part of at most this.
    """

    equilibrium: Equilibrium
    eigenvalues: Roots
    verdict: str
    bound: float

    @property
    def stable(self) -> bool:
        return self.verdict == "stable"

    @property
    def period(self) -> float:
        """That of the leading oscillation, or infinity if the leading eigenvalue is real."""
        frequency = abs(self.eigenvalues[0].imag) if self.eigenvalues.size else 0.0
        return 2 * np.pi / float(frequency) if frequency else np.inf

    @property
    def multipliers(self) -> Roots:
        """The factors by which perturbations grow in one period, or else in a unit of time."""
        return np.exp(self.eigenvalues * (self.equilibrium.period or 1.0))

    @property
    def time_unit(self) -> str:
        return self.equilibrium._method.structure.layout.time_unit

    def __repr__(self) -> str:
        found, unit = self.equilibrium, report.per(self.time_unit)
        heading = f"Stability of {found._method.structure.layout.name}: {self.verdict}"
        if np.isfinite(self.period):
            heading += f", oscillating with period {self.period:.5g} {self.time_unit}".rstrip()
        rows = [
            (
                f"{root.real:.7g}" + (f" ± {root.imag:.7g}i" if root.imag else "") + f" {unit}",
                f"multiplier of modulus {abs(multiplier):.6g}" if found.period else "",
            )
            for root, multiplier in zip(self.eigenvalues, self.multipliers, strict=True)
            if root.imag >= 0
        ] or [(f"all decays faster than {-self.bound:.3g} {unit}", "")]
        return report.lines(heading if found.positive else f"{heading} ({found.message})", rows)


def stability(
    model: Model,
    *,
    guess: Mapping[str, Any] | Equilibrium | None = None,
    count: int = 6,
    period: float | None = None,
    **settings: Any,
) -> Stability:
    """The rightmost eigenvalues of the equilibrium that `equilibrium` finds.

    Args:
        count: how many eigenvalues are wanted. A complex pair is never split. There are fewer if
            the rest decay about as fast as the oldest individuals die.
        guess, period, settings: as for `equilibrium`.
    """
    count = check_count("count", count)
    if is_traced((model, guess)):
        raise InputError(
            "stability searches for its roots in Python, so it cannot run under jit, vmap or grad."
        )
    if "check" in settings:
        raise InputError("stability takes no check=: it needs an equilibrium. Catch SolverError.")
    found = equilibrium(model, guess=guess, period=period, **settings)
    if isinstance(found._method, Balance):
        equation = characteristic(found._method, found._parameters, np.asarray(found._point))
        roots, bound = rightmost(equation, int(count))
        if not roots.size and bound <= equation.floor:  # the ages are then the slowest to recover
            roots = np.array([-equation.last_death_rate], complex)
        noise = _NEUTRAL * (equation.unit if equation.memory else np.abs(roots).max())
    else:
        roots, bound = floquet_exponents(found._answer.details, found._method.period)
        noise = _NEUTRAL_IN_PERIOD / found._method.period
    splits_pair = len(roots) > count and roots[count - 1].imag > 0 and roots[count].imag < 0
    kept = int(count) + int(splits_pair)
    leading = roots[0].real if roots.size else -np.inf
    verdict = "neutral" if abs(leading) <= noise else "stable" if leading < 0 else "unstable"
    bound = float(roots[kept].real if len(roots) > kept else bound)
    return Stability(equilibrium=found, eigenvalues=roots[:kept], verdict=verdict, bound=bound)


def floquet_exponents(slopes: MapSlopes, period: float) -> tuple[Roots, float]:
    """log(multiplier) / period for each multiplier, and a bound on those that rounding hides."""
    active = np.asarray(slopes.active) > 0
    matrix = np.asarray(slopes.image)[active][:, active]
    multipliers = np.linalg.eigvals(matrix).astype(complex)
    # Cohorts that only move up a slot give multipliers of zero, which rounding scatters widely.
    noise = np.random.default_rng(0).normal(0, _SLOPE_ERROR, matrix.shape)
    shaken = np.linalg.eigvals(matrix + noise * np.abs(matrix).max(axis=1, initial=0)[:, None])
    shifts = np.abs(multipliers[:, None] - shaken).min(axis=1, initial=np.inf)
    sizes = np.abs(multipliers)
    is_noise = (shifts >= _NOISY_SHIFT * sizes) & (sizes < _LARGEST_NOISE)
    least = np.max(sizes[is_noise], initial=_SLOPE_ERROR)
    return in_order(np.log(multipliers[sizes > least]) / period), np.log(least) / period
