"""Why a member failed, and what to do about it."""

import enum

from ..._errors import advice
from ..._model.blueprint import Blueprint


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
    CYCLE = 8
    STIFF = 9
    BUDGET = 10
    ENDLESS = 11

    @property
    def label(self) -> str:
        return self.name.lower().replace("_", "-")


_FINER = "ask for an accuracy with `max_error=1e-3`, or let the steps adapt if they are fixed"
_EXPLANATIONS = {
    Cause.NON_FINITE: (
        "a rate or value is not finite ({subject}). Look for a division by zero, or a root or "
        "logarithm of a negative value; an ebt.Limit removes individuals before they get there. "
        f"If the model is right, {_FINER}."
    ),
    Cause.NEGATIVE: (
        "negative numbers ({subject}). Check the signs of the rates, that none takes more than "
        'there is, and that fractions lie from 0 to 1. List a variable, or "mortality", in the '
        f"model's `signed` if it may be negative. If the model is right, {_FINER}."
    ),
    Cause.SOLVER: (
        "the solver gave up, for it needed too many steps. Raise `steps=` or `max_steps=`, or for "
        'a stiff model use `solver="kvaerno5"`. A value that grows without bound also stops it.'
    ),
    Cause.STIFF: (
        "the environment changes so much faster than the individuals that the steps ran out. Use "
        '`solver="rosenbrock"`, or the slower `solver="kvaerno5"` if i-states are fast too.'
    ),
    Cause.CAPACITY: (
        "the capacity is too small for the accuracy: cohorts that differ too much were merged "
        "({subject}). Raise `capacity=`, for instance to twice its value, or leave it out. Where "
        'births come in bursts, `merge="similar"` needs fewer slots than `merge="age"`.'
    ),
    Cause.CYCLE: (
        "the cycle is too long: rates differ too much within a cohort ({subject}). Ask for an "
        "accuracy with `max_error=1e-2`, or shorten the cycle and raise `capacity=` with it."
    ),
    Cause.STEP: (
        "the step is too long for how fast {subject} changes. Let the steps adapt with "
        '`step_error=1e-3`, raise `steps=`, or for a stiff model use `solver="kvaerno5"`.'
    ),
    Cause.BUDGET: (
        "the budget of work ran out before {subject} was accurate enough. The values before this "
        "time hold. Raise `max_work=`, which counts slots times steps, for instance to 1e9, or "
        "accept a larger error with `max_error=`. In a chaotic run no budget is enough for long: "
        "shorten it, or keep only a summary such as a mean."
    ),
    Cause.RANGE: (
        "the forcing of {subject} left that parameter's declared range. Keep the function inside "
        'it, or draw Noise from a "lognormal" or "uniform" distribution.'
    ),
    Cause.ENDLESS: (
        "individuals set a pulse off and are still on its level afterwards, so it would never end "
        "({subject}). Let its change= take them back, or let them all die or move. For something "
        "that happens once in a life, use a Stage with a jump."
    ),
    Cause.STUCK: (
        "individuals are stuck on a threshold, since growth on both sides pushes them back "
        "({subject}). Declare the Stage with for_good=True, or make it an ebt.Condition."
    ),
}


def subjects(blueprint: Blueprint) -> list[str]:
    """What a failure can be about."""
    names = ["the run", "a pulse", *blueprint.layout.variables, *blueprint.forced]
    for population in blueprint.layout.populations.values():
        names += map(population.qualified, ("number", "fecundity", "mortality", *population.units))
        names += [population.qualified("flow")] * bool(blueprint.populations[population.name].flows)
    stacked = subjects(blueprint.stacked) if blueprint.stacked else []
    return list(dict.fromkeys([*names, *blueprint.layout.sources, *stacked]))


def explain(cause: int, subject: str, time: float) -> str:
    if cause == Cause.OK:
        return "ok"
    return f"At time {time:g}: " + advice(_EXPLANATIONS[Cause(cause)].format(subject=subject))
