"""`equilibrium`: the state that a model keeps, or to which it returns after each period."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..._engine.loop.outputs import output_of
from ..._errors import InputError, SolverError, UnknownNameError, unknown_name
from ..._model.blueprint import PopulationBlueprint
from ..._model.model import Model
from ..._model.numbers import as_floats, is_traced
from ..._model.species import SPECIES
from .. import report
from ..numerics.arrays import ONE, ZERO, Parameters, Vector
from ..numerics.derivatives import on_host
from ..periods import period_of
from ..structure import structure_of
from .balance import Balance, balance_of
from .balance_search import Guess, solve_balance, why_no_balance
from .distribution import cohorts_at
from .map_choice import period_map_of
from .map_search import solve_map, why_no_fixed_point
from .period_map import PeriodMap
from .search import Answer, Rank

if TYPE_CHECKING:
    import pandas


class Equilibrium(eqx.Module):
    """Outputs by name, as a run has them: `eq["food"]`, `eq["number"]`, `eq["birth_rate"]`.

    Where there is no positive equilibrium, it holds the one in which those that cannot invade
    are absent. Where the solver failed, it holds NaN.
    """

    _answer: Answer
    _parameters: Parameters
    _method: Balance | PeriodMap = eqx.field(static=True)
    _is_guessed: bool = eqx.field(static=True)

    @property
    def ok(self) -> Any:
        """Whether the solver came to an answer, be it that there is no positive equilibrium."""
        return self._answer.rank >= Rank.CLOSED

    @property
    def positive(self) -> Any:
        """Whether every population and variable is present."""
        return self._answer.rank >= Rank.SADDLE

    @property
    def absent(self) -> tuple[str, ...]:
        """The populations and variables that are zero."""
        return () if self._single().positive else self._method.absent(np.asarray(self._point))

    @property
    def period(self) -> float | None:
        """The time after which it returns, or None if the equilibrium is constant."""
        method = self._method
        return (
            None if isinstance(method, Balance) or method.structure.is_autonomous else method.period
        )

    @property
    def units(self) -> dict[str, str]:
        sources = self._method.structure.layout.sources
        return {name: sources[name].unit for name in self}

    @property
    def message(self) -> str:
        if self._single().positive:
            return "positive equilibrium"
        if not self.ok:
            explain = why_no_balance if isinstance(self._method, Balance) else why_no_fixed_point
            return "The solver found no equilibrium. " + explain(int(self._answer.trouble))
        absent = ", ".join(self.absent)
        if self._is_guessed:
            return f"equilibrium without {absent}"
        if self._method.structure.is_linear:
            return f"no positive equilibrium: nothing regulates the {absent}"
        return f"no positive equilibrium was found, and {absent} cannot invade"

    def as_start(self) -> dict[str, Any]:
        """The environment and the distribution, for `start=` of `simulate`."""
        if np.ndim(self._answer.rank):
            return jax.vmap(Equilibrium.as_start)(self)
        layout = self._method.structure.layout
        start = {name: self[name] for name in layout.variables}
        for name in layout.populations:
            start |= {name: self.cohorts(name)} if name else self.cohorts()
        return start

    def cohorts(self, population: str | None = None) -> dict[str, Any]:
        """A population's distribution as columns: number, each i-state and its width, stage."""
        method, population = self._method, self._method.structure.chosen(population)
        if np.ndim(self._answer.rank):
            return jax.vmap(lambda member: member.cohorts(population))(self)
        if isinstance(method, PeriodMap):
            return on_host(method.cohorts(population, self._point))
        return on_host(cohorts_at(method, population, self._parameters, self._point))

    def to_pandas(self, population: str | None = None) -> "pandas.DataFrame":
        """A population's cohorts, one to a row, leaving out the empty ones."""
        import pandas

        layout = population_of(self, population).layout
        table = pandas.DataFrame({n: np.asarray(x) for n, x in self.cohorts(layout.name).items()})
        if "stage" in table:
            table["stage"] = np.array(layout.stages)[table["stage"].to_numpy(int)]
        if layout.species:
            table[SPECIES] = np.array(layout.species)[table[SPECIES].to_numpy(int)]
        return table.loc[table["number"] > 0].reset_index(drop=True)

    def keys(self) -> list[str]:
        return list(dict.fromkeys(map(output_of, self._method.outputs)))

    def __getitem__(self, name: str) -> Any:
        if name not in self:
            raise UnknownNameError(unknown_name("output", name, self.keys()))
        columns, values = self._method.outputs, self._answer.values[..., self._method.size :]
        if name in columns:
            return values[..., columns.index(name)][()]
        return values[..., np.flatnonzero([output_of(column) == name for column in columns])]

    def __contains__(self, name: object) -> bool:
        return name in self._method.outputs or name in self.keys()

    def __iter__(self) -> Iterator[str]:
        return iter(self.keys())

    def __repr__(self) -> str:
        layout = self._method.structure.layout
        if is_traced(self):
            status = "traced"
        elif np.ndim(self._answer.rank):
            positive, failed = np.sum(self.positive), np.sum(~self.ok)
            status = f"{positive} of {np.size(self._answer.rank)} positive, {failed} failed"
        else:
            status = self.message
        every = f", every {report.number(self.period, layout.time_unit)}" if self.period else ""
        rows = [(name, report.number(self[name], unit)) for name, unit in self.units.items()]
        return report.lines(f"Equilibrium of {layout.name}{every}: {status}", rows)

    @property
    def _point(self) -> Vector:
        return self._answer.values[..., : self._method.size]

    def _single(self) -> "Equilibrium":
        if is_traced(self) or np.ndim(self._answer.rank):
            raise InputError(
                "This needs one plain equilibrium. Under jit or vmap, use .ok and .positive."
            )
        return self


def equilibrium(
    model: Model,
    *,
    guess: Mapping[str, Any] | Equilibrium | None = None,
    period: float | None = None,
    check: bool = True,
    **settings: Any,
) -> Equilibrium:
    """Find an equilibrium, stable or not. It composes with `jax.jit`, `vmap`, `grad` and `jacfwd`.

    Of several, one in which all are present and that is no saddle is preferred; `continuation`
    finds the others. For a model with pulses or periodic forcing it is the state at time 0, just
    after any pulse, that returns after each period.

    Args:
        guess: values of variables, totals or birth rates, or another equilibrium, from which the
            solver goes to the nearest equilibrium in place of searching.
        period: the period of forced parameters and of `env.time`.
        check: whether a failure raises `SolverError`. Under `jit` or `vmap` it cannot, so look at
            `ok` there.
        settings: fields of `Settings`, where the equilibrium takes a simulation: for a model with
            pulses, seasons, interactions or flows.
    """
    method, parameters = method_of(model, period, settings, guess)
    structure = method.structure
    answer = solve(method, parameters, guess)
    is_guessed = guess is not None and structure.has_constant_lives
    # One that can be invaded is no answer, unless it was asked for or nothing stops the invader.
    rank = answer.rank
    if is_guessed or structure.is_linear:
        rank = jnp.where(rank == Rank.INVADABLE, float(Rank.CLOSED), rank)
    values = answer.values * jnp.where(rank >= Rank.CLOSED, 1.0, jnp.nan)
    answer, parameters = on_host((answer._replace(values=values, rank=rank), parameters))
    found = Equilibrium(answer, _parameters=parameters, _method=method, _is_guessed=is_guessed)
    if check and not is_traced(found) and not found.ok:
        raise SolverError(f"{type(model).__name__}: " + found.message)
    return found


def method_of(
    model: Model, period: float | None, settings: Mapping[str, Any], guess: Any = None
) -> tuple[Balance | PeriodMap, Any]:
    """Also gives the vector of parameters that the method takes."""
    structure, parameters = structure_of(model)
    if not structure.has_constant_lives:
        # Settings that were chosen for a guess stay, since its slots must keep their meaning.
        known = guess._method if isinstance(guess, Equilibrium) else None
        is_same = known and known.structure is structure and period in (None, guess.period)
        if is_same and guess.period and structure.blueprint.has_own_pulses:
            is_same = period_of(structure, model, period) == guess.period
        if known and is_same and all(value is None for value in settings.values()):
            method, sides = known, guess._parameters[structure.size :]
        else:
            method, sides = period_map_of(structure, model, period, settings)
            sides = guess._parameters[structure.size :] if method is known else sides
        return method, (jnp if is_traced((parameters, sides)) else np).hstack([parameters, sides])
    if unused := [*settings, *(["period"] if period is not None else [])]:
        raise InputError(
            f"{unused[0]}= does not apply: {type(model).__name__} does not depend on time, so its "
            "equilibrium is computed from the life history, without a simulation."
        )
    return balance_of(structure), parameters


def population_of(found: Equilibrium, population: str | None) -> PopulationBlueprint:
    """The one that a user names, or the only one."""
    structure = found._single()._method.structure
    return structure.blueprint.populations[structure.chosen(population)]


def solve(method: Balance | PeriodMap, parameters: Any, guess: Any) -> Answer:
    """The best that the method's search finds, given a user's guess or None."""
    if isinstance(method, Balance):
        return solve_balance(method, parameters, _as_guess(method, guess))
    if guess is not None and not (isinstance(guess, Equilibrium) and guess._method is method):
        raise InputError(
            "Where a simulation gives the equilibrium, guess must be one of the same model at "
            "other parameter values, with the same period and settings."
        )
    point = np.full(method.size, np.nan) if guess is None else guess._point
    return solve_map(method, parameters, point)


def _as_guess(balance: Balance, guess: Any) -> Guess:
    point: Any = [np.nan] * balance.size
    if isinstance(guess, Equilibrium) and guess._method is balance:
        return Guess(point=guess._point, is_firm=ONE)
    if guess is not None and not isinstance(guess, Mapping | Equilibrium):
        raise InputError('guess must be a dict such as {"food": 0.12}, or an equilibrium.')
    given, structure, is_used = guess or {}, balance.structure, False
    for name in given:
        if name not in balance.outputs:
            raise InputError(f"guess: {unknown_name('value', name, balance.outputs)}")
        value, source = as_floats(given[name], f"The guess of {name}"), balance.layout.sources[name]
        places = [k for k in range(balance.first_birth) if balance.owners[k] == name]
        kinds = structure.kinds_of(str(source.population)) if source.kind == "births" else []
        is_negative = not is_traced(value) and np.any(value < 0)
        if value.shape or (is_negative and (kinds or balance.is_abundance[places].any())):
            raise InputError(
                f"The guess of {name} must be one number that it can take, not {value}."
            )
        for place in places:
            point[place] = value
        for kind in kinds:
            point[balance.first_birth + kind] = value / len(kinds)
        is_used |= bool(places or kinds)
    if given and not is_used:
        sources = balance.layout.sources
        names = [n for n in balance.outputs if n in balance.owners or sources[n].kind == "births"]
        raise InputError(
            f"A guess of {', '.join(given)} does not tell the solver where to start. Give some of "
            f"{', '.join(names)}."
        )
    point = jnp.stack(point) if is_traced(point) else np.array(point)
    return Guess(point=point, is_firm=ZERO if guess is None else ONE)
