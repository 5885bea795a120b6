"""The one rule for what is static and what is traced. docs/tracing.md states it for users.

The functions and ``args`` are flattened as one pytree.

- Floats and arrays are traced: new values compile nothing.
- An int is traced if the functions only compute with it, and cannot overflow. Otherwise it is
  static, as a bool is.
- All else is static, and is read anew at each call. If it has changed, it is traced again.

A program is let go when one of its functions dies, or when ``KEPT_PROGRAMS`` others are newer.
"""

import contextlib
import dataclasses
import threading
import weakref
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jocfpa.checks import is_traced
from jocfpa.inputs.program import Program, make_program
from jocfpa.inputs.snapshot import Snapshot
from jocfpa.unstable import vary

KEPT_PROGRAMS = 24
TRIED_ALONE = 8  # up to this many ints are each tried alone, when not all of them can be traced

_SETTINGS = (
    "jax_enable_x64",
    "jax_default_matmul_precision",
    "jax_default_prng_impl",
    "jax_numpy_dtype_promotion",
    "jax_numpy_rank_promotion",
)

# Takes the rebuilt pytree, a flat point and the words of a key; returns a flat array.
Caller = Callable[[Any, Any, Any], Any]


class Operands(NamedTuple):
    """What a program is called with, apart from the point and the key."""

    leaves: list[Any]
    captured: dict[str, list[Any]]


@dataclasses.dataclass(eq=False)
class _Entry:
    key: Hashable
    parts: dict[int, bytes | None]
    instances: list[int] | None  # a callback is bound to its very objects, not to equal ones
    fixed: dict[int, Any]  # the static ints and bools, by position
    limit: int  # on the traced ints
    program: Program
    anchors: list[Any]

    def release(self, entries: dict["_Entry", None]) -> None:
        entries.pop(self, None)
        self.program.solvers.clear()

    def serves(self, key: Hashable, now: Snapshot, whole: dict[int, Any]) -> bool:
        return (
            self.key == key
            and all(now.parts.get(part) == digest for part, digest in self.parts.items())
            and self.instances in (None, now.instances)
            and all(
                self.fixed[i] == n if i in self.fixed else abs(int(n)) <= self.limit
                for i, n in whole.items()
            )
        )


_entries: dict[_Entry, None] = {}  # the most recently used comes last
_lock = threading.RLock()


def trace(
    tree: Any, callers: dict[str, Caller], point: Any, context: Hashable, axes: frozenset[Any]
) -> tuple[Program, Operands]:
    """Trace each caller, or find its program. ``context`` is all else that they depend on."""
    leaves, treedef = jax.tree.flatten(tree)
    whole = {i: leaf for i, leaf in enumerate(leaves) if _is_whole(leaf)}
    arrays = {i: leaf for i, leaf in enumerate(leaves) if i not in whole and is_array(leaf)}
    static = treedef, [(i, leaf) for i, leaf in enumerate(leaves) if i not in whole | arrays]
    arrays = vary(arrays, axes)
    kinds = tuple(map(jax.typeof, arrays.values())), tuple((i, type(n)) for i, n in whole.items())
    settings = tuple(getattr(jax.config, name) for name in _SETTINGS)
    shapes: Any = context, kinds, point, axes, settings

    def operands(fixed: dict[int, Any]) -> dict[int, Any]:
        return arrays | {i: n for i, n in whole.items() if i not in fixed}

    before = Snapshot(static)
    with _lock:
        for entry in reversed(list(_entries)):
            if entry.serves((before.root, shapes), before, whole):
                _entries.pop(entry, None)
                _entries[entry] = None
                nothing: dict[str, list[Any]] = {name: [] for name in callers}
                return entry.program, Operands(list(operands(entry.fixed).values()), nothing)

    def attempt(fixed: dict[int, Any]) -> _Attempt:
        traced = operands(fixed)

        def traced_call(caller: Caller) -> Any:
            def call(x: Any, words: Any, *values: Any) -> Any:
                given = fixed | dict(zip(traced, values, strict=True))
                full = [given.get(i, leaf) for i, leaf in enumerate(leaves)]
                return caller(jax.tree.unflatten(treedef, full), x, words)

            example = (np.zeros(point.shape, point.dtype), np.zeros(2, np.uint32))
            return jax.make_jaxpr(call)(*vary(example, axes), *traced.values())

        program, captured = make_program({n: traced_call(c) for n, c in callers.items()})
        positions = [2 + k for k, i in enumerate(traced) if i in whole]
        limit = program.largest_safe_int(positions) if positions else 0
        # An int that no computation reads may have been looked at with `is` or `isinstance`.
        sound = all(map(program.uses, positions))
        sound &= all(abs(int(whole[i])) <= limit for i in traced if i in whole)
        return _Attempt(program, Operands(list(traced.values()), captured), fixed, limit, sound)

    found = _choose_ints(attempt, whole)
    if not is_traced(found.operands.captured):
        _keep(found, before, Snapshot(static), shapes)
    return found.program, found.operands


class _Attempt(NamedTuple):
    program: Program
    operands: Operands
    fixed: dict[int, Any]
    limit: int
    sound: bool


def _choose_ints(attempt: Callable[[dict[int, Any]], _Attempt], whole: dict[int, Any]) -> _Attempt:
    """Trace as many of the ints as can be."""

    def sound(fixed: dict[int, Any]) -> _Attempt | None:
        with contextlib.suppress(Exception):  # a true fault is raised again by the last attempt
            if (found := attempt(fixed)).sound:
                return found
        return None

    bools = {i: n for i, n in whole.items() if isinstance(n, bool | np.bool_)}
    ints = [i for i in whole if i not in bools]
    if ints and (found := sound(bools)):
        return found
    fixed, best = whole, None
    for i in ints if 1 < len(ints) <= TRIED_ALONE else ():
        if found := sound({k: n for k, n in fixed.items() if k != i}):
            fixed, best = found.fixed, found
    try:
        return best or attempt(whole)
    except OverflowError:  # JAX refuses to compute with an int beyond its own, but not a float
        largest = jnp.iinfo(jnp.result_type(int)).max
        return attempt({i: float(n) if abs(int(n)) > largest else n for i, n in whole.items()})
    except AttributeError:  # the function treats them as arrays
        if not whole:
            raise
        return attempt({})._replace(limit=jnp.iinfo(jnp.result_type(int)).max)


def _keep(found: _Attempt, before: Snapshot, after: Snapshot, shapes: Hashable) -> None:
    # A list or count that tracing itself changes is a log of calls, not an input.
    logs = {cell for cell, count in after.counts.items() if before.counts.get(cell) != count}
    parts = {part: digest for part, digest in after.parts.items() if part not in logs}
    if after.root is None or None in parts.values():
        return
    instances = after.instances if found.program.calls_back() else None
    entry = _Entry(
        (after.root, shapes), parts, instances, found.fixed, found.limit, found.program, []
    )
    held, entries = weakref.ref(entry), _entries  # at exit, globals go before the functions do

    def release(_: Any) -> None:
        if (alive := held()) is not None:
            alive.release(entries)

    for anchor in after.anchors.values():
        try:
            entry.anchors.append(weakref.ref(anchor, release))
        except TypeError:  # it takes no weak reference, so it is kept, and keeps its id
            entry.anchors.append(anchor)
    with _lock:
        _entries[entry] = None
        for oldest in list(_entries)[:-KEPT_PROGRAMS]:
            oldest.release(_entries)


def is_array(leaf: Any) -> bool:
    """Tell a number, or an array of them."""
    if isinstance(leaf, np.ndarray | np.generic):
        return jnp.issubdtype(leaf.dtype, jnp.number) or leaf.dtype == bool
    return isinstance(leaf, jax.Array | float | complex) or _is_whole(leaf)


def _is_whole(leaf: Any) -> bool:
    return type(leaf) in (int, bool) or isinstance(leaf, np.integer | np.bool_)
