"""The result of `attractors`."""

import collections
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .._errors import InputError, UnknownNameError, advice, unknown_name
from .series import FAILED, IRREGULAR, UNDECIDED, Behaviour

if TYPE_CHECKING:
    import pandas

_DISTINCT = 5  # resolutions: two attractors that are this far apart are not the same


@dataclass(frozen=True, eq=False, repr=False)
class Attractors:
    """Where each member ends up. `result["food"]` has an output's own `verdict`, `minimum`,
    `maximum`, `mean` and `period`, each with an entry for every member.

    Attributes:
        verdict: "extinct", "steady", "cycling", "irregular", "undecided" or "failed".
        period: of those that cycle, and otherwise NaN.
        parameters, labels: the members' values, and their columns of text.
        direction: "up" or "down" in a sweep with `carry`; otherwise None.
        message: the first failure in words, or "ok".
        error, refined: as in an ensemble. A member that cannot reach `max_error` keeps its values.
    """

    verdict: np.ndarray
    period: np.ndarray
    parameters: Mapping[str, np.ndarray]
    labels: Mapping[str, np.ndarray]
    direction: np.ndarray | None
    units: Mapping[str, str]
    model_name: str
    resolution: float
    message: str
    _outputs: Mapping[str, Behaviour]
    error: np.ndarray
    refined: np.ndarray
    max_error: float | None

    @property
    def inaccuracy(self) -> str:
        """In words, how many members fall short of `max_error`; empty if none does."""
        short = self.error[self.ok & (self.error > (self.max_error or np.inf))]
        if not short.size:
            return ""
        return (
            f"{short.size} of {len(self)} members did not reach an error of {self.max_error:g} "
            f"within the budget of work, but up to {short.max():.1e}. "
            + advice("An irregular one needs a longer `duration=`, any other a higher `max_work=`.")
        )

    @property
    def ok(self) -> np.ndarray:
        """For each member, whether its run went through."""
        return self.verdict != FAILED

    @property
    def hysteresis(self) -> np.ndarray:
        """For each member, whether the other direction settled on another attractor there."""
        if self.direction is None:
            raise InputError("Hysteresis shows in a sweep up and down. Pass carry=True.")
        differs = np.zeros(len(self), bool)
        for own in self._outputs.values():
            size = np.fmax(np.abs(own.minimum), np.abs(own.maximum))
            margin = _DISTINCT * self.resolution * np.fmax(size, size[::-1])
            # A series that is dying out, or has no period, has no range that can be compared.
            is_sharp = np.isin(own.verdict, ("steady", "cycling"))
            is_apart = [np.abs(x - x[::-1]) > margin for x in (own.minimum, own.maximum)]
            differs |= (own.verdict != own.verdict[::-1]) | (is_sharp & np.any(is_apart, axis=0))
        is_known = ~np.isin(self.verdict, (UNDECIDED, FAILED))
        return differs & is_known & is_known[::-1]

    def keys(self) -> list[str]:
        return list(self._outputs)

    def to_pandas(self) -> "pandas.DataFrame":
        """One row for each member."""
        import pandas

        columns: dict[str, Any] = {"member": np.arange(len(self)), **self.labels}
        columns |= {name: x for name, x in self.parameters.items() if np.ndim(x) == 1}
        if self.direction is not None:
            columns |= {"direction": self.direction, "hysteresis": self.hysteresis}
        # A model may have a parameter called period.
        columns |= {"verdict": self.verdict, "cycle_period": self.period}
        columns |= {} if self.max_error is None else {"estimated_error": self.error}
        for name, own in self._outputs.items():
            columns |= {f"{name}_{field}": x for field, x in own._asdict().items()}
        return pandas.DataFrame(columns)

    def __getitem__(self, name: str) -> Behaviour:
        if name not in self._outputs:
            raise UnknownNameError(unknown_name("output", name, self._outputs))
        return self._outputs[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._outputs)

    def __len__(self) -> int:
        return len(self.verdict)

    def __repr__(self) -> str:
        counts = collections.Counter(self.verdict.tolist())
        tally = ", ".join(f"{count} {verdict}" for verdict, count in counts.most_common())
        lines = [f"Attractors of {self.model_name}: {tally}"]
        lines[0] += f"; {self.refined.sum()} refined" if self.refined.any() else ""
        if self.direction is not None and self.hysteresis.any():
            name, values = next(iter(self.parameters.items()))
            both = values[self.hysteresis]
            lines.append(f"  hysteresis at {name} from {both.min():.4g} to {both.max():.4g}")
        if UNDECIDED in counts:
            lines.append("  undecided: still changing. Lengthen the transient or the duration.")
        if IRREGULAR in counts:
            lines.append("  irregular: no period fits five times into the duration.")
        if FAILED in counts:
            lines.append(f"  failed: {self.message}")
        return "\n".join(lines)
