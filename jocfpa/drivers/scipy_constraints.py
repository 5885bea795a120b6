"""SciPy's constraints, in the form that ``AskTell`` takes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jocfpa.checks import refuse_booleans

Floats = NDArray[np.float64]


class Range(NamedTuple):
    """The constraint ``low <= fun(x) <= high``."""

    fun: Callable[[Floats], Any]
    low: Any
    high: Any
    kept: Any = False  # where it fails, the objective must not be called


class Limits(NamedTuple):
    """The ranges of all values, and the columns that make up the rows for ``AskTell``."""

    columns: NDArray[np.intp]  # of the values: lower limits, upper limits, and then equalities
    signs: Floats
    offsets: Floats
    inequalities: int
    kept: NDArray[np.intp]  # the entries of `columns` that guard the objective


class Constraints:
    def __init__(self, constraints: Any, vectorized: bool) -> None:
        """Vectorized constraints take (D, n) and return (m, n)."""
        several = constraints if isinstance(constraints, list | tuple) else [constraints]
        self.ranges = [_range(one) for one in several if one is not None]
        self.vectorized = vectorized
        self.has_equalities = any(np.any(np.equal(own.low, own.high)) for own in self.ranges)
        self.limits: dict[tuple[int, ...], Limits] = {}  # by the number of values of each range

    def at(self, points: Floats) -> tuple[Floats | None, Floats | None, NDArray[np.bool_]]:
        """Return the inequalities, the equalities, and where the objective may be called."""
        if not self.ranges:
            return None, None, np.ones(len(points), bool)
        tables = [self.table(own.fun, points) for own in self.ranges]
        counts = tuple(table.shape[1] for table in tables)
        if counts not in self.limits:
            self.limits[counts] = _limits(self.ranges, counts)
        columns, signs, offsets, inequalities, kept = self.limits[counts]
        excess = signs * (np.concatenate(tables, axis=1)[:, columns] - offsets)
        allowed = (excess[:, kept] <= 0).all(axis=1)
        return excess[:, :inequalities], excess[:, inequalities:], allowed

    def table(self, fun: Callable[[Floats], Any], points: Floats) -> Floats:
        if not self.vectorized:
            return np.array([np.ravel(_numbers(fun(x.copy()))) for x in points], float)
        answer = np.asarray(_numbers(fun(points.T.copy())), float)
        if answer.shape[-1:] != (len(points),):
            raise ValueError(
                f"With `vectorized`, a constraint must return the shape (M, {len(points)}), "
                f"not {answer.shape}."
            )
        return answer.reshape(-1, len(points)).T


def _numbers(answer: Any) -> Any:
    refuse_booleans("constraints", answer)
    return answer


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


def _limits(ranges: list[Range], counts: tuple[int, ...]) -> Limits:
    parts = [
        [np.broadcast_to(np.ravel(limit), count) for limit in (own.low, own.high, own.kept)]
        for own, count in zip(ranges, counts, strict=True)
    ]
    low, high, kept = np.concatenate(parts, axis=1, dtype=float)
    equal = low == high
    floored, capped = (np.flatnonzero(np.isfinite(limit) & ~equal) for limit in (low, high))
    unequal = np.concatenate([floored, capped])
    columns = np.concatenate([unequal, np.flatnonzero(equal)])
    is_floor = np.arange(len(columns)) < len(floored)
    return Limits(
        columns=columns,
        signs=np.where(is_floor, -1.0, 1.0),
        offsets=np.where(is_floor, low[columns], high[columns]),
        inequalities=len(unequal),
        kept=np.flatnonzero(kept[unequal]),  # as in SciPy, it does not bind an equality
    )
