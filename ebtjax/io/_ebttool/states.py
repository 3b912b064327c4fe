"""EBTtool's states (.isf, .esf), and the lines of numbers that all its files are made of.

The formats are those of chapter 5 of de Roos's Escalator Boxcar Train User's Manual.
"""

import re
import sys
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from ..._errors import InputError, advice, check_count
from .._files.atomic import atomic_path
from .._files.decode import MEMORY_LIMIT, FilePath, decode, error_at, read_bytes

NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?", re.ASCII)
_NOT_FINITE = re.compile(r"[-+]?(?:nan|inf|infinity)", re.IGNORECASE)
_MISSING_FROM = 1.79769e308  # EBTtool marks a missing value with the largest double, rounded
_LONGEST_LINE = 2046  # EBTtool takes the rest of a longer line for another cohort

Record = tuple[int, list[float]]  # a line's number and its values


@dataclass(frozen=True, eq=False)
class EbtToolCohorts:
    """One population: `number` (cohort,), `i_states` and `i_constants` (cohort, variable)."""

    number: np.ndarray
    i_states: np.ndarray
    i_constants: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class EbtToolState:
    """The content of an .isf or .esf file. `environment` holds the values that follow time."""

    time: float
    environment: np.ndarray
    populations: tuple[EbtToolCohorts, ...]


def read_isf(
    path: FilePath,
    *,
    environ_dim: int,
    i_state_dim: int,
    i_const_dim: int = 0,
    population_nr: int = 1,
    ignore_surplus: bool = False,
) -> EbtToolState:
    """Read an initial state (.isf) or an end state (.esf).

    The dimensions are those of the model's header file, so `environ_dim` counts time. A line with
    more values than they allow is an error, unless `ignore_surplus` drops the rest as EBTtool does.
    Values that the first line lacks are NaN, with a warning, and so are i-constants that some
    cohorts lack. A population whose numbers are all zero has no cohorts.
    """
    environ_dim = check_count("environ_dim", environ_dim)
    population_nr = check_count("population_nr", population_nr)
    i_state_dim = check_count("i_state_dim", i_state_dim, 0)
    i_const_dim = check_count("i_const_dim", i_const_dim, 0)
    records = read_records(path, MEMORY_LIMIT)
    environment, used = _environment(records, path, environ_dim, ignore_surplus)
    groups = groupby(records[used:], key=lambda record: bool(record[1]))
    blocks = [list(block) for filled, block in groups if filled]
    if len(blocks) != population_nr:
        starts = ", ".join(str(block[0][0]) for block in blocks[:10])
        raise InputError(
            f"{path} holds {len(blocks)} population(s){starts and f', from line {starts}'}, but "
            f"population_nr={population_nr}. A line without numbers ends a population, and an "
            "empty population needs a row with number zero."
        )
    populations = [
        _cohorts(each, path, i_state_dim, i_const_dim, ignore_surplus) for each in blocks
    ]
    return EbtToolState(environment[0], np.array(environment[1:]), tuple(populations))


def write_isf(state: EbtToolState, path: FilePath, *, overwrite: bool = False) -> None:
    """Write a state at full precision, for EBTtool to start from."""
    environment = np.append(state.time, state.environment).astype(float)
    if not np.isfinite(environment).all():
        raise InputError(f"Cannot write {path}: time and environment must be finite.")
    tables = [_cohort_table(cohorts, i) for i, cohorts in enumerate(state.populations)]
    if len({table.shape[1] for table in tables}) != 1:
        raise InputError(
            f"Cannot write {path}: EBTtool needs one or more populations, all with the same "
            "number of i-states and i-constants."
        )
    blocks = [
        ["\t".join(map(repr, row)) + "\n" for row in table.tolist()]
        for table in (environment[None], *tables)
    ]
    if any(len(line) > _LONGEST_LINE for block in blocks for line in block):
        raise InputError(f"Cannot write {path}: EBTtool reads {_LONGEST_LINE} characters a line.")
    with atomic_path(path, overwrite=overwrite) as draft:
        text = "".join("".join(block) + "\n" for block in blocks)
        draft.write_text(text, encoding="ascii", newline="\n")


def name_all(names: int | Sequence[str], option: str) -> list[str]:
    """The names as given, or for a count, EBTtool's own: output[0], output[1] and so on."""
    if isinstance(names, int | float | np.number):
        return [f"{option.removesuffix('s')}[{i}]" for i in range(check_count(option, names, 0))]
    if isinstance(names, str) or len(set(names)) != len(names):
        raise InputError(f"{option} must be a count or a list of distinct names, not {names!r}.")
    return list(names)


def take(
    record: Record, count: int, path: FilePath, meaning: str, ignore_surplus: bool
) -> list[float]:
    """The `count` values that a line should hold."""
    line, values = record
    if len(values) < count or (len(values) > count and not ignore_surplus):
        remedy = "complete the line"
        if len(values) > count:
            remedy = "pass `ignore_surplus=True` to drop the rest of such lines, as EBTtool does"
        cause = f"expected {count} value(s) ({meaning}), but found {len(values)}."
        raise error_at(path, line, cause + advice(f" Check the dimensions, or {remedy}."))
    return values[:count]


def words(text: str) -> list[str]:
    """Split at spaces, and at commas and semicolons that cannot be decimal marks."""
    return [word for word in re.split(r"[\s;]+|,(?!\d)", text) if word]


def read_records(path: FilePath, memory_limit: float) -> list[Record]:
    lines, _ = decode(read_bytes(path, memory_limit), path, None)
    return [(number, _values(line, path, number)) for number, line in enumerate(lines, 1)]


def _values(text: str, path: FilePath, line: int) -> list[float]:
    """EBTtool skips words, but takes any digit in them for a value; that is never meant."""
    data, _, comment = text.partition("#")
    if not data.strip() and re.search(r"\d", comment):
        raise error_at(path, line, "EBTtool reads the digits in this comment as data. Remove it.")
    values = []
    for word in words(data):
        if NUMBER.fullmatch(word) or _NOT_FINITE.fullmatch(word):
            value = float(word)
            values.append(np.nan if _MISSING_FROM <= value < np.inf else value)
        elif re.search(r"\d", word):
            raise error_at(path, line, f"{word!r} is not a number like 1.5E-3. Correct it.")
    return values


def _environment(
    records: list[Record], path: FilePath, count: int, ignore_surplus: bool
) -> tuple[list[float], int]:
    """The environment, which may span adjacent lines, and the line on which it ends."""
    values: list[float] = []
    end = 1
    for line, more in records:
        if len(values) >= count or (values and not more):
            break
        values, end = values + more, line
    lacking = count - len(values) if 0 < len(values) < count else 0
    meaning = f"environ_dim={count}, time first"
    values = take((end, values), count - lacking, path, meaning, ignore_surplus)
    if not np.isfinite(values).all():
        raise error_at(path, end, "the environment is not finite. Use the state of a sound run.")
    if lacking:
        # ReadInputEnv in ebtinit.c reads on past the empty line, and warns only at the file's end.
        warnings.warn(
            f"{path}, line {end}: expected {count} values ({meaning}), but found {len(values)}. "
            f"The last {lacking} are read as missing. EBTtool would take them from the next line, "
            "and lose that cohort. Check the dimensions, or complete the line.",
            stacklevel=3,
        )
    return values + [np.nan] * lacking, end


def _cohorts(
    block: list[Record], path: FilePath, states: int, constants: int, ignore_surplus: bool
) -> EbtToolCohorts:
    meaning = f"number, i_state_dim={states}, i_const_dim={constants}"
    width = 1 + states + constants
    short = [line for line, values in block if 1 + states <= len(values) < width]
    if len(short) == len(block):  # more likely a wrong dimension
        meaning += "; lower i_const_dim if the file leaves i-constants out"
    elif short:
        message = f"{path}, line {short[0]}: i-constants are lacking, and are read as missing."
        warnings.warn(message, stacklevel=4)
        lacking = set(short)
        block = [(n, x + [np.nan] * (width - len(x)) if n in lacking else x) for n, x in block]
    table = np.array([take(record, width, path, meaning, ignore_surplus) for record in block])
    if len(bad := _unusable(table, states)):
        raise error_at(path, block[bad[0]][0], f"{_USABLE}. Correct or remove this cohort.")
    table = table if table[:, 0].any() else table[:0]
    return EbtToolCohorts(table[:, 0], table[:, 1 : 1 + states], table[:, 1 + states :])


_USABLE = "a cohort needs finite values and a number that is not negative"


def _unusable(table: np.ndarray, states: int) -> np.ndarray:
    """The rows that are no cohort. Only i-constants may be missing."""
    missing = np.isnan(table[:, : 1 + states]).any(axis=1)
    return np.flatnonzero(missing | np.isinf(table).any(axis=1) | (table[:, 0] < 0))


def _cohort_table(cohorts: EbtToolCohorts, index: int) -> np.ndarray:
    number = np.asarray(cohorts.number, float)
    states = np.asarray(cohorts.i_states, float)
    constants = np.empty((number.size, 0)) if cohorts.i_constants is None else cohorts.i_constants
    constants = np.asarray(constants, float)
    if number.ndim != 1 or any(a.ndim != 2 or len(a) != len(number) for a in (states, constants)):
        raise InputError(
            f"Population {index} needs number of shape (cohort,), and i_states and i_constants of "
            f"shape (cohort, variable), but has {number.shape}, {states.shape}, {constants.shape}."
        )
    table = np.column_stack([number, states, constants])
    if len(bad := _unusable(table, states.shape[1])):
        raise InputError(f"Population {index}, cohort {bad[0]}: {_USABLE}.")
    if not len(table):
        return np.zeros((1, table.shape[1]))
    return np.nan_to_num(table, nan=sys.float_info.max)
