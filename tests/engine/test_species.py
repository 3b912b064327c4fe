"""Many species as one population, against closed forms and the same species written one by one."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ebtjax as ebt
from ebtjax._accuracy.measures import relative_error
from ebtjax._accuracy.second_solver.extrapolation import reference_solution
from ebtjax._accuracy.second_solver.system import Problem
from ebtjax._model.probe import blueprint_of

NAMES = ["small", "middling", "large"]
DAYS = np.arange(0.0, 17.0, 4.0)


class Grazer(ebt.Population):
    l_m: float
    i_state = {"length": "mm"}

    def birth(self, env):
        return {"length": 0.2 * self.l_m}

    def stages(self):
        return [ebt.Stage("juvenile"), ebt.Stage("adult", "length", above=0.4 * self.l_m)]

    def fed(self, env):
        return env.food / (0.164 + env.food)

    def growth(self, i, env):
        return {"length": 0.11 * (self.l_m * self.fed(env) - i.length)}

    def mortality(self, i, env):
        return 0.15 + 0.01 * env.number

    def fecundity(self, i, env):
        return self.fed(env) * i.length**2 if i.adult else 0.0

    @ebt.total()
    def grazing(self, i, env):
        return 0.007 * self.fed(env) * i.length**2


class Together(ebt.Model):
    l_m: jax.Array = ebt.parameter(np.array([3.0, 3.5, 4.0]), "mm", "greatest lengths")
    environment = {"food": ""}
    settings = ebt.Settings(cycle=0.5, capacity=64, merge="age")

    def populations(self):
        return {"flea": Grazer(l_m=ebt.each(self.l_m, NAMES))}

    def start(self):
        return {"food": 0.2, "flea": {"number": [0.5, 0.3, 0.2], "length": 2.0}}

    def dynamics(self, env):
        return {"food": 0.5 * (0.25 - env.food) - env.flea_grazing.sum()}


class Apart(Together):
    def populations(self):
        return {name: Grazer(l_m=self.l_m[k]) for k, name in enumerate(NAMES)}

    def start(self):
        numbers = zip(NAMES, (0.5, 0.3, 0.2), strict=True)
        return {"food": 0.2} | {name: {"number": x, "length": 2.0} for name, x in numbers}

    def dynamics(self, env):
        return {"food": 0.5 * (0.25 - env.food) - sum(env[f"{name}_grazing"] for name in NAMES)}


@functools.cache
def apart():
    return reference_solution(Problem(Apart(), DAYS, {}, 0.5), ["food"], 1e-3, 256).values


@pytest.fixture(scope="module")
def fleas():
    return ebt.cross_check(
        Together(), DAYS, cycle=0.25, capacity=96, max_pieces=256, outputs=["food", "flea_number"]
    )


@pytest.mark.slow
def test_species_agree_with_the_second_solver_on_separate_populations(fleas):
    right = apart()
    assert fleas.ok, fleas
    for k, name in enumerate(NAMES):
        assert relative_error(fleas.run["flea_number"][:, k], right[f"{name}_number"]) < 3e-3
        assert relative_error(fleas.reference["flea_number"][:, k], right[f"{name}_number"]) < 3e-4


@pytest.mark.slow
def test_outputs_name_their_species(fleas, tmp_path):
    run = fleas.run
    assert run.species("flea_number") == tuple(NAMES) and run.species("food") == ()
    np.testing.assert_array_equal(run["flea_number[large]"], run["flea_number"][:, 2])
    np.testing.assert_array_equal(run.to_pandas()["flea_number[large]"], run["flea_number"][:, 2])
    large = run.to_xarray()["flea_number"].sel(flea_species="large")
    np.testing.assert_array_equal(large, run["flea_number"][:, 2])
    with pytest.raises(ebt.InputError, match=r"flea_number\[large\]"):
        run["flea_number[larg]"]


class Patch(ebt.Population):
    mu: float
    date: float
    i_state = {"age": ""}

    def birth(self, env):
        return {"age": 0.0}

    def growth(self, i, env):
        return {"age": 1.0}

    def mortality(self, i, env):
        return self.mu

    def flows(self):
        return [ebt.Flow(rate=0.3, arrival=lambda i, env: {"species": (i.species + 1) % 3})]

    def pulses(self):
        return [ebt.Pulse(at=[self.date], survival=0.5)]


class Ring(ebt.Model):
    """Individuals drift round three patches, each of which is harvested on its own date."""

    mu: jax.Array = ebt.parameter(np.array([0.1, 0.2, 0.4]), "", "mortality")
    dates: jax.Array = ebt.parameter(np.array([0.7, 2.9, 1.6]), "", "of the harvests")
    environment = {"seen": ""}
    settings = ebt.Settings(cycle=0.125, capacity=4)

    def populations(self):
        return {"moth": Patch(mu=ebt.each(self.mu), date=ebt.each(self.dates))}

    def start(self):
        return {"seen": ebt.each([0.0] * 3), "moth": {"number": [1.0, 0.0, 0.0], "age": 0.0}}

    def dynamics(self, env):
        return {"seen": env.moth_number}


def ring(mu, dates):
    """The numbers at time 4 and their integrals, by matrix exponentials."""
    rates = 0.3 * jnp.roll(jnp.eye(3), 1, axis=0) - jnp.diag(mu + 0.3)
    rates = jnp.block([[rates, jnp.zeros((3, 3))], [jnp.eye(3), jnp.zeros((3, 3))]])
    y, time = jnp.eye(6)[0], 0.0
    for k in (0, 2, 1):
        y = (jax.scipy.linalg.expm(rates * (dates[k] - time)) @ y).at[k].multiply(0.5)
        time = dates[k]
    return jax.scipy.linalg.expm(rates * (4 - time)) @ y


@pytest.mark.slow
def test_patches_exchange_individuals_and_have_their_own_dates():
    def at_the_end(mu, dates):
        run = ebt.simulate(Ring(mu=mu, dates=dates), [0.0, 4.0])
        return jnp.concatenate([run["moth_number"][1], run["seen"][1]])

    point, direction = (Ring().mu, Ring().dates), (np.array([0.1, -0.2, 0.1]), np.ones(3))
    for found, exact in zip(
        *(jax.jvp(f, point, direction) for f in (at_the_end, ring)), strict=True
    ):
        assert relative_error(found, exact) < 1e-3


class Eater(ebt.Population):
    best: float
    i_state = {"mass": ""}

    def birth(self, env):
        return {"mass": 1.0}

    def growth(self, i, env):
        return {"mass": 0.0}

    def preference(self, ratio):
        return jnp.exp(-(jnp.log(ratio / self.best) ** 2) / 2)

    @ebt.interaction(prey="mass")
    def food(self, other, env):
        return other.mass

    @ebt.total()
    def search(self, i, env):
        return i.mass**0.8

    @ebt.interaction(predators="mass")
    def risk(self, other, env):
        return other.search

    @ebt.total()
    def eaten(self, i, env):
        return i.search * i.food

    @ebt.total()
    def killed(self, i, env):
        return i.risk * i.mass


class Eaters(ebt.Model):
    settings = ebt.Settings(cycle=1.0, capacity=32)

    def populations(self):
        return {"fish": Eater(best=ebt.each([10.0, 100.0]))}


def test_sums_over_prey_and_predators_are_those_over_all_pairs():
    random = np.random.default_rng(1)
    mass, species = np.exp(random.uniform(0, 12, 40)), np.arange(40) % 2
    number = random.uniform(0.5, 1, 40) / mass
    liking = np.log(mass[:, None] / mass[None] / np.array([10.0, 100.0])[species, None])
    meals = np.exp(-(liking**2) / 2) * np.outer(number * mass**0.8, number * mass)
    start = {"fish": {"number": number, "mass": mass, "species": species}}
    check = ebt.cross_check(Eaters(), [0.0, 1.0], start=start, cycle=1.0)
    for name, axis in (("fish_eaten", 1), ("fish_killed", 0)):
        right = np.bincount(species, meals.sum(axis=axis))
        np.testing.assert_allclose(check.run[name][0], right, rtol=1e-5)
        np.testing.assert_allclose(check.reference[name][0], right, rtol=1e-12)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"dynamics": lambda self, env: {"food": env.flea_grazing}}, r"\.sum\(\)"),
        ({"start": lambda self: {"food": 1, "flea": {"number": [1, 2], "length": 2}}}, "3 species"),
        ({"populations": lambda self: {"flea": Grazer(l_m=ebt.each(3.0))}}, "needs a list"),
        ({"populations": lambda self: {"flea": Grazer(l_m=ebt.each([3, 4], "a"))}}, "many differ"),
    ],
)
def test_slips_with_species_are_explained(change, message):
    with pytest.raises((ebt.ModelError, ebt.InputError), match=message):
        ebt.simulate(type("Faulty", (Together,), change)(), DAYS)


@pytest.mark.slow
def test_populations_of_one_class_are_run_as_species_and_stay_separate():
    assert blueprint_of(Apart()).stacked
    edges = {"large_length": [0.0, 1.6, 5.0]}
    run = ebt.simulate(Apart(), DAYS, cycle=0.25, capacity=96, histogram=edges)
    for name in (f"{name}_number" for name in NAMES):
        assert relative_error(run[name], apart()[name]) < 3e-3
    np.testing.assert_allclose(run["large_length_histogram"][:, 1], run["large_number_adult"], 1e-6)
    np.testing.assert_allclose(run.final.cohorts("small")["number"].sum(), run["small_number"][-1])


class Culled(ebt.Population):
    share: float
    rival: str = ebt.option("", "whose number makes the cull worse")
    i_constants = {"size": ""}

    def birth(self, env):
        return [{"size": 1.0}, {"size": 2.0}]

    def pulses(self):
        def survival(i, env):
            return self.share / (1 + env[f"{self.rival}number"])

        return [ebt.Pulse(every=1.0, survival=survival)]


class Stubborn(Culled):
    def mortality(self, i, env):
        return 0.0 if self.share > 0 else 1.0


@pytest.mark.parametrize(
    ("kind", "rival", "is_stacked", "left"),
    [
        (Culled, "", True, [0.1, 0.2, 0.3]),
        (Culled, "a_", False, [0.1, 0.4 / 1.1, 0.6 / 1.1]),  # each sees the cull of those before it
        (Stubborn, "", False, [0.1, 0.2, 0.3]),  # Python's `if` needs plain numbers
    ],
)
def test_populations_are_stacked_only_where_that_changes_nothing(kind, rival, is_stacked, left):
    class Three(ebt.Model):
        def populations(self):
            return {n: kind(share=0.2 * k, rival=rival) for k, n in enumerate("abc", 1)}

    start = {name: {"number": 1.0, "size": 1.0} for name in "abc"}
    runs = ebt.ensemble(Three(), 2, [0.0, 1.0], start=start, cycle=1.0, capacity=2)
    assert bool(blueprint_of(Three()).stacked) == is_stacked
    np.testing.assert_allclose([runs[f"{name}_number"][1, 1] for name in "abc"], left)


@pytest.mark.slow
def test_a_start_with_species_is_read_from_a_table(tmp_path):
    path = tmp_path / "start.csv"
    path.write_text("flea_species,flea_number,flea_length\nlarge,2,1\nsmall,5,2\n", "utf-8")
    start = ebt.io.read_start(path, Together())
    run = ebt.simulate(Together(), [0.0], start=start, cycle=0.25, capacity=96)
    np.testing.assert_allclose(run["flea_number"][0], [5.0, 0.0, 2.0])
