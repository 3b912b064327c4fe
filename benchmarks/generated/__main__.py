"""Holds the engine to the second solver on generated life histories.

The exit status is 1 if any run is ok and yet more than the tolerance off.
"""

import argparse
import functools
import sys
import time
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import ebtjax as ebt
from ebtjax._text import aligned

from . import FAMILIES, STRUCTURES, TIMES, Draw, Verdict, draw, judge_gradient, judge_values
from .verdicts import MAX_PIECES

_OUTCOMES = ("right", "wrong", "on an edge", "undecided", "refused")


def main(words: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.generated", description=__doc__)
    parser.add_argument("--count", type=int, default=40, help="how many draws")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--first", type=int, default=0, help="the first draw, to split a long job")
    parser.add_argument("--family", choices=FAMILIES, default="thresholds")
    parser.add_argument("--structure", action="append", choices=STRUCTURES, help="skip the others")
    parser.add_argument("--gradients", action="store_true", help="check a derivative as well")
    parser.add_argument("--show", type=int, metavar="DRAW", help="print one model and its check")
    parser.add_argument("--cycle", type=float, help="in place of the models' own")
    parser.add_argument("--capacity", type=int, help="in place of the models' own")
    parser.add_argument(
        "--max-pieces", type=int, help="of the second solver: 1024, or 0 for births in pulses only"
    )
    parser.add_argument("--max-error", type=float, help="ask for this, and judge by it")
    parser.add_argument(
        "--kept-in", type=Path, metavar="FOLDER", help="for the second solver's runs"
    )
    given = parser.parse_args(words)
    if given.count < 1 or min(given.seed, given.first, given.show or 0) < 0:
        parser.error("--count must be 1 or more, and --seed, --first and --show 0 or more.")
    ebt.configure()
    passed_on = ("cycle", "capacity", "max_pieces", "max_error")
    options = {name: x for name in passed_on if (x := getattr(given, name)) is not None}
    if given.show is not None:
        return _show(draw(given.seed, given.show, given.family), given.gradients, options)

    judges = {"values": functools.partial(judge_values, kept_in=given.kept_in)}
    judges |= {"gradient": judge_gradient} if given.gradients else {}
    verdicts: dict[tuple[str, str], list[Verdict]] = defaultdict(list)
    began = time.process_time()
    for position in range(given.first, given.first + given.count):
        drawn = draw(given.seed, position, given.family)
        for kind, judge in (
            judges.items() if drawn.structure in (given.structure or STRUCTURES) else ()
        ):
            verdict = judge(drawn, **options)
            verdicts[kind, drawn.structure].append(verdict)
            if verdict.outcome not in ("right", "refused"):
                print(f"draw {position}, {drawn.structure}: {_in_words(verdict)}", flush=True)
    for kind in judges:
        groups = {name: verdicts[kind, name] for name in STRUCTURES if verdicts[kind, name]}
        groups["all"] = [verdict for group in groups.values() for verdict in group]
        rows = [(kind, "draws", "refined", "by a finer run", *_OUTCOMES, "largest error", "causes")]
        rows += [_row(name, group) for name, group in groups.items()]
        print("", *aligned(rows, range(1, 10)), sep="\n")
    print(
        f"\n{time.process_time() - began:.0f} s of processor time. To see a draw, add --show DRAW."
        f"\nIts model is benchmarks.generated.draw({given.seed}, DRAW, {given.family!r}).model."
    )
    return int(any(v.outcome == "wrong" for group in verdicts.values() for v in group))


def _show(drawn: Draw, gradients: bool, options: dict[str, Any]) -> int:
    check = ebt.cross_check(drawn.model, TIMES, **{"max_pieces": MAX_PIECES, **options})
    print(drawn.model, check, sep="\n\n")
    verdicts = [judge_values(drawn, **options)]
    if gradients:
        verdicts.append(judge_gradient(drawn, **options))
        print(f"\nAlong the relative changes {drawn.direction}:\n{_in_words(verdicts[-1])}")
    return int(any(verdict.outcome == "wrong" for verdict in verdicts))


def _in_words(verdict: Verdict) -> str:
    return f"{verdict.outcome}, error {verdict.error:.1e} ± {verdict.doubt:.0e}; {verdict.detail}"


def _row(name: str, verdicts: list[Verdict]) -> tuple[str, ...]:
    counts = Counter(verdict.outcome for verdict in verdicts)
    causes = Counter(verdict.detail for verdict in verdicts if verdict.outcome == "refused")
    return (
        name,
        str(len(verdicts)),
        str(sum(verdict.refined for verdict in verdicts)),
        str(sum(verdict.judge == "finer run" for verdict in verdicts)),
        *(str(counts[outcome]) for outcome in _OUTCOMES),
        f"{max((v.error for v in verdicts if v.outcome in _OUTCOMES[:2]), default=0):.1e}",
        ", ".join(f"{cause} {count}" for cause, count in causes.most_common()),
    )


if __name__ == "__main__":
    sys.exit(main())
