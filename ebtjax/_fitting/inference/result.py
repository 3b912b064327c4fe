"""The result of a fit."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._engine.loop.timetable import checked_times
from ..._engine.run import Run
from ..._engine.simulate import simulated
from ..._errors import InputError, SolverError, UnknownNameError, advice, check_count, unknown_name
from ..._model.forcing import DrawnNoise
from ..._model.model import Model
from ..._model.settings import Settings
from ..._model.start import START
from ..estimation.descent import Limits, LocalSearch
from ..estimation.search import agreeing
from ..gradients.quantities import with_sole_part
from ..gradients.runs import Arrays
from ..likelihood.experiment import Experiment, Series, with_changes
from ..likelihood.observations import label_of
from ..likelihood.sampling import SCALE
from .diagnosis import diagnose
from .prediction import given_draws, normal_draws
from .profile import Profile, Profiler
from .report import report
from .uncertainty import intervals_at, uncertainty_at

if TYPE_CHECKING:
    import pandas

    from ..._ensemble.result import Ensemble


class _ByName(dict):
    def __missing__(self, name: str) -> Any:
        raise UnknownNameError(unknown_name("name", name, self))


class Fit:
    """The most likely values, and how far to trust them.

    Names are as in `free`; an element of an array is "K.values[3]", and the value in one series
    is "K@pond1". If the fit did not converge, errors, intervals and correlations are NaN.

    Attributes:
        ok: whether the fit converged.
        parameters, standard_errors: a number for each name. Random draws are in `curve`.
        intervals: `(low, high)` for each name, at the confidence `level`, within the range.
        start_times: when the run of each series starts.
        scales: the scale of each output's error, and of each array that is smooth.
        errors: the name of each output's error distribution.
        log_likelihood: with any random effects integrated out, and without priors.
        method: the one that was used.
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
    method: str
    starts: int
    agreed: int
    failed: int
    run_count: int
    warnings: list[str]
    settings: Settings
    error: float

    def __init__(
        self, best: LocalSearch, searches: list[LocalSearch], limits: Limits, level: float
    ) -> None:
        objective, free = best.objective, best.objective.free
        self._best, self._limits, self._experiment = best, limits, objective.experiment
        self.level, self.start_times = level, dict(objective.experiment.start_times)
        self.ok, self.method, self.run_count = (
            best.status == "converged",
            limits.method,
            objective.runs,
        )
        self.starts, self.failed = len(searches), sum(c.status == "failed" for c in searches)
        self.agreed = agreeing(searches)
        self.errors = {name: family.name for name, family in self._experiment.families.items()}
        self._uncertainty, trust = uncertainty_at(best), 1.0 if self.ok else np.nan
        self._errors = self._uncertainty.errors * trust
        self._ends = intervals_at(best, self._uncertainty, level) * trust
        is_scale = np.char.startswith(free.keys, SCALE)
        self._shown = np.flatnonzero(free.is_estimated & ~is_scale & ~free.is_draw)
        self.parameters = self._by_name(best.at.values.tolist())
        self.standard_errors = self._by_name(self._errors.tolist())
        self.intervals = self._by_name([*map(tuple, self._ends.tolist())])
        scales = zip(free.keys[is_scale].tolist(), best.at.values[is_scale].tolist(), strict=True)
        self.scales = _ByName((key.removeprefix(SCALE), x) for key, x in scales)
        self.log_likelihood, count = self._likelihood_and_parameter_count()
        self.aic = 2 * (count - self.log_likelihood)
        self.warnings = diagnose(best, self._uncertainty, self.starts, self.agreed)
        self.settings, self.error = self._experiment.plan.settings, float("nan")

    @property
    def message(self) -> str:
        """Why the fit did not converge, with the remedy, or "ok"."""
        return "ok" if self.ok else self.warnings[0]

    @property
    def correlations(self) -> "pandas.DataFrame":
        import pandas

        names, own = pandas.Index(list(self.parameters)), np.ix_(self._shown, self._shown)
        values = self._uncertainty.correlations[own] * (1.0 if self.ok else np.nan)
        return pandas.DataFrame(values, index=names, columns=names)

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
        return pandas.DataFrame(columns | {"residual": best.objective.residuals(best.at)})

    @property
    def models(self) -> dict[str, Model]:
        """The fitted model of each series. A fitted start is not part of it; see `simulate`."""
        return _ByName({s.label: self._fitted(s)[0] for s in self._experiment.series})

    @property
    def model(self) -> Model:
        """The fitted model, if every series has the same."""
        every = self._experiment.series
        own = [
            {k: x.tolist() for k, x in self._values(s).items() if not k.startswith(START)}
            for s in every
        ]
        if any(values != own[0] for values in own):
            label = every[0].label
            raise InputError(f"The series have different models. Pick one: fit.models[{label!r}].")
        return self._fitted(every[0])[0]

    def simulate(self, times: Any = None, *, series: Any = None, **options: Any) -> Run:
        """Run the fitted model from the fitted start, by default over the times of the data.

        Random noise has its most likely draws as far as the data go, and new ones from there on.
        """
        chosen = self._series(series)
        model, start_values = self._fitted(chosen)
        options = {**self._experiment.options, **options}
        run = simulated(model, _times(chosen, times), start_values=start_values, **options)
        if not run.ok:
            raise SolverError(f"{type(model).__name__} failed. " + run.message)
        return run

    def draws(self, count: int = 200, *, series: Any = None, seed: int = 0) -> dict[str, Any]:
        """Values that are as plausible as the estimates, as members for `ebt.ensemble`."""
        self._require_optimum("draw around")
        values = normal_draws(self._best, self._uncertainty, check_count("count", count), seed)
        return self._members(self._series(series), values)

    def ensemble(
        self,
        times: Any = None,
        *,
        draws: Any = 200,
        changes: Mapping[str, Any] | None = None,
        series: Any = None,
        seed: int = 0,
        **options: Any,
    ) -> "Ensemble":
        """Runs that show how uncertain any output is, also beyond the data, for `plot.bands`.

        Each member has its own values of the unknowns, and after the data its own new noise.

        Args:
            draws: how many members to draw; or samples of a posterior, by name.
            changes: values of parameters for a scenario, in place of the fitted ones.
            options: those of `ebt.ensemble`.
        """
        from ..._ensemble.ensemble import ensemble

        chosen, changes = self._series(series), dict(changes or {})
        if hasattr(draws, "items"):
            members = self._members(chosen, given_draws(self._best, draws))
        else:
            members = self.draws(check_count("draws", draws), series=series, seed=seed)
        model, count = self._fitted(chosen)[0].replace(**changes), len(next(iter(members.values())))
        members = {k: x for k, x in members.items() if not {k, k.partition(".")[0]} & {*changes}}
        options = {**self._experiment.options, **options, "seed": seed}
        return ensemble(model, members or count, _times(chosen, times), **options)

    def curve(self, name: str, *, series: Any = None) -> "pandas.DataFrame":
        """The elements of an array or a `Table`, or the draws of noise, with their intervals."""
        import pandas

        experiment, free = self._experiment, self._best.objective.free
        key = f"{name}.values" if name in experiment.random else name
        key = with_sole_part(experiment.model, key)
        arrays = {k: x.ravel() for k, x in free.columns(self._series(series)).items() if x.ndim}
        if key not in arrays:
            raise UnknownNameError(unknown_name("estimated array", name, arrays))
        elements, forcing = np.flatnonzero(arrays[key] >= 0), key.partition(".")[0]
        times = getattr(getattr(experiment.model, forcing, None), "times", None)
        place = {"element": elements} if times is None else {"time": np.array(times)[elements]}
        return pandas.DataFrame(place | self._table(arrays[key][elements]))

    def profile(self, name: str, values: Any = None) -> Profile:
        """The profile likelihood of one parameter, at `values` or until its interval is found."""
        error, density = self.standard_errors[name], self._best.objective.density
        self._require_optimum("profile")
        column = density.free.names.index(name)
        if self._experiment.random and density.is_integrated[column]:
            raise InputError(f"{name} is integrated out with the noise, so it has no profile.")
        profiler = Profiler(self._best, column, self.level, self._limits)
        if values is None:
            profiler.explore(error)
        else:
            profiler.visit(values)
        return profiler.result()

    def to_pandas(self) -> "pandas.DataFrame":
        """One row for each parameter, and then for each random draw."""
        import pandas

        free = self._best.objective.free
        own = np.concatenate([self._shown, np.flatnonzero(free.is_draw)])
        return pandas.DataFrame({"parameter": [free.names[k] for k in own]} | self._table(own))

    def __repr__(self) -> str:
        return report(self, self._best)

    def _by_name(self, values: list[Any]) -> _ByName:
        return _ByName((self._best.objective.free.names[k], values[k]) for k in self._shown)

    def _table(self, columns: np.ndarray) -> dict[str, Any]:
        targets = self._best.objective.free.targets
        return {
            "estimate": self._best.at.values[columns],
            "standard_error": self._errors[columns],
            "low": self._ends[columns, 0],
            "high": self._ends[columns, 1],
            "unit": [targets[k].quantity.declaration.unit for k in columns],
        }

    def _likelihood_and_parameter_count(self) -> tuple[float, float]:
        """For AIC. A smooth curve counts as much as it bends to the data (Wood 2017, §6.11)."""
        density, at = self._best.objective.density, self._best.at
        free = density.free
        if self._experiment.random:
            unpenalised = sum(len(own.columns) - len(own.matrix) for own in density.penalties)
            count = np.sum(free.is_estimated & ~density.is_integrated) + unpenalised
            return self._best.height - float(density.log_prior(at.values)), float(count)
        count = free.is_estimated[list(density.scale_columns.values())].sum()
        moved = (
            self._uncertainty.leverage if density.penalties else free.is_estimated & free.is_in_run
        )
        return float(density.log_likelihood(at.values, at.means)), float(count + moved.sum())

    def _require_optimum(self, purpose: str) -> None:
        if not self.ok:
            raise SolverError(f"The fit did not converge, so there is no optimum to {purpose}.")

    def _series(self, label: object) -> Series:
        by_label = {series.label: series for series in self._experiment.series}
        if label is None and len(by_label) > 1:
            raise InputError(advice("Choose a series with `series=`: ") + ", ".join(by_label) + ".")
        if label is not None and label_of(label) not in by_label:
            raise InputError(unknown_name("series", label, filter(None, by_label)))
        return self._experiment.series[0] if label is None else by_label[label_of(label)]

    def _values(self, series: Series, values: np.ndarray | None = None) -> Arrays:
        values = self._best.at.values if values is None else values
        return self._experiment.of_model(self._best.objective.free.wholes(series, values))

    def _members(self, series: Series, values: np.ndarray) -> Arrays:
        wholes, own = self._values(series, values), self._values(series)
        if not own:
            raise InputError("The fit estimated nothing that changes a run, so all are alike.")
        found = {k: np.broadcast_to(wholes[k], (len(values), *x.shape)) for k, x in own.items()}
        met = {
            f"{name}.values": self._experiment.met(name, series) for name in self._experiment.random
        }
        return found | {key: found[key][:, own] for key, own in met.items()}

    def _fitted(self, series: Series) -> tuple[Model, Arrays]:
        """Its noise knows only the draws of this series, and makes new ones beyond them."""
        model, start = with_changes(self._experiment.model, self._values(series))
        for name in self._experiment.random:
            noise, met = getattr(model, name), self._experiment.met(name, series)
            model = model.replace(
                **{name: DrawnNoise(noise, noise.first + met[0], noise.values[met])}
            )
        return model, start


def experiment_of(fit: Fit) -> Experiment:
    return fit._experiment


def _times(series: Series, times: Any) -> Any:
    if times is not None and checked_times(times)[0] != series.plan.times[0]:
        raise InputError(f"The fitted run starts at {series.plan.times[0]:g}; so must the times.")
    return series.plan.times if times is None else times
