"""Runs that choose their own settings: how accurate they are, and what that costs.

A member's true error is measured against the same ensemble at a tenth of the error. The rival is
the cheapest single setting that keeps the eight hardest members within the error. It is found by
coarsening the finest member's settings, one at a time, for as long as they do.
"""

import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import ebtjax as ebt
from ebtjax.models import Daphnia

from .published.cases import CASES
from .published.yardstick import shrimp_for_40_years
from .timing import best_of, cost

_ERROR, _HARDEST, _YARDSTICK_MEMBERS = 1e-3, 8, 16
_DAYS, _DAPHNIA = np.arange(366.0), {"outputs": ["food", "number"]}


class Design(NamedTuple):
    model: ebt.Model
    members: Mapping[str, np.ndarray]
    times: np.ndarray
    options: dict[str, Any]
    yardsticks: float = np.nan  # EBTtool's time for one member

    def run(self, rows: Any = slice(None), **options: Any) -> ebt.Ensemble:
        members = {name: np.asarray(x)[rows] for name, x in self.members.items()}
        options = {"check": False, "progress": False, **self.options, **options}
        return ebt.ensemble(self.model, members, self.times, **options)


def _daphnia(resource: str, members: Any) -> Design:
    return Design(Daphnia(resource=resource), dict(members), _DAYS, _DAPHNIA)


def _on_a_log_scale() -> Design:
    dice = np.random.default_rng(0)
    return _daphnia(
        "logistic", {"mu": dice.uniform(0.04, 0.3, 64), "K": 10 ** dice.uniform(-2, 0, 64)}
    )


def _without_settings(name: str) -> Design:
    case = CASES[name]()
    kind, varied = type(case.model), case.parameters[0]
    bare = type(kind.__name__, (kind,), {"settings": ebt.Settings()})()
    options = {key: x for key, x in case.options.items() if key != "capacity"}
    members = {varied: getattr(bare, varied) * np.linspace(0.9, 1.1, 32)}
    return Design(bare, members, case.times, options | {"outputs": case.outputs}, case.yardsticks)


def _grid(resource: str, mu: tuple[float, float], food: tuple[float, float]) -> Design:
    return _daphnia(resource, ebt.grid(mu=np.linspace(*mu, 8), K=np.linspace(*food, 8)))


DESIGNS: dict[str, Callable[[], Design]] = {
    "logistic Daphnia, Figure 4.6": functools.partial(_grid, "logistic", (0.04, 0.3), (0.05, 0.8)),
    "logistic Daphnia, K on a log scale": _on_a_log_scale,
    "default Daphnia": functools.partial(_grid, "semichemostat", (0.08, 0.18), (0.2, 0.4)),
    **{name: functools.partial(_without_settings, name) for name in CASES},
}


def run(quick: bool = False) -> dict:
    names = list(DESIGNS)[-1 if quick else 0 :]
    return {"max_error=1e-3": [measure(name) for name in names], "defaults": _defaults(quick)}


def measure(name: str) -> dict:
    design = DESIGNS[name]()
    runs, finer = design.run(max_error=_ERROR), design.run(max_error=_ERROR / 10, max_work=2.0**30)
    errors = _errors(runs, finer)
    work = [_work(runs.member(k).settings) for k in range(len(runs))]
    hardest = [k for k in np.lexsort((errors, work))[::-1] if finer.ok[k]][:_HARDEST]

    def is_enough(settings: ebt.Settings) -> bool:
        return bool(
            np.all(_errors(design.run(hardest, settings=settings), finer, hardest) <= _ERROR)
        )

    single = runs.settings.replace(tolerance=1.0)
    while coarser := next(filter(is_enough, _coarser(single, np.ptp(design.times))), None):
        single = coarser
    some = np.linspace(0, len(runs) - 1, 16).astype(int)
    rivals = {
        "refined": functools.partial(design.run, max_error=_ERROR),
        "single": functools.partial(design.run, some, settings=single),
        "yardstick": functools.partial(shrimp_for_40_years, jnp.full(_YARDSTICK_MEMBERS, 0.01)),
    }
    spent = {rival: cost(seconds) for rival, seconds in best_of(rivals, 1).items()}
    member = spent["refined"] / len(runs)
    return {
        "model": name,
        "members": len(runs),
        "failed": int(np.sum(~runs.ok)),
        "refined": int(runs.refined.sum()),
        "not judged": int(np.sum(runs.ok & ~finer.ok)),
        "beyond the error": int(np.sum(errors > _ERROR)),
        "largest error": float(np.nanmax(errors)),
        "member ms": 1e3 * member,
        "cost over the best single setting": member * len(some) / spent["single"],
        "times EBTtool": design.yardsticks * spent["yardstick"] / _YARDSTICK_MEMBERS / member,
    }


def _defaults(quick: bool) -> list[dict]:
    """Without `max_error`: the hard sweeps' failures, and the cost where nobody is refined."""
    rows = []
    for name in list(DESIGNS)[: 0 if quick else 2]:
        design = DESIGNS[name]()
        runs = design.run()
        errors = _errors(runs, design.run(max_error=_ERROR))
        counts = {"failed": int(np.sum(~runs.ok)), "refined": int(runs.refined.sum())}
        rows.append({"model": name, **counts, "largest error": float(np.nanmax(errors))})
    design = _grid("logistic", (0.1, 0.18), (0.2, 0.26))
    rivals = {"adapted": design.run, "fixed": functools.partial(design.run, step_error=np.inf)}
    best = best_of(rivals, 1 if quick else 7)
    ratio = cost(best["adapted"]) / cost(best["fixed"])
    return [*rows, {"model": "the standard sweep", "cost over fixed steps": ratio}]


def _errors(runs: ebt.Ensemble, finer: ebt.Ensemble, rows: Any = slice(None)) -> np.ndarray:
    gaps = [np.abs(runs[n] - finer[n][rows]).max(1) / np.abs(finer[n][rows]).max(1) for n in runs]
    return np.max(gaps, axis=0)


def _slots(settings: ebt.Settings) -> dict[str, int]:
    return (
        dict(settings.capacity)
        if isinstance(settings.capacity, Mapping)
        else {"": settings.capacity}
    )


def _work(settings: ebt.Settings) -> float:
    return sum(_slots(settings).values()) * settings.steps / float(settings.cycle or 0)


def _coarser(settings: ebt.Settings, span: float) -> Iterator[ebt.Settings]:
    if settings.allowed_step_error < 1e-2:
        yield settings.replace(step_error=16 * settings.allowed_step_error)
    if settings.steps > 1:
        yield settings.replace(steps=settings.steps // 2)
    elif float(settings.cycle or 0) < span:
        yield settings.replace(cycle=2 * float(settings.cycle or 0))
    if min(_slots(settings).values()) >= 8:
        halves = {name: slots // 2 for name, slots in _slots(settings).items()}
        yield settings.replace(capacity=halves.get("", halves))
