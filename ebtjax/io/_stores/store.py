"""A Zarr store that fills block by block, and knows which blocks are whole.

Each block's checksum is written after its data and tested before a resume. So whatever a kill, a
full disk or a power cut leaves half written is computed again.
"""

import json
import zlib
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ..._engine.run import accuracy_columns
from ..._engine.state import State
from ..._ensemble.digest import digest_of
from ..._ensemble.members import Members
from ..._ensemble.result import Ensemble, as_ensemble
from ..._ensemble.sweep import Sweep
from ..._errors import InputError, advice, import_extra
from .formats import RESULT, STATE, check_stamp, put_together, quiet_zarr, stamped, taken_apart

PENDING = -1  # the status of a member that has not been run
_CHECKSUMS = "progress/checksum"
_FINAL = "final"
_COLUMN_CHUNK = 2**20
_UNDECODABLE = (ValueError, RuntimeError)  # what a chunk raises that was cut short


class Store:
    def __init__(self, path: Path, mode: str = "r+") -> None:
        try:
            self.group = import_extra("zarr", "zarr").open_group(path, mode=mode)
        except (FileNotFoundError, ValueError, TypeError):
            raise InputError(f"{path} is no Zarr store, or it is damaged.") from None
        check_stamp(self.group.attrs, RESULT, path)
        if "progress" not in self.group:
            raise InputError(f"{path} was saved whole, and not by a streamed sweep.")
        facts = self.group["progress"].attrs
        self.identity: dict[str, Any] = json.loads(facts["identity"])
        if "histogram of" not in self.identity:  # the oldest stores have only the coordinates
            self.identity["histogram of"] = self._histograms()
        self.identity = {"max_error": None, "max_work": None} | self.identity
        self._path = path
        later = json.loads(facts.get("later_writers", "[]"))
        # The software and the functions of each process that has written here, in order.
        self.writers: list[Mapping[str, Any]] = [self.identity, *later]
        self.count, self._block = self.identity["number of members"], facts["block"]
        self._arrays = {name: self.group[name] for name in facts["arrays"]}
        self._checksums = self.group[_CHECKSUMS]

    @property
    def blocks(self) -> list[range]:
        firsts = range(0, self.count, self._block)
        return [range(first, min(first + self._block, self.count)) for first in firsts]

    def unfinished(self) -> list[range]:
        """The members of each block that is absent or damaged."""
        return [rows for rows in self.blocks if not self._is_whole(rows)]

    def is_blank(self) -> bool:
        """Whether no block was ever finished."""
        try:
            return bool(np.all(self._checksums[:] == PENDING))
        except _UNDECODABLE:
            return False

    def read(self, name: str, blocks: Sequence[range]) -> np.ndarray:
        return np.concatenate([self._arrays[name][rows.start : rows.stop] for rows in blocks])

    def fits(self, sweep: Sweep, members: Members) -> bool:
        """Whether this sweep's results have the store's arrays."""
        like = blank(sweep, members)
        if like.final is not None:
            header = json.loads(json.dumps(taken_apart(like.final)[0]))
            # Without the record of point cohorts they go on as cohorts with a width, which serves.
            if header != {"points": header["points"]} | dict(self.group[_FINAL].attrs):
                return False
        wanted, stored = (
            {name: (x.shape[1:], x.dtype) for name, x in arrays.items()}
            for arrays in (_block_arrays(like), self._arrays)
        )
        return wanted == stored

    def add_writer(self, identity: Mapping[str, Any], *, members: int, deviation: float) -> None:
        """Record that other software goes on with so many members, before it writes any."""
        zarr = import_extra("zarr", "zarr")
        self.writers.append({key: identity[key] for key in ("version of", "functions", "tracing")})
        group = zarr.open_group(self._path, mode="r+", use_consolidated=False)
        entry = {"versions": identity["version of"], "members": members, "deviation": deviation}
        group.attrs["resumed"] = json.dumps([*json.loads(group.attrs.get("resumed", "[]")), entry])
        group["progress"].attrs["later_writers"] = json.dumps(self.writers[1:])
        with quiet_zarr():
            zarr.consolidate_metadata(self._path)

    def write(self, rows: range, runs: Ensemble) -> None:
        values = _block_arrays(runs)
        for name, array in self._arrays.items():
            array[rows.start : rows.stop] = values[name]
        self._checksums[rows.start // self._block] = _checksum(values[n] for n in self._arrays)

    def _is_whole(self, rows: range) -> bool:
        try:
            expected = int(self._checksums[rows.start // self._block])
            parts = (array[rows.start : rows.stop] for array in self._arrays.values())
            return expected != PENDING and expected == _checksum(parts)
        except _UNDECODABLE:
            return False

    def _histograms(self) -> dict[str, str]:
        axes = [name.removesuffix("_lower") for name in self.group if name.endswith("_class_lower")]
        return {
            axis.removesuffix("_class"): digest_of(
                np.append(self.group[f"{axis}_lower"][:], self.group[f"{axis}_upper"][-1])
            )
            for axis in axes
        }


def blank(sweep: Sweep, members: Members) -> Ensemble:
    """One member of zeros, which shows the shapes of the results."""
    zeros = jax.tree.map(lambda x: np.zeros((1, *x.shape), x.dtype), sweep.shapes)
    return as_ensemble(sweep, members.take(np.zeros(1, int)), zeros)


def create(
    path: Path, like: Ensemble, members: Members, block: int, identity: Mapping[str, Any]
) -> None:
    """An empty store for all `members`. `like` is an ensemble of their shape, of any length."""
    zarr, dataset = import_extra("zarr", "zarr"), stamped(like)
    _write_coordinates(path, dataset, members)
    group, arrays = zarr.open_group(path, mode="r+"), _block_arrays(like)
    if like.final is not None:
        group.create_group(_FINAL, attributes=taken_apart(like.final)[0])
    for name, values in arrays.items():
        variable = dataset.get(name)
        own_axes = (f"{name.rpartition('/')[2]}_axis{k}" for k in range(1, values.ndim))
        attributes = {} if variable is None else dict(variable.attrs)
        if name == "status":
            attributes["flag_values"] = [PENDING, *attributes["flag_values"]]
            attributes["flag_meanings"] = "pending " + attributes["flag_meanings"]
        group.create_array(
            name, shape=(members.count, *values.shape[1:]), chunks=(block, *values.shape[1:]),
            dtype=values.dtype, fill_value=PENDING if values.dtype.kind == "i" else np.nan,
            dimension_names=("member", *own_axes) if variable is None else variable.dims,
            attributes=attributes,
        )  # fmt: skip
    facts = {"identity": json.dumps(identity), "block": block, "arrays": list(arrays)}
    group.create_group("progress", attributes=facts)
    group.create_array(
        _CHECKSUMS, shape=(-(-members.count // block),), chunks=(1,), dtype="int64",
        fill_value=PENDING, dimension_names=["block"],
    )  # fmt: skip
    with quiet_zarr():
        zarr.consolidate_metadata(path)


def final_state(path: Path) -> State:
    store = Store(path, "r")
    if _FINAL not in store.group:
        raise InputError(
            f"{path} holds no final states. " + advice("Make it with `keep_final=True`.")
        )
    if store.unfinished():
        raise InputError(f"{path} is unfinished. Repeat the sweep that made it, to resume.")
    final = store.group[_FINAL]
    check_stamp(final.attrs, STATE, path)
    return put_together(final.attrs, lambda name: final[name][:])


def _write_coordinates(path: Path, dataset: Any, members: Members) -> None:
    columns = {"member": np.arange(members.count)}
    for name, values in {**members.labels, **members.values}.items():
        key = f"member_{name}" if f"member_{name}" in dataset.coords else name
        columns[key] = values.astype(str).astype(object) if name in members.labels else values
    whole = {name: (dataset[name].dims, x, dataset[name].attrs) for name, x in columns.items()}
    chunks = {
        name: {"chunks": (min(_COLUMN_CHUNK, len(x)), *x.shape[1:])} for name, x in columns.items()
    }
    frame = dataset.drop_vars([*dataset.data_vars, *columns]).assign_coords(whole)
    frame.to_zarr(path, zarr_format=3, consolidated=False, encoding=chunks)


def _block_arrays(runs: Ensemble) -> dict[str, np.ndarray]:
    """By their names in the store. The status comes last, as it tells readers what is there."""
    final = {} if runs.final is None else taken_apart(runs.final)[1]
    arrays = {name: runs[name] for name in runs} | {f"{_FINAL}/{n}": x for n, x in final.items()}
    arrays |= accuracy_columns(runs)
    return arrays | {"failure_time": runs.failure_time, "status": np.asarray(runs.status, np.int8)}


def _checksum(arrays: Iterable[np.ndarray]) -> int:
    checksum = 0
    for values in arrays:
        # A chunk of nothing but NaN is not stored, and comes back with other bits in its NaNs.
        plain = np.where(np.isnan(values), np.nan, values)
        checksum = zlib.crc32(plain.tobytes(), checksum)
    return checksum
