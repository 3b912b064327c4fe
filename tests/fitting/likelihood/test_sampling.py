"""Indices, totals, limits of detection and compositions, against SciPy on closed forms."""

import warnings

import jax
import numpy as np
import pytest
from scipy import optimize, special, stats

import ebtjax as ebt
from ebtjax import plot


def most_likely(height, guess):
    found = optimize.minimize(lambda x: -height(*np.exp(x)), np.log(guess), jac="3-point")
    return np.exp(found.x), -found.fun


def estimates(result):
    return [*result.parameters.values(), *result.scales.values()]


def test_two_indices_of_one_output_have_their_own_catchability(growth, exact, times):
    random = np.random.default_rng(0)
    nets, echo = (q * exact(times) * random.lognormal(0, 0.1, times.size) for q in (1e-4, 30))

    def height(r, q1, q2, s1, s2):
        pairs = ((nets, q1, s1), (echo, q2, s2))
        return sum(stats.lognorm.logpdf(y, s, scale=q * exact(times, r)).sum() for y, q, s in pairs)

    best, top = most_likely(height, [0.4, 1e-4, 30, 0.1, 0.1])
    result = ebt.fit(
        growth.replace(r=0.6), {"time": times, "nets": nets, "echo": echo}, ["r"], starts=1,
        outputs={"stock": ["nets", "echo"]}, index=["stock"], errors="lognormal",
    )  # fmt: skip
    assert list(result.parameters) == ["r", "catchability.nets", "catchability.echo"]
    assert estimates(result) == pytest.approx(best, rel=1e-3)
    assert result.log_likelihood == pytest.approx(top, abs=1e-4)


def test_totals_are_integrals_from_each_rows_time_on(growth):
    def integral(t, r, K):  # of a tenth of the logistic curve
        return K / r * np.log(5 * np.expm1(r * t) / K + 1) / 10

    first, length = np.array([0.0, 2, 3, 6, 6, 10]), np.array([2, 1, 3, 2, 5, 8.5])
    totals = integral(first + length, 0.3, 60) - integral(first, 0.3, 60)
    data, options = {"time": first, "tenth": totals, "days": length}, {"scales": {"tenth": 0.01}}
    result = ebt.fit(growth, data, ["r", "K"], totals={"tenth": "days"}, starts=1, **options)
    assert list(result.parameters.values()) == pytest.approx([0.3, 60], rel=1e-4)
    with pytest.raises(ebt.InputError, match="stock acts on the model"):
        ebt.fit(growth, {"time": first, "stock": totals}, ["r"], totals={"stock": 1})


class Hunted(ebt.Model):
    share: float = ebt.parameter(0.1, "", "share taken", maximum=1.0)
    environment = {"herd": "", "bag": ""}
    settings = ebt.Settings(cycle=1.0, step_error=np.inf)

    def start(self):
        return {"herd": 100.0, "bag": 0.0}

    def dynamics(self, env):
        return {"herd": 0.0, "bag": 0.0}

    def pulses(self):
        def hunt(env):
            return {"herd": (1 - self.share) * env.herd, "bag": env.bag + self.share * env.herd}

        return [ebt.Pulse(every=1, environment=hunt)]


def test_the_total_of_a_counter_has_the_pulse_at_its_end():
    data = {"time": np.arange(5.0), "bag": 30 * 0.7 ** np.arange(5)}
    result = ebt.fit(Hunted(), data, ["share"], totals={"bag": 1}, scales={"bag": 0.01}, starts=1)
    assert result.parameters["share"] == pytest.approx(0.3, rel=1e-5)


@pytest.mark.parametrize("errors", ["normal", "lognormal"])
def test_values_below_a_limit_count_by_their_probability(growth, exact, times, errors):
    random, link = np.random.default_rng(1), np.log if errors == "lognormal" else np.asarray
    seen = exact(times) * random.lognormal(0, 0.2, times.size)
    is_below = seen < 20

    def height(r, K, scale):
        law = stats.norm(link(exact(times, r, K)), scale)
        measured = law.logpdf(link(seen)) - (errors == "lognormal") * np.log(seen)
        return np.where(is_below, law.logcdf(link(20.0)), measured).sum()

    best, top = most_likely(height, [0.4, 80, 0.2 if errors == "lognormal" else 10])
    data, options = {"time": times, "stock": seen * ~is_below}, {"detection_limits": {"stock": 20}}
    result = ebt.fit(growth, data, ["r", "K"], errors=errors, starts=1, **options)
    assert is_below.sum() >= 4 and estimates(result) == pytest.approx(best, rel=2e-3)
    assert result.log_likelihood == pytest.approx(top, abs=1e-4)


class Broods(ebt.Model):
    """Three broods of lengths 2, 5 and 9 grow at one speed; the larger die sooner."""

    speed: float = ebt.parameter(1.0, "cm/y", "growth rate")
    mu: float = ebt.parameter(0.03, "1/(cm y)", "mortality for each unit of length")
    mesh: float = ebt.parameter(6.0, "cm", "length at which half are caught")
    i_state = {"length": "cm"}
    settings = ebt.Settings(cycle=0.125, capacity=4, step_error=np.inf)

    def start(self):
        return {"number": [900.0, 500.0, 400.0], "length": [2.0, 5.0, 9.0]}

    def birth(self, env):
        return {"length": 1.0}

    def growth(self, i, env):
        return {"length": self.speed}

    def mortality(self, i, env):
        return self.mu * i.length

    def net(self, length):
        return jax.nn.sigmoid(length - self.mesh)


YEARS, EDGES = np.arange(8.0), np.array([0, 3, 5, 7, 9, 11, 13, 15, np.inf])
MIDDLES = np.array([1.5, 4, 6, 8, 10, 12, 14, 16])
LENGTHS = {"histogram": {"length": EDGES}, "size_cv": {"length_histogram": 0.2}, "starts": 1}


def shares(speed=1.2, mu=0.04, half=5.0, width=4.0, cv=0.2):
    first, t = np.array([2.0, 5, 9])[:, None, None], YEARS[:, None]
    number = np.array([900, 500, 400])[:, None, None] * np.exp(-mu * t * (first + speed * t / 2))
    classes = number * np.diff(stats.norm.cdf(EDGES, first + speed * t, cv * (first + speed * t)))
    caught = classes.sum(axis=0) * special.expit(np.log(19) * (MIDDLES - half) / width)
    return caught / caught.sum(axis=1, keepdims=True)


@pytest.fixture(scope="module")
def counts():
    random = np.random.default_rng(2)
    return np.array([random.multinomial(300, random.dirichlet(200 * p)) for p in shares()])


@pytest.mark.parametrize("errors", ["multinomial", "dirichlet_multinomial"])
def test_compositions_reach_the_maximum_of_scipys_density(counts, errors):
    def height(speed, mu, half, width, scale=None):
        p = shares(speed, mu, half, width)
        if scale is None:
            return stats.multinomial.logpmf(counts, 300, p).sum()
        return stats.dirichlet_multinomial.logpmf(counts, p / scale**2, 300).sum()

    best, top = most_likely(height, [1.2, 0.04, 5, 4] + [0.1] * (errors != "multinomial"))
    data, gear = {"time": YEARS, "length_histogram": counts}, {"length_histogram": "logistic"}
    with warnings.catch_warnings(action="ignore"):
        result = ebt.fit(
            Broods(), data, ["speed", "mu"], errors=errors, selectivity=gear, **LENGTHS
        )
    assert result.ok and estimates(result) == pytest.approx(best, rel=3e-3)
    assert result.log_likelihood == pytest.approx(top, abs=1e-3)
    assert any("dirichlet" in text for text in result.warnings) == (errors == "multinomial")

    # The information in multinomial proportions, which a Dirichlet spread deflates.
    slopes = optimize.approx_fprime(best[:4], lambda x: shares(*x).ravel())
    whole = best[4] ** -2 if len(best) > 4 else 1e12
    information = 300 * (1 + whole) / (300 + whole) * slopes.T / shares(*best[:4]).ravel() @ slopes
    expected = np.sqrt(np.diag(np.linalg.inv(information)))
    close = 0.1 if len(best) > 4 else 5e-3
    assert list(result.standard_errors.values()) == pytest.approx(expected, rel=close)
    pooled = plot.fit(result)[0, 0].lines[1].get_ydata()
    np.testing.assert_allclose(pooled, counts.sum(axis=0) / counts.sum())


def test_a_method_of_the_model_selects_and_the_scatter_can_be_free():
    data = {"time": YEARS, "length_histogram": 1e4 * shares(width=np.log(19), cv=0.15)}
    free, gear = ["speed", "mu", "mesh", "size_cv.length_histogram"], {"length_histogram": "net"}
    result = ebt.fit(Broods(), data, free, errors="multinomial", selectivity=gear, **LENGTHS)
    assert list(result.parameters.values()) == pytest.approx([1.2, 0.04, 5, 0.15], rel=1e-3)


def test_cohorts_without_scatter_are_pointed_out(counts):
    data, options = {"time": YEARS, "length_histogram": counts}, LENGTHS | {"size_cv": None}
    with pytest.warns(UserWarning) as caught:
        ebt.fit(Broods(), data, ["mu"], errors="multinomial", **options)
    assert any("a few spikes" in str(own.message) for own in caught)
