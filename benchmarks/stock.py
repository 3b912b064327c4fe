"""Whether the intervals of a stock assessment cover the truth.

A fish stock is followed for 40 years, with a random strength for each year class. The data are each
year's catch, a survey's index of biomass, and the lengths of 200 fish from that survey. They are
made here by quadrature, without ebtjax. The fit starts a quarter off, and has 51 unknowns.
"""

import itertools
import time
import warnings
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import integrate, special, stats

import ebtjax as ebt

YEARS, AGES = 40, 15
RECRUITED, SURVEYED = 0.25, 0.5  # times of the year
EDGES = np.array([0, *range(15, 80, 5), np.inf])
EFFORT_YEARS = np.array([*range(YEARS + 1), YEARS + 10])
EFFORT = np.interp(EFFORT_YEARS, [0, 22, 28, 40], [0.1, 1.6, 1.6, 0.7]).round(2)
TRUTH = {
    "R": 2.0, "M": 0.3, "q": 0.3, "k": 0.25, "strength.sd": 0.6, "catchability.biomass": 0.4,
    "selectivity_50.length_histogram": 25.0, "selectivity_width.length_histogram": 12.0,
}  # fmt: skip
FREE = ["R", "M", "q", "k"]
INDEX_ERROR, CATCH_ERROR, SAMPLE, SIZE_CV = 0.2, 0.1, 200, 0.1
FORECAST = 5  # years, at the last effort


class Stock(ebt.Model):
    R: float = ebt.parameter(2.0, "million", "mean number of recruits", positive=True)
    strength: float = ebt.parameter(1.0, "", "relative strength of a year class")
    M: float = ebt.parameter(0.3, "1/y", "natural mortality")
    q: float = ebt.parameter(0.3, "1/y", "fishing mortality of large fish at an effort of 1")
    effort: float = ebt.parameter(0.0, "", "fishing effort")
    k: float = ebt.parameter(0.25, "1/y", "growth rate constant", positive=True)

    i_state = {"length": "cm", "age": "y"}
    time_unit, number_unit = "y", "million"
    settings = ebt.Settings(cycle=0.25, capacity=AGES + 2, step_error=np.inf)

    def start(self) -> dict[str, Any]:
        age = np.arange(AGES) + 1 - RECRUITED
        length = 80 - 68 * jnp.exp(-self.k * age)
        return {"number": self.R * jnp.exp(-self.M * age), "length": length, "age": age}

    def birth(self, env: Any) -> dict[str, Any]:
        return {"length": 12.0, "age": 0.0}

    def growth(self, i: Any, env: Any) -> dict[str, Any]:
        return {"length": self.k * (80 - i.length), "age": 1.0}

    def fishing(self, i: Any) -> Any:
        return self.q * self.effort * jax.nn.sigmoid((i.length - 40) / 4)

    def mortality(self, i: Any, env: Any) -> Any:
        return self.M + self.fishing(i)

    def pulses(self) -> list[ebt.Pulse]:
        def recruits(env: Any) -> dict[str, Any]:
            return {"number": self.R * self.strength, **self.birth(env)}

        return [
            ebt.Pulse(every=1, offset=RECRUITED, stock=recruits, survival=lambda i, e: i.age < AGES)
        ]

    @ebt.total("kt")
    def biomass(self, i: Any, env: Any) -> Any:
        return 1e-5 * i.length**3

    @ebt.total("kt/y")
    def catch(self, i: Any, env: Any) -> Any:
        return self.fishing(i) * i.biomass


def true_stock(strengths: np.ndarray) -> dict[str, np.ndarray]:
    """By year: the catch, and at the survey the biomass and the number in each length class."""
    years, points = len(strengths), 41  # in each quarter of a year
    born = np.arange(-AGES, years)[:, None, None] + RECRUITED
    first = np.arange(0, years, 0.25)[None, :, None]  # of each quarter
    is_alive = (born <= first) & (first < born + AGES)
    age = np.maximum(first + np.linspace(0, 0.25, points) - born, 0)
    length = 80 - 68 * np.exp(-TRUTH["k"] * age)
    effort = EFFORT[np.minimum(first.astype(int), YEARS)]
    fishing = TRUTH["q"] * effort * special.expit((length - 40) / 4) * is_alive
    within = integrate.cumulative_simpson(fishing, dx=0.25 / (points - 1), initial=0)
    fished = within + np.cumsum(within[..., -1:], axis=1) - within[..., -1:]
    recruits = TRUTH["R"] * np.concatenate([np.ones(AGES), strengths])[:, None, None]
    number = recruits * np.exp(-TRUTH["M"] * age - fished) * is_alive
    biomass = 1e-5 * length**3 * number
    caught = integrate.simpson((fishing * biomass).sum(axis=0), dx=0.25 / (points - 1))
    survey = (slice(None), slice(round(4 * SURVEYED), None, 4), 0, None)
    classes = np.diff(stats.norm.cdf(EDGES, length[survey], SIZE_CV * length[survey]))
    return {
        "catch": caught.reshape(years, 4).sum(axis=1),
        "biomass": biomass[survey].sum(axis=0)[:, 0],
        "classes": (number[survey] * classes).sum(axis=0),
    }


def replicate(seed: int) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """The data, and the truth behind them."""
    random, variance = np.random.default_rng(seed), np.log1p(TRUTH["strength.sd"] ** 2)
    strengths = random.lognormal(-variance / 2, np.sqrt(variance), YEARS + FORECAST)
    truth = true_stock(strengths) | {"strength": strengths}
    middles = np.array([7.5, *(EDGES[1:-1] + 2.5)])
    half, width = (TRUTH[f"selectivity_{x}.length_histogram"] for x in ("50", "width"))
    shares = truth["classes"][:YEARS] * special.expit(np.log(19) * (middles - half) / width)
    index = TRUTH["catchability.biomass"] * truth["biomass"][:YEARS]
    gap, years = np.full(YEARS, np.nan), np.arange(YEARS)
    counts = random.multinomial(SAMPLE, shares / shares.sum(axis=1, keepdims=True))
    data = {
        "time": np.concatenate([years, years + SURVEYED]),
        "catch": np.append(truth["catch"][:YEARS] * random.lognormal(0, CATCH_ERROR, YEARS), gap),
        "biomass": np.append(gap, index * random.lognormal(0, INDEX_ERROR, YEARS)),
        "length_histogram": np.vstack([np.full(counts.shape, np.nan), counts]),
    }
    return data, truth


def assess(data: dict[str, np.ndarray], seed: int) -> Any:
    factors = np.random.default_rng(seed).choice([0.75, 1.25], len(FREE))
    model = Stock(
        **{name: TRUTH[name] * factor for name, factor in zip(FREE, factors, strict=True)},
        strength=ebt.Noise(1.0, 0.4, every=1, distribution="lognormal"),
        effort=ebt.Table(EFFORT_YEARS, EFFORT, interpolation="step"),
    )
    errors = {"catch": "lognormal", "biomass": "lognormal", "length_histogram": "multinomial"}
    with warnings.catch_warnings(action="ignore"):
        return ebt.fit(
            model, data, FREE, random=["strength"], errors=errors, index=["biomass"],
            totals={"catch": 1}, histogram={"length": EDGES}, size_cv={"length_histogram": SIZE_CV},
            selectivity={"length_histogram": "logistic"}, starts=1,
        )  # fmt: skip


def covered(result: Any, truth: dict[str, np.ndarray], seed: int) -> dict[str, float]:
    """The share of each kind of interval that holds the truth."""

    def share(low: Any, high: Any, true: Any) -> float:
        return float(np.mean((low <= true) & (true <= high)))

    found = {name: share(*result.intervals[name], true) for name, true in TRUTH.items()}
    draws, times = result.curve("strength")[:YEARS], np.arange(YEARS + FORECAST) + SURVEYED
    found["year classes"] = share(draws["low"], draws["high"], truth["strength"][:YEARS])
    runs = result.ensemble([0, *times], outputs=["biomass"], seed=seed, keep_final=False)
    bands = np.quantile(runs["biomass"][:, 1:], [0.025, 0.975], axis=0, method="weibull")
    found["biomass, each year"] = share(*bands[:, :YEARS], truth["biomass"][:YEARS])
    found[f"biomass, {FORECAST} years ahead"] = share(*bands[:, -1], truth["biomass"][-1])
    # What maximum likelihood makes of these 40 draws if it is given them exactly.
    variance = np.log(truth["strength"][:YEARS]).var()
    reach = np.exp(1.96 * variance / -np.expm1(-variance) / np.sqrt(2 * YEARS))
    ends = np.sqrt(np.expm1(variance)) * np.array([1 / reach, reach])
    return found | {"strength.sd, from the true strengths": share(*ends, TRUTH["strength.sd"])}


def write_files(folder: Path, seed: int = 1) -> None:
    """One replicate, as the tables that the notebook reads."""
    data, truth = replicate(seed)
    years, survey = np.arange(YEARS), slice(YEARS, None)
    headers = [f"{a:g}-{b:g}" for a, b in itertools.pairwise(EDGES[:-1])] + [f"{EDGES[-2]:g}+"]
    headers = [f"length {header}" for header in headers]
    counts = dict(zip(headers, data["length_histogram"][survey].T.astype(int), strict=True))
    tables = {
        "catch": {"time": years, "catch": data["catch"][:YEARS]},
        "effort": {"time": EFFORT_YEARS, "effort": EFFORT},
        "survey": {"time": years + SURVEYED, "biomass": data["biomass"][survey], **counts},
        "truth": {"time": years + SURVEYED}
        | {n: truth[n][:YEARS] for n in ("biomass", "strength")},
    }
    for name, columns in tables.items():
        pd.DataFrame(columns).to_csv(folder / f"{name}.csv", index=False, float_format="%.4g")


def run(quick: bool = False) -> dict:
    """A fit that does not converge counts as a miss."""
    count, shares, estimates, errors, seconds, warned = 3 if quick else 120, [], [], [], [], 0
    for seed in range(count):
        (data, truth), began = replicate(seed), time.process_time()
        result = assess(data, seed)
        seconds.append(time.process_time() - began)
        warned += bool(result.warnings)
        if result.ok:
            shares.append(covered(result, truth, seed))
            estimates.append(result.parameters)
            errors.append(result.standard_errors)
    coverage, found = pd.DataFrame(shares).sum() / count, pd.DataFrame(estimates)
    rows = [{"quantity": name, "coverage": share} for name, share in coverage.items()]
    for row, (name, true) in zip(rows, TRUTH.items(), strict=False):
        row["relative_bias"] = found[name].mean() / true - 1
        row["standard_deviation"] = found[name].std()
        row["mean_standard_error"] = pd.DataFrame(errors)[name].mean()
    fits = {"replicates": count, "converged": len(shares), "with_a_warning": warned}
    fits |= {"first_seconds": seconds[0], "median_seconds": float(np.median(seconds))}
    return {"fits": fits, "intervals": rows}
