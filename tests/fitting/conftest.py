"""Small models with closed-form solutions. The tests share their shapes, and so their programs."""

import numpy as np
import pytest

import ebtjax as ebt


class Growth(ebt.Model):
    """Logistic growth. `boost` cannot be told from `r`, and `idle` does nothing."""

    r: float = ebt.parameter(0.4, "1/d", "growth rate", maximum=2.0)
    K: float = ebt.parameter(80.0, "g", "capacity", positive=True)
    h: float = ebt.parameter(0.0, "1/d", "harvest rate")
    boost: float = ebt.parameter(1.0, "", "factor on the growth rate")
    idle: float = ebt.parameter(1.0, "", "unused", minimum=None)

    environment = {"stock": "g"}
    time_unit = "d"
    settings = ebt.Settings(cycle=0.025)

    def start(self):
        return {"stock": 5.0}

    @ebt.derived("g")
    def tenth(self, env):
        return env.stock / 10

    def dynamics(self, env):
        return {"stock": env.stock * (self.boost * self.r * (1 - env.stock / self.K) - self.h)}


def logistic(times, r=0.4, K=80.0, first=5.0):
    return K / (1 + (K / first - 1) * np.exp(-r * times))


@pytest.fixture(scope="session")
def growth():
    return Growth()


@pytest.fixture(scope="session")
def exact():
    return logistic


@pytest.fixture(scope="session")
def times():
    return np.array([0, 1, 2, 2.5, 3, 4, 5.3, 6, 7, 8, 9, 10.1, 11, 12, 14, 15, 17, 18, 19.5, 22])


@pytest.fixture(scope="session")
def noisy(times):
    noise = np.random.default_rng(1).normal(0, 2, times.size)
    return {"time": times, "stock": logistic(times) + noise}


@pytest.fixture(scope="session")
def fitted(noisy):
    return ebt.fit(Growth(r=0.5, K=60), noisy, ["r", "K"], starts=1)


class Tank(ebt.Model):
    """Linear, so that Gaussian noise or smoothness in `feed` has an answer by linear algebra."""

    loss: float = ebt.parameter(0.3, "1/d", "loss rate")
    feed: float = ebt.parameter(1.0, "g/d", "feed", minimum=None)

    environment = {"mass": "g"}
    signed = ("mass",)
    time_unit = "d"
    settings = ebt.Settings(cycle=0.025, solver="rk4", step_error=np.inf)

    def start(self):
        return {"mass": 2.0}

    def dynamics(self, env):
        return {"mass": self.feed - self.loss * env.mass}

    @staticmethod
    def response(days, loss=0.3):
        """The mass on days 0 to `days` is `start + matrix @ feeds`, for a feed on each day."""
        lags = np.arange(days + 1)[:, None] - np.arange(days) - 1
        matrix = np.where(lags >= 0, np.exp(-loss * np.abs(lags)), 0) * -np.expm1(-loss) / loss
        return 2 * np.exp(-loss * np.arange(days + 1)), matrix


@pytest.fixture(scope="session")
def tank():
    return Tank()
