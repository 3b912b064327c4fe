"""Keeps the folder of compiled programs sound, and within a size.

JAX writes an entry in place and never replaces one, so an entry that a kill or a full disk cut
short would be compiled again for ever. Its own size limit takes a lock for every read, which many
jobs on one network drive would wait for, and it fails on entries that were written without it.
"""

import contextlib
import importlib
import json
import os
import re
import zlib
from pathlib import Path
from typing import Any

_ENTRY = re.compile(r".+-[0-9a-f]{64}-cache")  # no other file is ever touched
_RECORD = "ebtjax-checked.json"  # the size of each entry when it was found whole
_MOST_CHECKED = 2e7  # bytes at one start, which take a fraction of a second
_ZLIB, _ZSTANDARD = b"\x78", b"\x28\xb5\x2f\xfd"  # how the two formats of JAX begin


def tidy(folder: Path, limit: float) -> None:
    """Remove damaged entries, and the longest unused of those beyond `limit` bytes."""
    entries: dict[str, os.stat_result] = {}
    # Another process may be tidying too, or the folder may be one that can only be read.
    with contextlib.suppress(OSError), os.scandir(folder) as listing:
        for entry in (entry for entry in listing if _ENTRY.fullmatch(entry.name)):
            with contextlib.suppress(OSError):
                entries[entry.name] = entry.stat()
    last_use = {name: max(own.st_atime, own.st_mtime) for name, own in entries.items()}
    before, sound, kept, checked = _read_record(folder), {}, 0, 0
    for name in sorted(entries, key=last_use.__getitem__, reverse=True):
        size, path = entries[name].st_size, folder / name
        is_known = before.get(name) == size
        is_due = not is_known and checked < _MOST_CHECKED
        with contextlib.suppress(OSError):
            if kept + size > limit or (is_due and not _is_whole(path.read_bytes())):
                path.unlink()
                continue
            kept += size
            if is_due:
                checked += size
                # Reading it here was no use of it.
                os.utime(path, ns=(entries[name].st_atime_ns, entries[name].st_mtime_ns))
            if is_known or is_due:
                sound[name] = size
    if sound != before:
        with contextlib.suppress(OSError):
            (folder / _RECORD).write_text(json.dumps(sound), encoding="utf-8")


def _read_record(folder: Path) -> dict[str, Any]:
    try:
        return dict(json.loads((folder / _RECORD).read_text(encoding="utf-8")))
    except (OSError, ValueError, TypeError):
        return {}  # all are checked again


def _is_whole(data: bytes) -> bool:
    """An entry in a format that cannot be read here is another installation's, and is left."""
    if not any(data[:4]) or len(data) < 4:
        return False
    reader = zlib if data.startswith(_ZLIB) else _zstandard() if data[:4] == _ZSTANDARD else None
    try:
        return reader is None or bool(reader.decompress(data))
    except Exception:  # each library has its own class of error
        return False


def _zstandard() -> Any:
    for name in ("compression.zstd", "zstandard"):
        with contextlib.suppress(ImportError):
            return importlib.import_module(name)
    return None
