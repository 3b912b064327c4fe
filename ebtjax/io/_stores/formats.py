"""The name and version that every stored file carries, and the stored forms of runs and states."""

import contextlib
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._engine.cohorts.arrays import Cohorts, Ledger, World
from ..._engine.run import Run
from ..._engine.state import State, origin_of, points_of, regimes_of, world_of
from ..._errors import InputError
from .._files.decode import FilePath

if TYPE_CHECKING:
    import xarray

RESULT, STATE = "ebtjax result", "ebtjax state"
_VERSIONS = {RESULT: 1, STATE: 1}
# Each key in a file, and the engine's field that it holds. The keys never change.
_COHORT_FIELDS = {"number": "number", "state": "state", "width": "width"}
_LEDGER_FIELDS = {"age": "age", "span": "span"}


def stamp(kind: str) -> dict[str, Any]:
    return {"format": kind, "format_version": _VERSIONS[kind]}


def check_stamp(found: Mapping[str, Any], kind: str, path: FilePath) -> None:
    if found.get("format") != kind:
        raise InputError(f"{path} holds no {kind}. Check the name.")
    if found.get("format_version") not in range(1, _VERSIONS[kind] + 1):
        raise InputError(
            f"{path} has format version {found.get('format_version')}, and this ebtjax reads up "
            f"to {_VERSIONS[kind]}. Upgrade ebtjax."
        )


def stamped(result: Run) -> "xarray.Dataset":
    dataset = result.to_xarray()
    # Text of any length has a type that other programs know; NumPy's of fixed length has none.
    coords = dataset.coords.items()
    labels = {name: x.astype(object).variable for name, x in coords if x.dtype.kind == "U"}
    return dataset.assign_coords(labels).assign_attrs(stamp(RESULT))


@contextlib.contextmanager
def quiet_zarr() -> Iterator[None]:
    """xarray looks for consolidated metadata first, though Zarr calls it an extension."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata is currently not part")
        yield


def taken_apart(state: State) -> tuple[dict[str, Any], dict[str, Any]]:
    """A header that names each array, and the arrays by those names."""
    arrays: dict[str, Any] = {}

    def kept(values: Any) -> Any:
        if isinstance(values, Mapping):
            return {name: kept(x) for name, x in sorted(values.items())}
        arrays[name := f"array{len(arrays)}"] = values
        return name

    def by_key(record: Cohorts | Ledger, fields: Mapping[str, str]) -> dict[str, Any]:
        return {key: getattr(record, field) for key, field in fields.items()}

    world = world_of(state)
    header = stamp(STATE) | {
        "time": state.time,
        "origin": origin_of(state),
        "regimes": regimes_of(state),
        "points": points_of(state),
        "environment": kept(world.environment),
        "cohorts": [
            [*key, kept(by_key(x, _COHORT_FIELDS))] for key, x in sorted(world.cohorts.items())
        ],
        "ledgers": kept({name: by_key(x, _LEDGER_FIELDS) for name, x in world.ledgers.items()}),
    }
    return header, arrays


def put_together(header: Mapping[str, Any], array: Callable[[str], Any]) -> State:
    def found(names: str | Mapping) -> Any:
        if isinstance(names, Mapping):
            return {key: found(name) for key, name in names.items()}
        return np.asarray(array(names))

    def by_field(names: Mapping[str, Any], fields: Mapping[str, str]) -> dict[str, Any]:
        return {fields[key]: x for key, x in found(names).items()}

    world = World(
        environment=found(header["environment"]),
        cohorts={(n, k): Cohorts(**by_field(x, _COHORT_FIELDS)) for n, k, x in header["cohorts"]},
        ledgers={n: Ledger(**by_field(x, _LEDGER_FIELDS)) for n, x in header["ledgers"].items()},
    )
    regimes = tuple((name, tuple(stages)) for name, stages in header["regimes"])
    points = tuple(header.get("points", ()))
    return State(world, float(header["time"]), float(header["origin"]), regimes, points)
