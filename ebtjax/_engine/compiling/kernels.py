"""A loop whose compile time is in proportion to the size of its body, however large that is.

On the CPU, XLA compiles a whole loop as one function, or kernel. That runs several times as fast
as dispatching each operation, but the time to compile it grows with the square of its size. So a
large body is cut into runs of operations, and each is made a kernel: a loop of a single pass. What
one leaves for the others is carried through the outer loop, so that nothing is allocated or copied.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Literal, jaxpr_as_fun

from .bulk import operations, with_a_sort
from .formulas import bind, key_of, literal

# Each pass through the kernels costs some microseconds, so a body up to this size is left whole.
_MOST_IN_ONE = 5500
_MOST_LEFT_ALONE = 16_000  # by `in_kernels`, counting those that are dead or repeated too
_KERNEL = 2000  # operations; many fewer cost more in dispatch than they save in compiling
_CALLS = ("jit", "pjit", "closed_call", "custom_jvp_call", "checkpoint", "remat", "remat2")
_FREE = ("broadcast_in_dim", "reshape", "squeeze")  # cheaper to repeat than to store
_WRITES = ("dynamic_update_slice", "scatter")

T = TypeVar("T")


@dataclasses.dataclass(eq=False)
class _Value:
    aval: Any
    source: "_Operation | None" = None
    known: Any = None  # if it is the same in every pass
    is_constant: bool = False  # whether XLA could fold it

    @property
    def is_free(self) -> bool:
        return self.source is not None and (self.is_constant or self.source.name in _FREE)


class _Operation(NamedTuple):
    name: str
    function: Callable[..., Sequence[Any]]
    operands: list[_Value]
    results: list[_Value]
    size: int
    guards: tuple[tuple[_Value, int], ...]  # the branches that it lies in
    has_effects: bool


def in_kernels(function: Callable[[], T]) -> T:
    """What the function gives, with each of its own large loops run as by `while_loop` here.

    The function may take derivatives in forward mode, but none can be taken of this.
    """
    traced, shapes = jax.make_jaxpr(function, return_shape=True)()
    values = dict(zip(traced.jaxpr.constvars, traced.consts, strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else values[atom]

    for equation in traced.jaxpr.eqns:
        is_large = equation.primitive.name == "while" and operations([equation]) > _MOST_LEFT_ALONE
        run = _loop_of if is_large else functools.partial(_results, equation.primitive)
        results = run(equation.params, *map(read, equation.invars))
        values.update(zip(equation.outvars, results, strict=True))
    return jax.tree.structure(shapes).unflatten(map(read, traced.jaxpr.outvars))


def _loop_of(params: dict[str, Any], *operands: Any) -> list[Any]:
    """From the parts of a `while` equation."""
    middle, last = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    goes_on, body = (jaxpr_as_fun(params[name]) for name in ("cond_jaxpr", "body_jaxpr"))
    return while_loop(
        lambda carry: goes_on(*operands[:middle], *carry)[0],
        lambda carry: body(*operands[middle:last], *carry),
        list(operands[last:]),
    )


def while_loop(goes_on: Callable[[T], Array], body: Callable[[T], T], carry: T) -> T:
    """Like `lax.while_loop`, but without a derivative."""
    traced = jax.make_jaxpr(body)(carry)
    structure, program = jax.tree.structure(carry), _Program()
    inputs = [_Value(aval) for aval in traced.in_avals]
    outputs = program.inline(traced.jaxpr, traced.consts, inputs, ())
    needed = _needed(program.operations, outputs)

    def whole(carry: T) -> T:
        return structure.unflatten(jaxpr_as_fun(traced)(*jax.tree.leaves(carry)))

    if sum(op.size for op in needed) <= _MOST_IN_ONE or jax.default_backend() != "cpu":
        return lax.while_loop(goes_on, whole, carry)

    writes = _writes(program.operations, inputs, outputs)
    wanted = [x for own in outputs for x in (writes[own].operands[1:] if own in writes else [own])]
    kernels = _cut(_without_invariants(_needed(program.operations, wanted)))
    stored = _stored(kernels, wanted)

    def one_pass(state: Any) -> Any:
        carry, count, stamps, scratch = state
        values = dict(zip(inputs, jax.tree.leaves(carry), strict=True))
        count, stamps, scratch = with_a_sort(count + 1), list(stamps), list(scratch)
        for k, kernel in enumerate(kernels):

            def run(values: dict, _: Any, own: list = kernel, kept: list = stored[k]) -> list:
                for op in own:
                    _evaluate(op, values)
                return [values[x] for x in kept]

            stamps[k], scratch[k] = _once(
                run, kernel[0].guards, values, count, stamps[k], scratch[k]
            )
            values |= zip(stored[k], scratch[k], strict=True)

        def commit(values: dict, old: T) -> T:
            def new(output: _Value, array: Array) -> Array:
                if output not in writes:
                    return _read(output, values)
                op = writes[output]
                return op.function(array, *(_read(x, values) for x in op.operands[1:]))[0]

            return structure.unflatten(map(new, outputs, jax.tree.leaves(old)))

        stamps[-1], carry = _once(commit, (), values, count, stamps[-1], carry)
        return carry, count, stamps, scratch

    zero = jnp.zeros((), jnp.int32)
    scratch = [[jnp.zeros(x.aval.shape, x.aval.dtype) for x in own] for own in stored]
    first = (carry, zero, [zero] * (len(kernels) + 1), scratch)
    return lax.while_loop(lambda state: goes_on(state[0]), one_pass, first)[0]


def _writes(
    program: list[_Operation], inputs: list[_Value], outputs: list[_Value]
) -> dict[_Value, _Operation]:
    """The outputs that are only their input with an entry written in, such as a table of results.

    They may be large, so they are left to the end of a pass, and there changed in place.
    """
    read = {x for op in program for x in op.operands}
    return {
        new: op
        for old, new in zip(inputs, outputs, strict=True)
        if (op := new.source) and op.name in _WRITES and op.operands[0] is old
        if new not in read and outputs.count(new) == 1
    }


def _once(
    run: Callable[[dict, Any], Any], guards: Any, values: dict, count: Array, stamp: Array, old: Any
) -> tuple[Array, Any]:
    """A loop of one pass, or of none outside its branches. `stamp` is the `count` of its last."""

    def is_due(state: tuple[Array, Any]) -> Array:
        due = state[0] != count
        for index, branch in guards:
            due &= _read(index, dict(values)) == branch
        return due

    def one_pass(state: tuple[Array, Any]) -> tuple[Array, Any]:
        return count, run(_Tied(values, state[0]), state[1])

    return lax.while_loop(is_due, one_pass, (stamp, old))


class _Tied(dict):
    """Makes each value seem to depend on the pass, or XLA would lift all work out of the loop."""

    def __init__(self, outer: dict, stamp: Array) -> None:
        self._outer, self._stamp = outer, stamp

    def __contains__(self, key: object) -> bool:
        return super().__contains__(key) or key in self._outer

    def __missing__(self, key: _Value) -> Array:
        self[key] = lax.optimization_barrier((self._outer[key], self._stamp))[0]
        return self[key]


class _Program:
    """The operations of a jaxpr in one list: calls and large branches inlined, none twice."""

    def __init__(self) -> None:
        self.operations: list[_Operation] = []
        self._known: dict[Hashable, Any] = {}

    def inline(
        self, jaxpr: Any, consts: Any, inputs: Sequence[_Value], guards: Any
    ) -> list[_Value]:
        values = dict(zip(jaxpr.invars, inputs, strict=True))
        values |= {v: _Value(v.aval, known=x) for v, x in zip(jaxpr.constvars, consts, strict=True)}

        def read(atom: Any) -> _Value:
            if not isinstance(atom, Literal):
                return values[atom]
            value = literal(atom)
            constant = _Value(atom.aval, known=value, is_constant=True)
            return self._known.setdefault((value.dtype, value.shape, value.tobytes()), constant)

        for equation in jaxpr.eqns:
            results = self._add(equation, [read(atom) for atom in equation.invars], guards)
            values.update(zip(equation.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _add(self, equation: Any, operands: list[_Value], guards: Any) -> list[_Value]:
        primitive, params, size = equation.primitive, equation.params, operations([equation])
        if primitive.name in _CALLS:
            called = params.get("jaxpr") or params["call_jaxpr"]
            inner = getattr(called, "jaxpr", called), getattr(called, "consts", ())
            return self.inline(*inner, operands, guards)

        function = functools.partial(_results, primitive, params)
        if primitive.name == "cond" and size > _KERNEL / 2:
            index, count = operands[0], len(equation.outvars)
            ways = [
                self.inline(way.jaxpr, way.consts, operands[1:], (*guards, (index, k)))
                for k, way in enumerate(params["branches"])
            ]
            function = functools.partial(_results_of_branch, count)
            operands, size = [index, *itertools.chain(*ways)], count
        key = (key_of(primitive, params), *operands)
        for depth in range(0 if equation.effects else len(guards) + 1):
            if (key, guards[:depth]) in self._known:
                return self._known[key, guards[:depth]]
        is_constant = not equation.effects and all(x.is_constant for x in operands)
        results = [_Value(v.aval, is_constant=is_constant) for v in equation.outvars]
        operation = _Operation(
            primitive.name, function, operands, results, size, guards, bool(equation.effects)
        )
        for result in results:
            result.source = operation
        self.operations.append(operation)
        return self._known.setdefault((key, guards), results)


def _results(primitive: Any, params: dict[str, Any], *operands: Any) -> Sequence[Any]:
    results = bind(primitive, params, *operands)
    return results if primitive.multiple_results else [results]


def _results_of_branch(count: int, index: Array, *of_all: Any) -> Sequence[Any]:
    firsts = range(0, len(of_all), max(count, 1))
    return lax.switch(index, [lambda k=k: of_all[k : k + count] for k in firsts]) if count else ()


def _needed(program: list[_Operation], outputs: list[_Value]) -> list[_Operation]:
    live, needed = set(outputs), []
    for op in reversed(program):
        if op.has_effects or live.intersection(op.results):
            live.update(op.operands, (index for index, _ in op.guards))
            needed.append(op)
    return [op for op in reversed(needed) if not (op.results and op.results[0].is_free)]


def _without_invariants(program: list[_Operation]) -> list[_Operation]:
    """Computes now what is the same in every pass."""
    varying = []
    for op in program:
        if op.has_effects or _reads(op.operands):
            varying.append(op)
        else:
            for result, value in zip(op.results, _evaluate(op, {}), strict=True):
                result.known = value
    return varying


def _cut(program: list[_Operation]) -> list[list[_Operation]]:
    kernels: list[list[_Operation]] = []
    size = 0
    for op in program:
        if not kernels or size + op.size > _KERNEL or op.guards != kernels[-1][0].guards:
            kernels.append([])
            size = 0
        kernels[-1].append(op)
        size += op.size
    return kernels


def _stored(kernels: list[list[_Operation]], outputs: list[_Value]) -> list[list[_Value]]:
    """For each kernel, those of its results that a later one reads."""
    later, stored = _reads(outputs), []
    for kernel in reversed(kernels):
        stored.append([x for op in kernel for x in op.results if x in later])
        later |= _reads([x for op in kernel for x in op.operands])
        later |= _reads([index for index, _ in kernel[0].guards])
    return stored[::-1]


def _reads(values: Sequence[_Value]) -> set[_Value]:
    """The values behind these that change from pass to pass and are not computed on demand."""
    found = set()
    for x in values:
        if x.source is not None and x.is_free:
            found |= set() if x.is_constant else _reads(x.source.operands)
        elif x.known is None:
            found.add(x)
    return found


def _evaluate(op: _Operation, values: dict) -> Sequence[Any]:
    results = op.function(*(_read(x, values) for x in op.operands))
    values.update(zip(op.results, results, strict=True))
    return results


def _read(value: _Value, values: dict) -> Any:
    if value.known is not None:
        return value.known
    if value not in values and value.source is not None and value.is_free:
        _evaluate(value.source, values)
    return values[value]
