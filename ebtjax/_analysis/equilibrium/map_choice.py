"""Chooses a model's period map: its period, its settings and its boxes."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._model.model import Model
from ..._model.settings import Settings
from .. import periods, trials
from ..numerics.arrays import HostVector
from ..structure import Structure
from .boxes import boxes_for
from .period_map import PACES_IN_A_LIFE, PeriodMap, boxed_populations

_FEWEST_BOXES, _BOX_COUNTS = 16, (64, 128, 256)
_BOX_SHARE = 1 / 4  # of the error that boxes may have: the rest is for other parameter values

_cached_map = functools.lru_cache(maxsize=64)(PeriodMap)


def period_map_of(
    structure: Structure, model: Model, period: float | None, changes: Mapping[str, Any]
) -> tuple[PeriodMap, HostVector]:
    """Also gives the sides of its boxes, which follow the parameters."""
    period, names = periods.period_of(structure, model, period), boxed_populations(structure)
    Settings().replace(**changes)  # refuses unknown names and bad values
    pace, sides, span = 1, np.zeros(0), period
    if period is not None:
        settings = trials.periodic_settings(model, period, changes)
    elif names:
        settings, span = trials.settings_and_life_span(model, changes)
        pace = 2 ** max(round(math.log2(span / (settings.cycle or 0) / PACES_IN_A_LIFE)), 0)
    else:
        settings = trials.stationary_settings(model, changes)
        pace = max(max(_slots(structure, settings).values(), default=0) // PACES_IN_A_LIFE, 1)
    if names and span:
        is_stated = changes.get("capacity") is not None
        settings, sides = _with_boxes(structure, model, settings, span, is_stated)
    # The timetable does not hold the pulses whose times are parameters.
    intervals = periods.pulse_intervals(structure, model) * structure.blueprint.has_own_pulses
    pulses = sum(round((period or 0) / every) for every in intervals if every)
    given = vars(settings) | ({} if structure.blueprint.populations else {"capacity": None})
    frozen = tuple((n, tuple(x.items()) if isinstance(x, Mapping) else x) for n, x in given.items())
    return _cached_map(structure, period or settings.cycle, pace, pulses, frozen), sides


def _slots(structure: Structure, settings: Settings) -> dict[str, int]:
    slots, names = settings.capacity, structure.blueprint.populations
    return dict(slots) if isinstance(slots, Mapping) else dict.fromkeys(names, slots)


def _with_boxes(
    structure: Structure, model: Model, settings: Settings, span: float, is_stated: bool
) -> tuple[Settings, HostVector]:
    """As many boxes as the capacity if that is stated, and else as the cohorts of a run need."""
    slots, sides = _slots(structure, settings), []
    worlds = trials.settled_worlds(model, settings, span)
    allowed = _BOX_SHARE * trials.LUMPING_SHARE * min(settings.tolerance, Settings.tolerance)
    for name in boxed_populations(structure):
        own, seen = structure.blueprint.populations[name], [w.regimes(name) for w in worlds]
        counts = [max(slots[name], _FEWEST_BOXES)] if is_stated else _BOX_COUNTS
        tries = (boxes_for(own, seen, count) for count in counts)
        boxes = next(x for x, error in tries if error <= allowed or x.shape[1] == counts[-1])
        slots[name] = boxes.shape[1]
        sides.append(boxes.ravel())
    return settings.replace(capacity=slots), np.concatenate(sides)
