"""Results as pandas and xarray objects."""

import dataclasses
import json
from collections.abc import Mapping, Sequence
from importlib import metadata
from typing import TYPE_CHECKING, Any

import numpy as np

from .._errors import import_extra
from .._model.fields import options_of, parameters_of
from .._model.forcing import Forcing
from .._model.model import Model
from .._model.network import Network
from .._model.settings import Settings
from .checks.status import Cause

if TYPE_CHECKING:
    import pandas
    import xarray

    from .run import RunInfo


def as_frame(info: "RunInfo", outputs: Mapping[str, Any]) -> "pandas.DataFrame":
    """One row for each time, or for each member and time."""
    import pandas

    scalars = {}
    for name, output in info.outputs.items():
        if output.axis is None or output.axis in info.axes:
            scalars |= by_species(name, np.asarray(outputs[name]), info.axes.get(output.axis or ""))
    shape = next(iter(scalars.values()), info.times).shape
    columns = {"member": np.indices(shape)[0]} if len(shape) > 1 else {}
    columns |= {"time": np.broadcast_to(info.times, shape), **scalars}
    return pandas.DataFrame({name: column.ravel() for name, column in columns.items()})


def by_species(name: str, values: np.ndarray, species: Sequence[str] | None) -> dict[str, Any]:
    """An output as columns of a table, such as `fish_number[cod]`."""
    return (
        {f"{name}[{x}]": values[..., k] for k, x in enumerate(species)}
        if species
        else {name: values}
    )


def as_dataset(
    run: Any, info: "RunInfo", outputs: Mapping[str, Any], accuracy: Mapping[str, np.ndarray]
) -> "xarray.Dataset":
    status, failure_time = run.status, run.failure_time
    xarray = import_extra("xarray", "netcdf")
    members = ("member",) * np.ndim(status)
    variables: dict[str, Any] = {}
    for name, output in info.outputs.items():
        dimensions = (*members, "time", *filter(None, [output.axis]))
        dimensions = members if info.is_summary else dimensions
        variables[name] = (dimensions, np.asarray(outputs[name]), unit_attributes(output.unit))
    meanings = {
        "flag_values": [int(cause) for cause in Cause],
        "flag_meanings": " ".join(cause.label for cause in Cause),
    }
    variables["status"] = (members, np.asarray(status, np.int8), meanings)
    variables["failure_time"] = (members, np.asarray(failure_time), unit_attributes(info.time_unit))
    variables |= {name: (members, values) for name, values in accuracy.items()}
    coordinates: dict[str, Any] = {"time": ("time", info.times, unit_attributes(info.time_unit))}
    for axis, edges in info.edges.items():
        coordinates[axis] = (axis, (edges[:-1] + edges[1:]) / 2)
        coordinates |= {f"{axis}_lower": (axis, edges[:-1]), f"{axis}_upper": (axis, edges[1:])}
    used = {output.axis for output in info.outputs.values()}
    coordinates |= {axis: (axis, list(names)) for axis, names in info.axes.items() if axis in used}
    attributes = {
        "model": info.model_name,
        "parameters": json.dumps(describe_values(run.model)),
        "settings": json.dumps(describe_settings(run.settings)),
        "seed": int(run.seed),
        "versions": json.dumps(versions()),
    }
    attributes |= {} if info.max_error is None else {"max_error": info.max_error}
    return xarray.Dataset(variables, coordinates, attributes)


def unit_attributes(unit: str) -> dict[str, str]:
    return {"units": unit} if unit else {}


def describe_values(model: Model) -> dict[str, Any]:
    """Every parameter and option, in types that JSON has."""
    return {n: _plain(getattr(model, n)) for n in (*parameters_of(model), *options_of(model))}


def describe_settings(settings: Settings) -> dict[str, Any]:
    return {f.name: _plain(getattr(settings, f.name)) for f in dataclasses.fields(settings)}


def versions() -> dict[str, str]:
    return {name: metadata.version(name) for name in ("ebtjax", "jax", "jaxlib", "diffrax")}


def _plain(value: Any) -> Any:
    if isinstance(value, Forcing):
        names = [field.name for field in dataclasses.fields(value) if field.repr]
        return {"forcing": type(value).__name__} | {n: _plain(getattr(value, n)) for n in names}
    if isinstance(value, Network):
        return {"network": type(value.module).__name__, "weights": _plain(value.weights)}
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [_plain(item) for item in value]
    if hasattr(value, "tolist"):
        return value.tolist()
    if value is None or isinstance(value, str | int | float):
        return value
    return getattr(value, "__qualname__", None) or " ".join(repr(value).split())
