"""The result of a fit."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..._engine.loop.timetable import checked_times
from ..._engine.run import Run
from ..._engine.simulate import simulated
from ..._errors import InputError, SolverError, UnknownNameError, advice, unknown_name
from ..._model.model import Model
from ..._model.settings import Settings
from ..._model.start import START
from ..._text import aligned, paragraph
from ..likelihood.experiment import Series, with_changes
from ..likelihood.observations import label_of
from .descent import LocalSearch
from .diagnosis import diagnose
from .profile import Profile, Profiler
from .search import AGREEMENT, best_of
from .uncertainty import quantile, uncertainty_at

if TYPE_CHECKING:
    import pandas


class _ByName(dict):
    def __missing__(self, name: str) -> Any:
        raise UnknownNameError(unknown_name("name", name, self))


class Fit:
    """Maximum-likelihood estimates, and how far to trust them.

    Names are as in `free`; an element of an array is "K.values[3]", and the value in one series
    is "K@pond1". If the fit did not converge, errors, intervals and correlations are NaN.

    Attributes:
        ok: whether the fit converged.
        parameters, standard_errors: a number for each name.
        intervals: `(low, high)` for each name, at the confidence `level`, within the range.
        start_times: when the run of each series starts.
        scales: the scale of each output's error.
        errors: the name of each output's error distribution.
        starts, agreed, failed: how many starts were made, reached this optimum, and were dropped.
        run_count: how many sets of values were run, each with its derivatives.
        warnings: what to know before trusting the fit.
        settings: the numerical settings of its runs.
        error: with `max_error`, the estimated numerical error at the optimum; otherwise NaN.
    """

    ok: bool
    parameters: dict[str, float]
    standard_errors: dict[str, float]
    intervals: dict[str, tuple[float, float]]
    level: float
    start_times: dict[str, float]
    scales: dict[str, float]
    errors: dict[str, str]
    log_likelihood: float
    aic: float
    starts: int
    agreed: int
    failed: int
    run_count: int
    warnings: list[str]
    settings: Settings
    error: float

    def __init__(
        self, searches: list[LocalSearch], method: str, max_runs: int, level: float
    ) -> None:
        best = best_of(searches)
        objective, free = best.objective, best.objective.free
        self._best, self._names = best, free.names
        self._method, self._max_runs = method, max_runs
        self._experiment, self.level = objective.experiment, level
        self.start_times = dict(objective.experiment.start_times)
        self.ok, self.log_likelihood = best.status == "converged", best.log_likelihood
        self.aic = 2 * (len(free) + len(objective.estimated_scales) - self.log_likelihood)
        self.starts, self.failed = len(searches), sum(c.status == "failed" for c in searches)
        self.agreed = sum(c.log_likelihood >= best.log_likelihood - AGREEMENT for c in searches)
        self.scales, self.run_count = _ByName(best.scales), objective.runs
        self.errors = {name: family.name for name, family in self._experiment.families.items()}
        uncertainty, trust = uncertainty_at(best), 1.0 if self.ok else np.nan
        values, errors = best.at.values, uncertainty.errors * trust
        reach = quantile(level, uncertainty.freedom) * errors
        ends = np.clip([values - reach, values + reach], free.lowest, free.highest)
        self.parameters = _ByName(zip(self._names, values.tolist(), strict=True))
        self.standard_errors = _ByName(zip(self._names, errors.tolist(), strict=True))
        self.intervals = _ByName(zip(self._names, map(tuple, ends.T.tolist()), strict=True))
        self._correlations = uncertainty.correlations * trust
        self.warnings = diagnose(best, uncertainty, self.starts, self.agreed)
        self.settings, self.error = self._experiment.plan.settings, float("nan")

    @property
    def message(self) -> str:
        """Why the fit did not converge, with the remedy, or "ok"."""
        return "ok" if self.ok else self.warnings[0]

    @property
    def correlations(self) -> "pandas.DataFrame":
        import pandas

        names = pandas.Index(self._names)
        return pandas.DataFrame(self._correlations, index=names, columns=names)

    @property
    def residuals(self) -> "pandas.DataFrame":
        """One row for each observation. Residuals are about standard normal if all is well."""
        import pandas

        best, seen = self._best, self._experiment.observations
        columns = {"series": seen.series} if any(self._experiment.start_times) else {}
        columns |= {"time": seen.time, "output": seen.output}
        columns |= {"class": seen.size_class} if seen.size_class.any() else {}
        columns |= {"exposure": seen.exposure} if np.any(seen.exposure != 1) else {}
        columns |= {"observed": seen.value, "predicted": best.at.means}
        return pandas.DataFrame(
            columns | {"residual": best.objective.residuals(best.at, best.scales)}
        )

    @property
    def models(self) -> dict[str, Model]:
        """The fitted model of each series. A fitted start is not part of it; see `simulate`."""
        return _ByName({s.label: self._fitted(s)[0] for s in self._experiment.series})

    @property
    def model(self) -> Model:
        """The fitted model, if every series has the same."""
        own = [self._values(series, False) for series in self._experiment.series]
        if any(values != own[0] for values in own):
            label = self._experiment.series[0].label
            raise InputError(f"The series have different models. Pick one: fit.models[{label!r}].")
        return self._fitted(self._experiment.series[0])[0]

    def simulate(self, times: Any = None, *, series: Any = None, **options: Any) -> Run:
        """Run the fitted model from the fitted start, by default over the times of the data."""
        chosen = self._series(series)
        model, start_values = self._fitted(chosen)
        times = chosen.plan.times if times is None else times
        options = {**self._experiment.options, **options}
        if checked_times(times)[0] != chosen.plan.times[0]:
            raise InputError(
                f"The fitted run starts at {chosen.plan.times[0]:g}; so must the times."
            )
        run = simulated(model, times, start_values=start_values, **options)
        if not run.ok:
            raise SolverError(f"{type(model).__name__} failed. " + run.message)
        return run

    def profile(self, name: str, values: Any = None) -> Profile:
        """The profile likelihood of one parameter, at `values` or until its interval is found."""
        error = self.standard_errors[name]
        if not self.ok:
            raise SolverError("The fit did not converge, so there is no optimum to profile.")
        column = self._names.index(name)
        profiler = Profiler(self._best, column, self.level, self._method, self._max_runs)
        if values is None:
            profiler.explore(error)
        else:
            profiler.visit(values)
        return profiler.result()

    def to_pandas(self) -> "pandas.DataFrame":
        """One row for each parameter."""
        import pandas

        columns = ["parameter", "estimate", "standard_error", "low", "high", "unit"]
        return pandas.DataFrame(self._rows(), columns=pandas.Index(columns))

    def __repr__(self) -> str:
        rows = [
            ("parameter", "estimate", "std. error", f"{100 * self.level:g}% from", "to", "unit")
        ]
        for name, value, error, low, high, unit in self._rows():
            rows.append((name, f"{value:.6g}", f"{error:.2g}", f"{low:.5g}", f"{high:.5g}", unit))
        lines = [self._heading(), *aligned(rows, (1, 2, 3, 4))]
        for name, family in self.errors.items():
            scale = f", scale {self.scales[name]:.4g}" if name in self.scales else ""
            given = " (given)" if name in self._best.objective.given_scales else ""
            lines.append(f"{name}: {family} error{scale}{given}")
        if known := self._experiment.series[0].known:
            lines.append(f"Set by columns of the data: {', '.join(known)}")
        lines.append(f"Log-likelihood {self.log_likelihood:.2f}, AIC {self.aic:.2f}")
        if np.isfinite(self.error):
            lines.append(f"Estimated numerical error at the optimum {self.error:.1e}")
        if self.starts > 1:
            failed = f"; {self.failed} failed" if self.failed else ""
            lines.append(f"{self.agreed} of {self.starts} starts reached this optimum{failed}")
        return "\n".join(lines + [paragraph(f"Warning: {text}") for text in self.warnings])

    def _heading(self) -> str:
        experiment = self._experiment
        series = f" in {len(experiment.series)} series" if len(experiment.series) > 1 else ""
        times = ", ".join(f"{time:g}" for time in dict.fromkeys(experiment.start_times.values()))
        return (
            f"Fit of {type(experiment.model).__name__} to {len(experiment.observations.value)} "
            f"values{series}, run from time {times}: "
            + ("converged" if self.ok else "NOT CONVERGED")
        )

    def _rows(self) -> list[tuple[str, float, float, float, float, str]]:
        units = [q.declaration.unit for q, _ in self._best.objective.free.targets]
        return [
            (name, self.parameters[name], self.standard_errors[name], *self.intervals[name], unit)
            for name, unit in zip(self._names, units, strict=True)
        ]

    def _series(self, label: object) -> Series:
        by_label = {series.label: series for series in self._experiment.series}
        if label is None and len(by_label) > 1:
            raise InputError(advice("Choose a series with `series=`: ") + ", ".join(by_label) + ".")
        if label is not None and label_of(label) not in by_label:
            raise InputError(unknown_name("series", label, filter(None, by_label)))
        return self._experiment.series[0] if label is None else by_label[label_of(label)]

    def _values(self, series: Series, of_start: bool) -> dict[str, Any]:
        assigned = zip(self._best.objective.free.targets, self._best.at.values, strict=True)
        values = sorted(series.values(assigned).items())
        return {key: x.tolist() for key, x in values if key.startswith(START) == of_start}

    def _fitted(self, series: Series) -> tuple[Model, dict[str, Any]]:
        values = self._values(series, False) | self._values(series, True)
        return with_changes(self._experiment.model, values)
