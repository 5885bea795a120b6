"""Whether padding a group with copies of its last row leaves a function's answers as they are.

The function is traced for a short group and for a long one. An axis whose length differs between
the two traces runs over the rows. Padding is safe if every step treats each row by itself, or takes
something that copies do not change, such as the last row or a maximum. An unknown step is not safe.
So the test may miss a safe function, but never passes a mean or a sum over the rows.
"""

import math
from typing import Any

import numpy as np

from jocfpa.checks import is_traced, without_key
from jocfpa.unstable import Literal, inner_jaxprs, parameters_of

# These treat each row by itself, provided that their result still has all the rows.
KEEP_ROWS_APART = {
    *("add", "add_any", "sub", "neg", "mul", "div", "rem", "pow", "square", "abs", "sign", "min"),
    *("max", "clamp", "floor", "ceil", "round", "sqrt", "rsqrt", "cbrt", "exp", "exp2", "expm1"),
    *("log", "log1p", "logistic", "sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh"),
    *("cosh", "tanh", "asinh", "acosh", "atanh", "erf", "erfc", "erf_inv", "lgamma", "digamma"),
    *("igamma", "igammac", "bessel_i0e", "bessel_i1e", "polynomial", "real", "imag", "complex"),
    *("conj", "eq", "ne", "lt", "le", "gt", "ge", "lt_to", "le_to", "and", "or", "not", "xor"),
    *("is_finite", "select_n", "convert_element_type", "copy", "stop_gradient", "broadcast_in_dim"),
    *("squeeze", "transpose", "concatenate", "stack", "unstack", "split", "slice", "dynamic_slice"),
    *("dot_general", "reduce_sum", "reduce_prod", "argmax", "argmin"),
}
LOOK_UP = {"gather", "SearchSorted"}  # safe if the table, their first input, has no rows
IGNORE_COPIES = {"reduce_max", "reduce_min", "reduce_and", "reduce_or"}


def is_rowwise(short: Any, long: Any, lengths: tuple[int, int]) -> bool:
    """Compare what ``jax.make_jaxpr`` gives for groups of these two lengths."""
    outputs = zip(short.jaxpr.outvars, long.jaxpr.outvars, strict=False)
    return (
        _has_safe_steps(short.jaxpr, long.jaxpr, lengths)
        and all(map(_are_equal, short.consts, long.consts))
        and all(_can_be_masked(a, b, lengths) for a, b in outputs)
    )


def _has_safe_steps(short: Any, long: Any, lengths: tuple[int, int]) -> bool:
    return (
        len(short.eqns) == len(long.eqns)
        and all(axes == [] for axes in map(_row_axes, short.constvars, long.constvars))
        and None not in map(_row_axes, short.outvars, long.outvars)
        and all(_is_safe(a, b, lengths) for a, b in zip(short.eqns, long.eqns, strict=True))
    )


def _are_equal(a: Any, b: Any) -> bool:
    if a is b or is_traced(a, b):
        return a is b
    return np.array_equal(without_key(a), without_key(b), equal_nan=True)


def _row_axes(short: Any, long: Any) -> list[tuple[int, tuple[int, int]]] | None:
    """List the axes of a variable that differ, with their lengths. None if anything else does."""
    shapes = [getattr(var.aval, "shape", ()) for var in (short, long)]
    values = [var.val for var in (short, long) if isinstance(var, Literal)]
    if len(shapes[0]) != len(shapes[1]) or (values and not _are_equal(values[0], values[-1])):
        return None
    return [(i, pair) for i, pair in enumerate(zip(*shapes, strict=True)) if pair[0] != pair[1]]


def _can_be_masked(short: Any, long: Any, lengths: tuple[int, int]) -> bool:
    """An answer must have the rows first, or not look as if it had."""
    axes = _row_axes(short, long)
    return axes == [(0, lengths)] or (axes == [] and long.aval.shape[:1] != lengths[1:])


def _is_safe(short: Any, long: Any, lengths: tuple[int, int]) -> bool:
    (own, _), (other, _) = parameters_of(short), parameters_of(long)
    name, count = own.get("kind", short.primitive.name), len(short.invars)
    variables = [[*step.invars, *step.outvars] for step in (short, long)]
    if short.primitive is not long.primitive or len(variables[0]) != len(variables[1]):
        return False
    found: list[Any] = list(map(_row_axes, *variables))
    if any(axes is None or [sizes for _, sizes in axes] not in ([], [lengths]) for axes in found):
        return False
    rows = [axes[0][0] if axes else None for axes in found]  # the axis of each variable
    if inner := list(zip(inner_jaxprs(short), inner_jaxprs(long), strict=True)):
        scans_rows = own.get("length") != other.get("length")
        return not scans_rows and all(_has_safe_steps(a, b, lengths) for a, b in inner)
    if set(rows[:count]) <= {None}:
        return name == "broadcast_in_dim" or (set(rows) <= {None} and own == other)
    if None in rows[count:]:
        if name == "slice" and own != other:  # the last row is safe, as are the first few
            firsts = [params["start_indices"][rows[0]] for params in (own, other)]
            return firsts == [length - 1 for length in lengths]
        return name in IGNORE_COPIES or name == "slice"
    if name == "reshape" and own["dimensions"] is None:
        shapes = zip((short.invars[0].aval.shape, short.outvars[0].aval.shape), rows, strict=False)
        return len({math.prod(shape[:axis]) for shape, axis in shapes}) == 1
    if name in ("integer_pow", "cumsum"):
        return own == other and own.get("axis") != rows[0]
    return name in KEEP_ROWS_APART | IGNORE_COPIES or (name in LOOK_UP and rows[0] is None)
