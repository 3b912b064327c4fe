"""The result of `life_history`."""

import functools
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..._errors import InputError, unknown_name
from ..._model.layout import PopulationLayout
from ..._model.numbers import as_floats, is_traced
from .. import report
from ..numerics.derivatives import on_host
from . import life_table
from .collocation import Terms
from .lotka import PATIENCE, Lineage, projector, renewal
from .trajectory import Life, record, refuse_hidden_jumps

if TYPE_CHECKING:
    import pandas

_split = jax.jit(Lineage.split, static_argnums=0)


class LifeHistory(eqx.Module):
    """An individual's life in a constant environment.

    Attributes:
        R0: the factor by which one generation replaces the last.
        growth_rate: the root of Lotka's equation; minus infinity if there are no offspring.
    """

    R0: Any
    growth_rate: Any
    _values: Any
    _lineage: Lineage = eqx.field(static=True)
    _kind: int = eqx.field(static=True)

    @property
    def multiplier(self) -> Any:
        """The factor of growth from one pulse period to the next, or else in a unit of time."""
        return on_host(jnp.exp(self.growth_rate * (self._lineage.scope.period or 1.0)))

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
        stages = self._layout.stages
        return dict(
            zip(stages, life_table.first_ages(self._life().steps, len(stages)), strict=True)
        )

    @property
    def at_death(self) -> dict[str, float]:
        """The expected age and i-states at death."""
        return self._by_name(life_table.expected_at_end(self._life(), limits_count=True))

    @property
    def at_first_reproduction(self) -> dict[str, float]:
        """The expected age and i-states at the first birth, of one that does not die before."""
        steps = self._life().steps
        oldest = life_table.last_age(steps) if len(steps.age) else 0.0
        life = self._life(until_birth=True, offspring_only=True, oldest=oldest)
        return self._by_name(life_table.expected_at_end(life, limits_count=False))

    @property
    def units(self) -> dict[str, str]:
        time = self._lineage.scope.blueprint.layout.time_unit
        return {"age": time, **self._layout.units, "stable_distribution": report.per(time)}

    def derivatives(self, of: str = "growth_rate") -> dict[str, Any]:
        """The derivative of "growth_rate" or "R0" by each parameter and environment value."""
        if of not in ("R0", "growth_rate"):
            raise InputError(unknown_name("quantity", of, ("R0", "growth_rate")))
        lineage, scope = self._lineage, self._lineage.scope
        for kind in lineage.kinds:
            refuse_hidden_jumps(scope, self._life(kind).steps)
        slopes = jax.jacfwd(lambda values: renewal(lineage, values, ())[0])(self._values)
        row = np.asarray(slopes)[int(of == "growth_rate")]
        by_given = dict(zip(lineage.given, row[scope.size :].tolist(), strict=True))
        return by_given | {name: row[place].tolist() for name, place in scope.positions.items()}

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
            columns["stage"] = np.where(
                at.is_alive, np.array(layout.stages)[steps.stage[at.row]], ""
            )
        columns["survival"] = np.exp(-at.hazard)
        everyone = np.ones(steps.offspring.shape[1])
        columns["cumulative_offspring"] = life_table.offspring_so_far(steps, at, everyone)
        return pandas.DataFrame(columns | (self._stable_columns(ages, at) if self.R0 > 0 else {}))

    def __repr__(self) -> str:
        layout = self._lineage.scope.blueprint.layout
        time, name = layout.time_unit, self._layout.name
        rows = [("R0", report.number(self.R0))]
        rows.append(("growth rate", report.number(self.growth_rate, report.per(time))))
        if self._lineage.scope.period:
            span = report.number(self._lineage.scope.period, time)
            rows.append((f"multiplier in {span}", report.number(self.multiplier)))
        if not is_traced(self) and not np.ndim(self.R0):
            rows.append(("generation time", report.number(self.generation_time, time)))
            stages = list(self.age_at_stage.items())[1:]
            rows += [(f"age as {stage}", report.number(age, time)) for stage, age in stages]
            for event in ("first reproduction", "death"):
                values = getattr(self, "at_" + event.replace(" ", "_")).items()
                rows += [
                    (f"{n} at {event}", report.number(x, self.units.get(n, ""))) for n, x in values
                ]
        return report.lines(f"Life history of {name + ' in ' if name else ''}{layout.name}", rows)

    @property
    def _layout(self) -> PopulationLayout:
        scope = self._lineage.scope
        return scope.blueprint.layout.populations[scope.kinds[self._kind].population]

    @property
    def _names(self) -> list[str]:
        """The time since birth is "age", unless the model has an i-state of that name."""
        return ["time_since_birth" if "age" in self._layout.units else "age", *self._layout.units]

    def _by_name(self, values: np.ndarray) -> dict[str, float]:
        named = dict(zip(self._names, values.tolist(), strict=True))
        if np.isclose(named.get("time_since_birth", np.nan), named["age"], rtol=1e-8, atol=0):
            del named["time_since_birth"]
        return named

    def _concrete(self) -> "LifeHistory":
        if is_traced(self) or np.ndim(self.R0):
            raise InputError(
                "Only R0, growth_rate and multiplier are available under jit, vmap and grad. Call "
                "life_history with plain values for the rest."
            )
        return self

    def _life(self, kind: int | None = None, **terms: Any) -> Life:
        values = np.asarray(self._concrete()._values).tobytes()
        own = self._kind if kind is None else kind
        return _recorded(self._lineage, own, values, Terms(patience=PATIENCE, **terms))

    def _offspring_matrix(self, power: int = 0) -> np.ndarray:
        """Discounted offspring by their kind (rows) and their parent's (columns)."""
        kinds, rate = self._lineage.kinds, float(self.growth_rate)
        lives = [self._life(kind, discount=rate, offspring_only=True) for kind in kinds]
        return np.transpose([life_table.lifetime_offspring(x.steps, power)[kinds] for x in lives])

    def _eigenvectors(self) -> tuple[np.ndarray, np.ndarray]:
        """Each kind's share of births, and its reproductive value."""
        outer = np.asarray(projector(self._offspring_matrix()))
        return outer.sum(axis=1), outer.sum(axis=0)

    def _usual_ages(self) -> np.ndarray:
        steps = self._life().steps
        kinds = steps.offspring.shape[1]
        breeds = steps.gains[..., :kinds].any(axis=(1, 2)) | steps.offspring.any(axis=1)
        is_common = steps.hazard < steps.hazard[np.argmax(breeds)] + np.log(1e4)
        return np.linspace(0, (steps.age + steps.length)[is_common][-1], 401)

    def _stable_columns(self, ages: np.ndarray, at: life_table.Reading) -> dict[str, Any]:
        scope, kinds, rate = self._lineage.scope, self._lineage.kinds, float(self.growth_rate)
        shares, worth = np.zeros((2, len(scope.kinds)))
        shares[kinds], worth[kinds] = self._eigenvectors()
        steps = self._life(discount=rate, offspring_only=True, youngest=ages.max()).steps
        value = life_table.offspring_to_come(steps, life_table.read(steps, ages), worth)
        own = scope.kinds[self._kind]
        peers = [k for k in scope.kinds_of(own.population) if scope.kinds[k].firing == own.firing]
        total = sum(shares[k] * self._discounted_number(k, ages) for k in peers)
        with np.errstate(divide="ignore", invalid="ignore"):
            density = shares[self._kind] * np.exp(-at.hazard - rate * ages) / total
            columns = {
                "reproductive_value": value / worth[self._kind],
                "stable_distribution": density,
            }
            for name, growth in zip(self._layout.growing, at.growth.T, strict=False):
                if not scope.period and name != "age":
                    columns[f"{name}_density"] = density / np.abs(growth)
        return columns

    def _discounted_number(self, kind: int, ages: np.ndarray) -> Any:
        """All who are alive for each birth now, or NaN if the old outlast the line's decline."""
        plain, rate, period = (
            self._life(kind).steps,
            float(self.growth_rate),
            self._lineage.scope.period,
        )
        if not period and plain.alive[-1] and plain.deaths[-1, -1] + rate <= 0:
            return np.nan
        steps = self._life(kind, discount=rate).steps
        if not period:
            return steps.living.sum()
        count = int(life_table.last_age(steps) / period) + 1
        classes = (ages * (1 + 1e-13) % period)[:, None] + period * np.arange(count)
        return (
            np.exp(-life_table.read(steps, classes.ravel()).hazard).reshape(-1, count).sum(axis=1)
        )


@functools.lru_cache(maxsize=32)
def _recorded(lineage: Lineage, kind: int, values: bytes, terms: Terms) -> Life:
    parameters, inputs = map(np.asarray, _split(lineage, np.frombuffer(values)))
    return record(lineage.scope, kind, parameters, inputs, terms)
