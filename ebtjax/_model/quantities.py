"""Decorators that give a model's methods a name in the environment and in the output."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, TypeVar

from .._errors import ModelError

Method = TypeVar("Method", bound=Callable[..., Any])
_MARK = "_ebtjax_quantity"


@dataclass(frozen=True)
class Quantity:
    kind: Literal["total", "derived", "interaction"]
    unit: str
    among: tuple[str, ...] = ()
    ranked_by: str | None = None
    sign: float = 1.0  # +1 sums over those ranked above or over predators, -1 over the opposite
    sized_by: str | None = None  # the i-state by which predators choose their prey
    kernel: str = ""

    @property
    def is_two_sided(self) -> bool:
        return self.kind == "interaction" and not (self.ranked_by or self.sized_by)


def total(unit: str = "") -> Callable[[Method], Method]:
    """Sum a method of `(self, i, env)` over the population.

    The sum is an output, in all and by stage, and any function can read it as `env.<name>`. One
    individual's own contribution is `i.<name>`.
    """
    return _marker(Quantity("total", unit))


def derived(unit: str = "") -> Callable[[Method], Method]:
    """Make a method of `(self, env)` an output that any function can read as `env.<name>`."""
    return _marker(Quantity("derived", unit))


def interaction(
    unit: str = "",
    *,
    among: str | tuple[str, ...] = (),
    above: str | None = None,
    below: str | None = None,
    prey: str | None = None,
    predators: str | None = None,
    kernel: str = "preference",
) -> Callable[[Method], Method]:
    """Sum a method of `(self, i, other, env)` over all others. Rates read it as `i.<name>`.

    With `above="height"` the method takes `(self, other, env)` and the sum runs over those who
    are taller, at the cost of a sort and not of a matrix; `below` is its mirror. `among` names the
    populations that the others come from, or is "all"; the default is the individual's own.

    With `prey="mass"` or `predators="mass"` the method takes `(self, other, env)` too, and each
    other is weighted by the predator's method `preference(self, ratio)`, or the one that `kernel`
    names. The ratio is the predator's mass over the prey's. The cost is in proportion to the
    number of cohorts.
    """
    if sum(map(bool, (above, below, prey, predators))) > 1:
        raise ModelError(
            "An interaction takes above= or below=, not both, or else one of prey= and predators=."
        )
    sources = (among,) if isinstance(among, str) else tuple(among)
    sign = -1.0 if below or prey else 1.0
    return _marker(
        Quantity("interaction", unit, sources, above or below, sign, prey or predators, kernel)
    )


def quantities_of(owner: object) -> dict[str, Quantity]:
    """The decorated methods. An override keeps the declaration that it inherits."""
    found: dict[str, Quantity] = {}
    for cls in reversed(type(owner).__mro__):
        found |= {n: getattr(v, _MARK) for n, v in vars(cls).items() if hasattr(v, _MARK)}
    return found


def _marker(quantity: Quantity) -> Callable[[Method], Method]:
    if not isinstance(quantity.unit, str):
        raise ModelError(f'Write the decorator with a unit, as @ebt.{quantity.kind}("unit").')

    def mark(method: Method) -> Method:
        setattr(method, _MARK, quantity)
        return method

    return mark
