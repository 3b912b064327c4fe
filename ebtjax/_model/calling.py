"""Calls into a user's code, with the usual slips explained and the results' shapes checked."""

import inspect
import re
from collections.abc import Callable, Collection, Mapping
from typing import Any

import jax
import jax.numpy as jnp

from .._errors import EbtError, ModelError, unknown_name, users_line
from .numbers import float_type, is_literal
from .views import View

_ADVICE = {
    jax.errors.TracerBoolConversionError: (
        "uses Python's if, and, or, min or max on a value that changes from run to run. For a "
        "rate that jumps, declare an ebt.Stage or ebt.Condition and write `if i.adult:`. For one "
        "that only bends, write jnp.maximum, jnp.minimum or jnp.where. For a fixed choice, "
        "declare the field with ebt.option."
    ),
    jax.errors.TracerArrayConversionError: (
        "passes a traced value to NumPy or SciPy. Write `import jax.numpy as jnp` and use "
        "jnp.exp in place of np.exp, and so on."
    ),
    jax.errors.TracerIntegerConversionError: (
        "uses a traced value as a Python integer. Index a jnp.array with value.astype(int), or "
        "declare the field with ebt.option."
    ),
    jax.errors.ConcretizationTypeError: (
        "passes a traced value to math, float() or int(). Write `import jax.numpy as jnp` and "
        "use jnp.exp in place of math.exp, and so on."
    ),
}
_METHOD_AS_NUMBER = (
    "uses a method as a number. Read a total from env, as in env.biomass, and call a helper with "
    "its arguments, as in self.satiation(env)."
)
_ADVICE_BY_MESSAGE = {
    r"operand type.*'(BoundMethod|method)'": _METHOD_AS_NUMBER,
    r"xor does not accept|operand type\(s\) for \^": "uses ^, which is no power. Write x**2.",
    r"axis \S+ is out of bounds for array of dimension 0": (
        "reduces a single number. For the larger or smaller of two, write jnp.maximum(x, 0) or "
        "jnp.minimum(x, 0)."
    ),
}


def call_user(where: str, function: Any, *arguments: Any) -> Any:
    """Call one of a model's functions. Its own exceptions come through unchanged."""
    try:
        return function(*arguments)
    except tuple(_ADVICE) as error:
        advice = next(text for kind, text in _ADVICE.items() if isinstance(error, kind))
        raise ModelError(f"{where} {advice}{users_line(error)}") from None
    except ModelError as error:
        if isinstance(error, AttributeError):
            hint = _where_to_read(error, function, arguments)
            raise ModelError(f"{where}: {error}{hint}{users_line(error)}") from None
        raise
    except AttributeError as error:
        if hint := _where_to_read(error, function, arguments):
            error.add_note(hint.strip())
        raise
    except (TypeError, ValueError) as error:
        for pattern, advice in _ADVICE_BY_MESSAGE.items():
            if re.search(pattern, str(error)) and not isinstance(error, EbtError):
                raise ModelError(f"{where} {advice}{users_line(error)}") from None
        if not _accepts(function, arguments):
            expected = ", ".join(("i", "other", "env")[3 - len(arguments) :])
            expected = expected.replace("other", "i") if len(arguments) == 2 else expected
            raise ModelError(
                f"{where} must be a function of ({expected}); as a method it takes self first."
            ) from None
        raise


def call_or_value(where: str, given: Any, *arguments: Any) -> Any:
    return call_user(where, given, *arguments) if callable(given) else given


def as_scalar(where: str, value: Any) -> Any:
    """One number. Plain Python numbers stay as they are, so that zeros can be left out."""
    if is_literal(value):
        return float(value)
    if value is None:
        raise ModelError(f"{where} returned nothing. Return a number in every branch.")
    if callable(value):
        raise ModelError(f"{where} {_METHOD_AS_NUMBER}")
    if not hasattr(value, "shape") or value.shape != ():
        found = f"shape {value.shape}" if hasattr(value, "shape") else f"a {type(value).__name__}"
        remedy = " Add values by species up with .sum()." * (getattr(value, "ndim", 0) == 1)
        raise ModelError(f"{where} must give a single number, not {found}.{remedy}")
    return jnp.asarray(value, float_type())


def as_entries(where: str, value: Any, shape: tuple[int, ...]) -> Any:
    """One number, or an array of this shape for which one number may stand."""
    if not shape:
        return as_scalar(where, value)
    is_array = isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0
    values = jnp.asarray(value if is_array else as_scalar(where, value), float_type())
    if values.shape not in ((), shape):
        raise ModelError(f"{where} must give {shape[0]} values or one, not shape {values.shape}.")
    return jnp.broadcast_to(values, shape)


def as_named(
    where: str,
    values: Any,
    kind: str,
    required: Collection[str],
    optional: Collection[str] = (),
    shape_of: Callable[[str], tuple[int, ...]] = lambda name: (),
) -> dict[str, Any]:
    """A value for each required name and for any of the optional ones."""
    known = [*required, *optional]
    if not isinstance(values, Mapping):
        example = ", ".join(f'"{name}": ...' for name in known)
        raise ModelError(f"{where} must return a dict, as in {{{example}}}.")
    for name in values:
        if name not in known:
            raise ModelError(f"{where}: {unknown_name(kind, name, known)}")
    for name in required:
        if name not in values:
            raise ModelError(
                f'{where} gives no value for the {kind} {name!r}. Add "{name}": ... to the dict '
                "that it returns."
            )
    return {n: as_entries(f"{where}[{n!r}]", values[n], shape_of(n)) for n in known if n in values}


def takes(function: Any, count: int) -> bool:
    """Whether a function can be called with this many arguments."""
    return callable(function) and _accepts(function, (None,) * count)


def _where_to_read(error: AttributeError, function: Any, arguments: tuple[Any, ...]) -> str:
    """For a name that was sought in the wrong one of self, i and env."""
    name = error.name or ""
    places = {"env": arguments[-1:], "i": arguments[:-1][:1]}
    for place, given in places.items():
        if any(isinstance(view, View) and name in view for view in given):
            return f" Write {place}.{name}."
    fields = getattr(getattr(function, "__self__", None), "__dataclass_fields__", ())
    return f" Write self.{name}." if name in fields else ""


def _accepts(function: Callable[..., Any], arguments: tuple[Any, ...]) -> bool:
    try:
        if hasattr(function, "__func__"):
            function, arguments = function.__func__, (None, *arguments)  # pyright: ignore
        inspect.signature(function).bind(*arguments)
    except TypeError:
        return False
    return True
