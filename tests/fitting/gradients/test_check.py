import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ebtjax as ebt

pytestmark = pytest.mark.slow

TIMES = np.arange(0.0, 21.0)


class Declared(ebt.Model):
    speed: float = ebt.parameter(0.23, "mm/d", "growth rate")
    ripe: float = ebt.parameter(1.0, "mm", "length at maturity")
    eggs: float = ebt.parameter(0.6, "1/d", "fecundity")
    i_state = {"length": "mm"}
    settings = ebt.Settings(cycle=0.25, capacity=96, merge="age")

    def start(self):
        return {"number": 1.0, "length": 1.5}

    def birth(self, env):
        return {"length": 0.1}

    def stages(self):
        return [ebt.Stage("young"), ebt.Stage("adult", "length", above=self.ripe)]

    def growth(self, i, env):
        return {"length": self.speed}

    def mortality(self, i, env):
        return 0.1

    def fecundity(self, i, env):
        return self.eggs if i.adult else 0.0


class Hidden(Declared):
    def stages(self):
        return []

    def fecundity(self, i, env):
        return jnp.where(i.length > self.ripe, self.eggs, 0.0)


def causes(check):
    return {name: finding.cause for name, finding in check.findings.items() if not finding.ok}


def test_a_declared_threshold_passes():
    check = ebt.check_gradients(Declared(), TIMES)
    assert check and check.ok and check.message == "ok"
    assert list(check.findings) == ["speed", "ripe", "eggs", "start.number", "start.length"]
    assert check["start.number"].differences == pytest.approx(1, rel=0.2)  # the model is linear


def test_a_birth_rate_of_zero_has_the_right_gradient():
    assert causes(ebt.check_gradients(Declared(eggs=0), TIMES)) == {}


def test_a_hidden_jump_is_found_with_its_line():
    check = ebt.check_gradients(Hidden(), TIMES)
    assert causes(check) == {"speed": "hidden jump", "ripe": "hidden jump"}
    assert not check and check["ripe"].autodiff == 0
    assert "jnp.where(i.length > self.ripe" in check.message and "ebt.Stage" in repr(check)


def test_a_fit_warns_of_a_hidden_jump():
    data = {"time": TIMES, "number": np.exp(0.14 * TIMES)}
    with pytest.warns(UserWarning) as caught:
        ebt.fit(Hidden(), data, ["eggs", "speed"], starts=1)
    assert any("gradient by speed disagrees" in str(w.message) for w in caught)


def test_the_books_scheme_is_named():
    check = ebt.check_gradients(Declared(), TIMES, ["ripe", "eggs"], scheme="book")
    assert causes(check) == {"ripe": "book scheme"}


class Decay(ebt.Model):
    rate: float = ebt.parameter(0.1, "1/d", "decay rate")
    slip: str = ebt.option("", "how the rate is written")
    environment = {"mass": "g"}
    settings = ebt.Settings(cycle=0.25)

    def start(self):
        return {"mass": 1.0}

    def dynamics(self, env):
        rate = self.rate
        if self.slip == "stop":
            rate = jax.lax.stop_gradient(rate)
        if self.slip == "root":
            rate = rate + jnp.sqrt(rate - 0.1)
        if self.slip == "where":
            rate = jnp.where(rate > 1, jnp.sqrt(rate - 1), rate)
        if self.slip == "corner":
            rate = jnp.where(rate > 0.1, 3 * rate - 0.2, rate)
        return {"mass": -rate * env.mass}


@pytest.mark.parametrize(
    ("slip", "cause"),
    [
        ("stop", "stopped gradient"),
        ("root", "not finite"),
        ("where", "reverse mode"),
        ("corner", ""),
    ],
)
def test_other_causes(slip, cause):
    check = ebt.check_gradients(Decay(slip=slip), TIMES, ["rate"], reverse=slip == "where")
    assert check["rate"].cause == cause


def test_forcing_values_pass_in_both_modes():
    model = Decay(rate=ebt.Table([0, 5, 20], [0.1, 0.3, 0.0]))
    check = ebt.check_gradients(model, TIMES, reverse=True)
    assert check.ok and list(check.findings) == ["rate.values", "start.mass"]


def test_a_failed_run_is_an_error():
    with pytest.raises(ebt.SolverError, match="not finite"):
        ebt.check_gradients(Decay(rate=0.05, slip="root"), TIMES, ["rate"])
