"""`check_gradients`: autodiff against finite differences, one parameter at a time."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._engine.plan import Plan
from ..._engine.simulate import chosen_plan
from ..._errors import InputError, UnknownNameError, advice, unknown_name
from ..._model.model import Model
from ..._model.numbers import by_precision
from ..._text import aligned, listed, paragraph
from .differences import UNKNOWN, FiniteDifferences, direction_of
from .quantities import VariedQuantity, find_quantities, parameter_names, start_names
from .runs import Arrays, Perturbation, pulled_back, require_success
from .suspects import Suspects, find_suspects

_ADVICE = {
    "book scheme": (
        'scheme="book" moves a whole cohort over a threshold at once, which autodiff cannot see. '
        'Use the default scheme="width".'
    ),
    "hidden jump": (
        "a rate seems to jump where no threshold is declared, and autodiff cannot see that. "
        'Declare it, as in ebt.Stage("adult", "length", above=self.l_j) or an ebt.Condition, and '
        "write `if i.adult:` in the rate. Look at:"
    ),
    "stopped gradient": "the model stops a gradient or brings its own. Look at:",
    "zero": (
        "the value is exactly 0. Where that leaves a cohort empty for only some of its parents or "
        "stages, the gradient is not reliable. Use a small positive value."
    ),
    "on a jump": (
        "the outputs jump at this very value, as when a threshold is reached just at a pulse or "
        "at the output times. There is no derivative here; move the value a little."
    ),
    "not finite": (
        "the run is finite but a derivative is not. Look for a root, a power or a logarithm of 0, "
        "also in the unused branch of a jnp.where, and keep its argument away from 0. One such "
        "term spoils the derivatives by other parameters, so check them one at a time."
    ),
    "reverse mode": (
        "forward mode is right but reverse mode is not. The usual cause is a jnp.where whose "
        "unused branch is not finite; make the argument of that branch safe with another where."
    ),
    "runs fail": "runs fail on both sides of this value, so there is nothing to compare with.",
    "coarse": (
        "the outputs move in small jumps, as when cohorts merge in another order or cross a "
        'threshold before another pulse. Raise capacity=, try merge="age", or shorten the cycle.'
    ),
}


class Finding(NamedTuple):
    """The check of one parameter.

    Attributes:
        autodiff, differences: the root-mean-square relative sensitivity of the outputs.
        error: the relative difference of the two, over all outputs and times.
        cause: the likely cause of a mismatch in a word or two, or "" if there is none.
    """

    autodiff: float
    differences: float
    error: float
    cause: str

    @property
    def ok(self) -> bool:
        return not self.cause


@dataclass(frozen=True, repr=False)
class GradientCheck:
    """A `Finding` for each parameter, as `check["mu"]`. It is true if all of them passed."""

    findings: dict[str, Finding]
    _title: str
    _suspects: Suspects

    @property
    def ok(self) -> bool:
        return all(finding.ok for finding in self.findings.values())

    @property
    def message(self) -> str:
        """Each likely cause, with its parameters and its remedy."""
        lines = {"hidden jump": self._suspects.jumps, "stopped gradient": self._suspects.stops}
        paragraphs = []
        for cause in dict.fromkeys(f.cause for f in self.findings.values() if f.cause):
            names = listed(name for name, f in self.findings.items() if f.cause == cause)
            quoted = "".join(f"\n    {line}" for line in lines.get(cause, ()))
            paragraphs.append(paragraph(f"{names}: {_ADVICE[cause]}{quoted}"))
        return "\n".join(paragraphs) or "ok"

    def __bool__(self) -> bool:
        return self.ok

    def __getitem__(self, name: str) -> Finding:
        if name not in self.findings:
            raise UnknownNameError(unknown_name("parameter", name, self.findings))
        return self.findings[name]

    def __repr__(self) -> str:
        rows = [("parameter", "autodiff", "differences", "error", "")]
        for name, (autodiff, differences, error, cause) in self.findings.items():
            numbers = (f"{autodiff:.4g}", f"{differences:.4g}", f"{error:.1e}")
            rows.append((name, *numbers, cause or "ok"))
        wrong = sum(not finding.ok for finding in self.findings.values())
        verdict = f"{wrong} of {len(self.findings)} FAILED" if wrong else "all passed"
        lines = [f"Gradient check of {self._title}: {verdict}", *aligned(rows, (1, 2, 3))]
        return "\n".join([*lines, self.message] if wrong else lines)


def check_gradients(
    model: Model,
    times: Any,
    parameters: Iterable[str] | None = None,
    *,
    max_error: float = 0.02,
    reverse: bool = False,
    **options: Any,
) -> GradientCheck:
    """Compare the derivatives of a run with finite differences, and explain any mismatch.

    Args:
        parameters: names such as "mu", "K.values" or "start.food". The default is every
            parameter, and every entry of the start that is not 0.
        max_error: the largest relative error that passes.
        reverse: whether to check reverse mode (`jax.grad`) too, which takes longer to compile.
        options: those of `simulate`, such as `start`, `outputs` and `cycle`.
    """
    if not max_error > 0:
        raise InputError(advice(f"`max_error` must be positive, not {max_error}."))
    plan = chosen_plan(model, times, **options)
    if len(plan.times) < 2:
        raise InputError("A gradient check needs two or more times, such as np.arange(0, 101).")
    quantities = _everything(plan) if parameters is None else find_quantities(plan, parameters)
    suspects = find_suspects(plan.inputs.model)
    moves = [Perturbation(plan, quantities, q, direction_of(q)) for q in quantities]
    outputs = require_success(plan, moves[0].at(0.0)).outputs
    wrong = _wrong_in_reverse(moves, outputs) if reverse else set()
    findings = {move.quantity.name: _examine(move, suspects, max_error) for move in moves}
    findings |= {n: findings[n]._replace(cause="reverse mode") for n in wrong if findings[n].ok}
    return GradientCheck(findings, type(model).__name__, suspects)


def _everything(plan: Plan) -> list[VariedQuantity]:
    parameters = parameter_names(plan.inputs.model)
    found = find_quantities(plan, parameters + start_names(plan))
    return [q for q in found if q.key in parameters or q.whole.any()]


def _examine(move: Perturbation, suspects: Suspects, max_error: float) -> Finding:
    if not all(np.isfinite(slope).all() for slope in move.at(0.0).slopes.values()):
        return Finding(*UNKNOWN, "not finite")
    differences, is_sharp = (
        FiniteDifferences(move.at, move.quantity, max_error),
        move.plan.program.sharp,
    )
    near = differences.near()
    # Declared thresholds make true jumps too, but few, and the gradient is right between them.
    wide = differences.wide(forgive_one_jump=not (is_sharp or suspects.jumps))
    worst = wide if wide.error > near.error else near
    if worst.error <= max_error:
        return Finding(*worst, "")
    causes = {
        "runs fail": near is UNKNOWN,
        "book scheme": is_sharp,
        "zero": near.error > max_error and not move.quantity.values.any(),
        "stopped gradient": near.error > max_error and bool(suspects.stops),
        "hidden jump": bool(suspects.jumps),
        "on a jump": differences.sits_on_a_jump(),
        "coarse": True,
    }
    return Finding(*worst, next(cause for cause, holds in causes.items() if holds))


def _wrong_in_reverse(moves: list[Perturbation], outputs: Arrays) -> set[str]:
    """The dot-product test: both modes must give the same derivative of a random sum of outputs."""
    random, rounding = np.random.default_rng(0), by_precision(1e-6, 1e-2)  # over a whole run
    weights = {
        name: (random.uniform(0.5, 1.0, x.shape) / (np.abs(x).sum() or 1.0)).astype(x.dtype)
        for name, x in outputs.items()
    }
    gradient, wrong = pulled_back(moves[0].plan, [x.quantity for x in moves], weights), set()
    for move in moves:
        quantity, terms = move.quantity, [weights[n] * x for n, x in move.at(0.0).slopes.items()]
        gap = np.sum(gradient[quantity.key] * direction_of(quantity)) - sum(map(np.sum, terms))
        if not abs(gap) <= rounding * (1 + sum(np.abs(x).sum() for x in terms)):
            wrong.add(quantity.name)
    return wrong
