"""Save a run or an ensemble, as a table or as NetCDF or Zarr."""

import contextlib
import itertools
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..._engine.run import Run
from ..._ensemble.result import Ensemble
from ..._errors import InputError, import_extra
from .._files.atomic import atomic_path, atomic_store, check_target
from .._files.decode import FilePath
from .._tables.write import write_table
from .formats import RESULT, stamp

if TYPE_CHECKING:
    import pandas as pd
    import xarray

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
        with atomic_store(path, overwrite=overwrite) as draft, quiet_zarr():
            stamped(result).to_zarr(draft, zarr_format=3)  # pyright: ignore
    else:
        raise InputError(f"Cannot tell the format of {path}. End it in {', '.join(ENDINGS)}.")


def members_path(path: Path) -> Path:
    return path.with_suffix(f".members{path.suffix}")


def stamped(result: Run) -> "xarray.Dataset":
    dataset = result.to_xarray()
    # Text of any length has a type that other programs know; NumPy's of fixed length has none.
    labels = {n: x.astype(object) for n, x in dataset.coords.items() if x.dtype.kind == "U"}
    return dataset.assign_coords({n: x.variable for n, x in labels.items()}).assign_attrs(
        stamp(RESULT)
    )


@contextlib.contextmanager
def quiet_zarr() -> Iterator[None]:
    """xarray looks for consolidated metadata first, though Zarr calls it an extension."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata is currently not part")
        yield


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
        if values.ndim == np.ndim(result.status) + 1:
            columns[name] = values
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
