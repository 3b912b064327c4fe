"""Keeps the number of groups within bounds, where each of them founds others all the time.

Groups in one cell of a lattice become one, at their mean. That loses the variance within a cell,
an error of second order like that of the pieces, and finer runs allow more groups.
"""

from collections.abc import Collection

import numpy as np

from .groups import WHOLE, Groups, chosen

_ROUNDING = 1e-9  # of an i-state's range: groups that differ by less are identical
_COARSER = 2**0.25


def pooled(groups: Groups, most: int, constants: Collection[str]) -> tuple[Groups, bool]:
    """No more than `most` groups if it can be, and whether any that differed were merged.

    Those of different `constants`, such as flags and species, stay apart.
    """
    groups = _in_cells(groups, _cells(groups, _ROUNDING, ()), are_identical=True)
    if len(groups.alive) <= most:
        return groups, False
    size = 1 / most
    while (cells := _cells(groups, size, constants)).max() >= most and size < 1:
        size *= _COARSER
    return _in_cells(groups, cells, are_identical=False), True


def _cells(groups: Groups, size: float, constants: Collection[str]) -> np.ndarray:
    """Numbers each group's cell. It is a box in the i-states and in their ranks, so that it is
    small both where groups are few and where they crowd."""
    keys = [groups.stage, *groups.holds.values()]
    for name, x in groups.state.items():
        level = np.round(x / (_ROUNDING * (np.abs(x).max(initial=0.0) or 1.0)))
        if name in constants or size == _ROUNDING:
            keys.append(level)
        else:
            distinct, rank = np.unique(level, return_inverse=True)
            along = (level - distinct[0]) / (np.ptp(distinct) or 1.0) + rank / len(distinct)
            keys.append(np.floor(along / (2 * size)))
    return np.unique(np.stack(keys, axis=1), axis=0, return_inverse=True)[1].ravel()


def _in_cells(groups: Groups, cells: np.ndarray, *, are_identical: bool) -> Groups:
    number = groups.number
    order = np.lexsort((-np.abs(number), cells))
    main = chosen(groups, order[np.diff(cells[order], prepend=-1) > 0])
    weights = np.abs(number) / np.bincount(cells, np.abs(number))[cells]
    state = {
        name: x + np.bincount(cells, weights * (groups.state[name] - x[cells]))
        for name, x in main.state.items()
    }
    # Pieces that have become identical are no continuum.
    is_mixed = np.bincount(cells, groups.piece != main.piece[cells]) > 0
    return main._replace(
        founded=np.bincount(cells, number).astype(float),
        hazard=np.zeros_like(main.hazard),
        state=state,
        piece=np.where(is_mixed & are_identical, WHOLE, main.piece),
    )
