"""A run's state as a NumPy archive: plain arrays, and a header in JSON."""

import json
import zipfile
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .._engine.cohorts import Cohorts, Ledger, World
from .._engine.state import State, origin_of, points_of, regimes_of, world_of
from .._errors import InputError
from ._atomic import atomic_path
from ._decode import FilePath
from ._formats import STATE, check_stamp, stamp

_COHORTS = ("number", "state", "width")


def save_state(state: State, path: FilePath, *, overwrite: bool = False) -> None:
    """Save a run's or an ensemble's `final` exactly, to a file that ends in .npz."""
    if not isinstance(state, State):
        raise InputError(f"Expected a state such as run.final, not a {type(state).__name__}.")
    if Path(path).suffix.lower() != ".npz":
        raise InputError(f"A state is saved as a NumPy archive, so {path} must end in .npz.")
    header, arrays = taken_apart(state)
    with atomic_path(path, overwrite=overwrite) as draft, draft.open("wb") as file:
        np.savez_compressed(file, allow_pickle=False, header=json.dumps(header), **arrays)


def load_state(path: FilePath) -> State:
    """Load a state from `save_state`, or from a store that `stream` made with `keep_final`."""
    source = Path(path).expanduser()
    if source.is_dir():
        from ._store import final_state

        return final_state(source)
    try:
        with source.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            header = json.loads(archive["header"].item())
            check_stamp(header, STATE, path)
            return put_together(header, archive.__getitem__)
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from None
    except _DAMAGE:
        raise InputError(f"{path} is damaged, or is no state that ebtjax saved.") from None


_DAMAGE = (
    ValueError,
    LookupError,
    TypeError,
    AttributeError,
    EOFError,
    zipfile.BadZipFile,
    zlib.error,
)


def taken_apart(state: State) -> tuple[dict[str, Any], dict[str, Any]]:
    """A header that names each array, and the arrays by those names."""
    arrays: dict[str, Any] = {}

    def kept(values: Any) -> Any:
        if isinstance(values, Mapping):
            return {name: kept(x) for name, x in sorted(values.items())}
        arrays[name := f"array{len(arrays)}"] = values
        return name

    world = world_of(state)
    header = stamp(STATE) | {
        "time": state.time,
        "origin": origin_of(state),
        "regimes": regimes_of(state),
        "points": points_of(state),
        "environment": kept(world.environment),
        "cohorts": [
            [*key, kept({n: getattr(x, n) for n in _COHORTS})]
            for key, x in sorted(world.cohorts.items())
        ],
        "ledgers": kept({name: ledger._asdict() for name, ledger in world.ledgers.items()}),
    }
    return header, arrays


def put_together(header: Mapping[str, Any], array: Callable[[str], Any]) -> State:
    def found(names: Any) -> Any:
        if isinstance(names, Mapping):
            return {key: found(name) for key, name in names.items()}
        return np.asarray(array(names))

    world = World(
        found(header["environment"]),
        {(name, regime): Cohorts(**found(x)) for name, regime, x in header["cohorts"]},
        {name: Ledger(**found(x)) for name, x in header["ledgers"].items()},
    )
    regimes = tuple((name, tuple(stages)) for name, stages in header["regimes"])
    points = tuple(header.get("points", ()))
    return State(world, float(header["time"]), float(header["origin"]), regimes, points)
