"""Sums over all prey or all predators, weighted by a preference for the ratio of their sizes.

In the logarithm of size such a sum is a convolution, which the particle-mesh method computes in a
time proportional to the number of cohorts (Hockney & Eastwood, Computer Simulation Using
Particles). Each cohort's amount is shared out over an even grid by a cubic B-spline, the grid is
convolved with the preference p by FFT, and the same spline reads the result. The two splines blur
p, which is undone beforehand with its central differences δ:

    p - δ²p/3 + 31 δ⁴p/360

What is eaten thus equals what is killed. The grid is refined with the capacity.
"""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._model.numbers import float_type, ratio
from ..._model.rules import PopulationRules
from ..._model.species import SPECIES
from ..._model.views import View
from ..compiling.elementary import log
from ..compiling.fusion import computed_once, largest
from ..shapes import Scalar
from .arrays import is_first_slot

if TYPE_CHECKING:
    from .census import Census
    from .interactions import Others

_FEWEST_NODES, _NODES_PER_SLOT = 32, 2
_MARGIN = 3  # nodes beyond the smallest and the largest cohort
_NEGATIVE = 0.1  # of the largest amount; a share's trend may leave less than this below zero
_ERROR = 0.02  # of the preference's relative fourth difference; a bound, met where it has a jump


class _Grid(NamedTuple):
    lowest: Scalar  # the logarithm of size at node 0
    spacing: Scalar
    nodes: int

    def stencil(self, size: Array) -> tuple[Array, list[Array]]:
        """The first of the four nodes around a size, and their weights."""
        place = jnp.clip((log(size) - self.lowest) / self.spacing, 1.0, self.nodes - 3.0)
        node = jnp.floor(jax.lax.stop_gradient(place))
        t = computed_once(place - node)
        s = 1 - t
        weights = [s**3 / 6, 2 / 3 - t**2 * (1 - t / 2), 2 / 3 - s**2 * (1 - s / 2), t**3 / 6]
        return node.astype(jnp.int32) - 1, weights


def prepare_predation(
    census: "Census", population: str, name: str, others: list["Others"], env: View
) -> Callable[[View], Any]:
    rules = census.rules.populations[population]
    declared = rules.layout.quantities[name]
    size, grid = str(declared.sized_by), _grid(census, population, name)
    sources = {some.rules.name: some.rules for some in others}

    def spectrum(predator: PopulationRules) -> Array:
        """Of the preference at each difference between the nodes of self and other."""
        sharpened = _preferences(predator, declared.kernel, grid, -declared.sign)[0]
        return jnp.fft.rfft(jnp.roll(sharpened, -grid.nodes))

    def table(one: PopulationRules) -> Array:
        transforms, is_signed = [], False
        for source in sources.values():
            some = [own for own in others if own.rules is source]
            amounts = jnp.concatenate(
                [
                    own.contributions(lambda other: one.pair(name, None, other, one.own(env)))
                    for own in some
                ]
            )
            is_apart = source.has_many and declared.sign > 0  # each predator has its own preference
            values = {
                n: jnp.concatenate([own.values[n] for own in some]) for n in source.layout.units
            }
            row = values[SPECIES].astype(jnp.int32) if is_apart else 0
            rows = len(source.layout.species) if is_apart else 1
            is_there = jnp.concatenate([own.number != 0 for own in some])
            shared = _shared_out(grid, jnp.where(is_there, values[size], 1.0), amounts, row, rows)
            preference = source.by_species(spectrum) if declared.sign > 0 else spectrum(one)
            product = jnp.fft.rfft(shared, 2 * grid.nodes) * jnp.atleast_2d(preference)
            transforms.append(jnp.sum(product, axis=0))
            is_signed |= jnp.min(amounts) < -_NEGATIVE * jnp.max(amounts)
        sums = jnp.fft.irfft(sum(transforms[1:], transforms[0]))[: grid.nodes]
        # Rounding would leave a sum of nothing slightly negative.
        return jnp.where(is_signed | (sums > 0), sums, 0.0)

    tables = computed_once(rules.by_species(table)).ravel()

    def felt(i: View) -> Array:
        first, weights = grid.stencil(i[size])
        first += grid.nodes * i.species if rules.has_many else 0
        terms = [w * tables.at[first + k].get(mode="clip") for k, w in enumerate(weights)]
        return functools.reduce(jnp.add, terms)

    return felt


def grid_error(census: "Census", population: str) -> Any:
    """A rough bound on the relative error of its sums over prey and predators."""
    layout, errors = census.blueprint.layout, []
    for name, declared in layout.populations[population].quantities.items():
        if declared.sized_by:
            grid = _grid(census, population, name)
            for predator in layout.others(population, name) if declared.sign > 0 else [population]:
                error = census.rules.populations[predator].by_species(
                    lambda one, d=declared, g=grid: _preferences(one, d.kernel, g, 1.0)[1]
                )
                errors.append(jnp.max(error))
    return jnp.max(jnp.array(errors)) if errors else 0.0


def _preferences(
    predator: PopulationRules, kernel: str, grid: _Grid, sign: float
) -> tuple[Array, Scalar]:
    """The sharpened preference at -nodes to nodes - 1 spacings, and its error."""
    steps = jnp.arange(-grid.nodes - 2, grid.nodes + 2, dtype=float_type())
    plain = jax.vmap(lambda x: predator.preference(kernel, x))(jnp.exp(sign * grid.spacing * steps))
    second = jnp.diff(computed_once(plain), 2)
    fourth = jnp.diff(second, 2)
    error = _ERROR * ratio(jnp.sum(jnp.abs(fourth)), jnp.sum(jnp.abs(plain)))
    return plain[2:-2] - second[1:-1] / 3 + 31 / 360 * fourth, error


def _shared_out(grid: _Grid, sizes: Array, amounts: Array, row: Any, rows: int) -> Array:
    first, weights = grid.stencil(sizes)
    nodes = (first + row * grid.nodes)[:, None] + jnp.arange(4, dtype=jnp.int32)[None]
    parts = jnp.stack(weights, axis=1) * amounts[:, None]
    return jnp.zeros(rows * grid.nodes, float_type()).at[nodes].add(parts).reshape(rows, -1)


def _grid(census: "Census", population: str, name: str) -> _Grid:
    """It spans the sizes of all concerned. Where slots are closed, so are nodes."""
    layout = census.blueprint.layout
    size = str(layout.populations[population].quantities[name].sized_by)
    concerned = {population, *layout.others(population, name)}
    highest, lowest = [], []
    for group in (g for g in census.groups.values() if g.population in concerned):
        number, sizes = jax.lax.stop_gradient((group.cohorts.number, group.cohorts.state[size]))
        counts = (number > 0) | is_first_slot(number) if group.key[1] == 0 else number > 0
        highest.append(largest(jnp.where(counts, sizes, -jnp.inf)))
        lowest.append(-largest(jnp.where(counts, -sizes, -jnp.inf)))
    low, high = jnp.log(jnp.min(jnp.array(lowest))), jnp.log(jnp.max(jnp.array(highest)))
    spans = [jnp.atleast_2d(own.span)[0] for own in census.ledgers.values()]
    spans = max(spans, key=len, default=jnp.zeros(_FEWEST_NODES, float_type()))
    used = _FEWEST_NODES + _NODES_PER_SLOT * jnp.sum(jnp.where(spans < 0, 0.0, 1.0))
    spacing = jnp.maximum(high - low, 1.0) / (used - 1 - 2 * _MARGIN)
    nodes = _FEWEST_NODES + _NODES_PER_SLOT * len(spans)
    return _Grid(computed_once(low - _MARGIN * spacing), computed_once(spacing), nodes)
