"""Warnings for the settings under which numbers deserve less trust, or come slowly."""

import os
import warnings
from typing import Any

import jax
import numpy as np

from .._errors import advice
from .._model.numbers import float_type

single_precision_is_chosen = False  # set by `configure`
FAST_LOOPS = "xla_cpu_small_while_loop_byte_threshold"  # the XLA option that `configure` sets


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


@jax.custom_jvp
def warn_if_differentiated(tree: Any) -> Any:
    return tree


@warn_if_differentiated.defjvp
def _warn(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
    warnings.warn(BOOK_GRADIENTS + ".", stacklevel=2)
    return primals[0], tangents[0]
