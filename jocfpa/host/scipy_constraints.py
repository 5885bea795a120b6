"""SciPy's constraints, in the form that ``AskTell`` takes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


class Range(NamedTuple):
    """The constraint ``low <= fun(x) <= high``."""

    fun: Callable[[Floats], Any]
    low: Any
    high: Any
    kept: Any = False  # where it fails, the objective must not be called


class ConstraintValues(NamedTuple):
    constraints: Floats | None  # (n, m)
    equalities: Floats | None
    allowed: NDArray[np.bool_]  # (n,): whether the objective may be called


def ranges_of(constraints: Any) -> list[Range]:
    several = isinstance(constraints, list | tuple)
    return [_range(c) for c in (constraints if several else [constraints]) if c is not None]


def _range(constraint: Any) -> Range:
    from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

    if isinstance(constraint, NonlinearConstraint):
        return Range(constraint.fun, constraint.lb, constraint.ub, constraint.keep_feasible)
    if isinstance(constraint, LinearConstraint):
        return Range(
            lambda x: constraint.A @ x, constraint.lb, constraint.ub, constraint.keep_feasible
        )
    if isinstance(constraint, Bounds):
        return Range(lambda x: x, constraint.lb, constraint.ub, constraint.keep_feasible)
    kind = str(constraint.get("type")).lower() if isinstance(constraint, dict) else None
    if kind not in ("eq", "ineq") or "fun" not in constraint:
        raise ValueError(
            "`constraints` must hold SciPy's constraint objects, or dicts with a 'fun' and the "
            f"'type' 'eq' or 'ineq', not {constraint!r}."
        )
    high = 0 if kind == "eq" else np.inf
    return Range(lambda x: constraint["fun"](x, *constraint.get("args", ())), 0, high)


def constraints_at(ranges: list[Range], points: Floats, vectorized: bool) -> ConstraintValues:
    """Evaluate the constraints. Vectorized ones take (D, n) and return (m, n)."""
    if not ranges:
        return ConstraintValues(None, None, np.ones(len(points), bool))

    def table(fun: Callable[[Floats], Any]) -> Floats:
        if not vectorized:
            return np.array([np.ravel(fun(x.copy())) for x in points], float)
        answer = np.asarray(fun(points.T.copy()), float)
        if answer.shape[-1:] != (len(points),):
            raise ValueError(
                f"With `vectorized`, a constraint must return the shape (M, {len(points)}), "
                f"not {answer.shape}."
            )
        return answer.reshape(-1, len(points)).T

    def with_limits(own: Range) -> Floats:
        values = table(own.fun)
        stacked = np.empty((4, *values.shape))
        stacked[0], stacked[1], stacked[2], stacked[3] = values, own.low, own.high, own.kept
        return stacked

    value, low, high, kept = np.concatenate(list(map(with_limits, ranges)), axis=2)
    equal = low[0] == high[0]  # as in SciPy, `keep_feasible` does not bind an equality
    floored, capped = np.isfinite(low[0]) & ~equal, np.isfinite(high[0]) & ~equal
    with np.errstate(invalid="ignore"):
        under, over = low - value, value - high
    allowed = ((low <= value) & (value <= high) | equal | (kept == 0)).all(axis=1)
    return ConstraintValues(
        np.hstack([under[:, floored], over[:, capped]]), over[:, equal], allowed
    )
