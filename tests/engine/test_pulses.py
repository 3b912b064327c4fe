import jax
import numpy as np
import pytest

import ebtjax as ebt


class Spawner(ebt.Model):
    """Fills a buffer from age 2, spawns it yearly, and dies after spawning at age 3."""

    eggs: float = 5.0
    i_state = {"age": "y", "buffer": "g"}
    environment = {"spawned": "g"}
    settings = ebt.Settings(cycle=0.1, capacity=8)

    def start(self):
        return {"spawned": 0.0, "number": 1.0, "age": 0.0, "buffer": 0.0}

    def birth(self, env):
        return {"age": 0.0, "buffer": 0.0}

    def stages(self):
        return [ebt.Stage("young"), ebt.Stage("adult", "age", above=1.0)]

    def growth(self, i, env):
        return {"age": 1.0, "buffer": 1.0 if i.adult else 0.0}

    def mortality(self, i, env):
        return 0.0 if i.adult else np.log(2)

    @ebt.total("g")
    def stored(self, i, env):
        return i.buffer

    def dynamics(self, env):
        return {"spawned": 0.0}

    def pulses(self):
        return ebt.Pulse(
            every=1.0,
            offspring=lambda i, env: self.eggs * i.buffer * ((i.age == 2) | (i.age >= 3)),
            survival=lambda i, env: i.age < 3,
            change={"buffer": 0.0},
            environment=lambda env: {"spawned": env.spawned + env.stored},
        )


def leslie_numbers(eggs, years):
    matrix = np.array([[0, eggs, eggs], [0.5, 0, 0], [0, 1, 0]])
    return np.array([np.linalg.matrix_power(matrix, n)[:, 0].sum() for n in range(years + 1)])


@pytest.mark.parametrize("first_year", [0, 2019])
def test_spawning_ages_compare_exactly_from_any_year(first_year):
    run = ebt.simulate(Spawner(), first_year + np.arange(13.0))
    np.testing.assert_allclose(run["number"], leslie_numbers(5.0, 12), rtol=1e-8)
    np.testing.assert_allclose(run["stored"], 0, atol=1e-12)  # output is just after the pulse
    np.testing.assert_allclose(run["spawned"][:4], [0, 0, 0.5, 1.0], atol=1e-9)


class Fish(ebt.Population):
    rate: float
    leaves: bool = False
    i_state = {"length": "cm"}

    def birth(self, env):
        return {"length": 1.0}

    def stages(self):
        return [ebt.Stage("small"), ebt.Stage("large", "length", above=4.25)]

    def growth(self, i, env):
        return {"length": self.rate}

    @ebt.total("cm")
    def lengths(self, i, env):
        return i.length

    def pulses(self):
        if not self.leaves:
            return ebt.Pulse(at=[1.5], stock={"number": [2.0, 3.0], "length": [10.0, 0.5]})
        return ebt.Pulse(
            at=[1.0],
            move=lambda i, env: 0.5 if i.large else 0.0,
            to="sea",
            arrival=lambda i, env: {"length": 2 * i.length},
        )


class RiverAndSea(ebt.Model):
    rate: float = 1.0
    settings = ebt.Settings(cycle=0.25, capacity=12)

    def populations(self):
        return {"river": Fish(rate=self.rate, leaves=True), "sea": Fish(rate=0.0)}

    def start(self):
        return {
            "river": ebt.density(lambda x: 1.0, length=(1.0, 5.0), cohorts=4),
            "sea": {"number": 1.0, "length": 7.0},
        }


@pytest.mark.slow
def test_moving_and_stocking_cut_cohorts_at_the_threshold():
    def run_with(rate):
        run = ebt.simulate(RiverAndSea(rate=rate), [0, 1, 2])
        return run["sea_number"][-1], run

    slope, run = jax.jacfwd(run_with, has_aux=True)(1.0)
    moved = 0.5 * (6 - 4.25)
    np.testing.assert_allclose(run["river_number"], [4, 4 - moved, 4 - moved], rtol=1e-9)
    np.testing.assert_allclose(run["sea_number"], [1, 1 + moved, 6 + moved], rtol=1e-9)
    moved_length = moved * (6 + 4.25) / 2
    np.testing.assert_allclose(run["river_lengths"][1], 16 - moved_length, rtol=1e-9)
    np.testing.assert_allclose(run["sea_lengths"][2], 7 + 2 * moved_length + 21.5, rtol=1e-9)
    assert slope == pytest.approx(0.5)


@pytest.mark.slow
def test_pulses_beside_continuous_births_and_two_states_at_birth():
    class Mixed(ebt.Model):
        i_state = {"age": "d"}
        i_constants = {"frailty": "1/d", "born": "d"}
        settings = ebt.Settings(cycle=0.05, capacity=24)

        def birth(self, env):
            return [{"age": 0.0, "frailty": f, "born": env.time} for f in (0.0, 1.0)]

        def growth(self, i, env):
            return {"age": 1.0}

        def mortality(self, i, env):
            return i.frailty

        def inflow(self, env):
            return [1.0, 2.0]

        def pulses(self):
            return [ebt.Pulse(at=0.73, offspring=lambda i, env: [0.0, 1 - i.frailty])]

        @ebt.total()
        def lived(self, i, env):
            return i.age + i.born

    start = {"number": 0.0, "age": 0.0, "frailty": 0.0, "born": 0.0}
    run = ebt.simulate(Mixed(), [0, 2], start=start)
    expected = 2 + 2 * (1 - np.exp(-2)) + 0.73 * np.exp(-1.27)
    assert run["number"][1] == pytest.approx(expected, rel=1e-5)
    assert run["lived"][1] == pytest.approx(2 * expected, rel=1e-4)  # age + birth time is now


def test_an_i_state_that_is_zero_after_every_pulse_raises_no_alarm():
    class Annual(ebt.Model):
        i_state = {"age": "y"}
        settings = ebt.Settings(cycle=1.0, capacity=2)

        def birth(self, env):
            return {"age": 0.0}

        def growth(self, i, env):
            return {"age": 1.0}

        def pulses(self):
            return ebt.Pulse(every=1.0, offspring=2.0, survival=0.0)

    run = ebt.simulate(Annual(), [0, 1, 2], start={"number": 1.0, "age": 0.0})
    np.testing.assert_allclose(run["number"], [1, 2, 4])


class Overfished(Spawner):
    left: float = ebt.parameter(0.5, "", "share that survives", minimum=None)

    def pulses(self):
        return ebt.Pulse(at=[2.0], survival=self.left)


@pytest.mark.parametrize("left", [-0.5, 1.1])
def test_a_survival_outside_zero_to_one_fails(left):
    with pytest.raises(ebt.SolverError, match=r"At time 2: negative numbers.*from 0 to 1"):
        ebt.simulate(Overfished(left=left), np.arange(4))
