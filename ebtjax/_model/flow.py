"""Individuals who move at a rate: infection, recovery, migration, tagging."""

from dataclasses import dataclass
from typing import Any

from .._errors import ModelError


@dataclass(frozen=True, kw_only=True, eq=False)
class Flow:
    """A steady move to another population, or to another state within one's own.

    Attributes:
        rate: a function of `(i, env)`, or its value; per individual and unit of time.
        to: the name of the population that they join; by default their own.
        arrival: a function of `(i, env)`, or its value; their i-states there, where those differ.
    """

    rate: Any
    to: str | None = None
    arrival: Any = None

    def __post_init__(self) -> None:
        if self.rate is None:
            raise ModelError("A Flow needs a rate, as in rate=lambda i, env: self.beta * env.ill.")
        if self.to is None and self.arrival is None:
            raise ModelError(
                'A Flow needs to="name" of another population, or arrival={"tag": 1.0} to change '
                "those who move within their own."
            )
