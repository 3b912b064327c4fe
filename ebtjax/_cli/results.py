"""What `run` and `sweep` share: which outputs to keep, and where they go."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from .. import io
from .._engine.run import Run
from .._errors import InputError
from ..io._stores.results import ENDINGS, TABLES
from .designs import axis_values
from .loading import assignments, names
from .options import flag
from .report import PlotOptions, check_output


@dataclass(frozen=True, kw_only=True)
class ResultOptions(PlotOptions):
    """Call `check` before the work, and `write` and `draw` after it."""

    out: Annotated[
        Path | None, flag("--out", "FILE", "Write a .csv, .tsv, .xlsx, .nc or .zarr.")
    ] = None
    outputs: Annotated[
        list[str] | None, flag("--outputs", "NAMES", "Keep only these, as food,number.")
    ] = None
    histogram: Annotated[
        list[str] | None,
        flag("--histogram", "NAME=EDGES", "Count by class, as length=0,1,2,4 or length=0:4:9."),
    ] = None
    cohorts: Annotated[bool, Option("--cohorts", help="Keep every cohort (.nc or .zarr).")] = False
    keep_final: Annotated[
        Path | None, flag("--save-state", "FILE.npz", "Save the last state, for --start.")
    ] = None

    @property
    def suffix(self) -> str:
        return self.out.suffix.lower() if self.out else ""

    def check(self) -> None:
        check_output(self.out, "--out", ENDINGS, overwrite=self.overwrite)
        check_output(self.keep_final, "--save-state", [".npz"], overwrite=self.overwrite)
        if self.cohorts and self.suffix in TABLES:
            raise InputError("A table cannot hold every cohort. Let --out end in .nc or .zarr.")
        super().check()

    def keywords(self) -> dict[str, Any]:
        """For `simulate`."""
        classes = assignments(self.histogram, "--histogram", "length=0.6:3.6:31")
        return {
            "outputs": names(self.outputs) or None,
            "histogram": {n: axis_values(x, f"--histogram {n}") for n, x in classes.items()},
            "cohorts": self.cohorts,
        }

    def write(self, result: Run) -> None:
        if self.out is not None:
            io.save(result, self.out, overwrite=self.overwrite)
        if self.keep_final is not None:
            io.save_state(result.final, self.keep_final, overwrite=self.overwrite)
