"""Generated life histories, held against the second solver: `python -m benchmarks.generated`."""

from .draws import STRUCTURES, Draw, draw
from .structures import TIMES
from .verdicts import Verdict, judge_gradient, judge_values

__all__ = ["STRUCTURES", "TIMES", "Draw", "Verdict", "draw", "judge_gradient", "judge_values"]
