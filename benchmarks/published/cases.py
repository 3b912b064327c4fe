"""The published models as they are run, each with EBTtool's answer. The `.md` files name them."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import ebtjax as ebt

from .deb import StandardDEB
from .disease import VOLUME, Disease
from .sea_bass import YEAR, DeclaredSeaBass, SeaBass

_FOLDER = Path(__file__).parent


class Case(NamedTuple):
    model: ebt.Model
    answer: pd.DataFrame
    options: dict[str, Any]
    parameters: tuple[str, ...]  # to vary and to differentiate by
    yardsticks: float  # EBTtool's processor time, at its fastest setting for the same error

    @property
    def times(self) -> np.ndarray:
        return self.answer["time"].to_numpy(float)

    @property
    def outputs(self) -> list[str]:
        return list(self.answer.columns[1:])

    def simulate(self, **parameters: Any) -> ebt.Run:
        model = self.model.replace(**parameters)
        return ebt.simulate(model, self.times, outputs=self.outputs, **self.options)

    def error(self, run: ebt.Run) -> float:
        """The largest deviation in any output, over that output's peak."""
        return ebt.compare(run, self.answer).error


def sea_bass() -> Case:
    answer = pd.read_csv(_FOLDER / "sea_bass.csv")
    # EBTtool reports just before the eggs are added, and ebtjax just after.
    answer.loc[answer["time"] % YEAR == 0, answer.columns[1:]] = np.nan
    return Case(SeaBass(), answer, {}, ("mu", "assimilation", "K_shrimp"), 9.0)


def disease() -> Case:
    answer, cohorts = (pd.read_csv(_FOLDER / f"disease{part}.csv") for part in ("", "_start"))
    answer[["S_number", "I_number"]] *= VOLUME
    start = {
        name: own[["number", "x"]].to_dict("list") for name, own in cohorts.groupby("population")
    }
    options = {"start": {"R": cohorts["R"][0], **start}, "capacity": 64}
    return Case(Disease(), answer, options, ("mu", "beta", "R_max"), 7.5)


def declared_sea_bass() -> Case:
    return sea_bass()._replace(model=DeclaredSeaBass(), parameters=("mu", "decision", "K_shrimp"))


def disease_by_flows() -> Case:
    """The built-in model, which counts individuals per litre."""
    case = disease()
    case.answer[["S_number", "I_number"]] /= VOLUME
    for cohorts in (case.options["start"][name] for name in "SI"):
        cohorts["number"] = np.divide(cohorts["number"], VOLUME)
    return case._replace(model=ebt.models.Disease(), options=case.options | {"cycle": 0.5})


def deb() -> Case:
    answer = pd.read_csv(_FOLDER / "deb.csv")
    return Case(StandardDEB(), answer, {}, ("supply", "h_adult", "E_Hp"), 4.0)


CASES = {
    "sea bass, 40 y": sea_bass,
    "disease, 100 d": disease,
    "DEB, 150 d": deb,
    "sea bass, all declared": declared_sea_bass,
    "disease by flows": disease_by_flows,
}
