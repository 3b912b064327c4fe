"""From a path to lines of text: the memory limit, and the encoding."""

import codecs
import os
import re
import warnings
from collections.abc import Iterable
from pathlib import Path

from ..._errors import InputError, advice

FilePath = str | os.PathLike[str]

MEMORY_LIMIT = 2e9
_SAMPLE_BYTES = 1 << 16
_BYTES_PER_LINE, _BYTES_PER_CELL, _COPIES = 200, 75, 3  # Python's strings and lists

_MARKS = (  # UTF-32 comes first, because its little-endian mark starts with that of UTF-16
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an .xls or password-protected workbook. Save it as plain .xlsx or CSV",
    b"\x1f\x8b": "compressed with gzip. Unpack it first",
    b"\x89HDF": "an HDF5 or NetCDF file, not text. Export it as CSV",
}
_ENCODINGS = advice(
    "`encoding='cp1252'` (Western Europe), 'cp1250' (Central Europe), 'cp1251' (Cyrillic), "
    "'mac_roman' or whichever it was saved in, or save it as UTF-8."
)
# Other code pages, read as the Western one, give runs of accents, or signs that nobody types.
_NOT_WESTERN = re.compile(r"[^\x00-\x7f]{3}|[\ufffdƒ†‡ˆ‹›˜¤¦¨¬¯¸¹¶ŠšŽžŸ]|[a-z][À-Þ¼-¿³][a-z]")


def error_at(source: object, line: int, cause: str) -> InputError:
    """An error that names the file and the line."""
    return InputError(f"{source}, line {line}: " + cause)


def check_memory(path: FilePath, size: int, needed: float, limit: float) -> None:
    """Refuse a file whose reading needs more than `limit` bytes."""
    if needed > limit:
        raise InputError(
            f"{path} holds {size / 1e6:,.1f} MB, and reading it needs about "
            f"{needed / 1e9:,.3g} GB of memory; the limit is {limit / 1e9:,.3g} GB. Split the file "
            + advice(f"or drop columns, or pass `memory_limit={1.1 * needed:.2g}` ")
            + "if you have the memory."
        )


def read_bytes(path: FilePath, memory_limit: float = MEMORY_LIMIT) -> bytes:
    """Read a file, unless its size and its start show that its cells will not fit in memory."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected the path of a file, but got a {type(path).__name__}.")
    try:
        with Path(path).expanduser().open("rb") as file:
            blocks = [file.read(_SAMPLE_BYTES)]
            cost = _memory_per_byte(blocks[0])
            size = os.fstat(file.fileno()).st_size
            while blocks[-1]:  # in blocks, because a pipe does not tell its size
                size = max(size, sum(map(len, blocks)))
                check_memory(path, size, size * cost, memory_limit)
                blocks.append(file.read(1 << 24))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    return b"".join(blocks)


def _memory_per_byte(sample: bytes) -> float:
    lines = max(sample.count(b"\n"), sample.count(b"\r"))
    cells = lines + max(map(sample.count, (b",", b";", b"\t", b" ", b"|")))
    return _COPIES + (lines * _BYTES_PER_LINE + cells * _BYTES_PER_CELL) / max(len(sample), 1)


def decode(data: bytes, path: FilePath, encoding: str | None) -> tuple[list[str], bool]:
    """Return the lines, without their ends, and whether their code page is only a guess."""
    for signature, remedy in _OTHER_FORMATS.items():
        if data.startswith(signature):
            raise InputError(f"{path} is {remedy}.")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), encoding)
    encoding = encoding or _unmarked_utf16(data)
    guessed = False
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r}. Pass " + _ENCODINGS) from None
    except UnicodeDecodeError as error:
        if encoding:
            line = data[: error.start].decode(encoding, "replace").count("\n") + 1
            raise error_at(path, line, f"this is not {encoding}. Pass " + _ENCODINGS) from None
        text, guessed = data.decode("cp1252", "replace"), True
    # Files that were joined hold marks in the middle; DOS ends a file with Ctrl-Z.
    text = text.replace("\ufeff", "").replace("\u200b", "").rstrip("\x1a")
    text = re.sub(r"\r+\n|\r", "\n", text) if "\r" in text else text
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise error_at(path, line, "zero bytes: not text, or damaged. Save it again as text.")
    return text.split("\n"), guessed


def _unmarked_utf16(data: bytes) -> str | None:
    sample = data[:1000]
    even, odd = sample[::2].count(0), sample[1::2].count(0)
    if abs(even - odd) > len(sample) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def report_guess(source: object, cells: Iterable[tuple[int, str]]) -> None:
    """Warn if text that is kept depends on a guessed code page; refuse if the guess looks wrong."""
    affected = [(line, cell) for line, cell in cells if not cell.isascii()]
    for line, cell in affected:
        if _NOT_WESTERN.search(cell):
            cause = f"the file is not UTF-8, and {cell!r} looks garbled. Pass " + _ENCODINGS
            raise error_at(source, line, cause)
    if affected:
        line, cell = affected[0]
        warnings.warn(
            f"{source}, line {line}: the file is not UTF-8, so it is read as cp1252, which gives "
            f"{cell!r}. To settle this, pass " + _ENCODINGS,
            stacklevel=3,
        )
