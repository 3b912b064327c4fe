"""Numerical settings: a model carries its defaults, and any call may override them."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

from .._errors import InputError, advice, check_count, unknown_name


@dataclass(frozen=True, kw_only=True)
class Settings:
    """How a model is integrated. Each field is also a keyword of `simulate` and `ensemble`.

    Attributes:
        cycle: the cohort cycle, and the longest step. Errors shrink with its square.
        capacity: cohort slots for each population and state at birth; a mapping gives each
            population its own. A model's default grows with a shorter cycle or a large start.
        steps: solver steps in each cycle.
        solver: "ralston" (fused, third order), "rk4" (fused), "rosenbrock" (fused, for a fast
            environment), "euler", "tsit5", "kvaerno5" (implicit, for fast i-states), or any
            diffrax solver.
        controller: a diffrax step-size controller. Its `atol` is relative to each variable's
            magnitude. Stock solvers that estimate their error adapt to 1e-6 by default.
        max_steps: the most that an adaptive solver may take within one step.
        scheme: "width" resolves thresholds inside cohorts. "book" is Table 3.2 of de Roos &
            Persson (2004), for comparison with other programs; its gradients are wrong.
        merge: which neighbours make room for a new cohort. "similar" takes the most alike.
            "age" follows a fixed plan that coarsens with age; it is faster, and keeps results
            smooth in the parameters.
        tolerance: the estimated relative error, from merging or from one fixed step, at which a
            run fails. `math.inf` turns both checks off.
        step_error: the fused solvers halve a step while its estimated error, relative to a
            variable's peak, is above this, or while it would make the run fail. By default it is a
            twentieth of `tolerance`. `math.inf` keeps the steps fixed, as the book's scheme does.
    """

    cycle: float | None = None
    capacity: int | Mapping[str, int] = 128
    steps: int = 1
    solver: Any = "ralston"
    controller: Any = None
    max_steps: int = 256
    scheme: str = "width"
    merge: str = "similar"
    tolerance: float = 0.02
    step_error: float | None = None

    def __post_init__(self) -> None:
        if self.cycle is not None and not 0 < _real("cycle", self.cycle) < math.inf:
            raise InputError(f"cycle must be a positive length of time, not {self.cycle}.")
        if not _real("tolerance", self.tolerance) > 0:
            raise InputError(f"tolerance must be positive, not {self.tolerance}.")
        if self.step_error is not None and not _real("step_error", self.step_error) > 0:
            raise InputError(
                advice(f"`step_error` must be positive, as 1e-4, not {self.step_error}.")
            )
        if isinstance(self.capacity, Mapping):
            capacity: Any = {n: check_count("capacity", x, 2) for n, x in self.capacity.items()}
        else:
            capacity = check_count("capacity", self.capacity, 2)
        object.__setattr__(self, "capacity", capacity)
        for name in ("steps", "max_steps"):
            object.__setattr__(self, name, check_count(name, getattr(self, name)))
        for name, choices in (("scheme", ("width", "book")), ("merge", ("similar", "age"))):
            if getattr(self, name) not in choices:
                raise InputError(unknown_name(name, getattr(self, name), choices))

    @property
    def allowed_step_error(self) -> float:
        by_default = math.inf if self.scheme == "book" else self.tolerance / 20
        return by_default if self.step_error is None else self.step_error

    def replace(self, **changes: Any) -> "Settings":
        """A copy with some fields changed. A change to `None` leaves the field as it is."""
        names = [field.name for field in dataclasses.fields(self)]
        for name in changes:
            if name not in names:
                raise InputError(unknown_name("setting", name, names))
        given = {name: value for name, value in changes.items() if value is not None}
        if "solver" in given:
            given.setdefault("controller", None)  # the old one belongs to the old solver
        return dataclasses.replace(self, **given)


def _real(name: str, value: Any) -> float:
    if not isinstance(value, Real):
        raise InputError(f"{name} must be a plain number, not {value!r}.")
    return float(value)
