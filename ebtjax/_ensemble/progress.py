"""A progress bar on standard error."""

import contextlib
import sys
from collections.abc import Callable, Iterator

Advance = Callable[[int, int], None]  # counts members that are done, and those of them refined


@contextlib.contextmanager
def progress_bar(total: int, wanted: bool | None, done: int = 0) -> Iterator[Advance]:
    """With `wanted=None`, only a person sees the bar."""
    if not (sys.stderr.isatty() or "ipykernel" in sys.modules if wanted is None else wanted):
        yield lambda count, refined: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn

    columns = (
        "members",
        BarColumn(),
        MofNCompleteColumn(),
        "{task.description}",
        TimeRemainingColumn(),
    )
    # Rich's notebook display needs ipywidgets; a plain terminal bar works there without them.
    console = Console(stderr=True, force_jupyter=False, force_terminal=True)
    options = {"redirect_stdout": False, "redirect_stderr": False, "refresh_per_second": 4}
    with Progress(*columns, console=console, transient=wanted is None, **options) as bar:
        task = bar.add_task("", total=total, completed=done)
        tally = 0

        def advance(count: int, refined: int) -> None:
            nonlocal tally
            tally += refined
            bar.update(task, advance=count, description=f"{tally} refined" if tally else "")

        yield advance
