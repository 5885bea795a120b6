"""Tracing the user's functions, which every call does anew.

Floats and arrays become operands, whether they are in ``args`` or closed over. All else is
Python's business, and shows only in the jaxpr that it leads to.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jocfpa.inputs.fingerprint import Fingerprint, fingerprint_of
from jocfpa.inputs.program import Program
from jocfpa.unstable import detached, replay, vary

# Takes the rebuilt pytree, a flat point and the words of a key; returns a flat array.
Caller = Callable[[Any, Array, Array], Array]


class Operands(NamedTuple):
    """What a program is called with, apart from the point and the key."""

    leaves: list[Any]  # the arrays in `args`, and in functions that are pytrees
    captured: dict[str, list[Any]]  # what each function closes over


def trace(
    tree: Any,
    callers: dict[str, Caller],
    point: jax.ShapeDtypeStruct,
    axes: frozenset[Any],
    differentiated: bool,
) -> tuple[Program, Operands]:
    """Trace each caller. Inside ``shard_map``, ``axes`` are those along which the runs differ."""
    leaves, treedef = jax.tree.flatten(tree)
    leaves = list(map(in_native_order, leaves))
    example = vary((np.zeros(point.shape, point.dtype), np.zeros(2, np.uint32)), axes)

    def attempt(leaves: list[Any]) -> tuple[dict[str, Any], list[Any]]:
        arrays = vary({i: leaf for i, leaf in enumerate(leaves) if _is_operand(leaf)}, axes)

        def call(caller: Caller, x: Array, words: Array, *values: Array) -> Array:
            given = dict(zip(arrays, values, strict=True))
            full = [given.get(i, leaf) for i, leaf in enumerate(leaves)]
            return caller(jax.tree.unflatten(treedef, full), x, words)

        inputs = *example, *arrays.values()
        traces = {name: jax.make_jaxpr(partial(call, c))(*inputs) for name, c in callers.items()}
        return {name: detached(traced) for name, traced in traces.items()}, list(arrays.values())

    try:
        traces, arrays = attempt(leaves)
    except OverflowError:  # JAX refuses to compute with an int beyond its own, but not a float
        largest = jnp.iinfo(jnp.result_type(int)).max
        floats = [float(n) if _is_whole(n) and abs(n) > largest else n for n in leaves]
        traces, arrays = attempt(floats)
    except AttributeError:  # the function may treat its ints as arrays
        if not any(map(_is_whole, leaves)):
            raise
        traces, arrays = attempt([jnp.asarray(n) if _is_whole(n) else n for n in leaves])

    jaxprs = {name: jaxpr for name, (jaxpr, _) in traces.items()}
    operands = Operands(arrays, {name: consts for name, (_, consts) in traces.items()})
    fingerprint, rules = fingerprint_of(jaxprs), None
    if fingerprint.has_rules and differentiated:
        rules = _fingerprint_of_derivatives(jaxprs, operands, example)
    return Program(jaxprs, fingerprint, rules), jax.tree.map(frozen, operands)


def _fingerprint_of_derivatives(
    jaxprs: dict[str, Any], operands: Operands, example: Any
) -> Fingerprint:
    """Custom rules show only once they are applied: trace in the first mode that works."""
    x, words = example

    def derivative(mode: Any, name: str, operands: Operands) -> Any:
        def call(x: Array, operands: Operands) -> Array:
            return replay(jaxprs[name], operands.captured[name], x, words, *operands.leaves)[0]

        return mode(call, x, operands)

    def forward(call: Any, x: Array, operands: Operands) -> Any:
        return jax.jvp(lambda x: call(x, operands), (x,), (x,))

    def backward(call: Any, x: Array, operands: Operands) -> Any:
        return jax.grad(lambda x: call(x, operands).sum())(x)

    traces = {}
    for name in jaxprs:
        for mode in (backward, forward):
            with suppress(Exception):  # the solver reports it, if it needs the derivative
                traces[name] = jax.make_jaxpr(partial(derivative, mode, name))(operands)
                break
    return fingerprint_of(traces)


def in_native_order(leaf: Any) -> Any:
    """Swap the bytes of a big-endian array, such as a FITS file gives, which JAX would refuse."""
    is_foreign = isinstance(leaf, np.ndarray) and not leaf.dtype.isnative
    return leaf.astype(leaf.dtype.newbyteorder("=")) if is_foreign else leaf


def frozen(leaf: Any) -> Any:
    """Copy a NumPy array: the run goes on after the call returns, and JAX may share its memory."""
    return np.array(leaf) if isinstance(leaf, np.ndarray) else leaf


def is_array(leaf: Any) -> bool:
    """Tell a number, or an array of them."""
    if isinstance(leaf, np.ndarray | np.generic):
        return (
            jnp.issubdtype(leaf.dtype, jnp.number) and leaf.dtype.kind != "m"
        ) or leaf.dtype == bool
    return isinstance(leaf, jax.Array | float | complex) or _is_whole(leaf)


def _is_operand(leaf: Any) -> bool:
    return is_array(leaf) and not _is_whole(leaf)


def _is_whole(leaf: Any) -> bool:
    return type(leaf) in (int, bool) or isinstance(leaf, np.integer | np.bool_)
