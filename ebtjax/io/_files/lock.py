"""One writer at a time for a store."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from ..._errors import InputError, import_extra
from .decode import FilePath


@contextlib.contextmanager
def sole_writer(path: FilePath, target: Path) -> Iterator[None]:
    """Keep a second writer out, where the system can. A lock ends with its process.

    The lock is on a file beside the store, so it holds before the store exists and while it is
    replaced. `target` is `path` with its links resolved.
    """
    filelock, file = import_extra("filelock", "zarr"), target.with_name(f".{target.name}.lock")
    lock = filelock.FileLock(file, timeout=0)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise InputError(f"Another process is writing {path}. Wait for it to end.") from None
    except (OSError, NotImplementedError):
        pass  # a folder that can only be read, or a network drive without locks
    try:
        yield
    finally:
        # Before the release, or it might be the next writer's. On Windows filelock removes it.
        with contextlib.suppress(OSError):
            file.unlink()
        lock.release()
