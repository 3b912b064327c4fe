"""Short fingerprints of arrays, of a sweep's model and summary, and of the installed software."""

import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._engine.export import versions
from .._engine.run import Run, RunInfo, run_fields
from .._model.forcing import Clock
from .._model.functions import evaluated, point_of
from .._model.numbers import float_type
from .batch import Summary
from .expressions import Fingerprint, fingerprints
from .sweep import Sweep

_PACKAGE = Path(__file__).parents[1]
_TRACING = ("_model/*.py", "models/*.py", "_ensemble/digest.py", "_ensemble/expressions.py")


def software() -> dict[str, str]:
    """The packages' versions, and ebtjax's source, which can change under one version."""
    return versions() | {"ebtjax source": _source_digest("**/*.py")}


def tracing_digest() -> str:
    """Of all that shapes the fingerprint of a function, apart from the user's own code."""
    return digest_of(versions()["jax"], _source_digest(*_TRACING, "_engine/run.py"))


def model_fingerprints(sweep: Sweep) -> dict[str, Fingerprint]:
    """Of each function. They cover whatever it calls, but no comment and nothing of the engine."""
    blueprint, number = sweep.plan.program.blueprint, jax.ShapeDtypeStruct((), float_type())
    inputs = {
        "model": sweep.plan.inputs.model,
        "clock": (number, number, jax.ShapeDtypeStruct((2,), np.uint32)),
        "point": point_of(blueprint, number),
    }
    return fingerprints(
        lambda x: evaluated(blueprint, x["model"], Clock(*x["clock"]), x["point"]), inputs
    )


def summary_fingerprint(sweep: Sweep, summary: Summary, bare: Callable[[], Sweep]) -> Fingerprint:
    """`bare` makes the same sweep with no summary and with final states, which takes a trace."""
    plan, info = sweep.plan, RunInfo(sweep.plan)

    def summarised(given: dict[str, Any]) -> dict[str, Any]:
        inputs = plan.inputs._replace(model=given["model"], seed=given["seed"])
        return {"summary": dict(summary(Run(**run_fields(info, inputs, given["outcome"]))))}

    def traced(outcome: Any) -> Fingerprint:
        given = {"model": plan.inputs.model, "seed": plan.inputs.seed, "outcome": outcome}
        return fingerprints(summarised, given)["summary"]

    axes = {None: ()} | {axis: (len(edges) - 1,) for axis, edges in info.edges.items()}
    axes |= {axis: (len(names),) for axis, names in info.axes.items()}
    outputs = {
        name: jax.ShapeDtypeStruct((len(plan.times), *axes[output.axis]), float_type())
        for name, output in info.outputs.items()
        if output.axis in axes
    }
    try:
        return traced(sweep.shapes._replace(outputs=outputs))
    except Exception:  # it reads cohorts or the final state, whose shapes only the engine knows
        return traced(bare().shapes)


def digest_of(*arrays: Any) -> str:
    digest = hashlib.sha256()
    for array in map(np.asarray, arrays):
        digest.update(str(array.shape).encode())
        is_text = array.dtype.kind in "OUST"
        digest.update(repr(array.tolist()).encode() if is_text else array.tobytes())
    return "#" + digest.hexdigest()[:32]


@functools.cache
def _source_digest(*patterns: str) -> str:
    files = {file for pattern in patterns for file in _PACKAGE.glob(pattern)}
    digest = hashlib.sha256()
    for file in sorted(files, key=Path.as_posix):
        if file.stem.isidentifier():  # not an editor's lock or a notebook's checkpoint
            digest.update(file.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:12]
