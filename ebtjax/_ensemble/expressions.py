"""Fingerprints of the expressions that JAX traces from a function.

Each value is hashed from its operation and the hashes of its operands. So the names of variables,
the order of statements, unused code and the way that JAX prints a program do not count, and most
upgrades of JAX leave a fingerprint as it is.
"""

import hashlib
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

_CALLS = frozenset({"jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call"})
_NOT_ARITHMETIC = re.compile("sharding|layout|mesh|weak_type")  # among an operation's parameters
_BITS = 44  # of a constant; the last few depend on the library and processor that computed it


class Fingerprint(NamedTuple):
    form: str  # of the operations and inputs, whatever the constants are
    whole: str


def fingerprints(
    function: Callable[[Any], Mapping[str, Any]], inputs: Any
) -> dict[str, Fingerprint]:
    """One for each entry of the result. An input is known by its path in `inputs`.

    Text in an entry counts as a constant.
    """
    entries: dict[str, list[tuple[Any, str | None]]] = {}

    def numbers(inputs: Any) -> list[Any]:
        found = []
        for name, entry in function(inputs).items():
            leaves = jax.tree.leaves_with_path(entry)
            entries[name] = [(path, x if isinstance(x, str) else None) for path, x in leaves]
            found += [x for _, x in leaves if not isinstance(x, str)]
        return found

    named = [_combined(_spelled(path)) for path, _ in jax.tree.leaves_with_path(inputs)]
    results = iter(_results(jax.make_jaxpr(numbers)(inputs), named))
    return {
        name: _combined(
            " ".join(_spelled(path) for path, _ in leaves),
            [next(results) if text is None else Fingerprint("", text) for _, text in leaves],
        )
        for name, leaves in entries.items()
    }


def _results(program: Any, inputs: Sequence[Fingerprint]) -> list[Fingerprint]:
    jaxpr = getattr(program, "jaxpr", program)
    known = dict(zip(jaxpr.invars, inputs, strict=True))
    known |= zip(jaxpr.constvars, map(_constant, getattr(program, "consts", ())), strict=True)

    def read(atom: Any) -> Fingerprint:
        return _constant(atom.val) if isinstance(atom, Literal) else known[atom]

    for equation in jaxpr.eqns:
        values = _applied(equation, [read(atom) for atom in equation.invars])
        known |= zip(equation.outvars, values, strict=True)
    return [read(atom) for atom in jaxpr.outvars]


def _applied(equation: Any, operands: list[Fingerprint]) -> list[Fingerprint]:
    name, parameters = equation.primitive.name, equation.params
    if name in _CALLS and (called := parameters.get("jaxpr") or parameters.get("call_jaxpr")):
        return _results(called, operands)
    if name == "convert_element_type" and equation.invars[0].aval.dtype == parameters["new_dtype"]:
        return operands
    described = [
        _combined(key, [_parameter(value)])
        for key, value in sorted(parameters.items())
        if value is not None and not _NOT_ARITHMETIC.search(key)
    ]
    whole = _combined(name, [*operands, *described])
    return [_combined(str(k), [whole]) for k in range(len(equation.outvars))]


def _parameter(value: Any) -> Fingerprint:
    if hasattr(value, "eqns"):  # the body of a loop or a branch
        count = len(getattr(value, "jaxpr", value).invars)
        return _combined("body", _results(value, [_combined(str(k)) for k in range(count)]))
    if isinstance(value, tuple | list):
        return _combined("tuple", [_parameter(item) for item in value])
    if isinstance(value, set | frozenset):
        return _combined("set", sorted(map(_parameter, value)))
    if callable(value):  # its repr may hold an address or a file's path
        return _combined(getattr(value, "__name__", type(value).__name__))
    return _combined(re.sub("0x[0-9a-f]+", "", str(value)))


def _constant(value: Any) -> Fingerprint:
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    mantissa, exponent = np.frexp(np.stack([np.real(array), np.imag(array)]).astype(float))
    rounded = np.ldexp(np.round(np.ldexp(mantissa, _BITS)), exponent - _BITS)
    return Fingerprint(str(array.shape), _hash(f"{array.shape}".encode() + rounded.tobytes()))


def _combined(name: str, parts: Sequence[Fingerprint] = ()) -> Fingerprint:
    forms, wholes = [part.form for part in parts], [part.whole for part in parts]
    return Fingerprint(_hash(repr((name, forms)).encode()), _hash(repr((name, wholes)).encode()))


def _spelled(path: Sequence[Any]) -> str:
    return jax.tree_util.keystr(tuple(path), simple=True, separator=".")


def _hash(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]
