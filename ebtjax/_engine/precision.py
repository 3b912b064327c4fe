"""The settings under which numbers deserve less trust, or come slowly."""

import os
import warnings
from typing import Any

import jax
import numpy as np

from .._errors import InputError, advice
from .._model.blueprint import Blueprint
from .._model.numbers import float_type
from .loop.timetable import Timetable

single_precision_is_chosen = False  # set by `configure`
FAST_LOOPS = "xla_cpu_small_while_loop_byte_threshold"  # the XLA option that `configure` sets
_MOST_DRIFT = 0.01  # of an age
_MOST_BLUR = 0.05  # of a step


def warn_if_not_configured() -> None:
    if float_type() != np.float64 and not single_precision_is_chosen:
        warnings.warn(
            "JAX is computing in float32. Call ebtjax.configure() first for float64, or "
            'ebtjax.configure(precision="float32") to keep it.',
            stacklevel=4,
        )
    elif FAST_LOOPS not in os.environ.get("XLA_FLAGS", "") and jax.default_backend() == "cpu":
        warnings.warn(
            "Runs and gradients take several times as long as they need to. Call "
            "ebtjax.configure() at the top of the script, before any other use of JAX.",
            stacklevel=4,
        )


BOOK_GRADIENTS = advice(
    'Gradients of `scheme="book"` miss every threshold crossing, and can be wrong several times '
    'over. Use the default `scheme="width"`'
)


def refuse_if_lost_in_rounding(blueprint: Blueprint, timetable: Timetable, step: float) -> None:
    """An age gains half a unit in the last place at worst in each step, always the same way."""
    eps, ends = float(np.finfo(float_type()).eps), timetable.stops.end
    remedy = "Lengthen the cycle, or use ebtjax.configure() for float64."
    if len(ends) * eps / 4 > _MOST_DRIFT and any(p.clocks for p in blueprint.populations.values()):
        raise InputError(
            f"In {float_type()}, rounding would distort ages over {len(ends):,} steps: the limit "
            f"is {4 * _MOST_DRIFT / eps:,.0f}. {remedy}"
        )
    latest = float(np.abs(ends[[0, -1]]).max())
    if blueprint.reads_time and latest * eps > _MOST_BLUR * step:
        raise InputError(
            f"In {float_type()}, times as large as {latest:g} are too coarse for steps of "
            f"{step:g}. Count time from the start of the run. {remedy}"
        )


@jax.custom_jvp
def warn_if_differentiated(tree: Any) -> Any:
    return tree


@warn_if_differentiated.defjvp
def _warn(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
    warnings.warn(BOOK_GRADIENTS + ".", stacklevel=2)
    return primals[0], tangents[0]
