"""Why a member failed, and what to do about it."""

import enum

from .._errors import advice
from .._model.blueprint import Blueprint


class Cause(enum.IntEnum):
    """The values of `run.status`. They are stored in files, so they never change."""

    OK = 0
    NON_FINITE = 1
    NEGATIVE = 2
    SOLVER = 3
    CAPACITY = 4
    STEP = 5
    STUCK = 6
    RANGE = 7

    @property
    def label(self) -> str:
        return _LABELS[self]


_LABELS = ("ok", "non-finite", "negative", "solver", "capacity", "step", "stuck", "range")
_SHORTEN = (
    "shorten the cycle, raise `steps=`, let the steps adapt with `step_error=1e-3`, or for a "
    'stiff model use `solver="kvaerno5"`'
)
_EXPLANATIONS = {
    Cause.NON_FINITE: (
        "a rate or value is not finite ({subject}). Look for a division by zero, or a root or "
        "logarithm of a negative value; an ebt.Limit removes individuals before they get there. "
        f"If the run blew up, {_SHORTEN}."
    ),
    Cause.NEGATIVE: (
        "negative numbers ({subject}). Check the signs of the rates, that none takes more than "
        'there is, and that fractions lie from 0 to 1. List a variable, or "mortality", in the '
        f"model's `signed` if it may be negative. If the model is right, {_SHORTEN}."
    ),
    Cause.SOLVER: (
        "the solver gave up. Shorten the cycle, raise `max_steps=`, loosen the controller, or for "
        'a stiff model use `solver="kvaerno5"`. A rate that is not finite also stops a solver.'
    ),
    Cause.CAPACITY: (
        "the capacity is too small for the accuracy: cohorts that differ too much were merged "
        "({subject}). Raise `capacity=`, for instance to twice its value. Where births come in "
        'bursts, `merge="similar"` needs fewer slots than `merge="age"`.'
    ),
    Cause.STEP: f"the step is too long for how fast {{subject}} changes. To mend it, {_SHORTEN}.",
    Cause.RANGE: (
        "the forcing of {subject} left that parameter's declared range. Keep the function inside "
        'it, or draw Noise from a "lognormal" or "uniform" distribution.'
    ),
    Cause.STUCK: (
        "individuals are stuck on a threshold, since growth on both sides pushes them back "
        "({subject}). Declare the Stage with for_good=True, or make it an ebt.Condition."
    ),
}


def subjects(blueprint: Blueprint) -> list[str]:
    """What a failure can be about."""
    names = ["a pulse", *blueprint.layout.variables, *blueprint.forced]
    for population in blueprint.layout.populations.values():
        names += map(population.qualified, ("number", "fecundity", "mortality", *population.units))
    return names


def explain(cause: int, subject: str, time: float) -> str:
    if cause == Cause.OK:
        return "ok"
    return f"At time {time:g}: " + advice(_EXPLANATIONS[Cause(cause)].format(subject=subject))
