"""`@command`: turns a function whose arguments may be groups of options into a command.

    @command("ebtjax show daphnia --set mu=0.11")
    def show(subject: ModelOptions, as_json: Json = False) -> None:
        '''The help text.'''

A group is a dataclass whose fields are Typer options, or further groups.
"""

import dataclasses
import inspect
from collections.abc import Callable, Iterator, Mapping
from typing import Any, get_args

from .._configure import configure
from .mistakes import explained


def command(*examples: str) -> Callable[[Callable[..., None]], Any]:
    """Give a command its examples, JAX's configuration and the handling of mistakes."""

    def decorate(function: Callable[..., None]) -> Any:
        parameters = list({each.name: each for each in _flattened(function)}.values())
        flags = dict(filter(None, map(_flag, parameters)))

        def run(**values: Any) -> None:
            with explained(flags):
                configure(precision=values.get("precision", "float64"))
                _call(function, values)

        wrapper: Any = run
        wrapper.__signature__ = inspect.Signature(parameters)
        wrapper.__annotations__ = {each.name: each.annotation for each in parameters}
        wrapper.__doc__ = inspect.getdoc(function) or ""
        wrapper.summary = wrapper.__doc__.partition("\n")[0]
        wrapper.epilog = "Example:\n\n\b\n" + "\n".join(examples)  # \b keeps the lines as they are
        return wrapper

    return decorate


def _is_group(annotation: object) -> bool:
    return isinstance(annotation, type) and dataclasses.is_dataclass(annotation)


def _flattened(function: Callable[..., Any]) -> Iterator[inspect.Parameter]:
    for parameter in inspect.signature(function).parameters.values():
        if _is_group(parameter.annotation):
            yield from _flattened(parameter.annotation)
        else:
            yield parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY)


def _call(function: Callable[..., Any], values: Mapping[str, Any]) -> Any:
    arguments = {
        name: _call(each.annotation, values) if _is_group(each.annotation) else values[name]
        for name, each in inspect.signature(function).parameters.items()
    }
    return function(**arguments)


def _flag(parameter: inspect.Parameter) -> tuple[str, str] | None:
    """The Python keyword that an option stands for, which is its argument's name, and its flag."""
    info = next(iter(get_args(parameter.annotation)[1:]), None)
    if type(info).__name__ == "ArgumentInfo":
        return None
    declared = getattr(info, "default", None)  # where Typer keeps the first name in `Annotated`
    flag = declared if isinstance(declared, str) else "--" + parameter.name.replace("_", "-")
    return parameter.name, flag.partition("/")[0]
