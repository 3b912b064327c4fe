"""One check of a built-in model against an answer that ebtjax did not compute."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .._accuracy.measures import Series, observed_order, worst_error
from .._engine.plan import make_plan
from .._engine.run import curves_of
from .._engine.simulate import simulate
from .._model.model import Model

_ROWS = 4  # output rows between two times of the answer; see Case.run


@dataclasses.dataclass(frozen=True)
class Finding:
    """`order` is NaN where only rounding errors are left. `failure` is empty if all is well."""

    error: float
    order: float
    failure: str


@dataclasses.dataclass(frozen=True, kw_only=True)
class Case:
    """A model at its default settings, and what it should give at 0, `every`, ..., `until`.

    Attributes:
        against: where the answer comes from.
        answer: of the times; the right values by name.
        summary: of the outputs at those times; what to hold against the answer.
        bound: the largest error that passes.
        least_order: the lowest observed order that passes.
        start: by default the model's own.
        is_rough: the answer is too rough to show an order, so three runs are compared instead.
    """

    model: Model
    against: str
    every: float
    until: float
    answer: Callable[[np.ndarray], Series]
    summary: Callable[[Series], Series] = lambda outputs: outputs
    bound: float
    least_order: float | None = None
    is_rough: bool = False
    start: Mapping[str, Any] | None = None

    @property
    def times(self) -> np.ndarray:
        return self.every * np.arange(round(self.until / self.every) + 1)

    @property
    def changes(self) -> dict[str, Any]:
        """The model's numbers and options that are not its defaults."""
        default = type(self.model)()
        values = {own.name: getattr(self.model, own.name) for own in dataclasses.fields(default)}
        plain = {name: x for name, x in values.items() if isinstance(x, int | float | str)}
        return {name: x for name, x in plain.items() if np.any(x != getattr(default, name))}

    def run(self, model: Model | None = None, *, coarser: int = 1) -> Series:
        """The outputs at `times`, with a cycle `coarser` times the default. Failures are NaN.

        A coarser run goes on for as many steps as the default one, and so for longer than needed:
        it then shares its compiled program, which is most of the cost.
        """
        model = self.model if model is None else model
        rows = np.arange(_ROWS * (len(self.times) - 1) + 1) * (coarser * self.every / _ROWS)
        options: dict[str, Any] = {"settings": model.settings}  # as they are, with no refinement
        if coarser > 1:
            options |= {"cycle": coarser * (model.settings.cycle or 0), "tolerance": math.inf}
            # Steps that adapt must coarsen too.
            options["step_error"] = coarser**3 * make_plan(model, rows).settings.allowed_step_error
        run = simulate(model, rows, start=self.start, check=False, **options)
        kept = slice(0, _ROWS // coarser * (len(self.times) - 1) + 1, _ROWS // coarser)
        outputs = {name: np.asarray(run[name])[kept] for name in ("time", *curves_of(run))}
        return outputs | {"message": run.message}

    def examine(self) -> Finding:
        answer, outputs = self.answer(self.times), self.run()
        fine, coarse = self.summary(outputs), self.summary(self.run(coarser=2))
        error = worst_error(fine, answer)
        if self.is_rough:
            coarsest = self.summary(self.run(coarser=4))
            coarse, fine = ({name: x[name] for name in answer} for x in (coarse, fine))
            order = observed_order(worst_error(coarsest, coarse), worst_error(coarse, fine))
        else:
            order = observed_order(worst_error(coarse, answer), error)
        return Finding(error, order, self._failure(outputs["message"], error, order))

    def _failure(self, message: str, error: float, order: float) -> str:
        if message != "ok":
            return message
        if not error <= self.bound:
            return f"The error is above {self.bound:.0e}."
        if self.least_order is not None and not order >= self.least_order:
            return f"The order is below {self.least_order:g}."
        return ""
