"""Guards against the loss of precision: in products, and in data that JAX rounds to float32."""

import functools
import types
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import jax
import numpy as np

from jocfpa.checks import x64_is_on

CURE = "Turn on `jax_enable_x64`, or shift and scale the numbers first."
COARSE = 1e-3  # of an array's range: rounding by more than this spoils what is fitted to it
LOOKED_AT = 2**14  # entries of a large array, evenly spread
NESTING = 4  # of functions that call functions, in the search for closed-over arrays


@contextmanager
def highest_precision() -> Iterator[None]:
    """Trace products at full precision, unless the user has chosen one.

    A GPU's float32 products keep 10 bits by default. Derivatives and differences count on 23.
    JAX traces a custom derivative only when it is applied, so differentiating needs this too.
    """
    with jax.default_matmul_precision(jax.config.jax_default_matmul_precision or "highest"):
        yield


def loss_in(array: Any) -> str | None:
    """Say what float32 does to a NumPy array of wider numbers, if it does harm."""
    if not isinstance(array, np.ndarray | float) or np.asarray(array).dtype.kind not in "fiu":
        return None
    array = np.asarray(array)
    if array.dtype.itemsize < 8:
        return None
    values = array.flat[:: array.size // LOOKED_AT + 1].astype(float)
    values = values[np.isfinite(values)]
    size, limits = np.abs(values).max(initial=0), np.finfo(np.float32)
    if size > float(limits.max) or 0 < size < float(limits.tiny):
        return f"numbers as {'large' if size > 1 else 'small'} as {size:.3g}, which it cannot hold"
    if values.size < 2:
        return None
    span, error = np.ptp(values), np.abs(values.astype(np.float32) - values).max()
    # A span within float64's own rounding is that of a constant.
    if error > COARSE * span and span > 1e3 * np.finfo(float).eps * size:
        return (
            f"numbers near {size:.6g} that differ by only {span:.3g}, and moves them by {error:.3g}"
        )
    return None


def warn_of_rounding(name: str, arrays: list[Any], stacklevel: int) -> None:
    if x64_is_on():
        return
    if loss := next(filter(None, map(loss_in, arrays)), None):
        warnings.warn(f"In {name}, float32 meets {loss}. {CURE}", stacklevel=stacklevel + 1)


def rounded_into(constants: list[Any], functions: list[Any]) -> list[np.ndarray]:
    """Find the arrays that functions close over, and that their traces hold as ``constants``.

    JAX rounds them before a trace shows them, so they are looked for under their names.
    """
    constants = [array for array in constants if isinstance(array, np.ndarray)]
    if x64_is_on() or not constants:
        return []

    def is_held(array: np.ndarray) -> bool:
        alike = (c.ravel() for c in constants if c.size == array.size)
        with np.errstate(over="ignore"):
            return any(np.array_equal(c, array.astype(c.dtype).ravel(), True) for c in alike)

    sizes = {array.size for array in constants}
    named = {id(a): a for a in _within_reach(functions, NESTING) if a.size in sizes}
    return [array for array in named.values() if loss_in(array) and is_held(array)]


def _within_reach(thing: Any, depth: int) -> Iterator[np.ndarray]:
    for leaf in jax.tree.leaves(thing) if depth else ():
        inner: list[Any] = []
        if isinstance(leaf, np.ndarray):
            yield leaf
        elif isinstance(leaf, functools.partial):
            inner = [leaf.func, leaf.args, *leaf.keywords.values()]
        elif isinstance(leaf, types.MethodType):
            inner = [leaf.__func__, *getattr(leaf.__self__, "__dict__", {}).values()]
        elif isinstance(leaf, types.FunctionType):
            inner = [leaf.__defaults__, *map(leaf.__globals__.get, leaf.__code__.co_names)]
            with suppress(ValueError):  # an empty cell
                inner += [cell.cell_contents for cell in leaf.__closure__ or ()]
        with suppress(TypeError, ValueError):  # a dict whose keys cannot be sorted
            yield from _within_reach(inner, depth - 1)
