"""The sea bass in plain JAX, written for this model alone: the unit of time of the benchmark.

Whole cohorts cross thresholds, with one third-order step a day in 16 slots. Do not make it faster:
EBTtool's times are known as multiples of its own.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

EGG, MATURE = 5.71e-4, (42 / 3.68) ** (1 / 0.366) / 1.8


def once(tree):
    """Stops XLA from copying a chain of arithmetic into each of its users."""
    return jax.tree.map(lambda x: x / (0 * x + 1), tree)


def exp(x):
    return once(jnp.exp(x))


def log(x):
    return once(jnp.log(x))


def ramp(value, low, half):
    z = jnp.clip(1.5 * (value - low) / (half - low), 0, 3)
    return (z**3 - 3 * jnp.maximum(z - 1, 0) ** 3 + 3 * jnp.maximum(z - 2, 0) ** 3) / 6


def log_warmth(temperature, log_mass, q, q_e, top, top_e, best, best_e):
    lethal, log_q = top * exp(top_e * log_mass), np.log(q) + q_e * log_mass
    span = lethal - best * exp(best_e * log_mass)
    x = (span * log_q * (1 + jnp.sqrt(1 + 40 / ((span + 2) * log_q)))) ** 2 / 400
    v = (lethal - temperature) / span
    return x * (log(v) + 1 - v)


def rates(t, y, number, spawner, mu):
    plankton, shrimp, hazard, age, bone, fat, gonads = y
    log_mass, temperature = log(1.8 * bone), 12.85 + 5.3 * jnp.sin(2 * jnp.pi * (t + 187) / 250)
    length, feeding = 3.68 * exp(0.366 * log_mass), ramp(age, 13.0, 18.0)
    small, large = 1 - ramp(length, 5.0, 10.0), ramp(length, 30.0, 35.0) / 2
    food = small * plankton + (1 - small - large) * shrimp + 0.5 * large
    gain = exp(
        0.549 * log_mass + log_warmth(temperature, log_mass, 2.16, 0.07, 34.5, -0.042, 28.5, -0.044)
    )
    cost = exp(
        0.79 * log_mass + log_warmth(temperature, log_mass, 1.8, 0.077, 34.0, -0.044, 24.75, -0.03)
    )
    intake = once(0.3 * feeding * food * gain)
    net = once(0.65 * intake - 0.03 * feeding * cost)
    surplus, deficit = jnp.maximum(net, 0), jnp.minimum(net, 0)
    q, condition = jnp.where(bone > MATURE, 1.2, 0.8), (fat + gonads) / bone
    built = jnp.minimum(condition / q, 1) ** 2 / (1 + q) * surplus
    to_gonads = spawner * (
        surplus - built + jnp.where((fat <= 0.2 * bone) & (gonads >= 1e-6), deficit, 0)
    )
    starving = 0.2 * jnp.maximum(0.2 / jnp.maximum(condition, 1e-6) - 1, 0)
    death = jnp.where(age < 13, 0.3 * (1 - ramp(age, 7.0, 12.0)), feeding * (mu + starving))
    eaten = number * exp(-hazard) * intake
    own = (jnp.minimum(death, 100), 1.0, built, net - built - to_gonads, to_gonads)
    return once(
        (
            0.05 * (1 - plankton) - jnp.sum(small * eaten),
            0.05 * (2.25 - shrimp) - jnp.sum((1 - small - large) * eaten),
            *(jnp.where(number > 0, rate, 0.0) for rate in own),
        )
    )


@jax.jit
@jax.vmap
def shrimp_for_40_years(mu):
    """Daily values from day 1, for each mortality."""

    def day(carry, t):
        y, number, spawner = carry
        k1 = rates(t, y, number, spawner, mu)
        k2 = rates(t + 0.5, jax.tree.map(lambda y, k: y + 0.5 * k, y, k1), number, spawner, mu)
        k3 = rates(t + 0.75, jax.tree.map(lambda y, k: y + 0.75 * k, y, k2), number, spawner, mu)
        y = jax.tree.map(lambda y, a, b, c: y + (2 * a + 3 * b + 4 * c) / 9, y, k1, k2, k3)
        return ((*y[:2], 0 * y[2], *y[3:]), number * exp(-y[2]), spawner), y[1]

    def fifty_days(carry, t):
        ((*rest, bone, fat, gonads), number, spawner), shrimp = lax.scan(
            day, carry, t + jnp.arange(50)
        )
        ready = (t % 250 == 150) & (bone > MATURE) & (fat + gonads >= 0.8 * bone)
        fat, gonads = jnp.where(ready, 0.8 * bone, fat), jnp.where(ready, fat - 0.8 * bone, gonads)
        return ((*rest, bone, fat, gonads), number, jnp.where(ready, 1.0, spawner)), shrimp

    def year(carry, t):
        ((*rest, age, bone, fat, gonads), number, _), shrimp = lax.scan(
            fifty_days, carry, t + 50.0 * jnp.arange(5)
        )
        eggs = jnp.sum(number * 0.5 * jnp.maximum(gonads, 0)) / EGG
        born = zip((number, age, bone, fat), (eggs, 0.0, EGG / 1.8, 0.8 * EGG / 1.8), strict=True)
        number, *states = (jnp.concatenate([jnp.array([new]), old[:-1]]) for old, new in born)
        return ((*rest, *states, 0 * gonads), number, 0 * gonads), shrimp

    one, food = jnp.ones(16), 0.8 + 0 * mu
    y = (food, food, 0 * one, one, 3.172222e-4 * one, 2.537778e-4 * one, 0 * one)
    return lax.scan(year, (y, 35.41217 * (jnp.arange(16) == 0), 0 * one), 250.0 * jnp.arange(40))[
        1
    ].ravel()
