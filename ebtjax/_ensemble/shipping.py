"""Sends a model to workers that do not have its file or notebook.

cloudpickle can send a class by value, but fills it in only after creating it, and Equinox reads a
class's fields at creation. So model classes are rebuilt here, with their fields from the first.
"""

import dataclasses
import inspect
import io
import sys
import sysconfig
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle
import equinox as eqx

from .._errors import InputError
from .._model.density import Cut

_MADE_WITH_THE_CLASS = frozenset({
    "__module__", "__annotations__", "__abstractmethods__", "_abc_impl", "__abstractvars__",
    "__abstractclassvars__", "__dataclass_params__", "__dataclass_fields__", "__match_args__",
    "__dict__", "__weakref__", "__replace__", "__annotate_func__", "__annotations_cache__",
})  # fmt: skip


def shipped(value: Any) -> bytes:
    """A pickle that needs nothing but installed packages: the user's own code goes by value."""
    already = cloudpickle.list_registry_pickle_by_value()
    own = [m for m in list(sys.modules.values()) if _is_own(m) and m.__name__ not in already]
    file = io.BytesIO()
    for module in own:
        cloudpickle.register_pickle_by_value(module)
    try:
        _Pickler(file).dump(value)
    except (TypeError, AttributeError, cloudpickle.pickle.PicklingError) as error:
        raise InputError(
            f"The model or summary cannot be sent to the workers: {error}. Take that object out of "
            "what it refers to, or install its code on the workers as a package."
        ) from error
    finally:
        for name in {module.__name__ for module in own}:
            cloudpickle.unregister_pickle_by_value(sys.modules[name])
    return file.getvalue()


def _is_own(module: Any) -> bool:
    """Whether it is Python source outside the installed packages."""
    if not isinstance(module, ModuleType) or sys.modules.get(module.__name__) is not module:
        return False
    path = Path(vars(module).get("__file__") or "")
    installed = {"site-packages", "dist-packages"} & set(path.parts)
    installed = installed or path.is_relative_to(sysconfig.get_path("stdlib"))
    is_ours = module.__name__.partition(".")[0] == "ebtjax"
    return path.suffix == ".py" and not installed and not is_ours


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, obj: Any) -> Any:
        if isinstance(obj, Cut):  # so that a worker cuts a density as finely as this process would
            return Cut, (obj.recipe, obj.columns)
        if not (isinstance(obj, type) and issubclass(obj, eqx.Module)) or _is_installed(obj):
            return super().reducer_override(obj)
        annotated = inspect.get_annotations(obj)
        fields = {f.name: _keywords(f) for f in dataclasses.fields(obj) if f.name in annotated}
        rest = {n: x for n, x in vars(obj).items() if n not in {*fields, *_MADE_WITH_THE_CLASS}}
        if (
            "__init__" in rest
            and inspect.unwrap(rest["__init__"]).__code__.co_filename == "<string>"
        ):
            del rest["__init__"]  # the dataclass writes it anew
        frame = (obj.__name__, obj.__bases__, obj.__module__, fields, "__init__" in rest)
        return _class_with_fields, frame, rest, None, None, _fill


def _is_installed(cls: type) -> bool:
    module = sys.modules.get(cls.__module__)
    is_found = getattr(module, cls.__qualname__, None) is cls
    return is_found and cls.__module__ != "__main__" and not _is_own(module)


def _keywords(field: dataclasses.Field) -> dict[str, Any]:
    names = ("default", "default_factory", "init", "kw_only")
    given = {name: getattr(field, name) for name in names} | {"metadata": dict(field.metadata)}
    return {name: value for name, value in given.items() if value is not dataclasses.MISSING}


def _class_with_fields(
    name: str, bases: tuple[type, ...], module: str, fields: dict[str, Any], has_init: bool
) -> type:
    body = {key: dataclasses.field(**keywords) for key, keywords in fields.items()}
    body |= {"__module__": module, "__annotations__": dict.fromkeys(fields, Any)}
    if has_init:
        body["__init__"] = lambda self: None  # `_fill` replaces it
    metaclass: Any = type(eqx.Module)
    return metaclass(name, bases, body)


def _fill(cls: type, attributes: dict[str, Any]) -> None:
    """Methods may refer to their class, so they arrive after it."""
    for name, value in attributes.items():
        setattr(cls, name, value)
