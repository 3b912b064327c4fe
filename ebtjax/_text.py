"""Plain-text tables and lists for printing."""

import codecs
import io
import re
import textwrap
import unicodedata
from collections.abc import Iterable, Sequence

_IN_ASCII = {"×": "x", "·": "*", "−": "-", "–": "-", "⁄": "/", "±": "+/-", "≤": "<=", "≥": ">="}
_IN_ASCII |= {"°": "deg ", "∞": "inf", "√": "sqrt", "’": "'", "µ": "u", "λ": "lambda"}


def aligned(rows: Sequence[Sequence[str]], numeric: Iterable[int] = ()) -> list[str]:
    """Indented lines of a table. The `numeric` columns are set to the right."""
    widths, numeric = [max(map(len, column)) for column in zip(*rows, strict=True)], set(numeric)
    pads = [str.rjust if k in numeric else str.ljust for k in range(len(widths))]
    cells = (zip(pads, row, widths, strict=True) for row in rows)
    return ["  " + "  ".join(pad(x, width) for pad, x, width in row).rstrip() for row in cells]


def paragraph(text: str) -> str:
    """Wrapped text, with flags kept whole. Lines after the first are quotations, left alone."""
    first, *rest = text.split("\n")
    wrapped = textwrap.fill(first, 100, subsequent_indent="  ", break_on_hyphens=False)
    return "\n".join([wrapped, *rest])


def listed(names: Iterable[str]) -> str:
    *others, last = names
    return f"{', '.join(others)} and {last}" if others else last


def spell_out_signs(stream: object) -> None:
    """Let a stream write m2 for m² if its code page lacks that, as a file's may on Windows."""
    if not isinstance(stream, io.TextIOWrapper) or stream.encoding.lower().startswith("utf"):
        return
    if stream.errors in ("strict", "surrogateescape"):  # any other is the user's choice
        codecs.register_error("ebtjax", _spelled_out)
        stream.reconfigure(errors="ebtjax")


def _spelled_out(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    return "".join(map(_in_ascii, error.object[error.start : error.end])), error.end


def _in_ascii(sign: str) -> str:
    if sign.isascii() or sign in _IN_ASCII:
        return _IN_ASCII.get(sign, sign)
    if (parts := unicodedata.normalize("NFKD", sign)) != sign:
        return "".join(_in_ascii(part) for part in parts if not unicodedata.combining(part))
    if greek := re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(sign, "")):
        return greek[2].lower() if greek[1] == "SMALL" else greek[2].title()
    return sign.encode("ascii", "backslashreplace").decode()
