"""Continuation of the period map, against maps that can be solved by hand."""

import jax.numpy as jnp
import numpy as np
import pytest

import ebtjax as ebt

pytestmark = pytest.mark.slow


class Waters(ebt.Population):
    eggs: float
    is_river: bool
    i_state = {"age": "y"}

    def birth(self, env):
        return {"age": 0.0}

    def growth(self, i, env):
        return {"age": 1.0}

    def mortality(self, i, env):
        return 2.0 if self.is_river else 0.5

    def pulses(self):
        def spawn(i, env):
            return {"river": self.eggs * jnp.exp(-env.number)}

        if self.is_river:
            return ebt.Pulse(every=1.0, offset=0.5, move=lambda i, env: i.age > 1, to="sea")
        return ebt.Pulse(every=1.0, offspring=spawn, survival=0.0)


class Migrants(ebt.Model):
    """A year and a half in the river, half a year at sea, and then they spawn and die."""

    eggs = ebt.parameter(100.0, "", "eggs of a lone spawner")
    settings = ebt.Settings(cycle=0.5, capacity=3)

    def populations(self):
        return {
            "river": Waters(eggs=0.0, is_river=True),
            "sea": Waters(eggs=self.eggs, is_river=False),
        }

    def start(self):
        return {"river": {"number": 1.0, "age": 0.0}, "sea": {"number": 0.0, "age": 2.0}}


SURVIVAL = np.exp(-3.25)


def test_the_populations_of_one_life_cycle_die_out_together():
    found = ebt.stability(Migrants(eggs=20.0))
    assert found.equilibrium.absent == ("river", "sea")
    assert abs(found.multipliers[0]) == pytest.approx(np.sqrt(20 * SURVIVAL))


def test_a_ricker_map_with_two_year_classes():
    """The multipliers are the square roots of 1 - log(R0), so they leave the circle at ±i."""
    found = ebt.continuation(Migrants(), {"eggs": (1, 300)}, step=0.2)
    invasion, hopf = found.points
    assert invasion.invader == ("river", "sea")
    assert invasion["eggs"] == pytest.approx(1 / SURVIVAL, rel=1e-8)
    assert (hopf.kind, hopf.frequency) == ("hopf", pytest.approx(np.pi / 2))
    assert hopf["eggs"] == pytest.approx(np.exp(2) / SURVIVAL, rel=1e-7)
    present, empty = found.branches
    spawners = np.log(present["eggs"] * SURVIVAL)
    expected = spawners / SURVIVAL * (1 + np.exp(-2))
    np.testing.assert_allclose(present["river_number"], expected, atol=1e-6)
    assert np.array_equal(present.stable, present["eggs"] <= hopf["eggs"])
    assert np.array_equal(empty.stable, empty["eggs"] <= invasion["eggs"] * (1 + 1e-8))
    assert not empty["river_number"].any()


class Delayed(ebt.Model):
    """With x = log(r) / (1 + c), the multipliers solve m² - (1 - c x) m + x = 0."""

    r = ebt.parameter(1.5, "", "offspring when rare")
    c = ebt.parameter(0.0, "", "crowding by this year's number, beside that by last year's")
    environment = {"now": "", "last": ""}
    settings = ebt.Settings(cycle=1.0)

    def start(self):
        return {"now": 0.1, "last": 1e-4}

    def dynamics(self, env):
        return {"now": 0.0, "last": 0.0}

    def pulses(self):
        def breed(env):
            return {
                "now": self.r * env.now * jnp.exp(-env.last - self.c * env.now),
                "last": env.now,
            }

        return ebt.Pulse(every=1.0, environment=breed)


def test_a_variable_that_gains_from_another_is_no_invader():
    assert ebt.equilibrium(Delayed(r=0.9)).absent == ("last", "now")


def test_a_flip():
    _, flip = ebt.continuation(Delayed(c=5.0), {"r": (0.5, 40)}, step=0.2).points
    assert (flip.kind, flip["r"]) == ("flip", pytest.approx(np.exp(3), rel=1e-8))
    assert "flip (period 2)" in repr(flip)


@pytest.mark.parametrize(
    ("kind", "span", "log_r"),
    [
        ("existence", (0, 1), lambda c: 0 * c),
        ("hopf", (0, 1), lambda c: 1 + c),
        ("flip", (4, 8), lambda c: 2 * (1 + c) / (c - 1)),
    ],
)
def test_boundaries(kind, span, log_r):
    (curve,) = ebt.boundary(Delayed(), kind, {"r": (0.5, 40), "c": span}, step=0.2).branches
    np.testing.assert_allclose(np.log(curve["r"]), log_r(curve["c"]), atol=1e-7)
    assert (curve["c"].min(), curve["c"].max()) == pytest.approx(span) and curve.stable.all()


class Switch(ebt.Model):
    push = ebt.parameter(0.0, "", "what is added each period", minimum=None)
    environment, signed = {"x": ""}, ("x",)
    settings = ebt.Settings(cycle=1.0)

    def start(self):
        return {"x": 1.0}

    def dynamics(self, env):
        return {"x": 0.0}

    def pulses(self):
        return ebt.Pulse(every=1.0, environment=lambda env: {"x": 2 * jnp.tanh(env.x) + self.push})


def test_both_folds_of_a_signed_variable():
    found = ebt.continuation(Switch(), {"push": (-1, 1)}, step=0.2)
    x = np.arccosh(np.sqrt(2))
    assert [p["push"] for p in found.points] == pytest.approx([x - 2**0.5, 2**0.5 - x], rel=1e-8)
    (branch,) = found.branches
    assert np.array_equal(branch.stable, np.abs(branch["x"]) > x * (1 - 1e-6))


class Patch(ebt.Population):
    to_source: float = 0.0
    to_sink: float = 0.0
    sows: tuple = ebt.option((), "the patches that get its seeds")
    i_state = {"age": "y"}

    def birth(self, env):
        return {"age": 0.0}

    def growth(self, i, env):
        return {"age": 1.0}

    def pulses(self):
        def sow(i, env):
            return {n: getattr(self, f"to_{n}") * jnp.exp(-env.number) for n in self.sows}

        return ebt.Pulse(every=1.0, offspring=sow, survival=0.0)


class SourceAndSink(ebt.Model):
    """Annual plants. The sink's pulse comes first, so that it does not kill what it is sent."""

    seeds = ebt.parameter(2.0, "", "seeds that a plant of the source sows at home")
    sink_breeds: bool = ebt.option(False, "whether the sink has seeds of its own")
    settings = ebt.Settings(cycle=1.0, capacity=2)

    def populations(self):
        return {
            "sink": Patch(to_sink=0.5, sows=("sink",) if self.sink_breeds else ()),
            "source": Patch(to_source=self.seeds, to_sink=3.0, sows=("source", "sink")),
        }

    def start(self):
        return {name: {"number": 1.0, "age": 0.0} for name in ("sink", "source")}


def test_a_sink_follows_its_source():
    found = ebt.continuation(SourceAndSink(), {"seeds": (0.5, 5)}, step=0.3)
    assert [point["seeds"] for point in found.points] == pytest.approx([1])
    seeds, sink = found.branches[0]["seeds"], found.branches[0]["sink_number"]
    np.testing.assert_allclose(sink, 3 * np.log(seeds) / seeds, atol=1e-8)


def test_a_sink_that_breeds_is_refused_where_both_are_absent():
    with pytest.raises(ebt.SolverError, match="sink breeds and is also fed by source"):
        ebt.continuation(SourceAndSink(sink_breeds=True), {"seeds": (0.5, 5)}, step=0.3)
