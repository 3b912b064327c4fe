"""Saves in one go: runs as a table, NetCDF or Zarr, and a state as NumPy arrays with a header."""

import itertools
import json
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING
from zipfile import BadZipFile

import numpy as np

from ..._engine.export import by_species
from ..._engine.run import Run
from ..._engine.state import State
from ..._ensemble.result import Ensemble
from ..._errors import InputError, import_extra
from .._files.atomic import atomic_path, atomic_store, check_store_target, check_target
from .._files.decode import FilePath
from .._files.lock import sole_writer
from .._tables.write import write_table
from .formats import STATE, check_stamp, put_together, quiet_zarr, stamped, taken_apart
from .store import final_state

if TYPE_CHECKING:
    import pandas as pd

TABLES = (".csv", ".tsv", ".xlsx")
ENDINGS = (*TABLES, ".nc", ".zarr")
_BLOCK_ROWS = 100_000


def save(result: Run, path: FilePath, *, overwrite: bool = False) -> None:
    """Save a run or an ensemble in the format that `path` ends in: .csv, .tsv, .xlsx, .nc or .zarr.

    A table has a row for each (member and) time. The members' values and statuses then go to a
    second table: beside `sweep.csv` it is `sweep.members.csv`.
    """
    if not isinstance(result, Run):
        raise InputError(
            f"Expected a run or an ensemble, not a {type(result).__name__}. For a state use "
            "save_state, and for a DataFrame write_table."
        )
    suffix = Path(path).suffix.lower()
    if suffix in TABLES:
        _save_tables(result, Path(path), overwrite)
    elif suffix == ".nc":
        import_extra("h5netcdf", "netcdf")
        with atomic_path(path, overwrite=overwrite) as draft:
            # HDF5 can crash on a full disk, so the file is made in memory and written by Python.
            draft.write_bytes(stamped(result).to_netcdf(engine="h5netcdf"))
    elif suffix == ".zarr":
        import_extra("zarr", "zarr")
        held = sole_writer(path, check_store_target(path, overwrite=True))
        with held, atomic_store(path, overwrite=overwrite) as draft, quiet_zarr():
            stamped(result).to_zarr(draft, zarr_format=3)  # pyright: ignore
    else:
        raise InputError(f"Cannot tell the format of {path}. End it in {', '.join(ENDINGS)}.")


def members_path(path: Path) -> Path:
    return path.with_suffix(f".members{path.suffix}")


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
    except (ValueError, LookupError, TypeError, AttributeError, EOFError, BadZipFile, zlib.error):
        raise InputError(f"{path} is damaged, or is no state that ebtjax saved.") from None


def _save_tables(result: Run, path: Path, overwrite: bool) -> None:
    if isinstance(result, Ensemble) and np.ndim(result[result.keys()[0]]) == 1:
        return write_table(result.members_table(), path, overwrite=overwrite)
    columns = _columns(result)
    if not isinstance(result, Ensemble):
        return write_table(_frames(result.times, columns, None), path, overwrite=overwrite)
    check_target(members_path(path), overwrite=overwrite)
    write_table(_frames(result.times, columns, len(result)), path, overwrite=overwrite)
    write_table(result.members_table(), members_path(path), overwrite=overwrite)


def _columns(result: Run) -> dict[str, np.ndarray]:
    """The outputs, with a histogram's classes as `length_0.6_to_0.8` and so on."""
    columns = {}
    for name in result:
        values = np.asarray(result[name])
        if values.ndim == np.ndim(result.status) + 1 or result.species(name):
            columns |= by_species(name, values, result.species(name))
        elif name.endswith("_histogram"):
            i_state = name.removesuffix("_histogram")
            for k, (lower, upper) in enumerate(itertools.pairwise(result.edges(i_state))):
                columns[f"{i_state}_{lower:.12g}_to_{upper:.12g}"] = values[..., k]
        else:
            raise InputError("A table cannot hold every cohort. Save to .nc or .zarr.")
    return columns


def _frames(
    times: np.ndarray, columns: dict[str, np.ndarray], members: int | None
) -> Iterator["pd.DataFrame"]:
    import pandas as pd

    if members is None:
        yield pd.DataFrame({"time": times} | columns)
        return
    step = _BLOCK_ROWS // len(times) + 1
    for first in range(0, members, step):
        rows = np.arange(first, min(first + step, members))
        keys = {"member": np.repeat(rows, len(times)), "time": np.tile(times, len(rows))}
        yield pd.DataFrame(keys | {name: x[rows].ravel() for name, x in columns.items()})
