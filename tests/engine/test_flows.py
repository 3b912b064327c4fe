"""Individuals who move at a rate, against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import ebtjax as ebt
from ebtjax._accuracy.measures import relative_error


class Host(ebt.Population):
    i_state = {"age": "d"}

    def birth(self, env):
        return {"age": 0.0}

    def growth(self, i, env):
        return {"age": 1.0}

    @ebt.total()
    def days(self, i, env):
        return i.age


class Well(Host):
    beta: float

    def flows(self):
        return [ebt.Flow(rate=lambda i, env: self.beta * env.ill_number, to="ill")]


class Ill(Host):
    gamma: float

    def flows(self):
        return [ebt.Flow(rate=self.gamma, to="well")]


class Relapsing(ebt.Model):
    beta: float = 0.2
    gamma: float = 0.0
    settings = ebt.Settings(cycle=0.5, capacity=4)

    def populations(self):
        return {"well": Well(beta=self.beta), "ill": Ill(gamma=self.gamma)}

    def start(self):
        return {"well": {"number": 0.99, "age": 0.0}, "ill": {"number": 0.01, "age": 0.0}}


DAYS = np.arange(0.0, 41.0, 2.0)


def logistic(beta, gamma):
    level = 1 - gamma / beta
    return level / (1 + (level / 0.01 - 1) * jnp.exp(-(beta - gamma) * DAYS))


@pytest.mark.parametrize(("beta", "gamma"), [(0.2, 0.0), (0.5, 0.2)])
def test_a_flow_gives_the_logistic_epidemic_and_conserves_number(beta, gamma):
    run = ebt.simulate(Relapsing(beta=beta, gamma=gamma), DAYS, max_error=1e-3)
    assert relative_error(run["ill_number"], logistic(beta, gamma)) < 1e-3
    np.testing.assert_allclose(run["ill_number"] + run["well_number"], 1.0, rtol=1e-12)
    np.testing.assert_allclose(run["ill_days"], DAYS * run["ill_number"], rtol=1e-9)
    assert len(run.final.cohorts("ill")["number"]) == 1


def test_flows_both_ways_converge_at_second_order():
    model = Relapsing(beta=0.5, gamma=0.2)
    runs = [
        ebt.simulate(model, DAYS, cycle=c, step_error=1.0, tolerance=1.0) for c in (0.25, 0.125)
    ]
    coarse, fine = (relative_error(run["ill_number"], logistic(0.5, 0.2)) for run in runs)
    assert np.log2(coarse / fine) > 1.9


@pytest.mark.slow
def test_a_flow_has_its_gradient_under_vmap_also_at_a_rate_of_zero():
    def ill(rates):
        return ebt.simulate(Relapsing(beta=rates[0], gamma=rates[1]), DAYS, cycle=0.125)

    rates = jnp.array([[0.2, 0.0], [0.5, 0.2]])
    found = jax.jit(jax.vmap(jax.grad(lambda x: ill(x)["ill_number"][10])))(rates)
    exact = jax.vmap(jax.grad(lambda x: logistic(*x)[10]))(rates)
    np.testing.assert_allclose(found, exact, rtol=3e-3)


def susceptibility(age):
    return 0.2 + 1.5 * age / (5 + age)


def recovery(age):
    return 0.6 / (1 + 0.1 * age)


def frailty(age):
    return 0.02 + 0.004 * age


class Immune(Host):
    def mortality(self, i, env):
        return frailty(i.age)


class Susceptible(Immune):
    def inflow(self, env):
        return 0.05

    def flows(self):
        return [ebt.Flow(rate=lambda i, env: susceptibility(i.age) * env.ill_number, to="ill")]


class Infected(Immune):
    def flows(self):
        return [ebt.Flow(rate=lambda i, env: recovery(i.age), to="immune")]


class Measles(ebt.Model):
    def populations(self):
        return {"well": Susceptible(), "ill": Infected(), "immune": Immune()}

    def start(self):
        ages = {"age": 10.0, "age_width": 20.0}
        numbers = {"well": 0.99, "ill": 0.01, "immune": 0.0}
        return {name: {"number": number, **ages} for name, number in numbers.items()}


def measles_by_scipy(end=20, per_day=10):
    """Each day of birth is followed by itself, and they are summed by the midpoint rule."""
    born = (np.arange(-20 * per_day, end * per_day) + 0.5) / per_day
    y = np.outer([0.99, 0.01, 0.0], born < 0) / (20 * per_day)

    def rates(time, y):
        age, y = np.maximum(time - born, 0.0), y.reshape(3, -1)
        caught, healed = susceptibility(age) * y[1].sum() * y[0], recovery(age) * y[1]
        return (np.array([-caught, caught - healed, healed]) - frailty(age)[None] * y).ravel()

    totals = [y.sum(axis=1)]
    for half in range(2 * end * per_day):
        span = np.array([half, half + 1]) / (2 * per_day)
        y[0, 20 * per_day + half // 2] += 0.05 / per_day * (half % 2)
        y = solve_ivp(rates, span, y.ravel(), rtol=1e-8, atol=1e-14).y[:, -1].reshape(3, -1)
        totals.append(y.sum(axis=1))
    return np.array(totals[:: 2 * per_day]).T


def test_an_epidemic_by_age_with_recovery_matches_scipy():
    run = ebt.simulate(Measles(), np.arange(21.0), max_error=1e-3)
    for name, right in zip(("well", "ill", "immune"), measles_by_scipy(), strict=True):
        assert relative_error(run[f"{name}_number"], right) < 1e-3


class Grown(Host):
    def stages(self):
        return [ebt.Stage("young"), ebt.Stage("adult", "age", above=1.0)]


class Leaving(Grown):
    def inflow(self, env):
        return 1.0

    def flows(self):
        return [ebt.Flow(rate=lambda i, env: 0.5 if i.adult else 0.0, to="sea")]


class Emigration(ebt.Model):
    def populations(self):
        return {"river": Leaving(), "sea": Grown()}

    def start(self):
        return {name: {"number": 0.0, "age": 0.0} for name in ("river", "sea")}


@pytest.mark.slow
def test_a_stage_that_a_flow_should_leave_empty_does_not_keep_a_run_from_its_accuracy():
    times = np.arange(7.0)
    run, since = ebt.simulate(Emigration(), times, max_error=1e-2), np.maximum(times - 1, 0)
    assert relative_error(run["sea_number"], since - 2 * (1 - np.exp(-since / 2))) < 1e-2
    assert run["sea_number_young"].max() < 1e-3 * run["sea_number"].max()


class Growing(ebt.Population):
    i_state = {"size": ""}
    speed = 1.0

    def birth(self, env):
        return {"size": 0.0}

    def stages(self):
        return [ebt.Stage("young"), ebt.Stage("adult", "size", above=1.0, for_good=True)]

    def growth(self, i, env):
        return {"size": self.speed if i.young else 0.0}

    def inflow(self, env):
        return self.speed

    def flows(self):
        return [ebt.Flow(rate=0.5, to="stunted")] if self.speed else []


class Stunted(Growing):
    speed = 0.0


class Outgrowing(Growing):
    """Here the stage changes no growth, and only the young are at risk."""

    def stages(self):
        return [ebt.Stage("young"), ebt.Stage("adult", "size", above=1.0)]

    def growth(self, i, env):
        return {"size": 1.0}

    def flows(self):
        return [ebt.Flow(rate=lambda i, env: 0.5 if i.young else 0.0, to="stunted")]


class Stunting(ebt.Model):
    outgrown: bool = ebt.option(False, "whether adults are safe")

    def populations(self):
        return {"healthy": Outgrowing() if self.outgrown else Growing(), "stunted": Stunted()}

    def start(self):
        return {name: {"number": 0.0, "size": 0.0} for name in ("healthy", "stunted")}


@pytest.mark.slow
@pytest.mark.parametrize("outgrown", [False, True])
def test_those_who_stop_growing_on_arrival_stay_short_of_the_threshold(outgrown):
    times = np.arange(1.0, 5.0)
    run = ebt.simulate(Stunting(outgrown=outgrown), [0, *times], cycle=0.15, capacity=48)
    right = (1 - np.exp(-0.5)) * (times - 1) + 2 * np.exp(-0.5) - 1
    assert relative_error(run["stunted_number_young"][1:], right) < 1e-3


class Tagged(ebt.Model):
    """Fish are tagged at a rate, and the time since then is counted."""

    i_state, i_constants = {"size": "", "since": ""}, {"tag": ""}
    settings = ebt.Settings(cycle=0.25, capacity=16)

    def birth(self, env):
        return {"size": 0.0, "since": 0.0, "tag": 0.0}

    def growth(self, i, env):
        return {"size": 1.0, "since": i.tag}

    def flows(self):
        return [ebt.Flow(rate=lambda i, env: 0.1 * (1 - i.tag), arrival={"tag": 1.0})]

    def pulses(self):
        return [ebt.Pulse(at=[1.0], move=0.3, arrival={"tag": 1.0})]

    @ebt.total()
    def tagged(self, i, env):
        return i.tag

    @ebt.total()
    def carried(self, i, env):
        return i.since

    def start(self):
        return {"number": 10.0, "size": 1.0, "since": 0.0, "tag": 0.0}


def test_the_second_solver_knows_flows():
    check = ebt.cross_check(Relapsing(beta=0.5, gamma=0.2), DAYS, cycle=0.125, max_error=1e-2)
    assert relative_error(check.reference["ill_number"], logistic(0.5, 0.2)) < check.accuracy < 1e-3


@pytest.mark.slow
def test_a_flow_and_a_pulse_split_cohorts_within_their_population():
    times = np.arange(11.0)
    run = ebt.simulate(Tagged(), times)
    untagged = 10 * np.exp(-0.1 * times) * np.where(times >= 1, 0.7, 1.0)
    at_first = 100 * (1 - np.exp(-0.1 * np.minimum(times, 1)))
    later = 70 * (np.exp(-0.1) - np.exp(-0.1 * np.maximum(times, 1)))
    np.testing.assert_allclose(run["number"], 10.0, rtol=1e-12)
    np.testing.assert_allclose(run["tagged"], 10 - untagged, rtol=1e-9)
    assert relative_error(run["carried"], 10 * times - at_first - later) < 1e-4
    assert set(run.final.cohorts()["tag"]) == {0.0, 1.0}


@pytest.mark.parametrize(
    ("flow", "message"),
    [
        (lambda: ebt.Flow(rate=0.1), 'needs to="name"'),
        (lambda: ebt.Flow(rate=0.1, to="il"), "population 'il'"),
        (lambda: ebt.Flow(rate=0.1, arrival={"tga": 1.0}), "i-state 'tga'"),
        (lambda: ebt.Flow(rate=lambda env: 0.1, arrival={"tag": 1.0}), r"function of \(i, env\)"),
    ],
)
def test_a_faulty_flow_is_refused_by_name(flow, message):
    class Faulty(Tagged):
        def flows(self):
            return [flow()]

    with pytest.raises(ebt.ModelError, match=message):
        ebt.simulate(Faulty(), [0, 1])


def test_a_negative_flow_fails_the_run():
    assert ebt.simulate(Relapsing(gamma=-0.1), DAYS, check=False).cause == "negative"
