"""EBTtool's control variable files (.cvf): settings, then parameters, known only by position."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._errors import InputError, advice, check_count
from .._files.atomic import atomic_path
from .._files.decode import FilePath, decode, error_at, read_bytes
from .states import NUMBER, name_all, take, words

_SETTINGS = ("accuracy", "cycle", "zero_tolerance", "max_time", "output_interval", "state_interval")
_FIRST_TOLERANCE = len(_SETTINGS) + 1  # after the minimum number
_BIFURCATION_LINES = 6


@dataclass(frozen=True)
class EbtToolBifurcation:
    """The settings of a run that moves one parameter in steps."""

    parameter: str
    step: float
    final_value: float
    logarithmic: bool
    output_period: float
    state_period: float


@dataclass(frozen=True, eq=False)
class EbtToolControls:
    """The content of a .cvf file. `labels` holds the file's description of each parameter."""

    accuracy: float  # for a solver of fixed step, the step
    cycle: float
    zero_tolerance: float
    max_time: float
    output_interval: float
    state_interval: float
    minimum_number: np.ndarray  # (population,)
    relative_tolerances: np.ndarray  # (population, i-state), within which cohorts are merged
    absolute_tolerances: np.ndarray
    parameters: dict[str, float]
    labels: dict[str, str]
    bifurcation: EbtToolBifurcation | None


class _Entry(NamedTuple):
    line: int
    label: str
    values: list[float]


def read_cvf(
    path: FilePath,
    *,
    parameters: int | Sequence[str],
    i_state_dim: int,
    population_nr: int = 1,
    ignore_surplus: bool = False,
    encoding: str | None = None,
) -> EbtToolControls:
    """Read settings and parameters. `parameters` gives their names in order, or their count.

    The number of lines must fit the dimensions, with or without six lines for a bifurcation run.
    `ignore_surplus` drops values beyond those that a line needs, as EBTtool does.
    """
    population_nr = check_count("population_nr", population_nr)
    i_state_dim = check_count("i_state_dim", i_state_dim, 0)
    names = name_all(parameters, "parameters")
    entries = _entries(path, encoding)
    _check_layout(entries, path, i_state_dim, len(names))

    def scalars(part: list[_Entry]) -> list[float]:
        return [take((e.line, e.values), 1, path, repr(e.label), ignore_surplus)[0] for e in part]

    start = _FIRST_TOLERANCE + 2 * i_state_dim
    listed, tail = entries[start : start + len(names)], entries[start + len(names) :]
    meaning = f"one for each of population_nr={population_nr}"
    limits = np.array(
        [
            take((entry.line, entry.values), population_nr, path, meaning, ignore_surplus)
            for entry in entries[len(_SETTINGS) : start]
        ]
    ).T
    return EbtToolControls(
        **dict(zip(_SETTINGS, scalars(entries[: len(_SETTINGS)]), strict=True)),
        minimum_number=limits[:, 0],
        relative_tolerances=limits[:, 1 : 1 + i_state_dim],
        absolute_tolerances=limits[:, 1 + i_state_dim :],
        parameters=dict(zip(names, scalars(listed), strict=True)),
        labels={name: entry.label for name, entry in zip(names, listed, strict=True)},
        bifurcation=_bifurcation(scalars(tail), names, path, tail[0].line) if tail else None,
    )


def i_state_dim_of(path: FilePath, parameters: int, possible: range) -> int:
    """Which of the possible numbers of i-states a file has tolerances for.

    If none fits, it is one that `read_cvf` will refuse with the reason.
    """
    entries = _entries(path, None)
    if (labelled := _labelled_states(entries)) is not None:
        return labelled if labelled in possible else possible[0]
    spare = len(entries) - _FIRST_TOLERANCE - parameters
    fitting = [count for count in possible if spare - 2 * count in (0, _BIFURCATION_LINES)]
    if len(fitting) < 2:
        return fitting[0] if fitting else possible[0]
    last = [value for entry in entries[-_BIFURCATION_LINES:] for value in entry.values[:1]]
    if len(last) == _BIFURCATION_LINES and _is_bifurcation(last, parameters):
        raise InputError(
            f"{path} may be a bifurcation run with {fitting[0]} i-states, or an ordinary run with "
            + advice(f"{fitting[1]}. Pass the header file's I_STATE_DIM as `i_state_dim=`.")
        )
    return fitting[1]


def write_cvf(controls: EbtToolControls, path: FilePath, *, overwrite: bool = False) -> None:
    """Write the settings and parameters of a run that is no bifurcation run."""
    lines = [(name.replace("_", " "), getattr(controls, name)) for name in _SETTINGS]
    lines.append(("minimum number", controls.minimum_number))
    for kind in ("relative", "absolute"):
        tolerances = getattr(controls, f"{kind}_tolerances").T
        lines += [(f"{kind} tolerance of i-state {k}", x) for k, x in enumerate(tolerances)]
    lines += [(controls.labels[name], value) for name, value in controls.parameters.items()]
    with atomic_path(path, overwrite=overwrite) as draft, draft.open("w", encoding="utf-8") as file:
        for label, values in lines:
            text = " ".join(label.replace('"', "'").split())
            print(f'"{text}"', *np.ravel(values).tolist(), sep="\t", file=file)


def _entries(path: FilePath, encoding: str | None) -> list[_Entry]:
    lines, _ = decode(read_bytes(path), path, encoding)
    stripped = enumerate(map(str.strip, lines), 1)
    return [_entry(text, path, line) for line, text in stripped if text and text[0] != "#"]


def _entry(text: str, path: FilePath, line: int) -> _Entry:
    if text.startswith('"'):
        label, closed, rest = text[1:].partition('"')
        if not closed:
            raise error_at(path, line, 'the quote (") around the label is not closed. Close it.')
    else:
        label = re.split(r"\d", text, maxsplit=1)[0]
        rest = text[len(label) :]
        if rest and label[-1:] not in ("", " ", "\t", "=", ":"):
            raise error_at(
                path,
                line,
                f"EBTtool ends a label without quotes at the first digit, here after {label!r}, "
                "and so misreads the value. Put the label in double quotes.",
            )
    values = []
    for word in words(rest.partition("#")[0]):
        if NUMBER.fullmatch(word) and np.isfinite(float(word)):
            values.append(float(word))
        elif re.match(r"[-+−]?[.,]?\d[^/]*$", word) or (not values and re.search(r"\d", word)):
            raise error_at(path, line, f"{word!r} is not a number like 1.5E-3. Correct it.")
        elif values:
            break  # a unit or a remark follows
    return _Entry(line, label.strip(), values)


def _check_layout(entries: list[_Entry], path: FilePath, states: int, parameters: int) -> None:
    expected = _FIRST_TOLERANCE + 2 * states + parameters
    labelled = _labelled_states(entries)
    hint = ""
    if labelled not in (None, states):
        line = entries[_FIRST_TOLERANCE].line
        hint = f" The labels from line {line} on give tolerances for {labelled} i-states."
    surplus = len(entries) - expected
    if surplus not in (0, _BIFURCATION_LINES):
        raise InputError(
            f"{path} has {len(entries)} lines with settings, but {_FIRST_TOLERANCE} general ones, "
            f"2 × {states} tolerances and {parameters} parameters make {expected} "
            f"({_BIFURCATION_LINES} more in a bifurcation run): {abs(surplus)} "
            f"{'too many' if surplus > 0 else 'missing'}.{hint} Check i_state_dim and parameters."
        )
    if hint:  # two wrong counts can add up to the right total
        raise InputError(f"{path} does not fit i_state_dim={states}.{hint} Correct one of them.")


def _labelled_states(entries: list[_Entry]) -> int | None:
    """The number of i-states, if the labels show where each kind of tolerance starts."""
    labels = [entry.label.lower() for entry in entries[_FIRST_TOLERANCE:]]
    if not labels or not re.match(r"rel\w*\.? tol", labels[0]):
        return None
    return next((i for i, label in enumerate(labels) if re.match(r"abs\w*\.? tol", label)), None)


def _is_bifurcation(values: list[float], parameters: int) -> bool:
    index, step, _, logarithmic, _, _ = values
    return index in range(parameters) and step != 0 and logarithmic in (0, 1)


def _bifurcation(
    values: list[float], names: list[str], path: FilePath, line: int
) -> EbtToolBifurcation:
    index, step, final_value, logarithmic, output_period, state_period = values
    if not _is_bifurcation(values, len(names)):
        raise error_at(
            path,
            line,
            f"six lines follow the {len(names)} parameters, but they are not bifurcation settings "
            "(parameter index, step, final value, 0 or 1, two periods). Check parameters.",
        )
    return EbtToolBifurcation(
        names[int(index)], abs(step), final_value, bool(logarithmic), output_period, state_period
    )
