"""The command line. To add a command, write it with `@command` and list it in `COMMANDS`."""

import gc
import importlib
import os
import sys
from collections.abc import Sequence
from importlib import metadata
from typing import Annotated

import typer

from .._text import spell_out_signs
from .mistakes import INTERRUPTED

# Each command's "module.function" in this folder. Only the one that is asked for gets imported.
COMMANDS = {
    "models": "models.models",
    "run": "run.run",
    "sweep": "sweep.sweep",
    "sobol-indices": "sweep.sobol_indices",
    "life-history": "analysis.life_history",
    "equilibrium": "analysis.equilibrium",
    "stability": "analysis.stability",
    "continuation": "analysis.continuation",
    "boundary": "analysis.boundary",
    "growth-rate": "analysis.growth_rate",
    "invasion-fitness": "evolution.invasion_fitness",
    "singular-strategy": "evolution.singular_strategy",
    "singular-curve": "evolution.singular_curve",
    "invasibility": "evolution.invasibility",
    "evolution": "evolution.evolution",
    "attractors": "attractors.attractors",
    "fit": "fit.fit",
    "check-gradients": "fit.check_gradients",
    "verify": "accuracy.verify",
    "convergence": "accuracy.convergence",
    "cross-check": "accuracy.cross_check",
    "compare": "accuracy.compare",
}


def program() -> int:
    """`main` in a process of its own."""
    # Importing and tracing make many objects and little garbage, so collect less often.
    gc.set_threshold(200_000)
    status = main()
    if status == INTERRUPTED:
        # Native threads may still be at work, and can abort an interpreter that shuts down.
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(status)
    gc.freeze()  # spares the last collection, at exit
    return status


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    spell_out_signs(sys.stdout)
    app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
    app.callback(
        epilog="Example:\n\n\b\nebtjax run daphnia --until 365 --out run.csv --plot run.png",
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )(_ebtjax)
    for name in set(arguments[:1]) & set(COMMANDS) or COMMANDS:
        module, _, function = COMMANDS[name].partition(".")
        found = getattr(importlib.import_module(f".{module}", __name__), function)
        app.command(name, epilog=found.epilog, short_help=found.summary)(found)
    try:
        app(arguments or ["--help"], prog_name="ebtjax")
    except SystemExit as stop:
        return int(stop.code or 0)
    return 0


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"ebtjax {metadata.version('ebtjax')}")
        raise typer.Exit


def _ebtjax(
    version: Annotated[
        bool,
        typer.Option("--version", help="Show the version.", is_eager=True, callback=_show_version),
    ] = False,
) -> None:
    """Physiologically structured population models by the Escalator Boxcar Train."""
