"""Runs the benchmarks, each in a fresh process, and writes what they measured."""

import argparse
import importlib
from pathlib import Path
from typing import Any

import ebtjax as ebt

from . import report
from .timing import in_new_process

USUAL = ("published", "work_precision", "models", "scaling", "startup", "gradients", "analysis")
LONG = (
    "evolution",
    "long_run",
    "refinement",
    "species",
    "sizes",
    "fitting",
    "many_unknowns",
    "stock",
    "memory",
)


def run_part(name: str, **options: Any) -> dict:
    ebt.configure(cache=False)  # so that compile times are true ones
    return importlib.import_module(f"benchmarks.{name}").run(**options)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"from {USUAL}, the default, and {LONG}")
    parser.add_argument("--ebttool", help="an EBTtool executable; see baselines/ebttool.py")
    parser.add_argument("--quick", action="store_true", help="small sizes, to try the scripts")
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results")
    arguments = parser.parse_args()
    for name in set(arguments.parts) - {*USUAL, *LONG}:
        parser.error(f"There is no benchmark {name!r}. Choose from: {', '.join(USUAL + LONG)}.")
    results: dict[str, Any] = {"machine": report.describe_machine()}
    for name in arguments.parts or USUAL:
        peer = {"ebttool": arguments.ebttool} if name == "work_precision" else {}
        results[name] = in_new_process(
            "__main__", "run_part", name=name, quick=arguments.quick, **peer
        )
        print(report.as_markdown(name, results[name]), flush=True)
        report.write(results, arguments.out)


if __name__ == "__main__":
    main()
