"""A food chain whose middle level is size-structured."""

from typing import Any

import ebtjax as ebt


class ThreeLevel(ebt.Model):
    """A resource, a length-structured consumer, and a predator that takes only small consumers.

    de Roos & Persson (2002), PNAS 99:12907.
    """

    rho: float = ebt.parameter(0.1, "1/d", "regrowth rate of the resource")
    R_max: float = ebt.parameter(3e-4, "g/L", "resource density without consumers", positive=True)
    R_h: float = ebt.parameter(1.5e-5, "g/L", "half-saturation resource density", positive=True)
    l_b: float = ebt.parameter(7.0, "mm", "length at birth", positive=True)
    l_v: float = ebt.parameter(27.0, "mm", "length at escape from predation", positive=True)
    l_j: float = ebt.parameter(110.0, "mm", "length at maturation", positive=True)
    l_m: float = ebt.parameter(300.0, "mm", "maximum length at unlimited food", positive=True)
    omega: float = ebt.parameter(9e-6, "g/mm³", "mass per cubed length")
    I_max: float = ebt.parameter(1e-4, "g/(mm² d)", "maximum ingestion per squared length")
    gamma: float = ebt.parameter(0.006, "1/d", "growth rate constant")
    r_m: float = ebt.parameter(0.003, "1/(mm² d)", "maximum fecundity per squared length")
    mu: float = ebt.parameter(0.01, "1/d", "background mortality rate of consumers")
    a: float = ebt.parameter(5000.0, "L/d", "attack rate of a predator")
    T_h: float = ebt.parameter(0.1, "d/g", "handling time of a predator")
    epsilon: float = ebt.parameter(0.5, "1/g", "predators born per mass eaten")
    delta: float = ebt.parameter(0.01, "1/d", "mortality rate of predators")

    i_state = {"length": "mm"}
    environment = {"resource": "g/L", "predator": "1/L"}
    time_unit, number_unit = "d", "1/L"
    settings = ebt.Settings(cycle=0.5, capacity=96, solver="rk4", merge="age", step_error=1e-3)

    def start(self) -> dict[str, Any]:
        consumers = {"number": [1e-3, 1e-5], "length": [7.0, 111.0]}
        return {"resource": 1.561276e-4, "predator": 1.270327e-4, **consumers}

    def birth(self, env: Any) -> dict[str, Any]:
        return {"length": self.l_b}

    def stages(self) -> list[ebt.Stage]:
        return [
            ebt.Stage("vulnerable"),
            ebt.Stage("juvenile", "length", above=self.l_v),
            ebt.Stage("adult", "length", above=self.l_j),
        ]

    def satiation(self, env: Any) -> Any:
        return env.resource / (self.R_h + env.resource)

    def predation(self, env: Any) -> Any:
        """The volume that one predator clears of vulnerable consumers in a day."""
        return self.a / (1 + self.a * self.T_h * env.mass_vulnerable)

    def growth(self, i: Any, env: Any) -> dict[str, Any]:
        return {"length": self.gamma * (self.l_m * self.satiation(env) - i.length)}

    def mortality(self, i: Any, env: Any) -> Any:
        return self.mu + self.predation(env) * env.predator if i.vulnerable else self.mu

    def fecundity(self, i: Any, env: Any) -> Any:
        return self.r_m * self.satiation(env) * i.length**2 if i.adult else 0.0

    @ebt.total("g/L")
    def mass(self, i: Any, env: Any) -> Any:
        return self.omega * i.length**3

    @ebt.total("g/(L d)")
    def ingestion(self, i: Any, env: Any) -> Any:
        return self.I_max * self.satiation(env) * i.length**2

    def dynamics(self, env: Any) -> dict[str, Any]:
        eaten = self.predation(env) * env.mass_vulnerable
        return {
            "resource": self.rho * (self.R_max - env.resource) - env.ingestion,
            "predator": (self.epsilon * eaten - self.delta) * env.predator,
        }
