"""Headers that are the limits of size classes, as in a length-frequency table."""

import re
import warnings
from collections.abc import Collection, Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from .._errors import InputError, Message, mention

_NUMBER = r"-?\d+(?:[.,]\d+)?(?:e[-+]?\d+)?"
_UNIT = r" ?(?P<unit>[^\W\d_]+)?"
_FORMS = [
    re.compile(form + _UNIT, re.IGNORECASE)
    for form in (
        rf"(?P<low>{_NUMBER})",
        rf"(?P<low>{_NUMBER}) ?(?:_to_|to|[-–_]) ?<?(?P<high>{_NUMBER})",
        r"[\[(](?P<low>[-+.\de]+) ?[,;] ?(?P<high>[-+.\de]+)[\])]",  # R's cut, and pandas's
        rf"(?:<=?|≤) ?(?P<high>{_NUMBER})",
        rf"(?P<open>>=?|≥) ?(?P<low>{_NUMBER})",
        rf"(?P<low>{_NUMBER}) ?(?P<open>\+)",
    )
]
_ENDS = ("low", "high")
_SAME = 1e-9  # relative: limits are written with twelve digits
_FAR = 1e6  # times the largest limit: where an open class ends, since edges must be finite


class SizeClass(NamedTuple):
    """A header that is one number gives only `low`. An open end is infinite."""

    low: float
    high: float | None
    i_state: str | None  # if the header names it
    unit: str | None
    header: str


def size_class(header: str, i_states: Collection[str] = ()) -> SizeClass | None:
    """Read `10`, `10-20`, `10-20 mm`, `[10,20)`, `<10`, `30+` or `length_10_to_20`."""
    text = header.strip()
    named = [name for name in i_states if text.lower().startswith(name.lower())]
    i_state = max(named, key=len, default=None)
    # R puts an X before a header that starts with a digit.
    text = text[len(i_state) :].lstrip("_ ") if i_state else text.removeprefix("X")
    match = next(filter(None, (form.fullmatch(text) for form in _FORMS)), None)
    if match is None:
        return None
    parts = match.groupdict()
    try:
        low, high = (float(x.replace(",", ".")) if (x := parts.get(k)) else None for k in _ENDS)
    except ValueError:
        return None
    low, high = -np.inf if low is None else low, np.inf if parts.get("open") else high
    if high is not None and high <= low:
        return None
    return SizeClass(low, high, i_state, parts["unit"], header)


def class_headers(headers: Collection[str], i_states: Collection[str]) -> list[SizeClass]:
    """Those that are classes. One alone is none, unless it names its i-state."""
    found = [own for header in headers if (own := size_class(header, i_states))]
    bare = [own for own in found if own.i_state is None]
    return found if len(bare) > 1 else [own for own in found if own.i_state]


def with_histograms(
    columns: Mapping[str, Any],
    found: Sequence[SizeClass],
    units: Mapping[str, str],
    given: Mapping[str, Any],
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The columns with those of classes as `length_histogram[k]`, and each histogram's edges.

    `units` has the i-states that may be meant, and `given` the edges that the user has stated.
    """
    columns, edges = dict(columns), dict(given)
    groups: dict[str, list[SizeClass]] = {}
    for own in found:
        groups.setdefault(own.i_state or _i_state_of(own, units, given), []).append(own)
    for i_state, classes in groups.items():
        _check_units(classes, i_state, units[i_state])
        classes = _without_last_digit(sorted(classes, key=lambda own: own.low))
        if i_state not in edges:
            edges[i_state] = _edges(classes, i_state)
            places = _places(classes, edges[i_state], i_state, lower_only=True)
        else:
            places = _places(classes, np.ravel(edges[i_state]).astype(float), i_state)
        counts = {k: columns.pop(own.header) for k, own in zip(places, classes, strict=True)}
        _warn_of_blanks(list(counts.values()), i_state)
        unobserved = np.full(len(counts[places[0]]), np.nan)
        for k in range(np.size(edges[i_state]) - 1):
            columns[f"{i_state}_histogram[{k}]"] = counts.get(k, unobserved)
    return columns, edges


def _option(i_state: str, edges: Any) -> Message:
    listed = [f"{edge:.12g}" for edge in edges]
    python = f'histogram={{"{i_state}": [{", ".join(listed)}]}}'
    return mention("histogram", python, f"{i_state}={','.join(listed)}")


def _i_state_of(own: SizeClass, units: Mapping[str, str], given: Mapping[str, Any]) -> str:
    candidates = [name for name in units if name in given] or list(units)
    candidates = [name for name in candidates if units[name] == own.unit] or candidates
    if len(candidates) > 1:
        example = candidates[-1]
        raise InputError(
            f"The column {own.header!r} is a class of which i-state: {' or '.join(candidates)}? "
            f"Begin the headers with it, as in '{example} {own.header}', or pass "
            + mention("histogram", f'histogram={{"{example}": edges}}', f"{example}=EDGES")
            + "."
        )
    return candidates[0]


def _check_units(classes: Sequence[SizeClass], i_state: str, unit: str) -> None:
    if unit and (other := [own for own in classes if own.unit not in (None, unit)]):
        raise InputError(
            f"The class {other[0].header!r} is in {other[0].unit}, but the model's {i_state} is "
            f"in {unit}. Write the limits in {unit}."
        )


def _without_last_digit(classes: list[SizeClass]) -> list[SizeClass]:
    """10-19, 20-29 are measured to the unit below: they are the classes 10-20 and 20-30."""
    ranges = [own for own in classes if own.high is not None and own.high - own.low < np.inf]
    if not ranges or any("_to_" in own.header for own in ranges):  # as ebtjax writes them
        return classes
    decimals = [re.findall(r"\d[.,](\d+)", own.header) for own in ranges if "-" in own.header]
    digit = 10.0 ** -max((len(x) for own in decimals for x in own), default=0)
    gaps = [b.low - a.high for a, b in pairwise(classes) if a in ranges and a.high is not None]
    if not gaps or not np.allclose(gaps, digit, rtol=1e-6, atol=0):
        return classes
    return [
        own._replace(high=round(own.high + digit, 12)) if own in ranges and own.high else own
        for own in classes
    ]


def _edges(classes: Sequence[SizeClass], i_state: str) -> np.ndarray:
    limits = np.unique([x for own in classes for x in own[:2] if x is not None])
    finite = limits[np.isfinite(limits)]
    far = _FAR * max(np.abs(finite).max(), 1.0)
    edges = np.clip(limits, 0.0 if finite[0] > 0 else -far, far)
    if classes[-1].high is None:
        if len(edges) < 2:
            raise InputError(f"The class {classes[0].header!r} needs both its limits, as 10-20.")
        edges = np.append(edges, 2 * edges[-1] - edges[-2])
    if single := [own.header for own in classes if own.high is None]:
        warnings.warn(
            f"The headers {single[0]} to {single[-1]} are taken for the lower limits of classes of "
            f"{i_state}. To confirm that, pass "
            + _option(i_state, edges)
            + "; if they are midpoints or upper limits, give the true edges there.",
            stacklevel=2,
        )
    return edges


def _places(
    classes: Sequence[SizeClass], edges: np.ndarray, i_state: str, *, lower_only: bool = False
) -> list[int]:
    """Each class's position among the edges. Single numbers may be either limit, or midpoints."""
    lows, highs = edges[:-1], edges[1:]
    order = np.arange(len(lows))

    def near(values: np.ndarray, limit: float) -> np.ndarray:
        return np.isclose(values, limit, rtol=_SAME, atol=_SAME * np.diff(edges).min(initial=1.0))

    def place(own: SizeClass, marks: np.ndarray) -> int | None:
        if own.high is None:
            fits = near(marks, own.low)
        else:
            fits = order == 0 if own.low == -np.inf else near(lows, own.low)
            fits = fits & (order == len(order) - 1 if own.high == np.inf else near(highs, own.high))
        return int(np.argmax(fits)) if fits.any() else None

    meanings = [lows] if lower_only else [lows, (lows + highs) / 2, highs]
    readings = [[place(own, marks) for own in classes] for marks in meanings]
    whole = [[k for k in each if k is not None] for each in readings if None not in each]
    whole = [each for each in whole if len(set(each)) == len(each)]
    if not whole:
        headers = ", ".join(own.header for own in classes)
        if lower_only:
            raise InputError(f"The classes of {i_state} overlap: {headers}. Correct the headers.")
        raise InputError(
            f"The columns {headers} are not the classes of "
            + _option(i_state, edges)
            + ". Correct the edges, or leave them out to take them from the headers."
        )
    if whole[0] != whole[-1]:
        warnings.warn(
            f"The headers {classes[0].header} to {classes[-1].header} are taken for the lower "
            "limits of their classes. To leave no doubt, give only the edges of these classes in "
            + mention("histogram", "histogram=")
            + ".",
            stacklevel=2,
        )
    return whole[0]


def _warn_of_blanks(columns: Sequence[Any], i_state: str) -> None:
    """People leave a cell empty where they caught none, and that is not a missing value."""
    import pandas

    table = np.column_stack([np.asarray(column, object) for column in columns])
    is_blank = pandas.isna(table)
    if is_blank[~is_blank.all(axis=1)].any() and not (table[~is_blank] == 0).any():
        warnings.warn(
            f"The classes of {i_state} have empty cells and no zeros. Empty cells are left out as "
            "not counted. Where none were found, write 0.",
            stacklevel=2,
        )
