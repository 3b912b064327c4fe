"""EBTtool's .out files, whose columns a flag names."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._errors import InputError
from ..io import read_out
from .loading import assignments, names, number
from .options import Many

if TYPE_CHECKING:
    import pandas

OUTPUTS_HELP = "A .out file's outputs: all in order, or some by index, as food=0,number=11."


def read_output(path: Path, outputs: Many, flag: str, **options: Any) -> "pandas.DataFrame":
    """`outputs` holds the values of `flag`, and `options` are keywords of `read_out`."""
    listed: Any = names(outputs)
    if not listed:
        raise InputError(f"{path} has no header. Name its columns, as in {flag} food,number.")
    if any("=" in item for item in listed):
        indices = assignments(listed, flag, "food=0,number=11").items()
        listed = {name: int(x) if x.isdigit() else number(x, flag) for name, x in indices}
    return read_out(path, outputs=listed, **options)
