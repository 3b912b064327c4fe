"""Models by name or from a file, and values written as NAME=VALUE."""

import ast
import math
import sys
import types
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import InputError, unknown_name
from .._model.fields import Option, Parameter, declared
from .._model.model import Model
from .._model.start import START
from .mistakes import user_folders

_TRUTHS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


def load_model(name: str, changes: Iterable[str] = ()) -> tuple[Model, dict[str, Any]]:
    """The model with `--set`'s changes, and those of them that are entries of the start."""
    found = _from_file(name) if ".py" in name or ":" in name else _built_in(name)
    fields = declared(found if isinstance(found, type) else type(found))
    values, start = {}, {}
    for key, text in assignments(changes, "--set", "mu=0.11").items():
        if key.startswith(START):
            start[key.removeprefix(START)] = _squeezed(numbers(text, f"--set {key}"))
        elif key in fields:
            values[key] = _value(key, text, fields[key])
        else:
            hint = " To set the start, write start.NAME=VALUE." if key in found.environment else ""
            raise InputError(f"--set: {unknown_name('parameter', key, fields)}{hint}")
    if not isinstance(found, type):
        return found.replace(**values), start
    for key, field in fields.items():
        if type(field.default).__name__ == "_MISSING_TYPE" and key not in values:
            raise InputError(f"{found.__name__} has no default for {key}. Add --set {key}=VALUE.")
    return found(**values), start


def assignments(items: Iterable[str] | None, flag: str, example: str) -> dict[str, str]:
    """A repeated flag's NAME=TEXT by name."""
    found: dict[str, str] = {}
    for item in items or ():
        name, _, text = map(str.strip, item.partition("="))
        if not name or not text:
            raise InputError(f"{flag} takes a name and a value, as {flag} {example}, not {item!r}.")
        if name in found:
            raise InputError(f"{flag} gives {name} twice. Keep one.")
        found[name] = text
    return found


def number(text: str, what: str) -> float:
    try:
        if math.isfinite(value := float(text)):
            return value
    except ValueError:
        pass
    raise InputError(f"{what} needs a finite number such as 0.11 or 1e-3, not {text!r}.")


def numbers(text: str, what: str) -> np.ndarray:
    """Numbers with commas between them."""
    return np.array([number(part, what) for part in text.strip("[]()").split(",")])


def names(items: Iterable[str] | None) -> list[str]:
    """The names of a flag that may be repeated, or hold several with commas between."""
    return [name.strip() for item in items or () for name in item.split(",") if name.strip()]


def _squeezed(values: np.ndarray) -> np.ndarray | float:
    return values if len(values) > 1 else float(values[0])


def _value(name: str, text: str, field: Parameter | Option) -> Any:
    if isinstance(field, Parameter):
        if not field.shape:
            return number(text, f"--set {name}")
        values, size = numbers(text, f"--set {name}"), math.prod(field.shape)
        if len(values) != size:
            raise InputError(f"--set {name} needs {size} numbers, with commas between them.")
        return values.reshape(field.shape)
    if isinstance(field.default, bool):
        return _TRUTHS.get(text.lower(), text)
    spelled = {str(choice): choice for choice in field.choices}
    if text in spelled or isinstance(field.default, str):
        return spelled.get(text, text)
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError):
        if field.default is None or field.choices:
            return text
        raise InputError(
            f"--set {name} needs a value like {field.default}, not {text!r}."
        ) from None


def _built_in(name: str) -> type[Model]:
    from ..models import BUILT_IN

    def plain(text: str) -> str:
        return text.lower().replace("-", "").replace("_", "")

    for known, model in BUILT_IN.items():
        if plain(known) == plain(name):
            return model
    raise InputError(f"{unknown_name('model', name, BUILT_IN)} Or give path/to/file.py:Class.")


def _from_file(text: str) -> type[Model] | Model:
    file, _, name = (text, "", "") if text.endswith(".py") else text.rpartition(":")
    path = Path(file).expanduser().resolve()
    if path.suffix != ".py" or not path.is_file():
        raise InputError(f"There is no Python file {file or text}. Give path/to/file.py:Class.")
    module = _executed(path)
    models = {
        key: value
        for key, value in vars(module).items()
        if isinstance(value, Model)
        or (isinstance(value, type) and issubclass(value, Model) and value is not Model)
    }
    own = [key for key, value in models.items() if value.__module__ == module.__name__]
    if not name and len(own) != 1:
        listed = ", ".join(own or models) or "no subclass of ebt.Model"
        raise InputError(f"Name the model, as {file}:Class. The file has {listed}.")
    if name and name not in models:
        raise InputError(f"{file}: {unknown_name('subclass of ebt.Model', name, models)}")
    return models[name or own[0]]


def _executed(path: Path) -> types.ModuleType:
    """Run the file under a name that hides no other module. It may import its neighbours."""
    source = path.read_bytes()
    name = f"_ebtjax_model_{zlib.crc32(bytes(path) + source):08x}"
    user_folders.add(path.parent)
    if name not in sys.modules:
        if str(path.parent) not in sys.path:
            sys.path.append(str(path.parent))
        module = sys.modules[name] = types.ModuleType(name)
        module.__file__ = str(path)
        try:
            exec(compile(source, path, "exec"), vars(module))
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]
