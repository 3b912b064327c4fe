"""Which values need which, so that circular definitions are refused by name."""

import graphlib
from collections.abc import Callable, Mapping
from typing import Any

import jax
from jax.extend.core import Literal

from .._errors import ModelError
from .blueprint import PopulationBlueprint
from .layout import Layout
from .rules import FECUNDITY, Rule

Populations = Mapping[str, PopulationBlueprint]
Graph = dict[str, set[str]]


def refuse_circles(layout: Layout, populations: Populations, direct: Graph) -> None:
    try:
        graphlib.TopologicalSorter(_graph(layout, populations, direct)).prepare()
    except graphlib.CycleError as error:
        circle = " needs ".join(reversed(error.args[1]))
        raise ModelError(
            f"{layout.name} is circular: {circle}. Break the circle, for instance by making one "
            "of these a variable of the environment that follows the others quickly."
        ) from None


def environment_needs(layout: Layout, populations: Populations, direct: Graph) -> Graph:
    """For each value of `env`, and for "dynamics", the values of `env` that it reads directly."""
    graph = _graph(layout, populations, direct)

    def reached(name: str) -> set[str]:
        found = graph.get(name, set())
        return {n for m in found for n in ({m} if m in layout.sources else reached(m))}

    return {name: reached(name) for name in (*layout.sources, "dynamics", "triggers")}


def depends_on(function: Callable[[Any], Any], argument: Any) -> bool:
    """Whether any of a function's results is computed from its argument."""
    jaxpr = jax.make_jaxpr(function)(argument).jaxpr
    reached = set(jaxpr.invars)

    def any_reached(atoms: Any) -> bool:
        return any(not isinstance(atom, Literal) and atom in reached for atom in atoms)

    for equation in jaxpr.eqns:
        reached.update(equation.outvars if any_reached(equation.invars) else ())
    return any_reached(jaxpr.outvars)


def _graph(layout: Layout, populations: Populations, direct: Graph) -> Graph:
    graph = dict(direct)
    for name, source in layout.sources.items():
        if source.kind == "total":
            own = populations[str(source.population)]
            graph[name] = _membership(own, ("stage",) if source.stage is not None else ())
            graph[name] |= _of_rule(own, ("total", source.method)) if source.method else set()
        elif source.kind == "births":
            graph[name] = set().union(*(
                _membership(p, ()) | _of_rule(p, FECUNDITY) | p.reads["inflow",].environment
                for p in populations.values()
            ))  # fmt: skip
    for own in populations.values():
        for position, threshold in enumerate(own.layout.thresholds):
            node = _node(own, threshold.name if threshold.kind == "condition" else threshold.kind)
            graph.setdefault(node, set()).update(_of_rule(own, ("threshold", position)))
            if threshold.jumps:
                graph[node] |= _of_rule(own, ("jump", position)) - {node}
        for (interaction, source), read in own.reads_of_others.items():
            others = populations[source]
            needs = graph.setdefault(_node(own, interaction), set())
            needs |= own.reads["interaction", interaction].environment
            needs |= _membership(others, tuple(read))
            for quantity in read & set(others.layout.quantities):
                needs |= _of_rule(others, (others.layout.quantities[quantity].kind, quantity))
    return graph


def _of_rule(population: PopulationBlueprint, rule: Rule) -> set[str]:
    reads, layout = population.reads[rule], population.layout
    shared = reads.individual & {"stage", *layout.conditions, *layout.named("interaction")}
    return reads.environment | {_node(population, name) for name in shared}


def _membership(population: PopulationBlueprint, read: tuple[str, ...]) -> set[str]:
    """The thresholds that decide who counts in a sum."""
    names = {"limit", "trigger", *({"stage", *population.layout.conditions} & set(read))}
    return {_node(population, name) for name in names | ({"stage"} if population.jumps else set())}


def _node(population: PopulationBlueprint, name: str) -> str:
    return f"{population.layout.name or 'i'}.{name}"
