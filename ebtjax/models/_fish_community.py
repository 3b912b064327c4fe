"""Fish that eat each other by size: a template for many species."""

from typing import Any

import jax.numpy as jnp
import numpy as np

import ebtjax as ebt

_CONDITION = 0.01  # g/cm³: a fish's mass over the cube of its length
_PLANKTON = np.geomspace(1e-6, 1.0, 19)  # g, the mass in each of its size classes
_START_CLASSES = 12


def _length(mass: Any) -> Any:
    return (mass / _CONDITION) ** (1 / 3)


class FishCommunity(ebt.Model):
    """Species that differ in asymptotic mass, and eat plankton and each other by size.

    After Hartvig, Andersen & Beyer (2011), Journal of Theoretical Biology 272:113. The values are
    illustrative.
    """

    species: int = ebt.option(12, "how many, spread evenly over the logarithm of asymptotic mass")
    smallest: float = ebt.parameter(10.0, "g", "asymptotic mass of the first", positive=True)
    largest: float = ebt.parameter(2e4, "g", "asymptotic mass of the last", positive=True)
    egg: float = ebt.parameter(1e-3, "g", "mass of an egg", positive=True)
    beta: float = ebt.parameter(100.0, "", "preferred mass of predator over prey", positive=True)
    sigma: float = ebt.parameter(1.3, "", "width of that preference", positive=True)
    gamma: float = ebt.parameter(2000.0, "m³/y", "volume searched at 1 g")
    q: float = ebt.parameter(0.75, "", "its exponent")
    h: float = ebt.parameter(40.0, "g/y", "greatest intake at 1 g", positive=True)
    n: float = ebt.parameter(2 / 3, "", "its exponent, and that of metabolism")
    alpha: float = ebt.parameter(0.4, "", "assimilation efficiency", maximum=1.0)
    k: float = ebt.parameter(4.0, "g/y", "metabolism at 1 g")
    eta: float = ebt.parameter(0.25, "", "mass at maturation, over asymptotic mass", positive=True)
    epsilon: float = ebt.parameter(0.1, "", "efficiency of reproduction", maximum=1.0)
    R_max: float = ebt.parameter(0.1, "1/(m³ y)", "most recruits, were the asymptotic mass 1 g")
    mu_0: float = ebt.parameter(1.0, "1/y", "background mortality, were the asymptotic mass 1 g")
    xi: float = ebt.parameter(0.1, "", "share of mass that is reserve", positive=True)
    kappa: float = ebt.parameter(0.005, "g/m³", "plankton for each e-fold of mass, near 1 g")
    r_0: float = ebt.parameter(10.0, "1/y", "turnover of plankton")
    F: float = ebt.parameter(0.3, "1/y", "fishing mortality of large fish")
    L_50: float = ebt.parameter(30.0, "cm", "length at half that mortality", positive=True)

    time_unit = "y"
    settings = ebt.Settings(cycle=0.02, capacity={"fish": 128, "plankton": 4})

    def asymptotic_masses(self) -> Any:
        return self.smallest * (self.largest / self.smallest) ** np.linspace(0, 1, self.species)

    def plankton_capacities(self) -> Any:
        """The number in each size class if there were no fish."""
        step = np.log(_PLANKTON[1] / _PLANKTON[0])
        return self.kappa * step * _PLANKTON ** (self.n - self.q - 1)

    def populations(self) -> dict[str, ebt.Population]:
        classes = {"size": ebt.each(_PLANKTON), "most": ebt.each(self.plankton_capacities())}
        return {
            "fish": Fish(model=self, M=ebt.each(self.asymptotic_masses())),
            "plankton": Plankton(model=self, **classes),
        }

    def start(self) -> dict[str, Any]:
        """Each species has the same biomass in each of a few classes, up to half its largest."""
        steps = np.linspace(0, 1, _START_CLASSES + 1)[None]
        edges = _length(self.egg * (self.asymptotic_masses()[:, None] / (2 * self.egg)) ** steps)
        length = ((edges[:, 1:] + edges[:, :-1]) / 2).ravel()
        fish = {
            "species": np.repeat(np.arange(self.species), _START_CLASSES),
            "number": 0.1 * self.kappa / self.species / (_CONDITION * length**3) ** 0.75,
            "length": length,
            "length_width": jnp.diff(edges).ravel(),
        }
        plankton = {"number": self.plankton_capacities(), "length": _length(_PLANKTON)}
        return {"fish": fish, "plankton": plankton}


class Prey(ebt.Population):
    model: FishCommunity

    number_unit = "1/m³"

    @ebt.total("g/m³")
    def mass(self, i: Any, env: Any) -> Any:
        return _CONDITION * i.length**3

    @ebt.interaction("1/y", among="fish", predators="length")
    def predation(self, other: Any, env: Any) -> Any:
        return other.hunting


class Plankton(Prey):
    """Size classes that regrow as in a semi-chemostat."""

    size: float
    most: float

    i_constants = {"length": "cm"}

    def birth(self, env: Any) -> dict[str, Any]:
        return {"length": _length(self.size)}

    def inflow(self, env: Any) -> Any:
        return self.model.r_0 * self.most

    def mortality(self, i: Any, env: Any) -> Any:
        return self.model.r_0 + i.predation


class Fish(Prey):
    M: float  # the asymptotic mass

    i_state = {"length": "cm"}

    def birth(self, env: Any) -> dict[str, Any]:
        return {"length": _length(self.model.egg)}

    def preference(self, ratio: Any) -> Any:
        """The ratio is one of lengths."""
        return jnp.exp(-(jnp.log(ratio**3 / self.model.beta) ** 2) / (2 * self.model.sigma**2))

    @ebt.interaction("g/m³", among="all", prey="length")
    def food(self, other: Any, env: Any) -> Any:
        return other.mass

    @ebt.total("1/y")
    def hunting(self, i: Any, env: Any) -> Any:
        """The volume that it clears of its favourite prey, which is less when it is sated."""
        m = self.model
        search = m.gamma * i.mass**m.q
        return search / (1 + search * i.food / (m.h * i.mass**m.n))

    def surplus(self, i: Any) -> Any:
        return self.model.alpha * i.hunting * i.food - self.model.k * i.mass**self.model.n

    def allocation(self, i: Any) -> Any:
        """The share of the surplus that goes to eggs. It is 1 at the asymptotic mass."""
        size = i.mass / self.M
        return size ** (1 - self.model.n) / (1 + (size / self.model.eta) ** -10)

    def growth(self, i: Any, env: Any) -> dict[str, Any]:
        gain = (1 - self.allocation(i)) * jnp.maximum(self.surplus(i), 0)
        return {"length": gain * i.length / (3 * i.mass)}

    def fishing(self, i: Any) -> Any:
        return self.model.F / (1 + (i.length / self.model.L_50) ** -10)

    def mortality(self, i: Any, env: Any) -> Any:
        m = self.model
        starvation = jnp.maximum(-self.surplus(i), 0) / (m.xi * i.mass)
        return m.mu_0 * self.M ** (m.n - 1) + starvation + i.predation + self.fishing(i)

    @ebt.total("1/(m³ y)")
    def eggs(self, i: Any, env: Any) -> Any:
        spawn = self.allocation(i) * jnp.maximum(self.surplus(i), 0)
        return self.model.epsilon * spawn / (2 * self.model.egg)

    def inflow(self, env: Any) -> Any:
        """Recruitment after Beverton and Holt. Here `env.eggs` is this species' own."""
        m = self.model
        most = m.R_max * self.M ** (2 * m.n - m.q - 1)
        return most * env.eggs / (most + env.eggs)

    @ebt.total("g/(m³ y)")
    def catch(self, i: Any, env: Any) -> Any:
        return self.fishing(i) * i.mass
