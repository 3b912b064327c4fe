"""The standard DEB model in a chemostat, as DEBtool's EBTstd.c has it. See deb.md."""

import jax.numpy as jnp

import ebtjax as ebt

P = ebt.parameter


class StandardDEB(ebt.Model):
    E_Hp: float = P(8.0, "J", "maturity at puberty")
    E_Hb: float = P(0.08, "J", "maturity at birth")
    supply: float = P(1.0, "1/d", "inflow of scaled food")
    h_X: float = P(0.1, "1/d", "washout of food")
    h_egg: float = P(0.02, "1/d", "hazard of embryos")
    h_juvenile: float = P(0.05, "1/d", "background hazard of juveniles")
    h_adult: float = P(0.08, "1/d", "background hazard of adults")
    h_a: float = P(2e-4, "1/d²", "Weibull ageing acceleration")
    s_G: float = P(0.1, "", "Gompertz stress")
    L_m: float = P(0.15, "cm", "greatest length")
    E_m: float = P(3000.0, "J/cm³", "greatest reserve density")
    k_J: float = P(0.002, "1/d", "maturity maintenance")
    v: float = P(0.1, "cm/d", "energy conductance")
    g: float = P(2.444, "", "energy investment ratio")
    p_Am: float = P(300.0, "J/(d cm²)", "greatest assimilation")
    clearance: float = P(1.0, "1/(d cm²)", "greatest intake of scaled food")
    kappa: float = P(0.6, "", "share to soma")
    kappa_G: float = P(0.8, "", "growth efficiency")
    omega: float = P(0.6, "", "reserve's part in weight")
    E_0: float = P(0.3, "J", "cost of an egg")
    L_b: float = P(0.03, "cm", "length at birth")
    a_b: float = P(2.5, "d", "age at birth")

    i_state = {
        "age": "d",
        "q": "1/d²",
        "h": "1/d",
        "L": "cm",
        "E": "J/cm³",
        "buffer": "J",
        "E_H": "J",
    }
    environment = {"x": ""}
    time_unit = "d"
    # The default tolerance refuses these steps, though they are accurate.
    settings = ebt.Settings(cycle=1.0, steps=4, capacity=64, tolerance=0.2)

    def start(self):
        return {"x": 2.0, "number": 1.0, **self.birth(None)}

    def birth(self, env):
        return {
            "age": 0.0,
            "q": 0.0,
            "h": 0.0,
            "L": self.L_b,
            "E": self.E_m,
            "buffer": 0.0,
            "E_H": self.E_Hb,
        }

    def stages(self):
        return [
            ebt.Stage("embryo"),
            ebt.Stage("juvenile", "age", above=self.a_b),
            ebt.Stage("adult", "E_H", above=self.E_Hp, for_good=True),
        ]

    def growth(self, i, env):
        if i.embryo:
            return dict.fromkeys(self.i_state, 0.0) | {"age": 1.0}
        e, f = i.E / self.E_m, env.x / (1 + env.x)
        drive = self.v * (e / i.L - 1 / self.L_m)
        r = (
            0.0
            if i.adult
            else jnp.maximum(drive, 0) / (e + self.g)
            + jnp.minimum(drive, 0) / (e + self.kappa_G * self.g)
        )
        turnover = e * (self.v / i.L - r)
        surplus = jnp.maximum((1 - self.kappa) * self.E_m * i.L**3 * turnover - self.k_J * i.E_H, 0)
        return {
            "age": 1.0,
            "q": (i.q * self.s_G * (i.L / self.L_m) ** 3 + self.h_a) * turnover - r * i.q,
            "h": i.q - r * i.h,
            "L": r * i.L / 3,
            "E": (self.p_Am * f - self.v * i.E) / i.L,
            "buffer": surplus if i.adult else 0.0,
            "E_H": 0.0 if i.adult else surplus,
        }

    def mortality(self, i, env):
        return self.h_egg if i.embryo else i.h + (self.h_adult if i.adult else self.h_juvenile)

    @ebt.total("cm²")
    def surface(self, i, env):
        return 0.0 if i.embryo else i.L**2

    @ebt.total("g")
    def weight(self, i, env):
        return i.L**3 * (1 + self.omega * i.E / self.E_m)

    def dynamics(self, env):
        return {
            "x": self.supply - self.h_X * env.x - self.clearance * env.x / (1 + env.x) * env.surface
        }

    def pulses(self):
        laid = lambda i: jnp.where(i.buffer > self.E_0, i.buffer, 0.0)
        return [
            ebt.Pulse(
                every=1.0,
                offspring=lambda i, env: laid(i) / self.E_0,
                change=lambda i, env: {"buffer": i.buffer - laid(i)},
            )
        ]
