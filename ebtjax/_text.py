"""Plain-text tables and lists for printing."""

import textwrap
from collections.abc import Iterable, Sequence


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
