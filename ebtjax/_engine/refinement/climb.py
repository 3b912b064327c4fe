"""Refines one member: says which run it needs next, until it is accurate or has failed.

A run's error is estimated from a second run that is twice as coarse in cycle, steps and slots
(Richardson's estimate). With D their largest deviation, a method of order p errs by D / (2^p - 1).
The method is of second order, which gives D/3, but thresholds blur that, so the estimate is D/2.
Without widths it is of third order, and the estimate D/4. It is D where the last refinement has
gained no more than first order would.

A member's way up the ladder depends on its own runs alone.
"""

import math
from collections.abc import Generator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._model.blueprint import Blueprint
from ..._model.settings import Settings
from ..checks.monitor import Verdict
from ..checks.status import Cause, subjects
from ..loop.outputs import describe_outputs
from .ladder import Ladder, Order, Rung

_DOUBT_SHARE = 1 / 5  # of the tolerance: the error allowed to a run whose cohorts are coarse
_REFUSED_COARSENESS = 12  # about that at which a run fails outright
_BUDGET_WITHOUT_DOUBT = 1 / 16  # of the whole
_MOST_REBOUND = 100.0  # Daphnia whose food comes back by more can be 50% off, and else 1%
_TRUST_IN_FIXED = 2.5  # settings that a call fixes were chosen for speed, and may be this coarse
_NEGLIGIBLE = 1 / 8  # of the allowed error
_MOST_RUNGS = 3  # in one jump, which saves the compilations between
_SECOND_ORDER_GAIN = 2.5  # the least fall of the deviation that is taken for second order
_NOISE = 1e-12  # of the largest output: one that is smaller, and erratic, is rounding
_MAY_BE_THE_CYCLE = (Cause.NON_FINITE, Cause.NEGATIVE)


class Trial(NamedTuple):
    """One member's run, on the host."""

    verdict: Verdict
    values: np.ndarray  # of shape (times, judged values)
    summary: np.ndarray | None = None  # what is wanted of them instead, with a column for each


class Finding(NamedTuple):
    """About the last run that was ordered for its own sake."""

    rung: Rung
    error: float = math.nan
    failure: tuple[Cause, int, float] | None = None  # with subject and time, in place of its own


Floors = Sequence[tuple[int, int, float]]  # an output, another, and the least share of its peak
Climb = Generator[Order, Trial, Finding]


class _Estimate(NamedTuple):
    deviation: float
    of_summary: float
    error: float
    subject: int
    by_time: np.ndarray  # the largest error up to each output time


class Refiner:
    """With `is_lenient`, a member that does not reach `max_error` keeps its values."""

    def __init__(self, ladder: Ladder, *, is_lenient: bool = False) -> None:
        self.ladder, self._is_lenient, program = ladder, is_lenient, ladder.first.program
        # Two runs need not fill the same slots, so cohorts are not compared.
        judged = describe_outputs(program)[: len(program.outputs) + len(program.histograms)]
        self._names, names = [output.name for output in judged], subjects(program.blueprint)
        # Each species is judged by its own peak, and a histogram by that of all its classes.
        sizes = [
            [1] * o.size if o.axis in program.blueprint.layout.axes else [o.size] for o in judged
        ]
        self._sizes = np.array([size for own in sizes for size in own], int)
        self._subjects = [
            names.index(name.removesuffix("_histogram"))
            for name, own in zip(self._names, sizes, strict=True)
            for _ in own
        ]
        self._floors = _floors(program.blueprint, self._names, [len(own) for own in sizes])
        self._has_widths = program.points != set(program.blueprint.populations) or any(
            own.continuous for own in program.blueprint.populations.values()
        )
        # Among those who eat each other by size a few giants matter, and no report shows what it
        # costs to merge them by age.
        settings, populations = ladder.first.settings, program.blueprint.layout.populations.values()
        self._lumps_giants = (
            settings.merge == "age"
            and settings.tolerance <= Settings.tolerance
            and any(each.sized_by for own in populations for each in own.quantities.values())
        )

    def values(self, outputs: Mapping[str, Any], verdict: Verdict) -> np.ndarray:
        """For a `Trial`, of one member or of many."""
        shape = (*np.shape(verdict.cause), len(self.ladder.first.times))
        columns = [np.reshape(outputs[name], (*shape, -1)) for name in self._names]
        return np.concatenate([np.zeros((*shape, 0)), *columns], axis=-1)

    def goes_on(self, first: Verdict) -> np.ndarray:
        """For each member, whether its first try may not be the last."""
        is_asked = self.ladder.max_error is not None
        may_mend = ((first.cause != 0) | self._is_sensitive(first)) & bool(self.ladder.free)
        return is_asked | may_mend | self._is_doubtful(first)

    def climb(self) -> Climb:
        ladder, rung, is_suspect = self.ladder, Rung(), False
        earlier: tuple[Rung, Trial] | None = None  # the last run that succeeded
        estimate: _Estimate | None = None
        broken: list[Rung] = []  # where runs have failed in a way that may be the model's fault
        while True:
            trial = yield Order(rung, rung)
            verdict = trial.verdict
            is_suspect |= bool(verdict.cause == Cause.CYCLE or self._is_doubtful(verdict))
            is_suspect |= bool(ladder.free and self._is_sensitive(verdict))
            aim = ladder.max_error or is_suspect * _DOUBT_SHARE * ladder.first.settings.tolerance
            if verdict.cause != Cause.OK:
                broken += [rung] * (verdict.cause in _MAY_BE_THE_CYCLE)
                ways, estimate = self._remedies(rung, verdict, len(broken)), None
                if not ways and len(broken) > 1:  # it is the model's, as the first failure said
                    yield Order(broken[0], broken[0])
                    return Finding(broken[0])
                shortfall = (Cause.BUDGET, int(verdict.subject), float(verdict.time))
                found = Finding(rung, failure=shortfall if ways and rung not in broken else None)
            elif not aim:
                return Finding(rung)
            elif self._lacks_slots(rung, verdict, aim):
                ways, found, estimate = self._roomier(rung, verdict, aim), Finding(rung), None
            else:
                ways, found, estimate = yield from self._compared(
                    rung, trial, aim, earlier, estimate
                )
            finer = next(filter(ladder.affords, ways), None)
            if finer is None:
                return found
            earlier, rung = (rung, trial) if verdict.cause == Cause.OK else None, finer

    def _compared(
        self,
        rung: Rung,
        trial: Trial,
        aim: float,
        earlier: tuple[Rung, Trial] | None,
        before: _Estimate | None,
    ) -> Generator[Order, Trial, tuple[list[Rung], Finding, _Estimate]]:
        """Holds a run against a coarser one. Gives the rungs to try next, the best first, and what
        stands if there is none or the budget allows none."""
        ladder, merging = self.ladder, float(trial.verdict.merging)
        is_roomy = not self._has_widths and merging < _NEGLIGIBLE * aim
        coarser = rung.finer(-1, 0 if is_roomy else -1)
        other = earlier[1] if earlier and earlier[0] == coarser else (yield Order(rung, coarser))
        estimate = self._estimate(trial, other, before, unseen=merging if is_roomy else 0.0)
        if estimate.error <= aim and ladder.has_shorter_cycles(rung, int(trial.verdict.cuts)):
            return [], Finding(rung, estimate.error), estimate
        has_stalled = before and before.deviation < _SECOND_ORDER_GAIN * estimate.deviation
        merges = not other.verdict.merging < min(estimate.deviation / 32, aim / 4)
        needs_slots = not is_roomy and bool(merges or has_stalled)
        ways = self._finer(rung, math.log(max(estimate.error / aim, 1), 4), needs_slots)
        cause = Cause.BUDGET if ways else Cause.CYCLE
        if ways and has_stalled and merges and "capacity" not in ladder.free:
            ways, cause = [], Cause.CAPACITY
        if ladder.max_error is None and not self._is_doubtful(trial.verdict):
            # The cohorts are fine now. What is left may be chaos, which is no failure.
            ways = [way for way in ways if ladder.affords(way, _BUDGET_WITHOUT_DOUBT)]
            return ways, Finding(rung, estimate.error), estimate
        return ways, self._short_of(rung, estimate, cause), estimate

    def _is_doubtful(self, verdict: Verdict) -> Any:
        leniency = max(1.0, self.ladder.first.settings.tolerance / Settings.tolerance)
        leniency *= 1.0 if self.ladder.free else _TRUST_IN_FIXED
        return (verdict.cause == 0) & ((verdict.coarseness > leniency) | self._lumps_giants)

    def _is_sensitive(self, verdict: Verdict) -> Any:
        is_checked = self.ladder.first.settings.tolerance <= Settings.tolerance
        return (verdict.cause == 0) & (verdict.rebound > _MOST_REBOUND) & is_checked

    def _lacks_slots(self, rung: Rung, verdict: Verdict, aim: float) -> bool:
        """Without widths, merging is all that slots decide, and the run reports its cost."""
        may_grow = "capacity" in self.ladder.free and self.ladder.affords(rung.finer(0, 1))
        return not self._has_widths and bool(verdict.merging > aim / 2) and may_grow

    def _remedies(self, rung: Rung, verdict: Verdict, probes: int) -> list[Rung]:
        """For a run that failed, the best first."""
        free, settings = self.ladder.free, self.ladder.first.settings
        if verdict.cause == Cause.CAPACITY and "capacity" in free:
            return self._roomier(rung, verdict, settings.tolerance)
        if verdict.cause == Cause.CYCLE:
            rungs = math.log2(verdict.coarseness / _REFUSED_COARSENESS) + 1
            return self._finer(
                rung, rungs, bool(verdict.merging > _NEGLIGIBLE * settings.tolerance)
            )
        if verdict.cause == Cause.STIFF and "solver" in free and not rung.is_stiff:
            return [rung._replace(is_stiff=1)]
        if verdict.cause in (Cause.SOLVER, Cause.STIFF, Cause.STEP) and "steps" in free:
            return [rung._replace(splits=rung.splits + k) for k in (2, 1)]
        # A cohort's width may reach where no individual does. A shorter cycle tells whose fault
        # it is, the model's or the cohorts'. With the same slots it compiles nothing.
        most = 1 if self.ladder.max_error is None else 3
        is_probed = verdict.cause in _MAY_BE_THE_CYCLE and self._has_widths and probes <= most
        return [rung.finer(k) for k in (2, 1)] if is_probed and "cycle" in free else []

    @staticmethod
    def _roomier(rung: Rung, verdict: Verdict, allowed: float) -> list[Rung]:
        return [rung.finer(0, k) for k in ((2, 1) if verdict.merging > 16 * allowed else (1,))]

    def _finer(self, rung: Rung, rungs: float, needs_slots: bool) -> list[Rung]:
        free = self.ladder.free
        # The plan by age counts in cycles, so it gets much coarser unless it gets more slots.
        needs_slots |= self._has_widths and self.ladder.first.settings.merge == "age"
        # What arrivals lose by joining their like is in no report.
        needs_slots |= bool(self.ladder.first.program.blueprint.entered)
        most = _MOST_RUNGS if needs_slots or self._has_widths else 1
        counts = range(int(np.clip(rungs, 1, most)), 0, -1) if "cycle" in free else ()
        ways = [rung.finer(k, k * (needs_slots and "capacity" in free)) for k in counts]
        if self.ladder.max_error is not None:
            return ways
        # Only the cohorts are in doubt, so the steps need not get shorter than they are.
        fewest = -int(math.log2(self.ladder.first.settings.steps))
        return [
            own._replace(splits=max(rung.splits - k, fewest))
            for k, own in zip(counts, ways, strict=True)
        ]

    def _short_of(self, rung: Rung, estimate: _Estimate, cause: Cause) -> Finding:
        """A run that was only in doubt is refused only if it is clearly off."""
        allowed = self.ladder.max_error or self.ladder.first.settings.tolerance
        time = self.ladder.first.times[np.argmax(estimate.by_time > allowed)]
        failure = (cause, estimate.subject, float(time))
        keeps = estimate.error <= allowed or (self._is_lenient and self.ladder.max_error)
        return Finding(rung, estimate.error, None if keeps else failure)

    def _estimate(
        self, fine: Trial, coarse: Trial, before: _Estimate | None, unseen: float
    ) -> _Estimate:
        shares = deviations(fine.values, coarse.values, self._sizes, self._floors)
        by_time = np.maximum.accumulate(shares.max(axis=1, initial=0.0))
        deviation = float(by_time[-1])
        is_slow = before is not None and before.deviation < _SECOND_ORDER_GAIN * deviation
        by_time = by_time / (1 if is_slow else 2 if self._has_widths else 4) + unseen
        error, of_summary = float(by_time[-1]), math.inf
        if fine.summary is not None and coarse.summary is not None:
            ones = np.ones(fine.summary.shape[1], int)
            of_summary = float(deviations(fine.summary, coarse.summary, ones).max())
            # A mean may be right where the phase of a cycle is not. But single numbers can agree
            # by chance, so they must do so twice.
            twice = max(of_summary, before.of_summary / 4) if before else math.inf
            error = min(error, twice / 2 + unseen)
        subject = self._subjects[int(np.argmax(shares.max(axis=0)))] if shares.size else 0
        return _Estimate(deviation, of_summary, error, subject, by_time)


def _floors(blueprint: Blueprint, names: list[str], counts: list[int]) -> Floors:
    """Of the stages that `Blueprint.least_stage` applies to, if their whole is an output too."""
    first, floors = dict(zip(names, np.cumsum([0, *counts]).tolist(), strict=False)), []
    for name, count in zip(names, counts, strict=True):
        source = blueprint.layout.sources.get(name)
        if source and source.stage is not None and blueprint.layout.whole_of(name) in first:
            whole = first[blueprint.layout.whole_of(name)]
            share = blueprint.least_stage(str(source.population))
            floors += [(first[name] + k, whole + k, share) for k in range(count) if share]
    return floors


def deviations(
    first: np.ndarray, second: np.ndarray, sizes: np.ndarray, floors: Floors = ()
) -> np.ndarray:
    """By time and output, as a share of the output's largest magnitude; infinite where only one of
    the two is a number. `sizes` says how many columns each output has."""
    if not len(sizes):
        return first
    with np.errstate(invalid="ignore"):
        gaps = np.abs(first - second)
    magnitudes = np.abs(first)
    if not np.isfinite(gaps).all():
        is_same = (first == second) | (np.isnan(first) & np.isnan(second))
        gaps = np.where(is_same, 0.0, np.where(np.isnan(gaps), np.inf, gaps))
        magnitudes = np.where(np.isfinite(first), magnitudes, 0.0)
    if len(sizes) < first.shape[1]:
        starts = np.cumsum(sizes) - sizes
        gaps, magnitudes = (np.maximum.reduceat(x, starts, axis=1) for x in (gaps, magnitudes))
    peaks, worst = magnitudes.max(axis=0), gaps.max(axis=0)
    for part, whole, share in floors:
        peaks[part] = max(peaks[part], share * peaks[whole])
    is_noise = (worst <= _NOISE * peaks.max()) & (worst >= 0.1 * peaks)
    scales = np.where(is_noise, np.inf, np.where(peaks > 0, peaks, np.minimum(worst, 1.0)))
    return gaps / scales
