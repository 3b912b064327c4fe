"""`singular_strategy`: traits at which selection stops, and what evolution does there.

The search is Newton's method on g(x) = 0, in steps of bounded length. If that leads nowhere it
follows selection, and then goes against it, by the shifted step

    (σ - J) Δx = g,    with σ above the real part of every eigenvalue of J,

which becomes Newton's own near a point that attracts. The kinds are those of Geritz et al. (1998):

                          H < 0            H has a positive eigenvalue
    J is stable           css              branching
    J is not              garden-of-eden   repeller

With several traits, branching also needs the two sides to invade each other along H's leading
eigenvector z, which they do if z'(J - H)z < 0 (Geritz, Metz & Rueffler 2016, J. Math. Biol. 72).
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._errors import SolverError, advice, check_known
from ..._model.model import Model
from .. import report
from ..numerics.arrays import NO, TINY, HostMatrix
from ..numerics.newton import Iterate, Step, newton
from .fitness import landscape_of
from .landscape import Landscape, Resident, Section
from .traits import Bounds, TraitValues

_MOST_STEPS = 60
_FIRST_REACH, _MOST_REACH, _GROWTH = 0.1, 0.5, 1.5  # of a step, as a share of each trait's scale
_NEAREST, _UPHILL, _DOWNHILL = 0, 1, -1
_AT_BOUND = "where a bound holds it"
_AROUND = 0.15  # of a trait's scale: how far from the point a plot of fitness reaches
_R0_CURVATURE = 1e-2  # R0 has no unit, so a second derivative's error has a floor

MEANINGS = {
    "css": "evolution leads to it, and no mutant near it can invade",
    "branching": "evolution leads to it, and then splits the population in two",
    "repeller": "evolution leads away from it",
    "garden-of-eden": "no mutant near it can invade, but evolution leads away from it",
    "invadable": "evolution leads to it and mutants can invade, but the fittest do not coexist",
    "degenerate": "a second derivative is zero, so they do not decide what evolution does",
}


class Curvatures(NamedTuple):
    """J and H, and the numbers whose signs give the kind, in units of their own error."""

    jacobian: HostMatrix
    mutant: HostMatrix
    repulsion: float
    disruption: float
    exclusion: float

    @property
    def kind(self) -> str:
        if not min(abs(self.repulsion), abs(self.disruption)) > 1:
            return "degenerate"
        if self.disruption < 0:
            return "css" if self.repulsion < 0 else "garden-of-eden"
        return (
            "repeller" if self.repulsion > 0 else "branching" if self.exclusion < 0 else "invadable"
        )


@dataclass(frozen=True, eq=False, repr=False)
class SingularStrategy(report.Values):
    """Traits at which the selection gradient is zero. `found["food"]` is the resident's output.

    Attributes:
        kind: "css", "branching", "repeller" or "garden-of-eden"; rarely "invadable", with several
            traits, or "degenerate". `message` says what that means.
        mutant_curvature: the second derivatives of fitness by the mutant's traits.
        resident_curvature: those by the resident's, with the environment following them.
        jacobian: the derivatives of the selection gradient (rows) by the traits (columns).
        model: the model with these traits.
        stable: whether the resident's equilibrium is stable; None if that is not known.
    """

    traits: Mapping[str, float]
    kind: str
    mutant_curvature: HostMatrix
    resident_curvature: HostMatrix
    jacobian: HostMatrix
    measure: str
    model: Model
    stable: bool | None
    units: Mapping[str, str]
    _landscape: Landscape
    _resident: Resident

    @property
    def message(self) -> str:
        return f"{self.kind}: {MEANINGS[self.kind]}"

    def __repr__(self) -> str:
        rows = [(name, report.number(self[name], unit)) for name, unit in self.units.items()]
        for whose in ("resident", "mutant"):
            matrix = getattr(self, f"{whose}_curvature")
            text = "; ".join(" ".join(f"{x:.6g}" for x in row) for row in matrix)
            rows.insert(len(self.traits), (f"curvature by the {whose}", text))
        heading = f"Singular strategy of {type(self.model).__name__}, {self.message}"
        return report.lines(heading, rows)


def fitness_around(found: SingularStrategy, trait: str | None) -> Section:
    traits, at = found._landscape.traits, found._resident.values
    check_known("trait", [trait := trait or traits.names[0]], traits.names, "trait")
    reach = _AROUND * traits.scale(at)
    ends = np.clip([at - reach, at + reach], traits.lowest, traits.highest)
    return found._landscape.section(found._resident, trait, ends[:, traits.names.index(trait)])


def singular_strategy(
    model: Model,
    traits: Sequence[str],
    guess: Any = None,
    *,
    bounds: Bounds | None = None,
    **options: Any,
) -> SingularStrategy:
    """Find traits at which selection stops, searching from the model's own values.

    If none is found it raises `SolverError`, which says where selection leads instead.

    Args:
        traits: the parameters that evolve. They may belong to different populations.
        guess: as for `equilibrium`, near the resident's equilibrium at the model's own values.
        bounds: (lowest, highest) for some traits; by default each parameter's declared range.
        options: as for `invasion_fitness`.
    """
    landscape = landscape_of(model, traits, bounds, guess=guess, **options)
    resident = find_singular(landscape, landscape.first())
    if resident is None:
        raise SolverError(f"{landscape.layout.name}: " + landscape.trouble)
    found, own = curvatures_at(landscape, resident, landscape.jacobian(resident)), landscape.traits
    landscape.warn([resident])
    values = dict(zip(own.names, resident.values.tolist(), strict=True))
    # From s(x, x) = constant, differentiated twice. It says nothing of another lineage's traits.
    by_resident = found.mutant - found.jacobian - found.jacobian.T
    return SingularStrategy(
        traits=values,
        kind=found.kind,
        mutant_curvature=found.mutant,
        resident_curvature=np.where(np.equal.outer(own.owners, own.owners), by_resident, np.nan),
        jacobian=found.jacobian,
        measure=landscape.measure,
        model=model.replace(**values),
        stable=landscape.is_stable(resident),
        units=landscape.units,
        _landscape=landscape,
        _resident=resident,
        _values={name: float(x[0]) for name, x in landscape.named([resident]).items()},
    )


def curvatures_at(landscape: Landscape, resident: Resident, jacobian: HostMatrix) -> Curvatures:
    mutant = landscape.curvature(resident)
    if not np.isfinite(jacobian).all():
        return Curvatures(jacobian, mutant, repulsion=np.nan, disruption=np.nan, exclusion=np.nan)
    scale, weights = landscape.traits.scale(resident.values), landscape.abundances(resident)
    J, H = (scale[:, None] * matrix * scale[None] for matrix in (jacobian, mutant))
    size = max(np.abs(J).max(), np.abs(H).max(), _R0_CURVATURE * (landscape.measure == "R0"), TINY)
    error = landscape.accuracy * size
    # The sign is that of the canonical equation with equal variances. Whether it can be trusted
    # must not depend on the traits' units.
    leading = np.linalg.eigvals(weights[:, None] * jacobian).real.max()
    roots = np.linalg.eigvals((weights / weights.max())[:, None] * J).real
    margin = abs(roots.max()) if leading * roots.max() > 0 else np.linalg.svd(J)[1][-1]
    z = np.linalg.eigh(mutant)[1][:, -1]
    return Curvatures(
        jacobian,
        mutant,
        repulsion=np.sign(leading) * margin / error,
        disruption=np.linalg.eigvalsh(H)[-1] / error,
        exclusion=float(z @ (jacobian - mutant) @ z),
    )


class _Walk(NamedTuple):
    resident: Resident
    reach: float = _FIRST_REACH
    last_step: Any = 0.0
    obstacle: str = ""


def find_singular(landscape: Landscape, first: Resident) -> Resident | None:
    """Near this resident. If there is none, `landscape.trouble` says where selection leads."""
    ends = {}
    for way in (_NEAREST, _UPHILL, _DOWNHILL):
        last = _walk(landscape, first, way)
        if last.converged:
            return last.state.resident
        ends[way] = last.state
    describe, end = landscape.traits.describe, ends[_UPHILL]
    landscape.trouble = (
        f"No singular strategy was found from {describe(first.values)}. Selection leads to "
        f"{describe(end.resident.values)}, {end.obstacle or 'and on from there'}. "
        + advice("Start from other values, widen any `bounds=`, or see its course with evolution.")
    )
    return None


def _walk(landscape: Landscape, first: Resident, way: int) -> Iterate[_Walk]:
    traits, tolerance = landscape.traits, landscape.accuracy * landscape.step * 10

    def take_step(now: Iterate[_Walk]) -> Step[_Walk]:
        resident, reach, last_step, _ = now.state
        at, jacobian = resident.values, landscape.jacobian(resident)
        extinct = now.state._replace(obstacle="beyond which the resident does not persist")
        if not np.isfinite(jacobian).all():
            return Step(extinct, gives_up=~NO)
        scale = traits.scale(at)
        gradient, jacobian = scale * landscape.gradient(resident), np.outer(scale, scale) * jacobian
        # A trait that is pushed against a bound stays there, while the others go on.
        push, step = way * gradient, np.zeros(len(at))
        free = ~traits.is_held(at, push)
        bound = now.state._replace(obstacle=_AT_BOUND)
        if not free.any():
            return Step(bound, gives_up=~NO)
        own = gradient[free], jacobian[free][:, free]
        step[free], is_newton = _shifted_step(*own, way, landscape.accuracy)
        size = np.abs(step).max()
        reach = reach / 2 if np.sum(step * last_step) < 0 else min(_GROWTH * reach, _MOST_REACH)
        while True:
            step *= reach / max(reach, np.abs(step).max())
            target = np.clip(at + step * scale, traits.lowest, traits.highest)
            if new := landscape.moved(resident, target):
                break
            if (reach := np.abs(step).max() / 4) < landscape.step:
                return Step(extinct, gives_up=~NO)
        is_blocked = np.any(target != at + step * scale)
        is_stuck = is_blocked & (np.abs((target - at) / scale).max() < size * landscape.step)
        is_stuck |= ~free.all() & (size < 10 * landscape.accuracy)
        walk = _Walk(new, reach, step, _AT_BOUND if is_blocked or not free.all() else "")
        is_full = is_newton & free.all()
        return Step(walk, size, is_full=is_full, gives_up=is_stuck, noise=10 * landscape.accuracy)

    return newton(
        take_step, _Walk(first), most_steps=_MOST_STEPS, tolerance=tolerance, compiled=False
    )


def _shifted_step(
    gradient: TraitValues, jacobian: HostMatrix, way: int, accuracy: float
) -> tuple[TraitValues, Any]:
    """The step, and whether it is Newton's own. No direction counts as flatter than J's error."""
    sign = way or 1
    shift = 2 * abs(way) * max(np.linalg.eigvals(sign * jacobian).real.max(), 0.0)
    left, sizes, right = np.linalg.svd(shift * np.eye(len(gradient)) - sign * jacobian)
    least = accuracy * max(sizes[0], np.abs(gradient).max()) + TINY
    return right.T @ (left.T @ (sign * gradient) / np.maximum(sizes, least)), np.equal(shift, 0)
