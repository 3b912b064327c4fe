"""`ebtjax models`: the built-in models, or one model's parameters."""

import inspect
from typing import Annotated, Any

from typer import Argument

from .._engine.export import describe_settings, describe_values
from .._engine.loop.outputs import choose_outputs
from .._errors import InputError
from .._model.fields import options_of, parameters_of
from .._model.model import Model
from .._model.probe import blueprint_of
from .._model.start import default_start
from .command import command
from .options import Changes, Json, ModelOptions
from .report import print_json, print_table


@command("ebtjax models", "ebtjax models daphnia")
def models(
    model: Annotated[
        str | None, Argument(metavar="MODEL", help="A built-in name, or file.py:Class.")
    ] = None,
    changes: Changes = None,
    as_json: Json = False,
) -> None:
    """List the built-in models, or show one model's parameters.

    For one model it also shows the outputs, the default start and the numerical settings.
    """
    if model is not None:
        facts = _facts(ModelOptions(model=model, changes=changes).load())
        return print_json(facts) if as_json else _print_facts(facts)
    if changes:
        raise InputError("--set needs a model, as in: ebtjax models daphnia --set mu=0.11")
    from ..models import BUILT_IN

    summaries = {name: _description(each).partition("\n")[0] for name, each in BUILT_IN.items()}
    return print_json(summaries) if as_json else print_table(summaries.items())


def _description(cls: type) -> str:
    text = inspect.cleandoc(cls.__doc__ or "")
    return "" if text.startswith(f"{cls.__name__}(") else text  # made up by the dataclass


def _facts(model: Model) -> dict[str, Any]:
    blueprint, values = blueprint_of(model), describe_values(model)
    layout = blueprint.layout
    units = dict(blueprint.forced) | {name: each.unit for name, each in layout.sources.items()}
    return {
        "model": layout.name,
        "description": _description(type(model)),
        "time_unit": layout.time_unit,
        "parameters": {
            name: {"value": values[name], "unit": each.unit, "description": each.description}
            for name, each in parameters_of(model).items()
        },
        "options": {
            name: {"value": values[name], "choices": each.choices, "description": each.description}
            for name, each in options_of(model).items()
        },
        "i_states": {
            p.qualified(n): u for p in layout.populations.values() for n, u in p.units.items()
        },
        "outputs": {name: units[name] for name in choose_outputs(blueprint, None)},
        "start": default_start(layout, model),
        "settings": describe_settings(model.settings),
    }


def _print_facts(facts: dict[str, Any]) -> None:
    print(": ".join(filter(None, (facts["model"], facts["description"]))))
    rows = {
        ("parameter", "value", "unit", "meaning"): facts["parameters"],
        ("option", "value", "choices", "meaning"): {
            name: each | {"choices": ", ".join(map(str, each["choices"]))}
            for name, each in facts["options"].items()
        },
        ("i-state", "unit"): {name: {"unit": unit} for name, unit in facts["i_states"].items()},
        ("output", "unit"): {
            name: {"unit": unit}
            for name, unit in ({"time": facts["time_unit"]} | facts["outputs"]).items()
        },
        ("start", "value"): {
            name: {"value": x if x.size < 7 else f"{x.size} values, {x.min():g} to {x.max():g}"}
            for name, x in facts["start"].items()
        },
        ("setting", "value"): {name: {"value": x} for name, x in facts["settings"].items()},
    }
    for header, table in rows.items():
        if table:
            print()
            print_table([(name, *cells.values()) for name, cells in table.items()], header)
