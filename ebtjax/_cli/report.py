"""What commands print and write: JSON, aligned tables, and files that never replace others."""

import json
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Option

from .._errors import InputError, import_extra
from .._text import aligned
from ..io._files.atomic import atomic_path, check_target
from ..io._stores.results import TABLES
from ..io._tables.write import write_table
from .options import flag

_PICTURES = (".png", ".pdf", ".svg", ".jpg")
_NEEDS = {
    ".xlsx": ("excel", "openpyxl"),
    ".nc": ("netcdf", "xarray", "h5netcdf", "h5py"),
    ".zarr": ("zarr", "xarray", "zarr", "filelock"),
} | dict.fromkeys(_PICTURES, ("plot", "matplotlib"))


@dataclass(frozen=True, kw_only=True)
class PlotOptions:
    """Call `check` before the work, and `draw` after it."""

    plot: Annotated[Path | None, flag("--plot", "FILE", "Draw to a .png, .pdf or .svg.")] = None
    overwrite: Annotated[bool, Option("--overwrite", help="Replace files that exist.")] = False

    def check(self) -> None:
        check_output(self.plot, "--plot", _PICTURES, overwrite=self.overwrite)

    def draw(self, plotter: Callable[[], Any]) -> None:
        """If a picture was asked for, call `plotter`, which returns its axes, and save it."""
        if self.plot is None:
            return
        import_extra("matplotlib", "plot").use("Agg")
        figure = np.ravel(plotter())[0].figure
        with atomic_path(self.plot, overwrite=self.overwrite) as draft:
            figure.savefig(draft, dpi=150)
        import_extra("matplotlib.pyplot", "plot").close(figure)


@dataclass(frozen=True, kw_only=True)
class TableOutput(PlotOptions):
    """Call `check` before the work, and `write` and `draw` after it."""

    out: Annotated[Path | None, flag("--out", "FILE", "Write a .csv, .tsv or .xlsx.")] = None

    def check(self) -> None:
        check_output(self.out, "--out", TABLES, overwrite=self.overwrite)
        super().check()

    def write(self, tabulate: Callable[[], Any]) -> None:
        """If a table was asked for, call `tabulate`, which returns a DataFrame, and save it."""
        if self.out is not None:
            write_table(tabulate(), self.out, overwrite=self.overwrite)


def check_output(path: Path | None, name: str, endings: Sequence[str], *, overwrite: bool) -> None:
    """Refuse now what could not be written after the work. `name` is the flag."""
    if path is None:
        return
    suffix = path.suffix.lower()
    if suffix not in endings:
        raise InputError(f"{name} {path}: the name must end in {' or '.join(endings)}.")
    extra, *modules = _NEEDS.get(suffix, ("",))
    for module in modules:
        import_extra(module, extra)
    if suffix != ".zarr":  # a store is checked when it is opened, since it may be resumed
        check_target(path, overwrite=overwrite)


def print_json(value: object) -> None:
    """Strict JSON: NaN and infinity become null, and a complex number {"real", "imag"}."""
    print(json.dumps(_plain(value), allow_nan=False))


def print_table(rows: Iterable[Sequence[object]], header: Sequence[str] = ()) -> None:
    """Aligned columns, with numbers to six digits."""
    cells = [[_cell(value) for value in row] for row in ([header, *rows] if header else rows)]
    for line in aligned(cells):
        print(line.removeprefix("  "))


def _cell(value: Any) -> str:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, float | complex):
        return f"{value:.6g}" if value == value else "-"
    return "-" if value is None else str(value)


def _plain(value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, complex):
        return _plain({"real": value.real, "imag": value.imag})
    return None if isinstance(value, float) and not math.isfinite(value) else value
