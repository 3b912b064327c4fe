"""The standard model of Dynamic Energy Budget theory: a template for a value that is solved for."""

from typing import Any

import jax
import jax.numpy as jnp

import ebtjax as ebt

_EMBRYO_STEPS = 96  # of Runge and Kutta's method, which give the cost of an egg to 1e-6


class StandardDEB(ebt.Model):
    """An animal with reserve, structure and maturity in a chemostat, from egg to death.

    Kooijman (2010), Dynamic Energy Budget Theory for Metabolic Organisation. The values are
    illustrative.
    """

    p_Am: float = ebt.parameter(300.0, "J/(d cm²)", "greatest assimilation", positive=True)
    v: float = ebt.parameter(0.1, "cm/d", "energy conductance", positive=True)
    kappa: float = ebt.parameter(0.6, "", "share to the soma", positive=True, maximum=1.0)
    p_M: float = ebt.parameter(1200.0, "J/(d cm³)", "somatic maintenance", positive=True)
    E_G: float = ebt.parameter(4400.0, "J/cm³", "cost of structure", positive=True)
    k_J: float = ebt.parameter(0.002, "1/d", "maturity maintenance")
    E_Hb: float = ebt.parameter(0.1, "J", "maturity at birth", positive=True)
    E_Hp: float = ebt.parameter(2.0, "J", "maturity at puberty", positive=True)
    kappa_R: float = ebt.parameter(0.95, "", "efficiency of reproduction", maximum=1.0)
    e_b: float = ebt.parameter(0.8, "", "scaled reserve density at birth", positive=True)
    h_a: float = ebt.parameter(2e-4, "1/d²", "Weibull ageing acceleration")
    s_G: float = ebt.parameter(0.1, "", "Gompertz stress")
    h_b: float = ebt.parameter(0.08, "1/d", "background mortality")
    supply: float = ebt.parameter(1.0, "1/d", "inflow of scaled food")
    h_X: float = ebt.parameter(0.1, "1/d", "washout of food")
    clearance: float = ebt.parameter(1.0, "1/(d cm²)", "greatest intake of scaled food")

    i_state = {"L": "cm", "E": "J", "E_H": "J", "q": "1/d²", "h": "1/d"}
    environment = {"x": ""}  # food, in units of the half-saturation density
    time_unit = "d"
    settings = ebt.Settings(cycle=0.125, capacity=160, merge="age")

    def start(self) -> dict[str, Any]:
        hatchlings = {"number": 100.0, "L": 0.035, "E": 0.1, "E_H": self.E_Hb, "q": 0.0, "h": 0.0}
        return {"x": 2.0, **hatchlings}

    def birth(self, env: Any) -> dict[str, Any]:
        return {"L": 0.0, "E": env.egg_reserve, "E_H": 0.0, "q": 0.0, "h": 0.0}

    def stages(self) -> list[ebt.Stage]:
        return [
            ebt.Stage("embryo"),
            ebt.Stage("juvenile", "E_H", above=self.E_Hb, for_good=True),
            ebt.Stage("adult", "E_H", above=self.E_Hp, for_good=True),
        ]

    def budget(self, L: Any, E: Any, E_H: Any) -> tuple[Any, Any, Any]:
        """Growth in length, the mobilised flux, and what of it is left for maturity or eggs."""
        inertia = self.kappa * E + self.E_G * L**3
        growth = (self.kappa * E * self.v - self.p_M * L**4) / (3 * inertia)
        mobilised = E * L**2 * (self.E_G * self.v + self.p_M * L) / inertia
        return growth, mobilised, (1 - self.kappa) * mobilised - self.k_J * E_H

    @ebt.derived("J")
    def egg_reserve(self, env: Any) -> Any:
        """The reserve with which an embryo reaches its maturity at birth at a density of `e_b`.

        An embryo is followed backwards from a trial length at birth. The right one has no maturity
        left when its length is zero.
        """

        def at_laying(L_b: Any) -> Any:
            def slopes(L: Any, y: Any) -> Any:
                growth, mobilised, maturing = self.budget(L, *y)
                return jnp.stack([-mobilised, maturing]) / growth

            def step(k: Any, y: Any) -> Any:
                h = -L_b / _EMBRYO_STEPS
                a = slopes(L_b + k * h, y)
                b = slopes(L_b + (k + 0.5) * h, y + h * a / 2)
                c = slopes(L_b + (k + 0.5) * h, y + h * b / 2)
                d = slopes(L_b + (k + 1) * h, y + h * c)
                return y + h * (a + 2 * b + 2 * c + d) / 6

            at_birth = jnp.stack([self.e_b * self.p_Am / self.v * L_b**3, self.E_Hb])
            return jax.lax.fori_loop(0, _EMBRYO_STEPS, step, at_birth)

        stalled = self.e_b * self.kappa * self.p_Am / self.p_M  # a longer embryo would not grow
        L_b = ebt.root(lambda L_b: at_laying(L_b)[1], 1e-3 * stalled, 0.9 * stalled)
        return at_laying(L_b)[0]

    def satiation(self, env: Any) -> Any:
        return env.x / (1 + env.x)

    def growth(self, i: Any, env: Any) -> dict[str, Any]:
        growth, mobilised, surplus = self.budget(i.L, i.E, i.E_H)
        if i.embryo:
            return {"L": growth, "E": -mobilised, "E_H": surplus, "q": 0.0, "h": 0.0}
        dilution, E_m = 3 * growth / i.L, self.p_Am / self.v
        stress = i.q * self.s_G * (i.L * self.p_M / (self.kappa * self.p_Am)) ** 3 + self.h_a
        return {
            "L": growth,
            "E": self.p_Am * self.satiation(env) * i.L**2 - mobilised,
            "E_H": 0.0 if i.adult else jnp.maximum(surplus, 0),
            "q": stress * mobilised / (E_m * i.L**3) - dilution * i.q,
            "h": i.q - dilution * i.h,
        }

    def mortality(self, i: Any, env: Any) -> Any:
        return self.h_b + i.h

    def fecundity(self, i: Any, env: Any) -> Any:
        if not i.adult:
            return 0.0
        surplus = self.budget(i.L, i.E, i.E_H)[2]
        return self.kappa_R * jnp.maximum(surplus, 0) / env.egg_reserve

    @ebt.total("cm²")
    def surface(self, i: Any, env: Any) -> Any:
        return 0.0 if i.embryo else i.L**2

    @ebt.total("cm³")
    def structure(self, i: Any, env: Any) -> Any:
        return i.L**3

    def dynamics(self, env: Any) -> dict[str, Any]:
        grazing = self.clearance * self.satiation(env) * env.surface
        return {"x": self.supply - self.h_X * env.x - grazing}
