"""R0 and the growth rate, from the discounted offspring that each kind of newborn leaves."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..equilibrium.balance import lookup_in
from ..numerics.derivatives import one_by_one, value_and_jacobian, with_jacobian
from ..structure import Scope
from .collocation import Terms
from .individual import Individual, vector
from .integration import Fate, for_each_kind, lifetime

PATIENCE = 500.0  # survival to first reproduction may be as low as exp(-500)
_MOST_TRIES = 100


class Lineage(NamedTuple):
    """A population with those that it exchanges offspring with, and the values that they read."""

    scope: Scope
    populations: tuple[str, ...]
    given: tuple[str, ...]  # they follow the parameters in the vector of values

    @property
    def kinds(self) -> list[int]:
        return [k for name in self.populations for k in self.scope.kinds_of(name)]

    def split(self, values: Any) -> tuple[Any, Array]:
        """The parameters, and the inputs of an individual."""
        count = len(values) - len(self.given)
        known = {name: values[count + k] for k, name in enumerate(self.given)}
        lookup = lookup_in(self.scope.rules(values[:count]), known)
        read = self.scope.read_by(self.populations)
        return values[:count], vector(lookup(n) if n in read else 0.0 for n in self.scope.inputs)


@functools.lru_cache(maxsize=256)
def relatives(scope: Scope, population: str) -> tuple[str, ...]:
    """The populations that both descend from this one and give rise to it."""
    names = list(scope.blueprint.populations)
    links = np.eye(len(names))

    def look(parameters: Array, inputs: Array) -> None:
        for row, name in enumerate(names):
            individual = Individual(scope, name, parameters, inputs)
            heirs = individual.heirs(jnp.zeros(len(individual.layout.units)))
            links[row, [names.index(heir) for heir in heirs]] = 1

    if len(names) > 1:
        jax.eval_shape(look, np.zeros(scope.size), np.zeros(len(scope.inputs)))
    reach, own = np.linalg.matrix_power(links, len(names)) > 0, names.index(population)
    return tuple(name for k, name in enumerate(names) if reach[own, k] and reach[k, own])


def projector(matrix: Any) -> Any:
    """The outer product of a non-negative matrix's leading right and left eigenvectors."""
    if len(matrix) == 1:
        return jnp.ones((1, 1))

    def square(_: Any, power: Array) -> Array:
        return power @ power / jnp.max(power) ** 2

    # The shift parts the leading eigenvalue from others of the same modulus.
    shifted = matrix / jnp.maximum(jnp.max(matrix), 1e-300) + jnp.eye(len(matrix)) / 16
    power = jax.lax.fori_loop(0, 56, square, shifted)
    return power / jnp.trace(power)


def _replacement(lineage: Lineage, values: Array, rate: Array) -> tuple[Array, Array]:
    """The factor by which a generation replaces itself, with offspring discounted at `rate`."""
    parameters, inputs = lineage.split(values)
    terms, lives = Terms(discount=rate, offspring_only=True, patience=PATIENCE), []
    for name in lineage.populations:
        individual = Individual(lineage.scope, name, parameters, inputs)
        lives.append(for_each_kind(individual, functools.partial(lifetime, individual, terms)))
    matrix = jnp.vstack([life.sums[:, np.array(lineage.kinds)] for life in lives])
    factor = jnp.trace(projector(jax.lax.stop_gradient(matrix)) @ matrix)
    fate = jnp.max(jnp.concatenate([life.fate for life in lives]))
    return factor, jnp.where((fate == Fate.DONE) & jnp.any(matrix < 0), Fate.NEGATIVE, fate)


class _Lotka(NamedTuple):
    rate: Array
    lowest: Array  # the highest rate at which the integral was found to diverge
    highest: Array
    R0: Array
    fate: Array
    tries: Array
    converged: Array


@one_by_one
def _solve(lineage: Lineage, values: Array, _: Any) -> tuple[Array, Array]:
    """Newton's method on the logarithm of Lotka's integral, which is convex and falls."""

    def iterate(now: _Lotka) -> _Lotka:
        function = functools.partial(_replacement, lineage, values)
        factor, slope, fate = value_and_jacobian(function, now.rate)
        step = -jnp.log(factor) * factor / slope
        is_good = (fate == Fate.DONE) & jnp.isfinite(step)
        lowest = jnp.where(is_good, now.lowest, now.rate)
        highest = jnp.where(is_good & (factor < 1), now.rate, now.highest)
        is_inside = is_good & (now.rate + step > lowest)
        converged = is_good & (jnp.abs(step) < 1e-10 * (jnp.abs(now.rate) - factor / slope))
        return _Lotka(
            jnp.where(is_inside, now.rate + step, (lowest + highest) / 2), lowest, highest,
            jnp.where(now.tries == 0, factor, now.R0), jnp.where(now.tries == 0, fate, now.fate),
            now.tries + 1, converged,
        )  # fmt: skip

    def goes_on(now: _Lotka) -> Array:
        is_open = (now.fate == Fate.DONE) & (now.R0 > 0) & jnp.isfinite(now.rate)
        return (now.tries == 0) | (is_open & ~now.converged & (now.tries < _MOST_TRIES))

    zero, none = jnp.zeros(()), jnp.zeros((), jnp.int32)
    first = _Lotka(zero, zero - jnp.inf, zero + jnp.inf, zero, none, none, jnp.zeros((), bool))
    last = jax.lax.while_loop(goes_on, iterate, first)
    rate = jnp.where(last.converged, last.rate, jnp.where(last.R0 == 0, -jnp.inf, jnp.nan))
    return jnp.where(last.fate == Fate.DONE, vector([last.R0, rate]), jnp.nan), vector([last.fate])


@one_by_one
def _slopes(lineage: Lineage, values: Array, _: Any, solved: Array, rest: Array) -> Array:
    def gradient(rate: Array) -> Array:
        function = jax.jacfwd(lambda both: _replacement(lineage, both[:-1], both[-1])[0])
        return function(jnp.append(values, jnp.where(jnp.isfinite(rate), rate, 0.0)))

    plain, discounted = jax.lax.map(gradient, solved.at[0].set(0.0))
    slopes = jnp.stack([plain[:-1], -discounted[:-1] / discounted[-1]])
    # Without offspring the growth rate is minus infinity, and stays so.
    return jnp.where(jnp.isnan(solved)[:, None], jnp.nan, jnp.where(solved[0] == 0, 0.0, slopes))


# Gives R0 and the growth rate, and the fate of the life history.
renewal = with_jacobian(_solve, _slopes)
