"""Giving groups of different lengths one shape, where that changes no answer.

Runs that are compiled together need arrays of one shape. So a group is padded with copies of its
last row, and its residuals are 0 there, which keeps them out of the sum and of the degrees of
freedom. Each other shape costs a compilation.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jocfpa.checks import as_floats
from jocfpa.constants import unwrapped
from jocfpa.data.rowwise import is_rowwise
from jocfpa.inputs.black_box import BlackBox, is_one_array
from jocfpa.inputs.objective import Functions, as_tuple, expected_and_observed

HARMLESS_ROWS = 10_000  # of padding, which cost far less than a compilation


def widths_for(lengths: np.ndarray) -> np.ndarray:
    """Pad to the longest group, or split the groups in two if most rows would be padding."""
    ordered = np.sort(lengths).astype(np.int64)
    if ordered[-1] * len(ordered) - ordered.sum() <= max(ordered.sum(), HARMLESS_ROWS):
        return np.full_like(lengths, ordered[-1])
    saved = (ordered[-1] - ordered) * np.arange(1, len(ordered) + 1)
    is_short, widths = lengths <= ordered[saved.argmax()], np.empty_like(lengths)
    for side in (is_short, ~is_short):
        widths[side] = widths_for(lengths[side])
    return widths


def can_pad(functions: Functions, x: Any, entry: dict[Any, Any], lengths: tuple[int, int]) -> bool:
    """Tell whether groups with lengths between these two may be padded to the second."""
    own = {n: f for n, f in functions.by_name().items() if f is not None}
    if isinstance(functions.fun, BlackBox):  # it is called without the padding
        del own["fun"]

    def answers(x: Any, entry: Any) -> list[Any]:
        return [
            function(unwrapped(x), entry, *as_tuple(functions.args)) for function in own.values()
        ]

    def traced(length: int) -> Any:
        shaped = jax.tree.map(lambda column: np.zeros(length, column.dtype), entry)
        return jax.make_jaxpr(answers)(x, shaped)

    try:
        return is_rowwise(traced(lengths[0]), traced(lengths[1]), lengths)
    except Exception:  # the groups' own lengths will show whether that is the user's mistake
        return False


def for_padded_groups(functions: Functions, lengths: tuple[int, ...] = ()) -> Functions:
    """Adapt the user's functions to a group that is a pair: its padded columns, and its length.

    With ``lengths``, the residuals are compiled for each of those, and see no padding.
    """
    adapted: dict[str, Any] = {
        name: Partial(_without_length, function)
        for name, function in functions.by_name().items()
        if callable(function)
    }
    fun, loss = functions.fun, functions.loss
    if functions.returns == "residuals" and "fun" in adapted:
        if isinstance(fun, BlackBox):
            on_host = partial(_on_real_rows, fun.function, int(fun.vectorized))
            adapted["fun"] = BlackBox(on_host, fun.vectorized, fun.workers)
        adapted["fun"] = Partial(_masked, adapted["fun"], loss)
        if lengths:
            adapted["fun"] = Partial(partial(_by_length, lengths), adapted["fun"])
    return functions._replace(**adapted)


def _on_real_rows(function: Callable[..., Any], axis: int, x: Any, group: Any, *args: Any) -> Any:
    """Call a black box without the padding, and pad its answer. ``axis`` is that of the rows."""
    entry, length = group
    width = len(next(iter(entry.values())))
    if length in (0, width):
        return function(x, entry, *args)

    def padded(leaf: Any) -> Any:
        if np.shape(leaf)[axis:][:1] != (length,):
            raise ValueError(
                f"A `black_box` returned the shape {np.shape(leaf)} for a group of {length} rows. "
                "If the groups differ in length, it must return one entry for each row."
            )
        return np.asanyarray(leaf).take(np.minimum(np.arange(width), length - 1), axis)

    answer = function(x, jax.tree.map(lambda column: column[:length], entry), *args)
    return jax.tree.map(padded, answer, is_leaf=is_one_array)


def _by_length(lengths: tuple[int, ...], masked: Any, x: Any, group: Any, *args: Any) -> Any:
    """Choose among copies of the residuals for each length. Under ``vmap``, all are computed."""
    entry, length = group
    widest = masked(x, group, *args)
    cut = (jax.tree.map(lambda column, n=n: column[:n], entry) for n in lengths[:-1])

    def branch(rows: Any) -> Any:
        def widened(leaf: Array, like: Array) -> Array:
            return jnp.pad(leaf, [(0, a - b) for a, b in zip(like.shape, leaf.shape, strict=True)])

        return jax.tree.map(widened, masked(x, (rows, length), *args), widest)

    branches = [partial(branch, rows) for rows in (*cut, entry)]
    return lax.switch((np.array(lengths, np.int32) < length).sum(), branches)


def _without_length(function: Callable[..., Any], x: Any, *args: Any) -> Any:
    return function(x, *(a[0] if _is_group(a) and i < 2 else a for i, a in enumerate(args)))


def _is_group(argument: Any) -> bool:
    """A noisy objective has its key before the group."""
    return type(argument) is tuple and len(argument) == 2 and isinstance(argument[0], dict)


def _masked(function: Callable[..., Any], loss: str, x: Any, group: Any, *args: Any) -> Any:
    entry, length = group
    answer, rows = function(x, group, *args), len(next(iter(entry.values())))

    def mask(leaf: Any) -> Array:
        leaf, real = as_floats(jnp.asarray(leaf)), length > 0
        if leaf.shape[:1] == (rows,):
            real = (jnp.arange(rows, dtype=length.dtype) < length).reshape(
                rows, *[1] * (leaf.ndim - 1)
            )
        padding = jnp.where(length > 0, 0.0, jnp.nan)  # a group without rows has no fit
        # A fit does not count a residual that is always 0. A real row counts even so.
        nudge = jnp.where(leaf == 0, float(jnp.finfo(leaf.dtype).tiny) ** 0.4, 0).astype(leaf.dtype)
        return jnp.where(real, leaf + nudge, padding)

    if loss == "likelihood" and getattr(answer, "shape", None) == ():  # each row has its share
        answer = jnp.full(rows, answer / rows)
    return jax.tree.map(mask, expected_and_observed(answer) if loss == "poisson" else answer)
