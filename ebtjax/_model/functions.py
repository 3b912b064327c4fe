"""Everything that a model computes or declares, function by function, apart from any engine."""

from collections.abc import Iterator, Mapping
from typing import Any

from .blueprint import Blueprint
from .calling import call_or_value
from .forcing import Clock
from .model import Model
from .rules import PULSE_RULES, ModelRules, PopulationRules, Rule
from .start import cohort_columns, default_start
from .views import Case, View

# Values by name for "env", "i" and "other".
Point = Mapping[str, Mapping[str, Any]]


def point_of(blueprint: Blueprint, value: Any) -> Point:
    """This value for all that a function can read."""
    layout = blueprint.layout
    own = {name: value for p in layout.populations.values() for name in p.individual_names}
    return {"env": dict.fromkeys(layout.sources, value), "i": own, "other": own}


def evaluated(blueprint: Blueprint, model: Model, clock: Clock, point: Point) -> dict[str, Any]:
    """Each function's results in every stage and condition, with its declarations as text."""
    layout, rules, lookup = (
        blueprint.layout,
        blueprint.rules(model, clock),
        point["env"].__getitem__,
    )
    found: dict[str, Any] = {f"forcing of {name}": x for name, x in rules.forced.items()}
    found["start"] = default_start(layout, rules.model)
    found["dynamics"] = rules.dynamics(rules.env(lookup))
    found["signed"] = " ".join(sorted(layout.signed))
    for name, source in layout.sources.items():
        if source.kind == "derived":
            found[name] = rules.derived(name, lookup)
    for name, own in rules.populations.items():
        for title, value in _life_history(own, rules.env(lookup, name), point):
            found[own.layout.qualified(title)] = value
    found["pulses"] = [_pulse(blueprint, rules, k, point) for k in range(len(rules.pulses))]
    return found


def _life_history(own: PopulationRules, env: View, point: Point) -> Iterator[tuple[str, Any]]:
    layout = own.layout
    yield "birth", own.birth(env)
    yield "inflow", own.inflow(env)
    for name in ("growth", "mortality", "fecundity"):
        yield name, _in_every_case(own, (name,), env, point)
    for name in layout.named("total"):
        yield name, _in_every_case(own, ("total", name), env, point)
    for name in layout.named("interaction"):
        yield name, _interaction(own, name, env, point)
    yield "stages", [_threshold(own, k, env, point) for k in range(len(layout.thresholds))]


def _threshold(own: PopulationRules, position: int, env: View, point: Point) -> list[Any]:
    """The measure and the level are taken apart, since the margin between them is the engine's."""
    declared, threshold = own.layout.thresholds[position], own.thresholds[position]
    measure: Any = threshold.on
    if not isinstance(measure, str):
        measure = [measure(_individual(own, point["i"], case), env) for case in own.layout.cases]
    jump = _in_every_case(own, ("jump", position), env, point) if declared.jumps else None
    text = f"{declared.name} {declared.kind} {declared.for_good}"
    return [text, measure, threshold.level, threshold.sign, jump]


def _interaction(own: PopulationRules, name: str, env: View, point: Point) -> list[Any]:
    quantity, among = own.layout.quantities[name], own.whole.layout.others(own.name, name)
    selves = [_individual(own, point["i"], case) for case in own.layout.cases]
    pairs = [
        own.pair(name, i, _individual(others, point["other"], case), env)
        for others in map(own.whole.populations.__getitem__, among)
        for case in others.layout.cases
        for i in ([None] if quantity.ranked_by else selves)
    ]
    return [f"{among} {quantity.ranked_by}", quantity.sign, pairs]


def _pulse(blueprint: Blueprint, rules: ModelRules, position: int, point: Point) -> dict[str, Any]:
    declared, lookup = blueprint.pulses[position], point["env"].__getitem__
    name, schedule = declared.population, declared.schedule
    found: dict[str, Any] = {
        "populations": f"{name} {declared.to}",
        "times": [float(x) for x in (schedule.every or 0, schedule.offset, *schedule.at)],
        "environment": rules.pulse_environment(position, lookup),
    }
    if name is not None:
        own, env = rules.populations[name], rules.env(lookup, name)
        for kind in declared.effects.intersection(PULSE_RULES):
            found[kind] = _in_every_case(own, (kind, position), env, point)
        if "stock" in declared.effects:
            stocked = call_or_value("A Pulse's stock", rules.pulses[position][1].stock, env)
            found["stock"] = cohort_columns(own.layout, stocked, "A Pulse's stock")
    return found


def _in_every_case(own: PopulationRules, rule: Rule, env: View, point: Point) -> list[Any]:
    return [own.apply(rule, _individual(own, point["i"], case), env) for case in own.layout.cases]


def _individual(own: PopulationRules, values: Mapping[str, Any], case: Case) -> View:
    state = {name: values[name] for name in own.layout.units}
    return own.individual(state, case, lambda name, _: values[name])
