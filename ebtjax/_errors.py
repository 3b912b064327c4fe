"""The exceptions ebtjax raises, and the wording they share."""

import difflib
import importlib
import re
import traceback
from collections.abc import Callable, Iterable
from numbers import Integral, Real
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

_MARKED = re.compile(r"`([a-z_]+=[^`]*|[a-z]+_[a-z_]+)`")


class Mention(NamedTuple):
    """A place where a message names an argument, with any value for it."""

    name: str
    text: str  # as a Python user reads it
    value: str


class Message(str):
    """Text that knows which arguments it names, so that a command can put its flags there.

    Errors and warnings carry one as their text. `+` keeps the mentions; an f-string drops them.
    """

    parts: tuple[str | Mention, ...]

    def __new__(cls, *parts: str | Mention) -> "Message":
        self = super().__new__(cls, "".join(x.text if isinstance(x, Mention) else x for x in parts))
        self.parts = tuple(y for x in parts for y in (x.parts if isinstance(x, Message) else [x]))
        return self

    def __add__(self, other: str) -> "Message":
        return Message(self, other)

    def __radd__(self, other: str) -> "Message":
        return Message(other, self)


class EbtError(Exception):
    """Base of every error that ebtjax raises on purpose."""


class InputError(EbtError, ValueError):
    """An argument, a value or a file cannot be used as given."""


class ModelError(InputError):
    """A model's definition breaks the model interface."""


class SolverError(EbtError, RuntimeError):
    """A computation failed, so it has no answer to give."""


class UnknownNameError(InputError, KeyError):
    """A result was asked for a name that it does not hold."""

    __str__ = Exception.__str__  # KeyError would wrap the message in quotes


class MissingExtraError(EbtError, ImportError):
    """A feature needs a package that is not installed."""


def mention(name: str, text: str, value: str = "") -> Message:
    return Message(Mention(name, text, value))


def advice(text: str) -> Message:
    """From text with arguments in backticks, as `steps=`, `solver="rk4"` or `header_line`."""
    parts = _MARKED.split(text)
    parts[1::2] = [mention(x.partition("=")[0], x, x.partition("=")[2]) for x in parts[1::2]]
    return Message(*parts)


def message_of(error: BaseException | str) -> Message:
    """`str(error)`, with its mentions."""
    parts = getattr(error, "args", ())
    return parts[0] if parts and isinstance(parts[0], Message) else Message(str(error))


def unknown_name(kind: str, name: object, known: Iterable[str]) -> str:
    """Say that `name` is no `kind`, suggest the nearest one and list the rest."""
    known = list(known)
    by_lower_case = {candidate.lower(): candidate for candidate in known}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1, cutoff=0.5)
    hint = f" Did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""
    choices = f" Choose from: {', '.join(known)}." if known else " There are none."
    return "Unknown " + kind + f" {name!r}.{hint}{choices}"


def check_known(kind: str, names: Iterable[object], known: Iterable[str], where: str = "") -> None:
    """Refuse the first of `names` that is no `kind`. `where` is the argument that gave them."""
    known = list(known)
    if strays := [name for name in names if name not in known]:
        raise InputError((where and where + ": ") + unknown_name(kind, strays[0], known))


def whole(value: Any) -> Any:
    """64 for 64.0, which is how R passes a number. Anything else comes back as it is."""
    is_float = isinstance(value, Real) and not isinstance(value, Integral)
    return int(float(value)) if is_float and float(value).is_integer() else value


def check_count(name: str, value: Any, least: int = 1) -> int:
    """Use the result: it is an int even if the value was 64.0."""
    if not isinstance(whole(value), Integral) or int(value) < least:
        demand = f" must be a whole number, {least} or more, not {value!r}."
        raise InputError(mention(name, name) + demand)
    return int(value)


def _is_outside_libraries(file: str) -> bool:
    is_ours = Path(file).is_relative_to(Path(__file__).parent)
    return not is_ours and not {"site-packages", "dist-packages"} & set(Path(file).parts)


def users_frame(
    stack: Iterable[traceback.FrameSummary], is_users: Callable[[str], bool]
) -> traceback.FrameSummary | None:
    """The first frame in a file of the user's, of a stack that begins with the innermost."""
    return next((frame for frame in stack if is_users(frame.filename)), None)


def users_line(error: Exception, is_users: Callable[[str], bool] = _is_outside_libraries) -> str:
    """Where the user's code led to an error, to follow its message; empty if none did."""
    frame = users_frame(reversed(traceback.extract_tb(error.__traceback__)), is_users)
    return f"\n  {frame.filename}, line {frame.lineno}: {frame.line}" if frame else ""


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or name the extra that provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"This needs {module.partition('.')[0]}, which comes with ebtjax's {extra!r} extra. "
            f'In the ebtjax folder, run: pip install ".[{extra}]"'
        ) from error
