"""A run's state as a NumPy archive: plain arrays, and a header in JSON."""

import json
import zipfile
import zlib
from pathlib import Path

import numpy as np

from ..._engine.state import State
from ..._errors import InputError
from .._files.atomic import atomic_path
from .._files.decode import FilePath
from .formats import STATE, check_stamp, put_together, taken_apart
from .store import final_state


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
