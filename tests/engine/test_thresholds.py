"""Crossings of thresholds, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import dblquad, quad

import ebtjax as ebt
from ebtjax._engine.cohorts.shares import share_trend

pytestmark = pytest.mark.slow


class Bertalanffy(ebt.Model):
    """Growth towards length 3 from length 1, with mortality that jumps at l_j."""

    l_j: float = 2.0
    adult_mortality: float = 0.7
    inflow_rate: float = 1.0

    i_state = {"length": "mm"}
    settings = ebt.Settings(cycle=0.02, capacity=320, merge="age")

    def birth(self, env):
        return {"length": 1.0}

    def stages(self):
        return [ebt.Stage("juvenile"), ebt.Stage("adult", "length", above=self.l_j)]

    def growth(self, i, env):
        return {"length": 3 - i.length}

    def mortality(self, i, env):
        return self.adult_mortality if i.adult else 0.1

    def inflow(self, env):
        return self.inflow_rate

    @ebt.total("mm")
    def lengths(self, i, env):
        return i.length


class StopsGrowing(Bertalanffy):
    def growth(self, i, env):
        return {"length": 0.0 if i.adult else 3 - i.length}


class Metamorphosis(Bertalanffy):
    def stages(self):
        halve = lambda i, env: {"length": i.length / 2}  # noqa: E731
        return [
            ebt.Stage("juvenile"),
            ebt.Stage("adult", "length", above=self.l_j, jump=halve),
            ebt.Limit("length", above=2.5),
        ]


def maturity(l_j):
    return jnp.log(2 / (3 - l_j))


def survival(age, l_j):
    return jnp.exp(
        -0.1 * jnp.minimum(age, maturity(l_j)) - 0.7 * jnp.maximum(age - maturity(l_j), 0)
    )


LENGTH_AS_ADULT = {
    Bertalanffy: lambda since, l_j: 3 - (3 - l_j) * jnp.exp(-since),
    StopsGrowing: lambda since, l_j: l_j + 0 * since,
    Metamorphosis: lambda since, l_j: 3 - (3 - l_j / 2) * jnp.exp(-since),
}


def exact_lengths(kind, l_j, time):
    """The summed length of one founder, and of a steady inflow, by Gauss quadrature."""
    nodes, weights = np.polynomial.legendre.leggauss(30)
    mature = maturity(l_j)
    oldest = time
    if kind is Metamorphosis:
        oldest = jnp.minimum(time, mature + jnp.log((3 - l_j / 2) / 0.5))

    def as_adult(age):
        return survival(age, l_j) * LENGTH_AS_ADULT[kind](age - mature, l_j)

    def integral(function, low, high):
        return (high - low) / 2 * weights @ function(low + (high - low) * (nodes + 1) / 2)

    juveniles = integral(lambda a: survival(a, l_j) * (3 - 2 * jnp.exp(-a)), 0, mature)
    founder = jnp.where(oldest < time, 0.0, as_adult(time))
    return founder, juveniles + integral(as_adult, mature, oldest)


@pytest.mark.parametrize("kind", LENGTH_AS_ADULT)
def test_crossings_and_their_gradients(kind):
    times = np.array([0, 1.5, 3.0])

    def lengths(l_j, founders, inflow):
        start = {"number": founders, "length": 1.0}
        run = ebt.simulate(kind(l_j=l_j, inflow_rate=inflow), times, start=start)
        return run["lengths"][1:]

    both = jax.jit(lambda l_j, *rest: jax.jvp(lambda x: lengths(x, *rest), (l_j,), (1.0,)))
    for l_j in (1.93, 2.0, 2.21):
        for source, numbers in enumerate([(1.0, 0.0), (0.0, 1.0)]):

            def exact(l_j, source=source):
                return jnp.array([exact_lengths(kind, l_j, t)[source] for t in times[1:]])

            value, slope = both(l_j, *numbers)
            expected, expected_slope = jax.jvp(exact, (l_j,), (1.0,))
            np.testing.assert_allclose(value, expected, rtol=2e-4, atol=1e-12)
            np.testing.assert_allclose(slope, expected_slope, rtol=3e-2, atol=1e-12)


def test_second_derivatives_through_a_crossing():
    class Founder(Bertalanffy):
        def inflow(self, env):
            return 0.0

    def alive(l_j):
        start = {"number": 1.0, "length": 1.0}
        return ebt.simulate(Founder(l_j=l_j), [0, 1], start=start, capacity=2)["number"][-1]

    curvature = jax.jit(jax.hessian(alive))
    for l_j in (1.93, 2.0, 2.21):
        expected = jax.hessian(lambda x: survival(1.0, x))(l_j)
        np.testing.assert_allclose(curvature(l_j), expected, rtol=0.02)


class Seasons(ebt.Model):
    """Grows for a year, then shrinks. Adults grow at another pace."""

    for_good: bool = False
    i_state = {"length": "mm"}
    settings = ebt.Settings(cycle=0.02, capacity=4)

    def birth(self, env):
        return {"length": 0.0}

    def stages(self):
        return [
            ebt.Stage("small"),
            ebt.Stage("large", "length", above=0.2, for_good=self.for_good),
            ebt.Condition("winter", "time", above=1.234),
        ]

    def growth(self, i, env):
        return {"length": (1 - env.time) * (2.0 if i.large else 1.0)}

    def mortality(self, i, env):
        return 1.0 * i.large + (0.5 if i.winter else 0.0)

    @ebt.total()
    def lengths(self, i, env):
        return i.length


@pytest.mark.parametrize("for_good", [False, True])
def test_falling_back_over_a_threshold(for_good):
    run = ebt.simulate(Seasons(for_good=for_good), [0, 1, 2], start={"number": 1, "length": 0})
    entry = 1 - np.sqrt(0.6)  # where t - t²/2 = 0.2; the way back is its mirror image
    as_large = 2 - entry if for_good else 2 - 2 * entry
    # Winter lasts from 1.234 to the end, which is 0.766.
    np.testing.assert_allclose(run["number"][2], np.exp(-as_large - 0.5 * 0.766), rtol=2e-4)
    np.testing.assert_allclose(run["number_large"] / run["number"], [0, 1, for_good])
    expected = [0, 0.8, -0.2 if for_good else 0]
    np.testing.assert_allclose(run["lengths"] / run["number"], expected, atol=1e-3)


def test_growth_that_pushes_back_from_both_sides_is_reported():
    class Stuck(Seasons):
        def growth(self, i, env):
            return {"length": -1.0 if i.large else 1.0}

    with pytest.raises(ebt.SolverError, match=r"time 0\.2.*stuck.*for_good"):
        ebt.simulate(Stuck(), [0, 1, 2], start={"number": 1, "length": 0.005})


def test_rates_that_are_undefined_outside_their_stage():
    class Root(Bertalanffy):
        def mortality(self, i, env):
            return jnp.sqrt(i.length - self.l_j) if i.stage == "adult" else 0.0

    def survivors(l_j):
        start = {"number": 1.0, "length": 1.0}
        return ebt.simulate(Root(l_j=l_j, inflow_rate=0), [0, 2], start=start)["number"][1]

    def exact(l_j):
        hazard = quad(lambda a: np.sqrt(3 - 2 * np.exp(-a) - l_j), float(maturity(l_j)), 2)[0]
        return np.exp(-hazard)

    value, slope = jax.value_and_grad(survivors)(2.0)
    assert value == pytest.approx(exact(2.0), rel=2e-3)
    assert slope == pytest.approx((exact(2.001) - exact(1.999)) / 0.002, rel=0.1)


def test_share_trend_has_the_moments_of_the_true_share():
    rng = np.random.default_rng(0)
    for distance, width, travel in rng.uniform(-1, 1, (25, 3)) * [0.6, 1, 1]:

        def first_past(tau, distance=distance, width=width, travel=travel):
            return np.clip(-(distance + travel * tau) / abs(width), -0.5, 0.5)

        mean = dblquad(lambda u, tau: 1, -0.5, 0.5, first_past, 0.5)[0]
        change = dblquad(lambda u, tau: 12 * tau, -0.5, 0.5, first_past, 0.5)[0]
        np.testing.assert_allclose(share_trend(distance, width, travel), (mean, change), atol=1e-5)
    np.testing.assert_allclose(share_trend(-0.2, 0.0, 1.0), (0.3, 6 * 0.3 * 0.7), rtol=1e-12)


class Fished(ebt.Model):
    """A season of `length` each year, during which fish are caught."""

    length: float = ebt.parameter(0.04, "y", "length of the season")
    i_state = {"age": "y"}
    settings = ebt.Settings(cycle=0.25, capacity=32)

    def birth(self, env):
        return {"age": 0.0}

    @ebt.derived()
    def phase(self, env):
        return jnp.cos(2 * jnp.pi * (env.time - 0.53))

    def stages(self):
        return [ebt.Condition("open", "phase", above=jnp.cos(jnp.pi * self.length))]

    def growth(self, i, env):
        return {"age": 1.0}

    def mortality(self, i, env):
        return 0.2 + (2.0 if i.open else 0.0)


def test_a_season_may_begin_and_end_within_a_step():
    def log_survival(length):
        start = {"number": 1.0, "age": 0.0}
        run = ebt.simulate(Fished(length=length), [0, 5], start=start, tolerance=np.inf)
        return jnp.log(run["number"][-1])

    # The second begins on the end of a step, and the third ends on one.
    lengths = jnp.array([0.01, 0.06, 0.44, 0.9])
    value, slope = jax.vmap(lambda x: jax.jvp(log_survival, (x,), (1.0,)))(lengths)
    np.testing.assert_allclose(value, -1 - 10 * lengths, rtol=1e-3)
    np.testing.assert_allclose(slope, -10, rtol=0.02)


@pytest.mark.parametrize("kills", [False, True])
def test_those_born_just_before_a_window_closes_do_not_escape_it(kills):
    def warmth(i, env):
        return jnp.sin(jnp.pi * env.time / 2)  # above a half from time 1/3 to 5/3

    class Seeds(ebt.Model):
        i_state = {"age": "d"}
        settings = ebt.Settings(cycle=0.1, capacity=32)

        def birth(self, env):
            return {"age": 0.0}

        def inflow(self, env):
            return 10.0

        def growth(self, i, env):
            return {"age": 1.0}

        def stages(self):
            sprouting = ebt.Stage("plant", warmth, above=0.5, for_good=True)
            return [ebt.Stage("seed"), ebt.Limit(warmth, above=0.5) if kills else sprouting]

    run = ebt.simulate(Seeds(), [0, 1, 2], start={"number": 1.0, "age": 0.0})
    np.testing.assert_allclose(run["number_seed"], [1, 0, 10 / 3], atol=0.02)


def test_a_steady_stream_passes_through_stages_that_are_shorter_than_a_step():
    class Moults(ebt.Model):
        i_state = {"age": "d"}
        environment = {"moulting_days": "d"}
        settings = ebt.Settings(cycle=0.1, capacity=32)

        def birth(self, env):
            return {"age": 0.0}

        def inflow(self, env):
            return 1.0

        def growth(self, i, env):
            return {"age": 1.0}

        def stages(self):
            ages = {"larva": 0.406, "moulting": 0.754, "adult": 0.761}
            later = [ebt.Stage(name, "age", above=age, for_good=True) for name, age in ages.items()]
            return [ebt.Stage("egg"), *later]

        def dynamics(self, env):
            return {"moulting_days": env.number_moulting}

    run = ebt.simulate(Moults(), [0, 0.6, 2], start={"number": 0, "age": 0, "moulting_days": 0})
    # One enters a day and moults for 0.007 days, on average at the age of 0.7575.
    np.testing.assert_allclose(run["moulting_days"], [0, 0, 0.007 * (2 - 0.7575)], atol=1e-5)
