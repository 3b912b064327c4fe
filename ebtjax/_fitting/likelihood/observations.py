"""Every observed value in one list, with the distribution of its error."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..._errors import InputError, advice, unknown_name
from .data import EXPOSURE, Data
from .distributions import FAMILIES, Family


class Observations(NamedTuple):
    """One entry for each value that is not missing, ordered by series, output, class and time."""

    series: np.ndarray
    output: np.ndarray
    size_class: np.ndarray
    time: np.ndarray
    value: np.ndarray
    exposure: np.ndarray  # the factor from the model's output to what was observed

    def place(self, position: int) -> str:
        name, label = self.output[position], self.series[position]
        name += f"[{self.size_class[position]}]" if name.endswith("_histogram") else ""
        return f"{name} at time {self.time[position]:g}" + (f" of series {label}" if label else "")


def families_of(data: Data, errors: str | Mapping[str, str]) -> dict[str, Family]:
    names = errors if isinstance(errors, Mapping) else dict.fromkeys(data.observed, errors)
    for output in set(names) - set(data.observed):
        raise InputError(
            advice("`errors=`: ") + unknown_name("observed output", output, data.observed)
        )
    families = {}
    for output, values in data.observed.items():
        if output not in names:
            raise InputError(advice(f"`errors=` names no distribution for {output}. Add one."))
        if not isinstance(names[output], str) or names[output] not in FAMILIES:
            raise InputError(unknown_name("error distribution", names[output], FAMILIES))
        families[output] = FAMILIES[names[output]]
        _check_values(data, output, values, families[output])
    if data.exposure is not None and not any(family.counts for family in families.values()):
        raise InputError(
            f"The column {EXPOSURE} applies to counts, but no output has a poisson or "
            + advice("negative_binomial error. Choose one with `errors=`, or remove the column.")
        )
    return families


def collect(data: Data, families: Mapping[str, Family], labels: list[str]) -> Observations:
    parts = []
    for label in labels:
        own = np.flatnonzero(data.labels == label)
        own = own[np.argsort(data.times[own], kind="stable")]
        for output, values in data.observed.items():
            classes, rows = np.nonzero(~np.isnan(values[own].T))
            rows, count = own[rows], len(rows)
            exposure = _exposure(data, rows) if families[output].counts else np.ones(count)
            names = np.full(count, label), np.full(count, output)
            parts.append((*names, classes, data.times[rows], values[rows, classes], exposure))
    return Observations(*map(np.concatenate, zip(*parts, strict=True)))


def _check_values(data: Data, output: str, values: np.ndarray, family: Family) -> None:
    rows, classes = np.nonzero(~np.isnan(values) & ~family.allows(values))
    if not rows.size:
        return
    value, remedy = values[rows[0], classes[0]], "Write NaN for a missing value."
    if value == 0:
        remedy = advice(
            'For counts with zeros use `errors="negative_binomial"` or "poisson", else "normal".'
        )
    elif family.counts and 0 < value < np.inf:
        remedy = f"Give the counts themselves, and the sampled volume as a column {EXPOSURE}."
    others = f" (and in {rows.size - 1} more)" if rows.size > 1 else ""
    raise InputError(
        f"{output} is {value:g} in the row {data.place(rows[0])}{others}, but a {family.name} "
        f"error needs {family.needs}. " + remedy
    )


def _exposure(data: Data, rows: np.ndarray) -> np.ndarray:
    if data.exposure is None:
        return np.ones(len(rows))
    for row in rows[~(np.isfinite(data.exposure[rows]) & (data.exposure[rows] > 0))]:
        raise InputError(
            f"{EXPOSURE} is {data.exposure[row]:g} {data.place(row)}, but a count needs a positive "
            "one. Fill it in, or write NaN for the count."
        )
    return data.exposure[rows]
