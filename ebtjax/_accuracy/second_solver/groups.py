"""The second solver's state: the environment, and groups of identical individuals."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._model.blueprint import PopulationBlueprint

WHOLE = -1  # the `piece` of a group whose individuals are truly identical


class Groups(NamedTuple):
    """One population, with a row for each group. A group holds `founded * exp(-hazard)`."""

    founded: Any
    hazard: Any  # mortality and flows, integrated over the group's life
    flowed: dict[int, Any]  # how many have taken each flow, since the interval of births began
    state: dict[str, Any]
    stage: Any
    holds: dict[str, Any]  # whether each condition holds
    alive: Any  # false for padding, and after a limit
    arriving: Any  # put into its stage without any jump, as from a start
    piece: Any  # which piece of a continuum of births or sizes it stands for

    @property
    def number(self) -> np.ndarray:
        return np.where(self.alive, self.founded * np.exp(-self.hazard), 0.0)


class World(NamedTuple):
    time: Any
    environment: dict[str, Any]
    births: dict[str, Any]  # by population and state at birth, since the interval of births began
    groups: dict[str, Groups]
    armed: dict[int, Any]  # by pulse: whether the environment has since been short of its level


def new_groups(own: PopulationBlueprint, number: Any, state: Mapping[str, Any]) -> Groups:
    """Groups in the first stage, whose thresholds have yet to be looked at."""
    number, layout = np.array(number, float), own.layout
    return Groups(
        founded=number,
        hazard=np.zeros(number.shape),
        flowed={k: np.zeros(number.shape) for k in range(len(own.flows))},
        state={name: np.full(number.shape, state[name], float) for name in layout.units},
        stage=np.zeros(number.shape, int),
        holds={name: np.zeros(number.shape, bool) for name in layout.conditions},
        alive=number != 0,
        arriving=np.zeros(number.shape, bool),
        piece=np.full(number.shape, WHOLE),
    )


def sliced_cohorts(own: PopulationBlueprint, columns: Mapping[str, Any], slices: int) -> Groups:
    """The cohorts of a start or a stocking. One with a width becomes `slices` equal groups."""
    columns = {name: np.asarray(column, float) for name, column in columns.items()}
    zero = np.zeros_like(columns["number"])
    widths = {name: columns.get(f"{name}_width", zero) for name in own.layout.units}
    counts = np.where(np.any([width != 0 for width in widths.values()], axis=0), slices, 1)
    row = np.repeat(np.arange(len(counts)), counts)
    along = np.concatenate([(np.arange(count) + 0.5) / count - 0.5 for count in counts])
    state = {name: columns[name][row] + along * width[row] for name, width in widths.items()}
    return new_groups(own, (columns["number"] / counts)[row], state)._replace(
        stage=columns.get("stage", zero)[row].astype(int),
        arriving=np.ones(len(row), bool),
        piece=np.where(counts[row] > 1, np.arange(len(row)), WHOLE),
    )


def joined(first: Groups, second: Groups) -> Groups:
    return jax.tree.map(lambda a, b: np.concatenate([a, b]), first, second)


def chosen(groups: Groups, rows: Any) -> Groups:
    return jax.tree.map(lambda column: np.asarray(column)[rows], groups)


def padded(groups: Groups, rows: int) -> Groups:
    """With dead rows added, since each number of rows is compiled anew."""
    extra = rows - len(groups.alive)
    return jax.tree.map(lambda x: np.concatenate([x, np.zeros(extra, x.dtype)]), groups)
