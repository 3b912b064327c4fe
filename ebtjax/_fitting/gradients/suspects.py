"""Finds the lines of a model's own code that autodiff cannot see through."""

import functools
import itertools
from collections.abc import Iterator
from pathlib import Path
from traceback import FrameSummary
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params

from ..._errors import users_frame
from ..._model.model import Model
from ..._model.numbers import float_type
from ..._model.probe import probe

_JUMPS = frozenset({
    "lt", "le", "gt", "ge", "sign", "floor", "ceil", "round", "rem", "argmax", "argmin",
    "heaviside", "floor_divide", "remainder", "rint", "trunc", "searchsorted", "digitize",
})  # fmt: skip
_STOPS = frozenset({"stop_gradient", "custom_jvp_call", "custom_vjp_call"})
_JAX = str(Path(jax.__file__).parent)
_TRACE = "trace_to_jaxpr"  # in the name of each function with which JAX starts a trace
_VOCABULARY = str(Path(__file__).parents[2] / "_model")


class Suspects(NamedTuple):
    jumps: list[str]  # comparisons and rounding: a jump, unless both sides happen to meet
    stops: list[str]  # gradients that are stopped or written by hand


def find_suspects(model: Model) -> Suspects:
    return _suspects(jax.tree.structure(model), tuple(map(np.shape, jax.tree.leaves(model))))


@functools.lru_cache(maxsize=64)
def _suspects(structure: Any, shapes: tuple[tuple[int, ...], ...]) -> Suspects:
    def call_every_function(model: Model, placeholder: jax.Array) -> None:
        probe(model, placeholder)

    model = structure.unflatten([np.zeros(shape, float_type()) for shape in shapes])
    traced = jax.make_jaxpr(call_every_function)(model, np.zeros((), float_type()))
    jumps, stops = {}, {}
    for equation in _equations(traced.jaxpr):
        name = _name(equation)
        if (name in _JUMPS and _reads_floats(equation)) or _truncates(equation):
            jumps[_origin(equation)] = None
        elif name in _STOPS:
            stops[_origin(equation)] = None
    return Suspects([line for line in jumps if line], [line for line in stops if line])


def _equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """Every operation, also those under jit, in a branch or in a loop."""
    for equation in jaxpr.eqns:
        yield equation
        if _name(equation) not in _STOPS:  # a derivative written by hand replaces what is inside
            for inner in jaxprs_in_params(equation.params):
                yield from _equations(inner)


def _name(equation: JaxprEqn) -> str:
    return equation.params.get("name") or equation.primitive.name


def _reads_floats(equation: Any) -> bool:
    """Whole numbers, such as a loop's counter, have no derivative to lose."""
    return any(jax.numpy.issubdtype(x.aval.dtype, np.floating) for x in equation.invars)


def _truncates(equation: Any) -> bool:
    return (
        equation.primitive.name == "convert_element_type"
        and equation.invars[0].aval.dtype.kind == "f"
        and equation.outvars[0].aval.dtype.kind in "iu"
    )


def _origin(equation: JaxprEqn) -> str:
    """Where an operation was written, or nothing if that was in ebtjax's vocabulary or in JAX.

    JAX's own functions, such as `jnp.interp`, compare numbers without making a jump. The stack of
    such an operation reaches the start of a trace before it reaches any of the user's code.
    """
    frames = getattr(equation.source_info.traceback, "frames", ())
    in_trace = itertools.takewhile(
        lambda f: not (f.file_name.startswith(_JAX) and _TRACE in f.function_name), frames
    )
    stack = (
        FrameSummary(f.file_name, f.line_num, f.function_name, lookup_line=False) for f in in_trace
    )
    frame = users_frame(stack, lambda file: not file.startswith(_JAX))
    if frame is None or frame.filename.startswith(_VOCABULARY):
        return ""
    place = f"{Path(frame.filename).name}, line {frame.lineno}, in {frame.name}"
    return f"{place}: {frame.line}" if frame.line else place
