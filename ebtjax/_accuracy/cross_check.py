"""`cross_check`: solves a model a second way, and says where and by how much a run differs."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from .._engine.run import Run, curves_of
from .._engine.simulate import simulate
from .._engine.state import State
from .._errors import InputError, UnknownNameError, advice, check_count, unknown_name
from .._model.model import Model
from .._model.numbers import is_traced
from .._model.probe import blueprint_of
from .._model.settings import Settings
from .._text import aligned, listed, paragraph
from .second_solver.extrapolation import Reference, reference_solution
from .second_solver.system import FEWEST_PIECES, Problem

if TYPE_CHECKING:
    import pandas

_AIM = 0.1  # of max_error: the accuracy at which the second solver stops refining
_MOST_PIECES = 4096
_MOST_COSTLY_PIECES = 384  # where each meets all others, or sets off pulses of its own


class _Outputs(dict[str, np.ndarray]):
    def __missing__(self, name: str) -> np.ndarray:
        raise UnknownNameError(unknown_name("output", name, self))


@dataclass(frozen=True)
class CrossCheck:
    """A run beside the second solver's solution of the same model.

    An error is the largest deviation over time, as a share of the reference's largest magnitude.

    Attributes:
        run: the run that was checked.
        reference: the second solver's values by output, with one for each of `times`.
        errors: the run's, by output; infinite if it failed. `error` is the largest.
        accuracies: the second solver's estimate of its own error. `accuracy` is the largest.
        pieces: into how many groups it cut continuous births and cohorts with a width.
    """

    run: Run
    reference: Mapping[str, np.ndarray]
    accuracies: dict[str, float]
    max_error: float
    pieces: int
    _scales: dict[str, float]

    @property
    def times(self) -> np.ndarray:
        return self.run.times

    @property
    def errors(self) -> dict[str, float]:
        return {name: float(self._deviations(name).max()) for name in self.accuracies}

    @property
    def error(self) -> float:
        return max(self.errors.values())

    @property
    def accuracy(self) -> float:
        return max(self.accuracies.values())

    @property
    def worst_output(self) -> str:
        """The output in which the run differs most."""
        errors = self.errors
        return max(errors, key=errors.__getitem__)

    @property
    def worst_time(self) -> float:
        """When it does so."""
        return self._row(self.worst_output)["time"]

    @property
    def ok(self) -> bool:
        """Whether the run succeeded, and is within `max_error` of the second solver."""
        return bool(self.run.ok) and self.error <= self.max_error

    @property
    def message(self) -> str:
        """The verdict in words, with what to do if it is not `ok`."""
        if not self.run.ok:
            return f"The run fails, so only the reference has values. {self.run.message}"
        if self.ok:
            return f"The run agrees with the second solver to within {self.max_error:g}."
        rows = [self._row(name) for name, error in self.errors.items() if error > self.max_error]
        certain = [row for row in rows if row["error"] > self.max_error + row["accuracy"]]
        if not certain:
            return (
                f"The two differ by more than {self.max_error:g} in "
                f"{listed(row['output'] for row in rows)}, but the second solver is not accurate "
                f"enough to say that the run is wrong. Raise max_pieces above "
                f"{2 * max(self.pieces, FEWEST_PIECES)}, or check a shorter run."
            )
        row = max(certain, key=lambda row: row["error"])
        return (
            f"The run is off by more than {self.max_error:g}: at time {row['time']:g}, "
            f"{row['output']} is {row['run']:.6g} where the second solver finds "
            f"{row['reference']:.6g}. Ask the run for a smaller error, or shorten its cycle."
        )

    def to_pandas(self) -> "pandas.DataFrame":
        """For each output: its error, the reference's accuracy, and both values where worst."""
        import pandas

        return pandas.DataFrame([self._row(name) for name in self.accuracies])

    def __repr__(self) -> str:
        table = [("output", "error", "accuracy", "at time", "run", "reference")]
        for row in map(self._row, self.accuracies):
            figures = [f"{row[key]:.1e}" for key in ("error", "accuracy")]
            figures += [f"{row[key]:.6g}" for key in ("time", "run", "reference")]
            table.append((row["output"], *figures))  # pyright: ignore[reportArgumentType]
        heading = (
            f"{type(self.run.model).__name__} against the second solver: error {self.error:.1e}"
        )
        return "\n".join([heading, *aligned(table, range(1, 6)), paragraph(self.message)])

    def _deviations(self, name: str) -> np.ndarray:
        ours, theirs = np.asarray(self.run[name], float), self.reference[name]
        # Both may leave a value undefined, such as the mean length of nobody.
        is_same = (ours == theirs) | (np.isnan(ours) & np.isnan(theirs))
        with np.errstate(divide="ignore", invalid="ignore"):
            deviations = np.abs(ours - theirs) / self._scales[name]
        return np.where(is_same, 0.0, np.where(np.isnan(deviations), np.inf, deviations))

    def _row(self, name: str) -> dict[str, Any]:
        deviations = self._deviations(name)
        worst = np.unravel_index(np.argmax(deviations), deviations.shape)
        return {
            "output": name,
            "error": float(deviations[worst]),
            "accuracy": self.accuracies[name],
            "time": float(self.times[worst[0]]),
            "run": float(np.asarray(self.run[name])[worst]),
            "reference": float(self.reference[name][worst]),
        }


def cross_check(
    model: Model,
    times: Any,
    *,
    start: State | Mapping[str, Any] | None = None,
    max_error: float | None = None,
    outputs: Sequence[str] | None = None,
    max_pieces: int | None = None,
    **options: Any,
) -> CrossCheck:
    """Hold `simulate(model, times, start=start, **options)` against a second, independent solver.

    That solver follows identical individuals along their own paths, with an adaptive ODE solver
    that stops at every threshold. It cuts continuous births into many small pulses, and
    extrapolates from ever finer ones. It takes seconds to minutes.

    Args:
        max_error: the largest error that is `ok`; by default the run's `tolerance`. The run is
            refined to it, unless the call states a cycle.
        outputs: those to judge; by default all.
        max_pieces: refining stops before the small pulses, and the slices of cohorts with a width,
            exceed this number: by default 4096, and fewer with flows, many species, a two-sided
            interaction or pulses that individuals set off.
        options: any others of `simulate`, such as `cycle`, `capacity` and `seed`.
    """
    if max_error is not None and not (isinstance(max_error, Real) and 0 < max_error < 1):
        raise InputError(
            advice("`max_error` is a relative error between 0 and 1, ")
            + f"such as 1e-3, not {max_error!r}."
        )
    if max_pieces is not None:
        max_pieces = check_count("max_pieces", max_pieces)
    if is_traced((model, start, options, jax.numpy.zeros(()))):
        raise InputError("A cross-check cannot run under jit, vmap or grad. Call it outside them.")
    options.setdefault("check", False)
    if options.get("cycle") is None and options.get("settings") is None:
        options["max_error"] = max_error
    run = simulate(model, times, start=start, outputs=outputs, **options)
    histogram = options.get("histogram") or {}
    names = curves_of(run) + [f"{n}_histogram" for n in histogram]
    if not names:
        raise InputError("outputs must name at least one output to judge.")
    if max_error is None:
        tolerance = run.settings.tolerance
        max_error = tolerance if tolerance < 1 else Settings().tolerance
    problem = Problem(
        model=model,
        times=np.asarray(times),
        start=start.as_start() if isinstance(start, State) else start or {},
        time_scale=run.settings.cycle or math.inf,
        seed=int(run.seed),
        histogram=histogram,
    )
    found = reference_solution(problem, names, _AIM * max_error, max_pieces or _most_pieces(model))
    return held_against(run, found, names, float(max_error))


def held_against(run: Run, found: Reference, names: list[str], max_error: float) -> CrossCheck:
    reference = _Outputs({name: found.values[name] for name in names})
    for output in filter(run.species, run.keys()):
        reference[output] = np.stack([found.values[n] for n in curves_of(run, [output])], axis=-1)
    accuracies = {name: float(found.accuracies[name]) for name in names}
    scales = _scales(run.model, found.values)
    return CrossCheck(run, reference, accuracies, max_error, found.pieces, scales)


def _scales(model: Model, values: Mapping[str, np.ndarray]) -> dict[str, float]:
    """Each output's largest magnitude. An empty stage is measured by its population."""
    scales = {n: float(np.abs(x[np.isfinite(x)]).max(initial=0.0)) for n, x in values.items()}
    blueprint = blueprint_of(model)
    layout = blueprint.layout
    for name, source in layout.sources.items():
        if source.stage is not None:
            whole, least = layout.whole_of(name), blueprint.least_stage(str(source.population))
            for part, column in zip(layout.columns(name), layout.columns(whole), strict=True):
                scales[part] = max(scales[part], least * scales[column]) or scales[column]
    return scales


def _most_pieces(model: Model) -> int:
    blueprint = blueprint_of(model)
    layouts = blueprint.layout.populations.values()
    has_pairs = any(q.is_two_sided for own in layouts for q in own.quantities.values())
    if has_pairs or any(own.positions("trigger") for own in layouts):
        return _MOST_COSTLY_PIECES
    species = max((len(own.species) for own in layouts), default=0) or 1
    return _MOST_PIECES // species // (4 if blueprint.entered else 1)
