"""What a run returns."""

import dataclasses
import enum
import re
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jocfpa.shapes import Count, Flag, Mask, Matrix, PyTree, Scalar
from jocfpa.unstable import Tracer

STRONG = 0.9  # a correlation that a fit's table lists
LISTED = 10  # and how many, at most


class Status(enum.IntEnum):
    """Why a run ended. ``Result.status`` holds these as integers.

    >>> Status(1).name, Status(1).message
    ('TARGET_REACHED', 'The target is reached.')
    """

    BUDGET_USED = 0
    TARGET_REACHED = 1
    PAUSED = 2
    NO_FINITE_VALUE = 3
    INFEASIBLE = 4
    INVALID_INPUT = 5
    STOPPED = 6
    TIME_LIMIT = 7
    INTERRUPTED = 8
    CONVERGED = 9
    UNBOUNDED = 10

    @property
    def message(self) -> str:
        """What happened, and what to do about it."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.BUDGET_USED: "The budget is used up.",
    Status.TARGET_REACHED: "The target is reached.",
    Status.PAUSED: "Paused. Pass `state=result.state` to go on.",
    Status.NO_FINITE_VALUE: (
        "No value was finite. Look for NaN in the data, check `fun`, narrow the box or give `x0`."
    ),
    Status.INFEASIBLE: "No point was feasible. Check the constraints, or raise `max_evals`.",
    Status.INVALID_INPUT: "A traced argument is invalid. Call without jit or vmap to see which.",
    Status.STOPPED: "The callback stopped the run.",
    Status.TIME_LIMIT: "`max_seconds` ran out.",
    Status.INTERRUPTED: "Interrupted by Ctrl-C.",
    Status.CONVERGED: "More search is unlikely to gain more than `tol`.",
    Status.UNBOUNDED: (
        "The objective is unbounded: infinite, or still improving, at `x`. Narrow the box."
    ),
}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The outcome of a run: a pytree, whose leaves gain a leading axis under ``vmap``.

    >>> from jocfpa import ocfpa_solve
    >>> result = ocfpa_solve(lambda x: ((x - 1) ** 2).sum(), [-5, -5], [5, 5], key=0)
    >>> result.x.shape, Status(int(result.status)).name
    ((2,), 'BUDGET_USED')

    Attributes:
        x: The best point, in the structure of the bounds.
        fun: Its value. Under noise, the adaptive method gives a mean of fresh draws.
        nfev: The number of evaluations.
        nit: The number of generations, the first included. For the adaptive method, of batches,
            and for a fit, of descents.
        status: A ``Status``, as an integer.
        success: Whether ``x`` is feasible and has a finite value.
        violation: By how much ``x`` misses the constraints, summed over them.
        population: ``pop_size`` points along a leading axis: the flowers, or the adaptive
            method's latest batch or a fit's answer, repeated to that length.
        history: The best feasible value at evenly spaced points of the budget. It is
            infinite until a point is feasible, and constant after the run has stopped.
        state: Pass it as ``state`` to go on. What it holds is not public.
    """

    x: PyTree
    fun: Scalar
    nfev: Count
    nit: Count
    status: Count
    success: Flag
    violation: Scalar
    population: PyTree
    history: Array
    state: Any

    def __repr__(self) -> str:
        names = ("x", "fun", "nfev", "nit", "success", "violation")
        shown = {name: repr(jax.tree.map(_Shown, getattr(self, name))) for name in names}
        shown["status"] = _describe(self.status)
        lines = (
            f"{name:>11}: {text}".replace("\n", "\n" + " " * 13) for name, text in shown.items()
        )
        return "\n".join([type(self).__name__, *lines])


class Missing(enum.IntEnum):
    """Why a parameter has no standard error."""

    NOTHING = 0
    UNDETERMINED = 1
    LIMITED = 2
    INTEGER = 3
    TOO_FEW = 4
    ROUNDED = 5
    NOT_TAKEN = 6


_REASONS = {
    Missing.NOTHING: "",
    Missing.UNDETERMINED: "the data do not determine it, alone or with others",
    Missing.LIMITED: "on a bound, or in an active constraint",
    Missing.INTEGER: "an integer",
    Missing.TOO_FEW: "too few residuals to tell the noise",
    Missing.ROUNDED: "the scatter is float32's rounding: use float64",
    Missing.NOT_TAKEN: "the fit failed or was cut short, or has no curvature here",
}


class Spread(NamedTuple):
    """What bands and intervals are made from. It is not public."""

    root: Matrix  # the covariance is rootᵀ root
    null: Matrix  # likewise, the least that the undetermined directions would add
    freedom: Scalar  # the degrees of freedom; infinite where the noise is known
    noise: Scalar  # a profile's sum of squares rises by noise² χ²
    missing: Array  # (D,): a `Missing` for each parameter
    bounds: Array  # (2, D)

    def has(self, *reasons: Missing) -> Mask:
        return (self.missing[:, None] == np.array([reasons], np.int32)).any(axis=1)


class Intervals(NamedTuple):
    """Profile intervals.

    Attributes:
        lower: Shaped like ``x``. An end is infinite if the data set none inside the box, and NaN
            if it could not be found.
        upper: Likewise.
        nfev: The evaluations that they took, beside the fit's.
        level: The level that was asked for.
        lowest: The lowest ``fun`` that the profiles met, if it is clearly below the fit's, and
            otherwise NaN. The fit has then missed the minimum, and all ends are NaN.
        lowest_at: That point, shaped like ``x``: pass it as ``x0``.
        trace: What ``plot.profiles`` draws. It is not public.
    """

    lower: PyTree
    upper: PyTree
    nfev: Count
    level: Scalar
    lowest: Scalar
    lowest_at: PyTree
    trace: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit(Result):
    """A ``Result`` with the uncertainty of the fitted parameters. It prints as a table.

    Attributes:
        covariance: (D, D), in the user's units, in the order of ``ravel_pytree(x)``.
        stderr: The roots of its diagonal, shaped like ``x``.
        correlation: (D, D), in the same order. It is NaN where an error is missing.
        intervals: With ``intervals=``, their ``lower`` and ``upper`` ends and their ``nfev``.
    """

    covariance: Matrix
    stderr: PyTree
    correlation: Matrix
    spread: Spread
    intervals: Intervals | None
    loss: str = dataclasses.field(metadata={"static": True})

    def __repr__(self) -> str:
        if not _is_readable(self.fun) or np.ndim(self.fun):
            errors = repr(jax.tree.map(_Shown, self.stderr)).replace("\n", "\n" + " " * 13)
            return f"{super().__repr__()}\n{'stderr':>11}: {errors}"
        names = names_in(self.x)
        quantity = {"linear": "Sum of squares", "likelihood": "−log L"}.get(self.loss, "Loss")
        foot = f"{quantity} {float(self.fun):.8g} after {int(self.nfev):,} evaluations."
        notes = [*self._correlations(names), *self._warnings()]
        return "\n".join([*self._table(names), *notes, foot, _describe(self.status)])

    def _table(self, names: list[str]) -> list[str]:
        columns = {"value": (self.x, 15, 8), "stderr": (self.stderr, 11, 4)}
        if self.intervals is not None:
            level = f"{100 * float(self.intervals.level):.4g}%"
            columns[f"{level} from"] = self.intervals.lower, 13, 6
            columns["to"] = self.intervals.upper, 13, 6
        lines = [name.ljust(max(9, *map(len, names))) for name in ("parameter", *names)]
        for title, (tree, width, digits) in columns.items():
            cells = [title, *(f"{number:.{digits}g}" for number in flat(tree))]
            lines = [f"{line} {cell:>{width}}" for line, cell in zip(lines, cells, strict=True)]
        reasons = ["", *(_REASONS[code] for code in np.asarray(self.spread.missing).tolist())]
        return [f"{line}  {why}".rstrip() for line, why in zip(lines, reasons, strict=True)]

    def _correlations(self, names: list[str]) -> list[str]:
        matrix = np.triu(np.nan_to_num(self.correlation), 1)
        pairs = sorted(np.argwhere(abs(matrix) >= STRONG).tolist(), key=lambda p: -abs(matrix[*p]))
        listed = [f"{names[i]} and {names[j]} {matrix[i, j]:+.4f}" for i, j in pairs[:LISTED]]
        more = f", and {len(pairs) - LISTED} more" if len(pairs) > LISTED else ""
        return [f"Strong correlations: {', '.join(listed)}{more}."] if pairs else []

    def _warnings(self) -> list[str]:
        if self.intervals is None or np.isnan(self.intervals.lowest):
            return []
        return [
            f"A profile found a lower minimum, {float(self.intervals.lowest):.8g}. "
            "Fit again with `x0=fit.intervals.lowest_at`."
        ]


def flat(tree: PyTree) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def names_in(x: PyTree) -> list[str]:
    """Name each number of a point as a table would: ``rate[2]``, or ``x[0]``."""
    names = [
        jax.tree_util.keystr(path) + "".join(f"[{i}]" for i in index)
        for path, leaf in jax.tree.leaves_with_path(x)
        for index in np.ndindex(np.shape(leaf))
    ]
    names = [re.sub(r"^\['([^']*)'\]|^\.", r"\1", name) for name in names]
    return [name if name[:1] not in ("", "[") else f"x{name}" for name in names]


class _Shown:
    """Prints an array briefly, inside any pytree."""

    def __init__(self, leaf: Any) -> None:
        self.leaf = leaf

    def __repr__(self) -> str:
        if not _is_readable(self.leaf):
            return repr(self.leaf)
        formats: Any = {"float_kind": "{:.8g}".format}
        array = np.asarray(self.leaf)
        return np.array2string(array, 80, threshold=12, edgeitems=2, formatter=formats)


def _is_readable(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic) and not isinstance(leaf, Tracer)


def _describe(status: Any) -> str:
    if not _is_readable(status) or not np.isin(status, list(Status)).all():
        return repr(status)
    codes, counts = np.unique(np.asarray(status), return_counts=True)
    times = [f" × {count}" if np.ndim(status) else "" for count in counts]
    found = map(Status, codes.tolist())
    return "\n".join(f"{s.name}{n}: {s.message}" for s, n in zip(found, times, strict=True))
