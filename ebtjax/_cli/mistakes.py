"""A user's mistake ends in a message and exit status 1. Only a fault of ebtjax has a traceback."""

import contextlib
import os
import sys
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path

import typer

from .._errors import EbtError, Mention, Message, ModelError, message_of, users_line

INTERRUPTED = 130  # the exit status after Ctrl-C
user_folders: set[Path] = set()  # where the model files that were loaded lie

# For mentions that no single option answers to. `{}` is the mention's value.
_REMEDIES = {
    "start entry": "--set start.{}=VALUE",
    "start cohorts": "--start with a table of cohorts",
    "state as cohorts": "a table of cohorts to --start",
    "state as start": "--save-state and --start",
    "model option": "Give it with --set",
    "forcing column": "--forcing-column {}",
    "forcing columns": "--forcing-column",
    "beside attractors": "ebtjax attractors --beside FILE",
    "streaming": "let --out end in .zarr",
    "Python only": "",
}


@contextlib.contextmanager
def explained(flags: Mapping[str, str]) -> Iterator[None]:
    """Report errors and warnings on standard error, naming `flags` in place of their keywords."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda x, *_: note(f"Warning: {in_flags(message_of(x), flags)}")
        try:
            yield
            sys.stdout.flush()
        except KeyboardInterrupt as stop:
            note(" ".join(["Interrupted.", *getattr(stop, "__notes__", ())]))
            raise typer.Exit(INTERRUPTED) from None
        except BrokenPipeError:  # as under `| head`; Python would complain once more at exit
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            raise typer.Exit(141) from None
        except Exception as error:
            message = _message(error, flags)
            if message is None:
                raise
            note(f"Error: {message}")
            raise typer.Exit(1) from None


def note(text: str) -> None:
    """Say something on standard error, which keeps standard output clean for results."""
    print(text, file=sys.stderr)


def in_flags(message: str, flags: Mapping[str, str]) -> str:
    """The message with flags for the arguments that it mentions: `--solver tsit5`."""
    parts = Message(message).parts
    return "".join(_spelled(x, flags) if isinstance(x, Mention) else x for x in parts)


def _spelled(mention: Mention, flags: Mapping[str, str]) -> str:
    name, text, value = mention
    if name in _REMEDIES:
        return _REMEDIES[name].format(value)
    if name not in flags or text.isalpha():  # a plain word reads as English
        return text
    if value in ("", "True", "..."):
        return flags[name]
    if value == "False":
        return f"--no-{flags[name][2:]}"
    bare = value.strip("\"'")
    return f"{flags[name]} {bare if bare.isalnum() else value}"


def _message(error: Exception, flags: Mapping[str, str]) -> str | None:
    place = users_line(error, lambda file: Path(file).parent in user_folders)
    if isinstance(error, ModelError):  # it speaks of the user's Python
        return str(error)
    if isinstance(error, EbtError):
        return in_flags(message_of(error), flags) + place
    if isinstance(error, SyntaxError):
        return f"{error.filename}, line {error.lineno}: {error.msg}"
    if place:
        return f"{type(error).__name__}: {error}{place}"
    if isinstance(error, OSError):
        return f"{error.filename}: {error.strerror}." if error.filename else str(error)
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
        return "There is not enough memory. Ask for fewer times, outputs or members."
    return None
