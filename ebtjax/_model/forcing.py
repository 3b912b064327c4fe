"""Parameters that vary in time: any function, a measured table, or seeded noise."""

import abc
import math
import zlib
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._errors import InputError, mention, unknown_name
from .numbers import as_floats, float_type, is_traced


class Clock(NamedTuple):
    """The time as forcing sees it."""

    time: Array
    # A time well inside the current step. It picks the piece of a piecewise-constant forcing, so
    # that a step sees one value at both its ends.
    piece: Array
    key: Array
    constants: Mapping[str, Array] | None = None  # derived values that never change in a run


class Forcing(eqx.Module):
    """A parameter's value as a function of time."""

    parts: ClassVar[tuple[str, ...]] = ()  # what can be swept or fitted, as in "K.values"

    @abc.abstractmethod
    def value_at(self, clock: Clock, name: str) -> Any: ...

    def breaks(self, first: float, last: float, name: str) -> np.ndarray:
        """The times of jumps and corners, at which steps must end."""
        return np.empty(0)

    def known_values(self) -> Any:
        """Values that can be held against the parameter's range before a run."""
        return np.empty(0)


class FunctionOfTime(Forcing):
    function: Callable[[Array], Any] = eqx.field(static=True)

    def value_at(self, clock: Clock, name: str) -> Any:
        return self.function(clock.time)


class Table(Forcing):
    """Measured values of a parameter: `Daphnia(K=Table(days, capacities))`.

    `interpolation` is "linear", or "step" to hold each value until the next time. A run outside
    the table's times is refused. The values may be traced and differentiated.
    """

    parts = ("values",)

    times: tuple[float, ...] = eqx.field(static=True)
    values: Any
    interpolation: str = eqx.field(static=True)
    calendar: Any = eqx.field(static=True, repr=False)  # if `read_forcing` made the times of dates

    def __init__(self, times: Any, values: Any, *, interpolation: str = "linear") -> None:
        if interpolation not in ("linear", "step"):
            raise InputError(unknown_name("interpolation", interpolation, ("linear", "step")))
        if is_traced(times):
            raise InputError("A Table's times must be known before tracing: make them with NumPy.")
        knots = np.asarray(times, float)
        if knots.ndim != 1 or knots.size < 2 or not np.all(np.diff(knots) > 0):
            raise InputError("A Table needs two or more times, in increasing order, none twice.")
        self.times = tuple(knots.tolist())
        self.values = jnp.asarray(values) if is_traced(values) else np.asarray(values, float)
        self.interpolation, self.calendar = interpolation, None
        if self.values.shape != knots.shape:
            raise InputError(
                f"A Table needs one value for each of its {knots.size} times, but the values "
                f"have shape {self.values.shape}."
            )

    def value_at(self, clock: Clock, name: str) -> Array:
        times, values = jnp.asarray(self.times, float_type()), jnp.asarray(self.values)
        row = jnp.searchsorted(times, clock.piece, side="right", method="scan_unrolled") - 1
        if self.interpolation == "step":
            return values[jnp.maximum(row, 0)]
        row = jnp.clip(row, 0, len(self.times) - 2)
        along = (clock.time - times[row]) / (times[row + 1] - times[row])
        return values[row] + along * (values[row + 1] - values[row])

    def breaks(self, first: float, last: float, name: str) -> np.ndarray:
        slack = 1e-9 * (self.times[-1] - self.times[0])
        if first < self.times[0] - slack or last > self.times[-1] + slack:
            raise InputError(
                f"The table for {name} covers times {self.times[0]:g} to {self.times[-1]:g}, but "
                f"the run goes from {first:g} to {last:g}. Extend the table or shorten the run."
                + (f" Time 0 is {self.calendar.origin_text}." if self.calendar else "")
            )
        return np.asarray(self.times)

    def known_values(self) -> Any:
        return self.values


_DISTRIBUTIONS = ("normal", "lognormal", "uniform")


class Noise(Forcing):
    """A parameter drawn anew at each multiple of `every`, with this mean and standard deviation.

    A draw depends on the seed, the member, the parameter's name and the time alone, so the cycle,
    the chunking and a split of the run leave it unchanged.
    """

    parts = ("mean", "sd")

    mean: Any
    sd: Any
    every: float = eqx.field(static=True)
    distribution: str = eqx.field(static=True)

    def __init__(self, mean: Any, sd: Any, *, every: float, distribution: str = "normal") -> None:
        if distribution not in _DISTRIBUTIONS:
            raise InputError(unknown_name("distribution", distribution, _DISTRIBUTIONS))
        if not 0 < every < math.inf:
            raise InputError(f"Noise needs a positive time between draws, not every={every}.")
        if not is_traced(sd) and not np.all(as_floats(sd, "The sd of Noise") >= 0):
            raise InputError(f"The standard deviation of Noise must be 0 or more, not {sd}.")
        self.mean, self.sd, self.every, self.distribution = mean, sd, float(every), distribution

    def value_at(self, clock: Clock, name: str) -> Array:
        key = jax.random.fold_in(clock.key, zlib.crc32(name.encode()) >> 1)
        key = jax.random.fold_in(key, jnp.floor(clock.piece / self.every).astype(jnp.int32))
        # Drawn in float32, so that both precisions see the same weather.
        if self.distribution == "uniform":
            draw = jax.random.uniform(key, (), jnp.float32, -1.0, 1.0).astype(float_type())
            return self.mean + math.sqrt(3) * self.sd * draw
        draw = jax.random.normal(key, (), jnp.float32).astype(float_type())
        if self.distribution == "normal":
            return self.mean + self.sd * draw
        variance = jnp.log1p((self.sd / self.mean) ** 2)
        return self.mean * jnp.exp(jnp.sqrt(variance) * draw - variance / 2)

    def breaks(self, first: float, last: float, name: str) -> np.ndarray:
        return multiples(self.every, 0.0, first, last)

    def known_values(self) -> Any:
        return self.mean

    def draws_between(self, first: float, last: float) -> range:
        """The numbers of the draws that a run meets. Draw n holds from time n·every."""
        return range(*(math.floor(t / self.every + 1e-9) + k for k, t in enumerate((first, last))))


class DrawnNoise(Noise):
    """Noise of which the draws from number `first` on are known, as `values` of the parameter.

    Before and after them it draws as usual. One that `is_closed` is for runs that stay within
    them, and spares those the cost of drawing.
    """

    parts = ("mean", "sd", "values")

    values: Any
    first: int = eqx.field(static=True)
    is_closed: bool = eqx.field(static=True)

    def __init__(self, noise: Noise, first: int, values: Any, *, is_closed: bool = False) -> None:
        super().__init__(noise.mean, noise.sd, every=noise.every, distribution=noise.distribution)
        self.values, self.first, self.is_closed = values, first, is_closed

    @property
    def times(self) -> np.ndarray:
        """From when each value holds."""
        return self.every * (self.first + np.arange(len(self.values)))

    def value_at(self, clock: Clock, name: str) -> Array:
        row = jnp.floor(clock.piece / self.every).astype(jnp.int32) - self.first
        nearest = jnp.clip(row, 0, len(self.values) - 1)
        known = jnp.asarray(self.values)[nearest]
        if self.is_closed:
            return known
        return jnp.where(row == nearest, known, super().value_at(clock, name))


MOST_STEPS = 20_000_000


def multiples(every: float, offset: float, first: float, last: float) -> np.ndarray:
    """The times offset + n·every that cover `first` to `last`."""
    count = (last - first) / every
    if count > MOST_STEPS:
        raise InputError(
            f"Steps of {every:g} from {first:g} to {last:g} are {count:.2g} steps, and the limit "
            f"is {MOST_STEPS:.0e}. Lengthen the step, or split the run with "
            + mention("state as start", "start=run.final")
            + "."
        )
    lowest, highest = math.floor((first - offset) / every), math.ceil((last - offset) / every)
    return offset + every * np.arange(lowest, highest + 1)
