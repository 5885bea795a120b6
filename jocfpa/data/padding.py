"""Giving groups of different lengths one shape, where that changes no answer.

Runs that are compiled together need arrays of one shape. So a group is padded with copies of its
last row, and its residuals are 0 there, which keeps them out of the sum and of the degrees of
freedom. Each other shape costs a compilation.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jocfpa.checks import as_floats
from jocfpa.inputs.objective import Functions, expected_and_observed
from jocfpa.inputs.problem import FlatProblem
from jocfpa.numerics.draws import low_discrepancy

HARMLESS_ROWS = 10_000  # of padding, which cost far less than a compilation
# Where padding is tried out: these multiples of points all over the box. In a wide box, the model
# would hide a small change in the data.
SCALES = (1, 1, 1, 1, 1e-1, 1e-2, 1e-4, 1e-8)
ROUNDINGS = 1000  # by which the answers for two shapes may differ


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


def for_padded_groups(functions: Functions) -> Functions:
    """Adapt the user's functions to a group that is a pair: its padded columns, and its length."""
    adapted: dict[str, Any] = {
        name: jax.tree_util.Partial(_without_length, function)
        for name, function in functions.by_name().items()
        if callable(function)
    }
    if functions.returns == "residuals" and "fun" in adapted:
        adapted["fun"] = jax.tree_util.Partial(_masked, functions.fun, functions.loss)
    return functions._replace(**adapted)


def _without_length(function: Callable[..., Any], x: Any, *args: Any) -> Any:
    return function(x, *(a[0] if _is_group(a) and i < 2 else a for i, a in enumerate(args)))


def _is_group(argument: Any) -> bool:
    """A noisy objective has its key before the group."""
    return type(argument) is tuple and len(argument) == 2 and isinstance(argument[0], dict)


def _masked(function: Callable[..., Any], loss: str, x: Any, group: Any, *args: Any) -> Any:
    entry, length = group
    answer, rows = function(x, entry, *args), len(next(iter(entry.values())))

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


def trial_answers(problem: FlatProblem, entries: list[Array], places: tuple[int, ...]) -> Array:
    """Evaluate the functions for some groups at some points. The padding's answers are 0."""
    box, space = problem.box, problem.space
    shares = jnp.asarray(low_discrepancy(len(SCALES), box.dim), box.lower.dtype)
    points = space.decode(jax.vmap(box.toward_zero)(box.at(shares), jnp.array(SCALES)))
    points = jnp.concatenate([points, problem.x0[:1]])

    def of_group(entry: list[Array]) -> Array:
        objective = problem.objective.with_arguments(places, entry)

        def at(x: Array) -> Array:
            limits = [part for part in objective.constraints(x) if part is not None]
            # A constraint that is repeated for the padding rules out no other point.
            new = [jnp.where(jnp.diff(a, prepend=jnp.zeros_like(a[:1])) == 0, 0, a) for a in limits]
            return jnp.concatenate([objective.call("fun", x), *new])

        return lax.map(at, points)

    return lax.map(of_group, entries)


def are_the_same(narrow: np.ndarray, wide: np.ndarray) -> bool:
    """Compare the ``trial_answers`` of the same groups with less padding and with more."""
    real, sizes = narrow != 0, np.where(np.isfinite(narrow), abs(narrow), 0)
    if not np.array_equal(real.sum(axis=-1), (wide != 0).sum(axis=-1)) or not sizes.any():
        return False
    with np.errstate(all="ignore"):
        room = ROUNDINGS * np.finfo(narrow.dtype).eps * (sizes + sizes.mean(axis=-1, keepdims=True))
        return bool(np.isclose(narrow[real], wide[wide != 0], 0, room[real], equal_nan=True).all())
