"""Models that others published for EBTtool: speed, compile time and gradients.

EBTtool's time for each is known in yardsticks, which are measured here in the same run. So the
ratios need no EBTtool on this machine.
"""

import functools
import os
import tempfile
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import ebtjax as ebt

from ..timing import best_of, cost, in_new_process, timed
from .cases import CASES, Case
from .yardstick import shrimp_for_40_years

_MEMBERS, _YARDSTICK_MEMBERS = 64, 16


def run(quick: bool = False) -> dict:
    rows = [
        in_new_process("published", "measure", name=name, quick=quick)
        for name in list(CASES)[-1 if quick else 0 :]
    ]
    return {part: [row[part] for row in rows] for part in rows[0]}


def measure(name: str, quick: bool) -> dict:
    """In a process of its own, so that nothing has been traced or compiled."""
    ebt.configure(cache=False)
    case = CASES[name]()
    values = jnp.array([getattr(case.model, own) for own in case.parameters])
    members = {case.parameters[0]: float(values[0]) * np.linspace(0.9, 1.1, _MEMBERS)}
    options = {"outputs": case.outputs, "progress": False, **case.options}
    mean = functools.partial(_mean_output, case)
    rivals: dict[str, Any] = {
        "yardstick": functools.partial(shrimp_for_40_years, jnp.full(_YARDSTICK_MEMBERS, 0.01)),
        "alone": case.simulate,
        "ensemble": functools.partial(ebt.ensemble, case.model, members, case.times, **options),
    }
    if not quick:
        modes = {"jit": mean, "reverse": jax.grad(mean), "forward": jax.jacfwd(mean)}
        rivals |= {mode: functools.partial(jax.jit(f), values) for mode, f in modes.items()}
    first = {rival: timed(work).processor for rival, work in rivals.items()}
    best = best_of(rivals, 1 if quick else 5)
    spent = {rival: cost(seconds) for rival, seconds in best.items()}
    compiling = {rival: first[rival] - best[rival].processor for rival in rivals}
    ebttool = case.yardsticks * spent["yardstick"] / _YARDSTICK_MEMBERS
    figures = {
        "speed": {
            "error": case.error(case.simulate()),
            "EBTtool ms": 1e3 * ebttool,
            "member ms": 1e3 * spent["ensemble"] / _MEMBERS,
            "member, times EBTtool": ebttool * _MEMBERS / spent["ensemble"],
            "one run ms": 1e3 * spent["alone"],
            "one run, times EBTtool": ebttool / spent["alone"],
        },
        "compiling s": compiling | ({} if quick else {"warm cache": _with_a_warm_cache(name)}),
    }
    if not quick:
        figures["gradients, in runs"] = {
            "reverse": spent["reverse"] / spent["jit"],
            "forward, for each of 3 parameters": spent["forward"] / spent["jit"] / len(values),
        }
    return {part: {"model": name, **own} for part, own in figures.items()}


def first_result(name: str, cache: str) -> float:
    """Wall time from the end of the imports."""
    ebt.configure(cache=cache)
    case = CASES[name]()
    _ = ebt.simulate  # it is imported on first use
    began = time.perf_counter()
    case.simulate()
    return time.perf_counter() - began


def _with_a_warm_cache(name: str) -> float:
    os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
    with tempfile.TemporaryDirectory() as cache:
        return min(
            in_new_process("published", "first_result", name=name, cache=cache) for _ in "123"
        )


def _mean_output(case: Case, values: Any) -> Any:
    return case.simulate(**dict(zip(case.parameters, values, strict=True)))[case.outputs[0]].mean()
