"""Writes the benchmarks' figures as JSON, as Markdown tables and as a work-precision plot."""

import json
import os
import platform
from importlib import metadata
from pathlib import Path
from typing import Any

import jax


def describe_machine() -> dict[str, Any]:
    processor, listing = platform.processor(), Path("/proc/cpuinfo")
    if listing.exists():
        names = [
            line
            for line in listing.read_text(encoding="utf-8").splitlines()
            if line.startswith("model name")
        ]
        processor = names[0].partition(":")[2].strip() if names else processor
    packages = ("ebtjax", "jax", "jaxlib", "diffrax", "numpy", "scipy")
    return {
        "processor": processor,
        "cores": os.cpu_count(),
        "devices": ", ".join(device.device_kind for device in jax.devices()),
        "python": platform.python_version(),
        **{name: metadata.version(name) for name in packages},
    }


def write(results: dict[str, Any], folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "results.json").write_text(json.dumps(results, indent=2) + "\n")
    (folder / "results.md").write_text(
        "\n".join(as_markdown(n, r) for n, r in results.items()), encoding="utf-8"
    )
    if "work_precision" in results:
        _plot(
            results["work_precision"]["settings"], results["machine"], folder / "work-precision.png"
        )


def as_markdown(title: str, figures: Any) -> str:
    """Lists of rows become tables; other figures become a table of names and values."""
    if isinstance(figures, dict) and any(
        isinstance(x, dict) or _is_rows(x) for x in figures.values()
    ):
        return "\n".join(as_markdown(f"{title}: {name}", x) for name, x in figures.items())
    rows = figures
    if not _is_rows(figures):
        pairs = figures.items() if isinstance(figures, dict) else [(title, figures)]
        rows = [{"figure": name, "value": value} for name, value in pairs]
    columns = list(dict.fromkeys(name for row in rows for name in row))
    cells = [columns, ["---"] * len(columns), *([_cell(r.get(c)) for c in columns] for r in rows)]
    return "\n".join([f"## {title}\n", *(f"| {' | '.join(line)} |" for line in cells), ""])


def _is_rows(figures: Any) -> bool:
    return isinstance(figures, list) and bool(figures) and isinstance(figures[0], dict)


def _cell(value: Any) -> str:
    return "" if value is None else f"{value:.3g}" if isinstance(value, float) else str(value)


def _plot(rows: list[dict], machine: dict[str, Any], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 4.5), layout="constrained")
    ax = figure.subplots()
    for solver in dict.fromkeys(row["solver"] for row in rows):
        points = sorted(
            (r["median error"], r["ms per member"]) for r in rows if r["solver"] == solver
        )
        errors, times = zip(*points, strict=True)
        ax.loglog(errors, times, "o--" if "32" in solver else "o-", label=solver)
    ax.axvline(1e-3, color="0.7", linewidth=1, zorder=0)
    ax.set(xlabel="median error", ylabel="processor time for one member (ms)")
    ax.set_title(
        f"Standard sweep on {machine['processor']}, {machine['devices']}, jax {machine['jax']}",
        fontsize="medium",
    )
    ax.legend()
    figure.savefig(path, dpi=110)
