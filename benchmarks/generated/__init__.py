"""Generated life histories, held against the second solver: `python -m benchmarks.generated`."""

from .draws import FAMILIES, STRUCTURES, Draw, draw
from .structures import TIMES
from .verdicts import Verdict, judge_gradient, judge_values

__all__ = [
    "FAMILIES",
    "STRUCTURES",
    "TIMES",
    "Draw",
    "Verdict",
    "draw",
    "judge_gradient",
    "judge_values",
]
