"""Everything that a model computes or declares, function by function, apart from any engine."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax

from .blueprint import Blueprint
from .forcing import Clock
from .model import Model
from .rules import FLOW_RULES, PULSE_RULES, ModelRules, PopulationRules, Rule
from .start import default_start
from .views import Case, View

# Values by name for "env", "i" and "other".
Point = Mapping[str, Mapping[str, Any]]


def point_of(blueprint: Blueprint, value: Any) -> Point:
    """All that a function can read, as placeholders like this one."""
    layout = blueprint.layout
    own = {name: value for p in layout.populations.values() for name in p.individual_names}
    env = {name: jax.ShapeDtypeStruct(layout.shape(name), value.dtype) for name in layout.sources}
    return {"env": env, "i": own, "other": own}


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
    for k, flow in enumerate(own.flows):
        yield (
            f"flow {k}",
            [f"{flow.to}", *(_in_every_case(own, (n, k), env, point) for n in FLOW_RULES)],
        )
    yield "stages", [_threshold(own, k, env, point) for k in range(len(layout.thresholds))]


def _threshold(own: PopulationRules, position: int, env: View, point: Point) -> list[Any]:
    """The measure and the level are taken apart, since the margin between them is the engine's."""
    if own.has_many:
        found = []

        def numbers(one: PopulationRules) -> list[Any]:
            found[:] = _threshold(one, position, one.own(env), point)
            return [None if isinstance(x, str) else x for x in found]

        return [own.by_species(numbers), " ".join(x for x in found if isinstance(x, str))]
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
        for i in (selves if quantity.is_two_sided else [None])
    ]
    if quantity.sized_by:
        ratio, predators = point["i"][quantity.sized_by], among if quantity.sign > 0 else [own.name]
        for rules in map(own.whole.populations.__getitem__, predators):
            pairs.append(rules.by_species(lambda one: one.preference(quantity.kernel, ratio)))
        pairs.append(quantity.sized_by)
    return [f"{among} {quantity.ranked_by}", quantity.sign, pairs]


def _pulse(blueprint: Blueprint, rules: ModelRules, position: int, point: Point) -> dict[str, Any]:
    declared, lookup = blueprint.pulses[position], point["env"].__getitem__
    name, schedule = declared.population, declared.schedule
    found: dict[str, Any] = {
        "populations": f"{name} {declared.to}",
        "times": [float(x) for x in (schedule.every or 0, schedule.offset, *schedule.at)],
        "environment": rules.pulse_environment(position, lookup),
    }
    if declared.timing == "parameter":
        found["times"] = rules.pulse_times(position)
    elif declared.timing == "environment":
        found["times"] = rules.pulse_distance(position, lookup)
    if name is not None:
        own, env = rules.populations[name], rules.env(lookup, name)
        for kind in declared.effects.intersection(PULSE_RULES):
            found[kind] = _in_every_case(own, (kind, position), env, point)
        if "stock" in declared.effects:
            found["stock"] = rules.stock(position, env)
    return found


def _in_every_case(own: PopulationRules, rule: Rule, env: View, point: Point) -> list[Any]:
    return [own.apply(rule, _individual(own, point["i"], case), env) for case in own.layout.cases]


def _individual(own: PopulationRules, values: Mapping[str, Any], case: Case) -> View:
    state = {name: values[name] for name in own.layout.units}
    return own.individual(state, case, lambda name, _: values[name])
