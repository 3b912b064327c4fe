"""Write a file completely or not at all, and never over another unasked."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..._errors import InputError, advice
from .decode import FilePath

_EXISTS = advice("exists already. Choose another name, or pass `overwrite=True`.")


def check_target(path: FilePath, *, overwrite: bool) -> Path:
    """Refuse a path that cannot be written. Call it before long work whose result goes there."""
    # Follow a link, so that overwriting replaces the file and leaves the link.
    target = Path(os.path.realpath(Path(path).expanduser()))
    if not target.parent.is_dir():
        raise InputError(f"Cannot write {path}: there is no folder {target.parent}. Create it.")
    if target.exists() and not target.is_file():
        raise InputError(f"Cannot write {path}: it is a folder or a device. Give a file name.")
    if target.exists() and not overwrite:
        raise InputError(f"{path} " + _EXISTS)
    if not all(os.access(place, os.W_OK) for place in (target.parent, target) if place.exists()):
        raise InputError(f"Cannot write {path}: permission denied. Choose another place.")
    return target


@contextmanager
def atomic_path(path: FilePath, *, overwrite: bool = False) -> Iterator[Path]:
    """Yield a temporary path to write to; it becomes `path` if the block ends without error."""
    target = check_target(path, overwrite=overwrite)
    # A folder beside the target: same file system, and the draft keeps its suffix and usual mode.
    folder = Path(tempfile.mkdtemp(prefix=".partial-", dir=target.parent))
    draft = folder / target.name
    try:
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
    except BaseException:
        shutil.rmtree(folder, ignore_errors=True)
        raise
    try:
        (_replace if overwrite else _create)(draft, target)
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror}. The finished file is kept as {draft}."
        ) from error
    shutil.rmtree(folder, ignore_errors=True)


def _replace(draft: Path, target: Path) -> None:
    if target.exists():
        shutil.copymode(target, draft)
    draft.replace(target)


def _create(draft: Path, target: Path) -> None:
    """Unlike a rename, a link fails if another process has taken the name meanwhile."""
    try:
        os.link(draft, target)
    except OSError:  # FAT and some network drives have no links
        if target.exists():
            raise FileExistsError(0, "another program has created it meanwhile") from None
        draft.rename(target)


def check_store_target(path: FilePath, *, overwrite: bool) -> Path:
    """Like `check_target`, for a Zarr store. No folder that is not a store is ever replaced."""
    target = Path(os.path.realpath(Path(path).expanduser()))
    if not target.exists():
        return check_target(path, overwrite=False)
    if target.is_dir() and not any(target.iterdir()):
        return target
    if not any((target / name).is_file() for name in ("zarr.json", ".zgroup")):
        raise InputError(f"{path} exists, and is no Zarr store. Choose another name.")
    if not overwrite:
        raise InputError(f"{path} " + _EXISTS)
    return target


@contextmanager
def atomic_store(path: FilePath, *, overwrite: bool = False) -> Iterator[Path]:
    """Like `atomic_path`, for a Zarr store."""
    target = check_store_target(path, overwrite=overwrite)
    folder = Path(tempfile.mkdtemp(prefix=".partial-", dir=target.parent))
    try:
        yield folder / "new"
        if check_store_target(path, overwrite=overwrite).exists():
            target.rename(folder / "old")
        (folder / "new").rename(target)
    finally:
        if (folder / "old").exists() and not target.exists():
            (folder / "old").rename(target)
        shutil.rmtree(folder, ignore_errors=True)
