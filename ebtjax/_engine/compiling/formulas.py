"""All of one population's rules as a single graph of operations, in which nothing stands twice.

A model's functions call the same helpers again and again: for growth, for each total, in each
stage. They are traced once, and equal operations on equal operands become one node (value
numbering). The graph is then evaluated on whole arrays of cohorts, as far as it is asked for.
"""

import collections
import dataclasses
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Literal, Primitive

from ..._model.blueprint import Blueprint, PopulationBlueprint
from ..._model.forcing import Clock
from ..._model.layout import subsets
from ..._model.numbers import float_type, is_literal
from ..._model.rules import FLOW_RULES, PULSE_RULES, VALUE, Rule
from ..._model.species import SPECIES
from ..._model.views import Case, View
from . import elementary
from .fusion import computed_once

# Operations that act on each cohort by itself. The safe ones are finite, with finite derivatives,
# wherever their operands are. Any other operation is mapped over the cohorts with `vmap`.
_SAFE = frozenset({
    "add", "sub", "mul", "neg", "abs", "max", "min", "select_n", "clamp", "square", "sign", "floor",
    "ceil", "round", "convert_element_type", "stop_gradient", "lt", "le", "gt", "ge", "eq", "ne",
    "and", "or", "not",
})  # fmt: skip
_UNSAFE = frozenset({"div", "sqrt", "rsqrt", "integer_pow"})
_NEVER_COPIED = frozenset({"div", "sqrt", "rsqrt", "exp", "log"})  # by XLA
_MOST_COPIES = 8  # operations that XLA may repeat before a value is worth storing
_RULE_KINDS = (
    *("growth", "mortality", "fecundity", "loss", "total", "threshold", "jump"),
    *PULSE_RULES,
    *FLOW_RULES,
)
_HARMLESS = 0.5  # in the domain of every elementary function but the inverse hyperbolic cosine

Among = Callable[[frozenset[int]], Array | None]


class Leaf(NamedTuple):
    kind: str  # "parameter", "environment", "i-state", "species", "interaction" or "constant"
    name: Any


@dataclasses.dataclass(eq=False)
class Node:
    """Attributes:
    varies: whether it differs between individuals.
    by_species: whether it does so only between species, and is then computed once for each.
    is_elementwise: whether `function` takes arrays of cohorts as they are.
    stages: those whose rates need it.
    is_stored: whether so many use it that it should be computed only once.
    """

    name: str
    function: Callable[..., Any] | Leaf
    operands: tuple["Node", ...] = ()
    varies: bool = False
    by_species: bool = False
    is_elementwise: bool = True
    stages: frozenset[int] = frozenset()
    is_stored: bool = False


class Formula(NamedTuple):
    results: dict[Any, Node | float]
    effects: list[Node]  # such as a `jax.debug.print`


def case_for(own: PopulationBlueprint, rule: Rule, case: Case) -> Case:
    """The case, without what the rule does not look at."""
    read = own.reads[rule].individual
    return Case(case.stage if "stage" in read else 0, case.conditions & read)


def formulas_of(blueprint: Blueprint, population: str, model: Any) -> dict[Any, Formula]:
    """By rule and case, for a model whose forced parameters have been given their values."""
    leaves, structure = jax.tree.flatten(model)
    return _formulas(blueprint, population, structure, tuple(map(np.shape, leaves)))


@functools.lru_cache(maxsize=256)
def _formulas(
    blueprint: Blueprint, population: str, structure: Any, shapes: tuple[Any, ...]
) -> dict[Any, Formula]:
    own, graph = blueprint.populations[population], _Graph()
    leaves = [Leaf("parameter", k) for k in range(len(shapes))]
    leaves += [Leaf("environment", name) for name in blueprint.layout.sources]
    leaves += [Leaf("i-state", name) for name in own.layout.declared]
    leaves += [Leaf("species", SPECIES)] if own.layout.species else []
    interactions = own.layout.named("interaction")
    like = [*shapes, *map(blueprint.layout.shape, blueprint.layout.sources)]
    like += [()] * (len(leaves) - len(like) + len(interactions))
    like = [jax.ShapeDtypeStruct(shape, float_type()) for shape in like]

    def trace(rule: Rule, case: Case) -> Formula:
        sums = [
            Leaf("interaction", (n, case_for(own, ("interaction", n), case))) for n in interactions
        ]
        results: dict[Any, Any] = {}

        def apply(*values: Array) -> list[Array]:
            given: dict[str, dict[Any, Array]] = collections.defaultdict(dict)
            for leaf, value in zip([*leaves, *sums], values, strict=True):
                given[leaf.kind][leaf.name[0] if leaf in sums else leaf.name] = value
            model = structure.unflatten(given["parameter"].values())
            time = given["environment"]["time"]
            whole = blueprint.rules(model, Clock(time, time, time))
            rules = whole.populations[population]
            env = whole.env(given["environment"].__getitem__, population)

            def quantity(name: str, i: View) -> Any:
                if name in interactions:
                    return given["interaction"][name]
                return rules.apply(("total", name), i, env)[VALUE]

            state = given["i-state"] | given["species"]
            results.update(rules.apply(rule, rules.individual(state, case, quantity), env))
            return [value for value in results.values() if not is_literal(value)]

        traced, effects = jax.make_jaxpr(apply)(*like), []
        nodes = iter(graph.inline(traced, [*map(graph.leaf, [*leaves, *sums])], effects))
        return Formula(
            {k: x if is_literal(x) else next(nodes) for k, x in results.items()}, effects
        )

    formulas = {
        (rule, case): trace(rule, case)
        for rule in own.reads
        if rule[0] in _RULE_KINDS
        for case in _distinct_cases(own, rule)
    }
    _mark_stages(own, formulas, graph.nodes)
    _mark_stored(formulas, graph.nodes)
    return formulas


def _distinct_cases(own: PopulationBlueprint, rule: Rule) -> list[Case]:
    read = own.reads[rule].individual
    stages = own.stages if "stage" in read else range(1)
    conditions = subsets(name for name in own.layout.conditions if name in read)
    return [Case(stage, held) for stage in stages for held in conditions]


class _Graph:
    def __init__(self) -> None:
        self._known: dict[Hashable, Node] = {}

    @property
    def nodes(self) -> list[Node]:
        """Each after its operands."""
        return list(self._known.values())

    def leaf(self, leaf: Leaf) -> Node:
        varies = leaf.kind in ("i-state", "species", "interaction")
        node = Node(leaf.kind, leaf, varies=varies, by_species=leaf.kind == "species")
        return self._known.setdefault(leaf, node)

    def inline(self, closed: Any, inputs: Sequence[Node], effects: list[Node]) -> list[Node]:
        """Adds the operations of a jaxpr, and gives the nodes of its results."""
        jaxpr = closed.jaxpr
        nodes = dict(zip(jaxpr.invars, inputs, strict=True))
        nodes |= {v: self._constant(x) for v, x in zip(jaxpr.constvars, closed.consts, strict=True)}

        def read(atom: Any) -> Node:
            return self._constant(literal(atom)) if isinstance(atom, Literal) else nodes[atom]

        for equation in jaxpr.eqns:
            operands = [read(atom) for atom in equation.invars]
            if equation.primitive.name in ("jit", "pjit"):
                results = self.inline(equation.params["jaxpr"], operands, effects)
            else:
                results = self._equation(equation, operands, effects)
            nodes.update(zip(equation.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _equation(self, equation: Any, operands: list[Node], effects: list[Node]) -> list[Node]:
        primitive, params, name = equation.primitive, equation.params, equation.primitive.name
        types = [atom.aval for atom in (*equation.invars, *equation.outvars)]
        is_scalar = all(getattr(aval, "shape", None) == () for aval in types)
        is_float = is_scalar and all(aval.dtype == float_type() for aval in types)
        if is_float and name == "convert_element_type":
            return operands
        if is_float and name in ("exp", "log", "pow") and any(x.varies for x in operands):
            return [self._elementary(name, *operands)]
        is_elementwise = is_scalar and name in _SAFE | _UNSAFE
        node = self._node(
            key_of(primitive, params), name, functools.partial(bind, primitive, params), operands
        )
        node.is_elementwise = is_elementwise
        effects += [node] if equation.effects else []
        if not primitive.multiple_results:
            return [node]
        picks = range(len(equation.outvars))
        return [self._node(("pick", k), "pick", lambda x, k=k: x[k], [node]) for k in picks]

    def _elementary(self, name: str, x: Node, exponent: Node | None = None) -> Node:
        """Allometric models take many powers of one base, which then share its logarithm."""
        if exponent is None:
            return self._node(name, name, getattr(elementary, name), [x])
        leaf = exponent.function
        if isinstance(leaf, Leaf) and leaf.kind == "constant" and isinstance(leaf.name, np.ndarray):
            p = float(leaf.name)
            if p == 0.5:
                return self._node("sqrt", "sqrt", lax.sqrt, [x])
            if p.is_integer() and abs(p) <= 16:
                return self._node(p, "integer_pow", lambda x: lax.integer_pow(x, int(p)), [x])
        logarithm = self._node("log_of_base", "log_of_base", elementary.log_of_base, [x])
        return self._node("power", "power", elementary.power, [x, exponent, logarithm])

    def _constant(self, value: Any) -> Node:
        is_plain = isinstance(value, np.ndarray)
        key = (value.dtype, value.shape, value.tobytes()) if is_plain else ("constant", id(value))
        return self._known.setdefault(key, Node("constant", Leaf("constant", value)))

    def _node(self, key: Hashable, name: str, function: Any, operands: Sequence[Node]) -> Node:
        varying = [x.by_species for x in operands if x.varies]
        node = Node(name, function, tuple(operands), bool(varying), bool(varying) and all(varying))
        return self._known.setdefault((key, *operands), node)


def bind(primitive: Primitive, params: dict[str, Any], *operands: Any) -> Any:
    if primitive.name in ("select_n", "clamp"):
        operands = tuple(jnp.broadcast_arrays(*operands))
    return primitive.bind(*operands, **primitive.get_bind_params(params))


def literal(atom: Any) -> np.ndarray:
    return np.asarray(atom.val, atom.aval.dtype)


def key_of(primitive: Primitive, params: dict[str, Any]) -> Hashable:
    return primitive, *((name, _hashable(value)) for name, value in sorted(params.items()))


def _hashable(value: Any) -> Hashable:
    try:
        hash(value)
    except TypeError:
        return id(value)
    return value


def _roots(formula: Formula) -> list[Node]:
    return [x for x in formula.results.values() if isinstance(x, Node)]


def _mark_stages(own: PopulationBlueprint, formulas: dict[Any, Formula], nodes: list[Node]) -> None:
    for (rule, case), formula in formulas.items():
        stages = {case.stage} if "stage" in own.reads[rule].individual else set(own.stages)
        for root in _roots(formula) if rule[0] not in ("threshold", "jump") else ():
            root.stages |= stages
    for node in reversed(nodes):
        for operand in node.operands:
            operand.stages |= node.stages


def _mark_stored(formulas: dict[Any, Formula], nodes: list[Node]) -> None:
    users = collections.Counter(x for node in nodes for x in set(node.operands))
    users.update(root for formula in formulas.values() for root in _roots(formula))
    chain: dict[Node, int] = {}  # the operations that XLA would copy with a node
    for node in nodes:
        is_copied = node.operands and node.name not in _NEVER_COPIED and node.is_elementwise
        own = _MOST_COPIES if node.name in ("power", "log_of_base") else 1
        length = own + sum(chain[x] for x in set(node.operands)) if is_copied else 0
        node.is_stored = length * (users[node] - 1) > _MOST_COPIES
        chain[node] = 0 if node.is_stored else length


class Evaluation:
    """Evaluates nodes, and remembers each result for as long as its operands are the same."""

    def __init__(self) -> None:
        self._results: dict[Hashable, tuple[Any, Any]] = {}

    def __call__(
        self,
        formula: Formula,
        leaf: Callable[[Leaf], Any],
        shape: tuple[int, ...],
        among: Among | None = None,
        for_cohorts: Callable[[Array], Array] = lambda values: values,
    ) -> dict[Any, Any]:
        """Args:
        leaf: gives the value of a leaf; one that varies has this `shape`.
        among: says which cohorts are in some stages, or None if all are. For the others a stage's
            own formula may be undefined, which would spoil gradients, so it gets harmless operands.
        for_cohorts: gives each cohort its own of the values by species.
        """
        values: dict[Node, Any] = {}

        def of_cohorts(node: Node) -> Any:
            return for_cohorts(values[node]) if node.by_species else values[node]

        waiting = [*formula.effects, *_roots(formula)]
        while waiting:
            node = waiting[-1]
            if missing := [x for x in node.operands if x not in values]:
                waiting += missing
            elif isinstance(source := waiting.pop().function, Leaf):
                values[node] = source.name if source.kind == "constant" else leaf(source)
            elif node.by_species:
                values[node] = self._result(node, [values[x] for x in node.operands], (1,), None)
            else:
                is_risky = among and node.varies and node.name not in (*_SAFE, "pick")
                mask = among(node.stages) if among and is_risky else None
                values[node] = self._result(node, [*map(of_cohorts, node.operands)], shape, mask)
        return {k: of_cohorts(x) if isinstance(x, Node) else x for k, x in formula.results.items()}

    def _result(self, node: Node, operands: list[Any], shape: tuple[int, ...], mask: Any) -> Any:
        key = (node, id(mask), *map(id, operands))
        if key not in self._results:
            function: Any = node.function
            axes = [0 if x.varies else None for x in node.operands]
            for _ in shape if node.varies and not node.is_elementwise else ():
                function = jax.vmap(function, in_axes=axes)
            guarded = [
                _guarded(mask, value) if x.varies and mask is not None else value
                for x, value in zip(node.operands, operands, strict=True)
            ]
            result = function(*guarded)
            # The operands are kept, so that their ids are not given to other arrays.
            self._results[key] = (
                computed_once(result) if node.is_stored else result,
                (mask, operands),
            )
        return self._results[key][0]


def _guarded(mask: Array, value: Array) -> Array:
    if not jnp.issubdtype(value.dtype, jnp.floating):
        return value
    return jnp.where(mask.reshape(mask.shape + (1,) * (value.ndim - mask.ndim)), value, _HARMLESS)
