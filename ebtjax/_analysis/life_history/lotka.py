"""R0 and the growth rate, from the discounted offspring that each kind of newborn leaves.

With survival S and fecundity β, let ρ(r) be the spectral radius of the next-generation matrix

    K(r)ᵢₖ = ∫ exp(-ra) Sᵢ(a) βᵢₖ(a) da

(Diekmann, Heesterbeek & Metz 1990, J. Math. Biol. 28). Then R0 = ρ(0), and the growth rate solves
Lotka's equation ρ(r) = 1. Its derivative by any value p is -(∂ρ/∂p) / (∂ρ/∂r).
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._engine.cohorts.arrays import select
from ..numerics.arrays import INFINITY, NONE, TINY, ZERO, Count, EnvValues, Scalar, vector
from ..numerics.derivatives import value_and_jacobian, with_jacobian
from ..numerics.newton import Iterate, Step, newton
from ..structure import Structure, lookup_in
from .collocation import LifeOptions
from .individual import Individual
from .integration import Status, lifetimes

PATIENCE = 500.0  # survival to first reproduction may be as low as exp(-500)
_MOST_STEPS = 100  # enough for bisection alone to use up the precision
_SQUARINGS = 56  # a power of 2⁵⁶ parts eigenvalues that differ by more than rounding

NO_ROOT = "Lotka's equation has no root: births decline more slowly than any exponential."

Arguments = Float[Array, " parameters+given"]


class Lineage(NamedTuple):
    """A population with those that it exchanges offspring with, and the values that they read."""

    structure: Structure
    populations: tuple[str, ...]
    given: tuple[str, ...]  # they follow the parameters in the vector of arguments
    options: LifeOptions = LifeOptions(patience=PATIENCE)
    may_be_immortal: bool = False  # where only the offspring are asked for

    @property
    def kinds(self) -> list[int]:
        return self.structure.kinds_of(*self.populations)

    def split(self, arguments: Arguments) -> tuple[Array, EnvValues]:
        """The parameters, and the inputs of an individual."""
        structure, parameters = self.structure, arguments[: self.structure.size]
        known = {name: arguments[structure.size + k] for k, name in enumerate(self.given)}
        lookup = lookup_in(structure.rules(parameters), known)
        read = structure.read_by(self.populations)
        return parameters, vector(lookup(n) if n in read else 0.0 for n in structure.inputs)


def projector(matrix: Array | np.ndarray) -> Float[Array, "kinds kinds"]:
    """The outer product of a non-negative matrix's leading right and left eigenvectors.

    It is the limit of the matrix's scaled powers, which repeated squaring reaches.
    """
    if len(matrix) == 1:
        return jnp.ones((1, 1))
    # The shift parts the leading eigenvalue from others of the same modulus.
    shifted = matrix / jnp.maximum(jnp.max(matrix), TINY) + jnp.eye(len(matrix)) / 16
    power = jax.lax.fori_loop(0, _SQUARINGS, lambda _, x: x @ x / jnp.max(x) ** 2, shifted)
    return power / jnp.trace(power)


def replacement(lineage: Lineage, arguments: Arguments, rate: Scalar) -> tuple[Scalar, Count]:
    """ρ(rate), and the worst status of a life."""
    options = lineage.options._replace(discount=rate, offspring_only=True)
    structure, values = lineage.structure, lineage.split(arguments)
    lives = [lifetimes(Individual(structure, n, *values), options) for n in lineage.populations]
    matrix = jnp.vstack([life.sums[:, np.array(lineage.kinds)] for life in lives])
    # An eigenvalue's first derivative needs none of its eigenvectors'.
    factor = jnp.trace(projector(jax.lax.stop_gradient(matrix)) @ matrix)
    status = jnp.max(jnp.concatenate([life.status for life in lives]))
    status = jnp.where(lineage.may_be_immortal & (status == Status.IMMORTAL), Status.DONE, status)
    return factor, jnp.where((status == Status.DONE) & jnp.any(matrix < 0), Status.NEGATIVE, status)


class _Bracket(NamedTuple):
    rate: Scalar = ZERO
    lowest: Scalar = -INFINITY  # the highest rate at which the integral was found to diverge
    highest: Scalar = INFINITY
    R0: Scalar = ZERO
    status: Count = NONE  # of the life without discount


def _solve(lineage: Lineage, arguments: Arguments) -> tuple[Float[Array, "2"], Scalar]:
    """Newton's method on log ρ(r), which is convex and falls; bisection where ρ diverges."""

    def take_step(now: Iterate[_Bracket]) -> Step[_Bracket]:
        old, function = now.state, functools.partial(replacement, lineage, arguments)
        (factor, status), slope = value_and_jacobian(function, old.rate)
        step = -jnp.log(factor) * factor / slope
        is_good = (status == Status.DONE) & jnp.isfinite(step)
        lowest = jnp.where(is_good, old.lowest, old.rate)
        highest = jnp.where(is_good & (factor < 1), old.rate, old.highest)
        is_inside = is_good & (old.rate + step > lowest)
        rate = jnp.where(is_inside, old.rate + step, (lowest + highest) / 2)
        R0, status = select(now.steps == 0, (factor, status), (old.R0, old.status))
        new = _Bracket(rate=rate, lowest=lowest, highest=highest, R0=R0, status=status)
        # -ρ'/ρ is the generation time, whose inverse gives a rate near zero its scale.
        size = jnp.abs(step) / (jnp.abs(old.rate) + jnp.abs(factor / slope))
        is_open = (status == Status.DONE) & (R0 > 0) & jnp.isfinite(rate)
        # A stall is no rounding here: the rate is creeping to where the integral diverges.
        return Step(new, size=size, is_full=is_good, gives_up=~is_open, noise=0.0)

    last = newton(take_step, _Bracket(), most_steps=_MOST_STEPS)
    R0, status = last.state.R0, last.state.status
    rate = jnp.where(last.converged, last.state.rate, jnp.where(R0 == 0, -jnp.inf, jnp.nan))
    return jnp.where(status == Status.DONE, vector([R0, rate]), jnp.nan), status.astype(float)


def _sensitivity(lineage: Lineage, arguments: Arguments, result: tuple[Array, Scalar]) -> Array:
    def gradient(rate: Scalar) -> Array:
        function = jax.jacfwd(lambda both: replacement(lineage, both[:-1], both[-1])[0])
        return function(jnp.append(arguments, jnp.where(jnp.isfinite(rate), rate, 0.0)))

    solved = result[0]
    plain, discounted = jax.lax.map(gradient, solved.at[0].set(0.0))
    slopes = jnp.stack([plain[:-1], -discounted[:-1] / discounted[-1]])
    # Without offspring the growth rate is minus infinity, and stays so.
    return jnp.where(jnp.isnan(solved)[:, None], jnp.nan, jnp.where(solved[0] == 0, 0.0, slopes))


# (lineage, arguments) -> ([R0, growth rate], the status of the life history)
solve_lotka = with_jacobian(_solve, _sensitivity)
