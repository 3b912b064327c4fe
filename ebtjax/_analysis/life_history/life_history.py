"""`life_history`: what becomes of one individual, and of its line, in a constant environment."""

import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..._errors import InputError, SolverError, unknown_name
from ..._model.layout import PopulationLayout
from ..._model.model import Model
from ..._model.numbers import as_floats, is_traced
from .. import report
from ..numerics.arrays import HostMatrix
from ..numerics.derivatives import on_host
from ..structure import Structure, structure_of
from . import life_table
from .collocation import IN_EQUILIBRIUM, LifeOptions
from .integration import FAILURES
from .life_table import ByAge, ByKind
from .lotka import NO_ROOT, Arguments, Lineage, projector, solve_lotka
from .trajectory import Trajectory, refuse_hidden_jumps, trajectory

if TYPE_CHECKING:
    import pandas

_SAME_AGE = 1e-8  # an i-state "age" that is this near the time since birth is shown in its place
_JUST_AFTER = 1 + 1e-13  # keeps an age at a pulse from being rounded into the period before
_split = jax.jit(Lineage.split, static_argnums=0)


@runtime_checkable
class EquilibriumLike(Protocol):
    """An `Equilibrium`, which is built on life histories and so cannot be imported here."""

    @property
    def period(self) -> float | None: ...
    def as_start(self) -> dict[str, Any]: ...
    def __getitem__(self, name: str) -> Any: ...


class LifeHistory(eqx.Module):
    """An individual's life in a constant environment.

    Attributes:
        R0: the factor by which one generation replaces the last.
        growth_rate: the root of Lotka's equation; minus infinity if there are no offspring.
    """

    R0: Any
    growth_rate: Any
    _arguments: Arguments
    _lineage: Lineage = eqx.field(static=True)
    _kind: int = eqx.field(static=True)

    @property
    def multiplier(self) -> Any:
        """The factor of growth from one pulse period to the next, or else in a unit of time."""
        return on_host(jnp.exp(self.growth_rate * (self._structure.period or 1.0)))

    @property
    def generation_time(self) -> float:
        """The mean age of parents once the population has its stable distribution."""
        if self._concrete().R0 == 0:
            return np.nan
        shares, worth = self._eigenvectors()
        return float(worth @ self._offspring_matrix(power=1) @ shares / (worth @ shares))

    @property
    def age_at_stage(self) -> dict[str, float]:
        """The age on reaching each stage, or infinity."""
        steps, stages = self._life().steps, enumerate(self._layout.stages)
        return {n: float(np.min(steps.age[steps.stage >= k], initial=np.inf)) for k, n in stages}

    @property
    def at_death(self) -> dict[str, float]:
        """The expected age and i-states at death."""
        return self._by_name(life_table.expected_at_end(self._life(), limits_count=True))

    @property
    def at_first_reproduction(self) -> dict[str, float]:
        """The expected age and i-states at the first birth, of one that does not die before."""
        steps = self._life().steps
        oldest = float(steps.end_age[-1]) if len(steps.age) else 0.0
        life = self._life(until_birth=True, offspring_only=True, oldest=oldest)
        return self._by_name(life_table.expected_at_end(life, limits_count=False))

    @property
    def units(self) -> dict[str, str]:
        time = self._structure.layout.time_unit
        return {"age": time, **self._layout.units, "stable_distribution": report.per(time)}

    def derivatives(self, of: str = "growth_rate") -> dict[str, Any]:
        """The derivative of "growth_rate" or "R0" by each parameter and environment value."""
        if of not in ("R0", "growth_rate"):
            raise InputError(unknown_name("quantity", of, ("R0", "growth_rate")))
        lineage, structure = self._lineage, self._structure
        for kind in lineage.kinds:
            refuse_hidden_jumps(structure, self._life(kind).steps)
        slopes = jax.jacfwd(lambda arguments: solve_lotka(lineage, arguments)[0])(self._arguments)
        row = np.asarray(slopes)[int(of == "growth_rate")]
        by_given = dict(zip(lineage.given, row[structure.size :].tolist(), strict=True))
        return by_given | {name: row[place].tolist() for name, place in structure.places.items()}

    def to_pandas(self, ages: Any = None) -> "pandas.DataFrame":
        """The life by age, by default until one in 10,000 of those who breed is left.

        The columns are the i-states, `stage`, `survival`, `cumulative_offspring` (expected of a
        newborn), `reproductive_value` (1 at birth) and `stable_distribution`. That is a density
        over age, with `<i-state>_density` over each other i-state; with pulsed births it is the
        share of the age class among those of the same spawning pulse.
        """
        import pandas

        if not len(self._life().steps.age):
            raise InputError("Newborns are past a Limit already, so they have no life to tabulate.")
        ages = self._usual_ages() if ages is None else np.atleast_1d(as_floats(ages, "ages"))
        if ages.ndim != 1 or not ages.size or not np.all((ages >= 0) & np.isfinite(ages)):
            raise InputError("ages must be a list of finite numbers, none of them negative.")
        steps = self._life(youngest=ages.max()).steps
        at, layout = life_table.read(steps, ages), self._layout
        columns: dict[str, Any] = dict(zip(self._names, [ages, *at.states.T], strict=True))
        if layout.stages:
            columns["stage"] = np.where(at.alive, np.array(layout.stages)[steps.stage[at.row]], "")
        columns["survival"] = np.exp(-at.hazard)
        everyone = np.ones(len(self._structure.kinds))
        columns["cumulative_offspring"] = life_table.offspring_so_far(steps, at, everyone)
        return pandas.DataFrame(columns | (self._stable_columns(ages, at) if self.R0 > 0 else {}))

    def __repr__(self) -> str:
        layout = self._structure.layout
        time, name = layout.time_unit, self._layout.name
        rows = [("R0", report.number(self.R0))]
        rows.append(("growth rate", report.number(self.growth_rate, report.per(time))))
        if self._structure.period:
            span = report.number(self._structure.period, time)
            rows.append((f"multiplier in {span}", report.number(self.multiplier)))
        if not is_traced(self) and not np.ndim(self.R0):
            rows.append(("generation time", report.number(self.generation_time, time)))
            stages = list(self.age_at_stage.items())[1:]
            rows += [(f"age as {stage}", report.number(age, time)) for stage, age in stages]
            for event in ("first reproduction", "death"):
                for n, x in getattr(self, "at_" + event.replace(" ", "_")).items():
                    rows.append((f"{n} at {event}", report.number(x, self.units.get(n, ""))))
        return report.lines(f"Life history of {name + ' in ' if name else ''}{layout.name}", rows)

    @property
    def _structure(self) -> Structure:
        return self._lineage.structure

    @property
    def _layout(self) -> PopulationLayout:
        return self._structure.layout.populations[self._structure.kinds[self._kind].population]

    @property
    def _names(self) -> list[str]:
        """The time since birth is "age", unless the model has an i-state of that name."""
        return ["time_since_birth" if "age" in self._layout.units else "age", *self._layout.units]

    def _by_name(self, values: np.ndarray) -> dict[str, float]:
        named = dict(zip(self._names, values.tolist(), strict=True))
        if np.isclose(named.get("time_since_birth", np.nan), named["age"], rtol=_SAME_AGE, atol=0):
            del named["time_since_birth"]
        return named

    def _concrete(self) -> "LifeHistory":
        if is_traced(self) or np.ndim(self.R0):
            raise InputError(
                "Only R0, growth_rate and multiplier are available under jit, vmap and grad. Call "
                "life_history with plain values for the rest."
            )
        return self

    def _life(self, kind: int | None = None, **options: Any) -> Trajectory:
        key = np.asarray(self._concrete()._arguments).tobytes()
        own = self._kind if kind is None else kind
        return _trajectory(self._lineage, own, key, self._lineage.options._replace(**options))

    def _offspring_matrix(self, power: int = 0) -> HostMatrix:
        """Discounted offspring by their kind (rows) and their parent's (columns)."""
        kinds, rate = self._lineage.kinds, float(self.growth_rate)
        lives = [self._life(kind, discount=rate, offspring_only=True) for kind in kinds]
        return np.transpose([life_table.lifetime_offspring(x.steps, power)[kinds] for x in lives])

    def _eigenvectors(self) -> tuple[ByKind, ByKind]:
        """Each kind's share of births, and its reproductive value."""
        outer = np.asarray(projector(self._offspring_matrix()))
        return outer.sum(axis=1), outer.sum(axis=0)

    def _usual_ages(self) -> ByAge:
        steps, kinds = self._life().steps, len(self._structure.kinds)
        breeds = steps.nodes.gains[..., :kinds].any(axis=(1, 2)) | steps.end.offspring.any(axis=1)
        is_common = steps.hazard < steps.hazard[np.argmax(breeds)] + np.log(10_000)
        return np.linspace(0, steps.end_age[is_common][-1], 401)

    def _stable_columns(self, ages: ByAge, at: life_table.Reading) -> dict[str, ByAge]:
        structure, kinds, rate = self._structure, self._lineage.kinds, float(self.growth_rate)
        shares, worth = np.zeros((2, len(structure.kinds)))
        shares[kinds], worth[kinds] = self._eigenvectors()
        steps = self._life(discount=rate, offspring_only=True, youngest=ages.max()).steps
        value = life_table.offspring_to_come(steps, life_table.read(steps, ages), worth)
        own = structure.kinds[self._kind]
        peers = [k for k, x in enumerate(structure.kinds) if x == own._replace(birth_state=x[1])]
        total = sum(shares[k] * self._discounted_number(k, ages) for k in peers)
        with np.errstate(divide="ignore", invalid="ignore"):
            density = shares[self._kind] * np.exp(-at.hazard - rate * ages) / total
            columns = {"reproductive_value": value / worth[self._kind]}
            columns["stable_distribution"] = density
            for name, growth in zip(self._layout.growing, at.growth.T, strict=False):
                if not structure.period and name != "age":
                    columns[f"{name}_density"] = density / np.abs(growth)
        return columns

    def _discounted_number(self, kind: int, ages: ByAge) -> ByAge | float:
        """All who are alive for each birth now, or NaN if the old outlast the line's decline."""
        plain, rate = self._life(kind).steps, float(self.growth_rate)
        period = self._structure.period
        if not period and plain.alive[-1] and plain.nodes.deaths[-1, -1] + rate <= 0:
            return np.nan
        steps = self._life(kind, discount=rate).steps
        if not period:
            return steps.living.sum()
        count = int(steps.end_age[-1] / period) + 1
        classes = (ages * _JUST_AFTER % period)[:, None] + period * np.arange(count)
        hazards = life_table.read(steps, classes.ravel()).hazard.reshape(classes.shape)
        return np.exp(-hazards).sum(axis=1)


@functools.lru_cache(maxsize=32)
def _trajectory(lineage: Lineage, kind: int, arguments: bytes, options: LifeOptions) -> Trajectory:
    parameters, inputs = on_host(_split(lineage, np.frombuffer(arguments)))
    return trajectory(lineage.structure, kind, parameters, inputs, options)


def life_history(
    model: Model,
    environment: Mapping[str, Any] | EquilibriumLike | None = None,
    *,
    population: str | None = None,
    birth_state: int = 0,
    spawning: int = 0,
) -> LifeHistory:
    """Follow an individual in an environment that is held constant.

    `R0`, `growth_rate` and `multiplier` compose with `jax.jit`, `vmap`, `grad` and `jacfwd`.

    Args:
        environment: a value for each variable that individuals read, or an equilibrium. Totals
            that are left out are zero, as for a population that is still rare.
        population: which one, if the model has several.
        birth_state, spawning: the newborn whose ages and states are reported, where there are
            several states at birth or several spawning pulses in a period. R0 and the growth
            rate take all of them into account.
    """
    structure, parameters = structure_of(model)
    population = structure.chosen(population)
    populations = structure.lineages[population]
    _refuse_changing_lives(structure, populations)
    given = _given(structure, populations, environment)
    lineage = Lineage(structure=structure, populations=populations, given=tuple(given))
    if isinstance(environment, EquilibriumLike):
        lineage = lineage._replace(options=lineage.options._replace(creep=IN_EQUILIBRIUM.creep))
    values = [parameters, *given.values()]
    arguments: Any = (jnp if is_traced(values) else np).hstack(values)
    kind = _choose_kind(structure, population, birth_state, spawning)
    (R0, rate), status = on_host(solve_lotka(lineage, arguments))
    if not is_traced(rate) and np.isnan(rate):
        reason = FAILURES.get(int(status), NO_ROOT)
        raise SolverError(f"{type(model).__name__} has no growth rate here. {reason}")
    return LifeHistory(R0=R0, growth_rate=rate, _arguments=arguments, _lineage=lineage, _kind=kind)


def _choose_kind(structure: Structure, population: str, birth_state: int, spawning: int) -> int:
    kinds = structure.kinds_of(population)
    states = structure.blueprint.populations[population].birth_states
    choices = {"birth_state": (birth_state, states), "spawning": (spawning, len(kinds) // states)}
    for name, (chosen, count) in choices.items():
        if chosen not in range(count):
            raise InputError(f"{name} counts from 0 to {count - 1}, so it cannot be {chosen!r}.")
    return kinds[int(spawning) * states + int(birth_state)]


def _refuse_changing_lives(structure: Structure, populations: tuple[str, ...]) -> None:
    blueprint, name = structure.blueprint, structure.layout.name
    instead = "Use ebt.growth_rate, ebt.equilibrium or ebt.stability."
    if structure.beyond_one_life:
        raise InputError(
            f"{name} has {structure.beyond_one_life}, which one life history cannot "
            f"follow. {instead}"
        )
    if blueprint.forced:
        raise InputError(
            f"A life history needs a constant environment, but {next(iter(blueprint.forced))} "
            "varies in time. Set it to one value, or use ebt.growth_rate."
        )
    if "time" in structure.behind(structure.read_by(populations)):
        raise InputError(
            f"A life history needs a constant environment, but the individuals of {name} read "
            f"env.time. {instead}"
        )
    if any(pulse.to is not None for pulse in blueprint.pulses):
        raise InputError(
            f"{name} moves individuals between populations, so they share no one life history. "
            f"{instead} Or write the move as a stage."
        )
    if structure.firings and any(blueprint.populations[own].continuous for own in populations):
        raise InputError(
            f"In {name} individuals are born between pulses, so each meets the pulses at other "
            f"ages and they share no one life history. {instead}"
        )


def _given(structure: Structure, populations: tuple[str, ...], environment: Any) -> dict[str, Any]:
    """The values behind all that these populations read."""
    sources, read = structure.layout.sources, structure.read_by(populations)
    if isinstance(environment, EquilibriumLike):
        if environment.period is not None:
            raise InputError(
                "This equilibrium changes within its period, so it is no constant environment. "
                "For the growth rate of a rare population in one that repeats, use ebt.growth_rate."
            )
        environment = {n: environment[n] for n in structure.behind(read)}
    environment = {} if environment is None else environment
    if not isinstance(environment, Mapping):
        raise InputError('The environment must be a dict such as {"food": 0.2}, or an equilibrium.')
    for name in environment:
        if name not in sources or name == "time":
            raise InputError(unknown_name("value of the environment", name, list(sources)[1:]))
    needed, given = structure.behind(read, known=environment), {}
    for name in (name for name in sources if name in needed):
        if name not in environment and sources[name].kind == "variable":
            raise InputError(f'Individuals read {name}, so give its value: {{"{name}": ...}}.')
        value = given[name] = as_floats(environment.get(name, 0.0), f"The environment's {name}")
        if value.shape:
            raise InputError(f"The environment's {name} must be one number. Use jax.vmap for many.")
        may_be_negative = sources[name].kind != "variable" or name in structure.layout.signed
        if not is_traced(value) and not (np.isfinite(value) and (value >= 0 or may_be_negative)):
            raise InputError(f"The environment's {name} cannot be {value}.")
    return given
